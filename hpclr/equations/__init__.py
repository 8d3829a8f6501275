"""Equations say what A and G are, and check their input."""

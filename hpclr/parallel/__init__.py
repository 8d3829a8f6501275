"""Ranks, layouts, start-up, memory and the profile."""

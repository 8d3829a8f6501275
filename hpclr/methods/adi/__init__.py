"""Steady states by low-rank ADI and RADI."""

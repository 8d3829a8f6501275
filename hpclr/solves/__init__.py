"""Sparse solves with E and with σ E − A, and what is known of the spectrum."""

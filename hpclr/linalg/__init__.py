"""Distributed values: tall blocks, their QR, low-rank and sparse matrices, and the compiled kernel."""

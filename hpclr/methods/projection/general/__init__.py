"""Projection with noise or varying coefficients."""

"""Galerkin projection on one rational Krylov space, for constant coefficients."""

"""Galerkin projection on one basis for the whole horizon: a rational Krylov space, or the whole space."""

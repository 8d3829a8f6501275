"""Galerkin projection on one basis for the whole horizon. loop.py is the place to start."""

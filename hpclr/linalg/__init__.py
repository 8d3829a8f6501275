"""Distributed linear algebra. This package hides PETSc and MPI from the rest."""

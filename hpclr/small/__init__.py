"""Small dense equations, in NumPy alone: no MPI, no PETSc."""

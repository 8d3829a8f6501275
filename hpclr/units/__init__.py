"""Powers of two for the equations and the unknowns, in which a problem is well scaled whatever its units."""

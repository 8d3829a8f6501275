"""`solve` and `lqr`: the time loop, the choice of a method, solutions and their storage."""

"""What users call: `solve`, `lqr` and `kalman`, and the loop that drives any method for them."""

"""What the time steppers share: equal steps, error control and units."""

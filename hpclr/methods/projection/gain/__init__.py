"""The gain of a regulator whose X is not of low rank."""

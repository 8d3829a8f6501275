"""The small models: each projects one kind of equation on the basis, and solves it. See `parts.Model`."""

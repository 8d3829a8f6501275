"""The ways to grow a basis. Each also looks for the errors that it could overlook. See `parts.Growth`."""

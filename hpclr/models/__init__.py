"""Built-in models at any size, assembled in parallel."""

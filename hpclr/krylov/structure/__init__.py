"""A space that keeps the form of a structure: one real basis serves its positions and its velocities."""

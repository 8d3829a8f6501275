"""Small linear systems in dense matrices: responses, balancing, controllers and filters."""

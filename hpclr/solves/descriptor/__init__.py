"""A singular E: the structure of the pencil, and solves that land on its finite deflating subspace."""

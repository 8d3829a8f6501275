import numpy as np

def terms(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    width: int,
    current: np.ndarray,
    following: np.ndarray,
    total: np.ndarray,
    recipes: np.ndarray,
    first: int,
    last: int,
    reach: int,
    /,
) -> None: ...

import numpy as np

def term(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    width: int,
    current: np.ndarray,
    following: np.ndarray,
    total: np.ndarray,
    scale: float,
    shift: float,
    carry: float,
    weight_current: float,
    weight_next: float,
    /,
) -> None: ...

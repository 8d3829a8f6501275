import numpy as np
import pytest

import dense
from hpclr.small.matrices import expm


@pytest.mark.parametrize("norm", [0.1, 0.9, 2.0, 5.0])
def test_the_exponential_of_a_large_block(norm):
    H = np.random.default_rng(0).standard_normal((420, 420))
    H = (H + H.T) * norm / np.linalg.norm(H + H.T, 1)
    values, vectors = np.linalg.eigh(H)
    assert dense.relative(expm(H), vectors * np.exp(values) @ vectors.T) < 1e-13

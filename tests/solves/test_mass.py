import numpy as np
import pytest
import scipy.sparse

import dense
from hpclr.linalg.block import as_block
from hpclr.linalg.operators import as_matrix
from hpclr.solves.mass import Mass

pytestmark = [pytest.mark.mpi, pytest.mark.uneven]


@pytest.mark.parametrize("size", [4, 1500])
def test_a_mass_matrix_with_a_zero_diagonal_is_solved(size):
    E = scipy.sparse.kron(scipy.sparse.eye(size // 2), [[0, 2.0], [1e-9, 0]], "csr")
    W = np.random.default_rng(0).standard_normal((size, 5))
    assert dense.relative(Mass(as_matrix(E, "E")).solve(as_block(E @ W, "W")).gather(), W) < 1e-13

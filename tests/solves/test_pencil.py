import numpy as np
import pytest
import scipy.sparse

from hpclr.linalg.operators import as_matrix
from hpclr.solves.descriptor.mass import SingularMass
from hpclr.solves.pencil import Pencil

pytestmark = pytest.mark.mpi


def test_a_penalty_does_not_hide_oscillations():
    A = np.array([[-1.0, 50, 0], [-50, -1, 0], [0, 0, -1e20]])
    assert Pencil(as_matrix(A, "A"), None).height == 50


@pytest.mark.parametrize("seed", range(3))
def test_the_units_of_a_long_chain_do_not_hide_its_structure(seed):
    """Capacitors in a row, none of which is grounded."""
    slopes = scipy.sparse.diags([1.0, -1], [0, 1], (299, 300))
    rows, columns = map(scipy.sparse.diags, 10 ** np.random.default_rng(seed).uniform(-8, 8, (2, 300)))
    E = slopes.T @ slopes
    mass = SingularMass(*(as_matrix(rows @ M @ columns, "M") for M in (E, -E - scipy.sparse.eye(300))))
    assert (mass.dimension, mass.hidden) == (299, 1)

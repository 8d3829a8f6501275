import numpy as np
import pytest
import scipy.sparse

import dense
import hpclr
from hpclr import LowRank
from hpclr.parallel.runtime import MPI

pytestmark = [pytest.mark.mpi, pytest.mark.uneven]

A, E, B, C = (dense.array(M) for M in dense.system(8))
NEUMANN = dense.laplacian(8).toarray() / -81 - np.diag([1] + [0] * 6 + [1])


def with_nan(matrix):
    spoilt = matrix.copy()
    spoilt[-1, -1] = np.nan  # on the last rank only
    return spoilt


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"A": A[:, :7]}, "A is 8 × 7"),
        ({"A": None}, "A is missing"),
        ({"A": with_nan(A)}, "A holds NaN"),
        ({"A": A * 1j}, "A is complex"),
        ({"A": "rail.mat"}, "A must hold real numbers"),
        ({"A": hpclr.Operator(lambda W: -W, 8)}, "pass transpose="),
        ({"A": hpclr.Operator(lambda W: W[:, 0], 8, symmetric=True)}, "has shape"),
        ({"B": B.T}, "B is 2 × 8.*transposed"),
        ({"B": None}, "B is missing"),
        ({"B": with_nan(B)}, "B holds NaN"),
        ({"C": C.T}, "C is 8 × 2.*transposed"),
        ({"E": np.eye(7)}, "E is 7 × 7, but A is 8 × 8"),
        ({"A": lambda t: A, "E": np.diag([1.0] * 7 + [0])}, "E is singular.*row 8"),
        ({"A": lambda t: A, "E": NEUMANN}, "E is singular"),
        ({"A": lambda t: A, "E": np.vstack([E[:7], 0.3 * E[0] + 0.7 * E[3]])}, "E is singular"),
        ({"E": lambda t: E}, "constant in time"),
        ({"R": np.diag([1.0, 0])}, "R is singular"),
        ({"R": [[1, -1], [-1, 1]]}, "R is singular"),
        ({"R": np.eye(3)}, "R is 3 × 3"),
        ({"Q": [[1, 2], [0, 1]]}, "Q must be symmetric"),
        ({"terminal": B}, "pass hpclr.LowRank"),
        ({"terminal": np.triu(np.ones((8, 8)))}, "terminal value must be symmetric"),
        ({"noise": [scipy.sparse.eye(9)]}, "N is 9 × 9"),
        ({"noise": [lambda t: np.eye(8)], "T": np.inf}, "steady state is not available"),
        ({"T": 0}, "must lie after the start"),
        ({"T": np.nan}, "must lie after the start"),
        ({"T": np.inf, "method": hpclr.Strang()}, "cannot reach a steady state"),
        ({"rtol": -1}, "rtol is -1"),
        ({"times": 0}, "at least 1"),
        ({"times": [0.5, 2]}, "within"),
        ({"method": "strang"}, "method must be an object"),
    ],
)
def test_the_error_names_the_cause(changes, cause):
    with pytest.raises(hpclr.InputError, match=cause):
        hpclr.lqr(**{"A": A, "B": B, "C": C, "E": E, "T": 1} | changes)


def test_a_false_claim_of_symmetry_is_caught():
    with pytest.raises(hpclr.InputError, match="declared symmetric"):
        hpclr.solve(hpclr.Semilinear(A, lambda t, X: LowRank(B, None, C.T), symmetric=True), (0, 1))


def test_round_off_in_symmetric_input_is_accepted():
    Q = (B @ B.T).astype(np.float32) * (1 + 1e-7 * np.tri(8))
    for given in (Q, LowRank(B, None, B * (1 + 1e-12))):
        found = hpclr.solve(hpclr.Lyapunov(A, given), (0, 1))[-1]
        assert dense.relative(found.toarray(), dense.riccati(A, B @ B.T)[-1]) < 1e-5


def test_an_exception_in_one_ranks_callback_reaches_all():
    def callback(step):
        if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        hpclr.lqr(A, B, C, T=1, callback=callback)


def test_a_job_that_cannot_fit_is_refused():
    with pytest.raises(hpclr.InputError, match="needs at least .* GB"):
        hpclr.model("heat3d:n=100000")
    system = hpclr.model("heat:n=300")
    with pytest.raises(hpclr.InputError, match="needs at least .* GB"):
        hpclr.lqr(system.A, system.B, system.C, T=1, times=10**6, method=hpclr.Strang(rank=5000))

"""First-order forms of second-order systems, and many inputs."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import dense
import hpclr
from hpclr.krylov.structure.space import StructureSpace
from hpclr.linalg.block import as_block
from hpclr.linalg.operators import as_matrix
from hpclr.solves.iterative import direction_solver
from hpclr.solves.mass import Mass
from hpclr.solves.pencil import Pencil
from hpclr.solves.second_order import SecondOrderSolver

pytestmark = pytest.mark.mpi


def string(n, seed=0, is_free=False, damping=1.0, is_shuffled=True):
    """Linear elements with uneven masses, a dashpot and a gyroscopic term. Each position has its own unit."""
    rng = np.random.default_rng(seed)
    slopes = (np.eye(n + 1, n) - np.eye(n + 1, n, -1))[slice(1, -1) if is_free else slice(None)]
    K, M = slopes.T @ slopes * n, abs(slopes.T) @ np.diag(rng.uniform(1, 2, len(slopes))) @ abs(slopes) / (6 * n)
    M += np.diag(M.sum(axis=1)) / 2
    D = damping * (0.3 * M + 2e-3 * K + np.diag(np.arange(n) == n // 3)) + 0.01 * (np.eye(n, k=1) - np.eye(n, k=-1))
    units, rows, zero = rng.uniform(0.1, 10, n), rng.uniform(0.1, 10, n), np.zeros((n, n))
    A = np.block([[zero, np.diag(rows * units)], [-K / units, -D]])
    E, x = scipy.linalg.block_diag(np.diag(rows), M), np.linspace(0, 1, n)
    B = np.r_[0 * x, M @ np.exp(-30 * (x - 0.3) ** 2)][:, None]
    C = 30 * np.r_[M @ np.exp(-30 * (x - 0.6) ** 2) / units, 0 * x][None]
    order = rng.permutation(2 * n) if is_shuffled else np.arange(2 * n)
    A, E = (scipy.sparse.csr_matrix(matrix[np.ix_(order, order)]) for matrix in (A, E))
    return A, E, B[order], C[:, order]


def pencil(A, E, is_dual):
    return Pencil(as_matrix(A.T if is_dual else A, "A"), Mass(as_matrix(E, "E")))


def energy_metric(A, E, is_dual, horizon):
    space = StructureSpace.of(pencil(A, E, is_dual), 100, horizon, 1e-4)
    return space and space.basis.metric


@pytest.mark.uneven
@pytest.mark.parametrize("is_dual", [False, True])
def test_shifted_solves_eliminate_the_positions(is_dual):
    A, E, *_ = string(12)
    solver, b = direction_solver(pencil(A, E, is_dual), 2), np.random.default_rng(0).standard_normal((24, 2))
    assert isinstance(solver, SecondOrderSolver)
    for pole, found in zip([1e-6, 1 + 9j], solver.solve([1e-6, 1 + 9j], [as_block(b, "b")] * 2), strict=True):
        x = np.linalg.solve((pole * E - (A.T if is_dual else A)).toarray(), b)
        assert dense.relative(found.gather(), np.hstack([x.real, x.imag]) if pole.imag else x) < 1e-10


@pytest.mark.parametrize("is_dual", [False, True])
def test_no_motion_gains_energy(is_dual, linear_solver):
    A, E, *_ = string(12)
    metric = energy_metric(A, E, is_dual, np.inf)
    G = (metric @ as_block(np.eye(24), "I")).gather()
    power = G @ np.linalg.solve(E.toarray(), (A.T if is_dual else A).toarray())
    assert scipy.linalg.eigvalsh(power + power.T, G).max() < 1e-7
    assert metric.is_passive


def test_a_structure_that_buckles_or_flutters_gets_no_proof(linear_solver):
    A, E, *_ = string(12, is_shuffled=False)
    buckled = A.toarray()
    buckled[17, 5] *= -3e9
    assert energy_metric(scipy.sparse.csr_matrix(buckled), E, False, 1.0) is None
    A, E, *_ = string(12, damping=-1.0)
    assert not energy_metric(A, E, False, 5.0).is_passive


@pytest.mark.parametrize(
    ("T", "is_free", "damping", "rtol"),
    [(3.0, False, 1.0, 1e-7), (3.0, True, 0.0, 1e-4), (np.inf, False, 1.0, 1e-6), (np.inf, True, 1.0, 1e-6)],
)
@pytest.mark.slow_on_ranks
def test_the_gain_of_a_string(T, is_free, damping, rtol):
    A, E, B, C = string(36, is_free=is_free, damping=damping)
    control = hpclr.lqr(A, B, C, E=E, T=T, rtol=rtol, times=2, method=hpclr.Projection())
    if np.inf == T:
        X = scipy.linalg.solve_continuous_are(A.toarray(), B, C.T @ C, np.eye(1), E.toarray(), balanced=False)
    else:
        X = dense.riccati(A.T, C.T @ C, B @ B.T, E=E.T, T=T, intervals=2, precision=float)[-1]
    assert dense.relative(control[0].toarray(), X) < 3 * rtol
    assert dense.relative(control.gain(), B.T @ X @ E) < 3 * rtol


def covariances(A, E, B, times):
    F, G = (np.linalg.solve(E.toarray(), dense.array(M)) for M in (A, B))
    steady = scipy.linalg.solve_continuous_lyapunov(F, -G @ G.T)
    return [steady - (flow := scipy.linalg.expm(t * F)) @ steady @ flow.T for t in times]


@pytest.mark.slow
def test_the_covariance_of_a_string_needs_only_a_part_of_the_space():
    A, E, B, _ = string(300, seed=1)
    solution = hpclr.solve(hpclr.Lyapunov(A, hpclr.LowRank(B), E=E), (0, 2), times=2, method=hpclr.Projection())
    assert dense.worst_excess(solution, covariances(A, E, B, solution.t), 1e-6) < 3
    assert solution.settings["basis"] < 450 and solution.settings["unseen_growth"] == "ruled out"


def test_many_smooth_sources_of_graded_sizes():
    A, E, *_ = dense.system(300)
    B = np.exp(-300 * np.subtract.outer(np.linspace(0, 1, 300), np.linspace(0.05, 0.95, 16)) ** 2) * 0.6 ** np.arange(
        16
    )
    equation = hpclr.Lyapunov(A, hpclr.LowRank(B), E=E)
    solution = hpclr.solve(equation, (0, 0.3), times=2, method=hpclr.Projection())
    assert dense.worst_excess(solution, covariances(A, E, B, solution.t), 1e-6) < 3


def test_a_checkpoint_with_a_first_order_basis_resumes(shared_path, monkeypatch):
    A, E, B, _ = string(40)
    equation, sizes = hpclr.Lyapunov(A, hpclr.LowRank(B), E=E), []
    checkpoint = hpclr.Checkpoint(shared_path / "state.h5", every=0, resume=True)

    def stop_at_the_fourth(step):
        sizes.append(step.rank)
        if len(sizes) == 4:
            raise KeyError

    options = {"method": hpclr.Projection(), "times": 1, "checkpoint": checkpoint, "callback": stop_at_the_fourth}
    with monkeypatch.context() as patch, pytest.raises(KeyError):
        patch.setattr("hpclr.methods.projection.assembly._structure_space", lambda *arguments: None)
        hpclr.solve(equation, (0, 1), **options)
    solution = hpclr.solve(equation, (0, 1), **options)
    assert sizes[4] > sizes[2] and dense.worst_excess(solution, covariances(A, E, B, solution.t), 1e-6) < 3

"""System objects in place of matrices. Those of python-control and pyMOR are tried where they are installed."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse

import dense
import hpclr
from hpclr.equations import toolboxes
from hpclr.linalg.block import as_block

A, E, B, C = map(dense.array, dense.system(d=4, inputs=1, outputs=2))
D = np.array([[0.5], [-1]])
M, DAMPING, K = np.diag([1.0, 2]), np.array([[0.3, 0.1], [0, 0.2]]), np.array([[2.0, -1], [-1, 3]])
SPRINGS = np.block([[0 * M, np.eye(2)], [-K, -DAMPING]]), np.vstack([0 * B[:2], B[:2]]), C, D
SPRING_MASS = scipy.linalg.block_diag(np.eye(2), M)


def assert_solves(system, A, B, C, D, E=None, /, **options):
    R, S = 1 + D.T @ D, C.T @ D
    X = scipy.linalg.solve_continuous_are(A, B, C.T @ C, R, E, S, balanced=False)
    expected = np.linalg.solve(R, B.T @ X @ (np.eye(len(A)) if E is None else E) + S.T)
    assert dense.relative(hpclr.lqr(system, T=np.inf, **options).gain(), expected) < 1e-6


def operator(matrix):
    return SimpleNamespace(source=None, range=None, apply=None, matrix=matrix)


class LTIModel(SimpleNamespace):
    """As pyMOR's."""

    dim_input, parametric, sampling_time = 1, False, 0


class SecondOrderModel(LTIModel):
    pass


class BilinearModel(SimpleNamespace):
    dim_input, parametric, sampling_time = 1, False, 0


def test_scipy():
    system = scipy.signal.StateSpace(A, B, C, D)
    assert_solves(system, A, B, C, D)
    assert_solves(system, A, B, C, 0 * D, E, D=0, E=E)
    assert np.array_equal(hpclr.kalman(system, T=np.inf).gain(), hpclr.kalman(A, B, C, T=np.inf).gain())


@pytest.mark.mpi
def test_our_own_and_lookalikes_of_pymors():
    assert_solves(hpclr.second_order(M, DAMPING, K, B[:2], C), *SPRINGS, SPRING_MASS, D=D)
    matrices = {"A": scipy.sparse.csc_matrix(A), "B": B, "C": C, "D": D, "E": E}
    assert_solves(LTIModel(**{name: operator(part) for name, part in matrices.items()}), A, B, C, D, E)
    matrices = {"M": M, "E": DAMPING, "K": K, "B": B[:2], "Cp": C[:, :2], "Cv": C[:, 2:], "D": D}
    assert_solves(SecondOrderModel(**{name: operator(part) for name, part in matrices.items()}), *SPRINGS, SPRING_MASS)


class Vectors(list):
    """As pyMOR's arrays of vectors."""

    def __init__(self, columns):
        super().__init__(SimpleNamespace(to_numpy=column.copy) for column in columns.T)


@pytest.mark.mpi
@pytest.mark.parametrize("inverted", [False, True])
def test_a_low_rank_update_is_not_made_dense(inverted, monkeypatch):
    monkeypatch.setattr(toolboxes, "MOST_DENSE", 3)
    left, core, right = C.T, np.array([[2.0, 1], [0, 3]]), np.eye(4, 2)
    update = SimpleNamespace(left=Vectors(left), core=core, right=Vectors(right), inverted=inverted)
    total = SimpleNamespace(operators=[operator(A), update], source=SimpleNamespace(dim=4))
    total.evaluate_coefficients = lambda parameters: [2, -0.5]
    full = 2 * A - 0.5 * left @ (np.linalg.inv(core) if inverted else core) @ right.T
    model = LTIModel(A=total, B=operator(B), C=operator(C), D=operator(D), E=operator(E))
    assert_solves(model, full, B, C, D, E)
    found = toolboxes.as_system(model, None).A
    identity = as_block(np.eye(4), "I", found.layout)
    for kept, shifted in ((found, 3 * E - full), (found.T, (3 * E - full).T)):
        assert np.allclose(kept.shifted_solve(3, identity).gather(), np.linalg.inv(shifted))


def test_python_control():
    control = pytest.importorskip("control")
    assert_solves(control.ss(A, B, C, D), A, B, C, D)
    for system, cause in ((control.ss(A, B, C, D, True), "discrete time"), (control.tf(1, [1, 1]), "convert it")):
        with pytest.raises(hpclr.InputError, match=cause):
            hpclr.lqr(system, T=1)


def test_pymor():
    models = pytest.importorskip("pymor.models.iosys")
    plain = models.LTIModel.from_matrices(scipy.sparse.csc_matrix(A), B, C)
    assert_solves(plain, A, B, C, 0 * D)
    assert_solves(models.LTIModel.from_matrices(A, B, C, D, E), A, B, C, D, E)
    assert_solves(plain.with_(A=plain.A - 2 * plain.E), A - 2 * np.eye(4), B, C, 0 * D)
    springs = models.SecondOrderModel.from_matrices(M, DAMPING, K, B[:2], C[:, :2], C[:, 2:], D)
    assert_solves(springs, *SPRINGS, SPRING_MASS)
    assert_solves(springs.to_lti(), *SPRINGS, SPRING_MASS)
    assert_solves(
        models.SecondOrderModel.from_matrices(M, DAMPING, K, B[:2], C[:, :2]),
        *SPRINGS[:2],
        C * [1, 1, 0, 0],
        0 * D,
        SPRING_MASS,
    )
    delayed = models.LinearDelayModel(plain.A, (plain.A,), (1.0,), plain.B, plain.C)
    for system, cause in ((plain.with_(sampling_time=0.1), "discrete time"), (delayed, "not of the form")):
        with pytest.raises(hpclr.InputError, match=cause):
            hpclr.lqr(system, T=1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([scipy.signal.StateSpace(A, B, C, D, dt=0.1)], r"discrete time \(dt = 0.1\)"),
        ([LTIModel(A=A, B=B, C=C, sampling_time=2)], r"discrete time \(sampling_time = 2\)"),
        ([LTIModel(A=A, B=B, C=C, parametric=True)], "depends on parameters"),
        ([BilinearModel(A=A, B=B, C=C)], "a BilinearModel is not of the form"),
        ([scipy.signal.lti([1], [1, 1])], "convert it to a linear state-space system"),
        ([scipy.signal.StateSpace(A, B, C, D), np.eye(4), 1], "name the weights"),
        ([A], "B is missing"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(hpclr.InputError, match=cause):
        hpclr.lqr(*arguments, T=1)


@pytest.mark.filterwarnings("error")
def test_a_weight_in_the_place_of_C_keeps_its_meaning_and_gets_a_warning():
    weight = np.diag([1, 4, 0, 2])
    with pytest.warns(UserWarning, match="MATLAB"):
        found = hpclr.lqr(A, B, weight.tolist(), T=np.inf).gain()
    assert np.array_equal(found, hpclr.lqr(A, B, weight, Q=1, T=np.inf).gain())
    for output in (np.eye(4), np.diag([1, 0, 0, 1]), np.triu(np.ones((4, 4)))):
        assert hpclr.lqr(A, B, output, T=np.inf).converged

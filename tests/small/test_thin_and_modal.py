"""The two quick ways to a small solution, against the Hamiltonian's Taylor series."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg

import dense
from hpclr.small import flow, thin_flow
from hpclr.small.horizon import solve_horizon
from hpclr.small.lyapunov import LyapunovSolver
from hpclr.small.matrices import left_singular_vectors, semidefinite_root
from hpclr.small.modal import ModalSolution
from hpclr.small.riccati import Rounding, SmallRiccati
from hpclr.small.steady import solve_steady

ORDER = 70


def equation(inputs, is_symmetric=False, shift=0.0, seed=0):
    rng = np.random.default_rng(seed)
    M, (F, Z) = rng.standard_normal((ORDER, ORDER)) / ORDER**0.5, rng.standard_normal((2, ORDER, 2))
    H = M + M.T - np.diag(np.geomspace(3, 1e3, ORDER)) if is_symmetric else 3 * (M - M.T) + M / 3 - np.eye(ORDER)
    G = rng.standard_normal((ORDER, inputs))
    return SmallRiccati(H + shift * np.eye(ORDER), F @ F.T, G, np.eye(inputs), Z @ Z.T)


def assert_solves(posed, solution):
    right = dense.riccati(posed.H, posed.Q, posed.P, posed.Y0, T=2.0, intervals=8, precision=float)
    assert dense.relative(solution.Y, right[::2]) < 1e-10 and dense.relative(solution.at(0.25), right[1]) < 1e-10
    assert np.abs(solution.final_slope - posed.slope(right[-1])).max() < 1e-8 * np.abs(right[-1]).max()
    assert 0 < np.abs(next(solution.errors(Rounding(0, 0, 0)))).max() < 1e-10 * np.abs(right).max()


@pytest.mark.parametrize(("inputs", "is_symmetric"), [(0, False), (2, False), (1, True)])
@pytest.mark.parametrize("start", [0, 1])
def test_thin_flows_need_no_hamiltonian(inputs, is_symmetric, start, monkeypatch):
    posed = equation(inputs, is_symmetric)
    posed = dataclasses.replace(posed, Y0=start * posed.Y0)
    monkeypatch.setattr("hpclr.small.horizon.short_flow", None)
    assert_solves(posed, solve_horizon(posed, np.linspace(0, 2, 5), 0.5))


def test_a_thin_flow_is_the_full_one():
    posed = equation(2)
    factors, length = thin_flow.Factors.of(posed), flow.TAYLOR_REACH / posed.rate
    for thin, full in (
        (thin_flow.thin_short_flow(posed.H, factors, length), flow.short_flow(posed, length)),
        (thin_flow.thin_cayley_flow(posed.H, factors, 2.0), flow.cayley_flow(posed, 2.0)),
    ):
        thin, full = thin.doubled().doubled(), full.doubled().doubled()
        assert isinstance(thin, thin_flow.ThinFlow)
        assert all(
            dense.relative(getattr(thin.full(), name), getattr(full, name)) < 1e-12 for name in ("Phi", "Q", "G")
        )


def test_a_steady_state_from_thin_flows():
    posed = equation(2, shift=0.9)
    right = scipy.linalg.solve_continuous_are(posed.H.T, posed.G, posed.Q, posed.S)
    assert dense.relative(solve_steady(posed, 1e-12).Y[0], right) < 1e-9


@pytest.mark.parametrize("slowest", [-20.0, 0.0, 1.0])
def test_a_symmetric_lyapunov_equation_is_solved_in_its_modes(slowest):
    posed = equation(0, True, slowest - np.linalg.eigvalsh(equation(0, True).H)[-1])
    solution = solve_horizon(posed, np.linspace(0, 2, 5), 0.5)
    assert isinstance(solution, ModalSolution)
    assert_solves(posed, solution)


def test_a_root_keeps_rows_of_any_size_and_refuses_an_indefinite_matrix():
    F = np.random.default_rng(0).standard_normal((9, 3)) * np.geomspace(1, 1e-12, 9)[:, None]
    root = semidefinite_root(F @ F.T)
    assert root.shape == (9, 3)
    np.testing.assert_allclose(root @ root.T, F @ F.T, rtol=1e-11)
    assert semidefinite_root(F @ np.diag([1, 1, -1e-6]) @ F.T) is None


def test_singular_vectors_reach_beyond_the_digits_of_a_gram_matrix():
    rng, sizes = np.random.default_rng(0), np.geomspace(1, 1e-11, 30)
    wide = np.linalg.qr(rng.standard_normal((30, 30)))[0] * sizes @ np.linalg.qr(rng.standard_normal((50, 30)))[0].T
    np.testing.assert_allclose(np.linalg.norm(left_singular_vectors(wide).T @ wide, axis=1), sizes, rtol=0.05)


def test_the_eigenvalues_of_a_schur_form():
    H = equation(0).H
    right = np.linalg.eigvals(H)
    found = LyapunovSolver(H).eigenvalues()
    np.testing.assert_allclose(np.sort_complex(found), np.sort_complex(right.real + 1j * abs(right.imag)), atol=1e-10)

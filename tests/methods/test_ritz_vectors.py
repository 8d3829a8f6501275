"""Structures as they are designed, against their solutions in all modes."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import dense
import hpclr
from hpclr.linalg.accurate import AccurateProduct
from hpclr.linalg.block import as_block
from hpclr.linalg.operators import as_matrix
from hpclr.linalg.rigid_modes import modes_of_mesh
from hpclr.models import steel
from structures import FEATURES, Design

pytestmark = pytest.mark.mpi
FILTER = {"Q": 1e4, "R": 1e-12}


@pytest.mark.slow_on_ranks
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.thinned
def test_the_steady_regulator(feature):
    assert Design([feature]).errors("lqr", np.inf).max() < 3


@pytest.mark.slow_on_ranks
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.thinned
def test_features_at_random(seed):
    rng = np.random.default_rng(seed)
    design, T = Design(list(rng.choice(FEATURES[:-1], 3)), (12, 2), seed), 10 ** rng.uniform(-3, -1)
    options = FILTER if seed % 2 else {"gain_only": seed % 4 == 0}
    assert design.errors("kalman" if seed % 2 else "lqr", T, 1e-5, **options).max() < 3


@pytest.mark.uneven
@pytest.mark.parametrize("features", [("lag", "integrators", "penalty"), ("free", "dampers")])
def test_on_any_number_of_ranks(features):
    assert Design(features, (10, 2)).errors("lqr", np.inf, 1e-5).max() < 3


@pytest.mark.parametrize("feature", ["plain", "penalty", "ratio"])
def test_the_energy_as_the_cost(feature):
    design = Design([feature])
    energy = scipy.sparse.block_diag([design.K, design.M], "csr")
    assert design.errors("lqr", np.inf, 1e-4, R=1e-6, weight=energy, gain_only=True).max() < 3
    assert design.solution.settings["basis"] < (120 if feature != "ratio" else 200)


def test_a_plate_takes_few_real_factorisations():
    control = hpclr.lqr(hpclr.model("plate:n=6"), T=np.inf, Q=1e8, R=1e-4, rtol=1e-4)
    assert control.profile["counts"]["factorisations"] <= 4 and "cholesky" in control.settings["linear_solver"]
    assert control.settings["basis"] < 200 and control.settings["unseen_growth"] == "ruled out"


def test_the_bending_of_a_free_plate_gets_the_limit_of_long_horizons():
    M, K, B, _, points = steel.matrices((20, 2), is_free=True)
    C = np.zeros((1, len(B)))
    C[0, 2 * np.flatnonzero((points[:, 1] == 0) & (points[:, 0] % 0.5 == 0)) + 1] = 1, -2, 1
    system = hpclr.second_order(M, None, K, B[:, :2], C, rayleigh=(0, 6e-6))
    with dense.warned("limit of long horizons"):
        control = hpclr.lqr(system, T=np.inf, Q=1e8, R=1e-4)
    squares, modes = (part[..., 3:] for part in scipy.linalg.eigh(K.toarray(), M.toarray()))
    w = np.diag(np.sqrt(squares))
    A, b, c = np.block([[0 * w, w], [-w, -6e-6 * w**2]]), modes.T @ B[:, :2], C @ modes / np.diag(w)
    b, c = 100 * np.vstack([0 * b, b]), 1e4 * np.hstack([c, 0 * c])
    expected = 100 * b.T @ scipy.linalg.solve_continuous_are(A, b, c.T @ c, np.eye(2))
    assert dense.relative(control.gain(), expected @ scipy.linalg.block_diag(w @ modes.T @ M, modes.T @ M)) < 1e-5


def test_a_buckled_mode_that_the_cost_does_not_see_is_stabilised():
    n = 100
    K = -dense.laplacian(n) - 12 * scipy.sparse.identity(n)
    x = np.arange(1, n + 1) / (n + 1)
    system = hpclr.second_order(1, None, K, np.exp(-x), np.sin(2 * np.pi * x), rayleigh=(0.1, 1e-3))
    whole, control = system.gather(), hpclr.lqr(system, T=np.inf, method=hpclr.Projection())
    X = scipy.linalg.solve_continuous_are(whole.A.toarray(), whole.B, whole.C.T @ whole.C, 1)
    assert dense.relative(control.gain(), whole.B.T @ X) < 1e-5 and control.rightmost_pole.real < 0


@pytest.mark.slow
def test_a_fine_beam_has_the_gain_of_its_exact_modes():
    """Second differences make K exact in floating point, with a condition of 3e12, and give it sines for modes."""
    n, R = 2047, 1e-4
    line = dense.laplacian(n)
    waves = np.arange(1, 201)
    modes = np.sqrt(2 / (n + 1)) * np.sin(np.pi * np.outer(np.arange(1, n + 1), waves) / (n + 1))
    w, B, C = np.diag((2 * (n + 1) * np.sin(np.pi * waves / (2 * n + 2))) ** 2), np.eye(n)[:, [600]], np.eye(n)[[900]]
    A = np.block([[0 * w, w], [-w, -(2.0**-4) * np.eye(200) - 2.0**-12 * w**2]])
    b, c = np.vstack([0 * modes.T @ B, modes.T @ B]), np.hstack([C @ modes / np.diag(w), 0 * C @ modes]) * 1e3
    expected = b.T @ scipy.linalg.solve_continuous_are(A, b, c.T @ c, R) / R
    system = hpclr.second_order(1, None, line @ line, B, C, rayleigh=(2.0**-4, 2.0**-12))
    gain = hpclr.lqr(system, T=np.inf, Q=1e6, R=R, rtol=1e-5).gain()
    assert dense.relative(gain, expected @ scipy.linalg.block_diag(w @ modes.T, modes.T)) < 3e-5


def test_a_checkpoint_resumes_with_the_same_rounds(shared_path):
    design, sizes = Design(["free", "lag"], (12, 2)), []

    def note(step):
        sizes.append(step.rank)
        if len(sizes) == 4:
            raise KeyError

    options = {"checkpoint": hpclr.Checkpoint(shared_path / "state.h5", every=0, resume=True), "callback": note}
    with pytest.raises(KeyError):
        design.errors("lqr", np.inf, **options)
    assert design.errors("lqr", np.inf, **options).max() < 3 and sizes[4] == sizes[3]


def test_the_cost_from_a_state_without_X():
    design = Design(["plain"], (12, 2))
    energy, x = scipy.sparse.block_diag([design.K, design.M], "csr"), design.modal()[0][:, [1, 2, 80]].sum(axis=1)
    design.errors("lqr", np.inf, 1e-4, R=1e-6, weight=energy, gain_only=True)
    X = design.answer("lqr", np.inf, R=1e-6, weight=energy)[0]
    assert design.solution.cost(x) == pytest.approx(x @ design.E @ X @ design.E @ x, rel=1e-3)


def test_velocities_and_accelerations_as_outputs():
    M, K, B, C, _ = steel.matrices((4, 1))
    D, rows = 5 * M + 1e-5 * K, np.eye(3)[:, :, None] * C
    system = hpclr.second_order(M, D, K, B, rows[0], velocity=rows[1], acceleration=rows[2]).gather()
    s = 900j
    q = np.linalg.solve((s**2 * M + s * D + K).toarray(), B)
    found = system.C @ np.linalg.solve((s * system.E - system.A).toarray(), system.B) + system.D
    assert np.allclose(found, s ** np.arange(3)[:, None] * (C @ q), rtol=1e-8, atol=0)


def test_a_damping_ratio_is_that_of_every_mode():
    M, K, B, C, _ = steel.matrices((4, 1))
    system = hpclr.second_order(M, None, K, B, C, damping_ratio=0.02).gather()
    poles = scipy.linalg.eigvals(system.A.toarray(), system.E.toarray())
    assert np.allclose(-poles.real / abs(poles), 0.02)
    with pytest.raises(hpclr.InputError, match="2% is 0.02"):
        hpclr.second_order(M, None, K, B, C, damping_ratio=2)


@pytest.mark.parametrize("cells", [(4, 2), (3, 2, 2)])
def test_rigid_modes_from_coordinates_reach_the_matrix(cells):
    M, K, B, C, points = steel.matrices(cells, is_free=True)
    modes = modes_of_mesh(points, len(B))
    assert np.linalg.matrix_rank(modes) == 3 * (len(cells) - 1) and abs(K @ modes).max() < 1e-12 * abs(K).max()
    for given in ({"coordinates": points}, {"rigid_modes": modes}):
        assert len(hpclr.second_order(M, None, K, B, C, **given).A.getNearNullSpace().getVecs()) == modes.shape[1]
    with pytest.raises(hpclr.InputError, match="leave out the fixed nodes"):
        hpclr.second_order(M, None, K, B, C, coordinates=points[1:])


def test_an_accurate_product_survives_cancellation():
    K = (dense.laplacian(1000) @ dense.laplacian(1000)) / 3
    x = np.sin(np.pi * np.arange(1, 1001) / 1001)[:, None]
    exact, matrix = K.astype(np.longdouble) @ x.astype(np.longdouble), as_matrix(K, "K")
    found = AccurateProduct(matrix, np.ones((matrix.layout.local_size, 1))) @ as_block(x, "x")
    assert dense.relative(found.gather(), exact) < 1e-2 * dense.relative(K @ x, exact)


@pytest.mark.parametrize("T", [0.1, np.inf])
def test_lags_and_integrators_on_a_symmetric_model_keep_its_cholesky_factors(T):
    n, rng = 200, np.random.default_rng(0)
    B, C, mass = rng.random((n, 2)), rng.random((2, n)) / n, scipy.sparse.diags([1, 4, 1], [-1, 0, 1], (n, n)) / 6
    A = np.block([[dense.laplacian(n).toarray(), B, 0 * B], [0 * C, -50 * np.eye(2, 4)], [C, np.zeros((2, 4))]])
    A, E = scipy.sparse.csr_matrix(A), scipy.sparse.block_diag([mass, np.eye(4)], "csr")
    B, C = 50 * np.eye(n + 4)[:, n : n + 2], 1e3 * np.eye(n + 4)[-2:]
    control = hpclr.lqr(A, B, C, E=E, T=T, method=hpclr.Projection())
    expected = hpclr.lqr(A, B, C, E=E, T=T, method=hpclr.Dense())
    assert dense.relative(control.gain(), expected.gain()) < 1e-5 and "cholesky" in control.settings["linear_solver"]

"""`response` and `reduce`, against dense answers and published ones."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

import dense
import hpclr
import responses
from structures import Design

pytestmark = pytest.mark.mpi
W = np.r_[0, np.geomspace(1e-2, 1e4, 25)]


def assert_least(seed, d):
    A, B, C, E = responses.random_system(seed, d)
    rtol, given = 10.0 ** -(2 + seed % 4), responses.in_mixed_units(A, B, C, E, seed) if seed % 2 else (A, B, C, E)
    model, plain = hpclr.reduce(*given[:3], E=given[3], rtol=rtol), responses.plain(A, B, C, E)
    error = responses.error_of(model, *plain)
    assert error <= rtol and model.error == pytest.approx(error, abs=0.05 * rtol) and model.poles[0].real < 0
    assert responses.error_of(hpclr.reduce(*plain, order=model.order - 1), *plain) > 0.9 * rtol


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.thinned
def test_the_least_order_within_the_tolerance(seed, projected):
    assert_least(seed, 110)


@pytest.mark.uneven
@pytest.mark.parametrize("seed", [6, 7])
def test_the_same_in_the_whole_space(seed):
    assert_least(seed, 40)


@pytest.mark.uneven
@pytest.mark.parametrize("seed", range(3))
def test_the_response_at_each_frequency(seed, projected):
    A, B, C, E = responses.random_system(seed, 200)
    D, w = np.ones((len(C), B.shape[1])) * (seed == 1), np.r_[W[::-1], -3.0]
    found, expected = hpclr.response(A, B, C, w, E=E, D=D), responses.response(*responses.plain(A, B, C, E), w, D)
    sizes = np.linalg.norm(expected, 2, (1, 2))
    assert (np.linalg.norm(found - expected, 2, (1, 2)) <= 3e-6 * np.maximum(sizes, 1e-6 * sizes.max())).all()


def test_the_hankel_values_up_to_a_given_order(projected):
    A, B, C, E = responses.random_system(1, 150)
    F, G, _ = responses.plain(A, B, C, E)
    gramians = (
        scipy.linalg.solve_continuous_lyapunov(F, -G @ G.T),
        scipy.linalg.solve_continuous_lyapunov(F.T, -C.T @ C),
    )
    expected = np.sqrt(np.sort(np.linalg.eigvals(gramians[0] @ gramians[1]).real)[:-9:-1])
    model = hpclr.reduce(A, B, C, E=E, order=8)
    assert model.order == 8 and np.allclose(model.hankel_values[:8], expected, rtol=1e-4, atol=0)
    assert model.h2_norm == pytest.approx(np.sqrt(np.trace(C @ gramians[0] @ C.T)), rel=1e-2)
    assert model.hinf_norm == pytest.approx(responses.hinf(model.A, model.B, model.C), rel=1e-4)


@pytest.mark.slow_on_ranks
@pytest.mark.parametrize(
    ("name", "error", "h2"),
    [
        ("slicot/iss", 1.2061e-3, 1.005723e-2),
        ("slicot/CDplayer", 0.76311, 1.102129e6),
        ("models/beam", 0.40037, 326.6783),
    ],
)
def test_the_published_figures(name, error, h2, data):
    stored = scipy.io.loadmat(data / f"{name}.mat")
    system = [stored[key].astype(float) for key in "ABC"]
    model, fine = hpclr.reduce(*system, order=20), hpclr.reduce(*system, rtol=1e-8)
    assert model.error * fine.hinf_norm == pytest.approx(error, rel=1e-4) and fine.h2_norm == pytest.approx(
        h2, rel=1e-6
    )
    assert np.allclose(model.hankel_values[:42], np.sort(stored["hsv"].ravel())[:-43:-1], rtol=1e-8, atol=0)
    gains = np.abs(hpclr.response(*system, stored["w"].ravel())).swapaxes(1, 2).reshape(stored["mag"].shape)
    assert np.abs(gains - stored["mag"]).max() < 1e-8 * gains.max()


def test_an_unstable_part_is_kept_even_if_no_output_sees_it(projected):
    n = 160
    A, x = dense.laplacian(n) + 50 * scipy.sparse.identity(n), np.arange(1, n + 1) / (n + 1)
    B, C = np.exp(-x)[:, None], np.exp(-30 * (x - 0.5) ** 2)[None] / n
    model = hpclr.reduce(A, B, C)
    assert np.allclose(model.poles[:2], np.linalg.eigvalsh(A.toarray())[:-3:-1], rtol=1e-6) and model.poles[2].real < 0
    expected = responses.response(A.toarray(), B, C, W)
    assert np.abs(hpclr.response(model, W) - expected).max() <= 1e-4 * np.abs(expected).max()


def test_a_faint_resonance_far_above_the_rest_is_found(projected):
    A, B, C, _ = responses.random_system(0, 300)
    A = scipy.sparse.block_diag([A, [[-1e-4, 900], [-900, -1e-4]]], "csr")
    B, C = np.vstack([B[:, :1], [[0], [1e-3]]]), np.hstack([C[:1], [[0, 1e-3]]])
    assert np.abs(hpclr.reduce(A, B, C).poles - 900j).min() < 2e-4


@pytest.mark.parametrize("features", [["plain"], ["dampers", "lag"], ["ratio"], ["penalty", "velocity"], ["free"]])
@pytest.mark.slow_on_ranks
@pytest.mark.thinned
def test_structures(features, projected):
    design, w = Design(features, (12, 2)), np.geomspace(100, 1e5, 60)
    V, Z = design.modal()
    expected = responses.response(Z.T @ (design.A @ V), Z.T @ design.B, design.C @ V, w)
    system = design.system.A if design.ratio else design.A, design.B, design.C
    model, sizes = hpclr.reduce(*system, E=design.E), np.linalg.norm(expected, 2, (1, 2))
    assert model.order < 45 and np.isinf(model.hankel_values).sum() == 3 * ("free" in features)
    values, vectors = np.linalg.eig(Z.T @ (design.A @ V))
    decays, inputs = np.abs(values) > 1, np.linalg.solve(vectors, Z.T @ design.B)
    rest = np.diag(values[decays]), inputs[decays], design.C @ V @ vectors[:, decays]
    largest = np.linalg.norm(responses.response(*rest, np.r_[0, np.abs(values.imag)]), 2, (1, 2)).max()
    assert np.linalg.norm(hpclr.response(model, w) - expected, 2, (1, 2)).max() < 1e-4 * largest
    assert (np.linalg.norm(hpclr.response(*system, w, E=design.E) - expected, 2, (1, 2)) < 3e-6 * sizes).all()


@pytest.mark.parametrize("is_large", [False, True])
def test_a_descriptor_system_gets_its_feedthrough(is_large, request):
    is_large and request.getfixturevalue("projected")
    (A, B, C, _), rng = responses.random_system(3, 90), np.random.default_rng(0)
    acts, reads, b, c = (
        rng.random((90, 2)),
        rng.random((2, 90)) / 90,
        rng.random((2, B.shape[1])),
        rng.random((len(C), 2)),
    )
    whole = np.block([[A.toarray(), -acts], [reads, -np.eye(2)]]), np.vstack([B, b]), np.hstack([C, c])
    model = hpclr.reduce(scipy.sparse.csr_matrix(whole[0]), *whole[1:], E=scipy.sparse.diags([1.0] * 90 + [0, 0]))
    assert np.allclose(model.D, c @ b)
    assert responses.error_of(model, A.toarray() - acts @ reads, B - acts @ b, C + c @ reads, c @ b) < 1e-4


def test_a_response_that_grows_is_given_but_not_reduced():
    system, E = (np.diag([-1.0, 1, 1]), [1, 0, 1], [1, 1, 0]), [[1, 0, 0], [0, 0, 1], [0, 0, 0]]
    assert np.allclose(hpclr.response(*system, [2], E=E), 1 / (1 + 2j) - 2j)
    with pytest.raises(hpclr.InputError, match="grows without bound"):
        hpclr.reduce(*system, E=E)


def test_an_operator(projected):
    A, B, C, _ = responses.random_system(0, 60)
    rows = hpclr.LowRank(B).U

    def product(M):
        return lambda local: (M @ rows.with_local(local).gather())[rows.rows]

    model = hpclr.reduce(hpclr.Operator(product(A), 60, transpose=product(A.T)), B, C, rtol=1e-3)
    assert responses.error_of(model, A.toarray(), B, C) < 1e-3
    with pytest.raises(hpclr.InputError, match="with a transpose"):
        hpclr.reduce(hpclr.Operator(product(A), 60), B, C)


def test_many_inputs_need_only_the_side_of_the_outputs(projected):
    A, _, C, _ = responses.random_system(0, 200)
    model = hpclr.reduce(A, np.eye(200)[:, ::2], C[:1], rtol=1e-3)
    assert responses.error_of(model, A.toarray(), np.eye(200)[:, ::2], C[:1]) < 1e-3 and model.settings["basis"] < 100


def test_an_exact_static_gain(projected):
    A, B, C, E = responses.random_system(2, 120)
    model, plain = hpclr.reduce(A, B, C, E=E, rtol=1e-2, static=True), responses.plain(A, B, C, E)
    assert dense.relative(hpclr.response(model, 0), responses.response(*plain, [0])) < 1e-10
    assert responses.error_of(model, *plain) < 1e-2
    with pytest.raises(hpclr.InputError, match="no static gain"):
        hpclr.reduce(np.diag([0.0, -1]), [1, 1], [1, 1], static=True)


def test_a_band_takes_fewer_states():
    n = 40
    system, w = (
        hpclr.second_order(1, None, -dense.laplacian(n), np.eye(n)[3], np.eye(n)[25], rayleigh=(0.2, 0)),
        np.linspace(20, 30, 400),
    )
    model, whole = hpclr.reduce(system, band=(20, 30), rtol=1e-3), system.gather()
    expected = responses.response(whole.A.toarray(), whole.B, whole.C, w)
    assert np.abs(hpclr.response(model, w) - expected).max() < 1e-3 * np.abs(expected).max()
    assert model.order < hpclr.reduce(system, rtol=1e-3).order / 3 and model.poles[0].real < 0


def test_the_maps_to_and_from_the_full_state(projected):
    A, B, C, E = responses.in_mixed_units(*responses.random_system(1, 100), 0)
    model = hpclr.reduce(A, B, C, E=E, rtol=1e-6)
    z, x = np.random.default_rng(0).random((model.order, 2)), -np.linalg.solve(A.toarray(), B[:, 0])
    assert np.allclose(model.restrict(model.lift(z)), z) and np.allclose(C @ model.lift(z), model.C @ z)
    assert dense.relative(model.restrict(x), -np.linalg.solve(model.A, model.B[:, 0])) < 1e-3


@pytest.mark.parametrize("ending", ["mat", "npz", "h5"])
def test_a_model_comes_back_from_its_file(ending, shared_path):
    A, B, C, E = responses.random_system(1, 30)
    model, path = hpclr.reduce(A, B, C, E=E, static=True, rtol=1e-2), shared_path / f"small.{ending}"
    model.save(path)
    again = hpclr.load(path)
    assert all(
        np.array_equal(getattr(again, name), getattr(model, name)) for name in (*"ABCD", "error", "hankel_values")
    )
    assert np.allclose(hpclr.response(hpclr.read_system(path), W), hpclr.response(model.to_scipy(), W))
    assert np.allclose(hpclr.lqr(again, T=1).gain(), hpclr.lqr(model, T=1).gain())
    if ending == "h5":
        assert np.array_equal(again.lift(model.B), model.lift(model.B))
    else:
        with pytest.raises(hpclr.InputError, match="save the model as .h5"):
            again.lift(model.B)


@pytest.mark.parametrize("seed", [0, "structure"])
def test_a_checkpoint_resumes(seed, projected, shared_path, monkeypatch):
    design = Design(["plain"], (12, 2))
    A, B, C, E = (design.A, design.B, design.C, design.E) if seed else responses.random_system(1, 150)
    checkpoint, sizes = hpclr.Checkpoint(shared_path / "c.h5", every=0, resume=True), []

    def note(display, share, step):
        sizes.append(step.rank)
        if len(sizes) == 3:
            raise KeyError

    monkeypatch.setattr("hpclr.verbs.progress.Progress.update", note)
    with pytest.raises(KeyError):
        hpclr.reduce(A, B, C, E=E, checkpoint=checkpoint)
    resumed = hpclr.reduce(A, B, C, E=E, checkpoint=checkpoint)
    assert sizes[3] > sizes[1] and np.allclose(
        resumed.hankel_values[:4], hpclr.reduce(A, B, C, E=E).hankel_values[:4], rtol=1e-3
    )


def test_a_zero_response_and_an_order_above_that_of_the_system():
    A = np.diag([-1.0, -2, -3])
    nothing = hpclr.reduce(A, [1, 0, 0], [0, 1, 0])
    assert (nothing.order, nothing.error, nothing.hinf_norm) == (0, 0, 0) and not hpclr.response(nothing, 1).any()
    with dense.warned("the order is 3, not 7"):
        assert hpclr.reduce(A, [1, 1, 1], [1, 1, 1], order=7).error < 1e-12


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hpclr.reduce(-1, None, 1), "B is missing"),
        (lambda: hpclr.reduce(-1, 1), "C is missing"),
        (lambda: hpclr.reduce(-1, 1, 1, rtol=0), "between 0 and 1"),
        (lambda: hpclr.reduce(-1, 1, 1, order=1.5), "whole number"),
        (lambda: hpclr.reduce(-1, 1, 1, band=(2, 1)), "low < high"),
        (lambda: hpclr.reduce(lambda t: -1, 1, 1), "constant system"),
        (lambda: hpclr.reduce(np.eye(2) + np.eye(2, k=1), [1, 1], [1, 1], order=1), "at least that"),
        (lambda: hpclr.response(-1, 1, 1, [np.nan]), "finite"),
        (lambda: hpclr.response(0, 1, 1, [1, 0]), "undamped mode at the frequency 0"),
        (lambda: hpclr.response([[0, 2], [-2, 0]], [0, 1], [1, 0], [1, 2]), "undamped mode at the frequency 2"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(hpclr.InputError, match=cause):
        call()

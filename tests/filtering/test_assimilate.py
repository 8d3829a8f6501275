import contextlib
import functools

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI

import dense
import filters
import hpclr
import responses
from rods import rod
from structures import Design

pytestmark = pytest.mark.mpi


class Case:
    """A random system with uneven times, gaps and a forecast, and data that were drawn from it."""

    def __init__(self, seed, d, count=12, precision=0.1):
        rng, self.system = np.random.default_rng(seed), responses.random_system(seed, d)
        self.A, self.B, self.C = responses.plain(*self.system)
        (p, m), slowest = (len(self.C), self.B.shape[1]), np.abs(np.linalg.eigvals(self.A)).min()
        self.t = np.cumsum(rng.uniform(0.02, 0.3, count)) / slowest
        self.Q, self.Z = np.diag(rng.uniform(0.5, 2, m)), np.linalg.solve(self.A, self.B @ rng.standard_normal((m, 1)))
        self.noise = self.B @ self.Q @ self.B.T
        W = filters.transition(self.A, self.noise, None, 0, self.t[-1])[1]
        self.Z *= np.sqrt(np.trace(W)) / np.linalg.norm(self.Z)
        self.x0 = np.sin(np.linspace(0, 5, d)) * np.sqrt(np.trace(W) / d)
        sizes = precision * np.sqrt(np.diag(self.C @ W @ self.C.T))
        self.R = np.outer(sizes, sizes) * (np.eye(p) + 0.3)
        self.x, self.y = filters.drawn(self.A, self.noise, self.C, self.t, self.R, self.x0, self.Z @ self.Z.T, rng)
        self.y[rng.random(self.y.shape) < 0.2] = self.y[-2:] = np.nan

    def found(self, **options):
        A, B, C, E = self.system
        given = {"A": A, "B": B, "C": C, "E": E, "t": self.t, "y": self.y, "Q": self.Q, "R": self.R, "x0": self.x0}
        return hpclr.assimilate(**given | {"X0": hpclr.LowRank(self.Z)} | options)

    def expected(self, **options):
        given = {"A": self.A, "Q": self.noise, "C": self.C, "t": self.t, "y": self.y, "R": self.R, "x": self.x0}
        return filters.estimate(**given | {"P": self.Z @ self.Z.T} | options)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.uneven), 2, 3])
@pytest.mark.parametrize("is_large", [False, True])
def test_it_agrees_with_a_dense_filter_and_smoother(seed, is_large, request):
    is_large and request.getfixturevalue("projected")
    case, smooth = Case(seed, 150 if is_large else 20), seed % 2 == 1
    found, expected = case.found(smooth=smooth), case.expected(smooth=smooth)
    assert max(filters.errors(found, expected)) < 1e-5
    assert np.linalg.norm(found[3].toarray() - expected[1][3]) < 1e-5 * np.linalg.norm(expected[1][3])
    assert np.array_equal(np.isnan(found.innovations), np.isnan(case.y))


@pytest.mark.uneven
def test_a_kernel_and_noise_on_every_state():
    case, x = Case(1, 40), np.linspace(0, 1, 40)
    kernel, E = 1e-3 * np.exp(-5 * np.abs(x - x[:, None])), case.system[3]
    inverse = np.eye(40) if E is None else np.linalg.inv(dense.array(E))
    found = case.found(B=None, Q=1e-3 * (1 + x), X0=kernel, smooth=True)
    expected = case.expected(Q=1e-3 * inverse * (1 + x) @ inverse.T, P=kernel, smooth=True)
    assert max(filters.errors(found, expected)) < 1e-5


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.uneven), 2])
@pytest.mark.thinned
def test_a_large_model_with_a_kernel_gets_its_mean_likelihood_and_variance(seed, projected, shared_path):
    case, x = Case(seed, 200, 6), np.linspace(0, 1, 200)
    kernel, E = 1e-3 * np.exp(-5 * np.abs(x - x[:, None])), case.system[3]
    inverse, smooth = np.eye(200) if E is None else np.linalg.inv(dense.array(E)), seed == 1
    options = {"B": None, "Q": kernel} if seed else {}
    case.found(**options, X0=kernel, smooth=smooth).save(path := shared_path / f"wide.{('npz', 'h5', 'mat')[seed]}")
    found, noise = hpclr.load(path), inverse @ kernel @ inverse.T if seed else case.noise
    means, covariances, likelihood = case.expected(Q=noise, P=kernel, smooth=smooth)
    assert np.linalg.norm(found.mean - means, axis=1).max() < 1e-5 * np.linalg.norm(means, axis=1).max()
    assert found.log_likelihood == pytest.approx(likelihood, rel=1e-5)
    assert row_error(found.variance, covariances) < 2 * found.variance_error + 1e-5 < 0.07


def row_error(variance, covariances):
    exact = np.einsum("kii->ki", covariances)
    return np.max(np.linalg.norm(variance - exact, axis=1) / np.linalg.norm(exact, axis=1))


@pytest.mark.parametrize("smooth", [False, pytest.param(True, marks=pytest.mark.uneven)])
@pytest.mark.thinned
@pytest.mark.slow_on_ranks
def test_precise_sensors_in_white_noise_keep_their_small_variance_whatever_the_data(smooth, projected):
    A, E = rod(300)
    C, t, y, inverse = (
        np.eye(300)[[70, 200]],
        np.array([0, 0.02, 0.02, 0.03]),
        np.zeros((4, 2)),
        np.linalg.inv(E.toarray()),
    )
    found = hpclr.assimilate(A, None, C, E=E, t=t, y=y, R=1e-4, Q=100, X0=1, smooth=smooth, variance_rtol=0.1)
    exact = filters.estimate(
        inverse @ A, 100 * inverse @ inverse.T, C, t, y, 1e-4 * np.eye(2), 0 * C[0], np.eye(300), smooth
    )[1]
    assert 1e-3 < row_error(found.variance, exact) < 2 * found.variance_error < 0.25
    assert np.allclose(found.variance[:, [70, 200]], exact[:, [70, 200], [70, 200]], rtol=0.02, atol=0)
    with pytest.raises(hpclr.InputError, match="not of low rank"):
        found[0]


@pytest.mark.slow_on_ranks
def test_a_sensor_in_a_rough_kernel_leaves_no_more_than_its_own_variance(projected):
    (A, _), x = rod(300), np.linspace(0, 1, 300)
    kernel = 4 * np.exp(-20 * np.abs(x - x[:, None]))
    found = hpclr.assimilate(A, None, np.eye(300)[99], t=[0], y=[1], Q=0, R=1e-3, X0=kernel, variance_rtol=0.1)
    assert found.variance[0, 99] == pytest.approx(1 / (1e3 + 1 / 4), rel=1e-3)


def test_a_variance_that_cancels_gets_a_warning(projected):
    found = hpclr.assimilate(rod(100)[0], None, np.ones(100), t=[20], y=[0], Q=0, X0=1, R=1e-40, rtol=1e-3)
    with (
        pytest.warns(hpclr.AccuracyWarning, match="smaller rtol")
        if MPI.COMM_WORLD.rank == 0
        else contextlib.nullcontext()
    ):
        assert found.variance_error > 1


def test_a_multiple_of_a_kernel_reuses_the_basis_but_another_kernel_does_not(projected):
    (A, _), x, t, y = rod(300), np.linspace(0, 1, 300), [0.01, 0.02], [1, -1]
    for factor, rate, rtol, is_reused in [(1, 5, 1e-7, False), (3, 5, 1e-5, True), (3, 20, 1e-5, False)]:
        kernel, C = factor * np.exp(-rate * np.abs(x - x[:, None])), np.eye(300)[[99]]
        found = hpclr.assimilate(A, None, C, t=t, y=y, Q=0, X0=kernel, rtol=rtol)
        mean = filters.estimate(A.toarray(), 0 * kernel, C, t, np.c_[y], np.eye(1), 0 * x, kernel)[0]
        assert found.settings["reused"] == is_reused and np.linalg.norm(found.mean - mean) < 1e-4 * np.linalg.norm(mean)


@pytest.mark.slow_on_ranks
def test_a_kernel_that_changes_in_place_is_noticed(projected):
    (A, _), x, rates = rod(100), np.linspace(0, 1, 100), [5]
    kernel = hpclr.Operator(
        lambda W: np.exp(-rates[0] * np.abs(x - x[:, None])) @ W, 100, symmetric=True, comm=MPI.COMM_SELF
    )
    given = {"t": [0.01], "y": [1], "Q": 0, "X0": kernel, "comm": MPI.COMM_SELF}
    first, rates[0] = hpclr.assimilate(A, None, np.eye(100)[30], rtol=1e-4, **given), 20
    assert not hpclr.assimilate(A, None, np.eye(100)[30], rtol=1e-2, **given).settings["reused"]
    with pytest.raises(hpclr.InputError, match="has changed"):
        first.variance_at(0)


@pytest.mark.slow_on_ranks
def test_a_large_A_that_varies(projected):
    (A0, E), x, t = rod(100), np.linspace(0, 1, 100), np.array([0.1, 0.15, 0.3])
    A0, B, C, y = (
        A0 / 50,
        np.exp(-50 * (x[:, None] - 0.3) ** 2),
        np.eye(100)[[20, 60]],
        np.array([[1, 0], [np.nan, 1], [0, 2]]),
    )
    wind, inverse = scipy.sparse.diags([-20.0, 20.0], [-1, 1], (100, 100)), np.linalg.inv(E.toarray())
    given = {"t": t, "y": y, "R": 0.1 * np.eye(2), "smooth": True}
    found = hpclr.assimilate(
        lambda t: A0 + np.sin(20 * t) * wind, B, C, E=E, x0=x * (1 - x), u=np.cos, rtol=1e-5, **given
    )
    B = inverse @ B
    expected = filters.estimate(
        lambda t: inverse @ (A0 + np.sin(20 * t) * wind),
        B @ B.T,
        C,
        x=x * (1 - x),
        P=np.zeros((100, 100)),
        forcing=lambda t: B[:, 0] * np.cos(t),
        **given,
    )
    assert found.settings["basis"] < 100 and max(filters.errors(found, expected)) < 1e-4


@pytest.mark.parametrize("kind", ["table", "function"])
def test_known_inputs_and_moving_sensors(kind, projected):
    case = Case(2, 30, 5)
    case.system = (case.A, case.B, case.C, None)
    case.t, m = case.t * 30 / np.linalg.norm(case.A, 2), case.B.shape[1]
    table = np.random.default_rng(0).standard_normal((5, m)) / np.sqrt(case.t[-1])

    def u(t):
        held = table[max(np.searchsorted(case.t, t, "right") - 1, 0)]
        return held if kind == "table" else table[0] * (np.sin(20 * t / case.t[-1]) + (t > 0.4 * case.t[-1]))

    def C(t):
        return np.roll(case.C, int(20 * t / case.t[-1]), axis=1)

    found = case.found(C=C, u=table if kind == "table" else u)
    assert max(filters.errors(found, case.expected(C=C, forcing=lambda t: case.B @ u(t)))) < 1e-5


def test_an_A_that_varies():
    case, rng = Case(0, 6, 4), np.random.default_rng(0)
    case.t, turn = np.array([1.1, 1.5, 1.5, 3]), rng.standard_normal((6, 6))

    def A(t):
        return turn * np.sin(2 * t) - np.diag(np.arange(6))

    found = case.found(A=A, B=case.B, E=None, t0=1, u=np.cos, smooth=True)
    expected = case.expected(A=A, t0=1, forcing=lambda t: case.B.sum(axis=1) * np.cos(t), smooth=True)
    assert max(filters.errors(found, expected)) < 1e-5


@pytest.mark.parametrize("features", [["plain"], ["dampers", "lag"], ["free"]])
@pytest.mark.slow_on_ranks
@pytest.mark.thinned
def test_structures(features, projected):
    design, t = Design(features, (12, 2)), 1e-3 * np.arange(1, 9)
    V, Z = design.modal()
    A, B, C = Z.T @ (design.A @ V), Z.T @ design.B, design.C @ V
    R, nothing = 1e-12 * np.eye(len(C)), (np.zeros(len(A)), 0 * A)
    y = filters.drawn(A, B @ B.T, C, t, R, *nothing, np.random.default_rng(0))[1]
    means, covariances, likelihood = filters.estimate(A, B @ B.T, C, t, y, R, *nothing)
    found = hpclr.assimilate(design.A, design.B, design.C, E=design.E, t=t, y=y, R=R, rtol=1e-4)
    assert max(filters.errors(found, (means @ V.T, V @ covariances @ V.T, likelihood))) < 1e-3


@pytest.mark.parametrize("is_large", [False, True])
def test_a_descriptor_system_with_an_input(is_large, request):
    is_large and request.getfixturevalue("projected")
    case, rng = Case(3, 40, 5), np.random.default_rng(0)
    reads, m = rng.random((2, 40)), case.B.shape[1]
    A = scipy.sparse.csr_matrix(np.block([[case.A, np.zeros((40, 2))], [reads, -np.eye(2)]]))
    B, C = np.block([[case.B, np.zeros((40, 1))], [np.zeros((2, m)), np.ones((2, 1))]]), np.c_[case.C, case.C[:, :2]]
    lift, E, u = np.vstack([np.eye(40), reads]), scipy.sparse.diags([1.0] * 40 + [0, 0]), np.eye(m + 1)[-1]
    direct = np.r_[np.zeros(40), 1, 1]
    found = case.found(A=A, B=B, C=C, E=E, Q=np.pad(case.Q, (0, 1)), x0=0, X0=0, u=u, y=case.y + C @ direct)
    means, covariances, likelihood = case.expected(C=C @ lift, x=np.zeros(40), P=0 * case.A)
    assert max(filters.errors(found, (means @ lift.T + direct, lift @ covariances @ lift.T, likelihood))) < 1e-5


def test_precise_sensors_keep_their_variance():
    found = hpclr.assimilate([[0, 1], [0, 0]], [0, 1], [1, 0], t=[1, 2, 3], y=[1, 2, 3], R=1e-20, X0=1e4, smooth=True)
    assert np.allclose(found.variance[:, 0], 1e-20, rtol=1e-4, atol=0) and np.allclose(found.mean[:, 0], [1, 2, 3])


def test_the_units_of_the_states_do_not_count():
    case, units = Case(1, 20), 2.0 ** np.random.default_rng(0).integers(-25, 25, 20)[:, None]
    scaled = {"A": units * case.A / units.T, "B": units * case.B, "C": case.C / units.T, "E": None}
    found = case.found(**scaled, x0=units[:, 0] * case.x0, X0=hpclr.LowRank(units * case.Z))
    assert np.allclose(found.variance / units.T**2, case.found().variance, rtol=1e-6, atol=0)


def test_the_bands_hold_the_truth_and_the_innovations_are_white():
    case = Case(0, 10, 800)
    found = case.found(smooth=True)
    assert np.mean(np.abs(found.mean - case.x) < 1.96 * np.sqrt(found.variance)) == pytest.approx(0.95, abs=0.025)
    assert np.nanstd(found.innovations) == pytest.approx(1, abs=0.07)


def test_other_noises_reuse_the_basis_but_other_matrices_do_not(projected):
    case = Case(0, 150)
    assert not case.found(rtol=1e-7).settings["reused"]
    found = case.found(Q=2 * case.Q, R=3 * case.R)
    assert found.settings["reused"] and max(filters.errors(found, case.expected(Q=2 * case.noise, R=3 * case.R))) < 1e-5
    x0 = np.cos(np.arange(150)) * case.x0
    assert max(filters.errors(case.found(x0=x0), case.expected(x=x0))) < 1e-5
    case.system[0].data *= 2
    assert max(filters.errors(case.found(), case.expected(A=2 * case.A))) < 1e-5


@pytest.mark.uneven
@pytest.mark.parametrize("ending", ["h5", "mat", "npz"])
def test_it_comes_back_from_its_file(ending, shared_path):
    found = Case(1, 20).found(u=1)
    found.save(path := shared_path / f"estimate.{ending}")
    again = hpclr.load(path)
    assert np.allclose(again.mean, found.mean, rtol=1e-12) and np.allclose(again.variance_at(-1), found.variance[-1])
    assert again.log_likelihood == found.log_likelihood and np.array_equal(again.t, found.t)
    if ending == "h5":
        with pytest.importorskip("h5py").File(path) as file:
            assert np.array_equal(file["mean"], found.mean) and np.array_equal(file["variance"], found.variance)


@pytest.mark.parametrize("kind", ["varying", "wide"])
@pytest.mark.slow_on_ranks
def test_the_other_ways_to_grow_resume_too(kind, projected, shared_path, monkeypatch):
    (A, E), x, polls = rod(100), np.linspace(0, 1, 100), iter(range(99))
    given = {"A": lambda t: A * (1 + t), "B": x} if kind == "varying" else {"A": A, "X0": 1}
    run = functools.partial(hpclr.assimilate, C=x, E=E, t=[0.1], y=[1], rtol=1e-4, **given)
    checkpoint = hpclr.Checkpoint(shared_path / "c.h5", resume=True)
    monkeypatch.setattr("hpclr.storage.checkpoint.Keeper.poll", lambda _: (next(polls) == 1,) * 2)
    with pytest.raises(hpclr.Interrupted):
        run(checkpoint=checkpoint)
    resumed, whole = run(checkpoint=checkpoint).mean, run().mean
    assert np.linalg.norm(resumed - whole) < 1e-3 * np.linalg.norm(whole)


def test_a_checkpoint_resumes(projected, shared_path, monkeypatch):
    case, checkpoint, polls = Case(1, 150), hpclr.Checkpoint(shared_path / "c.h5", resume=True), iter(range(99))
    monkeypatch.setattr("hpclr.storage.checkpoint.Keeper.poll", lambda _: (next(polls) == 2,) * 2)
    with pytest.raises(hpclr.Interrupted):
        case.found(checkpoint=checkpoint)
    with pytest.raises(hpclr.InputError, match="different problem"):
        case.found(checkpoint=checkpoint, y=2 * case.y)
    assert max(filters.errors(case.found(checkpoint=checkpoint), case.expected())) < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t": [2, 1]}, "out of order: 1 in row 2"),
        ({"t0": 1.5}, "before t0"),
        ({"y": [[1, 2], [3, 4]]}, "each of the 1 sensors"),
        ({"y": [1, np.inf]}, "infinite"),
        ({"R": -1}, "R has a negative eigenvalue"),
        ({"R": 0}, "R is singular"),
        ({"Q": -1}, "Q has a negative eigenvalue"),
        ({"X0": np.diag([1, -1e-3])}, "X0 has a negative eigenvalue"),
        ({"u": [1, 2, 3]}, "u has the shape"),
        ({"x0": [1, 2, 3]}, "x0"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(hpclr.InputError, match=message):
        hpclr.assimilate(-np.eye(2), [1, 2], [1, 0], **{"t": [1, 2], "y": [1, 2]} | options)


def test_a_masked_value_is_missing():
    found = hpclr.assimilate(0, 1, 1, t=[1, 2], y=np.ma.array([4, 99], mask=[False, True]))
    assert np.allclose(found.mean, 2)


def test_a_mode_that_grows_unseen_and_a_tolerance_below_rounding_are_errors(projected):
    with pytest.raises(hpclr.ConvergenceError, match="blew up"):
        hpclr.assimilate(5, 1, 1, t=[1, 1000], y=[1, np.nan])
    with pytest.raises(hpclr.ConvergenceError, match="rounding") as caught:
        (case := Case(0, 150)).found(rtol=1e-16)
    assert max(filters.errors(caught.value.solution, case.expected())) < 1e-7

"""An equation without a solution ends with the evidence, on both routes."""

import re

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import dense
import hard_systems
import hpclr
from dense import warned
from hpclr.parallel.runtime import MPI
from hpclr.routing.traits import Auto

pytestmark = pytest.mark.mpi

ROTATION = np.array([[0.0, 7], [-7, 0]])


def beside_heat(block, d):
    """In coordinates that mix the block with the rest. The block's modes are the first columns of the second result."""
    A = scipy.sparse.block_diag([block, dense.laplacian(d) / d], "csr")
    mix = scipy.sparse.eye(A.shape[0], format="lil")
    for i in range(len(block)):
        mix[np.ix_([i, -1 - i], [i, A.shape[0] - 1 - i])] = np.array([[0.6, -0.8], [0.8, 0.6]])
    return mix @ A @ mix.T, mix.tocsr()


@pytest.mark.parametrize("d", [30, 4000])
@pytest.mark.parametrize(
    ("block", "value"), [([[0.5]], "0.5"), ([[0.0]], "0"), (ROTATION, "0 ± 7i"), (ROTATION + np.eye(2), "1 ± 7i")]
)
@pytest.mark.thinned
def test_a_mode_that_nothing_can_move_is_named(block, value, d):
    A, mix = beside_heat(block, d)
    ones, blind = mix @ np.ones(A.shape[0]), mix @ np.r_[np.zeros(len(block)), np.ones(d)]
    with pytest.raises(hpclr.InputError, match=f"no steady state.*A has the eigenvalue {value},"):
        hpclr.solve(hpclr.Lyapunov(A, hpclr.LowRank(ones)), (0, np.inf))
    with pytest.raises(hpclr.InputError, match=f"not stabilisable.*eigenvalue {value},"):
        hpclr.lqr(A, blind, ones, T=np.inf)
    with pytest.raises(hpclr.InputError, match=f"not detectable.*eigenvalue {value},"):
        hpclr.solve(hpclr.Riccati(A, hpclr.LowRank(blind), hpclr.LowRank(blind)), (0, np.inf))


@pytest.mark.parametrize(
    "A", [np.eye(2), np.eye(2, k=1), np.eye(3, k=1) + 2 * np.eye(3)], ids=["double", "chain", "jordan"]
)
def test_a_repeated_eigenvalue_that_one_input_cannot_move(A, route):
    with pytest.raises(hpclr.InputError, match=f"not stabilisable.*eigenvalue {A[0, 0]:g},"):
        hpclr.lqr(A, np.r_[np.ones(len(A) - 1), A[0, 1] == 0], T=np.inf, method=route)


@pytest.mark.parametrize(("seed", "gain_only"), [(19, True), (22, False)])
def test_separate_integrators_that_share_one_input_are_named_as_the_cause(seed, gain_only):
    case = hard_systems.Case("singular", seed, True, 24, has_full_rank=True)
    with pytest.raises(hpclr.InputError, match=r"not stabilisable.*eigenvalue 0,"):
        case.excess(hpclr.Projection(), gain_only)


@pytest.mark.parametrize(("block", "value"), [([[0.0]], 0), (ROTATION, 7)])
def test_an_undamped_mode_that_the_cost_does_not_see_gives_the_limit_of_long_horizons(block, value, route):
    A, mix = beside_heat(block, 12)
    B, C = mix @ np.ones(A.shape[0]), mix @ np.r_[np.zeros(len(block)), np.ones(12)]
    with warned(f"does not see an undamped mode with the frequency {value},"):
        control = hpclr.lqr(A, B, C, T=np.inf, method=route)
    long = dense.riccati(A.T, np.outer(C, C), np.outer(B, B), T=4, intervals=1)[-1]
    assert dense.relative(control.gain(), B @ long) < 1e-5 and control.rightmost_pole == pytest.approx(1j * value)


@pytest.mark.parametrize("gain", [2, pytest.param(10, marks=pytest.mark.slow)])
def test_a_stable_cascade_in_a_large_system_is_not_called_unstable(gain):
    """A change of 1e-11 in one entry makes the second one unstable, so there an honest exit 3 will do."""
    lags = gain * np.eye(12, k=1) - np.eye(12)
    A, B = scipy.sparse.block_diag([lags, dense.laplacian(4000) / 1e3]), np.r_[np.eye(12)[-1], np.ones(4000)]
    try:
        found = hpclr.solve(hpclr.Lyapunov(A, hpclr.LowRank(B)), (0, np.inf))[0]
    except hpclr.ConvergenceError as error:
        assert gain == 10 and "too sensitive" in str(error)
        return
    expected = scipy.linalg.solve_continuous_lyapunov(lags, -np.diag(np.eye(12)[-1]))
    U = found.U.gather()[:12]
    assert np.linalg.norm(U @ found.S @ U.T - expected) < 1e-5 * found.norm()


def escape_time(call):
    with pytest.raises(hpclr.ConvergenceError, match="escapes to infinity") as caught:
        call()
    return float(re.search(r"at t = ([^,]+),", str(caught.value))[1])


@pytest.mark.parametrize("T", [2.0, 3.3, 100.0])
@pytest.mark.thinned
def test_an_escape_is_reported_in_physical_time(T, route):
    """X = tan(T − t) returns from minus infinity, and looks harmless again after half a turn."""
    assert escape_time(lambda: hpclr.lqr(0, 1, R=-1, T=T, times=1, method=route)) == pytest.approx(
        T - np.pi / 2, abs=1e-5
    )


def test_an_escape_that_the_control_would_undo_is_seen(route):
    """The disturbance acts on the weighted state at once, and the control only through an integrator."""
    A, B, R = np.eye(2, k=1), np.eye(2), np.diag([-1, 1e-3])
    # With X(T) = w e₁ e₁ᵀ and Q = 0, the escape is where 1 + w (s³ / 3e-3 − s) first vanishes, at s = T − t.
    first = min(root.real for root in np.roots([100 / 3e-3, 0, -100, 1]) if root.real > 0)
    found = escape_time(lambda: hpclr.lqr(A, B, Q=0, R=R, terminal=np.diag([100.0, 0]), T=1, times=1, method=route))
    assert found == pytest.approx(1 - first, abs=1e-6)


def test_the_escape_of_a_large_system():
    n = 4000
    mode = np.sin(np.pi * np.arange(1, n + 1) / (n + 1)) * np.sqrt(2 / (n + 1))
    A, C = dense.laplacian(n) / 100, np.column_stack([mode, 1e-9 * np.ones(n)])
    a = mode @ A @ mode
    frequency = np.sqrt(1 - a**2)  # of y' = 2 a y + 1 + y²
    expected = (np.pi / 2 - np.arctan(a / frequency)) / frequency
    equation = hpclr.Riccati(A, hpclr.LowRank(C), hpclr.LowRank(mode, -1))
    assert escape_time(lambda: hpclr.solve(equation, (0, 5))) == pytest.approx(expected, rel=1e-5)
    with pytest.raises(hpclr.InputError, match=f"no steady state.*imaginary eigenvalues ±{str(frequency)[:6]}"):
        hpclr.solve(equation, (0, np.inf))


def test_a_basis_that_heads_beyond_its_cap_is_announced_early(capfd):
    transport = scipy.sparse.diags([-1.0, 1.0], [-1, 1], (600, 600)) * 300
    equation, said_at = hpclr.Lyapunov(transport, hpclr.LowRank(np.eye(600)[0])), []

    def listen(step):
        if "will not meet the tolerance" in capfd.readouterr().err:
            said_at.append(step.rank)

    with pytest.raises(hpclr.ConvergenceError, match="cap of 60") as caught:
        hpclr.solve(equation, (0, 1), method=hpclr.Projection(max_basis=60), callback=listen, progress=True, times=1)
    if caught.value.solution[-1].U.rows.start == 0:
        assert len(said_at) == 1 and said_at[0] <= 30


def test_stiffness_that_leaves_no_digit_ends_the_run_early():
    rates = np.r_[np.linspace(1, 10, 3990), np.geomspace(1e18, 1e19, 10)]
    steps = []
    with pytest.raises(hpclr.ConvergenceError, match="rounding"):
        hpclr.solve(
            hpclr.Lyapunov(scipy.sparse.diags(-rates), hpclr.LowRank(np.ones(4000))), (0, 1), callback=steps.append
        )
    assert max((step.rank for step in steps), default=0) < 100


def test_a_source_of_full_rank_is_found_out_early(capfd):
    equation = hpclr.Lyapunov(hpclr.model("heat:n=60").A, 1)
    with pytest.raises(hpclr.ConvergenceError, match="(?s)Q is not of low rank.*pass modes=10"):
        hpclr.solve(equation, (0, np.inf))

    def stop(step):
        raise KeyError

    with pytest.raises(KeyError):
        hpclr.solve(equation, (0, 1e-4), method=Auto(max_rank=5), progress=True, callback=stop)
    assert MPI.COMM_WORLD.rank or "may miss the tolerance" in capfd.readouterr().err

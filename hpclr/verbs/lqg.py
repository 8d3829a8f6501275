"""`lqg` and `close_loop`: a small controller from the outputs, and its check on the full model."""

from __future__ import annotations

import numbers
import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from hpclr.equations.aliases import InputLike, OutputLike
from hpclr.equations.control import inverse_weight, small_weight
from hpclr.equations.toolboxes import SystemLike
from hpclr.equations.transfer import Transfer
from hpclr.errors import AccuracyWarning, ConvergenceError, InputError
from hpclr.linalg.block import FactorLike, real_array, width
from hpclr.linalg.operators import MatrixLike
from hpclr.methods.transfer.model import Projected, Purpose
from hpclr.parallel.profile import Stopwatch, doing
from hpclr.parallel.team import Comm, Team
from hpclr.results.controller import ClosedLoop, Controller
from hpclr.results.loading import load
from hpclr.small.linear.gauge import LOOP_SHARE, for_control, for_loop
from hpclr.small.linear.loop import Closed, Plant, Specification
from hpclr.small.linear.lqg import design
from hpclr.small.linear.system import Linear
from hpclr.small.matrices import EPS, is_semidefinite
from hpclr.storage.arrays import read_whole, stored_kind
from hpclr.storage.checkpoint import Checkpoint
from hpclr.verbs.design import system_of
from hpclr.verbs.projecting import Projecting, Shelf, in_either_units, working
from hpclr.verbs.reduce import require_order
from hpclr.verification.resonance import LONGEST_LIFE

T = TypeVar("T")
Weight = Any  # a number, a diagonal or a matrix

MOST_DESIGNS = 5  # each after the basis has grown to suit the one before
_shelf = Shelf()


def lqg(
    A: MatrixLike | SystemLike,
    B: InputLike | None = None,
    C: OutputLike | None = None,
    *,
    E: MatrixLike | None = None,
    D: FactorLike | None = None,
    Q: Weight = 1,
    R: Weight = 1,
    W: Weight = 1,
    V: Weight = 1,
    disturbance: InputLike | None = None,
    loss: float = 0.01,
    order: int | None = None,
    dt: float | None = None,
    integral: Weight | None = None,
    comm: Comm = None,
    checkpoint: Checkpoint | None = None,
    progress: bool = False,
) -> Controller:
    """Design a small LQG controller, which needs only the outputs and is nearly optimal on the full model.

    The system is E x' = A x + B u + F w, y = C x + D u. The controller measures y + v, where w and v are white noises.
    It minimises the mean of yᵀ Q y + uᵀ R u over time.

    Another call with the same system object reuses the work of the first, so it is cheap to try other weights. See
    docs/small-models.md. Collective.

    Parameters
    ----------
    A, B, C, E, D
        A system or its constant matrices. See docs/python.md#systems.
    Q : number, vector or matrix
        The weight on the outputs, positive semidefinite. Here and below, a vector is the diagonal.
    R : number, vector or matrix
        The weight on the inputs, positive definite.
    W : number, vector or matrix
        The intensity of the disturbance w, positive semidefinite.
    V : number, vector or matrix
        The intensity of the sensor noise v, positive definite.
    disturbance : matrix, optional
        The matrix F through which w enters, by default B.
    loss : float
        The controller gets the lowest order whose cost exceeds the optimum by at most this fraction.
    order : int, optional
        Use this order, integrators included, and ignore `loss`.
    dt : float, optional
        The sample time of a digital controller. The input is held between samples, and each measurement has the
        covariance V / dt. By default the controller is continuous.
    integral : number, vector or matrix, optional
        A weight on the integral of y. It adds integrators, which remove the offset under a constant load or set point.
        An output whose weight is zero gets no integrator.
    comm, checkpoint, progress : optional
        See docs/python.md#shared-arguments.

    Returns
    -------
    Controller
        A controller whose closed loop with the full model has been checked and is stable.

    Raises
    ------
    InputError
        If the input is wrong, or no controller can do what is asked.
    ConvergenceError
        If no controller was found that passes the check.

    Examples
    --------
    Fewer than 10 states control a model with 400 states, within 1% of the optimal cost.

    >>> controller = hpclr.lqg(hpclr.model("heat:n=20,sources=2"), R=1e-4, V=1e-4)
    >>> print(controller.order < 10, controller.loss < 0.01, controller.loop.stable)
    True True True
    """
    require_order(order)
    if not (isinstance(loss, numbers.Real) and 0 < float(loss) < np.inf):
        raise InputError(f"loss is {loss!r}, but must be positive; 1% is 0.01")
    stopwatch, weights = Stopwatch(), {"Q": Q, "R": R, "W": W, "V": V}

    def work(projecting: Projecting, wishes: Specification) -> Controller:
        def designed(system: Linear) -> tuple[Closed, float]:
            return design(system, wishes, loss * (1 - LOOP_SHARE / max(loss, 2 * LOOP_SHARE)), order)

        loop, matrices, lost = _settled(projecting, designed)
        controller = Controller(
            matrices, wishes.dt, loop, lost, dict(zip("QRWV", wishes, strict=False)), projecting.team
        )
        controller.disturbance = disturbance
        controller.settings = projecting.settings(stopwatch) | ({"doubt": loop.doubt} if loop.doubt else {})
        controller.settings |= {"integrators": len(wishes.integrated), "own_disturbance": disturbance is not None}
        return controller

    transfer = Transfer(system_of(A, B, C, D, E, comm), comm, disturbance)
    return _with_projection(A, transfer, weights, _sample_time(dt), integral, checkpoint, progress, work)


def close_loop(
    A: MatrixLike | SystemLike,
    B: Any = None,
    C: OutputLike | None = None,
    controller: Any = None,
    *,
    E: MatrixLike | None = None,
    D: FactorLike | None = None,
    Q: Weight | None = None,
    R: Weight | None = None,
    W: Weight | None = None,
    V: Weight | None = None,
    disturbance: InputLike | None = None,
    comm: Comm = None,
    progress: bool = False,
) -> ClosedLoop:
    """Check any controller on the full model: its stability, cost and disk margin.

    A controller that was designed on a few modes can make another mode unstable. This check looks for such spillover.
    Call it as ``close_loop(system, controller)`` or as ``close_loop(A, B, C, controller)``. Collective.

    Parameters
    ----------
    A, B, C, E, D
        A system or its constant matrices. See docs/python.md#systems.
    controller : Controller, StateSpace or path
        A continuous or sampled controller K, with u = K y. So K must include the minus sign of negative feedback. A
        .mat or .npz file holds its A, B, C and D, and any sample time as Ts or dt.
    Q, R, W, V, disturbance : optional
        These define the cost, as for `lqg`. The defaults are the values that a `Controller` was designed with, or else
        those of `lqg`. A saved controller does not keep `disturbance`, so pass it again.
    comm, progress : optional
        See docs/python.md#shared-arguments.

    Returns
    -------
    ClosedLoop
        The findings. An unstable loop is a finding, and raises no error.

    Raises
    ------
    InputError
        If the input is wrong, or the controller's size does not fit the system.
    ConvergenceError
        If the check cannot decide.

    Examples
    --------
    The controller −30 / (s + 10) stabilises the plant 1 / (s − 1), with poles at −4 and −5.

    >>> import scipy.signal
    >>> controller = scipy.signal.StateSpace(-10, 10, -3, 0)
    >>> loop = hpclr.close_loop(1, 1, 1, controller)
    >>> print(loop.stable, round(loop.rightmost_pole.real, 4))
    True -4.0
    """
    if controller is None and C is None:
        B, controller = None, B
    given = {name: M for name, M in zip("QRWV", (Q, R, W, V), strict=True) if M is not None}
    system = system_of(A, B, C, D, E, comm)
    controller = _opened(controller, Transfer(system, comm).team(0.0))
    weights = dict.fromkeys("QRWV", 1) | getattr(controller, "weights", {}) | given
    if isinstance(controller, Controller) and disturbance is None:
        disturbance = controller.disturbance
        if disturbance is None and controller.settings.get("own_disturbance"):
            weights["W"] = given.get("W", 1)  # a file does not keep the matrix that the stored W belongs to
    matrices, dt = _matrices(controller)

    def work(projecting: Projecting, wishes: Specification) -> ClosedLoop:
        if matrices.D.shape != (len(wishes.R), len(wishes.Q)):
            raise InputError(
                f"the controller has {matrices.D.shape[1]} inputs and {len(matrices.D)} outputs, but the system has "
                f"{len(wishes.Q)} outputs and {len(wishes.R)} inputs"
            )
        return _settled(projecting, lambda small: (Closed(Plant(small, wishes), matrices), 0.0))[0]

    return _with_projection(A, Transfer(system, comm, disturbance), weights, dt, None, None, progress, work)


def _with_projection(
    owner: object,
    transfer: Transfer,
    weights: Mapping[str, Weight],
    dt: float | None,
    integral: Weight | None,
    checkpoint: Checkpoint | None,
    progress: bool,
    work: Callable[[Projecting, Specification], T],
) -> T:
    def whole(projecting: Projecting, checkpoint: Checkpoint | None) -> T:
        projecting.require_proper()
        wishes = projecting.team.on_root(_specification, projecting.shape, weights, dt, integral)
        _warn_of_direct_noise(projecting, wishes)
        projecting.serve(Purpose(for_control(wishes), needs_slowest=True), projecting.keeper(checkpoint, "lqg"))
        found = work(projecting, wishes)
        projecting.projected.sides.release()
        _shelf.put(owner, key, projecting)
        return found

    with working(team := transfer.team(0.0), progress, checkpoint) as display:
        if kept := _shelf.take(key := transfer.digest(), team):
            kept.display = display
            return whole(kept, None)
        return in_either_units(transfer, LOOP_SHARE / 10, display, checkpoint, whole)


def _settled(
    projecting: Projecting, closed: Callable[[Linear], tuple[Closed, float]]
) -> tuple[ClosedLoop, Linear, float]:
    """Close the loop on the projected model. Repeat until the basis is accurate enough for that loop."""
    projected, team = projecting.projected, projecting.team
    for attempt in range(MOST_DESIGNS):
        loop, lost, judge = None, 0.0, None
        with team.together(), team.lending_cores(), doing("designing"):
            if team.rank == 0:
                loop, lost = closed(projected.part.system)
                judge = for_loop(loop)
        if not projecting.serve(Purpose(judge, needs_slowest=True)):  # type: ignore[arg-type]
            stable, pole, cost, margin, matrices, lost = team.on_root(_figures, loop, lost)
            if stable and attempt < MOST_DESIGNS // 2 and projected.sharpen(pole):
                continue
            return ClosedLoop(stable, pole, cost, margin, _doubt(projected), (team, loop)), matrices, lost
    raise ConvergenceError("the closed loop could not be checked: it is too sensitive to small errors in the response")


def _figures(loop: Closed, lost: float) -> tuple[bool, complex, float, float, Linear, float]:
    poles, K = loop.poles, loop.controller
    pole = poles[np.argmax(poles.real)] if len(poles) else -np.inf
    cost = loop.cost() if loop.is_stable else np.inf
    return (
        loop.is_stable,
        complex(pole.real, abs(pole.imag)),
        cost,
        loop.disk_margin(),
        Linear(K.A, K.B, K.C, K.D),
        lost,
    )


def _doubt(projected: Projected) -> str:
    sides, doubts = projected.sides, []
    if not (sides.basis.is_whole or sides.is_complete):
        doubts.append("an unstable mode that is uncontrollable or unobservable (a search found none)")
    if not (projected.is_invariant or sides.pencil.self_adjoint or sides.pencil.structure):
        doubts.append(f"a faint resonance that decays over {LONGEST_LIFE:,.0f} times more slowly than any mode found")
    return "not ruled out: " + ", and ".join(doubts) if doubts else ""


def _sample_time(dt: object) -> float | None:
    if dt is None or (dt is not True and dt == 0):
        return None
    if dt is True or not (isinstance(dt, numbers.Real) and 0 < float(dt) < np.inf):
        raise InputError(f"the sample time is {dt!r}, but must be a positive number")
    return float(dt)


def _specification(
    shape: tuple[int, int, int], weights: Mapping[str, Weight], dt: float | None, integral: Weight | None
) -> Specification:
    p, m, k = shape
    sizes, given = (
        {"Q": p, "R": m, "W": k, "V": p, "integral": p},
        {**weights, "integral": 0 if integral is None else integral},
    )
    matrices = {name: small_weight(given[name], name, size) for name, size in sizes.items()}
    for name, matrix in matrices.items():
        if not is_semidefinite(matrix):
            raise InputError(f"{name} has a negative eigenvalue, but must be positive semidefinite")
        if name in "RV":
            inverse_weight(matrix, name)
    values, vectors = np.diag(on_sums := matrices.pop("integral")), np.eye(p)
    if np.count_nonzero(on_sums) > np.count_nonzero(values):
        values, vectors = np.linalg.eigh(on_sums)
        values = values * (values > p * EPS * values[-1])
    Q, R, W, V = matrices.values()
    return Specification(Q, R, W, V, dt, vectors[:, values > 0].T, values[values > 0])


def _warn_of_direct_noise(projecting: Projecting, wishes: Specification) -> None:
    direct, m = projecting.ports.polynomial[0] - projecting.given_feedthrough, len(wishes.R)
    if direct[:, m * (width(projecting.ports.inputs) > m) :].any() and projecting.team.rank == 0:
        message = "the disturbance reaches the outputs directly, through the constraints; that part is left out"
        warnings.warn(message, AccuracyWarning, stacklevel=6)


def _opened(controller: Any, team: Team) -> Any:
    if controller is None:
        raise InputError("the controller is missing")
    if not isinstance(controller, str | os.PathLike):
        return controller
    return (
        load(controller, team.comm) if team.on_root(stored_kind, controller) else team.on_root(read_whole, controller)
    )


def _matrices(controller: Any) -> tuple[Linear, float | None]:
    """The controller's matrices and sample time, from a system object or from the arrays of a file."""
    if not hasattr(controller, "A") and hasattr(controller, "to_ss"):  # a transfer function
        controller = controller.to_ss()
    parts = (
        controller
        if isinstance(controller, Mapping)
        else {name: getattr(controller, name, None) for name in (*"ABCD", "dt")}
    )
    if any(parts.get(name) is None for name in "ABC"):
        raise InputError("the controller must be a state-space system, with A, B, C and D")
    A, B, C, D = (
        np.atleast_2d(real_array(0 if parts.get(name) is None else parts[name], f"the controller's {name}"))
        for name in "ABCD"
    )
    if not A.size:
        A, B, C = np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
    D = D if D.size > 1 or D.any() else np.zeros((len(C), B.shape[1]))
    if not (A.shape == (len(B), C.shape[1]) and len(A) == A.shape[1] and D.shape == (len(C), B.shape[1])):
        raise InputError(
            f"the controller's A, B, C and D do not fit together: {A.shape}, {B.shape}, {C.shape}, {D.shape}"
        )
    if not all(np.isfinite(M).all() for M in (A, B, C, D)):
        raise InputError("the controller holds NaN or infinite values")
    dt = parts.get("Ts", parts.get("dt"))
    return Linear(A, B, C, D), _sample_time(dt.item() if isinstance(dt, np.ndarray) and dt.size == 1 else dt)

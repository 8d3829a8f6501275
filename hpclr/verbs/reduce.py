"""`response` computes a large system's frequency response, and `reduce` finds a small model that matches it."""

from __future__ import annotations

import numbers
import warnings

import numpy as np
from numpy.typing import ArrayLike

from hpclr.accuracy import ACCEPTED, SOLVE_SHARE
from hpclr.equations.aliases import InputLike, OutputLike
from hpclr.equations.toolboxes import SystemLike
from hpclr.equations.transfer import Transfer
from hpclr.errors import AccuracyWarning, ConvergenceError, InputError
from hpclr.linalg.block import FactorLike, real_array
from hpclr.linalg.operators import MatrixLike
from hpclr.methods.transfer.model import Projected, Purpose
from hpclr.parallel.profile import Stopwatch, doing
from hpclr.parallel.team import Comm
from hpclr.results.reduced import Curves, ReducedModel
from hpclr.results.state_model import StateModel
from hpclr.small.linear.balancing import ALL, Band, Reducer, Truncation, size_of, within
from hpclr.small.linear.gauge import LEAST_SHARE, for_reduction, for_response
from hpclr.small.linear.system import Linear, Part, gains
from hpclr.storage.checkpoint import Checkpoint
from hpclr.verbs.design import system_of
from hpclr.verbs.projecting import Projecting, in_either_units, working

HANKEL_RTOL = 1e-4  # of each Hankel value that a given order keeps


def response(
    A: MatrixLike | SystemLike,
    B: InputLike | ArrayLike | None = None,
    C: OutputLike | None = None,
    frequencies: ArrayLike | None = None,
    *,
    E: MatrixLike | None = None,
    D: FactorLike | None = None,
    rtol: float = 1e-6,
    comm: Comm = None,
    checkpoint: Checkpoint | None = None,
    progress: bool = False,
) -> np.ndarray:
    """Compute the frequency response C (iω E − A)⁻¹ B + D of a large system.

    Hundreds of frequencies cost only a few sparse factorisations. Call it as ``response(system, frequencies)`` or as
    ``response(A, B, C, frequencies)``. Collective.

    Parameters
    ----------
    A, B, C, E, D
        A system or its constant matrices. See docs/python.md#systems. A `Controller` is accepted too.
    frequencies : number or list of numbers
        The angular frequencies ω, in any order.
    rtol : float
        The error at each frequency, relative to the gain there. Where the gain is below 1e-6 of its peak, the error is
        relative to that floor.
    comm, checkpoint, progress : optional
        See docs/python.md#shared-arguments.

    Returns
    -------
    ndarray
        The complex response, of shape (frequencies, outputs, inputs).

    Raises
    ------
    InputError
        If the input is wrong, or the system has an undamped mode at one of the frequencies.
    ConvergenceError
        If the tolerance is missed.

    Examples
    --------
    The system x' = −x + u, y = 2 x has the response 2 / (1 + iω).

    >>> G = hpclr.response(-1, 1, 2, [0, 1])
    >>> print(G[:, 0, 0].round(4))
    [2.+0.j 1.-1.j]
    """
    if frequencies is None and C is None:
        B, frequencies = None, B  # type: ignore[assignment]
    asked = np.atleast_1d(real_array(np.nan if frequencies is None else frequencies, "frequencies"))
    if asked.ndim > 1 or not np.isfinite(asked).all():
        raise InputError("frequencies must be a finite number or a list of them")
    require_tolerance(rtol)
    if isinstance(A, StateModel) and all(part is None for part in (B, C, D, E)):
        return _finite(A.response(asked), asked)
    w, places = np.unique(np.abs(asked) if len(asked) else [1.0], return_inverse=True)
    transfer = Transfer(system_of(A, B, C, D, E, comm), comm)

    def work(projecting: Projecting, checkpoint: Checkpoint | None) -> np.ndarray:
        keeper = projecting.keeper(checkpoint, f"response at {w.tolist()}")
        projecting.serve(Purpose(for_response(w, rtol / ACCEPTED), needs_stability=False), keeper)
        found = projecting.team.on_root(lambda: _off_the_poles(projecting.projected.part.system, w))
        return found + sum(M * (1j * w[:, None, None]) ** k for k, M in enumerate(projecting.ports.polynomial[1:], 1))

    with working(transfer.team(0.0), progress, checkpoint) as display:
        found = in_either_units(transfer, rtol / ACCEPTED, display, checkpoint, work)[places[: len(asked)]]
    return _finite(np.where(asked[:, None, None] < 0, found.conj(), found), asked)


def _off_the_poles(system: Linear, frequencies: np.ndarray) -> np.ndarray:
    """The response, with NaN at frequencies that coincide with an undamped pole up to rounding."""
    found, poles = system.response(frequencies), system.poles[system.is_undamped]
    distances = np.abs(1j * frequencies[:, None] - poles)
    is_hit = (distances <= LEAST_SHARE * frequencies[:, None]) | (distances <= 2 * np.abs(poles.real))
    is_hit |= (frequencies[:, None] == 0) & system.is_still[system.is_undamped]
    return np.where(is_hit.any(axis=1)[:, None, None], np.nan, found)


def _finite(found: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    if len(bad := frequencies[~np.isfinite(found).all(axis=(1, 2))]):
        raise InputError(f"the system has an undamped mode at the frequency {bad[0]:g}, so it has no response there")
    return found


def require_tolerance(rtol: object, name: str = "rtol") -> None:
    if not (isinstance(rtol, numbers.Real) and 0 < float(rtol) < 1):
        raise InputError(f"{name} is {rtol!r}, but must lie between 0 and 1")


def require_order(order: object) -> None:
    if order is not None and not (isinstance(order, numbers.Integral) and int(order) >= 0):
        raise InputError(f"order is {order!r}, but must be a whole number, and not negative")


def reduce(
    A: MatrixLike | SystemLike,
    B: InputLike | None = None,
    C: OutputLike | None = None,
    *,
    E: MatrixLike | None = None,
    D: FactorLike | None = None,
    rtol: float = 1e-4,
    order: int | None = None,
    static: bool = False,
    band: ArrayLike | None = None,
    comm: Comm = None,
    checkpoint: Checkpoint | None = None,
    progress: bool = False,
) -> ReducedModel:
    """Find a small model with nearly the same frequency response, by balanced truncation.

    The small model is stable if the system is. Modes that do not decay are kept unchanged. See docs/small-models.md.
    Collective.

    Parameters
    ----------
    A, B, C, E, D
        A system or its constant matrices. See docs/python.md#systems.
    rtol : float
        The largest error of the response at any frequency (the H∞ norm), relative to the system's largest gain. The
        model gets the lowest order that meets this bound.
    order : int, optional
        Use this order and ignore `rtol`. The model's `error` then says how accurate it is.
    static : bool
        Make the gain at frequency zero exact. The model then has a feedthrough D.
    band : pair of numbers, optional
        The lowest and the highest angular frequency at which the error counts. By default all frequencies count.
    comm, checkpoint, progress : optional
        See docs/python.md#shared-arguments.

    Returns
    -------
    ReducedModel
        The small matrices A, B, C and D, with their error.

    Raises
    ------
    InputError
        If the input is wrong, or the response grows without bound at high frequencies.
    ConvergenceError
        If the tolerance is missed.

    Examples
    --------
    Fewer than 10 states reproduce a model with 400 states to 0.1%.

    >>> small = hpclr.reduce(hpclr.model("advection-diffusion:n=20"), rtol=1e-3)
    >>> print(small.order < 10, small.error < 1e-3)
    True True
    """
    require_tolerance(rtol)
    require_order(order)
    limits, stopwatch = _band(band), Stopwatch()
    transfer = Transfer(system_of(A, B, C, D, E, comm), comm)
    share = SOLVE_SHARE * rtol / 2 if order is None else HANKEL_RTOL / ACCEPTED

    def work(projecting: Projecting, checkpoint: Checkpoint | None) -> ReducedModel:
        projecting.require_proper()
        keeper = projecting.keeper(checkpoint, f"reduce order={order} band={limits}")
        projecting.serve(Purpose(for_reduction(share, limits, order)), keeper)
        with doing("balancing"):
            model = _truncated(projecting.projected, None if order is not None else rtol, order, static, limits, share)
        asked = {"rtol": rtol} if order is None else {}
        model.settings = asked | projecting.settings(stopwatch) | ({"band": limits} if band is not None else {})
        return model

    with working(team := transfer.team(0.0), progress, checkpoint) as display:
        model = in_either_units(transfer, share / (1 if order is None else 1e2), display, checkpoint, work)
    if order is None and not model.error <= rtol:
        raise ConvergenceError(
            f"rounding errors limit the accuracy: the best model has the error {model.error:.1e}", model
        )
    if order is not None and model.order < order and team.rank == 0:
        message = f"the order is {model.order}, not {order}: further states would add nothing but rounding errors"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return model


def _band(band: ArrayLike | None) -> Band:
    limits = real_array(ALL if band is None else band, "band")
    if limits.shape != (2,) or not 0 <= limits[0] < limits[1]:
        raise InputError(f"band is {limits.tolist()}, but must be two angular frequencies with 0 ≤ low < high")
    return float(limits[0]), float(limits[1])


def _truncated(
    projected: Projected, rtol: float | None, order: int | None, static: bool, band: Band, share: float
) -> ReducedModel:
    team, form, basis = projected.task.form.team, projected.task.form, projected.sides.basis
    if static and team.on_root(lambda: projected.part.system.is_still.any()):
        raise InputError(
            "the system has a pole at zero, such as an integrator or a rigid motion, so it has no static gain"
        )
    exact = projected.static_gain() if static else None

    def balanced() -> tuple[Truncation, float, np.ndarray, np.ndarray, Curves]:
        system = projected.part.system
        (lasting, stable), size = system.parted(system.is_lasting), size_of(system, band)
        reducer, kept = Reducer(stable.system, band, static), len(lasting.system.A)
        if order is not None and order < kept:
            raise InputError(f"the system has {kept} modes that do not decay, so the order must be at least that")
        margin = 2 * share * projected.error if rtol else 0.0
        found = reducer.least((rtol - min(margin, 4 * share)) * size) if rtol else reducer.at((order or 0) - kept)
        part = lasting.beside(found.part.within(stable)).within(projected.part)
        if exact is not None:
            small = part.system
            part = Part(
                Linear(small.A, small.B, small.C, small.D + exact - small.response(np.zeros(1))[0].real), *part[1:]
            )
        frequencies, at_worst = within(system.frequencies, band), np.array([found.worst])
        responses = system.response(frequencies)
        curves = Curves(frequencies, gains(responses), gains(responses - part.system.response(frequencies)))
        errors = (stable.system.response(at_worst) - found.part.system.response(at_worst))[0]
        return found._replace(part=part), size, np.r_[np.full(kept, np.inf), reducer.values], errors, curves

    found, size, values, errors, curves = team.on_root(balanced)
    u = np.linalg.svd(errors)[2][0].conj()
    has_response = found.worst > 0 or not team.on_root(lambda: projected.part.system.is_still.any())
    confirmed = np.linalg.norm(errors @ u + projected.probe(found.worst, u).error) if has_response else 0.0
    columns = form.left.units.columns
    maps = (basis.V @ found.part.right) * columns, (basis.dual @ found.part.left.T) * (1 / columns)
    error = team.agree(max(found.error, float(confirmed)) / size if size else 0.0)
    return ReducedModel(found.part.system, values, error, curves, maps)

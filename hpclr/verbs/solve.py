"""`solve`, which takes an equation from the user's input to a result."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpclr.accuracy import PRACTICALLY_ZERO, VARIANCE_RTOL
from hpclr.equations.fixed_rows import Simplified, without_fixed_rows
from hpclr.equations.frozen import ASK_FOR_MODES, is_constant
from hpclr.equations.kinds import Equation
from hpclr.equations.regulator import Regulator
from hpclr.equations.side import FindUnits, Matrices, plain_units
from hpclr.equations.task import Task
from hpclr.errors import AccuracyWarning, ConvergenceError, InputError, worded
from hpclr.linalg.block import Block, real_array
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.base import Method, Output, Run, Step
from hpclr.methods.covariance.modes import for_modes
from hpclr.methods.fallback import Fallback
from hpclr.parallel.memory import require_memory
from hpclr.parallel.profile import Stopwatch
from hpclr.results.control import ControlSolution
from hpclr.results.gains import FilterSolution
from hpclr.results.solution import Findings, Solution
from hpclr.results.times import checked_span, output_times, require_room_for_times
from hpclr.routing.table import Reason, choose
from hpclr.routing.traits import LARGEST_DENSE, Auto
from hpclr.simulation.tracking import require_trackable
from hpclr.small.matrices import EPS
from hpclr.small.steps import GENERIC
from hpclr.storage.checkpoint import Checkpoint, Keeper, catching_signals, stored_method, stored_units
from hpclr.units.find import Terms, find_units
from hpclr.units.units import Units
from hpclr.verbs.loop import Loop
from hpclr.verbs.progress import Progress, showing
from hpclr.verification.report import Because, Cause


def solve(
    equation: Equation,
    span: ArrayLike,
    *,
    method: Method | Auto | None = None,
    rtol: float = 1e-6,
    atol: float = 0.0,
    residual: float | None = None,
    modes: int | None = None,
    variance_rtol: float = VARIANCE_RTOL,
    times: int | ArrayLike = 10,
    jumps: ArrayLike = (),
    callback: Callable[[Step], object] | None = None,
    checkpoint: Checkpoint | None = None,
    progress: bool = False,
) -> Solution:
    """Solve a matrix differential equation to a tolerance, or find its steady state.

    For a regulator or a filter, `lqr` and `kalman` set up the equation for you. Collective.

    Parameters
    ----------
    equation : Lyapunov, Riccati, Semilinear or Sylvester
        The equation, with its initial value.
    span : pair of numbers
        The first and the last time, (t0, T). With T = inf, the result is the steady state.
    method : Projection, ADI, Dense, Collocation, Lie, Strang or BackwardEuler, optional
        By default hpclr chooses, and the result's ``settings["reason"]`` says why. See docs/methods.md.
    rtol, atol : float
        The relative and the absolute tolerance. At each output time, the error of X is at most 10 (rtol ‖X‖ + atol) in
        the Frobenius norm. If the method has a fixed number of steps, the error is not controlled.
    residual : float, optional
        For a steady state, a bound on the residual, relative to the source term. If only the gain is computed, it
        bounds the relative error of the gain that the residual implies.
    modes : int, optional
        For a Lyapunov equation whose X is not of low rank, as with white noise on every state. The result then holds
        the variance and this many leading eigenpairs of X, in place of X. See docs/measurements.md#noise-of-full-rank.
    variance_rtol : float
        With `modes`, the relative error that random sampling may leave in the variance.
    times : int or list of numbers
        The output times: a number of equal intervals, or an ascending list, to which t0 and T are added. Times that
        differ only by rounding count as one.
    jumps : list of numbers, optional
        The times at which a coefficient or G has a jump or a kink. Always name both ends of a pulse. hpclr searches
        for the others, but can miss a pulse without warning: one that is shorter than a hundredth of the span, that
        covers less than a hundredth of a side of the grid, or that has no effect at X0. A method with a fixed number
        of steps ignores this list.
    callback : callable, optional
        Called as ``callback(step)`` after each step. See docs/python.md#watching-a-run.
    checkpoint, progress : optional
        See docs/python.md#shared-arguments.

    Returns
    -------
    Solution
        X at the output times, as low-rank factors.

    Raises
    ------
    InputError
        If the input is wrong, or there is no steady state.
    ConvergenceError
        If the tolerance is missed. The error carries the best result.
    Interrupted
        If a signal stops a run that has a checkpoint.

    Examples
    --------
    The equation X' = −X + 1 with X(0) = 0 has the solution 1 − exp(−t).

    >>> solution = hpclr.solve(hpclr.Lyapunov(-0.5, Q=1), (0, 2), times=2)
    >>> [round(X.trace(), 4) for X in solution]
    [0.0, 0.6321, 0.8647]
    """
    if not isinstance(equation, Equation):
        raise InputError(f"expected an equation such as hpclr.Lyapunov(A, Q), not a {type(equation).__name__}")
    if not isinstance(method, Method | Auto | None):
        raise InputError(f"method must be an object such as hpclr.Strang(steps=100), not {method!r}")
    if not (0 <= rtol < 1 and 0 <= atol < np.inf and rtol + atol > 0):
        raise InputError(
            f"rtol is {rtol} and atol is {atol}, but they need 0 ≤ rtol < 1 and 0 ≤ atol, and must not both be 0"
        )
    method = method if modes is None else for_modes(modes, variance_rtol, method)
    t0, T = checked_span(span)
    direction = -1 if isinstance(equation, Regulator) and np.inf > T else 1
    start = t0 if direction > 0 else -T
    named = tuple((direction * _jumps(jumps, t0, T))[::direction].tolist())
    team, stopwatch = equation.team(start), Stopwatch()
    if np.inf > T:
        require_room_for_times(team, times, getattr(method, "steps", None))
    outputs = output_times(span, times)[2]
    own_times, shown = direction * outputs[::direction], showing(progress and team.rank == 0, "solving")

    def attempt(find: FindUnits, checkpoint: Checkpoint | None) -> tuple[Solution, Run]:
        task = Task(equation.form(start, find), start, own_times, float(rtol), float(atol), named, residual)
        return _attempt(task, method, (t0, T), direction, callback, checkpoint, display)

    with shown as display, team.working(), catching_signals() if checkpoint else contextlib.nullcontext():
        find = stored_units(checkpoint, team, functools.partial(balanced_units, start, own_times[-1]))
        solution, run = _in_either_units(attempt, find, checkpoint, display)
    solution.profile = team.agree(stopwatch.read())
    if run.warning and team.rank == 0:
        warnings.warn(run.warning, AccuracyWarning, stacklevel=2)
    if not solution.converged:
        raise ConvergenceError(solution.message, solution)
    if residual and not (solution.residual or 0.0) <= residual:
        solution.converged = False
        solution.message = (
            f"the residual is {solution.residual:.1e}, not {residual:g}: rounding errors, or a limit on the rank or "
            "the basis, keep it from falling further"
        )
        raise ConvergenceError(solution.message, solution)
    return solution


def _in_either_units(
    attempt: Callable[[FindUnits, Checkpoint | None], tuple[Solution, Run]],
    find: FindUnits,
    checkpoint: Checkpoint | None,
    display: Progress,
) -> tuple[Solution, Run]:
    """Solve in balanced units, and if that fails, in the user's. Balancing rests on estimates, which can be poor."""
    found: list[Units] = []

    def noting(matrices: Matrices, terms: Terms) -> Units:
        found.append(find(matrices, terms))
        return found[-1]

    first: tuple[Solution, Run] | ConvergenceError | InputError
    try:
        first = attempt(noting, checkpoint)
    except (ConvergenceError, InputError) as error:
        first = error
    has_failed = not isinstance(first, tuple) or first[1].failure
    # With a checkpoint, bad input may be the file itself, which must not be overwritten.
    if has_failed and not (checkpoint and isinstance(first, InputError)) and not all(units.is_plain for units in found):
        display.say("the rescaled problem was not solved; trying again in the model's own units")
        # If the first loop was not even stable, a mode that rules out any solution is the better explanation.
        is_unexplained = isinstance(first, tuple) and np.isinf(first[0].error_estimate).any()
        with contextlib.suppress(ConvergenceError, *([] if is_unexplained else [InputError])):
            second = attempt(plain_units, checkpoint and dataclasses.replace(checkpoint, resume=False, overwrite=True))
            first = second if second[0].converged or isinstance(first, ConvergenceError) else first
    if not isinstance(first, tuple):
        raise first
    return first


def _attempt(
    posed: Task,
    asked: Method | Auto | None,
    span: tuple[float, float],
    direction: int,
    callback: Callable[[Step], object] | None,
    checkpoint: Checkpoint | None,
    display: Progress,
) -> tuple[Solution, Run]:
    _require_fitting_residual(posed)
    require_trackable(posed)
    form, system, fixed_rows = _without_fixed_rows(posed)
    task = dataclasses.replace(posed, form=form)
    methods, why = choose(asked, task, stored_method(checkpoint, form.team))
    method, reason = methods[0], why and why.value
    _require_room(task, method)
    keeper = Keeper(checkpoint, posed, _identity(method)) if checkpoint else None
    if structure := form.structure:
        display.say(structure)
    if reason:
        display.say(f"chose {method.name}: {reason}")
    has_way_out = why is Reason.HIGH_RANK and form.name == "lyapunov" and is_constant(form)
    if has_way_out:
        display.say(ASK_FOR_MODES)
    fallback = Fallback(task, methods)
    loop = Loop(fallback, direction, callback, keeper, display)
    loop.run()
    run, posed = fallback.run, dataclasses.replace(posed, form=system)
    if not (run.failure or form.scaling.is_plain) and run.emphasis is None and _is_lost_in_rounding(task, loop.outputs):
        run.failure = str(Because(Cause.ROUNDING))
    if has_way_out and run.failure:
        run.failure += f"; {ASK_FOR_MODES}"
    if form is not system and np.inf > task.span and not (run.cost or run.variance):
        loop.outputs[0] = _initial_output(posed)
    solution = _solution(posed, run, loop, direction, *span)
    solution.history = loop.history
    solution.settings = {
        "equation": form.name,
        "t0": span[0],
        "T": span[1],
        "rtol": task.rtol,
        "atol": task.atol,
        **({"residual": task.residual} if task.residual else {}),
        "ranks": form.team.size,
        **_description(method),
        **({"reason": reason} if reason else {}),
        **({"structure": structure} if structure else {}),
        **({"fixed_rows": fixed_rows} if fixed_rows else {}),
        **({"gain_only": True} if run.cost or (form.feedback and form.feedback.gain_only) else {}),
        **({"variance_error": run.variance.error} if run.variance else {}),
        **fallback.details,
    }
    return solution, run


def _is_lost_in_rounding(task: Task, outputs: list[Output]) -> bool:
    """Collective. True if rounding in the balanced units leaves X or the gain too inexact in the user's units."""
    form, X, accuracy = task.form, outputs[-1].X, task.accuracy
    if X and form.team.agree(EPS * X.norm() > accuracy.of_X(form.scaling.for_user(X).norm())):
        return True
    gains, weights = [output.gain for output in outputs if output.gain], form.left.gain_weights
    whole, users = (max(((gain * factors).norm() for gain in gains), default=0.0) for factors in (1.0, weights))
    return form.team.agree(EPS * whole > accuracy.of_gain(users, np.inf))


def _jumps(jumps: ArrayLike, t0: float, T: float) -> np.ndarray:
    """The jumps that lie inside the span, in ascending order."""
    times = real_array(jumps, "jumps")
    if times.ndim > 1 or not np.isfinite(times).all():
        raise InputError("jumps must be a finite time or a list of them")
    return np.unique(times[(t0 < times) & (times < T)])


def _require_fitting_residual(task: Task) -> None:
    if task.residual is None:
        return
    if not 0 < task.residual < 1:
        raise InputError(f"residual is {task.residual}, but must lie between 0 and 1")
    if task.span < np.inf:
        raise InputError("a residual can be asked only for a steady state")


def _samples(start: float, stop: float) -> list[float]:
    """Times at which to sample coefficients that vary. The first avoids the ends and simple fractions of the span."""
    return [start + GENERIC * (stop - start), start, stop] if stop < np.inf else [start]


def balanced_units(start: float, stop: float, matrices: Matrices, terms: Terms) -> Units:
    if matrices.propagator:
        return Units.plain(matrices.layout)
    return find_units(matrices.A, matrices.E, terms, _samples(start, stop), stop - start)


def _without_fixed_rows(task: Task) -> Simplified:
    first_gap = task.times[task.times > task.start][0] - task.start
    return without_fixed_rows(task.form, _samples(task.start, task.times[-1]), first_gap, task.rtol)


def _initial_output(task: Task) -> Output:
    """X₀ as it was given, before its fixed rows drop to zero."""
    form = task.form
    X, lost = form.factors(form.X0, task.most_columns(6, LARGEST_DENSE))
    return Output(form.tidy(X), form.feedback.gain(task.start, X) if form.feedback else None, lost)


def _require_room(task: Task, method: Method) -> None:
    """Refuse a solve if even its outputs and a few work blocks cannot fit in memory."""
    form, rows = task.form, max(task.form.shape)
    rank = min(getattr(method, "rank", None) or 0, rows)
    outputs = min(len(task.times), (getattr(method, "steps", None) or len(task.times)) + 1)
    gains = form.feedback.weights(task.start).B.shape[1] * outputs if form.feedback else 0
    needed = 8.0 * rows * (max(rank * (outputs + 5), min(rows, 40)) + gains)
    require_memory(
        form.team, needed, f"a solve with d = {rows:,} and {outputs} outputs" + (f" at rank {rank}" if rank else "")
    )


def _description(method: Method) -> dict[str, object]:
    fields = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    return {"method": method.name} | {name: getattr(value, "name", value) for name, value in fields.items() if value}


def _identity(method: Method) -> str:
    """The settings that differ from their defaults, so that a new option does not orphan old checkpoints."""
    defaults = {field.name: field.default for field in dataclasses.fields(method)}
    return " ".join(f"{name}={value}" for name, value in _description(method).items() if value != defaults.get(name))


def _solution(task: Task, run: Run, loop: Loop, direction: int, t0: float, T: float) -> Solution:
    outputs, t = loop.outputs[::direction], direction * run.times[::direction] + 0.0
    states = [output.X for output in outputs if output.X is not None]
    gains = [output.gain for output in outputs if output.gain is not None]
    span, scaling = (t0, T if direction < 0 else t[-1]), task.form.scaling
    errors = np.array([output.error for output in outputs])
    failure = run.failure and f"the tolerance was not reached (estimated error {errors.max():.1e}): {run.failure}"
    failure = failure and worded(failure + _remark_on_the_gain(task, states, gains))
    sizes = scaling.left.columns / (1.0 if run.emphasis is None else run.emphasis)
    found: dict[str, Any] = {
        "span": span,
        "continuous": run.continuous,
        "findings": Findings(errors, failure, run.residual, run.report, run.between, scaling, sizes, run.variance),
    }
    states = scaling.results(states, run.emphasis is None)
    gains = gains if scaling.is_plain else [gain * (1 / scaling.left.rows) for gain in gains]
    if task.is_regulator:
        return ControlSolution(t, states, gains, task.form, cost=run.cost, task=task, **found)
    return FilterSolution(t, states, gains, task=task, **found) if gains else Solution(t, states, **found)


def _remark_on_the_gain(task: Task, states: list[LowRank], gains: list[Block]) -> str:
    """Collective. An addition to the message of a failure, if the gain is so small that it is only rounding error."""
    if not (states and task.rtol and (feedback := task.form.feedback)):
        return ""
    X, weights = max(states, key=LowRank.norm), feedback.weights(task.start)
    terms = LowRank(feedback.side.times_mass(X.U), X.S, X.V).norm() * (weights.B @ weights.R_inverse).norm()
    largest = max(gain.norm() for gain in gains)
    if not largest < PRACTICALLY_ZERO * terms:
        return ""
    return (
        f"; the gain is practically zero ({largest / terms:.0e} of the size that X suggests), so check that the inputs "
        "reach the outputs; to get X alone, set --rtol to 0 and give an --atol"
    )

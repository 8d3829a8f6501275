"""The two entry points, `solve` and `lqr`."""

from __future__ import annotations

import contextlib
import dataclasses
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from hpclr.equations.control import Regulator
from hpclr.equations.kinds import Equation
from hpclr.errors import AccuracyWarning, ConvergenceError, InputError
from hpclr.methods.base import Method, Run, Step, Task
from hpclr.parallel.memory import require_memory
from hpclr.parallel.profile import Stopwatch
from hpclr.solver.auto import Auto
from hpclr.solver.checkpoint import Checkpoint, Keeper, catching_signals
from hpclr.solver.loop import Loop
from hpclr.solver.progress import Progress
from hpclr.solver.solution import ControlSolution, Solution


def solve(
    equation: Equation,
    span: Any,
    *,
    method: Method | None = None,
    rtol: float = 1e-6,
    atol: float = 0.0,
    times: Any = 10,
    callback: Callable[[Step], Any] | None = None,
    checkpoint: Checkpoint | None = None,
    progress: bool = False,
) -> Solution:
    """Collective. Solve `equation` over `span` = (t₀, T); T = inf gives the steady state.

    At every output the error of X is at most 10 (rtol ‖X‖ + atol) in the Frobenius norm, unless `method` fixes the
    steps. Otherwise `ConvergenceError` is raised, with the best result. `times` is a number of equal intervals or a
    list of output times. `callback` gets a `Step` after each step, on every rank.
    """
    if not isinstance(equation, Equation):
        raise InputError(f"expected an equation such as hpclr.Lyapunov(A, Q), not a {type(equation).__name__}")
    if not isinstance(method, Method | Auto | None):
        raise InputError(f"method must be an object such as hpclr.Strang(steps=100), not {method!r}")
    if not (0 <= rtol < 1 and 0 <= atol < np.inf and rtol + atol > 0):
        raise InputError(f"rtol is {rtol} and atol {atol}, but 0 ≤ rtol < 1 and 0 ≤ atol must hold, and not both be 0")
    t0, T, outputs = _output_times(span, times)
    direction = -1 if isinstance(equation, Regulator) and np.inf > T else 1
    start = t0 if direction > 0 else -T
    team, stopwatch = equation._team(start), Stopwatch()
    with team.working(), catching_signals() if checkpoint else contextlib.nullcontext():
        task = Task(equation._form(start), start, direction * outputs[::direction], float(rtol), float(atol))
        method, reason = (method, "") if isinstance(method, Method) else (method or Auto()).choose(task)
        _require_room(task, method)
        keeper = Keeper(checkpoint, task, _identity(method)) if checkpoint else None
        display = Progress(progress and team.rank == 0)
        if reason:
            display.say(f"chose {method.name}: {reason}")
        run = method._start(task)
        loop = Loop(run, direction, callback, keeper, display)
        loop.run()
        solution = _solution(run, loop, direction)
    solution._span = t0, T if direction < 0 else solution.t[-1]
    solution.settings = {
        "equation": task.form.name,
        "t0": t0,
        "T": T,
        "rtol": task.rtol,
        "atol": task.atol,
        "ranks": team.size,
        **_description(method),
        **({"reason": reason} if reason else {}),
        **run.details,
    }
    solution.profile = team.agree(stopwatch.read())
    if run.warning and team.rank == 0:
        warnings.warn(run.warning, AccuracyWarning, stacklevel=2)
    if run.failure:
        estimate = np.max(solution.error_estimate)
        solution.converged = False
        solution.message = f"the tolerance was not reached (estimated error {estimate:.1e}): {run.failure}"
        raise ConvergenceError(solution.message, solution)
    return solution


def lqr(
    A: Any,
    B: Any,
    C: Any = None,
    *,
    T: float,
    E: Any = None,
    Q: Any = None,
    R: Any = None,
    cross: Any = None,
    terminal: Any = None,
    noise: Any = None,
    comm: Any = None,
    **options: Any,
) -> ControlSolution:
    """Collective. The feedback u = −K(t) x for E x' = A x + B u, y = C x that minimises

        ∫₀ᵀ (yᵀ Q y + 2 xᵀ cross u + uᵀ R u) dt + (E x(T))ᵀ terminal (E x(T)).

    Q and R are numbers, diagonals or matrices, and default to 1. Without C, y is x. Each N in `noise` adds N x dW
    to the dynamics. All but E and `terminal` may be functions of t. The `options` are those of `solve`.
    """
    solution = solve(Regulator(A, (B, C, Q, R, cross), E, terminal, noise, comm), (0.0, T), **options)
    assert isinstance(solution, ControlSolution)
    return solution


def _output_times(span: Any, times: Any) -> tuple[float, float, np.ndarray]:
    try:
        t0, T = map(float, span)
    except (TypeError, ValueError):
        raise InputError(f"the span is {span!r}, but must be a pair of numbers (t₀, T)") from None
    if not -np.inf < t0 < T:
        raise InputError(f"the final time T is {T:g}, but must lie after the start, {t0:g}")
    if np.inf == T:
        return t0, T, np.array([T])
    if isinstance(times, numbers.Integral):
        if times < 1:
            raise InputError(f"times is {times}, but must be at least 1")
        return t0, T, np.linspace(t0, T, int(times) + 1)
    outputs = np.asarray(times, dtype=float)
    if (
        outputs.ndim != 1
        or not len(outputs)
        or not (np.diff(outputs) > 0).all()
        or not t0 <= outputs[0] <= outputs[-1] <= T
    ):
        raise InputError(f"times must be a whole number, or a list of ascending times within [{t0:g}, {T:g}]")
    return t0, T, np.unique([t0, *outputs, T])


def _require_room(task: Task, method: Method) -> None:
    """A lower bound: the outputs and a few work blocks, at the rank that is fixed or that the source has."""
    form, rows = task.form, max(task.form.shape)
    rank = min(getattr(method, "rank", None) or 0, rows)
    outputs = min(len(task.times), (getattr(method, "steps", None) or len(task.times)) + 1)
    gains = form.feedback.weights(task.start).B.shape[1] * outputs if form.feedback else 0
    needed = 8.0 * rows * (max(rank * (outputs + 5), min(rows, 40)) + gains)
    require_memory(
        form.team, needed, f"a solve with d = {rows:,} and {outputs} outputs" + (f" at rank {rank}" if rank else "")
    )


def _description(method: Method) -> dict[str, Any]:
    fields = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    return {"method": method.name} | {name: getattr(value, "name", value) for name, value in fields.items() if value}


def _identity(method: Method) -> str:
    """The settings that differ from their defaults, so that a new option does not orphan old checkpoints."""
    defaults = {field.name: field.default for field in dataclasses.fields(method)}
    return " ".join(f"{name}={value}" for name, value in _description(method).items() if value != defaults.get(name))


def _solution(run: Run, loop: Loop, direction: int) -> Solution:
    outputs, t = loop.outputs[::direction], direction * run.times[::direction] + 0.0
    states, gains = [output.X for output in outputs], [output.gain for output in outputs if output.gain is not None]
    solution = ControlSolution(t, states, gains, run.form) if gains else Solution(t, states)
    solution.error_estimate = np.array([output.error for output in outputs])
    solution.residual, solution.history, solution._continuous = run.residual, loop.history, run.continuous
    return solution

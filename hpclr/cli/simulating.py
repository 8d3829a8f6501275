"""`hpclr simulate`: solve what `lqr` does, and run the closed loop beside the open one."""

from __future__ import annotations

import math
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from hpclr.accuracy import DEFAULT_RTOL
from hpclr.cli.problem import Problem
from hpclr.cli.solving import chosen_method
from hpclr.cli.summary import as_json, facts, table
from hpclr.errors import InputError
from hpclr.io.figures import save_figure
from hpclr.io.loops import Loops, check_table_or_picture, draw_loops, write_table
from hpclr.linalg.block import Block, column_norms
from hpclr.parallel.profile import Stopwatch, doing
from hpclr.parallel.team import WORLD
from hpclr.results.control import ControlSolution
from hpclr.results.times import output_times, require_room_for_times
from hpclr.simulation.simulate import Trajectory
from hpclr.verbs.progress import showing
from hpclr.verbs.solve import solve

HALVINGS = 8  # of the first and the last interval, where a picture needs more points
MOST_STATES = 100  # that are listed as outputs, if there is no C
PRINTED = 2  # outputs and inputs


def run(arguments: Namespace) -> None:
    stopwatch, method, times = Stopwatch(), chosen_method(arguments), _times(arguments)
    if not (arguments.x0 or arguments.reference):
        raise InputError("there is nothing to simulate: give a state with --x0, or a --reference to follow")
    WORLD.on_root(check_table_or_picture, arguments.output, arguments.overwrite)
    with showing(not arguments.quiet and WORLD.rank == 0):
        with doing("reading"):
            problem = Problem(arguments)
            equation, x0 = problem.read()
        outputs = times if arguments.steps else 10  # with fixed steps, the gain is interpolated between the outputs
        control = solve(equation, method=method, times=outputs, **problem.solver_options())
        assert isinstance(control, ControlSolution)
        control.settings |= problem.record
        pictures = [path for path in arguments.output if not path.lower().endswith(".csv")]
        samples = _graded(times, problem.jumps) if pictures else times
        rtol = min(arguments.rtol or DEFAULT_RTOL, 1e-3)
        with doing("simulating"):
            closed = control.simulate(x0, samples, rtol)
            start = closed.x.with_local(closed.x.local[:, :1])  # on the constraints, so that there is only one warning
            opened = control.simulate(start, samples, rtol, open_loop=True)
            predicted = control.cost(start, arguments.t0)
        if arguments.noise and WORLD.rank == 0:
            warnings.warn("the simulation leaves out the noise; only the predicted cost includes it", stacklevel=1)

        loops = _loops(closed, opened, problem.reference)
        rows = np.searchsorted(samples, times)
        columns = {name: column[rows] for name, column in loops.columns().items()}
        WORLD.on_root(_write, loops, columns, arguments.output, arguments.overwrite)
    control.profile = stopwatch.read()
    lines = facts(control, ", ".join(arguments.output) or "not kept (pass -o LOOP.csv or -o LOOP.png)")
    costs = {"predicted_cost": predicted, "cost": closed.cost, "cost_open": opened.cost}
    if WORLD.rank == 0 and arguments.json:
        print(as_json({"converged": True, "settings": control.settings, **costs, "table": columns}), flush=True)
    elif WORLD.rank == 0 and not arguments.quiet:
        printed = {name: (columns[name], ".6g") for name in loops.columns(PRINTED)}
        more = [f"(-o LOOP.csv has all {len(columns)} columns)"] * (len(printed) < len(columns))
        print(
            *lines, _cost_line(predicted, closed, opened, arguments.T), "", *table(printed), *more, sep="\n", flush=True
        )


def _times(arguments: Namespace) -> np.ndarray:
    is_steady = math.isinf(arguments.T)
    if is_steady and arguments.until is None:
        raise InputError("a steady gain has no horizon; say with --until how long to simulate")
    if not is_steady and arguments.until is not None:
        raise InputError("--until is for -T inf; a finite horizon is simulated to its end")
    if is_steady and not arguments.t0 < arguments.until < math.inf:
        raise InputError(f"--until is {arguments.until:g}, but must be finite and after the start, {arguments.t0:g}")
    require_room_for_times(WORLD, arguments.times)
    return output_times((arguments.t0, arguments.until if is_steady else arguments.T), arguments.times)[2]


def _graded(times: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """Add times that crowd towards both ends of the span, and times on both sides of each jump if those are few."""
    shares, gaps = 0.5 ** np.arange(1, HALVINGS + 1), np.diff(times)
    near = [jumps + side * shares[-1] * gaps.min() for side in (-1, 1)] if len(jumps) < len(times) else []
    extra = np.concatenate([times[0] + gaps[0] * shares, times[-1] - gaps[-1] * shares, *near])
    return np.union1d(times, extra[(times[0] < extra) & (extra < times[-1])])


def _loops(closed: Trajectory, opened: Trajectory, reference: Any) -> Loops:
    """Collective."""
    size, paid = closed.x.shape[0] if closed.y is None else closed.y.shape[1], (closed.paid, opened.paid)
    wanted = None
    if reference is not None:
        wanted = np.array([np.broadcast_to(reference(t) if callable(reference) else reference, size) for t in closed.t])
    if closed.y is not None and opened.y is not None:
        return Loops(closed.t, (closed.y, opened.y), [f"y{k + 1}" for k in range(size)], wanted, closed.u, paid)
    if size <= MOST_STATES:
        states = closed.x.gather().T, opened.x.gather().T
        return Loops(closed.t, states, [f"x{k + 1}" for k in range(size)], wanted, closed.u, paid)

    def distance(x: Block) -> np.ndarray:
        return column_norms(x if wanted is None else x.with_local(x.local - wanted.T[x.rows]))[:, None]

    name = "norm_of_x" if wanted is None else "distance_to_reference"
    return Loops(closed.t, (distance(closed.x), distance(opened.x)), [name], None, closed.u, paid)


def _write(loops: Loops, columns: dict[str, np.ndarray], paths: list[str], overwrite: bool) -> None:
    for path in dict.fromkeys(paths):
        if path.lower().endswith(".csv"):
            write_table(columns, path, overwrite)
        else:
            save_figure(draw_loops(loops), path, overwrite)


def _cost_line(predicted: float, closed: Trajectory, opened: Trajectory, T: float) -> str:
    if math.isinf(T):
        text = f"{closed.paid[-1]:.7g} closed and {opened.cost:.7g} open, up to t = {closed.t[-1]:g}"
        return f"{'cost':<9} {text}; {predicted:.7g} predicted for all time"
    return f"{'cost':<9} {closed.cost:.7g} closed, {predicted:.7g} predicted, {opened.cost:.7g} open"

"""The commands that solve an equation."""

from __future__ import annotations

import contextlib
import math
import os
import warnings
from argparse import Namespace
from collections.abc import Iterator

from hpclr.cli.problem import Problem
from hpclr.cli.summary import report
from hpclr.errors import ConvergenceError, InputError, Interrupted
from hpclr.exponential.leja import Leja
from hpclr.exponential.mfn import MFN
from hpclr.exponential.shift_invert import ShiftInvert
from hpclr.methods.adi.method import ADI
from hpclr.methods.backward_euler.method import BackwardEuler
from hpclr.methods.base import Method
from hpclr.methods.collocation.method import Collocation
from hpclr.methods.projection.method import Dense, Projection
from hpclr.methods.splitting.method import Lie, Strang
from hpclr.parallel.profile import Stopwatch, doing
from hpclr.parallel.team import WORLD
from hpclr.results.control import ControlSolution
from hpclr.results.solution import Solution
from hpclr.routing.traits import Auto
from hpclr.storage.checkpoint import Checkpoint, catching_signals
from hpclr.storage.shared_file import check_all_can_write
from hpclr.verbs.progress import showing
from hpclr.verbs.solve import solve

OTHER_FORMATS = (".mat", ".npz", ".mtx", ".petsc", ".npy", ".csv", ".txt", ".xlsx", ".json", ".png", ".pdf", ".svg")


def run(arguments: Namespace, early_signals: list[int]) -> None:
    stopwatch = Stopwatch()
    method, checkpoint = (
        chosen_method(arguments),
        chosen_checkpoint(arguments, [arguments.output] * bool(arguments.output)),
    )
    if arguments.output is not None:
        check_all_can_write(WORLD, arguments.output, arguments.overwrite)
        WORLD.on_root(_check_ending, arguments.output)
    with showing(not arguments.quiet and WORLD.rank == 0):
        solution, failure = _solve(arguments, method, checkpoint, early_signals)
        if arguments.output:
            with doing("writing the result"):
                solution.save(arguments.output, arguments.overwrite)
    solution.profile = stopwatch.read()
    if arguments.json or not arguments.quiet:
        report(solution, arguments.output, arguments.json)
    if failure:
        raise failure


def _solve(
    arguments: Namespace, method: Method | Auto, checkpoint: Checkpoint | None, early_signals: list[int]
) -> tuple[Solution, ConvergenceError | None]:
    with doing("reading"):
        problem = Problem(arguments)
        equation, x0 = problem.read()
    failure = None
    try:
        with starting(checkpoint, early_signals):
            options = problem.solver_options()
            options |= {name: getattr(arguments, name) for name in ("modes", "variance_rtol") if name in arguments}
            solution = solve(equation, method=method, times=arguments.times, checkpoint=checkpoint, **options)
    except ConvergenceError as error:
        if error.solution is None:
            raise
        solution, failure = error.solution, error
    solution.settings |= problem.record
    if x0 and isinstance(solution, ControlSolution):
        with contextlib.suppress(ConvergenceError) if failure else contextlib.nullcontext():
            solution.settings["cost"] = solution.cost(x0, problem.t0)
    return solution, failure


@contextlib.contextmanager
def starting(checkpoint: Checkpoint | None, early_signals: list[int]) -> Iterator[None]:
    """Catch signals during the block, or stop if one has come already.

    Catching starts before that test, so that no signal is lost between the two.
    """
    with catching_signals() if checkpoint else contextlib.nullcontext():
        if WORLD.any(early_signals):
            raise Interrupted("stopped by a signal before the solve began; run it again with --resume")
        yield


def _check_ending(path: str) -> None:
    if path.lower().endswith(OTHER_FORMATS):
        warnings.warn(
            f"-o writes HDF5, whatever the name, so {path} will not be a {os.path.splitext(path)[1]} file; pass "
            "-o RESULT.h5, then use `hpclr export` for .mat, .npz, .mtx and .petsc, or `hpclr plot` for a picture",
            stacklevel=1,
        )


def chosen_method(arguments: Namespace) -> Method | Auto:
    name, steps, cap = (
        arguments.method,
        arguments.steps,
        arguments.max_rank if arguments.rank is None else arguments.rank,
    )
    exponential = {kind.name: kind for kind in (Leja, MFN, ShiftInvert)}.get(arguments.exponential)  # type: ignore[attr-defined]
    if name == "auto":  # a flag that only one method has selects it
        name = "strang" if exponential else "auto" if arguments.max_basis is None else "projection"
    if steps is not None and math.isinf(arguments.T):
        raise InputError("--steps does not apply to a steady state")
    for flag, is_misplaced in (
        ("--steps", steps is not None and name in ("projection", "adi", "dense")),
        ("--exponential", exponential and name not in ("lie", "strang")),
        ("--max-basis", arguments.max_basis is not None and name != "projection"),
        ("--rank" if arguments.max_rank is None else "--max-rank", cap is not None and name == "backward-euler"),
    ):
        if is_misplaced:
            raise InputError(f"{flag} does not apply to the method {name}")
    if name == "backward-euler":
        if steps is None:
            raise InputError("the method backward-euler needs --steps")
        return BackwardEuler(steps=steps)
    if name == "projection":
        return Projection(max_basis=arguments.max_basis, max_rank=cap)
    if name in ("adi", "dense"):
        return (ADI if name == "adi" else Dense)(max_rank=cap)
    if name in ("auto", "collocation"):
        checked = Collocation(steps=steps, max_rank=cap)
        return Auto(steps, cap) if name == "auto" else checked
    action = exponential and exponential(max(min(1e-4 * arguments.rtol, 1e-10), 1e-14))
    return (Lie if name == "lie" else Strang)(
        steps=steps, rank=arguments.rank, max_rank=arguments.max_rank, exponential=action
    )


def chosen_checkpoint(arguments: Namespace, outputs: list[str]) -> Checkpoint | None:
    if not arguments.checkpoint:
        if arguments.resume or arguments.checkpoint_every is not None:
            raise InputError("--resume and --checkpoint-every need --checkpoint FILE")
        return None
    if os.path.realpath(arguments.checkpoint) in map(os.path.realpath, outputs):
        raise InputError("the result and the checkpoint need different files")
    every = Checkpoint.every if arguments.checkpoint_every is None else arguments.checkpoint_every
    return Checkpoint(arguments.checkpoint, every=every, resume=arguments.resume, overwrite=arguments.overwrite)

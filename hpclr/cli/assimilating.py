"""The command `assimilate`, and the summary of an estimate."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpclr.cli.model_summary import closing_lines, labelled
from hpclr.cli.slips import is_number
from hpclr.cli.small_models import Input
from hpclr.cli.solving import chosen_checkpoint, starting
from hpclr.cli.summary import as_json
from hpclr.errors import ConvergenceError, InputError
from hpclr.io.formats.readings import AmbiguityWarning
from hpclr.io.measurements import read_table
from hpclr.linalg.lowrank import LowRank
from hpclr.parallel.profile import Stopwatch
from hpclr.parallel.team import WORLD
from hpclr.results.estimate import Estimate
from hpclr.storage.arrays import ending
from hpclr.storage.shared_file import check_all_can_write
from hpclr.verbs.assimilate import assimilate
from hpclr.verbs.progress import showing

UNLIKELY = 4.0  # standard errors


def run(arguments: Namespace, early_signals: list[int]) -> None:
    with showing(not arguments.quiet and WORLD.rank == 0):
        estimate, failure = _estimate(arguments, early_signals)
    if arguments.json or not arguments.quiet:
        report_estimate(estimate, arguments.output, arguments.json)
    if failure:
        raise failure


def _estimate(arguments: Namespace, early_signals: list[int]) -> tuple[Estimate, ConvergenceError | None]:
    checkpoint, failure = chosen_checkpoint(arguments, arguments.output), None
    for path in arguments.output:
        ending(path)
        check_all_can_write(WORLD, path, arguments.overwrite)
    given = Input(arguments.system, arguments, needed="C")
    size, inputs = given.layout.size, given.inputs if arguments.with_inputs else 0
    if arguments.with_inputs and given.system.B is None:
        raise InputError("--with-inputs needs a system with B")
    table = WORLD.on_root(read_table, arguments.data, given.outputs, arguments.time_unit, inputs)
    y, u = np.hsplit(table.values, [given.outputs])
    spread = given.factor("initial_factor")
    options = {
        "Q": given.weight("Q", size if given.system.B is None else given.inputs),
        "R": given.weight("R", given.outputs),
        "x0": float(arguments.x0) if arguments.x0 and is_number(arguments.x0) else given.factor("x0"),
        "X0": given.weight("initial", size) if spread is None else LowRank(spread),
        "u": u if inputs else None,
        "t0": arguments.t0,
    }
    given.finish()
    _warn_of_a_late_start(arguments, table.t)
    options = {name: value for name, value in options.items() if value is not None}
    options |= {name: getattr(arguments, name) for name in ("smooth", "rtol", "variance_rtol")}
    try:
        with starting(checkpoint, early_signals):
            estimate = assimilate(
                given.system, t=table.t, y=y, **options, checkpoint=checkpoint, progress=not arguments.quiet
            )
    except ConvergenceError as error:
        if error.solution is None:
            raise
        estimate, failure = error.solution, error
    estimate.settings |= {"system": given.name, "data": arguments.data, "sensors": table.names[: given.outputs]}
    estimate.settings |= {"first_date": table.first_date, "time_unit": arguments.time_unit} if table.first_date else {}
    if arguments.output:
        stopwatch = Stopwatch()
        estimate.settings["variance_error"] = estimate.variance_error
        estimate.settings["seconds"] += WORLD.agree(stopwatch.read()["seconds"])
    for path in dict.fromkeys(arguments.output):
        estimate.save(path, arguments.overwrite)
    return estimate, failure


def _warn_of_a_late_start(arguments: Namespace, t: np.ndarray) -> None:
    """A logger's clock may start anywhere, and the initial state would be forgotten before the first row."""
    has_start = arguments.x0 or arguments.initial or arguments.initial_factor
    if has_start and arguments.t0 is None and t[0] > t[-1] - t[0] > 0 and WORLD.rank == 0:
        warnings.warn(
            f"the initial state is taken to hold at t = 0, long before the table starts; if it belongs to the first "
            f"row, pass --t0 {float(t[0])!r}, and otherwise --t0 0",
            AmbiguityWarning,
            stacklevel=1,
        )


def report_estimate(estimate: Estimate, paths: Sequence[str], is_json: bool) -> None:
    settings, white, t = estimate.settings, estimate.innovations, estimate.t
    seen, pairs = white[np.isfinite(white)], (products := white[1:] * white[:-1])[np.isfinite(products)]
    square = float(np.mean(seen**2)) if seen.size else np.nan
    correlation = float(pairs.mean() / square) if pairs.size and square else np.nan
    summary: dict[str, Any] = {"converged": "message" not in settings, "kind": estimate.kind, "result": list(paths)}
    summary |= {"times": len(t), "measurements": seen.size, "log_likelihood": estimate.log_likelihood}
    summary |= {"innovation_rms": square**0.5, "innovation_correlation": correlation, "settings": settings}
    worst = t[np.nan_to_num(np.abs(white)).max(axis=1, initial=0).argmax()]
    too_large = f"the noises are larger than Q and R say, or the data have outliers; look first at t = {worst:.12g}"
    faults = {
        too_large: (square - 1) * np.sqrt(seen.size / 2) > UNLIKELY,
        "the noises are smaller than Q and R say": (1 - square) * np.sqrt(seen.size / 2) > UNLIKELY,
        "the model misses something that lasts": correlation * np.sqrt(pairs.size) > UNLIKELY,
        "the filter follows the sensors' noise too closely": -correlation * np.sqrt(pairs.size) > UNLIKELY,
    }
    clock = (
        f", where t is the time in the unit {settings['time_unit']} since {settings['first_date']}"
        if "first_date" in settings
        else ""
    )
    lines = {
        "system": f"{settings.get('system', 'one')} of {settings['states']:,} states",
        "data": f"{seen.size:,} values of {white.size:,}, from t = {t[0]:.12g} to {t[-1]:.12g}{clock}",
        "estimate": f"{'smoothed' if settings['smooth'] else 'filtered'}, log-likelihood {estimate.log_likelihood:.8g}",
        "variance": settings.get("variance_error", 0) > 10 * settings["rtol"]
        and f"from random samples, with an error of {settings['variance_error']:.2g} of the whole field's norm",
        "check": seen.size
        and f"the normalised innovations have the rms {square**0.5:.3g} (ideally 1) and the correlation "
        f"{correlation:.2f} from row to row (ideally 0)",
        "doubt": "; ".join(text for text, holds in faults.items() if holds),
    }
    if WORLD.rank == 0:
        closing = closing_lines(settings, paths, "estimate.h5")
        print(as_json(summary) if is_json else "\n".join(labelled(lines | closing)), flush=True)

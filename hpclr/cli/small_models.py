"""The commands `reduce`, `bode` and `lqg`, and `simulate --controller`."""

from __future__ import annotations

import os
import warnings
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np

from hpclr.cli.model_summary import loop_lines, report_model
from hpclr.cli.problem import read_flagged_system
from hpclr.cli.reference import reference_from
from hpclr.cli.slips import is_number
from hpclr.cli.solving import chosen_checkpoint, starting
from hpclr.cli.summary import as_json, table
from hpclr.errors import ConvergenceError, InputError
from hpclr.io.figures import save_figure
from hpclr.io.formats.readings import AmbiguityWarning
from hpclr.io.loops import check_table_or_picture, write_table
from hpclr.io.model_plots import draw_bode, draw_simulation
from hpclr.io.system import Reader, counts, output_roles
from hpclr.io.unused import weight_of
from hpclr.linalg.operators import shape_of
from hpclr.parallel.layout import Layout
from hpclr.parallel.profile import doing
from hpclr.parallel.team import WORLD
from hpclr.results.controller import require_sampled
from hpclr.results.loading import load
from hpclr.results.state_model import StateModel
from hpclr.storage.arrays import ENDINGS, ending, stored_kind
from hpclr.storage.shared_file import check_all_can_write
from hpclr.verbs.lqg import close_loop, lqg
from hpclr.verbs.progress import showing
from hpclr.verbs.reduce import reduce, response

PRINTED = 3  # channels in a table on the screen
ROUGHLY = 1e-3  # the tolerance of the reduced model whose poles give `bode` its frequencies


class Input:
    """Collective, as are all methods. A system from the flags, and the small matrices that go with it."""

    def __init__(self, spec: str | None, arguments: Namespace, needed: str = "BC") -> None:
        self._arguments, self._reader, self.name = arguments, Reader(WORLD), spec or arguments.A or arguments.K
        with doing("reading"):
            self.system = read_flagged_system(self._reader, spec, arguments)
        if missing := next((name for name in needed if getattr(self.system, name) is None), None):
            raise self._reader.missing(missing)
        self.layout = Layout.even(shape_of(self.system.A)[0], WORLD)
        self.inputs, self.outputs = counts(self.system)

    def weight(self, flag: str, size: int) -> Any:
        """The weight that a flag gives: a number, a matrix or None. A weight on all states stays distributed."""
        if (spec := getattr(self._arguments, flag)) is None or is_number(spec):
            return spec and float(spec)
        source = self._reader.open(flag, spec, need=weight_of(size))
        if size == self.layout.size and source.shape == (size, size):
            return self._reader.square(flag, self.layout)
        return self._reader.whole(flag)

    def factor(self, flag: str) -> Any:
        if (spec := getattr(self._arguments, flag)) is None:
            return None
        self._reader.open(flag, spec)
        return self._reader.factor(flag, self.layout, may_stay_sparse=False)

    def signal(self, flag: str, size: int) -> Any:
        """A number, a vector, or a table over time."""
        if (spec := getattr(self._arguments, flag)) is None or is_number(spec):
            return float(spec or 0)
        source = self._reader.open(flag, spec, need=lambda shape: [(size, 1), (1, size), (1, 1), (shape[0], size + 1)])
        return reference_from(self._reader.whole(flag), source.label, size, 0.0, flag)

    def weights(self) -> dict[str, Any]:
        """The weights and the disturbance matrix that the flags give, as arguments for `lqg` and `close_loop`."""
        disturbance = self.factor("disturbance")
        sizes = {
            "Q": self.outputs,
            "R": self.inputs,
            "W": disturbance.shape[1] if disturbance else self.inputs,
            "V": self.outputs,
        }
        found = {name: self.weight(name, size) for name, size in sizes.items()} | {"disturbance": disturbance}
        return {name: value for name, value in found.items() if value is not None}

    def finish(self) -> None:
        self._reader.warn_of_unused(output_roles(self.system))
        is_damped = (
            {"A", "D"} & self._reader.sources.keys() or self._arguments.rayleigh or self._arguments.damping_ratio
        )
        if "K" in self._reader.sources and not is_damped and WORLD.rank == 0:
            message = (
                "M and K are read as a vibrating structure with no damping; for heat, save E = M and A = -K instead"
            )
            warnings.warn(message, AmbiguityWarning, stacklevel=1)


def run(arguments: Namespace, early_signals: list[int]) -> None:
    with showing(not arguments.quiet and WORLD.rank == 0):
        if arguments.command in ("reduce", "lqg"):
            model, failure = _make_model(arguments, early_signals)
        else:
            WORLD.on_root(check_table_or_picture, arguments.output, arguments.overwrite)
            summary, lines = (_bode if arguments.command == "bode" else _simulate)(arguments, early_signals)
    if arguments.command in ("reduce", "lqg"):
        if arguments.json or not arguments.quiet:
            report_model(model, arguments.output, arguments.json)
        if failure:
            raise failure
    elif WORLD.rank == 0 and (arguments.json or not arguments.quiet):
        kept = ", ".join(arguments.output) or "not kept (pass -o TABLE.csv or -o PICTURE.png)"
        print(as_json(summary) if arguments.json else "\n".join([f"{'result':<9} {kept}", *lines]), flush=True)


def _make_model(arguments: Namespace, early_signals: list[int]) -> tuple[StateModel, ConvergenceError | None]:
    is_lqg, checkpoint, failure = arguments.command == "lqg", chosen_checkpoint(arguments, arguments.output), None
    for path in arguments.output:
        if ending(path, (".c", *ENDINGS) if is_lqg else ENDINGS) == ".c":
            require_sampled(arguments.dt)
        check_all_can_write(WORLD, path, arguments.overwrite)
    given = Input(arguments.system, arguments)
    options = {
        name: getattr(arguments, name)
        for name in (("loss", "order", "dt") if is_lqg else ("rtol", "order", "static", "band"))
    }
    options |= given.weights() | {"integral": given.weight("integral", given.outputs)} if is_lqg else {}
    given.finish()
    try:
        with starting(checkpoint, early_signals):
            model = (lqg if is_lqg else reduce)(
                given.system, **options, checkpoint=checkpoint, progress=not arguments.quiet
            )  # type: ignore[operator]
    except ConvergenceError as error:
        if error.solution is None:
            raise
        model, failure = error.solution, error
    model.settings |= {"system": given.name} | ({"message": str(failure)} if failure else {})
    for path in dict.fromkeys(arguments.output):
        model.save(path, arguments.overwrite)
    return model, failure


def _bode(arguments: Namespace, early_signals: list[int]) -> tuple[dict[str, Any], list[str]]:
    specs, checkpoint = arguments.systems or [None], chosen_checkpoint(arguments, arguments.output)
    if len(specs) > 1 and (checkpoint or any(getattr(arguments, name) for name in "AEBCDMK")):
        raise InputError("--checkpoint and flags such as --A and --B are for one system, not for several")
    systems: list[tuple[str, Any]] = []
    for spec in specs:
        if spec and WORLD.on_root(stored_kind, spec) in ("reduced model", "controller"):
            systems.append((spec, load(spec)))
        else:
            systems.append(((given := Input(spec, arguments)).name, given.system))
            given.finish()
    w = _frequencies(arguments, (system for _, system in systems))
    with starting(checkpoint, early_signals):
        options = {"rtol": arguments.rtol, "checkpoint": checkpoint, "progress": not arguments.quiet}
        responses = [(name, response(system, w, **options)) for name, system in systems]
    columns = {"frequency": w}
    for number, (_, G) in enumerate(responses, 1):
        for i, j in np.ndindex(G.shape[1:]):
            channel = f"{f'system{number}_' * (len(responses) > 1)}y{i + 1}_u{j + 1}"
            columns |= {
                f"{channel}_gain": np.abs(G[:, i, j]),
                f"{channel}_phase": np.degrees(np.unwrap(np.angle(G[:, i, j]))),
            }
    WORLD.on_root(_write, arguments, columns, lambda: draw_bode(w, responses))
    names = [name for name, _ in systems]
    return {"systems": names, "table": columns}, [
        f"{'systems':<9} {', '.join(names)}",
        "",
        *_screen(columns, 2 * PRINTED),
    ]


def _frequencies(arguments: Namespace, systems: Iterable[Any]) -> np.ndarray:
    if arguments.points < 2:
        raise InputError(f"--points is {arguments.points}, but must be at least 2")
    if arguments.band:
        if not 0 < arguments.band[0] < arguments.band[1] < np.inf:
            raise InputError("--band needs two finite angular frequencies with 0 < LOW < HIGH")
        return np.geomspace(arguments.band[0], arguments.band[1], arguments.points)
    try:
        models = [system if isinstance(system, StateModel) else reduce(system, rtol=ROUGHLY) for system in systems]
    except (InputError, ConvergenceError) as error:
        raise InputError(f"name the frequencies with --band LOW HIGH, since none could be chosen: {error}") from error
    poles = np.concatenate(
        [np.log(model.poles[model.poles != 0]) / model.dt if model.dt else model.poles for model in models]
    )
    sizes = np.abs(poles[np.abs(poles) > ROUGHLY**3 * np.abs(poles).max(initial=0)]) if poles.any() else np.ones(1)
    peaks = poles.imag[(poles.imag > -poles.real) & (poles.real < -(ROUGHLY**3) * poles.imag)]
    return np.union1d(np.geomspace(sizes.min() / 10, sizes.max() * 10, arguments.points), peaks)


def _simulate(arguments: Namespace, early_signals: list[int]) -> tuple[dict[str, Any], list[str]]:
    if arguments.reference is None and arguments.load is None and arguments.seed is None:
        raise InputError("there is nothing to simulate: give a --reference, a --load, or a --seed for noise")
    given = Input(arguments.system, arguments)
    weights = given.weights()
    loads = weights["disturbance"].shape[1] if "disturbance" in weights else given.inputs
    signals = {"reference": given.signal("reference", given.outputs), "load": given.signal("load", loads)}
    given.finish()
    loop = close_loop(given.system, os.fspath(arguments.controller), **weights, progress=not arguments.quiet)
    seed = arguments.seed
    run = loop.simulate(arguments.until, steps=arguments.steps, noise=seed is not None, seed=seed or 0, **signals)
    columns = {"t": run.t}
    for k in range(given.outputs):
        columns |= {
            f"y{k + 1}_reference": run.reference[:, k],
            f"y{k + 1}": run.y[:, k],
            f"y{k + 1}_open": run.y_open[:, k],
        }
    columns |= {f"u{k + 1}": u for k, u in enumerate(run.u.T)}
    WORLD.on_root(_write, arguments, columns, lambda: draw_simulation(run))
    figures, lines = loop_lines(loop)
    return {"loop": figures, "table": columns}, [*lines, "", *_screen(columns, 2 * PRINTED)]


def _screen(columns: dict[str, np.ndarray], most: int) -> list[str]:
    shown = {name: (values, ".5g") for name, values in list(columns.items())[: 1 + most]}
    return table(shown) + [f"(-o TABLE.csv has all {len(columns)} columns)"] * (len(shown) < len(columns))


def _write(arguments: Namespace, columns: dict[str, np.ndarray], draw: Any) -> None:
    for path in dict.fromkeys(arguments.output):
        if path.lower().endswith(".csv"):
            write_table(columns, path, arguments.overwrite)
        else:
            save_figure(draw(), path, arguments.overwrite)

"""From a user's system to a `Projected` one, with progress and checkpoints. The last is kept for another design."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from hpclr.equations.fixed_rows import without_fixed_rows
from hpclr.equations.side import FindUnits, plain_units
from hpclr.equations.task import Task
from hpclr.equations.transfer import Transfer
from hpclr.errors import ConvergenceError, InputError
from hpclr.methods.base import Method, Run
from hpclr.methods.fallback import Fallback
from hpclr.methods.transfer.model import Projected, Purpose
from hpclr.parallel.profile import Stopwatch
from hpclr.parallel.team import Team
from hpclr.storage.checkpoint import Checkpoint, Keeper, catching_signals, stored_units
from hpclr.verbs.loop import Loop
from hpclr.verbs.progress import Progress, showing
from hpclr.verbs.solve import balanced_units

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Started(Method):
    run: Run
    name = "projection"

    def start(self, task: Task) -> Run:
        return self.run


def drive(run: Run, keeper: Keeper | None, display: Progress) -> None:
    """Collective. Take a run to its end, and raise a `ConvergenceError` if it misses the tolerance."""
    Loop(Fallback(run.task, [_Started(run=run)]), 1, None, keeper, display).run()
    if run.failure:
        raise ConvergenceError(f"the tolerance was not reached: {run.failure}")


@contextlib.contextmanager
def working(team: Team, progress: bool, checkpoint: Checkpoint | None) -> Iterator[Progress]:
    """The context for a verb's work: the progress display, shared failures, and signals for a checkpoint."""
    signals = catching_signals() if checkpoint else contextlib.nullcontext()
    with showing(progress and team.rank == 0, "solving") as display, team.working(), signals:
        yield display


class Projecting:
    """Collective, as are all methods. `rtol` is the finest relative error that a purpose will ask for."""

    def __init__(self, transfer: Transfer, find: FindUnits, rtol: float, display: Progress) -> None:
        self.display = display
        self.posed = Task(transfer.form(0.0, find), 0.0, np.array([np.inf]), rtol, 0.0)
        form = without_fixed_rows(self.posed.form, [0.0], np.inf, rtol).form
        self.team, self.ports, self._details = form.team, transfer.ports(form), dict[str, object]()
        self._task = dataclasses.replace(self.posed, form=form)
        self.given_feedthrough, (outputs, inputs) = transfer.given_feedthrough, transfer.given_feedthrough.shape
        self.shape = outputs, transfer.controls, inputs - transfer.controls or inputs  # the numbers of y, of u and of w
        if form.structure:
            display.say(form.structure)

    @functools.cached_property
    def projected(self) -> Projected:
        return Projected(self._task, self.ports)

    def require_proper(self) -> None:
        if (degree := len(self.ports.polynomial) - 1) > 0:
            raise InputError(
                f"the response grows without bound, like the frequency to the power {degree}: through the constraints "
                "of the singular E, an output depends on a derivative of an input; leave out that output or that input"
            )

    def serve(self, purpose: Purpose, keeper: Keeper | None = None) -> bool:
        """Grow the basis as far as the purpose needs. Returns whether it had to."""
        self.team.dense_order = self.projected.sides.basis.size
        if run := self.projected.run_for(purpose):
            drive(run, keeper, self.display)
            self._details = dict(run.details)
        return run is not None

    def keeper(self, checkpoint: Checkpoint | None, purpose: str) -> Keeper | None:
        return Keeper(checkpoint, self.posed, purpose) if checkpoint else None

    def settings(self, stopwatch: Stopwatch) -> dict[str, Any]:
        form = self.posed.form
        own = {"states": form.shape[0], "ranks": self.team.size, "structure": form.structure, **self._details}
        own["basis"] = self.projected.sides.basis.size
        return {name: value for name, value in own.items() if value} | {
            "seconds": self.team.agree(stopwatch.read()["seconds"])
        }


def in_either_units(
    transfer: Transfer,
    rtol: float,
    display: Progress,
    checkpoint: Checkpoint | None,
    work: Callable[[Projecting, Checkpoint | None], T],
) -> T:
    """Collective. As in `solve`, the user's own units are tried if the balanced ones fail."""
    find = stored_units(checkpoint, transfer.team(0.0), functools.partial(balanced_units, 0.0, np.inf))
    first = Projecting(transfer, find, rtol, display)
    try:
        return work(first, checkpoint)
    except ConvergenceError:
        if first.posed.form.scaling.is_plain:
            raise
        with contextlib.suppress(ConvergenceError, InputError):
            anew = checkpoint and dataclasses.replace(checkpoint, resume=False, overwrite=True)
            return work(Projecting(transfer, plain_units, rtol, display), anew)
        raise


class Shelf:
    """Keeps one value while the object lives that it was made from. The `key` shows whether that has changed."""

    def __init__(self) -> None:
        self._held: tuple[object, Any] | None = None
        self._watch: weakref.finalize | None = None

    def take(self, key: object, team: Team) -> Any:
        """Collective. The value if it has this key on all ranks, and else None."""
        held, self._held = self._held, None
        return None if team.any(held is None or held[0] != key) or held is None else held[1]

    def put(self, owner: object, key: object, value: object) -> None:
        if self._watch:
            self._watch.detach()
        with contextlib.suppress(TypeError):  # a list or a number has no weak references, and is too small to matter
            self._watch, self._held = weakref.finalize(owner, setattr, self, "_held", None), (key, value)

"""The parts of the loop for a response: the model is a small system, and a `Gauge` weighs its change."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpclr.accuracy import ACCEPTED, ENOUGH
from hpclr.equations.task import State, Task
from hpclr.equations.transfer import Ports
from hpclr.krylov.any_space import AnyBasis
from hpclr.krylov.structure.space import StructureSpace
from hpclr.linalg.block import Block
from hpclr.linalg.modal_damping import ModalDamping
from hpclr.methods.base import Output, Result
from hpclr.methods.projection.convergence import WINDOW, Convergence
from hpclr.methods.projection.iterate import Iterate, Schedule
from hpclr.methods.projection.loop import ProjectionRun
from hpclr.methods.projection.method import MOST_COLUMNS
from hpclr.methods.projection.parts import Extent, Finding, Growth, Model, Parts, Verdict, Wanted
from hpclr.methods.transfer.ritz import RitzSides
from hpclr.methods.transfer.sides import ALWAYS_WHOLE, SLOW_MODES, BothSides
from hpclr.small.linear.gauge import Gauge, Judge
from hpclr.small.linear.system import Linear, Part, gains
from hpclr.small.matrices import EPS
from hpclr.small.riccati import Breakdown
from hpclr.verification.report import Report
from hpclr.verification.response import AN_EIGENVALUE, ResponseCheck


class Purpose(NamedTuple):
    judge: Judge
    needs_stability: bool = True  # the projection must have the modes that grow, and no others that do
    needs_slowest: bool = False  # and the slowest, even if no input or output has a part in them


class Probe(NamedTuple):
    """The `error` of the projection on the full matrices, at a frequency and for the input u."""

    frequency: float
    u: np.ndarray
    error: np.ndarray


class Projected:
    """A system with the basis that holds its response. It can serve one `Purpose` after another.

    `part` is the small system within the basis, on rank 0 alone. All methods are collective.
    """

    part: Part
    purpose: Purpose
    gauge: Gauge  # on rank 0, for the latest system

    def __init__(self, task: Task, ports: Ports) -> None:
        self.task, self.ports, self._team = task, ports, task.form.team
        pencil, most = task.form.left.pencil(0.0), task.most_columns(3, MOST_COLUMNS)
        space = StructureSpace.of(pencil, most, np.inf, task.rtol) if pencil.dimension > ALWAYS_WHOLE else None
        self.sides = RitzSides(space, ports) if space else BothSides(task, ports, most)
        self.systems: list[Linear] = []  # of the last rounds, on rank 0
        self.sizes: list[int] = []
        self.probes: list[Probe] = []  # of the latest system
        self.worst, self.error, self.is_invariant = 0.0, np.inf, False

    def small(self, basis: AnyBasis) -> Linear:
        B, C, polynomial = self.ports
        return Linear(basis.H, basis.coordinates(B), basis.inner(C).T, polynomial[0])

    def note(self) -> float:
        """Take in the present basis. Returns the change of the response since the last, in tolerances."""
        system, self.probes = self.small(self.sides.basis), []
        self.sizes = [*self.sizes[1 - WINDOW :], len(system.A)]

        def change() -> tuple[float, float]:
            self.systems, self.gauge = [*self.systems[1 - WINDOW :], system], self.purpose.judge(system)
            return self._changes(self.systems[-2:])[0] if len(self.systems) > 1 else (np.inf, 0.0)

        size, self.worst = self._team.on_root(change)
        return size

    def _changes(self, systems: list[Linear]) -> list[tuple[float, float]]:
        """For each system and the next, the largest change of the response in tolerances, and its frequency."""
        frequencies = self.gauge.frequencies
        excess = [self.gauge.excess(step) for step in np.diff([each.response(frequencies) for each in systems], axis=0)]
        return [(float(each.max()), float(frequencies[each.argmax()])) for each in excess]

    def run_for(self, purpose: Purpose) -> ProjectionRun | None:
        """A run that grows the basis for this purpose, or None if the basis is good enough already."""
        self.purpose, trend = purpose, Convergence()
        if self.sizes:

            def changes() -> list[float]:
                self.gauge = purpose.judge(self.systems[-1])
                return [np.inf, *(size for size, _ in self._changes(self.systems))]

            trend = Convergence(self._team.on_root(changes), self.sizes)
            self.error = 0.0 if self.is_invariant else float(trend.estimate(np.array(trend.errors[-1:]), False)[0])
            if self.error <= ENOUGH and self.overlooked() <= ENOUGH and self._measured() <= ACCEPTED:
                return None
        parts = Parts(
            _ResponseModel(self), _WantedResponse(self), _ResponseGrowth(self), self._check, self.sides.spaces
        )
        run = ProjectionRun(self.task, Schedule(self.task), parts, keeps_factors=True)
        run.restore_trend(trend)
        return run

    def overlooked(self) -> float:
        if self.purpose.needs_stability and self.sides.take_hidden_modes(self.purpose.needs_slowest):
            return np.inf
        on_root = self.gauge if self._team.rank == 0 else None, self.systems[-1] if self.systems else None
        return 0.0 if self.is_invariant else self.sides.unseen(*on_root)  # type: ignore[arg-type]

    @property
    def check(self) -> ResponseCheck:
        sides, system = self.sides, self.systems[-1] if self.systems else None
        return ResponseCheck(sides.pencil, sides.basis, sides.solver, self.ports, system)  # type: ignore[arg-type]

    def static_gain(self) -> np.ndarray:
        if self.sides.basis.is_whole or isinstance(self.sides.pencil.A, ModalDamping):
            return self._team.on_root(lambda: self.part.system.response(np.zeros(1))[0].real)
        return self.check.static_gain() + self.ports.polynomial[0]

    def probe(self, frequency: float, u: np.ndarray) -> Probe:
        """Measure the projection's error at one frequency. A structure with a damping ratio cannot be checked so."""
        if isinstance(self.sides.pencil.A, ModalDamping):
            return Probe(frequency, u, np.zeros(len(self.ports.polynomial[0])))

        def is_small(error: np.ndarray) -> bool:
            return self._team.on_root(self._excess, Probe(frequency, u, error)) <= ENOUGH

        probe = Probe(frequency, u, self.check.error(frequency, u, is_small))
        if not is_small(probe.error) and self.check.is_noise(*probe):
            probe = probe._replace(error=0 * probe.error)
        self.probes.append(probe)
        return probe

    def _excess(self, probe: Probe) -> float:
        nearest = int(np.argmin(np.abs(self.gauge.frequencies - probe.frequency)))
        return float(self.gauge.excess(np.outer(probe.error, probe.u.conj())[None], [nearest])[0])

    def _measured(self) -> float:
        return self._team.on_root(lambda: max(map(self._excess, self.probes), default=0.0))

    def _suspects(self) -> list[tuple[float, np.ndarray]]:
        """On rank 0 alone. Where the response has changed most, and where it is largest beside its tolerance."""
        frequencies, found = self.gauge.frequencies, {}
        latest = self.systems[-1].response(frequencies)
        for responses in (latest, *(latest - each.response(frequencies) for each in self.systems[-2:-1])):
            index = int(np.argmax(np.nan_to_num(self.gauge.excess(responses), posinf=0)))
            if gains(responses[[index]])[0] < np.inf and not self._is_at_a_pole(frequencies[index]):
                found[float(frequencies[index])] = np.linalg.svd(responses[index])[2][0].conj()
        return list(found.items())

    def _is_at_a_pole(self, frequency: float) -> bool:
        system = self.systems[-1]
        return bool(np.isclose(np.abs(system.poles[system.is_undamped]), frequency, rtol=EPS**0.5, atol=0).any())

    def _check(self, iterate: Iterate, seed: int) -> Report:
        for frequency, u in self._team.on_root(self._suspects):
            self.probe(frequency, u)
        return Report(max(self._measured(), self._drop_artefacts()), is_complete=self.sides.is_complete)

    def sharpen(self, pole: complex) -> bool:
        """If a loop has this pole from the projection alone, go on to the true one. Returns whether it had to."""
        sides, before = self.sides, self.sides.basis.size

        def suspect() -> np.ndarray:
            system = self.systems[-1]
            is_its_own = np.abs(system.poles - pole).min(initial=np.inf) <= AN_EIGENVALUE * abs(pole)
            order = np.argsort(np.where(system.is_lasting, np.inf, -system.poles.real))
            return order[: int(is_its_own or sides.basis.size > before)]

        for _ in range(0 if sides.basis.is_whole or isinstance(sides, RitzSides) else SLOW_MODES):
            steps = self.check.corrections(self._team.on_root(suspect))
            if not (steps and steps[0] and sides.add(steps[0])):
                break
            system, self.sizes[-1], self.probes = self.small(sides.basis), sides.basis.size, []
            self.systems = [*self.systems[:-1], system] if self._team.rank == 0 else []
        if sides.basis.size > before:
            self._drop_artefacts()
        return sides.basis.size > before

    def _drop_artefacts(self) -> float:
        """Projection can give a stable system unstable poles. Returns what the response loses with them."""
        sides, team = self.sides, self._team
        lasting = team.on_root(lambda: np.flatnonzero(self.systems[-1].is_lasting))
        is_trusted = sides.basis.is_whole or not self.purpose.needs_stability or isinstance(sides, RitzSides)
        false = lasting[:0] if is_trusted or not len(lasting) else lasting[~self.check.are_modes(lasting)]

        def dropped() -> float:
            system = self.systems[-1]
            artefacts, self.part = system.parted(np.isin(np.arange(len(system.A)), false))
            return float(self.gauge.excess(artefacts.system.response(self.gauge.frequencies)).max())

        return team.on_root(dropped)


class _ResponseModel(Model):
    def __init__(self, projected: Projected) -> None:
        self._projected, self._team = projected, projected.task.form.team

    def solve(self, iterate: Iterate, extent: Extent) -> None:
        iterate.basis, iterate.change = self._projected.sides.basis, np.array([self._projected.note()])
        self._projected.is_invariant = extent.is_invariant

    def explain(self, iterate: Iterate, breakdown: Breakdown, extent: Extent) -> None:
        raise AssertionError("a response never breaks down")

    def own_error(self, iterate: Iterate, goal: float) -> tuple[np.ndarray, bool]:
        """The rounding error, from projecting again. That is done only in a stall; otherwise the check shows it."""
        projected = self._projected
        if goal <= ENOUGH or projected.is_invariant:
            return np.zeros(1), False
        other = projected.small(iterate.basis.recomputed())

        def error() -> np.ndarray:
            gauge = projected.gauge
            return gauge.excess(other.response(gauge.frequencies) - projected.systems[-1].response(gauge.frequencies))

        return self._team.on_root(error).max(keepdims=True), False


class _ResponseGrowth(Growth):
    def __init__(self, projected: Projected) -> None:
        self._projected, self._sides = projected, projected.sides

    def grow(self, iterate: Iterate) -> Extent:
        return self._sides.grow(iterate, self._projected.worst)

    def overlooked(self, iterate: Iterate) -> Finding:
        return Finding(self._projected.overlooked())

    def add(self, directions: Block) -> bool:
        return self._sides.add(directions)

    def state(self) -> State:
        return self._sides.state()

    def restore(self, state: State) -> None:
        self._sides.restore(state)
        self._projected.note()


class _WantedResponse(Wanted):
    def __init__(self, projected: Projected) -> None:
        self._projected = projected

    def result(self, iterate: Iterate, verdict: Verdict) -> Result:
        error = self._projected.error = float(verdict.errors.max())
        output = Output(None, None, error * self._projected.task.rtol)
        return Result([output], None if error <= ACCEPTED else verdict.shortfall)

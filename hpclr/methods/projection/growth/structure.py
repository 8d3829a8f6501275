"""Constant coefficients and a structure: the basis is made of Ritz vectors, whether X or the gain alone is wanted.

With proportional damping and data of low rank, the Lanczos method reaches every response. Otherwise each round also
corrects along the defect of the last solution, which holds what dampers, gyroscopic terms or a wide weight add.
"""

from __future__ import annotations

import numpy as np

from hpclr.accuracy import SOLVE_SHARE, TINY
from hpclr.equations.side import with_mass
from hpclr.equations.task import State
from hpclr.krylov.basis import OVERSAMPLING
from hpclr.krylov.space import Demand
from hpclr.krylov.structure.space import StructureSpace
from hpclr.linalg.block import Block, join, random_block, zeros
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.modal_damping import ModalDamping
from hpclr.methods.projection.growth.probes import draw_probes
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.parts import Extent, Finding, Growth
from hpclr.methods.projection.problem import Problem
from hpclr.small.matrices import EPS, frobenius
from hpclr.verification.defect import PROBES
from hpclr.verification.resonance import LONGEST_LIFE, unseen_resonance


class StructureGrowth(Growth):
    """A `demand` with `weights` is for the gain alone."""

    def __init__(self, problem: Problem, space: StructureSpace, demand: Demand) -> None:
        self._task, self._frozen, self._space, self._demand = problem.task, problem.final, space, demand
        self._team, pencil, X0 = problem.form.team, space.pencil, problem.form.X0
        self._earlier: np.ndarray | None = None  # on rank 0: the last round's Y
        self._is_invariant, weights = False, list(demand.weights.values())
        space.basis.track(demand.tracked, {name: with_mass(M, pencil.mass) for name, M in demand.weights.items()})
        self._inputs = join([P.U for P in problem.quadratic.snapshots]) if weights else zeros(pencil.layout)
        ranks = [M.rank if isinstance(M, LowRank) else np.inf for M in weights]
        self._is_two_sided = sum(ranks) > 2 * self._inputs.shape[1]
        initial, observed = (block or zeros(pencil.layout) for block in (demand.initial, demand.observed))
        if self._is_two_sided:
            states = pencil.mass.T.solve_once(observed) if pencil.mass else observed
            space.take(self._inputs, states, is_transposed=True)
            space.take(pencil.times_mass(join([zeros(pencil.layout), *problem.crosses])), initial)
        elif weights:
            factors = join([*(M.U for M in weights if isinstance(M, LowRank)), *problem.crosses])
            space.take(pencil.times_mass(factors), X0.U if isinstance(X0, LowRank) else initial)
        else:
            space.absorb(demand.start, velocities_only=True)
            space.take(pencil.times_mass(demand.start), initial)

    def grow(self, iterate: Iterate) -> Extent:
        space, trend, shapes = self._space, iterate.trend, self._space.basis.shapes
        before, remaining = shapes.size, self._team.agree(trend.forecast()) - space.basis.size
        goal, is_solved = space.goal(remaining), iterate.equation is not None and not iterate.breakdown
        is_solved = is_solved and len(iterate.equation.H) == space.basis.size  # type: ignore[union-attr]
        if is_solved:
            count = space.affordable_poles(goal - before, remaining / 2)
            frequency, *poles = self._team.on_root(self._frequencies_of_change, iterate, count)
            space.place_poles(poles)
            if self._is_two_sided or not space.is_proportional:
                count = max((goal - before) // 4, space.sources) if self._is_two_sided else goal - before
                space.restart(self._defects(iterate, count + OVERSAMPLING), frequency, count)
        space.grow(goal)
        if is_solved and not self._demand.weights:
            space.basis.emphasise(lambda: iterate.largest, EPS / (SOLVE_SHARE * self._task.accuracy.nominal))
        is_stuck = shapes.size == before and iterate.equation is not None
        extent = Extent.after_round(space.basis, shapes.size >= shapes.most, is_stuck)
        self._is_invariant = extent.is_invariant
        return extent

    def _frequencies_of_change(self, iterate: Iterate, count: int) -> list[float]:
        """On rank 0 alone. Where Y has changed, in the norms that count: the median, and `count` even quantiles."""
        earlier, self._earlier = np.zeros((0, 0)) if self._earlier is None else self._earlier, iterate.final
        change, norms = (
            iterate.final - np.pad(earlier, (0, len(iterate.final) - len(earlier))),
            iterate.solved.measure.norms,
        )
        frequencies, modes = self._space.basis.modes()
        if norms.gain and self._demand.weights:
            change, gram = change @ norms.gain.B, norms.gain.gram
        else:
            change, gram = change if norms.probes is None else change @ norms.probes, norms.gram
        shares = np.sum((modes.T @ change) ** 2, axis=1) * np.sum(
            modes * (modes if gram is None else gram @ modes), axis=0
        )
        order = np.argsort(frequencies)
        sums, levels = np.cumsum(np.sqrt(shares[order]) + TINY), np.r_[0.5, (np.arange(count) + 0.5) / max(count, 1)]
        return frequencies[order][np.searchsorted(sums, levels * sums[-1])].tolist()

    def _defects(self, iterate: Iterate, count: int) -> list[Block]:
        """The equation's defect times sampled states and, for a basis with two sides, the defect of those states."""
        frozen, basis, pencil, equation = self._frozen, self._space.basis, self._space.pencil, iterate.equation
        assert equation is not None
        x, Yx, end = self._team.on_root(self._samples, iterate, count)
        A = pencil.A.assembled if isinstance(pencil.A, ModalDamping) else pencil.A  # the rest lies within the basis
        states, image = basis.partner @ x, basis.V @ Yx
        defect = A @ image - pencil.times_mass(basis.V @ (equation.H @ Yx + equation.Q @ x + equation.Y0 @ end))
        defect = defect + pencil.times_mass(frozen.drift @ image) if frozen.drift else defect
        defect = sum((with_mass(Q, pencil.mass) @ states for Q in frozen.sources), defect)
        defect = defect + with_mass(frozen.form.X0, pencil.mass) @ (basis.partner @ end) if end.any() else defect
        return [defect, A.T @ states - basis.dual @ (basis.H.T @ x)] if self._is_two_sided else [defect]

    def _samples(self, iterate: Iterate, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """On rank 0 alone. The coordinates x of random states, each as likely as it matters; Y x; and states for X₀."""
        measure, span, rng = iterate.solved.measure, self._task.span, np.random.default_rng(self._space.basis.size)
        assert iterate.equation is not None and iterate.Y is not None
        if self._demand.weights:  # those that the inputs reach
            poles = [*map(complex, self._space.poles)]
            probes = draw_probes(iterate.equation, iterate.Y, iterate.schedule.times, poles, -(-count // len(poles)))
            return probes.states, probes.costates, probes.terminal
        factors = [
            view.norms.R.T / view.allowed.max() for view in (measure, *measure.views) if view.norms.R is not None
        ]
        factors += [measure.norms.gain.scaled_B / measure.allowed_gain] if measure.norms.gain else []
        shares = iterate.schedule.times / span if span < np.inf else [1.0]
        parts = [share * sum(F @ rng.standard_normal((F.shape[1], count)) for F in factors) for share in shares]
        return sum(parts), sum(Y @ part for Y, part in zip(iterate.Y, parts, strict=True)), 0 * parts[0]

    def overlooked(self, iterate: Iterate) -> Finding:
        """What a mode outside the basis could add to X, if it may be undamped."""
        space, basis, pencil, span = self._space, self._space.basis, self._space.pencil, self._task.span
        if self._is_invariant or self._demand.weights or space.is_damped:
            return Finding(0.0)
        masses = pencil.mass.diagonal if pencil.mass else 1.0
        tests = random_block(pencil.layout, PROBES, seed=16) * (basis.metric.scales / masses / np.sqrt(PROBES))
        weighted, source = pencil.times_mass(tests), basis.coordinates(self._demand.source)
        coupling = basis.inner(pencil.A.T @ tests).T - basis.inner(weighted).T @ basis.H
        missed, schedule = frobenius(weighted.T @ basis.outside(self._demand.source)), iterate.schedule

        def error(height: float) -> float:
            H, start = iterate.closed_loop(basis.H, source) if span == np.inf else (basis.H, source)
            life = span if span < np.inf else LONGEST_LIFE / np.abs(np.linalg.eigvals(H).real).min()
            size = unseen_resonance(H, coupling, start, span, height) + missed**2 * life
            return iterate.solved.measure.excess_of_size(
                size * (schedule.elapsed[schedule.checked] / span if span < np.inf else np.ones(1))
            )

        return Finding(self._team.on_root(error, np.sqrt(space.structure.squared_frequencies[1])))

    def add(self, directions: Block) -> bool:
        return self._space.add(directions)

    def state(self) -> State:
        return self._space.state() | {"earlier": self._team.agree(self._earlier)}

    def restore(self, state: State) -> None:
        if "ritz" in state:
            self._space.restore(state)
            self._earlier = state["earlier"]
            return
        # An earlier release kept a first-order basis. Its columns are of use, but not the Y that goes with them.
        self._space.absorb(state["V"])
        for key in ("Y", "changes", "defects", "sizes", "rejections"):
            state.pop(key, None)

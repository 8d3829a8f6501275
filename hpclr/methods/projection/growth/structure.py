"""Constant coefficients and a structure: the basis is made of Ritz vectors, whether X or the gain alone is wanted.

With proportional damping and data of low rank, the Lanczos method reaches every response. Otherwise each round also
corrects along the defect of the last solution, which holds what dampers, gyroscopic terms or a wide weight add.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpclr.accuracy import SOLVE_SHARE, TINY
from hpclr.equations.side import with_mass
from hpclr.equations.task import State
from hpclr.krylov.space import Demand
from hpclr.krylov.structure.space import StructureSpace
from hpclr.linalg.block import Block, join, random_block, zeros
from hpclr.linalg.lowrank import LowRank
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.parts import Extent, Finding, Growth
from hpclr.methods.projection.problem import Problem
from hpclr.small.lyapunov import LyapunovSolver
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
        if self._is_two_sided:
            states = pencil.mass.T.solve_once(demand.observed) if pencil.mass else demand.observed
            space.take(self._inputs, states, is_transposed=True)
            space.take(pencil.times_mass(join([zeros(pencil.layout), *problem.crosses])), demand.initial)
        elif weights:
            factors = join([*(M.U for M in weights if isinstance(M, LowRank)), *problem.crosses])
            space.take(pencil.times_mass(factors), X0.U if isinstance(X0, LowRank) else demand.initial)
        else:
            space.take(pencil.times_mass(demand.start), demand.initial)

    def grow(self, iterate: Iterate) -> Extent:
        space, trend, shapes = self._space, iterate.trend, self._space.basis.shapes
        before, remaining = shapes.size, self._team.agree(trend.forecast()) - space.basis.size
        goal, is_solved = space.goal(remaining), iterate.equation is not None and not iterate.breakdown
        is_solved = is_solved and len(iterate.equation.H) == space.basis.size  # type: ignore[union-attr]
        may_place = space.is_worth_a_pole(remaining / 2)
        if is_solved and (frequency := self._team.on_root(self._frequency_of_change, iterate, may_place)):
            space.place_pole(frequency)
        needs_defect = self._is_two_sided or not space.is_proportional
        if is_solved and needs_defect:
            count = max((goal - before) // (2 + self._is_two_sided), 1)
            space.correct(self._defects(iterate, count + 2), count)
        space.grow(goal)
        if is_solved and not self._demand.weights:
            space.basis.emphasise(lambda: max(iterate.Y, key=frobenius), EPS / (SOLVE_SHARE * self._task.accuracy.nominal))
        is_stuck = shapes.size == before and iterate.equation is not None
        is_capped = shapes.size >= shapes.most
        self._is_invariant = space.basis.is_whole or (is_stuck and not is_capped)
        return Extent(space.basis.size, is_capped, is_capped or is_stuck, 0.0 if self._is_invariant else None)

    def _frequency_of_change(self, iterate: Iterate, is_wanted: bool) -> float | None:
        """On rank 0 alone. The mean on a logarithmic scale, over the modes, in the norms that count."""
        earlier, self._earlier = self._earlier, iterate.final
        if earlier is None or not is_wanted:
            return None
        change, norms = iterate.final - np.pad(earlier, (0, len(iterate.final) - len(earlier))), iterate.solved.measure.norms
        frequencies, modes = self._space.basis.modes()
        if norms.gain and self._demand.weights:
            change, gram = change @ norms.gain.B, norms.gain.gram
        else:
            change, gram = change if norms.probes is None else change @ norms.probes, norms.gram
        shares = np.sum((modes.T @ change) ** 2, axis=1) * np.sum(modes * (modes if gram is None else gram @ modes), axis=0)
        return float(np.exp(shares @ np.log(frequencies) / shares.sum())) if shares.sum() > 0 else None

    def _defects(self, iterate: Iterate, count: int) -> list[tuple[Block, bool]]:
        """Of the equation, times `count` states that matter. For two sides, also of the states' own equation."""
        frozen, basis, pencil, span = self._frozen, self._space.basis, self._space.pencil, self._task.span
        x, moved, kept, other_side = self._team.on_root(self._samples, iterate, count)
        V, U, X0 = basis.V, basis.partner, frozen.form.X0
        defect = pencil.A @ (image := V @ moved) - pencil.times_mass(V @ kept)
        defect = defect + pencil.times_mass(frozen.drift @ image) if frozen.drift else defect
        for weight, factor in [*((Q, 1.0) for Q in frozen.sources), *[(X0, 1 / span)] * self._is_two_sided]:
            defect = defect + with_mass(weight, pencil.mass) @ (U @ x) * factor
        if not self._is_two_sided:
            return [(defect, False)]
        states, inputs, slopes = other_side
        return [(defect, False), (pencil.A.T @ (U @ states) + self._inputs @ inputs - basis.dual @ slopes, True)]

    def _samples(self, iterate: Iterate, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
        """On rank 0 alone. Coordinates of states x, of Y x, and of what the projection makes of the two."""
        equation, measure, span = iterate.equation, iterate.solved.measure, self._task.span
        assert equation is not None and iterate.Y is not None
        size, norms = len(equation.H), measure.norms
        random: Callable[[int], np.ndarray] = lambda rows: rng.standard_normal((rows, count))
        rng, other_side = np.random.default_rng(size), tuple[np.ndarray, ...]()
        if self._demand.weights:  # those that the inputs reach in the closed loop
            loop = equation.closed_loop(iterate.final).T
            loop -= (1 / span + 2 * max(np.linalg.eigvals(loop).real.max(), 0) if span < np.inf else 0) * np.eye(size)
            gramian = LyapunovSolver(loop).solve(equation.G @ equation.G.T)
            values, vectors = np.linalg.eigh(gramian)
            factors = [vectors * np.sqrt(np.abs(values))]
            probe = vectors / np.sqrt(np.abs(values) + np.sqrt(EPS) * values[-1] + TINY) @ random(size)
            states = gramian @ probe
            inputs = equation.G.T @ probe / 2 - equation.S @ equation.G.T @ iterate.final @ states
            other_side = states, inputs, self._space.basis.H.T @ states + equation.G @ inputs
        else:
            factors = [view.norms.R.T / view.allowed.max() for view in (measure, *measure.views) if view.norms.R is not None]
            factors += [norms.gain.scaled_B / measure.allowed_gain] if norms.gain else []
        shares = iterate.schedule.times / span if span < np.inf else [1.0]
        parts = [share * sum(F @ random(F.shape[1]) for F in factors) for share in shares]
        x, moved = sum(parts), sum(Y @ part for Y, part in zip(iterate.Y, parts, strict=True))
        source = equation.Q + equation.Y0 / span * self._is_two_sided
        return x, moved, equation.H @ moved + source @ x, other_side

    def overlooked(self, iterate: Iterate) -> Finding:
        """What a mode outside the basis could add to X, if it may be undamped."""
        space, basis, pencil, span = self._space, self._space.basis, self._space.pencil, self._task.span
        if self._is_invariant or self._demand.weights or space.is_damped:
            return Finding(0.0)
        masses = pencil.mass.diagonal if pencil.mass else 1.0
        tests = random_block(pencil.layout, PROBES, seed=16) * (basis.metric.weights / masses / np.sqrt(PROBES))
        weighted, source = pencil.times_mass(tests), basis.coordinates(self._demand.source)
        coupling = basis.inner(pencil.A.T @ tests).T - basis.inner(weighted).T @ basis.H
        missed, schedule = frobenius(weighted.T @ basis.outside(self._demand.source)), iterate.schedule

        def error(height: float) -> float:
            H, start = iterate.closed_loop(basis.H, source) if span == np.inf else (basis.H, source)
            life = span if span < np.inf else LONGEST_LIFE / np.abs(np.linalg.eigvals(H).real).min()
            size = unseen_resonance(H, coupling, start, span, height) + missed**2 * life
            return iterate.solved.measure.excess_of_size(size * (schedule.elapsed[schedule.checked] / span if span < np.inf else np.ones(1)))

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

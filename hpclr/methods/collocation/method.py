"""Exponential collocation in a rational Krylov basis: the time stepper for every equation of the class.

A step writes X = V Y Wᵀ, in bases that start as those of X. With H = Vᵀ A V and K = Wᵀ B W, frozen at its middle,

    Y(s) = exp(sH) Y₀ exp(sKᵀ) + ∫₀ˢ exp((s − r) H) p(r) exp((s − r) Kᵀ) dr,

where the polynomial p interpolates the rest of the projected right side at five equidistant nodes. Fixed-point
iteration finds Y at the nodes, so the source is never split from A, and p's highest degree gives the error estimate.
With Anderson's acceleration it converges for stiff products too.
The bases then grow along the defect (I − V Vᵀ) X' until that is negligible.

The small equation's integrator is an exponential Runge–Kutta method of collocation type: Hochbruck and Ostermann,
Exponential integrators, Acta Numerica 19 (2010).
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpclr.equations.products import shares_of, stiff_part
from hpclr.equations.task import Task
from hpclr.equations.terms import Quadratic, between
from hpclr.errors import InputError
from hpclr.linalg.block import Block, columns, join, random_block, rotate, width
from hpclr.linalg.lowrank import LowRank, eigen_by_size
from hpclr.linalg.qr import kept_count, outside
from hpclr.methods.base import Method, Run
from hpclr.methods.collocation.basis import StepBasis
from hpclr.methods.collocation.enrichment import Enricher
from hpclr.methods.stepping.adaptive import AdaptiveSteps, matched_caution
from hpclr.methods.stepping.follower import Follower
from hpclr.methods.stepping.scheme import (
    MOST_COLUMNS,
    NOISE,
    EqualSteps,
    Scheme,
    StepTolerance,
    Trial,
    failing_safely,
    weighted_rank,
)
from hpclr.parallel import profile
from hpclr.small.anderson import Anderson
from hpclr.small.matrices import OVERFLOW, diagonalise, frobenius
from hpclr.small.steps import GENERIC
from hpclr.small.sylvester import NODES, DoublingFlow, ModalFlow

# The basis.
COPIES, VARYING_COPIES = 8, 14  # of the basis, with its images under A: at one node, or at each if A varies
ROOM_FACTOR, ROOM_EXTRA = 3, 30  # within a step the basis needs room well beyond `max_rank`
MOST_ENRICHMENTS = 60  # only ends a step whose defect stagnates
FIRST_SAMPLES, MOST_SAMPLES = 6, 96  # random columns a node in the defect's sketch, doubled while all are of use
SKETCHED_NODES = (0, NODES // 2, NODES - 1)
SPARE = 1e-6  # spare directions are kept down to this share of what is negligible
WEIGHTED = 1e-2  # and keep their weight down to this one: it is free, and a gain may rest on what is small in X
EXTRA_SPARES = 20  # beyond as many as the rank, they cost more than finding them again
# The iteration.
RESOLUTION = 3  # the iteration and the enrichment stop at this multiple of what truncation drops anyway
SWEEPS, PATIENT_SWEEPS = 12, 50  # a shorter step is cheaper than slow convergence, but equal steps have no such choice
FREE_SWEEPS = 2  # the change may grow during the first sweeps, while the guess is poor
HOPELESS = 30  # a step whose error is this many tolerances is rejected without completing its basis
STIFF_FEEDBACK = 0.3  # h ‖X P‖ above which the iteration would converge slowly, so X P joins the stiff part
MOST_GAIN_WEIGHT = 10  # the error of a regulator's gain, which may still be tiny, counts up to this times that of X
CONDITION_RANGE = (10, 1e4)  # of eigenvectors: always good enough below, never above
# The polynomial through all nodes less the one through all but the middle, at the middle.
TOP_DEGREE = np.array([1, -4, 6, -4, 1]) / 6


@dataclass(frozen=True, kw_only=True)
class Collocation(Method):
    """The general time stepper: exponential collocation, of order four or more even on stiff problems.

    It solves every kind of equation over a finite span, also with your own G or with coefficients that vary in time.
    A must not be a `Propagator`. Pass it as the `method` of `solve`. See docs/methods.md.

    Parameters
    ----------
    steps : int, optional
        Take this many equal steps, without error control. By default the step size follows the tolerance.
    max_rank : int, optional
        The highest rank that X may have. The default is 1000, or less if memory is short.

    Examples
    --------
    The equation X' = −2 X + 2 with X(0) = 0 has X(1) = 1 − exp(−2).

    >>> solution = hpclr.solve(hpclr.Lyapunov(-1, Q=2), (0, 1), method=hpclr.Collocation())
    >>> round(solution[-1].trace(), 4)
    0.8647
    """

    steps: int | None = None
    max_rank: int | None = None
    name = "collocation"

    def __post_init__(self) -> None:
        self._require_counts("steps", "max_rank")

    def start(self, task: Task) -> Run:
        if task.form.left.propagator or task.form.right.propagator:
            raise InputError("collocation needs products with A; with a Propagator use Strang or Lie")
        scheme = functools.partial(_Scheme, max_rank=self.max_rank)
        return EqualSteps(task, scheme(task), self.steps) if self.steps else AdaptiveSteps(task, scheme)


@dataclass
class _Stages:
    Y: np.ndarray  # at each node
    free_mean: np.ndarray  # the mean of the solution without G, which shows transients that die before the first node
    norm: float
    error: float


class _Scheme(Scheme):
    order = 5
    caution = matched_caution(order)

    def __init__(self, task: Task, max_rank: int | None) -> None:
        form = self._form = task.form
        # The bases keep their images under constant factors, and −X P X never leaves them.
        constant = [term for term in form.products if not term.depends_on_time]
        self._products = [(C(task.start), D(task.start)) for C, D in (term.factors for term in constant)]
        self._others = form.with_terms([term for term in form.terms if term not in [*constant, *form.entrywise]])
        self._leaving = form.with_terms([t for t in form.terms if t not in constant and not isinstance(t, Quadratic)])
        factors = [[pair[side] for pair in self._products] for side in range(2)]
        self._factors = [factors[0] + factors[1]] if form.symmetric else factors
        widest = task.most_columns((COPIES if form.left.constant else VARYING_COPIES) + len(constant), MOST_COLUMNS)
        self.most = min(max_rank or widest, *form.shape)
        self._widest = ROOM_FACTOR * max_rank + ROOM_EXTRA if max_rank else widest
        sides = (form.left,) if form.symmetric else (form.left, form.right)
        self._shares = shares_of(form.products, task.start + GENERIC * task.span)[: len(sides)]
        stiff = [stiff_part(side, shares) for side, shares in zip(sides, self._shares, strict=True)]
        enrichers = {part: Enricher(part, task.span) for part in stiff}
        self._sides = [(side, enrichers[part]) for side, part in zip(sides, stiff, strict=True)]
        self._follower = Follower(task)
        self.details = {}

    def attempt(self, t: float, h: float, X: LowRank, accuracy: StepTolerance) -> Trial:
        return failing_safely(lambda: self._step(t, h, X, accuracy, may_reject=True))

    def step(self, t: float, h: float, X: LowRank, accuracy: StepTolerance, first: bool) -> Trial:
        trial = failing_safely(lambda: self._step(t, h, X, accuracy, may_reject=False))
        # The iteration can converge for a step that is far too long for G.
        is_useless = trial.X is not None and trial.error > max(trial.X.norm(), X.norm())
        return Trial(None, np.inf) if is_useless else trial

    def _step(self, t: float, h: float, X: LowRank, accuracy: StepTolerance, may_reject: bool) -> Trial:
        form, times = self._form, np.linspace(t, t + h, NODES)
        starts = zip(self._sides, (X.U, X.V), self._factors, strict=False)
        bases = [StepBasis(side, times, V, factors) for (side, _), V, factors in starts]
        self._follower.begin(t, h, X)
        for _, enricher in self._sides:
            enricher.prepare(t, h)
        # Caution is for the error in time. That of the basis has its own margins, and is the dearer one to reduce.
        in_space = accuracy._replace(cut=accuracy.cut / self.caution) if may_reject else accuracy
        Y, samples = np.array([X.S] * NODES), FIRST_SAMPLES
        for enrichment in range(MOST_ENRICHMENTS):
            V, W = bases[0].V, bases[-1].V
            Y = np.pad(Y, ((0, 0), (0, width(V) - Y.shape[1]), (0, width(W) - Y.shape[2])))
            sweeps = SWEEPS if may_reject and not form.products else PATIENT_SWEEPS
            stages = self._collocate(times, bases, Y, accuracy, sweeps)
            if stages is None:
                return Trial(None, np.inf)
            Y, tolerance = stages.Y, RESOLUTION * in_space.negligible(stages.norm)
            if may_reject and enrichment and stages.error > HOPELESS * accuracy.allowed(stages.norm):
                return Trial(LowRank(V, Y[-1], W), stages.error)
            is_fitted = self._follower.fit(V, W, times, Y, tolerance / h)
            defects = [self._defect(times, bases, stages, index, samples, enrichment) for index in range(len(bases))]
            if not all(np.isfinite(defect.norm()) for defect in defects):
                return Trial(None, np.inf)
            findings = [
                enricher.examine(basis.V, defect, stages.norm, tolerance, max(self._widest - width(basis.V), 0))
                for (_, enricher), basis, defect in zip(self._sides, bases, defects, strict=True)
            ]
            if is_fitted and all(directions is None for _, directions in findings):
                break
            for basis, (_, directions) in zip(bases, findings, strict=True):
                if directions is not None:
                    basis.extend(directions)
                    if width(directions) >= len(SKETCHED_NODES) * samples:
                        samples = min(2 * samples, MOST_SAMPLES)
            self._follower.follow([directions for _, directions in findings])
        assert stages is not None
        unresolved = max(error for error, _ in findings)
        is_capped = max(width(basis.V) for basis in bases) >= self._widest
        unresolved = unresolved if unresolved > tolerance else 0.0
        weighted = WEIGHTED if may_reject else 1.0  # equal steps give their states as outputs, with no compression
        left, S, right, lost = form.team.on_root(self._pruned, Y, in_space.negligible(stages.norm), weighted)
        U = rotate(V, left)
        result = LowRank(U, S, U if form.symmetric else rotate(W, right))
        return Trial(
            result, stages.error + (0.0 if is_capped else unresolved), lost + (unresolved if is_capped else 0.0)
        )

    def _pruned(
        self, Y: np.ndarray, negligible: float, weighted: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The end of the step as left S rightᵀ with a diagonal S, and what the cap on the rank has cut off.

        Directions that mattered earlier in the step stay as spares: the next step would have to find them again.
        They have no weight, unless it is above the share `weighted` of what is negligible.
        """
        if self._form.symmetric:
            values, left = eigen_by_size(Y[-1], self._form.definite)
            right = left
        else:
            left, values, right = np.linalg.svd(Y[-1])
            right = right.T
        needed, noise = kept_count(values, negligible), NOISE * frobenius(values)
        lost, widest = frobenius(values[self.most : needed]), 2 * min(needed, self.most) + EXTRA_SPARES
        rank = min(max(needed, kept_count(values, max(weighted * negligible, noise))), self.most, widest)

        def with_spares(vectors: np.ndarray, stages: np.ndarray) -> np.ndarray:
            spares, sizes, _ = np.linalg.svd(vectors[:, rank:].T @ np.hstack(list(stages)), full_matrices=False)
            count = min(kept_count(sizes, max(SPARE * negligible, noise)), widest - rank)
            return np.hstack([vectors[:, :rank], vectors[:, rank:] @ spares[:, :count]])

        left = with_spares(left, Y[1:])
        right = left if self._form.symmetric else with_spares(right, Y[1:].transpose(0, 2, 1))
        S = np.zeros((left.shape[1], right.shape[1]))
        S[:rank, :rank] = np.diag(values[:rank])
        return left, S, right, lost

    def finish(self, t: float, h: float, X: LowRank) -> LowRank:
        kept = slice(weighted_rank(X))
        U = columns(X.U, kept)
        return LowRank(U, X.S[kept, kept], U if X.V is X.U else columns(X.V, kept))

    def _collocate(
        self, times: np.ndarray, bases: list[StepBasis], Y: np.ndarray, accuracy: StepTolerance, sweeps: int
    ) -> _Stages | None:
        """Solve the projected equation by fixed-point iteration from the guess Y. None if that diverges."""
        form, h, Y0 = self._form, times[-1] - times[0], Y[0]
        if not Y0.size:
            return _Stages(Y, Y0, 0.0, 0.0)
        V, W = bases[0].V, bases[-1].V
        projections = [[image.projection for image in basis.stiff] for basis in bases]
        frozen, middle = [H[len(H) // 2] for H in projections], times[NODES // 2]
        for side, basis in enumerate(bases):
            for share in self._shares[side]:
                frozen[side] = frozen[side] + share.weight(middle) * basis.projection(share.stiff(middle))
        feedbacks = [between(V, P, V) for P in form.coefficients(Quadratic, times[0])]
        for P in feedbacks:
            closed_loop = Y0 @ P  # the linear part of −X P X, which may be stiff too
            if form.team.agree(h * frobenius(closed_loop) > STIFF_FEEDBACK):
                frozen = [frozen[0] - closed_loop]
        rests = [np.array(H) - stiff for H, stiff in zip(projections, frozen, strict=True)]
        has_rest = form.team.agree(any(rest.any() for rest in rests))
        flow = self._flow(frozen, h / (NODES - 1), accuracy.rtol * accuracy.cut)
        G = self._others.project(times, V, W)
        products = [(bases[0].projection(C), bases[-1].projection(D).T) for C, D in self._products]
        entrywise = [term.cross.small(V, W, V.T.__matmul__, W.T.__matmul__) for term in form.entrywise]

        def value(node: int, Y: np.ndarray) -> np.ndarray:
            with form.team.together() if entrywise else contextlib.nullcontext():
                return sum((function(times[node], Y) for function in entrywise), G[node](Y))

        first, changes, anderson = value(0, Y0), list[float](), Anderson(Y.size)
        for _ in range(sweeps):
            values = np.array([first, *(value(node, Y[node]) for node in range(1, NODES))])
            with profile.SMALL:
                for C, D in products:
                    values = values + C @ Y @ D
                if has_rest:
                    values = values + rests[0] @ Y + Y @ rests[-1].transpose(0, 2, 1)
                previous, Y = Y, flow.march(Y0, values)
                Y = (Y + Y.transpose(0, 2, 1)) / 2 if form.symmetric else Y
            change, norm = form.team.agree((max(map(frobenius, Y - previous)), frobenius(Y[-1])))
            changes.append(change)
            diverges = len(changes) > FREE_SWEEPS + 1 and change > max(
                *changes[-FREE_SWEEPS - 1 : -1], accuracy.allowed(norm)
            )
            if diverges or not change < OVERFLOW:
                return None
            if not (has_rest or form.depends_on_state) or change <= RESOLUTION * accuracy.negligible(norm):
                change = 0.0
                break
            if len(changes) < sweeps:
                Y = form.team.on_root(anderson.next, previous, Y - previous)
        if change > accuracy.allowed(norm):
            return None
        with profile.SMALL:
            top = np.zeros_like(values)
            top[NODES // 2] = np.tensordot(TOP_DEGREE, values, 1)
            deviation = flow.march(0 * Y0, top)[-1]
            error = frobenius(deviation)
            for P in feedbacks if form.feedback else ():
                in_gain = norm * frobenius(deviation @ P) / (frobenius(Y[-1] @ P) or np.inf)
                error = max(error, min(in_gain, MOST_GAIN_WEIGHT * error))
            error += change
            free_mean = flow.march(0 * Y0, np.array([Y0 / h] * NODES))[-1]
        return _Stages(Y, free_mean, norm, form.team.agree(error))

    def _flow(self, frozen: list[np.ndarray], spacing: float, accuracy: float) -> ModalFlow | DoublingFlow:
        worst_condition = np.clip(np.sqrt(accuracy / 1e-16), *CONDITION_RANGE)  # it amplifies rounding on each side
        eigen = self._form.team.on_root(lambda: [diagonalise(H, worst_condition) for H in frozen])
        with profile.SMALL:
            left, right = eigen[0], eigen[-1]
            return ModalFlow(left, right, spacing) if left and right else DoublingFlow(frozen[0], frozen[-1], spacing)

    def _defect(
        self, times: np.ndarray, bases: list[StepBasis], stages: _Stages, side: int, samples: int, seed: int
    ) -> Block:
        """A random sketch of the part of X' that lies outside the basis of one side, at three nodes."""
        own, other = bases[side], bases[-1 - side].V
        count = len(SKETCHED_NODES) * samples
        probe = random_block(other.layout, count, seed=100 + seed) * count**-0.5  # so the sketch has the defect's norm
        shares = {node: slice(index * samples, (index + 1) * samples) for index, node in enumerate(SKETCHED_NODES)}

        def by_node(Y: Sequence[np.ndarray] | np.ndarray, right: Block) -> list[np.ndarray]:
            """Y rightᵀ probe, where each node has its own columns of the probe."""
            overlaps = right.T @ probe
            return [(Y[node].T if side else Y[node]) @ overlaps[:, share] for node, share in shares.items()]

        def G(node: int) -> Block:
            X = LowRank(bases[0].V, stages.Y[node], bases[-1].V)
            return self._leaving.G(times[node], X, columns(probe, shares[node]), transposed=bool(side))

        moved = by_node([stages.free_mean, *stages.Y[1:]], other)
        if len(own.stiff) == 1:
            sketch = own.stiff[0].block @ np.hstack(moved)
        else:
            sketch = join([own.stiff[node].block @ part for node, part in zip(shares, moved, strict=True)])
        for pair in self._products:
            near, far = own.factors[pair[side]], bases[-1 - side].factors[pair[1 - side]]
            sketch = sketch + near.block @ np.hstack(by_node(stages.Y, far.block))
        return outside(own.V, sketch + join([G(node) for node in shares]))

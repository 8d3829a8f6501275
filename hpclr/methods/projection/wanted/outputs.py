"""From the small solution to what the user gets at every output: X, compressed, and the gain."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpclr.accuracy import ACCEPTED, ENOUGH, NEGLIGIBLE, TINY
from hpclr.equations.task import Task
from hpclr.linalg.block import Block, columns
from hpclr.linalg.lowrank import LowRank, zero
from hpclr.linalg.qr import Factorised, qr
from hpclr.methods.base import Output, Result
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.parts import Verdict
from hpclr.methods.projection.wanted.compression import compress
from hpclr.methods.projection.wanted.continuous import Continuous
from hpclr.parallel import profile
from hpclr.parallel.memory import require_memory_on_each_rank
from hpclr.small.matrices import congruence, frobenius
from hpclr.small.samples import Samples, sample
from hpclr.verification.report import Because, Cause

SOUND_GRAM = 300.0  # up to this condition of V, its Gram matrix orthonormalises it well enough
USABLE_GRAM = SOUND_GRAM**2  # and up to this, well enough to choose the few columns that are then orthonormalised


def sample_outputs(task: Task, iterate: Iterate, breaks: Sequence[float]) -> Samples:
    """Collective. Y at all outputs on rank 0, and nothing on the others."""

    def is_negligible(error: np.ndarray, Y: np.ndarray) -> bool:
        return iterate.solved.measure.excess_at(error, Y) <= NEGLIGIBLE

    team, schedule, samples = task.form.team, iterate.schedule, Samples([], None)
    with team.together(), team.lending_cores(), profile.SMALL:
        if team.rank == 0:
            samples = sample(iterate.solved.solution, schedule.elapsed, schedule.unit, is_negligible, breaks)
    return samples


def result_with_X(
    task: Task,
    V: Block,
    iterate: Iterate,
    verdict: Verdict,
    max_rank: int | None,
    breaks: Sequence[float] = (),
    emphasis: np.ndarray | None = None,
) -> Result:
    """Collective. The result with X at all outputs, but no residual yet.

    If the norm has an `emphasis`, the factor of X is orthonormal in that weighted norm.
    """
    schedule, samples = iterate.schedule, sample_outputs(task, iterate, breaks)
    U, cores, cut = _compressed(task, V, iterate, samples, max_rank, emphasis)
    states = [LowRank(U, core) if core.any() else zero(U.layout) for core in cores]

    excess, numbers = verdict.errors[: len(schedule.checked)], np.arange(len(cores))
    after, before = np.searchsorted(schedule.checked, numbers), np.searchsorted(schedule.checked, numbers, "right") - 1
    norms = np.array([frobenius(core) for core in cores])
    absolute = (np.maximum(excess[after], excess[before]) + cut) * task.accuracy.of_X(norms)
    errors = task.form.team.agree(np.where(norms > 0, absolute / np.maximum(norms, TINY), 0.0))

    shortfall = None if excess.max() + cut <= ACCEPTED else verdict.shortfall
    if cut > ENOUGH and U.shape[1] == max_rank:
        shortfall = Because(Cause.RANK_CAP, (max_rank,))
    gains = gains_of(task, V, samples) or [None] * len(states)
    is_of_use = task.span < np.inf or task.is_regulator  # a steady regulator needs it for `cost`
    continuous = Continuous(task, V, iterate, breaks) if is_of_use else None
    return Result(list(map(Output, states, gains, errors)), shortfall, continuous, emphasis=emphasis)


def _compressed(
    task: Task, V: Block, iterate: Iterate, samples: Samples, max_rank: int | None, emphasis: np.ndarray | None
) -> tuple[Block, list[np.ndarray], float]:
    """One orthonormal basis, the core of each output, and the error of the cut in tolerances."""
    team, cores = task.form.team, list[np.ndarray]()
    weights = 1.0 if emphasis is None else emphasis
    condition = team.on_root(lambda: _condition(iterate.solved.measure.norms.R))
    factorised = None if condition < USABLE_GRAM else Factorised(V * weights)  # which takes as much memory again

    def cut_all() -> tuple[np.ndarray | None, float]:
        nonlocal cores
        measure = iterate.solved.measure
        R = factorised.R if factorised else measure.norms.R
        W, cores, cut = compress(task, samples.states, R, measure, max_rank, V.shape[0] == V.shape[1])
        return W if factorised or R is None or W is None else np.linalg.solve(R, W), cut

    W, cut = team.on_root(cut_all)
    if factorised and W is not None:
        U = factorised.times(W)
    else:
        U = Block(V.layout, ((V if W is None else V @ W) * weights).local, orthonormal=True)
        if condition > SOUND_GRAM:
            U, R = qr(U.with_local(U.local))
            cores = [congruence(R, core) for core in cores]
    U = U if emphasis is None else U * (1 / emphasis)
    count, rank = len(iterate.schedule.elapsed), U.shape[1]
    require_memory_on_each_rank(team, 8.0 * count * rank**2, f"a result of rank {rank} at {count:,} times")
    cores = samples.spread(cores) if team.rank == 0 else [np.zeros(0)] * count
    return U, [team.agree(core) for core in cores], cut  # one by one, as all together may exceed the size of a message


def _condition(R: np.ndarray | None) -> float:
    """The condition number of R with normalised columns, since their lengths do a Cholesky factor no harm."""
    return 1.0 if R is None else float(np.linalg.cond(R / np.linalg.norm(R, axis=0)))


def gains_of(task: Task, V: Block, samples: Samples) -> list[Block | None]:
    """Collective. The transposed gains, from the `samples` of rank 0. They do not suffer from the compression of X."""
    feedback = task.form.feedback
    if not feedback:
        return []
    if not feedback.weights.constant:

        def gain(index: int, t: float) -> Block:
            B = V.T @ feedback.weights(t).B
            return feedback.gain_from(t, V @ task.form.team.on_root(lambda: samples.output(index) @ B))

        return [gain(index, t) for index, t in enumerate(task.times)]
    B = V.T @ feedback.weights(0).B
    samples = samples._replace(weights=task.form.team.agree(samples.weights))
    products = V @ task.form.team.on_root(lambda: np.hstack([Y @ B for Y in samples.states]))
    inputs = B.shape[1]
    parts = [slice(k * inputs, (k + 1) * inputs) for k in range(task.form.team.agree(len(samples.states)))]
    gains = [feedback.gain_from(0, columns(products, part)) for part in parts]
    return [V.with_local(local) for local in samples.spread([gain.local for gain in gains])]

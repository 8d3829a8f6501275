"""From the small solution to what the user gets: X and the gain at every output, with error estimates."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpclr.equations.task import Task
from hpclr.linalg.block import Block, columns
from hpclr.linalg.lowrank import LowRank, zero
from hpclr.linalg.qr import Factorised, qr
from hpclr.methods.base import Output, Run, Step
from hpclr.methods.projection.compression import compress
from hpclr.methods.projection.continuous import Continuous
from hpclr.methods.projection.problem import obstacle
from hpclr.methods.projection.small_solver import SmallSolver
from hpclr.parallel.memory import require_memory_on_each_rank
from hpclr.small.matrices import congruence, frobenius
from hpclr.small.samples import Samples, sample

ROUNDING_LIMITS = "rounding errors limit the accuracy: the problem is too stiff or too sensitive for this tolerance"
ACCEPTED = 3.0  # the estimated excess that still counts as success; the promise is 10
INTERPOLATION = 0.05  # the share of the tolerance for outputs between exact states
SOUND_GRAM = 300.0  # up to this condition of V, its Gram matrix orthonormalises it well enough
USABLE_GRAM = 1e5  # and up to this, well enough to choose the few columns that are then orthonormalised


@dataclass
class Result:
    outputs: list[Output]
    failure: str  # why the tolerance was not reached
    continuous: Continuous | None
    is_rank_capped: bool
    residual: float | None = None
    rightmost_pole: complex | None = None
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def last_state(self) -> LowRank:
        assert self.outputs[-1].X is not None
        return self.outputs[-1].X

    @property
    def error(self) -> float:
        return max(output.error for output in self.outputs)


class WholeHorizonRun(Run):
    """A run whose steps improve the solution at all times, and whose outputs all come with the last step."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._outputs: list[Output] = []

    def _step(self, size: int, error: float) -> Step:
        return Step(float(self.task.times[-1]), 0.0, size, min(error, 1.0))

    def _conclude(self, result: Result, size: int) -> Step:
        self._outputs, self.failure, self.continuous = result.outputs, result.failure, result.continuous
        self.residual, self.rightmost_pole, self.details = result.residual, result.rightmost_pole, result.details
        return self._step(size, result.error)

    def output(self, index: int) -> Output | None:
        return self._outputs[index] if self._outputs else None


def sample_outputs(small: SmallSolver) -> Samples:
    """On rank 0."""
    _, solution, measure = small.solved

    def is_negligible(error: np.ndarray, Y: np.ndarray) -> bool:
        return measure.excess_at(Y, error) <= INTERPOLATION

    return sample(solution, small.schedule.elapsed, small.schedule.unit, is_negligible, small.breaks)


def finish(task: Task, V: Block, small: SmallSolver, excess: np.ndarray, cause: str, max_rank: int | None) -> Result:
    """Collective. `excess` is the estimate at the checked times, and `cause` is to blame if that is too large."""
    team, schedule, is_whole = task.form.team, small.schedule, V.shape[0] == V.shape[1]
    samples = Samples([], None)
    compressed: Any = None

    def sample_all() -> float:
        nonlocal samples
        samples, measure = sample_outputs(small), small.solved.measure
        return 1.0 if measure.norms.R is None else float(np.linalg.cond(measure.norms.R))

    condition = team.on_root(sample_all)
    factorised = None if condition < USABLE_GRAM else Factorised(V)  # which takes as much memory again

    def compress_all() -> tuple[np.ndarray | None, float]:
        nonlocal compressed
        measure = small.solved.measure
        R = factorised.R if factorised else measure.norms.R
        compressed = compress(task, samples.states, R, measure, max_rank, is_whole)
        W = compressed.W if factorised or R is None else np.linalg.solve(R, compressed.W)
        return W, compressed.excess

    W, cut = team.on_root(compress_all)
    U = factorised.times(W) if factorised else Block(V.layout, (V if W is None else V @ W).local, orthonormal=True)  # type: ignore[arg-type]
    if not factorised and condition > SOUND_GRAM:
        U, R = qr(U.with_local(U.local))
        compressed = compressed and compressed._replace(cores=[congruence(R, core) for core in compressed.cores])
    count, rank = len(schedule.elapsed), U.shape[1]
    require_memory_on_each_rank(team, 8.0 * count * rank**2, f"a result of rank {rank} at {count:,} times")
    cores: list[Any] = samples.spread(compressed.cores) if team.rank == 0 else [None] * count
    cores = [team.agree(core) for core in cores]  # one by one, as all together may exceed the size of a message
    states = [LowRank(U, core) if core.any() else zero(U.layout) for core in cores]

    excess = excess[: len(schedule.checked)]
    numbers = np.arange(len(cores))
    after, before = np.searchsorted(schedule.checked, numbers), np.searchsorted(schedule.checked, numbers, "right") - 1
    norms = np.array([frobenius(core) for core in cores])
    absolute = (np.maximum(excess[after], excess[before]) + cut) * task.accuracy.of_X(norms)
    errors = team.agree(np.where(norms > 0, absolute / np.maximum(norms, 1e-300), 0.0))

    is_rank_capped = cut > ACCEPTED - 1 and U.shape[1] == max_rank
    failure = f"the solution needs a rank above {max_rank}, the cap" if is_rank_capped else ""
    failure = failure or ("" if excess.max() + cut <= ACCEPTED else cause)
    gains = gains_of(task, V, samples) or [None] * len(states)
    solution = small.solved.solution if team.rank == 0 else None
    is_varying = task.form.feedback and not task.form.feedback.weights.constant
    inputs = team.on_root(lambda: np.linalg.qr(small.solved.projected.equation.G)[0]) if is_varying else None
    equation = small.solved.projected.equation if team.rank == 0 and not obstacle(task.form) else None
    is_of_use = task.span < np.inf or task.is_regulator  # a steady one, for the cost
    continuous = Continuous(task, V, solution, schedule, small.breaks, inputs, equation) if is_of_use else None
    return Result(list(map(Output, states, gains, errors)), failure, continuous, is_rank_capped)


def gains_of(task: Task, V: Block, samples: Samples) -> list[Block | None]:
    """Transposed. They come from the `samples` of rank 0, before compression."""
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

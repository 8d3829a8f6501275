"""X = V Y Wᵀ, with a basis on each side, compressed at the outputs and available at any time."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from hpclr.accuracy import ACCEPTED, COMPRESSION
from hpclr.equations.task import Task
from hpclr.krylov.basis import Basis
from hpclr.krylov.space import KrylovSpace
from hpclr.linalg.block import Block
from hpclr.linalg.lowrank import LowRank, truncate
from hpclr.linalg.qr import qr
from hpclr.methods.base import Output, Result
from hpclr.methods.projection.iterate import Iterate
from hpclr.methods.projection.parts import Verdict
from hpclr.parallel import profile
from hpclr.small.matrices import frobenius, symmetric_part
from hpclr.small.riccati import SmallSolution
from hpclr.verification.defect import sylvester_residual
from hpclr.verification.report import Because, Cause


def _orthonormal(basis: Basis) -> tuple[Block, np.ndarray]:
    """Collective. Q and R with V = Q R."""
    return qr(Block(basis.V.layout, basis.V.local, orthonormal=basis.metric.weights is None))


class _Lifted:
    """X as a function of the equation's time. Collective. Only rank 0 has the `solution`."""

    def __init__(self, task: Task, bases: Sequence[Basis], solution: SmallSolution | None) -> None:
        self._task, self._solution, self._factors = task, solution, [_orthonormal(basis) for basis in bases]
        self.cut = 0.0 if task.residual else COMPRESSION  # the least cut would show in the residual

    def __call__(self, t: float) -> LowRank:
        (V, R), (W, P), task = self._factors[0], self._factors[-1], self._task

        def core() -> np.ndarray:
            assert self._solution is not None
            S = R @ self._solution.at(t - task.start) @ P.T
            return symmetric_part(S) if V is W else S

        X = LowRank(V, task.form.team.on_root(core), W)
        return truncate(X, self.cut * task.rtol * task.form.scaling.share(X), self.cut * task.atol)


class WantedTwoSided:
    """A `Wanted`. There is one of the `spaces` for each side, or one for both. G is the source."""

    def __init__(self, task: Task, spaces: Sequence[KrylovSpace], G: LowRank, max_rank: int | None) -> None:
        self._task, self._team, self._spaces, self._G, self._max_rank = task, task.form.team, spaces, G, max_rank

    def _X(self, iterate: Iterate) -> LowRank:
        V, Y = self._spaces[0].basis.V, self._team.on_root(lambda: iterate.final)
        return LowRank(V, Y, V if len(self._spaces) == 1 else self._spaces[1].basis.V)

    def residual(self, iterate: Iterate) -> float:
        return sylvester_residual(self._task, self._X(iterate), self._G)

    def preview(self, iterate: Iterate) -> Callable[[], LowRank | None]:
        X = self._X(iterate)
        return lambda: truncate(X)

    def result(self, iterate: Iterate, verdict: Verdict) -> Result:
        task, checked, most = self._task, iterate.schedule.checked, self._max_rank
        solution = iterate.solved.solution if self._team.rank == 0 else None
        at = _Lifted(task, [space.basis for space in self._spaces], solution)
        errors = np.interp(np.arange(len(task.times)), checked, np.minimum(verdict.errors[: len(checked)], 1e300))
        outputs, worst, shortfall = [], float(verdict.errors.max()), verdict.shortfall
        for t, own in zip(task.times, errors, strict=True):
            X = at(t)
            norm, lost = (self._team.agree(frobenius(np.diag(X.S)[first:])) for first in (0, most or X.rank))
            X, allowed = truncate(X, max_rank=most) if lost else X, task.accuracy.of_X(norm)
            error = float(own + at.cut + lost / allowed)
            if error > ACCEPTED and lost / allowed > worst and shortfall is verdict.shortfall:
                shortfall = Because(Cause.RANK_CAP, (most,)) if t == np.inf else Because(Cause.RANK_CAP_AT, (most, t))
            worst = max(worst, error - at.cut)
            outputs.append(Output(X, None, min(error * allowed / norm, 1.0) if norm else float(error > ACCEPTED)))
        with profile.checking():
            residual = sylvester_residual(task, X, self._G) if task.span == np.inf else None
        return Result(outputs, None if worst + at.cut <= ACCEPTED else shortfall, residual=residual, between=at)

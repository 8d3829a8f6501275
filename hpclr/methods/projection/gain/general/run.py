"""The gain alone, for weights of any rank, with noise or varying coefficients.

As in `gain/run.py`, the small equation has all of Vᵀ Q V and of the terminal value, and only the gain is measured. The
rounds are those of `general/run.py`, with a basis that grows on two sides (enrichment.py).
"""

from __future__ import annotations

import numpy as np

from hpclr.equations.task import Task
from hpclr.linalg.block import Block
from hpclr.methods.base import Step
from hpclr.methods.projection.gain.general.enrichment import GainEnrichment
from hpclr.methods.projection.gain.general.problem import GeneralGainProblem
from hpclr.methods.projection.gain.general.solver import GainSolver, SteadyGainSolver
from hpclr.methods.projection.gain.result import Cost, GainOnlyRun
from hpclr.methods.projection.general.enrichment import Finding
from hpclr.methods.projection.general.guards import Guards
from hpclr.methods.projection.general.rounds import Rounds
from hpclr.methods.projection.judge import Verdict
from hpclr.methods.projection.resonance import LONGEST_LIFE
from hpclr.small.general import GeneralRiccati

LONG_LOOKS = 2  # for modes that ring far longer than the slowest one of a steady state


class _GainGuards(Guards):
    _growth: GainEnrichment
    _looks = 0

    def ringing(self, equation: GeneralRiccati) -> Finding:
        """Where all modes ring, no basis can rule out one that lives far longer, so only the first looks try."""
        self._looks += 1
        is_open_ended = self._task.span == np.inf and self._looks <= LONG_LOOKS
        return self._growth.ringing(LONGEST_LIFE if is_open_ended else 1.0)


class GeneralGainRun(Rounds, GainOnlyRun):
    def __init__(self, task: Task, most: int, observed: Block | None = None) -> None:
        self._most, self._observed = most, observed
        super().__init__(task)

    def _parts(self, smallness: float) -> tuple[GeneralGainProblem, GainEnrichment, GainSolver, Guards]:
        task, problem = self.task, GeneralGainProblem(self.task, self._observed, smallness)
        growth = GainEnrichment(problem, self._most, task.span)
        small = (GainSolver if task.span < np.inf else SteadyGainSolver)(task, problem)
        return problem, growth, small, _GainGuards(task, problem, growth, small)

    def _finish(self, verdict: Verdict) -> Step:
        task, growth, small = self.task, self._growth, self._small
        assert self.form.feedback is not None
        self.cost = Cost(GeneralGainRun, task, self._most, growth.state())
        description, defect = growth.solver.description, self._judge.defects.changes[-1] * task.rtol
        growth.release()
        inputs = None
        if not self.form.feedback.weights.constant:
            inputs = self.form.team.on_root(lambda: np.linalg.qr(small.solved.projected.equation.G)[0])
        result = self._gains(growth.basis.V, small, verdict, defect, description, inputs=inputs)
        return self._conclude(result, growth.basis.size)

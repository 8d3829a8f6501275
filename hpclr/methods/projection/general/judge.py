"""Judge each round with noise or varying coefficients, and say how accurate the steps of the next must be.

    error ≈ max(the change of Y from the last round, what the defect shows)

While the defect is large the steps are rough, since they only have to show directions. Then they meet the tolerance,
and are tighter in each round, so that the change shows the errors of the basis, the steps and rounding together. Unlike
`projection/judge.py`, this has the defect in every round, and no separate measure of rounding. A solution that is to be
the last must pass guards.py.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpclr.linalg.block import Block, join
from hpclr.methods.projection.convergence import Convergence
from hpclr.methods.projection.general.enrichment import Enrichment, Finding
from hpclr.methods.projection.general.guards import Guards
from hpclr.methods.projection.general.solver import GeneralSolver
from hpclr.methods.projection.judge import DEFECT_LIMIT, MOST_REJECTIONS, Verdict
from hpclr.methods.projection.outputs import ACCEPTED, ROUNDING_LIMITS
from hpclr.parallel import profile
from hpclr.small.general import GeneralRiccati

ACCURATE = 10.0  # tolerances in a step; its estimate is of a far lower order than its error
TIGHTENING = 4.0  # from each round to an accurate one
LEAST_LOOSENESS = 1e-6  # tighter steps than these are not what an error comes of
MOST_UNDERRATED = 10.0  # the factor by which the error, above all of the gain, may exceed what the defect shows
GOOD_ENOUGH = ACCEPTED - 1  # for a change, which is the error of the round before; compression takes the rest
PROGRESS, MOST_IDLE_ROUNDS = 2.0, 5  # so many accurate rounds may fail to cut the least change by this factor


class GeneralJudge:
    """Collective, as are all methods. `looseness` is that of the present round."""

    def __init__(self, growth: Enrichment, small: GeneralSolver, guards: Guards, is_steady: bool) -> None:
        self._growth, self._small, self._guards, self._is_steady = growth, small, guards, is_steady
        self.looseness, self.defects = np.inf, Convergence()
        self.breakdowns = 0  # in a row
        self._changes: list[float] = []  # of the rounds since the last breakdown or pruning
        self._rejections = self._idle = 0
        self._added_at = 0  # the round after which growing modes were last added
        self._keeps_all = False  # the basis has been pruned, or holds what a guard has asked for

    def begin_round(self) -> None:
        """The looseness follows the error that the basis is expected to leave."""
        basis, defects = self._growth.basis, self.defects.changes
        accurate = float(np.clip(self.looseness / TIGHTENING, LEAST_LOOSENESS, ACCURATE))
        is_just_pruned = self._keeps_all and not (self._changes or self.breakdowns)
        is_near = (self.looseness <= ACCURATE or is_just_pruned) and defects[-1] <= MOST_UNDERRATED
        if is_near or self._growth.is_exhausted or self._is_steady:
            self.looseness = accurate
        elif basis.size == basis.most:
            self.looseness = accurate if defects else ACCURATE * TIGHTENING
        elif len(defects) < 2 or not self._changes:
            self.looseness = np.inf
        else:
            rate = defects[-1] / (max(defects[-2:]) or 1.0)
            # The change of a round is about the error of the round before, unless it is that of the rough steps.
            expected = rate * np.clip(rate * self._changes[-1], defects[-1], MOST_UNDERRATED * defects[-1])
            self.looseness = accurate if expected <= GOOD_ENOUGH else ACCURATE * TIGHTENING * expected / GOOD_ENOUGH

    def note_breakdown(self, finding: Finding) -> None:
        self.defects.record(finding.excess, self._growth.basis.size)
        self._changes, self.breakdowns, self._rejections, self.looseness = [], self.breakdowns + 1, 0, np.inf

    @property
    def may_prune(self) -> bool:
        """Once, when the defect is small: directions that Y lacks help a basis to converge."""
        return not (self._keeps_all or self._is_steady) and self.defects.changes[-1] <= GOOD_ENOUGH

    def note_pruning(self) -> None:
        self._keeps_all, self._changes, self._idle = True, [], 0

    def verdict(self, equation: GeneralRiccati, changes: np.ndarray, finding: Finding) -> Verdict:
        """Unless it is final, the basis is to take what is `missing`."""
        growth, basis = self._growth, self._growth.basis
        self.defects.record(finding.excess, basis.size)
        if not self._changes:  # the last solution, if any, was not in a part of this basis, or a round ago
            changes = changes + np.inf
        self.breakdowns = 0
        self._changes.append(float(changes.max()))
        if self.looseness > ACCURATE:
            return Verdict(changes, missing=finding.directions)
        is_capped = growth.is_exhausted and basis.size == basis.most and not basis.is_whole
        is_closed = growth.is_exhausted or finding.excess == 0
        excess = changes if is_closed else self.defects.estimate(changes, is_regular=False)
        # The change says nothing of a basis that has not grown.
        excess = np.maximum(excess, finding.excess * (DEFECT_LIMIT if is_capped else 1))
        has_gained = changes.max() < min(self._changes[-2 - self._idle : -1], default=np.inf) / PROGRESS
        self._idle = 0 if has_gained or (not is_closed and self._basis_is_to_blame()) else self._idle + 1
        is_stuck = self._idle >= MOST_IDLE_ROUNDS or (is_capped and changes.max() <= max(finding.excess, 1))
        if not (excess.max() <= GOOD_ENOUGH or is_stuck):
            return Verdict(excess, missing=finding.directions)
        cause = ROUNDING_LIMITS
        if is_capped:
            cause = f"the basis is at its cap of {basis.most} columns: the solution is not of low rank, or needs more"
        with profile.checking():
            return self._guarded(equation, excess, cause, finding)

    def _basis_is_to_blame(self) -> bool:
        """For changes that do not fall. The defect is blind to inputs which the basis has hardly reached."""
        defects = self.defects.changes
        is_falling = len(defects) > 1 and defects[-1] < defects[-2] / PROGRESS
        return defects[-1] > 1 or (is_falling and defects[-1] * self._small.gain_magnification() > 1)

    def _guarded(self, equation: GeneralRiccati, excess: np.ndarray, cause: str, finding: Finding) -> Verdict:
        has_failed, ringing = excess.max() > ACCEPTED, self._guards.ringing(equation)
        if ringing.excess > 1 and not has_failed and (verdict := self._rejection(excess, ringing.directions, finding)):
            return verdict
        modes = self._guards.modes(equation, self._rejections)
        was_idle = self._rejections > 0 and max(self._changes[self._added_at :], default=0) <= GOOD_ENOUGH
        if modes.missing is not None and (modes.is_unstable or not (was_idle or has_failed)):
            may_go_on = self._rejections < MOST_REJECTIONS and self._growth.basis.size < self._growth.basis.most
            self._rejections, self._added_at = self._rejections + 1, len(self._changes)
            if may_go_on and (verdict := self._rejection(excess, modes.missing, finding)):
                return verdict
            if modes.is_unstable or not may_go_on:
                excess, cause = excess + np.inf, "the closed loop grows in ways that the basis cannot follow"
        return Verdict(np.maximum(excess, ringing.excess), True, cause, modes)

    def _rejection(self, excess: np.ndarray, directions: Block, finding: Finding) -> Verdict | None:
        """Nothing if another round would have the same basis."""
        self._idle, self._keeps_all = 0, True
        missing = join([directions, finding.directions])
        return Verdict(excess, missing=missing) if self._growth.would_take(missing) else None

    def state(self) -> dict[str, Any]:
        return {
            "looseness": self.looseness,
            "defects": self.defects.changes,
            "sizes": self.defects.sizes,
            "changes": self._changes,
            "counts": [self.breakdowns, self._rejections, self._added_at, self._idle],
            "keeps_all": self._keeps_all,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.looseness, self._changes, self._keeps_all = (
            state["looseness"],
            state["changes"],
            state.get("keeps_all", False),
        )
        self.defects = Convergence()
        for defect, size in zip(state["defects"], state["sizes"], strict=True):
            self.defects.record(defect, size)
        self.breakdowns, self._rejections, self._added_at, self._idle = state["counts"][:4]

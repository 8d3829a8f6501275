"""Grow a rational Krylov basis until the projected solution stops changing."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpclr.errors import ConvergenceError, InputError
from hpclr.linalg.block import Block, columns, join, layout_of, random_block, width
from hpclr.linalg.lowrank import LowRank, zero
from hpclr.linalg.qr import EPS, qr
from hpclr.methods.base import Method, Output, Run, Step, Task
from hpclr.methods.projection.continuous import Continuous
from hpclr.methods.projection.poles import SLOTS, greedy_poles, ladder, outer_poles
from hpclr.methods.projection.problem import Problem, obstacle
from hpclr.methods.projection.reduced import Measure, Reduced
from hpclr.methods.projection.scout import HARMLESS, may_grow, rightmost, scout, unseen_resonance
from hpclr.small.matrices import frobenius
from hpclr.solves.shifted import ShiftedSolver

GROWTH = 0.1  # the least growth of the basis between two comparisons
SLOW = 0.3  # if a round of the ladder shrinks the change by less than this, the poles adapt instead
COMPRESSION = 0.5  # the share of the tolerance that compression may use


@dataclass(frozen=True, kw_only=True)
class Projection(Method):
    """Rational Krylov projection, exact in time, for Lyapunov and Riccati equations with constant coefficients.

    The basis has at most `max_basis` columns (default: 1500, or what fits in half the memory), and the result at
    most `max_rank`.
    """

    max_basis: int | None = None
    max_rank: int | None = None
    name = "projection"

    def __post_init__(self) -> None:
        self._require_counts("max_basis", "max_rank")

    def _start(self, task: Task) -> Run:
        if reason := obstacle(task.form):
            raise InputError(f"{'a steady state' if task.span == np.inf else 'projection'} is not available: {reason}")
        return _Run(task, self)


class _Run(Run):
    def __init__(self, task: Task, method: Projection) -> None:
        super().__init__(task)
        self._team, self._max_rank = task.form.team, method.max_rank
        most = min(method.max_basis or task.most_columns(2, 1500), task.form.shape[0])
        self._problem = Problem(task, max(most, min(task.form.shape[0], 200)))
        self._basis = self._problem.basis(most)
        self._solver = ShiftedSolver(self._problem.pencil, SLOTS, exact=False)
        self._has_scouted = False
        self._elapsed = task.times - task.start
        self._poles: list[complex] = []
        self._renewed_at = 0  # the basis size when the poles last adapted; 0 while they are the ladder
        self._block_size = 0
        self._changes: list[float] = []  # between successive solutions, in units of the tolerance
        self._Y: np.ndarray | None = None  # the last solution that was finite, on rank 0
        self._equation: Any = None  # and its small equation
        self._outputs: list[Output] = []

    def advance(self, index: int) -> Step:
        basis, task = self._basis, self.task
        if basis.size == 0:
            self._block_size = basis.extend(self._problem.start, drop=20 * EPS)
            if basis.size == 0:  # the solution is zero, in any basis
                self._block_size = basis.extend(random_block(layout_of(basis.V), 1), drop=0.0)
        before = basis.size
        self._grow()
        if not self._has_scouted and (self._changes or basis.size == before):
            self._scout()
        is_final = basis.size == before or basis.size >= basis.most
        leak = basis.residual(self._block_size)[1] if is_final and basis.size < self.form.shape[0] else 0.0
        reduced, gain = self._problem.reduced(basis), self._problem.gain_data(basis)
        changes = self._team.on_root(self._solve_and_compare, reduced, gain)
        holds_the_start = self._block_size < basis.most or basis.size == self.form.shape[0]
        is_invariant = is_final and holds_the_start and self._team.agree(leak <= 1e3 * EPS * frobenius(basis.H))
        if task.span == np.inf:
            self._refuse_if_unstable(reduced)
        if changes is None and is_final:
            raise self._no_solution(is_invariant)
        self._changes.append(np.inf if changes is None else float(changes.max()))
        excess = np.zeros_like(changes) if is_invariant else self._estimate(changes)
        if excess.max() <= 1 and not is_invariant:
            excess = np.maximum(excess, self._unseen())
        if is_final or excess.max() <= 1 or self._is_stuck(reduced):
            self._finish(reduced, excess, leak if is_invariant else 0.0)
        error = min(float(excess.max()) * task.rtol, 1.0)
        return Step(float(task.times[-1]), 0.0, basis.size, error)

    def _grow(self) -> None:
        """One round of poles, or more if that adds too little for a telling comparison."""
        basis = self._basis
        goal = min(basis.size + max(1, int(GROWTH * basis.size)), basis.most)
        waiting: list[complex] = []
        while basis.size < goal:
            right_sides, _ = basis.residual(self._block_size)
            if not width(right_sides):
                return
            waiting = waiting or self._next_poles(right_sides, goal - basis.size)
            poles, waiting = waiting[:SLOTS], waiting[SLOTS:]
            solutions = join(self._solver.solve(poles, [right_sides] * len(poles)))
            self.details["linear_solver"] = self._solver.description
            # If the solves bring nothing new, the pole at infinity does.
            if not basis.extend(solutions, drop=1e-9) and not basis.extend(
                self.form.left.solve_mass(right_sides), 1e-9
            ):
                return

    def _scout(self) -> None:
        """Once the ladder is factorised, put any growing modes into the basis."""
        basis, pencil, span = self._basis, self._problem.pencil, self.task.span
        self._has_scouted = True
        if (
            basis.size >= basis.most
            or not may_grow(pencil, span)
            or (self._poles and self._poles[0] in self._solver.definite)
        ):
            return
        poles = self._poles or self._team.agree(outer_poles(pencil.radius, span))
        found, growth = scout(pencil, basis.metric, self._solver, poles, span)
        if growth > HARMLESS and basis.extend(found.V, drop=1e-9):
            self._block_size += 1

    def _next_poles(self, right_sides: Block, wanted: int) -> list[complex]:
        basis, problem, span = self._basis, self._problem, self.task.span
        if not self._poles:
            self._poles = self._team.agree(outer_poles(problem.pencil.radius, span))
        elif len(self._changes) == 1 and len(self._poles) == 2:
            self._poles = self._team.on_root(ladder, self._poles, basis.H)
        recent = self._changes[-3:]
        is_slow = self._renewed_at or (len(self._changes) >= 4 and not recent[-1] < SLOW**2 * recent[0])
        # On a large matrix, poles first earn their factorisations, each of which costs as much as many solves.
        patience = min(self.form.shape[0] // 1000, 80)
        if is_slow and basis.size - self._renewed_at >= patience:
            count = max(SLOTS, -(-wanted // width(right_sides))) if patience < wanted else SLOTS
            coupling, start = basis.coupling(right_sides), problem.start_in(basis)
            self._poles = self._team.on_root(greedy_poles, basis.H, coupling, start, span, count)
            self._renewed_at = basis.size
        return self._poles

    def _solve_and_compare(self, reduced: Reduced, gain: Any) -> np.ndarray | None:
        """On rank 0. The change since the last solution at each check time, or None if there is no solution."""
        self._equation, Y = reduced.solve(self._elapsed, self.task.rtol)
        if Y is None:
            return None
        tolerances = (self.task.rtol, self.task.atol)
        self._measure = Measure(Y, len(self._elapsed), tolerances, self._basis.grams.get("norm"), gain)
        previous, self._Y = self._Y, Y
        return np.full(len(Y), np.inf) if previous is None else self._measure.excess(previous)

    def _estimate(self, changes: np.ndarray | None) -> np.ndarray:
        """The error in units of the tolerance. A change measures the error of the solution before it."""
        if changes is None or len(self._changes) < 3:
            return np.full(1 if changes is None else len(changes), np.inf)
        before, last = self._changes[-2:]
        rate = min(last / before, 0.9) if 0 < before < np.inf else 0.9
        if self._problem.pencil.self_adjoint and not self._renewed_at:
            return changes * max(2.5 * rate / (1 - rate), 0.2)
        # Convergence is irregular here, and one small change may be luck.
        return np.maximum(changes * max(rate / (1 - rate), 1), before / 30)

    def _unseen(self) -> float:
        """A bound, in units of the tolerance, on what oscillating modes outside the basis could add."""
        basis, pencil, span = self._basis, self._problem.pencil, self.task.span
        if not (height := pencil.height):
            return 0.0
        coupling, start = basis.coupling(basis.residual(self._block_size)[0]), self._problem.start_in(basis)

        def excess() -> float:
            bound = unseen_resonance(basis.H, coupling, start, span, height)
            return self._measure.excess_of_size(bound * (self._elapsed / span if span < np.inf else np.ones(1)))

        return self._team.on_root(excess)

    def _rounding(self, reduced: Reduced, leak: float) -> np.ndarray:
        """On rank 0. How far the solution moves under errors of the size that rounding has put into H."""
        mass = self._problem.pencil.mass
        relative = 2 * EPS + leak / (frobenius(reduced.H) or 1) + (mass.solve_error if mass else 0)
        assert self._Y is not None
        is_benign = self._problem.pencil.self_adjoint and np.linalg.eigvalsh(self._basis.H).max() <= 0
        if is_benign and relative * self._equation.rate * self.task.span < 1e-2 * self.task.rtol:
            return np.zeros(len(self._Y))
        worst = np.zeros(len(self._Y))
        for seed in range(3):  # one sample may be small by luck
            other = reduced.perturbed(relative, seed).solve(self._elapsed, self.task.rtol)[1]
            worst = np.maximum(worst, np.inf if other is None else self._measure.excess(other))
            if not 0.01 < worst.max() < 10:
                break
        return worst

    def _is_stuck(self, reduced: Reduced) -> bool:
        """Whether the changes have stopped falling because they are rounding errors."""
        recent = self._changes[-4:]
        if len(recent) < 4 or not recent[0] < 10 * min(recent) or not recent[-1] * self.task.rtol < 1e-3:
            return False
        return recent[-1] < 10 * self._team.on_root(self._rounding, reduced, 0.0).max()

    def _refuse_if_unstable(self, reduced: Reduced) -> None:
        """A projection can be unstable when A is not, so only a converged Ritz value proves anything."""
        scale = frobenius(reduced.H)
        if self._team.on_root(rightmost, reduced.H) < 0:
            return
        right_sides, _ = self._basis.residual(self._block_size)
        coupling = self._basis.coupling(right_sides)

        def has_lasting_mode() -> bool:
            values, vectors = np.linalg.eig(reduced.H)
            lasting = (values.real >= -EPS * scale) & (np.linalg.norm(coupling @ vectors, axis=0) <= 1e-11 * scale)
            if reduced.P is not None:
                lasting &= np.linalg.norm(reduced.P @ vectors, axis=0) <= 1e-9 * frobenius(reduced.P)
            return bool(lasting.any())

        if self._team.on_root(has_lasting_mode):
            raise self._no_solution(True)

    def _no_solution(self, is_certain: bool) -> Exception:
        if not is_certain:
            return ConvergenceError(
                f"the projected equation is still unstable at the cap of {self._basis.size} basis vectors"
            )
        if self.task.span < np.inf:
            return ConvergenceError("the solution blew up: its norm overflows before the end of the interval")
        if self._problem.P is None:
            return InputError("there is no steady state: A has an eigenvalue that does not decay; give a finite T")
        fault = "stabilisable" if self.form.feedback else "detectable"
        return InputError(
            f"there is no steady state: the system is not {fault}, or has an undamped mode; give a finite T"
        )

    def _finish(self, reduced: Reduced, excess: np.ndarray, leak: float) -> None:
        team, basis, count = self._team, self._basis, len(self.times)
        rounding = team.on_root(self._rounding, reduced, leak)[:count]
        excess = np.maximum(excess[:count], rounding)
        W, S, cut, is_orthonormal = team.on_root(lambda: self._measure.compress(COMPRESSION, self._max_rank))
        norms, allowed = team.on_root(lambda: (self._measure.norms[:count], self._measure.allowed[:count]))
        errors = np.where(norms > 0, (excess + cut) * allowed / np.maximum(norms, 1e-300), 0.0)
        if cut.max() > 2 and W.shape[1] == self._max_rank:
            self.failure = f"the solution needs a rank above {self._max_rank}, the cap"
        elif (excess + cut).max() > 3:
            self.failure = (
                f"the basis is at its cap of {basis.most} columns: the solution is not of low rank, or needs more"
                if basis.most <= basis.size < self.form.shape[0] and excess.max() > 10 * rounding.max()
                else "rounding errors limit the accuracy: the problem is too stiff or too sensitive for this tolerance"
            )
        del self._solver  # frees the factorisations before the results take their room
        U = Block(layout_of(basis.V), (basis.V @ W).local, orthonormal=is_orthonormal)
        if not is_orthonormal:
            U, R = qr(U)
            S = R @ S @ R.T
            S = (S + S.transpose(0, 2, 1)) / 2
        states = [LowRank(U, core) if core.any() else zero(layout_of(U)) for core in S]
        self._outputs = list(map(Output, states, self._gains(), errors))
        self.details["basis"] = basis.size
        if self.task.span == np.inf:
            self.residual = self._problem.residual(states[0])
        else:
            known = [reduced.Y0, *self._Y[:count]] if team.rank == 0 and self._Y is not None else []
            skip = int(self.times[0] == self.task.start)
            times = np.append(self.task.start, self.times)[skip:]
            self.continuous = Continuous(self.form, basis.V, self._equation, times, known[skip:])

    def _gains(self) -> list[Block | None]:
        feedback, count = self.form.feedback, len(self.times)
        if not feedback:
            return [None] * count
        B = self._basis.V.T @ feedback.weights(0).B
        products = self._basis.V @ self._team.on_root(lambda: np.hstack(list(self._Y[:count] @ B)))  # type: ignore[index]
        inputs = B.shape[1]
        return [feedback.gain_from(0, columns(products, slice(i * inputs, (i + 1) * inputs))) for i in range(count)]

    def output(self, index: int) -> Output | None:
        return self._outputs[index] if self._outputs else None

    def progress(self) -> float:
        """In digits gained."""
        digits = -np.log(max(self.task.rtol, 1e-16))
        return float(np.clip(1 - np.log(max(min(self._changes, default=np.inf), 1)) / digits, 0, 1))

    def state(self) -> dict[str, Any]:
        return {
            "V": self._basis.V,
            "Y": self._team.agree(self._Y),
            "poles": [[pole.real, pole.imag] for pole in self._poles],
            "renewed_at": self._renewed_at,
            "block_size": self._block_size,
            "changes": self._changes,
            "has_scouted": self._has_scouted,
        }

    def restore(self, state: dict[str, Any]) -> None:
        V = state["V"]
        if width(V) > self._basis.most:
            self._basis = self._problem.basis(width(V))
        for first in range(0, width(V), 32):
            self._basis.append(columns(V, slice(first, first + 32)))
        self._Y, self._changes, self._has_scouted = state["Y"], state["changes"], state["has_scouted"]
        self._poles = [complex(real, imaginary) if imaginary else real for real, imaginary in state["poles"]]
        self._renewed_at, self._block_size = state["renewed_at"], state["block_size"]

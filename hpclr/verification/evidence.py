"""Say that an equation has no solution only with a mode of the full system that proves it.

The small equation names suspects. A projection of a non-normal matrix can have unstable eigenvalues with tiny
residuals that the matrix lacks, so a residual counts only together with the condition of its eigenvalue, or if it is
at the level of rounding in every single row.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpclr.equations.frozen import Frozen
from hpclr.equations.task import Task
from hpclr.errors import ConvergenceError, Error, InputError
from hpclr.linalg.block import Block, LinearMap, column_norms, random_block
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.sparse import SparseMatrix
from hpclr.small.idle import MOST_DOUBT
from hpclr.small.matrices import EPS, OVERFLOW
from hpclr.small.obstacles import Suspect, axis_frequency, undamped_modes
from hpclr.small.riccati import Breakdown, Failure, SmallRiccati
from hpclr.solves.iterative import direction_solver
from hpclr.verification.eigenpair import (
    BESIDE,
    CLEARLY,
    ROUNDING,
    WELL_CONDITIONED,
    Eigenpair,
    as_columns,
    beyond,
    inner,
    inverse_iteration,
    moduli,
    written,
)

SKETCH = 32  # combinations of the columns of a weight stand for all
TRACE = 1e-9  # entries of an eigenvector below this share may stand for zeros


class Mode(NamedTuple):
    value: complex
    vector: Block  # its real and imaginary parts
    doubt: float  # the angle by which the vector may be off


class Evidence:
    """Collective, as are all methods. The small `equation` is that of the basis V. `dual` has Vᵀ `dual` = I.

    The public methods raise the error that they find evidence for, and otherwise return.
    """

    def __init__(self, task: Task, frozen: Frozen, equation: SmallRiccati, V: Block, dual: Block) -> None:
        self._task, self._frozen, self._equation = task, frozen, equation
        self._V, self._dual, self._team = V, dual, task.form.team
        self.unproven: complex | None = None  # an eigenvalue that has converged, but that rounding could have made

    def require_stabilisable(self) -> None:
        """Look for a mode that does not decay, and that no feedback can move. Noise cannot help such a mode."""
        if not (mode := self._unchecked_mode()):
            return
        value = written(mode.value)
        if self._frozen.is_linear:
            raise no_steady_state(f"A has the eigenvalue {value}, which does not decay{_hint(mode)}")
        blind = "the measurements do not see" if self._task.form.feedback else "P does not see"
        fault, cause = ("stabilisable", "the input cannot move") if self._task.is_regulator else ("detectable", blind)
        raise no_steady_state(
            f"the system is not {fault}: {cause} the mode with the eigenvalue {value}, to working "
            f"precision{_hint(mode)}"
        )

    def require_steady_state(self) -> None:
        """Also look for an undamped mode that Q misses, which the optimal feedback would leave undamped."""
        self.require_stabilisable()
        if mode := self._unexcited_mode():
            cause = "the cost does not see" if self._task.is_regulator else "Q does not excite"
            raise no_steady_state(f"{cause} the undamped mode with the eigenvalue {written(mode.value)}")

    def has_idle(self) -> bool:
        """Whether there is an undamped mode that Q misses."""
        return self._unexcited_mode() is not None

    def explain(self, breakdown: Breakdown) -> None:
        """Look for a mode that causes this breakdown of the small equation."""
        if breakdown.kind is Failure.HAS_NO_LIMIT:
            self.require_steady_state()
        mode = self._unchecked_mode() if breakdown.kind is Failure.OVERFLOWS else None
        if mode and 2 * mode.value.real * breakdown.elapsed >= 0.5 * np.log(OVERFLOW):
            raise ConvergenceError(
                f"the solution blew up: A has the eigenvalue {written(mode.value)}, and the norm of X passes "
                f"{OVERFLOW:.0e} by t = {self._task.physical(breakdown.elapsed):.6g}"
            )

    def _unchecked_mode(self) -> Mode | None:
        """A mode that does not decay and that the quadratic term cannot act on, or None."""
        equation, P = self._equation, self._frozen.P
        suspects = self._team.on_root(_suspects, equation, False)
        return next(self._confirmed(suspects, [P], False), None)

    def _unexcited_mode(self) -> Mode | None:
        """A left eigenvector on the imaginary axis that Q does not excite."""
        if not isinstance(self._frozen.pencil.A, SparseMatrix):
            return None
        suspects = self._team.on_root(_suspects, self._equation, True)
        return next(self._confirmed(suspects, self._frozen.sources, True), None)

    def _confirmed(self, suspects: list[Suspect], weights: Sequence[LinearMap], is_left: bool) -> Iterator[Mode]:
        """The suspects that are modes of the full system, do not decay, and are hidden from the `weights`."""
        for suspect in suspects:
            if not np.isfinite(suspect.vector).all():
                continue
            vector = (self._dual if is_left else self._V) @ as_columns(suspect.vector)
            sizes = moduli(vector)
            for candidate in (vector * (sizes > TRACE * self._team.max(sizes.max(initial=0))), vector):
                pair = _eigenpair(self._frozen, candidate, is_left)
                # Among modes with one eigenvalue, a wrong mix leaves no residual. The dropped entries show its size.
                mixing = CLEARLY * (vector - candidate).norm() / vector.norm()
                doubt = ROUNDING + mixing + (CLEARLY * pair.error + pair.floor / CLEARLY) / suspect.gap
                mode = Mode(beyond(pair.value, pair.floor), candidate, doubt)
                is_likely = pair.has_converged and _is_hidden(mode, weights)
                if is_likely and (pair.is_exact() or _surely_lasts(pair, self._partner(suspect, pair, is_left))):
                    yield mode
                self.unproven = mode.value if is_likely else self.unproven

    def _partner(self, suspect: Suspect, pair: Eigenpair, is_left: bool) -> Block | None:
        """The eigenvector on the other side. A part of the space knows nothing of it, unless A is self-adjoint."""
        pencil = self._frozen.pencil
        if pencil.self_adjoint:
            return pair.x
        if self._V.shape[1] < pencil.dimension:
            return _other_side(pair)
        w = (self._V if is_left else self._dual) @ as_columns(suspect.partner)
        return pencil.mass.T.solve_once(w) if pencil.mass and not is_left else w


def _eigenpair(frozen: Frozen, vector: Block, is_left: bool) -> Eigenpair:
    """Collective. A right or left `vector` of Â, with the nearest value that does not decay."""
    pencil, drift = frozen.pencil.T if is_left else frozen.pencil, frozen.drift
    x = pencil.mass.solve_once(vector) if is_left and pencil.mass else vector
    # Of a left vector, a singular E leaves only the part that acts on the states.
    Ex = vector if is_left and not pencil.singular else pencil.times_mass(x)
    Ax = pencil.A @ x
    if drift:
        Ax = Ax + (drift.T @ Ex if is_left else pencil.times_mass(drift @ x))
    quotient = inner(Ex, Ax) / Ex.norm() ** 2
    return Eigenpair(pencil, x, Ax, Ex, complex(0.0 if is_left else max(quotient.real, 0.0), quotient.imag))


def _surely_lasts(pair: Eigenpair, w: Block | None) -> bool:
    """Collective. Whether the eigenvalue lies on the axis or right of it. `w` is the eigenvector on the other side."""
    if w is None:
        return False
    shift, rounding, condition = pair.sensitivity(w)
    is_on_axis = (
        pair.error <= pair.floor and shift <= CLEARLY * rounding + EPS * pair.floor and condition < WELL_CONDITIONED
    )
    return bool(is_on_axis or pair.value.real > CLEARLY * (shift + rounding))


def _other_side(pair: Eigenpair) -> Block | None:
    """Collective. The eigenvector on the other side, by inverse iteration with the transposed pencil."""
    pencil, pole = pair.pencil.T, pair.value.conjugate() + max(BESIDE * abs(pair.value), CLEARLY * pair.floor)
    return inverse_iteration(pencil, direction_solver(pencil, slots=1), pair.Ex, pole)


def _suspects(equation: SmallRiccati, is_left: bool) -> list[Suspect]:
    units = equation.balanced_units()
    balanced = equation.in_units(units)
    weight = balanced.Q if is_left else balanced.G @ balanced.S
    sketch = weight @ np.random.default_rng(0).standard_normal((weight.shape[1], min(weight.shape[1], SKETCH)))
    suspects = undamped_modes(balanced.H.T if is_left else balanced.H, sketch, on_axis=is_left)
    own = 1 / units if is_left else units
    return [Suspect(vector * own, partner / own, gap) for vector, partner, gap in suspects]


def _is_hidden(mode: Mode, weights: Sequence[LinearMap]) -> bool:
    """Collective. Whether the weights annihilate the mode, but for what rounding leaves of sums that cancel."""
    vector, sizes = mode.vector, moduli(mode.vector)
    signs = random_block(vector.layout, 4, seed=17)
    for weight in weights:
        if isinstance(weight, LowRank):
            U = weight.U
            seen = np.linalg.norm(U.T @ vector, axis=1)
            terms = (U.with_local(np.abs(U.local)).T @ vector.with_local(sizes))[:, 0]
            noise = EPS * column_norms(U) * vector.norm()
        else:
            seen, terms, noise = np.array([[(weight @ vector).norm()], [(weight @ (signs * sizes)).norm()], [0.0]])
        if np.any(seen > min(mode.doubt, MOST_DOUBT) * terms + noise):
            return False
    return True


def allows_idle(task: Task) -> bool:
    """Whether a steady state may be the limit of long horizons, which leaves undamped modes alone if Q misses them."""
    return task.span == np.inf and task.form.feedback is not None


def no_steady_state(reason: str) -> InputError:
    return InputError(f"there is no steady state with a stable closed loop: {reason}; give a finite T")


def _hint(mode: Mode) -> str:
    """Collective. A mode of one state alone is most often a fixed row with the wrong sign."""
    vector = mode.vector
    rows = np.flatnonzero(vector.local.any(axis=1)) + vector.rows.start
    count, row = vector.layout.team.sum([len(rows), rows.sum()])
    return (
        f" (the mode is state {int(row) + 1} alone; "
        "if that is a fixed boundary value, its diagonal entry in A must be negative)"
        if count == 1
        else ""
    )


def unexplained(task: Task, equation: SmallRiccati, breakdown: Breakdown) -> Error:
    """Collective. The error for a breakdown that is known to be that of the full equation, if no mode explains it."""
    if breakdown.kind is Failure.ESCAPES:
        return ConvergenceError(
            f"the solution escapes to infinity at t = {task.physical(breakdown.elapsed):.7g}, as it may where a "
            "weight is indefinite"
        )
    if breakdown.kind is Failure.OVERFLOWS:
        return ConvergenceError(
            f"the computed solution passes {OVERFLOW:.0e} by t = {task.physical(breakdown.elapsed):.6g}; "
            "it either blew up, or is too sensitive to rounding"
        )
    if frequency := task.form.team.on_root(lambda: equation.may_escape and axis_frequency(equation)):
        return no_steady_state(
            f"with these indefinite weights the Hamiltonian has the imaginary eigenvalues ±{frequency:.6g}i"
        )
    return ConvergenceError(
        "no stabilising solution was found, and no mode that forbids one: the problem is too sensitive to rounding"
    )

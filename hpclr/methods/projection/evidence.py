"""Say that an equation has no solution only with a mode of the full system that proves it.

The small equation names suspects. A projection of a non-normal matrix can have unstable eigenvalues with tiny
residuals that the matrix lacks, so a residual counts only together with the condition of its eigenvalue, or if it is
at the level of rounding in every single row.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hpclr.equations.task import Task
from hpclr.errors import ConvergenceError, Error, InputError
from hpclr.linalg.block import Block, column_norms, random_block
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.sparse import SparseMatrix
from hpclr.methods.projection.problem import Coefficients
from hpclr.small.matrices import EPS, OVERFLOW
from hpclr.small.obstacles import Suspect, axis_frequency, undamped_modes
from hpclr.small.riccati import Breakdown, Failure, SmallRiccati
from hpclr.solves.iterative import direction_solver
from hpclr.solves.pencil import Pencil

ROUNDING = 200 * EPS  # the backward error of a converged eigenpair
CONVERGED = 1e5  # times that: the most at which first-order theory is trusted
BESIDE = 1e-6  # the relative distance of a pole from the eigenvalue that it is to single out
SKETCH = 32  # combinations of the columns of a weight stand for all
CLEARLY = 10.0  # the factor by which a real part must exceed its possible error
WELL_CONDITIONED = 1e4
TRACE = 1e-9  # entries of an eigenvector below this share may stand for zeros
MOST_DOUBT = 1e-9  # of an eigenvector that is said to be orthogonal to something


class Mode(NamedTuple):
    value: complex
    vector: Block  # its real and imaginary parts
    doubt: float  # the angle by which the vector may be off


class Evidence:
    """Collective, as are all methods. The small `equation` is that of the basis V. `dual` has Vᵀ `dual` = I."""

    def __init__(self, task: Task, coefficients: Coefficients, equation: SmallRiccati, V: Block, dual: Block) -> None:
        self._task, self._coefficients, self._equation = task, coefficients, equation
        self._V, self._dual, self._team = V, dual, task.form.team
        self.unproven: complex | None = None  # an eigenvalue that has converged, but that rounding could have made

    def against_stability(self) -> Error | None:
        """This holds whatever the noise is."""
        is_regulator = self._task.is_regulator
        if mode := self._unchecked_mode():
            if self._coefficients.is_linear:
                return no_steady_state(f"A has the eigenvalue {_number(mode.value)}, which does not decay{_hint(mode)}")
            blind = "the measurements do not see" if self._task.form.feedback else "P does not see"
            fault, cause = ("stabilisable", "the input cannot move") if is_regulator else ("detectable", blind)
            return no_steady_state(
                f"the system is not {fault}: {cause} the mode with the eigenvalue {_number(mode.value)}, to working "
                f"precision{_hint(mode)}"
            )
        return None

    def against_steady_state(self) -> Error | None:
        if error := self.against_stability():
            return error
        if mode := self._unexcited_mode():
            cause = "the cost does not see" if self._task.is_regulator else "Q does not excite"
            return no_steady_state(f"{cause} the undamped mode with the eigenvalue {_number(mode.value)}")
        return None

    def of_blow_up(self, breakdown: Breakdown) -> Error | None:
        mode = self._unchecked_mode()
        if mode is None or 2 * mode.value.real * breakdown.elapsed < 0.5 * np.log(OVERFLOW):
            return None
        return ConvergenceError(
            f"the solution blew up: A has the eigenvalue {_number(mode.value)}, and the norm of X passes "
            f"{OVERFLOW:.0e} by t = {self._task.physical(breakdown.elapsed):.6g}"
        )

    def _unchecked_mode(self) -> Mode | None:
        """One that does not decay and that the quadratic term cannot act on."""
        equation, P = self._equation, self._coefficients.P
        suspects = self._team.on_root(_suspects, equation, False)
        return next(self._confirmed(suspects, [P], False), None)

    def _unexcited_mode(self) -> Mode | None:
        """A left eigenvector on the imaginary axis that Q does not excite."""
        coefficients = self._coefficients
        if not isinstance(coefficients.pencil.A, SparseMatrix):
            return None
        suspects = self._team.on_root(_suspects, self._equation, True)
        return next(self._confirmed(suspects, coefficients.sources, True), None)

    def _confirmed(self, suspects: list[Suspect], weights: list[Any], is_left: bool) -> Iterator[Mode]:
        """The suspects that are modes of the full system, do not decay, and are hidden from the `weights`."""
        for suspect in suspects:
            if not np.isfinite(suspect.vector).all():
                continue
            vector = (self._dual if is_left else self._V) @ _parts(suspect.vector)
            sizes = _moduli(vector)
            for candidate in (vector * (sizes > TRACE * self._team.max(sizes.max(initial=0))), vector):
                pair = _Eigenpair(self._coefficients, candidate, is_left)
                doubt = ROUNDING + (CLEARLY * pair.error + pair.floor / CLEARLY) / suspect.gap
                mode = Mode(pair.value_beyond_rounding, candidate, doubt)
                is_likely = pair.error <= CONVERGED * pair.floor and _is_hidden(mode, weights)
                if is_likely and (pair.is_exact() or pair.surely_lasts(self._partner(suspect, pair, is_left))):
                    yield mode
                self.unproven = mode.value if is_likely else self.unproven

    def _partner(self, suspect: Suspect, pair: _Eigenpair, is_left: bool) -> Block | None:
        """The eigenvector on the other side. A part of the space knows nothing of it, unless A is self-adjoint."""
        pencil = self._coefficients.pencil
        if pencil.self_adjoint:
            return pair.x
        if self._V.shape[1] < pencil.dimension:
            return pair.other_side()
        w = (self._V if is_left else self._dual) @ _parts(suspect.partner)
        return pencil.mass.T.solve_once(w) if pencil.mass and not is_left else w


class _Eigenpair:
    """Collective, as are all methods. The nearest `value` that does not decay, for a right or left `vector`."""

    def __init__(self, coefficients: Coefficients, vector: Block, is_left: bool) -> None:
        pencil, drift, self._team = coefficients.pencil, coefficients.drift, coefficients.layout.team
        A, mass = (pencil.A.T, pencil.mass and pencil.mass.T) if is_left else (pencil.A, pencil.mass)
        self._A, self._mass = A, mass
        x = self.x = mass.solve_once(vector) if is_left and mass else vector
        if is_left and mass and pencil.singular:  # only this part of it acts on the states
            vector = mass.E @ x
        Ex = self._Ex = vector if is_left else pencil.times_mass(vector)
        Ax = A @ x
        if drift:
            Ax = Ax + (drift.T @ vector if is_left else pencil.times_mass(drift @ vector))
        size = Ex.norm()
        quotient = _inner(Ex, Ax) / size**2
        value = self.value = complex(0.0 if is_left else max(quotient.real, 0.0), quotient.imag)
        self._residual = Ax - Ex @ np.array([[value.real, value.imag], [-value.imag, value.real]])
        self._rounding = ROUNDING * (_magnitudes(A, x) + abs(value) * _magnitudes(mass and mass.E, x))
        self.error, self.floor = self._residual.norm() / size, self._rounding.norm() / size

    @property
    def value_beyond_rounding(self) -> complex:
        return complex(*(part if part > self.floor else 0.0 for part in (self.value.real, abs(self.value.imag))))

    def is_exact(self) -> bool:
        """For a matrix that differs from A by rounding in each entry."""
        return not self._team.any((_moduli(self._residual) > self._rounding.local).any())

    def other_side(self) -> Block | None:
        """By inverse iteration with the transposes. None if the linear solver fails so near an eigenvalue."""
        pencil = Pencil(self._A.T, self._mass and self._mass.T)
        pole = self.value.conjugate() + max(BESIDE * abs(self.value), CLEARLY * self.floor)
        solver, w = direction_solver(pencil, slots=1), self._Ex
        try:
            for _ in range(3):
                [both] = solver.solve([pole if pole.imag else pole.real], [pencil.times_mass(w) * (1 / w.norm())])
                w = both @ np.array([[1, 0], [0, 1], [0, 1], [-1, 0]]) if pole.imag else both
        except ConvergenceError:
            return None
        return w

    def surely_lasts(self, w: Block | None) -> bool:
        """By first-order perturbation theory, row by row, so that the units of the states do not matter."""
        if w is None:
            return False
        rows = np.hstack([_moduli(self._residual), self._rounding.local, _moduli(self._Ex)])
        shift, rounding, condition = self._team.sum(_moduli(w).T @ rows)[0] / np.abs(_inner(w, self._Ex))
        is_on_axis = self.error <= self.floor and shift <= rounding + self.floor and condition < WELL_CONDITIONED
        return bool(is_on_axis or self.value.real > CLEARLY * (shift + rounding))


def _parts(vector: np.ndarray) -> np.ndarray:
    return np.column_stack([vector.real, vector.imag])


def _moduli(vector: Block) -> np.ndarray:
    return np.hypot(*vector.local.T)[:, None]


def _inner(left: Block, right: Block) -> complex:
    """Collective. Of two complex vectors."""
    products = left.T @ right
    return complex(np.trace(products), products[0, 1] - products[1, 0])


def _suspects(equation: SmallRiccati, is_left: bool) -> list[Suspect]:
    units = equation.balanced_units()
    balanced = equation.in_units(units)
    weight = balanced.Q if is_left else balanced.G @ balanced.S
    sketch = weight @ np.random.default_rng(0).standard_normal((weight.shape[1], min(weight.shape[1], SKETCH)))
    suspects = undamped_modes(balanced.H.T if is_left else balanced.H, sketch, on_axis=is_left)
    own = 1 / units if is_left else units
    return [Suspect(vector * own, partner / own, gap) for vector, partner, gap in suspects]


def _magnitudes(matrix: Any, vector: Block) -> Block:
    """Collective. |matrix| |vector|, the scale of the rounding errors in their product. None is the identity."""
    sizes = vector.with_local(_moduli(vector))
    if matrix is None:
        return sizes
    if isinstance(matrix, SparseMatrix):
        return SparseMatrix(matrix.layout, abs(matrix.rows)) @ sizes
    samples = matrix @ (random_block(matrix.layout, 4, seed=16) * sizes.local)
    return vector.with_local(np.linalg.norm(samples.local, axis=1, keepdims=True))


def _is_hidden(mode: Mode, weights: list[Any]) -> bool:
    """Collective. Whether the weights annihilate the mode, but for what rounding leaves of sums that cancel."""
    vector, sizes = mode.vector, _moduli(mode.vector)
    signs = random_block(vector.layout, 4, seed=17)
    for weight in weights:
        if isinstance(weight, LowRank):
            U = weight.U
            seen = np.linalg.norm(U.T @ vector, axis=1)
            terms = (U.with_local(np.abs(U.local)).T @ vector.with_local(sizes))[:, 0]
            noise = EPS * column_norms(U) * vector.norm()
        else:
            seen, terms, noise = (weight @ vector).norm(), (weight @ (signs * sizes)).norm(), np.zeros(1)
        if np.any(seen > min(mode.doubt, MOST_DOUBT) * terms + noise):
            return False
    return True


def no_steady_state(reason: str) -> InputError:
    return InputError(f"there is no steady state with a stable closed loop: {reason}; give a finite T")


def _number(value: complex) -> str:
    return f"{value.real:.6g} ± {value.imag:.6g}i" if value.imag else f"{value.real:.6g}"


def _hint(mode: Mode) -> str:
    """Collective. A mode of one state alone is most often a fixed row with the wrong sign."""
    vector = mode.vector
    rows = np.flatnonzero(vector.local.any(axis=1)) + vector.rows.start
    count, row = vector.layout.team.sum([len(rows), rows.sum()])
    return f" (that of state {int(row) + 1} alone; a fixed row needs a negative diagonal in A)" if count == 1 else ""


def from_whole_space(task: Task, equation: SmallRiccati, breakdown: Breakdown) -> Error:
    """Collective. The ending for a small equation that is the whole equation, where no mode explains the breakdown."""
    if breakdown.kind == Failure.ESCAPES:
        return ConvergenceError(
            f"the solution escapes to infinity at t = {task.physical(breakdown.elapsed):.7g}, as it may where a "
            "weight is indefinite"
        )
    if breakdown.kind == Failure.OVERFLOWS:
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

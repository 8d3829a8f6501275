"""Say that an equation has no solution only with a mode of the full system that proves it.

The small equation names suspects. A projection of a non-normal matrix can have unstable eigenvalues with tiny
residuals that the matrix lacks, so a residual counts only together with the condition of its eigenvalue, or if it is
at the level of rounding in every single row.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hpclr.errors import ConvergenceError, Error, InputError
from hpclr.linalg.block import Block, column_norms, random_block
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.sparse import SparseMatrix
from hpclr.methods.base import Task
from hpclr.methods.projection.problem import Coefficients
from hpclr.small.matrices import EPS, OVERFLOW
from hpclr.small.obstacles import Suspect, axis_frequency, undamped_modes
from hpclr.small.riccati import ESCAPES, OVERFLOWS, Breakdown, SmallRiccati

ROUNDING = 200 * EPS  # the backward error of a converged eigenpair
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

    def against_steady_state(self) -> Error | None:
        is_regulator = self._task.form.feedback is not None
        if mode := self._unchecked_mode():
            if self._team.on_root(lambda: self._equation.is_linear) and not is_regulator:
                return _no_steady_state(
                    f"A has the eigenvalue {_number(mode.value)}, which does not decay{_hint(mode)}"
                )
            fault, cause = (
                ("stabilisable", "the input cannot move") if is_regulator else ("detectable", "P does not see")
            )
            return _no_steady_state(
                f"the system is not {fault}: {cause} the mode with the eigenvalue {_number(mode.value)}, to working "
                f"precision{_hint(mode)}"
            )
        if mode := self._unexcited_mode():
            cause = "the cost does not see" if is_regulator else "Q does not excite"
            return _no_steady_state(f"{cause} the undamped mode with the eigenvalue {_number(mode.value)}")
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
        return next((mode for mode in self._confirmed(suspects, False) if _is_hidden(mode, [P])), None)

    def _unexcited_mode(self) -> Mode | None:
        """A left eigenvector on the imaginary axis that Q does not excite."""
        coefficients = self._coefficients
        if not isinstance(coefficients.pencil.A, SparseMatrix):
            return None
        suspects = self._team.on_root(_suspects, self._equation, True)
        return next((mode for mode in self._confirmed(suspects, True) if _is_hidden(mode, coefficients.sources)), None)

    def _confirmed(self, suspects: list[Suspect], is_left: bool) -> Iterator[Mode]:
        for suspect in suspects:
            parts = np.column_stack([suspect.vector.real, suspect.vector.imag])
            if not np.isfinite(parts).all():
                continue
            vector = (self._dual if is_left else self._V) @ parts
            sizes = np.hypot(*vector.local.T)[:, None]
            cleaned = vector * (sizes > TRACE * self._team.max(sizes.max(initial=0)))
            for candidate in (cleaned, vector):
                if mode := self._team_agreed(self._mode(suspect, candidate, is_left), candidate):
                    yield mode

    def _team_agreed(self, verdict: tuple[complex, float] | None, vector: Block) -> Mode | None:
        verdict = self._team.agree(verdict)
        return verdict and Mode(verdict[0], vector, verdict[1])

    def _mode(self, suspect: Suspect, vector: Block, is_left: bool) -> tuple[complex, float] | None:
        """The eigenvalue and the doubt, if the full matrices confirm a mode that does not decay."""
        pencil, drift = self._coefficients.pencil, self._coefficients.drift
        A, E = pencil.A.T if is_left else pencil.A, pencil.mass.E if pencil.mass else None
        x = pencil.mass.T.solve(vector) if is_left and pencil.mass else vector
        Ex = vector if is_left else pencil.times_mass(vector)
        Ax = A @ x
        if drift:
            Ax = Ax + (drift.T @ vector if is_left else pencil.times_mass(drift @ vector))
        products = Ex.T @ Ax
        quotient = complex(np.trace(products), products[0, 1] - products[1, 0]) / Ex.norm() ** 2
        value = complex(0.0 if is_left else max(quotient.real, 0.0), quotient.imag)
        residual = Ax - Ex @ np.array([[value.real, value.imag], [-value.imag, value.real]])
        terms = _magnitudes(A, x) + abs(value) * _magnitudes(E and (E.T if is_left else E), x)
        error, floor = residual.norm() / Ex.norm(), ROUNDING * terms.norm() / Ex.norm()
        is_exact = not self._team.any((np.hypot(*residual.local.T)[:, None] > ROUNDING * terms.local).any())
        is_clear = value.real > CLEARLY * suspect.condition * (error + floor)
        if not (is_exact or is_clear or (error <= floor and suspect.condition < WELL_CONDITIONED)):
            return None
        value = complex(*(part if abs(part) > floor else 0.0 for part in (value.real, abs(value.imag))))
        return value, ROUNDING + (CLEARLY * error + floor / CLEARLY) / suspect.gap


def _suspects(equation: SmallRiccati, is_left: bool) -> list[Suspect]:
    units = equation.balanced_units()
    H, Q, G, S = (getattr(equation.in_units(units), name) for name in "HQGS")
    weight = Q if is_left else G @ S
    sketch = weight @ np.random.default_rng(0).standard_normal((weight.shape[1], min(weight.shape[1], 32)))
    suspects = undamped_modes(H.T if is_left else H, sketch, on_axis=is_left)
    return [suspect._replace(vector=suspect.vector * (1 / units if is_left else units)) for suspect in suspects]


def _magnitudes(matrix: Any, vector: Block) -> Block:
    """Collective. |matrix| |vector|, the scale of the rounding errors in their product. None is the identity."""
    sizes = vector.with_local(np.hypot(*vector.local.T)[:, None])
    if matrix is None:
        return sizes
    if isinstance(matrix, SparseMatrix):
        return SparseMatrix(matrix.layout, abs(matrix.rows)) @ sizes
    samples = matrix @ (random_block(matrix.layout, 4, seed=16) * sizes.local)
    return vector.with_local(np.linalg.norm(samples.local, axis=1, keepdims=True))


def _is_hidden(mode: Mode, weights: list[Any]) -> bool:
    """Collective. Whether the weights annihilate the mode, but for what rounding leaves of sums that cancel."""
    vector, sizes = mode.vector, np.hypot(*mode.vector.local.T)[:, None]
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


def _no_steady_state(reason: str) -> InputError:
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
    if breakdown.kind == ESCAPES:
        return ConvergenceError(
            f"the solution escapes to infinity at t = {task.physical(breakdown.elapsed):.7g}, as it may where a "
            "weight is indefinite"
        )
    if breakdown.kind == OVERFLOWS:
        return ConvergenceError(
            f"the computed solution passes {OVERFLOW:.0e} by t = {task.physical(breakdown.elapsed):.6g}; "
            "it either blew up, or is too sensitive to rounding"
        )
    if frequency := task.form.team.on_root(lambda: equation.may_escape and axis_frequency(equation)):
        return _no_steady_state(
            f"with these indefinite weights the Hamiltonian has the imaginary eigenvalues ±{frequency:.6g}i"
        )
    return ConvergenceError(
        "no stabilising solution was found, and no mode that forbids one: the problem is too sensitive to rounding"
    )

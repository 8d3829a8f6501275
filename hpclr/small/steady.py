"""The stabilising solution of H Y + Y Hᵀ + Q − Y P Y = 0.

Doubling gives a first Y or, where it fails, the stable subspace of the Hamiltonian does (Laub, IEEE Transactions on
Automatic Control 24, 1979). Newton's method (Kleinman, the same journal, 13, 1968) then repeats

    (H − Y P) Δ + Δ (H − Y P)ᵀ = −residual(Y),    Y ← Y + Δ

with a residual in more than double precision, so that the last Δ measures the error of Y and not rounding noise.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from hpclr.small.flow import cayley_flow
from hpclr.small.lyapunov import LyapunovSolver
from hpclr.small.matrices import EPS, OVERFLOW, frobenius, inverse, symmetric_part
from hpclr.small.riccati import Breakdown, Failure, Rounding, SmallRiccati, SmallSolution
from hpclr.small.thin_flow import Factors, thin_cayley_flow

LEVELS_OF_CARE = 2  # the values that `care` may take in `solve_steady`
MOST_DOUBLINGS = 60  # a decay slower than this cannot be told from rounding
NEWTON_STEPS = 80  # from far away a step only halves the error
IDLE_STEPS = 3  # steps without a new least correction, after which only rounding is left
FAST_CONTRACTION = 1e-2  # while corrections shrink like this, the last Schur form will do
NEAR = 1e-4  # a correction below this share of Y shows that Newton's method is converging


@dataclass(frozen=True)
class SteadySolution(SmallSolution):
    """`correction` is the last step of Newton's method. `solver` has the closed loop, in the balanced `units`."""

    equation: SmallRiccati
    units: np.ndarray
    Y: np.ndarray
    correction: np.ndarray
    solver: LyapunovSolver
    splits: int = 1  # of the products in the residual

    may_improve = True

    @property
    def relative_error(self) -> float:
        scales = np.outer(self.units, self.units)
        return frobenius(self.correction / scales) / (frobenius(self.Y[0] / scales) or 1.0)

    def errors(self, rounding: Rounding) -> Iterator[np.ndarray]:
        """What Newton's method would change for other roundings of the data. It includes the error that is left."""
        scales = np.outer(self.units, self.units)
        for seed in range(3):
            other = self.equation.perturbed(rounding, seed).in_units(self.units)
            change = self.solver.solve(other.accurate_slope(self.Y[0] / scales, self.splits)) * scales
            yield max(change, self.correction, key=frobenius)[None]


def solve_steady(
    equation: SmallRiccati, accuracy: float, care: int = 0, earlier: np.ndarray | None = None
) -> SteadySolution | Breakdown:
    """Y, refined until the relative correction is below `accuracy`.

    With `care` = 1, Newton's method goes on to rounding level, with a finer residual and more first guesses.
    Otherwise it first tries from the `earlier` solution, which was for the leading rows and columns.
    """
    best: SteadySolution | None = None
    units = equation.balanced_units()
    if earlier is not None and len(earlier) <= len(units) and not (care or equation.is_linear):
        padded = np.pad(earlier, (0, len(units) - len(earlier))) / np.outer(units, units)
        if found := _refined(equation, units, padded, accuracy, 1, is_hasty=True):
            return found
    for start in _starts(equation.in_units(units), care):
        found = None if start is None else _refined(equation, units, start, 0.0 if care else accuracy, 1 + care)
        if found and (best is None or found.relative_error < best.relative_error):
            best = found
        if best and best.relative_error <= (accuracy if care else NEAR):
            break
    return best or Breakdown(Failure.HAS_NO_LIMIT)


def rough_steady(equation: SmallRiccati) -> np.ndarray | None:
    """Y by the Schur method alone, without refinement or an error estimate."""
    units = equation.balanced_units()
    Y = _by_schur(equation.in_units(units))
    return Y * np.outer(units, units) if Y is not None and np.isfinite(Y).all() else None


def _starts(equation: SmallRiccati, care: int) -> Iterator[np.ndarray | None]:
    if equation.is_linear:
        yield np.zeros_like(equation.H)
        return
    yield _by_doubling(equation, None if care else Factors.of(equation))
    yield _by_schur(equation)
    if care:
        yield _by_extended_pencil(equation)
        # A source that excites every mode gives a Y that is too large, but stabilising.
        for share in (1e-8, 1e-3, 1.0):
            heavier = replace(equation, Q=equation.Q + share * (equation.rate or 1.0) * np.eye(len(equation.H)))
            yield _by_doubling(heavier)


def _by_doubling(equation: SmallRiccati, factors: Factors | None = None) -> np.ndarray | None:
    # The geometric mean of the closed loop's eigenvalues lies between the fast and the slow ones.
    _, logarithm = np.linalg.slogdet(equation.hamiltonian())
    pole = max(float(np.exp(logarithm / (2 * len(equation.H)))), np.sqrt(EPS) * equation.rate) or 1.0
    flow = thin_cayley_flow(equation.H, factors, pole) if factors else cayley_flow(equation, pole)
    for _ in range(MOST_DOUBLINGS):
        size = frobenius(flow.Phi)
        if size <= np.sqrt(EPS):  # the error of doubling is the square of Φ
            return flow.Q
        if not size < 1 / EPS:  # an unstable mode that Q misses
            return None
        flow = flow.doubled()
    return None


def _by_schur(equation: SmallRiccati) -> np.ndarray | None:
    size = len(equation.H)
    try:
        _, Z, stable = scipy.linalg.schur(-equation.hamiltonian(), sort="lhp")
    except np.linalg.LinAlgError:
        return None
    return symmetric_part(Z[size:, :size] @ inverse(Z[:size, :size])) if stable == size else None


def _by_extended_pencil(equation: SmallRiccati) -> np.ndarray | None:
    """It never forms P, which under very cheap control swamps H (Van Dooren, SIAM J. Sci. Stat. Comput. 2, 1981)."""
    try:
        return scipy.linalg.solve_continuous_are(
            equation.H.T, equation.G, equation.Q, symmetric_part(inverse(equation.S))
        )
    except (np.linalg.LinAlgError, ValueError):
        return None


def _refined(
    posed: SmallRiccati, units: np.ndarray, Y: np.ndarray, accuracy: float, splits: int, is_hasty: bool = False
) -> SteadySolution | None:
    """Newton's method from Y. Returns the iterate with the least correction, or None if Y does not stabilise.

    One that `is_hasty` keeps to the first closed loop, and gives up unless that makes it converge fast.
    """
    equation, scales = posed.in_units(units), np.outer(units, units)
    best, solver, idle = None, None, 0
    least = last = np.inf
    for _ in range(NEWTON_STEPS):
        if not np.abs(Y * scales).max() < OVERFLOW:
            break
        solver = solver or LyapunovSolver(equation.closed_loop(Y))
        if not solver.abscissa < 0:
            break
        correction = solver.solve(equation.accurate_slope(Y, splits) if Y.any() else equation.Q)
        Y = Y + correction
        size = frobenius(correction)
        idle = 0 if size < least else idle + 1
        if size < least and np.abs(Y * scales).max() < OVERFLOW:
            least, best = size, SteadySolution(posed, units, (Y * scales)[None], correction * scales, solver, splits)
        if size <= max(accuracy, EPS) * frobenius(Y):
            return best
        if idle >= IDLE_STEPS or (is_hasty and size > FAST_CONTRACTION * last):
            break
        if not (equation.is_linear or is_hasty) and (size > NEAR * frobenius(Y) or size > FAST_CONTRACTION * last):
            solver = None
        last = size
    return None if is_hasty else best

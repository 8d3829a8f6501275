"""Pick an exponential action."""

from __future__ import annotations

from hpclr.exponential.base import Exponential
from hpclr.exponential.leja import Leja
from hpclr.exponential.shift_invert import ShiftInvert
from hpclr.linalg.sparse import SparseMatrix
from hpclr.solves.pencil import Pencil

MOST_PHASE = 20  # τ Im λ; with more oscillation than this, one real pole converges slowly
# τ‖E⁻¹A‖ from which shift-and-invert is faster.
BREAK_EVEN = 3e4  # a solve costs some forty of Leja's terms
BREAK_EVEN_WITH_MASS = 50  # each of Leja's terms is a solve too


def choose_exponential(pencil: Pencil, tau: float, tolerance: float) -> Exponential:
    """Collective. Leja takes about 5 √(τ‖A‖) products; shift-and-invert about 20 solves, if A is diffusive."""
    if not isinstance(pencil.A, SparseMatrix):
        return Leja(tolerance)
    if pencil.singular:  # a product would take several solves
        return ShiftInvert(tolerance)
    diffusive = pencil.self_adjoint or tau * pencil.box.height < MOST_PHASE
    break_even = BREAK_EVEN if pencil.explicit else BREAK_EVEN_WITH_MASS
    return ShiftInvert(tolerance) if diffusive and tau * pencil.radius > break_even else Leja(tolerance)

"""Pick an exponential action."""

from __future__ import annotations

from hpclr.exponential.base import Exponential
from hpclr.exponential.leja import Leja
from hpclr.exponential.shift_invert import ShiftInvert
from hpclr.linalg.sparse import SparseMatrix
from hpclr.solves.pencil import Pencil


def choose_exponential(pencil: Pencil, tau: float, tolerance: float) -> Exponential:
    """Collective. Leja takes about 5 √(τ‖A‖) products; shift-and-invert about 20 solves, if A is diffusive."""
    if not isinstance(pencil.A, SparseMatrix):
        return Leja(tolerance)
    diffusive = pencil.self_adjoint or tau * pencil.box.height < 20
    # With a mass matrix each of Leja's terms is a solve too; without one, a solve costs some forty terms.
    break_even = 3e4 if pencil.explicit else 50
    return ShiftInvert(tolerance) if diffusive and tau * pencil.radius > break_even else Leja(tolerance)

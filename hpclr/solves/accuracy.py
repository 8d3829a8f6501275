"""How accurate linear solves must be, and the one test that every solver must pass before it is used.

Solvers report singular or indefinite matrices unevenly, so each must solve M x = b for a random b. It is judged by
the backward error ‖D⁻¹ (M x − b)‖ / (‖D⁻¹ b‖ + ‖x‖), where D holds the 1-norms of M's rows: a few huge rows, such as
those of a penalty, then excuse no error in the others. This is the normwise backward error of Rigal and Gaches, Journal
of the ACM 14 (1967), for the matrix with scaled rows.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from hpclr.parallel.team import Team

ROUGH_RTOL = 1e-10  # the relative residual of an iteration that only finds directions for a basis
EXACT_RTOL = 1e-13  # that of one whose solution is part of the answer
EXACT_BACKWARD_ERROR = 1e-11  # the most that the test allows: room for pivot growth, but not for a tiny pivot
NEGLIGIBLE = 1e-14  # relative to the terms of a sum, a result below this is rounding error


def row_norms(rows: scipy.sparse.csr_matrix) -> np.ndarray:
    """The 1-norm of each row, real or complex."""
    return np.asarray(abs(rows).sum(axis=1)).ravel()


def backward_error(team: Team, norms: np.ndarray | float, product: np.ndarray, b: np.ndarray, x: np.ndarray) -> float:
    """Collective. That of x as a solution of M x = b, from the `product` M x and the 1-`norms` of M's rows.

    It is infinite for an x that is not finite.
    """
    with np.errstate(all="ignore"):
        parts = (product - b) / norms, b / norms, x
        residual, right_side, solution = np.sqrt(team.sum([np.vdot(part, part).real for part in parts]))
        return float(residual / (right_side + solution)) if residual + right_side + solution < np.inf else np.inf

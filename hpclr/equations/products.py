"""The terms C X Dᵀ of G, and the part of them that acts like A or B.

If D is about μ times the mass matrix, as a conductivity is, then C X Dᵀ is about μ C X, which may be as stiff as A X.
The implicit methods precondition with A + μ C. That changes their speed, and never their answer.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpclr.equations.coefficients import Coefficient
from hpclr.equations.functions import of_time
from hpclr.equations.side import Side
from hpclr.equations.terms import ProductTerm
from hpclr.errors import InputError
from hpclr.linalg.block import Block
from hpclr.linalg.lowrank import LowRank, distributed_like
from hpclr.linalg.operators import Matrix, MatrixLike, Operator, as_matrix, shape_of
from hpclr.linalg.sparse import SparseMatrix
from hpclr.parallel.layout import Layout
from hpclr.solves.pencil import Pencil


@dataclass(frozen=True, eq=False)
class Product:
    """The term C X Dᵀ of G, as from transport or from a coefficient that varies in space.

    Use it in `Semilinear` or `Sylvester`. The default methods treat it implicitly, so it may be as stiff as A. See
    docs/gallery.md.

    Parameters
    ----------
    C : matrix, LowRank, number or function of t
        The square matrix that acts on X from the left. A number is that multiple of the identity.
    D : matrix, LowRank, number or function of t
        The square matrix whose transpose acts on X from the right.

    Examples
    --------
    Row i of X decays like exp(−C[i, i] t / 2).

    >>> G = hpclr.Product(np.diag([1, 2]), -0.5)
    >>> equation = hpclr.Sylvester(0, 0, G, X0=np.ones((2, 3)))
    >>> print(hpclr.solve(equation, (0, 2))[-1].toarray().round(4))
    [[0.3679 0.3679 0.3679]
     [0.1353 0.1353 0.1353]]
    """

    C: MatrixLike | LowRank | Callable[[float], MatrixLike | LowRank]
    D: MatrixLike | LowRank | Callable[[float], MatrixLike | LowRank]


def _as_factor(value: object, name: str, counted: str, layout: Layout) -> Matrix:
    if len(shape := shape_of(value)) == 2 and shape != (layout.size,) * 2:
        raise InputError(f"{name} is {shape[0]} × {shape[1]}, but must be square, and X has {layout.size} {counted}")
    if not isinstance(value, LowRank):
        return as_matrix(value, name, layout)
    factors = distributed_like(value, name, layout, layout)
    return Operator(
        lambda local: (factors @ Block(layout, local)).local,
        layout.size,
        transpose=lambda local: (factors.T @ Block(layout, local)).local,
        local_size=layout.local_size,
        comm=layout.team.comm,
    )


def product_term(product: Product, left: Side, right: Side) -> ProductTerm:
    """Collective."""

    def factor(given: object, name: str, counted: str, side: Side) -> Coefficient[Pencil]:
        if given is None:
            raise InputError(f"{name} is None; pass 1 for the identity")
        checked = of_time(given, name)
        return Coefficient(lambda value: Pencil(_as_factor(value, name, counted, side.layout), side.mass), checked)

    return ProductTerm(
        factor(product.C, "the C of a Product", "rows", left), factor(product.D, "the D of a Product", "columns", right)
    )


def mean_value(pencil: Pencil) -> float:
    """Collective. μ for which the matrix is nearest to μ times the mass matrix, by their diagonals."""
    assert isinstance(pencil.A, SparseMatrix)
    masses = pencil.mass.E.row_sums() if pencil.mass else np.ones(pencil.layout.local_size)
    own, whole = (pencil.A.diagonal() / masses).sum(), (pencil.mass.E.diagonal() if pencil.mass else masses) / masses
    own, whole = pencil.layout.team.sum([own, whole.sum()])
    return float(own / whole) if whole else 0.0


def _evenness(pencil: Pencil) -> float:
    """Collective. 1 for a multiple of the mass matrix, less for a coefficient that varies, and 0 for a derivative."""
    A, layout = pencil.A, pencil.layout
    assert isinstance(A, SparseMatrix)
    masses = pencil.mass.E.row_sums() if pencil.mass else 1.0
    sums, sizes = np.asarray(A.rows.sum(axis=1)).ravel() / masses, A.row_sums() / masses
    net, gross, squares = layout.team.sum([sums.sum(), sizes.sum(), sizes @ sizes])
    return float(net**2 / (layout.size * squares)) if abs(net) > gross / 2 else 0.0


class Share(NamedTuple):
    """A product whose `stiff` factor joins A or B, times the mean value of its `even` factor."""

    stiff: Coefficient[Pencil]
    even: Coefficient[Pencil]

    def weight(self, t: float) -> float:
        """Collective."""
        return mean_value(self.even(t))


def shares_of(products: list[ProductTerm], t: float) -> tuple[list[Share], list[Share]]:
    """Collective. Those that join A, and those that join B, judged at the time t."""
    shares: tuple[list[Share], list[Share]] = [], []
    for C, D in (term.factors for term in products):
        if C is not D and isinstance(C(t).A, SparseMatrix) and isinstance(D(t).A, SparseMatrix):
            of_C, of_D = _evenness(C(t)), _evenness(D(t))
            if of_C or of_D:
                shares[of_C > of_D].append(Share(D, C) if of_C > of_D else Share(C, D))
    return shares


def stiff_part(side: Side, shares: list[Share]) -> Coefficient[Pencil]:
    """Collective. A + Σ μ C with the side's mass matrix, or A alone if that is matrix-free."""

    def summed(pencil: Pencil, *factors: Pencil) -> Pencil:
        if not isinstance(pencil.A, SparseMatrix):
            return pencil
        parts = (mean_value(even) * stiff.A.rows for stiff, even in zip(factors[::2], factors[1::2], strict=True))  # type: ignore[union-attr]
        return Pencil(SparseMatrix(side.layout, sum(parts, pencil.A.rows)), side.mass)

    return (
        Coefficient(summed, side.pencil, *(factor for share in shares for factor in share)) if shares else side.pencil
    )

"""The equations that users write down."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from hpclr.equations.base import Form
from hpclr.equations.coefficients import Coefficient, as_general, as_semidefinite, as_symmetric, is_semidefinite
from hpclr.equations.side import Side, without_mass
from hpclr.equations.terms import Action, Custom, Noise, Quadratic, Source, Term
from hpclr.errors import InputError
from hpclr.linalg.block import random_block
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.operators import as_matrix, is_function_of_time, team_of_matrix
from hpclr.small.matrices import frobenius
from hpclr.solves.pencil import Pencil


class Equation(ABC):
    """The base of all equations. They hold what they are given; `solve` checks it.

    A matrix is a PETSc `Mat`, an `Operator`, or a SciPy or NumPy matrix that is the same on all ranks. The solve runs
    on the ranks, and with the row layout, of a PETSc A; otherwise on `comm`, which defaults to all ranks.
    """

    def __init__(self, A: Any, E: Any, X0: Any, comm: Any) -> None:
        self._A, self._E, self._X0, self._comm = A, E, X0, comm

    def _team(self, t0: float) -> Any:
        return team_of_matrix(self._A(t0) if is_function_of_time(self._A) else self._A, self._comm)

    @abstractmethod
    def _form(self, t0: float) -> Form:
        """Collective. Check the input and distribute it."""


def as_list(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def source_term(Q: Any, check: Callable[[Any], Any], left: Side, right: Side) -> Source:
    once = not is_function_of_time(Q) or getattr(Q, "constant", False)
    return Source(Coefficient(lambda value: without_mass(check(value), left, right, once), Q))


def noise_terms(noise: Any, side: Side, transposed: bool = False) -> list[Term]:
    def build(value: Any) -> Pencil:
        N = as_matrix(value, "the noise matrix N", side.layout)
        return Pencil(N.T if transposed else N, side.mass)

    return [Noise(Coefficient(build, N)) for N in as_list(noise)]


def require_semidefinite_start(form: Form) -> Form:
    if not is_semidefinite(form.X0, form.left.layout):
        which = "terminal" if form.name == "lqr" else "initial"
        raise InputError(f"the {which} value must be positive semidefinite, but has a negative eigenvalue")
    form.definite = True
    return form


class Lyapunov(Equation):
    """E X' Eᵀ = A X Eᵀ + E X Aᵀ + Q + Σ N X Nᵀ, with X(t₀) = X0 (default 0).

    Q and X0 are symmetric, as a `LowRank` or as a matrix. `noise` lists the N. A, Q and each N may be functions of t.
    """

    def __init__(
        self, A: Any, Q: Any = None, *, E: Any = None, X0: Any = None, noise: Any = None, comm: Any = None
    ) -> None:
        super().__init__(A, E, X0, comm)
        self._Q, self._noise = Q, noise

    def _form(self, t0: float) -> Form:
        side = Side(self._A, self._E, self._comm, t0)
        terms = noise_terms(self._noise, side)
        Q = Coefficient(lambda value: as_symmetric(value, "Q", side.layout), self._Q) if self._Q is not None else None
        if Q:
            terms.append(source_term(Q, lambda checked: checked, side, side))
        form = Form("lyapunov", side, side, terms, self._X0, symmetric=True)
        # A Q(t) may turn indefinite at any time.
        has_definite_source = Q is None or (Q.constant and is_semidefinite(Q(t0), side.layout))
        form.definite = has_definite_source and is_semidefinite(form.X0, side.layout)
        return form


class Riccati(Equation):
    """E X' Eᵀ = A X Eᵀ + E X Aᵀ + Q − E X P X Eᵀ + Σ N X Nᵀ, with X(t₀) = X0 (default 0).

    Q, P and X0 are positive semidefinite, as a `LowRank` or as a matrix. A, Q, P and each N may be functions of t.
    """

    def __init__(
        self,
        A: Any,
        Q: Any = None,
        P: Any = None,
        *,
        E: Any = None,
        X0: Any = None,
        noise: Any = None,
        comm: Any = None,
    ) -> None:
        super().__init__(A, E, X0, comm)
        self._Q, self._P, self._noise = Q, P, noise

    def _form(self, t0: float) -> Form:
        side = Side(self._A, self._E, self._comm, t0)
        layout, terms = side.layout, noise_terms(self._noise, side)
        if self._Q is not None:
            terms.append(source_term(self._Q, lambda Q: as_semidefinite(Q, "Q", layout), side, side))
        if self._P is not None:
            terms.append(Quadratic(Coefficient(lambda P: as_semidefinite(P, "P", layout), self._P)))
        return require_semidefinite_start(Form("riccati", side, side, terms, self._X0, symmetric=True))


def _general_terms(G: Any, left: Side, right: Side, symmetric: bool) -> list[Term]:
    def check(value: Any) -> Any:
        return as_symmetric(value, "G", left.layout) if symmetric else as_general(value, "G", left.layout, right.layout)

    return [
        Custom(part, left, right, symmetric)
        if isinstance(part, Action) or is_function_of_time(part)
        else source_term(part, check, left, right)
        for part in as_list(G)
    ]


class Semilinear(Equation):
    """E X' Eᵀ = A X Eᵀ + E X Aᵀ + G(t, X), with X(t₀) = X0 (default 0).

    G is a function (t, X) of a `LowRank` X that returns a `LowRank`, or an `Action`, or a constant, or a list of
    these, which are summed. `symmetric` promises that X0 is symmetric and that G keeps X so; it halves the work.
    """

    def __init__(
        self, A: Any, G: Any = None, *, E: Any = None, X0: Any = None, symmetric: bool = False, comm: Any = None
    ) -> None:
        super().__init__(A, E, X0, comm)
        self._G, self._symmetric = G, symmetric

    def _form(self, t0: float) -> Form:
        side = Side(self._A, self._E, self._comm, t0)
        terms = _general_terms(self._G, side, side, self._symmetric)
        form = Form("semilinear", side, side, terms, self._X0, self._symmetric)
        if self._symmetric:
            probe = random_block(side.layout, 3, seed=8)
            core = probe.T @ form.G(t0, LowRank(probe, 1 / side.layout.size), probe)
            if form.team.agree(frobenius(core - core.T) > 1e-6 * frobenius(core)):
                raise InputError("the equation is declared symmetric, but G(t, X) is not symmetric for a symmetric X")
        return form


class Sylvester(Equation):
    """E X' Fᵀ = A X Fᵀ + E X Bᵀ + G(t, X), for a rectangular X with X(t₀) = X0 (default 0). G is as in `Semilinear`."""

    def __init__(
        self, A: Any, B: Any, G: Any = None, *, E: Any = None, F: Any = None, X0: Any = None, comm: Any = None
    ) -> None:
        super().__init__(A, E, X0, comm)
        self._B, self._F, self._G = B, F, G

    def _form(self, t0: float) -> Form:
        left = Side(self._A, self._E, self._comm, t0)
        right = Side(self._B, self._F, left.layout.team.comm, t0, names="BF")
        if right.layout.team is not left.layout.team:
            raise InputError("A and B live on different communicators")
        return Form("sylvester", left, right, _general_terms(self._G, left, right, False), self._X0, symmetric=False)

"""The equations that users write down."""

from __future__ import annotations

from abc import ABC, abstractmethod

import scipy.sparse

from hpclr.equations.aliases import CoefficientLike, DynamicsLike, NoiseLike, NonlinearityLike, ValueLike
from hpclr.equations.base import Form, initial_value
from hpclr.equations.coefficients import ROUND_OFF, Coefficient, as_general, as_symmetric
from hpclr.equations.custom import Action, Custom, unambiguous
from hpclr.equations.definite import Signs
from hpclr.equations.entrywise import Entrywise, EntrywiseTerm
from hpclr.equations.functions import is_row, of_time
from hpclr.equations.products import Product, product_term
from hpclr.equations.side import FindUnits, Matrices, Side, as_source, oriented, plain_units
from hpclr.equations.terms import Noise, Quadratic, Source, Term
from hpclr.errors import InputError
from hpclr.linalg.block import LinearMap, is_number, random_block, real_array
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.operators import Matrix, MatrixLike, is_function_of_time, shape_of, team_of_matrix
from hpclr.parallel.layout import Layout
from hpclr.parallel.team import Comm, Team
from hpclr.small.matrices import frobenius
from hpclr.units.find import Terms
from hpclr.units.units import Scaling


class Equation(ABC):
    """The base of all equations. An equation only stores its arguments, and `solve` checks them."""

    _direction = 1  # of time; −1 for an equation that is solved backwards, with Aᵀ and Eᵀ

    def __init__(self, A: DynamicsLike, E: MatrixLike | None, X0: ValueLike | None, comm: Comm) -> None:
        self._A, self._E, self._X0, self._comm = A, E, X0, comm

    def team(self, t0: float) -> Team:
        """For `solve`: the ranks that take part."""
        A = of_time(self._A, "A", self._direction)
        return team_of_matrix(A(t0) if is_function_of_time(A) else A, self._comm)

    @abstractmethod
    def form(self, t0: float, find: FindUnits = plain_units) -> Form:
        """For `solve`, and collective: check the input, distribute it, and put it in the units that `find` gives."""

    def _matrices(self, t0: float) -> Matrices:
        A = of_time(self._A, "A", self._direction)
        return Matrices(A, self._E, self._comm, t0, transposed=self._direction < 0)


def _several(value: object) -> list[object]:
    """A list stands for its items, unless they are the rows of one matrix."""
    if isinstance(value, list | tuple) and not (value and all(map(is_row, value))):
        return list(value)
    return [] if value is None else [value]


def source_term(Q: Coefficient[LinearMap], left: Side, right: Side) -> Source:
    return Source(Coefficient(lambda value: as_source(value, left, right, Q.constant), Q))


def noise_matrices(noise: object, layout: Layout, dual: bool = False) -> list[Coefficient[Matrix]]:
    """`dual` transposes each N and reverses its time."""
    return [
        oriented(of_time(N, "noise", -1 if dual else 1), "the noise matrix N", layout, dual) for N in _several(noise)
    ]


def _riccati_form(
    name: str, matrices: Matrices, find: FindUnits, given: tuple[object, object, object, object], signs: Signs
) -> Form:
    layout = matrices.layout

    def weights(value: object, name: str) -> list[Coefficient[LinearMap]]:
        if value is None:
            return []
        return [Coefficient(lambda M: signs.watch(as_symmetric(M, name, layout)), of_time(value, name))]

    noise, sources, sinks = noise_matrices(given[3], layout), weights(given[0], "Q"), weights(given[1], "P")
    X0 = initial_value(given[2], layout)
    side = Side(matrices, units := find(matrices, Terms(sources, sinks, noise, X0)))
    terms: list[Term] = [Noise(side.with_mass(N)) for N in noise]
    terms += [source_term(Q, side, side) for Q in sources]
    terms += [Quadratic(Coefficient(Scaling(units, units).sink, P)) for P in sinks]
    return Form(name, side, side, terms, X0, True, signs)


class Lyapunov(Equation):
    """The differential Lyapunov equation, for covariances and Gramians.

    Pass it to `solve`, which finds the symmetric d × d matrix X(t) in ::

        E X' Eᵀ = A X Eᵀ + E X Aᵀ + Q + Σ N X Nᵀ.

    For the forms that each argument may take, see docs/python.md#matrices.

    Parameters
    ----------
    A : matrix or function of t
        The d × d state matrix.
    Q : LowRank, matrix, number or function of t, optional
        The symmetric source term, by default zero. For Q = B Bᵀ, pass ``hpclr.LowRank(B)``.
    E : matrix, optional
        The mass matrix, by default the identity.
    X0 : LowRank, matrix or number, optional
        The symmetric initial value, by default zero.
    noise : matrix, function of t or a list of these, optional
        The matrices N of multiplicative noise.
    comm : communicator, optional
        See docs/python.md#shared-arguments.

    Examples
    --------
    White noise of intensity q gives a state that decays at the rate a the steady variance q / (2 a).

    >>> equation = hpclr.Lyapunov(np.diag([-1, -2]), Q=4)
    >>> X = hpclr.solve(equation, (0, np.inf))[0]
    >>> print(X.diagonal().round(4))
    [2. 1.]
    """

    def __init__(
        self,
        A: DynamicsLike,
        Q: CoefficientLike | None = None,
        *,
        E: MatrixLike | None = None,
        X0: ValueLike | None = None,
        noise: NoiseLike | None = None,
        comm: Comm = None,
    ) -> None:
        super().__init__(A, E, X0, comm)
        self._Q, self._noise = Q, noise

    def form(self, t0: float, find: FindUnits = plain_units) -> Form:
        matrices = self._matrices(t0)
        # A source that varies is often meant to change its sign, so it is not worth watching.
        signs = Signs(matrices.layout, definite=not is_function_of_time(self._Q))
        return _riccati_form("lyapunov", matrices, find, (self._Q, None, self._X0, self._noise), signs)


class Riccati(Equation):
    """The differential Riccati equation, forward in time.

    Pass it to `solve`, which finds the symmetric d × d matrix X(t) in ::

        E X' Eᵀ = A X Eᵀ + E X Aᵀ + Q − E X P X Eᵀ + Σ N X Nᵀ.

    For a regulator or a filter, `lqr` and `kalman` are simpler, and also give the gain.

    Parameters
    ----------
    A, Q, E, X0, noise, comm
        As for `Lyapunov`.
    P : LowRank, matrix, number or function of t, optional
        The symmetric matrix of the quadratic term, by default zero. For P = Cᵀ C, pass ``hpclr.LowRank(C.T)``.

    Notes
    -----
    Q, P and X0 may be indefinite. X can then escape to infinity in a finite time. If all three are positive
    semidefinite, the time steppers keep X so by removing negative eigenvalues.

    Examples
    --------
    The equation X' = 1 − X² with X(0) = 0 has the solution tanh(t).

    >>> solution = hpclr.solve(hpclr.Riccati(0, Q=1, P=1), (0, 1))
    >>> round(solution[-1].trace(), 4)
    0.7616
    """

    def __init__(
        self,
        A: DynamicsLike,
        Q: CoefficientLike | None = None,
        P: CoefficientLike | None = None,
        *,
        E: MatrixLike | None = None,
        X0: ValueLike | None = None,
        noise: NoiseLike | None = None,
        comm: Comm = None,
    ) -> None:
        super().__init__(A, E, X0, comm)
        self._Q, self._P, self._noise = Q, P, noise

    def form(self, t0: float, find: FindUnits = plain_units) -> Form:
        matrices, given = self._matrices(t0), (self._Q, self._P, self._X0, self._noise)
        return _riccati_form("riccati", matrices, find, given, Signs(matrices.layout))


def _general_terms(G: object, left: Side, right: Side, symmetric: bool) -> list[Term]:
    def check(value: object) -> LinearMap:
        value = unambiguous(value, "G", (left.layout.size, right.layout.size))
        return as_symmetric(value, "G", left.layout) if symmetric else as_general(value, "G", left.layout, right.layout)

    def term(part: object) -> Term:
        if isinstance(part, Entrywise):
            return EntrywiseTerm(part, left, right, symmetric)
        if isinstance(part, Product):
            return product_term(part, left, right)
        if isinstance(part, Action) or is_function_of_time(part):
            return Custom(part, left, right, symmetric)
        return source_term(Coefficient(check, part), left, right)

    terms = [term(part) for part in _several(G)]
    for number, each in enumerate(terms if len(terms) > 1 else [], 1):
        each.name = f"{'the function' if isinstance(each, Custom) else each.name} at place {number} of G"
    return terms


def _general_side(matrices: Matrices, find: FindUnits, G: object) -> Side:
    """Balance the units, unless G has an `Entrywise` or a `Product` term. Those terms need the user's units."""
    is_field = any(isinstance(part, Entrywise | Product) for part in _several(G))
    return Side(matrices, (plain_units if is_field else find)(matrices, Terms()))


def _sized(A: object, name: str, axis: int, t0: float, mass: object, X0: object, G: object) -> object:
    """A number for A or B is that multiple of the identity, whose size the other arguments give."""

    def size_of(value: object) -> int:
        if isinstance(value, Product):
            factor = of_time((value.C, value.D)[axis], "a factor of a Product")
            return size_of(factor(t0) if is_function_of_time(factor) else factor)
        shape = shape_of(real_array(value, "G or X0") if isinstance(value, list | tuple) else value)
        return shape[axis] if len(shape) == 2 else 0

    given = of_time(A, name)
    if not is_number(given(t0) if is_function_of_time(given) else given):
        return given
    identity = scipy.sparse.identity(next(filter(None, map(size_of, [mass, X0, *_several(G)])), 1), format="csr")
    if is_function_of_time(given):
        return lambda t: identity * real_array(given(t), name)
    return identity * real_array(given, name)


def _require_symmetric(form: Form, t0: float) -> None:
    """Collective. Try G on one symmetric X."""
    probe = random_block(form.left.layout, 3, seed=8)
    X, others = LowRank(probe, 1 / form.shape[0]), [term for term in form.terms if term not in form.entrywise]
    samples = [probe.T @ term.apply(t0, X, probe) for term in others], [term.sample(t0) for term in form.entrywise]
    skews = [
        frobenius(sum((M - M.T for M in parts), 0 * parts[0])) > ROUND_OFF * max(map(frobenius, parts))
        for parts in samples
        if parts
    ]
    if form.team.agree(any(skews)):
        raise InputError("the equation is declared symmetric, but G(t, X) is not symmetric for a symmetric X")


class Semilinear(Equation):
    """A matrix differential equation with your own term G, for a square X.

    Pass it to `solve`, which finds the d × d matrix X(t) in ::

        E X' Eᵀ = A X Eᵀ + E X Aᵀ + G(t, X).

    X may be a field on a square grid, for example. If the two directions of the grid differ, use `Sylvester`.

    Parameters
    ----------
    A : matrix, number or function of t
        The d × d matrix of the linear part. See docs/python.md#matrices.
    G : Entrywise, Product, function, Action, LowRank, matrix or a list of these, optional
        The rest of the right side. The terms of a list are added. A `LowRank` or a matrix is a constant source.
    E : matrix, optional
        The mass matrix, by default the identity.
    X0 : LowRank, matrix or number, optional
        The initial value, by default zero. It need not be symmetric.
    symmetric : bool
        Your promise that X0 is symmetric, and that G is symmetric for a symmetric X. It halves the work.
    comm : communicator, optional
        See docs/python.md#shared-arguments.

    Notes
    -----
    A function ``G(t, X)`` gets X as a `LowRank`, and returns a `LowRank` or a matrix. Inside the function,
    ``C @ X @ D.T`` stays a `LowRank` for NumPy, SciPy and PETSc matrices. A PETSc matrix has no ``.T``, so transpose
    it beforehand. `Entrywise` and `Product` are faster than a function, so use them where they fit.

    Examples
    --------
    The equation X' = −X² with X(0) = 1 has the solution 1 / (1 + t).

    >>> equation = hpclr.Semilinear(0, lambda t, X: -(X @ X), X0=1, symmetric=True)
    >>> round(hpclr.solve(equation, (0, 1), times=1)[-1].trace(), 4)
    0.5
    """

    def __init__(
        self,
        A: DynamicsLike,
        G: NonlinearityLike | None = None,
        *,
        E: MatrixLike | None = None,
        X0: ValueLike | None = None,
        symmetric: bool = False,
        comm: Comm = None,
    ) -> None:
        super().__init__(A, E, X0, comm)
        self._G, self._symmetric = G, symmetric

    def form(self, t0: float, find: FindUnits = plain_units) -> Form:
        A = _sized(self._A, "A", 0, t0, self._E, self._X0, self._G)
        side = _general_side(Matrices(A, self._E, self._comm, t0), find, self._G)
        terms = _general_terms(self._G, side, side, self._symmetric)
        X0 = initial_value(self._X0, side.layout, None if self._symmetric else side.layout)
        form = Form("semilinear", side, side, terms, X0, self._symmetric)
        if self._symmetric:
            _require_symmetric(form, t0)
        return form


class Sylvester(Equation):
    """A matrix differential equation for a rectangular X, such as a field on a grid.

    Pass it to `solve`, which finds the d × n matrix X(t) in ::

        E X' Fᵀ = A X Fᵀ + E X Bᵀ + G(t, X).

    On a grid, A acts along the first coordinate and B along the second. See docs/reaction-diffusion.md.

    Parameters
    ----------
    A : matrix, number or function of t
        The d × d matrix that acts on X from the left. See docs/python.md#matrices.
    B : matrix, number or function of t
        The n × n matrix whose transpose acts on X from the right.
    G : Entrywise, Product, function, Action, LowRank, matrix or a list of these, optional
        The rest of the right side, as for `Semilinear`.
    E, F : matrix, optional
        The mass matrices that go with A and with B, by default identities.
    X0 : LowRank or matrix, optional
        The d × n initial value, by default zero.
    comm : communicator, optional
        See docs/python.md#shared-arguments.

    Examples
    --------
    With diagonal A and B and a source of ones, the steady state is X[i, j] = −1 / (A[i, i] + B[j, j]).

    >>> equation = hpclr.Sylvester(np.diag([-1, -2]), np.diag([-1, -3, -4]), np.ones((2, 3)))
    >>> print(hpclr.solve(equation, (0, np.inf))[0].toarray().round(3))
    [[0.5   0.25  0.2  ]
     [0.333 0.2   0.167]]
    """

    def __init__(
        self,
        A: DynamicsLike,
        B: DynamicsLike,
        G: NonlinearityLike | None = None,
        *,
        E: MatrixLike | None = None,
        F: MatrixLike | None = None,
        X0: ValueLike | None = None,
        comm: Comm = None,
    ) -> None:
        super().__init__(A, E, X0, comm)
        self._B, self._F, self._G = B, F, G

    def form(self, t0: float, find: FindUnits = plain_units) -> Form:
        of_A = Matrices(_sized(self._A, "A", 0, t0, self._E, self._X0, self._G), self._E, self._comm, t0)
        B = _sized(self._B, "B", 1, t0, self._F, self._X0, self._G)
        of_B = Matrices(B, self._F, of_A.layout.team.comm, t0, names="BF")
        if of_B.layout.team is not of_A.layout.team:
            raise InputError("A and B live on different communicators")
        left, right = (_general_side(matrices, find, self._G) for matrices in (of_A, of_B))
        terms, X0 = _general_terms(self._G, left, right, False), initial_value(self._X0, left.layout, right.layout)
        return Form("sylvester", left, right, terms, X0, symmetric=False)

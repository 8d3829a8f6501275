"""Convert the system objects of python-control, SciPy and pyMOR, which are recognised by their attributes."""

from __future__ import annotations

import functools
import importlib
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from hpclr.equations.second_order import second_order
from hpclr.equations.system import System
from hpclr.errors import InputError
from hpclr.linalg.block import Block
from hpclr.linalg.operators import Operator
from hpclr.parallel.layout import Layout
from hpclr.parallel.team import Comm, Team

CLOCKS = ("dt", "sampling_time")  # 0 or None in continuous time
PYMOR_MODELS = {"LTIModel", "SecondOrderModel"}  # its others have A, B and C too, and delays or products beside them
KEPT_FACTORS = 8  # projection returns to its few poles
MOST_DENSE = 2000  # states up to which a full A is cheap, and serves where its entries are needed


class StateSpace(Protocol):
    @property
    def A(self) -> object: ...
    @property
    def B(self) -> object: ...
    @property
    def C(self) -> object: ...


class SecondOrder(Protocol):
    @property
    def K(self) -> object: ...
    @property
    def Cp(self) -> object: ...


SystemLike: TypeAlias = StateSpace | SecondOrder


def _has(value: object, *names: str) -> bool:
    return all(name in dir(value) for name in names)  # without evaluating them: a sparse matrix's A is dense


def as_system(value: Any, comm: Comm) -> System | None:
    """Collective. The matrices of a system object, or None if `value` is not one."""
    if isinstance(value, System):
        return value
    is_second_order, is_state_space = _has(value, "M", "K", "Cp"), _has(value, "A", "B", "C")
    clocks = [name for name in CLOCKS if _has(value, name) and (_has(value, "inputs") or _has(value, "dim_input"))]
    if isinstance(value, type) or not (is_second_order or is_state_space or clocks or _has(value, "ninputs")):
        return None
    kind = type(value).__name__
    for name in CLOCKS:
        if step := getattr(value, name, None):
            raise InputError(f"the {kind} is in discrete time ({name} = {step}), but hpclr is for continuous time")
    is_pymor = _has(value, "dim_input", "parametric")
    if is_pymor and getattr(value, "parametric", False):
        raise InputError(f"the {kind} depends on parameters; pass its matrices for one value of them")
    is_plain = not is_pymor or PYMOR_MODELS & {base.__name__ for base in type(value).__mro__}
    if not (is_plain and (is_second_order or is_state_space)):
        raise InputError(f"a {kind} is not of the form E x' = A x + B u; convert it to a linear state-space system")
    if is_second_order:
        M, damping, K, B, position, velocity, D = (
            _matrix(getattr(value, name, None), name) for name in ("M", "E", "K", "B", "Cp", "Cv", "D")
        )
        C = scipy.sparse.hstack([scipy.sparse.csr_matrix(part) for part in (position, velocity)])
        system = second_order(M, damping, K, B, C, comm=comm)
        return System(system.A, system.E, system.B, system.C, D=D)
    E, B, C, D = (_matrix(getattr(value, name, None), name) for name in "EBCD")
    A = _updated(value.A, E, comm) or _matrix(value.A, "A")
    return System(A, None if type(getattr(value, "E", None)).__name__ == "IdentityOperator" else E, B, C, D=D)


def _terms(operator: Any, weight: float = 1.0) -> list[tuple[float, Any]]:
    """The summands of one of pyMOR's operators, with their weights."""
    if not _has(operator, "operators", "evaluate_coefficients"):
        return [(weight, operator)]
    pairs = zip(operator.operators, operator.evaluate_coefficients(None), strict=True)
    return [term for part, factor in pairs for term in _terms(part, weight * factor)]


def _updated(A: Any, E: Any, comm: Comm) -> Operator | None:
    """Collective. A large A = S + L Rᵀ with one of pyMOR's `LowRankOperator`s, which pyMOR would make dense."""
    terms = _terms(A)
    thin = [(weight, part) for weight, part in terms if _has(part, "left", "core", "right", "inverted")]
    if not thin or (size := A.source.dim) <= MOST_DENSE:
        return None
    S = scipy.sparse.csr_matrix((size, size))
    for weight, part in terms:
        if not _has(part, "left", "core", "right", "inverted"):
            S = S + weight * scipy.sparse.csr_matrix(_matrix(part, "A"))

    def columns(vectors: Any) -> np.ndarray:
        return np.column_stack([vectors[k].to_numpy().ravel() for k in range(len(vectors))])  # in any pyMOR's layout

    cores = [weight * (np.linalg.inv(part.core) if part.inverted else part.core) for weight, part in thin]
    L = np.hstack([columns(part.left) @ core for (_, part), core in zip(thin, cores, strict=True)])
    R = np.hstack([columns(part.right) for _, part in thin])
    layout = Layout.even(size, Team.of(comm))
    own, mass = slice(layout.start, layout.stop), scipy.sparse.identity(size) if E is None else E
    factors = functools.lru_cache(KEPT_FACTORS)(
        lambda sigma: scipy.sparse.linalg.splu(scipy.sparse.csc_matrix(sigma * mass - S))
    )

    def product(S: Any, L: np.ndarray, R: np.ndarray, W: np.ndarray) -> np.ndarray:
        whole = Block(layout, W).gather()
        return S @ whole + L @ (R.T @ whole)

    def solve(sigma: float, W: np.ndarray, transposed: bool) -> np.ndarray:
        """By the formula of Sherman, Morrison and Woodbury."""
        left, right = (R, L) if transposed else (L, R)
        solved = factors(sigma).solve(np.hstack([Block(layout, W).gather(), left]), "T" if transposed else "N")
        Y, Z = np.hsplit(solved, [W.shape[1]])
        return Y[own] + Z[own] @ np.linalg.solve(np.eye(Z.shape[1]) - right.T @ Z, right.T @ Y)

    forward, backward = (
        functools.partial(product, S[own], L[own], R),
        functools.partial(product, S.T.tocsr()[own], R[own], L),
    )
    return Operator(forward, size, transpose=backward, shifted_solve=solve, comm=comm)


def _matrix(part: Any, name: str) -> Any:
    if not _has(part, "source", "range", "apply"):
        return np.asarray(part) if isinstance(part, np.matrix) else part
    if _has(part, "matrix") and (isinstance(part.matrix, np.ndarray) or scipy.sparse.issparse(part.matrix)):
        return part.matrix
    try:  # it is one of pyMOR's operators, so pyMOR is there
        return importlib.import_module("pymor.algorithms.to_matrix").to_matrix(part, format="csr")
    except Exception as error:
        raise InputError(
            f"the system's {name} is a {type(part).__name__}, which pyMOR cannot turn into a matrix; pass the matrices"
        ) from error

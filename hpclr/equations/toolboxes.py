"""Convert the system objects of python-control, SciPy and pyMOR, which are recognised by their attributes."""

from __future__ import annotations

import importlib
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy.sparse

from hpclr.equations.second_order import second_order
from hpclr.equations.system import System
from hpclr.errors import InputError
from hpclr.parallel.team import Comm

CLOCKS = ("dt", "sampling_time")  # 0 or None in continuous time
PYMOR_MODELS = {"LTIModel", "SecondOrderModel"}  # its others have A, B and C too, and delays or products beside them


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


def as_system(value: object, comm: Comm) -> System | None:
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
            _matrix(value, name) for name in ("M", "E", "K", "B", "Cp", "Cv", "D")
        )
        C = scipy.sparse.hstack([scipy.sparse.csr_matrix(part) for part in (position, velocity)])
        system = second_order(M, damping, K, B, C, comm=comm)
        return System(system.A, system.E, system.B, system.C, D=D)
    A, E, B, C, D = (_matrix(value, name) for name in "AEBCD")
    return System(A, None if type(getattr(value, "E", None)).__name__ == "IdentityOperator" else E, B, C, D=D)


def _matrix(system: object, name: str) -> Any:
    part: Any = getattr(system, name, None)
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

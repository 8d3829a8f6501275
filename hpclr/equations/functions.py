"""The callables that users pass: tell a function of time from whatever else can be called."""

from __future__ import annotations

import inspect
import re
from collections.abc import Sized
from typing import TypeGuard

import numpy as np

from hpclr.errors import InputError
from hpclr.linalg.operators import is_function_of_time

# A system of a control toolbox is callable too: it gives its transfer function.
SYSTEM_ATTRIBUTES = (("ninputs", "noutputs"), ("A", "B", "C", "D", "dt"), ("num", "den", "dt"))
PRODUCT_METHODS = ("dot", "matvec", "matmat", "mult", "__matmul__")
# What Python, NumPy and SciPy say when a number stands where a vector should.
NOT_A_VECTOR = re.compile(
    r"matmul: Input operand . does not have enough dimensions|Scalar operands are not allowed|for @: .*float"
    r"|float(64)?' (object )?(is not subscriptable|is not iterable|has no len)"
    r"|'float' object has no attribute '(shape|T|size|reshape|copy)'"
    r"|invalid index to scalar|0-dimensional|at least one dimensional"
)
FOR_A_PRODUCT = "for a matrix that is known by its product with vectors, pass hpclr.Operator(function, size)"


def _require_no_impostor(value: object, name: str) -> None:
    """Refuse callables that are passed by mistake: a class, a toolbox's system object, or a method such as `A.dot`."""
    if isinstance(value, type):
        raise InputError(f"{name} is the class {value.__name__}; pass a matrix, or an instance of the class")
    if any(all(hasattr(value, attribute) for attribute in group) for group in SYSTEM_ATTRIBUTES):
        raise InputError(
            f"{name} is a whole system (a {type(value).__name__}), not a matrix or a function of t; "
            "pass its matrices one by one, or give it to lqr or kalman as their first argument"
        )
    if hasattr(getattr(value, "__self__", None), "T") and getattr(value, "__name__", "") in PRODUCT_METHODS:
        raise InputError(f"{name} is a matrix's product method, not a function of t; pass the matrix itself")


def require_constant(value: object, name: str) -> None:
    if is_function_of_time(value):
        _require_no_impostor(value, name)
        raise InputError(f"{name} must be constant in time, but is a function; pass a matrix")


def require_function(function: object, name: str, parameters: tuple[str, ...]) -> None:
    """Refuse what cannot be called with these parameters."""
    _require_no_impostor(function, name)
    wanted = f"{name} must be a function of ({', '.join(parameters)})"
    if not callable(function):
        raise InputError(f"{wanted}, but is a {type(function).__name__}")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled functions may not tell
        return
    try:
        signature.bind(*parameters)
    except TypeError:
        raise InputError(f"{wanted}, but takes {signature}; wrap it in a lambda that takes just that") from None


def of_time(given: object, name: str, direction: int = 1, is_square: bool = True) -> object:
    """Wrap a function of time so that its results are checked; leave a constant. `direction` −1 reverses time."""
    if not is_function_of_time(given):
        return given
    require_function(given, name, ("t",))
    has_returned = False

    def checked(time: float) -> object:
        nonlocal has_returned
        t = direction * time + 0.0
        try:
            value = given(t)
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            if has_returned or not NOT_A_VECTOR.search(str(error)):
                raise
            remedy = FOR_A_PRODUCT if is_square else "pass the matrix itself"
            raise InputError(
                f"{name} is callable, so it is taken for a function of t, but it seems to want a vector: at t = {t:g} "
                f"it raised {type(error).__name__}({str(error)!r}); {remedy}"
            ) from error
        has_returned, returned = True, f"{name} is a function that returned"
        if value is None:
            raise InputError(f"{returned} None at t = {t:g}, but must return the matrix {name}(t)")
        if is_square and is_row(value) and len(value) > 1:
            raise InputError(
                f"{returned} a vector at t = {t:g}, but must return the square matrix {name}(t); {FOR_A_PRODUCT}"
            )
        return value

    return checked


def is_row(value: object) -> TypeGuard[Sized]:
    """Whether it is a flat sequence of numbers."""
    if isinstance(value, list | tuple):
        return all(map(np.isscalar, value))
    return isinstance(value, np.ndarray) and value.ndim == 1

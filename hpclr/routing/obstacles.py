"""What each method cannot do. A method that the user names is refused for this, before any work is done."""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterator

import numpy as np

from hpclr.equations.custom import Custom
from hpclr.equations.frozen import Frozen, is_constant
from hpclr.equations.task import Task
from hpclr.equations.terms import Drift, Noise, ProductTerm, Source
from hpclr.errors import InputError
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.sparse import SparseMatrix
from hpclr.methods.projection.dense import bytes_needed, fits


class Obstacle(enum.Enum):
    """The value is the message."""

    NOT_RICCATI = "the equation is not a Lyapunov or Riccati equation"
    NOT_LYAPUNOV = "the equation is not a Lyapunov equation"
    NOISE = "the equation has noise terms"
    VARYING = "the coefficients vary in time"
    PROPAGATOR = "A is known only by its propagator"
    MATRIX_FREE = "A is matrix-free"
    NO_TRANSPOSE = "A is matrix-free, with no transpose"
    NOISE_MATRIX_FREE = "a noise matrix is matrix-free"
    B_PROPAGATOR = "B is known only by its propagator"
    B_MATRIX_FREE = "B is matrix-free"
    G_NOT_CONSTANT = "G is not made of constant matrices and products"
    G_IS_CUSTOM = "G is a function of X as a whole; projection takes Product, Entrywise and constant terms"
    FACTOR_MATRIX_FREE = "a factor of a product is matrix-free, with no transpose"
    NO_GAIN = "the equation has no gain"
    FINITE = "it finds steady states only"
    STEADY = "a time stepper cannot reach a steady state; use the method auto or projection"
    CROSS_WEIGHT = "there is a cross weight"
    P_NOT_FACTORED = "P is not given in factors, as a LowRank"
    INDEFINITE = "the weights are not known to be semidefinite"
    SINGULAR = "the method {method} does not support a singular E; use auto, projection or strang"
    SINGULAR_VARYING = (
        "the method dense does not support a singular E with coefficients that vary; use auto or projection"
    )
    TOO_LARGE = "with {d:,} states it needs {gigabytes:,.1f} GB on one rank"


Conditions = Iterator[tuple[object, Obstacle]]  # each is looked at only if those before it do not hold


def _of_small_equation(task: Task) -> Conditions:
    form = task.form
    yield not form.is_riccati, Obstacle.NOT_RICCATI
    yield task.span == np.inf and form.depends_on_time, Obstacle.VARYING
    yield form.left.propagator, Obstacle.PROPAGATOR
    if not is_constant(form):
        yield not form.left.is_assembled(task.start), Obstacle.MATRIX_FREE
        noise = form.coefficients(Noise, task.start)
        yield not all(isinstance(N.A, SparseMatrix) for N in noise), Obstacle.NOISE_MATRIX_FREE


def _of_two_sides(task: Task) -> Conditions:
    form, t = task.form, task.start
    if task.span == np.inf:
        yield not all(isinstance(term, Source | ProductTerm) for term in form.terms), Obstacle.G_NOT_CONSTANT
        yield form.depends_on_time, Obstacle.VARYING
    yield any(isinstance(term, Custom) for term in form.terms), Obstacle.G_IS_CUSTOM
    yield form.left.propagator, Obstacle.PROPAGATOR
    yield not form.left.is_assembled(t), Obstacle.MATRIX_FREE
    yield form.right.propagator, Obstacle.B_PROPAGATOR
    yield not form.right.is_assembled(t), Obstacle.B_MATRIX_FREE
    factors = [factor(t).A for term in form.products for factor in term.factors]
    yield not all(getattr(factor, "has_transpose", True) for factor in factors), Obstacle.FACTOR_MATRIX_FREE


def _of_projection(task: Task) -> Conditions:
    yield from (_of_small_equation if task.form.is_riccati else _of_two_sides)(task)
    yield not getattr(task.form.left.pencil(task.start).A, "has_transpose", True), Obstacle.NO_TRANSPOSE


def _of_gain_projection(task: Task) -> Conditions:
    yield not task.form.feedback, Obstacle.NO_GAIN
    yield from _of_projection(task)


def _of_mode_projection(task: Task) -> Conditions:
    yield task.form.name != "lyapunov", Obstacle.NOT_LYAPUNOV
    yield task.form.functions(Noise), Obstacle.NOISE
    yield task.form.depends_on_time, Obstacle.VARYING
    yield from _of_projection(task)


def _of_dense(task: Task) -> Conditions:
    yield task.form.left.singular and task.form.depends_on_time, Obstacle.SINGULAR_VARYING
    yield from _of_small_equation(task)
    yield not fits(task), Obstacle.TOO_LARGE


def _of_adi(task: Task) -> Conditions:
    form = task.form
    yield task.span < np.inf, Obstacle.FINITE
    yield form.functions(Noise), Obstacle.NOISE
    yield from _of_small_equation(task)
    yield not form.left.is_assembled(task.start), Obstacle.MATRIX_FREE
    yield form.functions(Drift), Obstacle.CROSS_WEIGHT
    yield not isinstance(Frozen(form).P, LowRank), Obstacle.P_NOT_FACTORED
    yield not form.definite, Obstacle.INDEFINITE


def _of_splitting(task: Task) -> Conditions:
    yield task.span == np.inf, Obstacle.STEADY


def _of_implicit_stepper(task: Task) -> Conditions:
    yield task.form.left.singular, Obstacle.SINGULAR
    yield from _of_splitting(task)


CONDITIONS: dict[str, Callable[[Task], Conditions]] = {
    "projection": _of_projection,
    "gain-projection": _of_gain_projection,
    "mode-projection": _of_mode_projection,
    "dense": _of_dense,
    "adi": _of_adi,
    "collocation": _of_implicit_stepper,
    "backward-euler": _of_implicit_stepper,
    "lie": _of_splitting,
    "strang": _of_splitting,
}


def obstacle(method: str, task: Task) -> Obstacle | None:
    """Collective. Why the method of this name cannot solve the task."""
    return next((found for holds, found in CONDITIONS[method](task) if holds), None)


def require_applicable(method: str, task: Task) -> None:
    """Collective."""
    if not (found := obstacle(method, task)):
        return
    cause = found.value.format(method=method, d=task.form.shape[0], gigabytes=bytes_needed(task) / 1e9)
    if found in (Obstacle.STEADY, Obstacle.SINGULAR, Obstacle.SINGULAR_VARYING):  # these are whole sentences
        raise InputError(cause)
    subject = "a steady state" if task.span == np.inf else f"the method {method}"
    subject = {"adi": "ADI", "mode-projection": "a solve for the leading modes"}.get(method, subject)
    raise InputError(f"{subject} is not available: {cause}")

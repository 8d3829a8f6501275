"""The one table from a problem's traits to its methods. docs/methods.md shows it, and a test keeps the two alike."""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import NamedTuple

from hpclr.equations.task import Task
from hpclr.methods.adi.method import ADI
from hpclr.methods.base import Method
from hpclr.methods.collocation.method import Collocation
from hpclr.methods.projection.method import Dense, GainProjection, Projection
from hpclr.methods.splitting.method import Strang
from hpclr.routing.obstacles import require_applicable
from hpclr.routing.traits import Auto, Traits

PROJECTION, GAIN, DENSE, COLLOCATION, STRANG = (
    kind.name for kind in (Projection, GainProjection, Dense, Collocation, Strang)
)
STEPPERS = COLLOCATION, STRANG  # they hand over outputs as they go, so nothing can take over from them


class Kind(enum.Enum):
    """Of equation."""

    ANY = "any"
    OTHER = "other"
    CONSTANT = "constant"  # a Lyapunov or Riccati equation with constant coefficients and no noise
    GENERAL = "general"  # one with noise or varying coefficients


class Reason(enum.Enum):
    """Why `auto` has chosen a method. The value is the message."""

    RESUMED = "the checkpoint was written by this method"
    PROPAGATOR = "A is known only by its propagator"
    STEPS = "a number of steps is given"
    NOT_RICCATI = "the equation is not a Lyapunov or Riccati equation"
    MATRIX_FREE = "a matrix is matrix-free, and projection needs its entries or its transpose"
    GAIN_ASKED = "only the gain is asked for"
    GAIN_ALONE = "X is not of low rank and too large to be dense, so only the gain is computed"
    OSCILLATES = "d is small, and A oscillates fast"
    SMALL = "d is small"
    WIDE_FOR_D = "the rank of the data (Q and the initial value) is high for a model of this size"
    HIGH_RANK = (
        "Q or the initial value is not of low rank, and X seems not to be either, so expect a long run that may miss "
        "the tolerance"
    )
    WIDE = "Q or the initial value is not of low rank"
    STEADY_LOW_RANK = "Q has low rank, and ADI suits this steady state better than projection"
    CONSTANT_LOW_RANK = "the coefficients are constant and Q has low rank"
    LOW_RANK = "Q and the initial value have low rank"
    LAST = "no other method applies"


class Route(NamedTuple):
    """The first of the `methods` that suits the problem starts, and the later ones are its reserves."""

    kind: Kind
    applies: Callable[[Traits], bool]
    methods: tuple[str, ...]
    reason: Reason


# The first row counts that is for the equation's kind, has a method that suits the problem, and applies.
# If there is none, projection runs and says what stands in its way.
ROUTES = (
    Route(Kind.ANY, lambda p: p.has_propagator, (STRANG,), Reason.PROPAGATOR),
    Route(Kind.ANY, lambda p: p.has_steps, (COLLOCATION, STRANG), Reason.STEPS),
    Route(Kind.OTHER, lambda p: True, (PROJECTION, COLLOCATION), Reason.NOT_RICCATI),
    Route(Kind.CONSTANT, lambda p: p.wants_gain_only and p.gain_is_cheaper, (GAIN, DENSE), Reason.GAIN_ASKED),
    Route(Kind.ANY, lambda p: p.is_beyond_X, (GAIN,), Reason.GAIN_ALONE),
    Route(
        Kind.GENERAL, lambda p: p.wants_gain_only and p.gain_is_cheaper, (GAIN, DENSE, COLLOCATION), Reason.GAIN_ASKED
    ),
    Route(Kind.GENERAL, lambda p: not p.needs_entries and p.oscillates_fast, (COLLOCATION,), Reason.OSCILLATES),
    Route(Kind.CONSTANT, lambda p: p.is_small and not p.has_named_solver, (DENSE,), Reason.SMALL),
    Route(Kind.ANY, lambda p: p.needs_entries, (COLLOCATION, DENSE), Reason.MATRIX_FREE),
    Route(Kind.GENERAL, lambda p: p.is_small and not p.has_named_solver, (DENSE, COLLOCATION), Reason.SMALL),
    Route(Kind.GENERAL, lambda p: not p.has_wide_data, (PROJECTION, COLLOCATION), Reason.LOW_RANK),
    Route(Kind.GENERAL, lambda p: not p.suits(DENSE) and p.has_high_rank, (COLLOCATION,), Reason.HIGH_RANK),
    Route(Kind.GENERAL, lambda p: True, (DENSE, COLLOCATION), Reason.WIDE),
    Route(
        Kind.CONSTANT,
        lambda p: p.has_wide_data or (p.has_data_near_d and not p.has_named_solver),
        (DENSE,),
        Reason.WIDE_FOR_D,
    ),
    Route(Kind.CONSTANT, lambda p: p.has_wide_source and p.has_high_rank, (COLLOCATION, STRANG), Reason.HIGH_RANK),
    Route(Kind.CONSTANT, lambda p: p.has_wide_source, (COLLOCATION, STRANG), Reason.WIDE),
    Route(
        Kind.CONSTANT,
        lambda p: not p.has_wide_source and p.suits(ADI.name) and p.favours_adi,
        (ADI.name, PROJECTION, DENSE),
        Reason.STEADY_LOW_RANK,
    ),
    Route(Kind.CONSTANT, lambda p: not p.has_wide_source, (PROJECTION, DENSE), Reason.CONSTANT_LOW_RANK),
)


def choose(given: Method | Auto | None, task: Task, resumed: str = "") -> tuple[list[Method], Reason | None]:
    """Collective. The first method and its reserves, and the reason unless the user has named the method.

    `resumed` names the method of a checkpoint, which goes on whatever would be chosen today.
    """
    auto = given if isinstance(given, Auto) else Auto()
    traits, reason = Traits(task, auto), None
    if isinstance(given, Projection) and traits.wants_gain_only and resumed != PROJECTION:
        methods: list[Method] = [GainProjection(max_basis=given.max_basis)]
    elif isinstance(given, Method):
        methods = [given]
    else:
        names, reason = _route(traits, resumed)
        methods = [_method(name, Auto() if names[0] == GAIN else auto) for name in names]
    require_applicable(methods[0].name, task)
    return methods, reason


def _route(traits: Traits, resumed: str) -> tuple[list[str], Reason]:
    kind = Kind.OTHER if not traits.is_riccati else Kind.CONSTANT if traits.is_constant else Kind.GENERAL
    rows = [(route, _suiting(route, traits)) for route in ROUTES if route.kind in (Kind.ANY, kind)]
    if resumed and not traits.has_steps and any(resumed in route.methods for route in ROUTES):
        own = [(route, names) for route, names in rows if names[:1] == [resumed]]
        longest = max([[resumed], *(names for _, names in own)], key=len)
        return next((names for route, names in own if route.applies(traits)), longest), Reason.RESUMED
    found = ((names, route.reason) for route, names in rows if names and route.applies(traits))
    return next(found, ([PROJECTION], Reason.LAST))


def _suiting(route: Route, traits: Traits) -> list[str]:
    names = [name for name in route.methods if traits.suits(name)]
    return names[: min((k + 1 for k, name in enumerate(names) if name in STEPPERS), default=len(names))]


def _method(name: str, auto: Auto) -> Method:
    if name in STEPPERS:
        return (Collocation if name == COLLOCATION else Strang)(steps=auto.steps, max_rank=auto.max_rank)
    kinds = {kind.name: kind for kind in (Projection, Dense, ADI)}
    return GainProjection() if name == GAIN else kinds[name](max_rank=auto.max_rank)

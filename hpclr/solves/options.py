"""PETSc's options for one solver: those with its prefix win over plain ones, and both over hpclr's defaults."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from hpclr.parallel.runtime import PETSc

# How the options start that a KSP, its preconditioner, their inner solvers and their factors read.
SOLVER_FAMILIES = ("ksp_", "pc_", "mat_", "sub_", "mg_", "fieldsplit_", "redundant_", "telescope_", "redistribute_")


def user_option(prefix: str, name: str) -> str | None:
    """The value of the option with the prefix, else of the plain one, else None."""
    options = PETSc.Options()
    return options.getString(prefix + name, "") or options.getString(name, "") or None


def has_solver_options(prefix: str, besides: tuple[str, ...] = ()) -> bool:
    """Whether the user has given an option that a solver with this prefix reads, `besides` those that start so."""
    names = (name.lower() for name in PETSc.Options().getAll())
    return any(
        name.startswith((prefix, *SOLVER_FAMILIES)) and not name.removeprefix(prefix).startswith(besides)
        for name in names
    )


@contextmanager
def solver_options(prefix: str, defaults: Mapping[str, object], forced: Mapping[str, object]) -> Iterator[str]:
    """Put all of a solver's options under one prefix for a while, and give that prefix. `forced` overrides the user.

    A solver reads one prefix only, and its factors and inner solvers read it as late as the first solve. Where the user
    has not used `prefix` the empty one serves: nothing is then copied, so `-options_left` still shows misspelt options.
    """
    options = PETSc.Options()
    given = [name.lower() for name in options.getAll()]
    if not any(name.startswith(prefix) for name in given):
        prefix = ""
    plain = {name: options.getString(name) for name in given if prefix and name.startswith(SOLVER_FAMILIES)}
    added = {name: value for name, value in {**defaults, **plain}.items() if prefix + name.lower() not in given}
    hidden = {name: options.getString(prefix + name) for name in forced if prefix + name in given}
    added.update(forced)
    try:
        for name, value in added.items():
            options[prefix + name] = None if value == "" else value
        yield prefix
    finally:
        for name in added:
            del options[prefix + name]
        for name, value in hidden.items():
            options[prefix + name] = value
            options.getString(prefix + name)  # or -options_left would call it unused

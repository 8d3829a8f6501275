"""Warn of matrices beside a system's own that look like a part of the problem, but are not used."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from hpclr.errors import Advice, InputError
from hpclr.io.formats import naming
from hpclr.io.formats.detect import read_catalog
from hpclr.io.formats.readings import Need, fitting
from hpclr.io.formats.source import MOST_INSPECTED, MatrixSource, Shape, Variable
from hpclr.io.specs import flatten, open_matrix, split_marks, split_name


class UnusedWarning(Advice, UserWarning):
    """Something in the input looks like a part of the problem, but is not used."""


class MassMatrixWarning(UnusedWarning):
    """A system has no E, but something beside it looks like a mass matrix."""


@dataclass(frozen=True)
class Role:
    """A part that the problem lacks: the pattern of its usual `names`, its shape, and advice with {} for the file.

    With `takes_any`, a variable of any name counts too, if it fills no other role.
    """

    names: str
    need: Need
    remedy: str
    category: type[Warning] = UnusedWarning
    takes_any: bool = False
    letter: str = ""  # of the system's matrix that it would be


def exactly(*shapes: Shape) -> Need:
    return lambda _: list(shapes)


def factor_of(*lengths: int, is_wide: bool) -> Need:
    """The shapes of a tall matrix, or a wide one, with one of these lengths. A vector may be a row or a column."""

    def need(shape: Shape) -> list[Shape]:
        upright = [(shape[0], length) if is_wide else (length, shape[1]) for length in lengths]
        return upright + [(length, 1) if is_wide else (1, length) for length in lengths]

    return need


def weight_of(size: int) -> Need:
    return exactly((size, size), (size, 1), (1, size), (1, 1))


def in_place_of_identity(letter: str, *lengths: int) -> list[Role]:
    """The roles by which to recognise an unused B or C, where the identity would otherwise take its place."""
    word, is_wide = ("output", True) if letter == "C" else ("input", False)
    names = f"(?i:{letter}(_?.|_.*|pos|vel|mat|out)?|.*{word}.*)"
    remedy = f"if it is the {word} matrix, pass --{letter} {{}}; --{letter} none silences this"
    turned = f"if it is the transpose of the {word} matrix, save that matrix as {letter}"
    return [
        Role(names, factor_of(*lengths, is_wide=is_wide), remedy, takes_any=True, letter=letter),
        Role(names, factor_of(*lengths, is_wide=not is_wide), turned, letter=letter),
    ]


def half_of_output(size: int) -> Role:
    """The role of a Cp or a Cv. Passed by itself as C, a Cv would measure q."""
    remedy = "if it is part of y = Cp q + Cv q', pass --C with the output matrix [Cp, Cv]"
    return Role("C_?(p|v|pos|vel)", factor_of(size, is_wide=True), remedy, letter="C")


def missing_parts(sources: Mapping[str, MatrixSource]) -> list[Role]:
    """The roles of those square matrices that the system lacks, and of a sampling time."""
    square = exactly((sources.get("A") or sources["K"]).shape)
    discrete = "if it is a sampling time, convert the system with d2c: hpclr takes it as continuous in time"
    roles = [Role("Ts|dt", exactly((1, 1)), discrete)]
    if "A" in sources and "E" not in sources:
        remedy = "if it is the mass matrix, pass --E {}"
        roles.append(Role("[Ee]_?|M_?|M[Cc]|(?i:.*mass.*)", square, remedy, MassMatrixWarning, letter="E"))
        other = "its shape is not that of a mass matrix, and --E none silences this"
        roles.append(Role("E", lambda shape: [shape], other, letter="E"))
    if "K" in sources and "C" in sources:
        roles.append(half_of_output(sources["K"].shape[0]))
    if "A" not in sources and "D" not in sources:
        remedy = "if it is the damping matrix, pass --D {}"
        roles.append(Role("[EDe]_?|(?i:.*(damp|dmpv).*)", square, remedy, letter="D"))
    return roles


def warn_of_unused(sources: Mapping[str, MatrixSource], roles: list[Role]) -> None:
    """Warn of each unread neighbour of the system's matrices that fits a role. `sources` is all that was read."""
    seen = {identity(source.label) for source in sources.values()}
    places = [split_name(split_marks(sources[letter].label)[0]) for letter in "AKMBC" if letter in sources]
    for path, scope in dict.fromkeys((path, name and name.rpartition(".")[0]) for path, name in places):
        for spec, name, variable in _beside(path, scope):
            named = [role for role in roles if re.fullmatch(role.names, name)]
            if identity(spec)[1] and not re.fullmatch("[xX]_?0", name):
                named += [role for role in roles if role.takes_any]
            if not named or identity(spec) in seen:
                continue
            seen.add(identity(spec))
            with suppress(InputError):
                source = variable.open()
                if identity(source.label) == identity(spec) or identity(source.label) not in seen:
                    _warn(source, named)


def _warn(source: MatrixSource, roles: list[Role]) -> None:
    for role in roles:
        found = fitting(source, role.need)
        rows, columns = found.shape
        if found.shape not in role.need(found.shape):
            continue
        if rows * columns > MOST_INSPECTED or abs(found.rows(0, rows)).sum():
            warnings.warn(f"{found.label} is not used; {role.remedy.format(found.label)}", role.category, stacklevel=5)
        return


def identity(label: str) -> tuple[str, str | None]:
    path, name = split_name(split_marks(label)[0])
    return os.path.realpath(path), name


def is_used(spec: str, sources: Mapping[str, MatrixSource]) -> bool:
    path, name = identity(spec)
    used = [identity(source.label) for source in sources.values()]
    return any(path == other and name in (None, inner) for other, inner in used)


def _beside(path: str, scope: str | None) -> Iterator[tuple[str, str, Variable]]:
    """The neighbours of a matrix, each as (FILE:name, bare name, variable). `scope` is the struct that holds it."""
    with suppress(InputError):  # what is damaged elsewhere in the file does not stop the run
        variables = {} if scope is None else flatten(read_catalog(path), f"{scope}." if scope else None)
        if scope and scope in variables and (fields := variables[scope].fields):
            variables |= flatten(fields(), prefix=f"{scope}.")
        groups = {name.rpartition(".")[0] for name in variables if name.rpartition(".")[2] == "A"} - {scope}
        for name, variable in variables.items():
            parent, _, last = name.rpartition(".")
            if name and variable.kind == "matrix" and parent not in groups:  # those belong to other systems
                yield f"{path}:{name}", last, variable
    with suppress(InputError):
        files = [(file, letter) for letter, paths in naming.files_beside(path).items() for file in paths]
        if scope is None:
            named = naming.candidates(os.path.dirname(path))
            files += [(file, stem) for file, stem in named if len(stem) > 3 or re.fullmatch("C.+", stem)]
        for file, name in files:
            yield file, name, Variable(partial(open_matrix, file, name))

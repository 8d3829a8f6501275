"""Which matrices of a file, a struct, a folder or a prefix make up a system."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial

from hpclr.errors import InputError
from hpclr.io.formats import naming
from hpclr.io.formats.detect import read_catalog
from hpclr.io.formats.source import Catalog, MatrixSource, Variable
from hpclr.io.specs import DIALECTS, SYMMETRIC, contents, find_variable, flatten, open_marked, split_marks, split_name

FIRST_ORDER, SECOND_ORDER = "AEBC", "KMDBC"  # the first of each sets the size
SQUARE = frozenset("AEKMD")
HALVES = {"Cp": "[Cc]_?(p|pos|P|q)", "Cv": "[Cc]_?(v|vel|V)"}  # the names of the parts of y = Cp q + Cv q'
NO_MASS = "if it is not the mass matrix, leave it out with --E none"
BY_FLAGS = "give each matrix by --A, --E, --B and --C (or --M, --D and --K) as FILE:name"


class Holdings:
    """The matrices that the argument `SYSTEM` names. Making it reads no values."""

    def __init__(self, spec: str) -> None:
        path, self._marks = (spec, frozenset()) if naming.files_with_prefix(spec) else split_marks(spec)
        self.path = path
        self._file, struct = split_name(path)
        self._is_file = os.path.isfile(self._file)
        self._members: dict[str, Callable[[], Variable]]  # by their names, as they are spelled
        if self._is_file:
            variables = _in_file(self._file, struct)
            self._members = {name: partial(variables.__getitem__, name) for name in variables}
            return
        if os.path.isdir(path):
            systems = naming.systems_in(path)
            files = systems.get(_only_system(path, systems, lambda prefix: os.path.join(path, prefix or "*")), {})
        else:
            files = naming.files_with_prefix(path)
        if not files and not os.path.isdir(path):
            raise InputError(f"{path}: no such file, folder or prefix; check the path")
        if not _has_letters(files):
            raise InputError(f"{path}: has no matrix named A, E, B or C, but {self.contents()}; {BY_FLAGS}")
        self._members = {letter: partial(_only_file, letter, paths) for letter, paths in files.items()}

    def everything(self) -> Catalog:
        """All variables or files there, used or not, by the names that a user would pass."""
        if self._is_file:
            variables = flatten(read_catalog(self._file))
            return {f"{self._file}:{name}" if name else self._file: found for name, found in variables.items()}
        folder, start = (self.path, "") if os.path.isdir(self.path) else os.path.split(self.path)
        paths = [path for path, stem in naming.candidates(folder) if stem.startswith(start.partition("*")[0])]
        return {path: Variable(partial(_open_file, path)) for path in paths}

    def contents(self) -> str:
        if self._is_file:
            return contents(flatten(read_catalog(self._file)))
        return contents({os.path.basename(path): found for path, found in self.everything().items()})

    def open(self, given: Collection[str] = ()) -> dict[str, MatrixSource]:
        """Open the system's matrices by their letters, except those that are `given` by flags."""
        members = self._members if "A" in given else self._translated()
        is_second_order = "A" not in given and not self._has_state_matrix(members, given)
        letters = SECOND_ORDER if is_second_order and {"M", "K"} & {*map(str.upper, members), *given} else FIRST_ORDER
        if "A" not in given and (step := self._number("Ts")):
            raise InputError(
                f"{self.path}: is a discrete-time system, as its Ts is {step:g}, and hpclr solves continuous-time "
                "equations only; convert it with d2c, or if Ts does not belong to it, give it by --A, --B and --C"
            )
        system: dict[str, MatrixSource] = {}
        for letter in letters:
            member = members.get(letter) or members.get(letter.lower())
            if member is None or (letter in given and letter != letters[0]):
                continue
            # Beside a capital a small letter must fit in size: `e = ones(n, 1)` is in many workspaces.
            variable, is_doubtful = member(), letter not in members and letters[0] in members
            if is_doubtful and variable.kind != "matrix":
                continue
            source = self._open(letter, variable)
            # Only a square E, or its diagonal, can be meant as the mass matrix. Another gets a warning as unused.
            shapes = [reading.source.shape for reading in source.readings] or [source.shape]
            is_other = letter == "E" and all(1 < min(shape) < max(shape) for shape in shapes)
            if is_other and self._is_file and "A" in system:
                continue
            if source.shape != (0, 0) and not (is_doubtful and not _fits(letter, source, system)):
                system[letter] = source
        return self._with_halves(system, given) if letters == SECOND_ORDER and "C" not in given else system

    def _with_halves(self, system: dict[str, MatrixSource], given: Collection[str]) -> dict[str, MatrixSource]:
        """Add the outputs Cp and Cv, unless there is a C that can only be the output matrix."""
        C, halves = system.get("C"), {}
        if C and ("D" in system or C.shape != system.get("K", C).shape or C.shape[0] != C.shape[1]):
            return system
        for half, pattern in HALVES.items():
            names = [name for name in self._members if re.fullmatch(pattern, name)]
            if len(names) > 1:
                raise InputError(f"{self.path}: {' and '.join(names)} could each be {half}; keep one, or pass --C")
            if names and 0 not in (source := self._open(half, self._members[names[0]]())).shape:
                halves[half] = source
        if C and halves:
            del system["C"]
            if "D" not in given:
                system["D"] = C
                C.doubt = C.doubt or f"{C.label} is taken as the damping matrix; --D {C.label} silences this"
        return system | halves

    def _open(self, letter: str, variable: Variable) -> MatrixSource:
        """Open one matrix, with those marks of `SYSTEM` that apply to it."""
        marks = self._marks if variable.open_as else self._marks & {SYMMETRIC}
        try:
            return open_marked(variable, marks if letter in SQUARE else marks - {SYMMETRIC})
        except InputError as error:
            raise InputError(f"{error}; {NO_MASS}") if letter == "E" else error from None

    def _translated(self) -> dict[str, Callable[[], Variable]]:
        members = self._members
        for dialect in DIALECTS:
            if dialect["A"] in members and not {"A", "a"} & members.keys():
                names = {letter: name for letter, name in dialect.items() if name in members}
                if self._number("haveE") == 0:
                    names.pop("E", None)
                return members | {letter: members[name] for letter, name in names.items()}
        return members

    def _has_state_matrix(self, members: Collection[str], given: Collection[str]) -> bool:
        """True if there is an A, or an `a` that is not just a number beside M and K."""
        is_coefficient = {"M", "K"} <= {*members, *given} and self._number("a") is not None
        return "A" in members or ("a" in members and not is_coefficient)

    def _number(self, name: str) -> float | None:
        variable = self._members[name]() if name in self._members else None
        with suppress(InputError):
            if variable and (source := variable.open()).shape == (1, 1):
                return float(source.rows(0, 1)[0, 0])
        return None


def _open_file(path: str) -> MatrixSource:
    return find_variable(path, None).open()


def _only_file(letter: str, paths: list[str]) -> Variable:
    if len(paths) > 1:
        raise InputError(f"{' and '.join(paths)}: each could be {letter.upper()}; keep one, or move the other")
    return find_variable(paths[0], letter)


def _has_letters(names: Collection[str]) -> bool:
    capitals = {name.upper() for name in names}
    return bool(capitals & {*FIRST_ORDER, *(dialect["A"] for dialect in DIALECTS)}) or {"M", "K"} <= capitals


def _in_file(path: str, struct: str | None) -> Catalog:
    """The variables of the one struct, or of the top level, that holds the system."""
    catalog = read_catalog(path)
    if list(catalog) == [""] and not struct:
        return {"A": catalog[""]}
    groups: dict[str, Catalog] = {}
    for name, variable in flatten(catalog, None if struct is None else f"{struct}.").items():
        parent, _, last = name.rpartition(".")
        groups.setdefault(parent, {})[last] = variable
    if struct is None:
        struct = _only_system(path, groups, lambda parent: f"{path}:{parent}")
    if not _has_letters(groups.get(struct, ())):
        variables, remedy = flatten(catalog), BY_FLAGS
        if any(variable.kind == "object" for variable in variables.values()):
            remedy = "take a model's matrices out with dssdata or sparssdata, and save those"
        place = f" in {struct!r}" if struct else ""
        raise InputError(f"{path}: has no A, E, B or C{place}, but {contents(variables)}; {remedy}")
    return groups[struct]


def _only_system(path: str, groups: Mapping[str, Collection[str]], spec: Callable[[str], str]) -> str:
    """Of the structs or prefixes in `groups`, the one that holds a system. `spec` spells one for messages."""
    tests: list[Callable[[set[str]], object]] = [
        lambda names: "A" in names or ("a" in names and names & {*"EBCMebc"}),
        lambda names: {"M", "K"} <= names or any(dialect["A"] in names for dialect in DIALECTS),
        lambda names: names & {*FIRST_ORDER, "a"} or {"m", "k"} <= names,
    ]
    keys = next(filter(None, ([key for key in groups if test(set(groups[key]))] for test in tests)), [""])
    if len(keys) > 1:
        raise InputError(f"{path}: holds more than one system; choose one of {', '.join(map(spec, keys))}")
    strays = [key for key in groups if "E" in groups[key]]
    if strays and not {"E", "e"} & set(groups.get(keys[0], ())):
        raise InputError(
            f"{path}: it is unclear whether the E of {spec(strays[0])} belongs to the system; "
            f"choose {spec(keys[0])}, and add --E if it does"
        )
    return keys[0]


def _fits(letter: str, source: MatrixSource, system: dict[str, MatrixSource]) -> bool:
    first = system.get("A") or system.get("K")
    if first is None or letter in SQUARE:
        return first is not None and source.shape == first.shape
    lengths = {first.shape[0], first.shape[0] * (2 if letter == "C" and "K" in system else 1)}
    return source.shape[letter == "C"] in lengths or (min(source.shape) == 1 and max(source.shape) in lengths)

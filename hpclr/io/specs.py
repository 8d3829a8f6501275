"""`FILE[:name][@mark]`: how a user names one matrix."""

from __future__ import annotations

import os
import re

import numpy as np

from hpclr.errors import InputError
from hpclr.io.formats.detect import read_catalog
from hpclr.io.formats.readings import MEANINGS, any_square, fitting, spelled
from hpclr.io.formats.source import DEEPEST_STRUCT, ArraySource, Catalog, Marks, MatrixSource, Variable
from hpclr.io.formats.triangles import Mirrored

SYMMETRIC = "symmetric"
MOST_LISTED = 20
# What M-M.E.S.S. and COMSOL's mphstate call the matrices of E x' = A x + B u.
DIALECTS = ({"A": "A_", "E": "E_"}, {"A": "MA", "E": "Mc", "B": "MB"})
_MARK = re.compile(rf"@({'|'.join([SYMMETRIC, *MEANINGS])})$")


def open_matrix(spec: str, default_name: str | None = None) -> MatrixSource:
    """Open `FILE[:name][@mark]`. With no name: the file's only matrix, or else the one called `default_name`.

    A small matrix may also be typed, in brackets as in MATLAB.
    """
    if spec.startswith("[") and spec.endswith("]") and not os.path.exists(spec):
        return ArraySource(spec, _typed(spec))
    spec, marks = split_marks(spec)
    return open_marked(find_variable(spec, default_name), marks)


def _typed(spec: str) -> np.ndarray:
    try:
        return np.array([[*map(float, row.replace(",", " ").split())] for row in spec[1:-1].split(";")])
    except ValueError:
        raise InputError(f"{spec} is not a matrix; write rows of equally many numbers, as in [1,0;0,4]") from None


def open_marked(variable: Variable, marks: Marks) -> MatrixSource:
    reading = marks - {SYMMETRIC}
    source = variable.open_as(reading) if reading and variable.open_as else variable.open()
    if reading and not variable.open_as:
        raise InputError(f"{source.label}: can be read in one way only; leave out {spelled(reading)}")
    return Mirrored(fitting(source, any_square)) if SYMMETRIC in marks else source


def find_variable(spec: str, default_name: str | None) -> Variable:
    path, name = split_name(spec)
    if not os.path.isfile(path):
        if "@" in spec and os.path.isfile(split_name(spec.rpartition("@")[0])[0]):
            known = ", ".join(f"@{mark}" for mark in (SYMMETRIC, *MEANINGS))
            raise InputError(f"{spec}: there is no mark @{spec.rpartition('@')[2]}; the marks are {known}")
        cause = "is not a regular file" if os.path.exists(path) else "no such file"
        typed = f"; to type a vector, write [{spec}]" if re.fullmatch(r"[-+.\de]+(,[-+.\de]+)+", spec) else ""
        raise InputError(f"{spec}: {cause}; give the path of a matrix file, as FILE or FILE:name{typed}")
    catalog = read_catalog(path)
    if name:
        variable = flatten(catalog, name).get(name)
        if variable is None:
            raise InputError(f"{path}: has no {name!r}; it holds {contents(flatten(catalog))}")
        return variable
    if default_name in catalog:
        return catalog[default_name]
    variables, wanted = flatten(catalog), default_name or ""
    spellings = [wanted, wanted.lower(), *(dialect[wanted] for dialect in DIALECTS if wanted in dialect)]
    choices = [[name for name in variables if name.rpartition(".")[2] == spelling] for spelling in spellings]
    names = next(filter(None, choices), [name for name, variable in variables.items() if variable.kind == "matrix"])
    if len(names) != 1:
        raise InputError(f"{path}: holds {contents(variables)}; choose a matrix with {path}:name")
    return variables[names[0]]


def split_marks(spec: str) -> tuple[str, Marks]:
    """Split off the trailing @marks, unless a file or a variable has them in its own name."""
    marks = set()
    while (mark := _MARK.search(spec)) and not _exists(spec):
        spec = spec[: mark.start()]
        marks.add(mark[1])
    return spec, frozenset(marks)


def _exists(spec: str) -> bool:
    path, name = split_name(spec)
    if not name or not os.path.isfile(path):
        return os.path.exists(spec)
    return any(f"{known}.".startswith(f"{name}.") for known in flatten(read_catalog(path), name))


def split_name(spec: str) -> tuple[str, str | None]:
    """Split `FILE:name`, unless a file has the colon in its own name."""
    path, colon, name = spec.rpartition(":")
    return (path, name) if colon and not os.path.exists(spec) and os.path.exists(path) else (spec, None)


def flatten(catalog: Catalog, wanted: str | None = None, prefix: str = "", depth: int = 0) -> Catalog:
    """Add the fields of structs under dotted names: of all, or only of those on the way to `wanted`."""
    variables: Catalog = {}
    for name, variable in catalog.items():
        variables[prefix + name] = variable
        inner = f"{prefix}{name}."
        if variable.fields and (depth < DEEPEST_STRUCT if wanted is None else wanted.startswith(inner)):
            variables |= flatten(variable.fields(), wanted, inner, depth + 1)
    return variables


def contents(variables: Catalog) -> str:
    names = []
    for name, variable in variables.items():
        if not variable.fields:
            names.append((name or "one unnamed matrix") if variable.kind == "matrix" else f"{name} ({variable.kind})")
        elif name.count(".") >= DEEPEST_STRUCT:
            names.append(f"{name} (a struct that is nested too deeply to be searched, unless it is named)")
    listed = " ".join(", ".join(names[:MOST_LISTED]).split())
    return (listed or "nothing") + (f" and {len(names) - MOST_LISTED} more" if len(names) > MOST_LISTED else "")

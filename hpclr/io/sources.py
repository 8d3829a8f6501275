"""Finds matrices by name in files and folders. Every rank opens a source, and reads only its own slice."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, suppress
from functools import partial

from hpclr.errors import InputError
from hpclr.io.formats import naming, petsc
from hpclr.io.formats.detect import read_catalog
from hpclr.io.formats.source import DEEPEST_STRUCT, Catalog, MatrixSource, Variable
from hpclr.io.formats.triangles import MARK, Mirrored, TriangleWarning

__all__ = ["MassMatrixWarning", "MatrixSource", "TriangleWarning", "convert_system", "find_system", "open_matrix"]

LETTERS = ("A", "E", "B", "C")


class MassMatrixWarning(UserWarning):
    """A system has no E, but something beside it looks like a mass matrix."""


def open_matrix(spec: str, default_name: str | None = None) -> MatrixSource:
    """Open `FILE[:name][@symmetric]`. With no name: the file's only matrix, or else the one called `default_name`."""
    if _is_marked(spec):
        return Mirrored(open_matrix(spec.removesuffix(MARK), default_name))
    path, name = _split(spec)
    if not os.path.isfile(path):
        cause = "is not a regular file" if os.path.exists(path) else "no such file"
        raise InputError(f"{spec}: {cause}; give the path of a matrix file, as FILE or FILE:name")
    catalog = read_catalog(path)
    if name:
        variable = _flatten(catalog, name).get(name)
        if variable is None:
            raise InputError(f"{path}: has no {name!r}; it holds {_contents(_flatten(catalog))}")
        return variable.open()
    if default_name in catalog:
        return catalog[default_name].open()
    variables = _flatten(catalog)
    matrices = [name for name, variable in variables.items() if variable.kind == "matrix"]
    for names in ([name for name in variables if name.rpartition(".")[2] == default_name], matrices):
        if len(names) == 1:
            return variables[names[0]].open()
    raise InputError(f"{path}: holds {_contents(variables)}; choose a matrix with {path}:name")


def find_system(path: str) -> dict[str, MatrixSource]:
    """Those of A, E, B and C that are in a file, in a struct (`FILE:name`), in a folder, or under a prefix.

    `@symmetric` at the end applies to A and E.
    """
    if _is_marked(path) and not naming.files_with_prefix(path):
        stored = find_system(path.removesuffix(MARK))
        return {letter: Mirrored(source) if letter in "AE" else source for letter, source in stored.items()}
    file, struct = _split(path)
    if os.path.isdir(path):
        systems = naming.systems_in(path)
        chosen = _only_system(path, systems, lambda prefix: os.path.join(path, prefix or "*"))
        members = _file_members(systems.get(chosen, {}))
    elif os.path.isfile(file):
        members = _file_contents(file, struct)
    else:
        members = _file_members(naming.files_with_prefix(path))
    system = _open_members(members)
    if not system:
        cause = "has no matrix named A, E, B or C" if os.path.exists(file) else "no such file, folder or prefix"
        raise InputError(f"{path}: {cause}; check the path, or give each matrix by --A, --E, --B and --C")
    return system


def convert_system(path: str, folder: str, overwrite: bool = False) -> list[str]:
    """Write a system as PETSc binary files in a folder, from which ranks read their own rows. For one process only.

    Parameters
    ----------
    path : str
        The system, as for `read_system`.
    folder : str
    overwrite : bool

    Returns
    -------
    list of str
        The files written.

    Examples
    --------
    >>> np.savez("model.npz", A=-np.eye(3), B=np.ones((3, 2)))
    >>> hpclr.convert_system("model.npz", "model")
    ['model/A.petsc', 'model/B.petsc']
    """
    from hpclr.files import atomic_write

    system = find_system(path)
    targets = {letter: os.path.join(folder, f"{letter}.petsc") for letter in system}
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder ({error.strerror}); choose another") from None
    present = {file for files in naming.systems_in(folder).values() for paths in files.values() for file in paths}
    if others := present - set(targets.values()):
        raise InputError(f"{min(others)}: would be taken for part of the new system; remove it, or use another folder")
    with ExitStack() as stack:
        temporary = {letter: stack.enter_context(atomic_write(targets[letter], overwrite)) for letter in system}
        for letter, source in system.items():
            matrix = source.rows(0, source.shape[0])
            if source.is_vector:
                matrix = (matrix.toarray() if hasattr(matrix, "toarray") else matrix)[:, 0]
            petsc.write(str(temporary[letter]), matrix)
    return list(targets.values())


def _is_marked(spec: str) -> bool:
    """A file or a variable whose own name ends in the mark wins."""
    if not spec.endswith(MARK) or os.path.exists(spec):
        return False
    path, name = _split(spec)
    if not name or not os.path.isfile(path):
        return True
    return not any(f"{known}.".startswith(f"{name}.") for known in _flatten(read_catalog(path), name))


def _split(spec: str) -> tuple[str, str | None]:
    """A file that exists under the whole of `spec` wins, so its name may hold a colon."""
    path, colon, name = spec.rpartition(":")
    return (path, name) if colon and not os.path.exists(spec) and os.path.exists(path) else (spec, None)


def _flatten(catalog: Catalog, wanted: str | None = None, prefix: str = "", depth: int = 0) -> Catalog:
    """Add the fields of structs under dotted names: of all, or only of those on the way to `wanted`."""
    variables: Catalog = {}
    for name, variable in catalog.items():
        variables[prefix + name] = variable
        inner = f"{prefix}{name}."
        if variable.fields and depth < DEEPEST_STRUCT and (wanted is None or wanted.startswith(inner)):
            variables |= _flatten(variable.fields(), wanted, inner, depth + 1)
    return variables


def _contents(variables: Catalog) -> str:
    names = [
        (name or "one unnamed matrix") if variable.kind == "matrix" else f"{name} ({variable.kind})"
        for name, variable in variables.items()
        if not variable.fields
    ]
    listed = " ".join(", ".join(names[:20]).split())
    return (listed or "nothing") + (f" and {len(names) - 20} more" if len(names) > 20 else "")


def _only_system(path: str, groups: Mapping[str, Collection[str]], spec: Callable[[str], str]) -> str:
    """The key of the one group of letters that is a system. `spec` says how a user would pick a group."""
    tests: list[Callable[[set[str]], object]] = [
        lambda letters: "A" in letters or ("a" in letters and len(letters) > 1),
        lambda letters: letters & {*LETTERS, "a"},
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


def _file_members(files: naming.Files) -> Catalog:
    def open_only(letter: str, paths: list[str]) -> MatrixSource:
        if len(paths) > 1:
            raise InputError(f"{' and '.join(paths)}: each could be {letter.upper()}; keep one, or move the other")
        return open_matrix(paths[0], letter)

    return {letter: Variable(partial(open_only, letter, paths)) for letter, paths in files.items()}


def _file_contents(path: str, struct: str | None) -> Catalog:
    catalog = read_catalog(path)
    if list(catalog) == [""] and not struct:
        for files in naming.systems_in(os.path.dirname(path)).values():
            if path in files.get("A", []) and "E" in files:
                _warn_of_mass(files["E"][0])
        return {"A": catalog[""]}
    variables = _flatten(catalog, None if struct is None else f"{struct}.")
    groups: dict[str, Catalog] = {}
    for name, variable in variables.items():
        parent, _, letter = name.rpartition(".")
        if letter.upper() in LETTERS or letter == "M":
            groups.setdefault(parent, {})[letter] = variable
    if struct is None:
        struct = _only_system(path, groups, lambda parent: f"{path}:{parent}")
    if set(groups.get(struct, ())) <= {"M"}:
        variables = _flatten(catalog)
        remedy = "give each matrix by --A, --E, --B and --C as FILE:name"
        if any(variable.kind == "object" for variable in variables.values()):
            remedy = "take a model's matrices out with dssdata or sparssdata, and save those"
        place = f" in {struct!r}" if struct else ""
        raise InputError(f"{path}: has no A, E, B or C{place}, but {_contents(variables)}; {remedy}")
    return groups[struct]


def _open_members(members: Catalog) -> dict[str, MatrixSource]:
    """A capital wins. Beside a capital A a small letter must fit in size: `e = ones(n, 1)` is in many workspaces."""
    system: dict[str, MatrixSource] = {}
    for letter in LETTERS:
        variable = members.get(letter) or members.get(letter.lower())
        doubtful = letter not in members and "A" in members
        if variable is None or (doubtful and variable.kind != "matrix"):
            continue
        source = variable.open()
        if source.shape != (0, 0) and not (doubtful and not _fits(letter, source, system.get("A"))):
            system[letter] = source
    if "M" in members and "E" not in members and "E" not in system:
        with suppress(InputError):
            mass = members["M"].open()
            if _fits("E", mass, system.get("A")):
                _warn_of_mass(mass.label)
    return system


def _fits(letter: str, source: MatrixSource, A: MatrixSource | None) -> bool:
    if A is None or letter == "E":
        return A is not None and source.shape == A.shape
    return source.shape[0 if letter == "B" or source.is_vector else 1] == A.shape[0]


def _warn_of_mass(label: str) -> None:
    warnings.warn(f"{label} is not used; if it is the mass matrix, pass --E {label}", MassMatrixWarning, stacklevel=4)

"""Finds the matrices of a system. Every rank opens a source, and reads only its own slice."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from contextlib import ExitStack

from hpclr.errors import InputError
from hpclr.files import atomic_write
from hpclr.io.formats import naming, petsc
from hpclr.io.formats.readings import AmbiguityWarning, any_square, fitting
from hpclr.io.formats.source import MatrixSource
from hpclr.io.formats.triangles import Mirrored, TriangleWarning
from hpclr.io.holdings import Holdings
from hpclr.io.specs import open_matrix
from hpclr.io.unused import MassMatrixWarning, exactly, factor_of, in_place_of_identity, missing_parts, warn_of_unused

__all__ = ["MassMatrixWarning", "MatrixSource", "TriangleWarning", "convert_system", "find_system", "open_matrix"]


def find_system(path: str) -> dict[str, MatrixSource]:
    """Open A, E, B and C, or M, D, K, B and C, in a file, a struct (`FILE:name`), a folder or under a prefix."""
    system = fitted(Holdings(path).open())
    if not system:
        raise InputError(f"{path}: all the matrices of its system are empty; save them again")
    if "A" in system or "K" in system:
        warn_of_unused(system, missing_parts(system))
    return system


def fitted(sources: Mapping[str, MatrixSource]) -> dict[str, MatrixSource]:
    """For each ambiguous file, choose the reading whose shape fits A, or K."""
    first = "A" if "A" in sources else "K"
    if first not in sources:
        return dict(sources)
    leading = fitting(sources[first], any_square)
    size = leading.shape[0]
    needs = dict.fromkeys("EM" if first == "A" else "MD", exactly((size, size)))
    needs["B"] = factor_of(size, is_wide=False)
    needs["C"] = factor_of(*((size,) if first == "A" else (size, 2 * size)), is_wide=True)
    needs["Cp"] = needs["Cv"] = factor_of(size, is_wide=True)
    system = {**sources, first: leading.numbered_like(leading)}
    for name in filter(needs.__contains__, sources):
        system[name] = fitting(sources[name], needs[name]).numbered_like(leading)
    if first == "K" and "M" in system and system["M"].is_half:  # no mass matrix is triangular, though a K may be
        for name in [name for name in "MDK" if name in system and system[name].is_half]:
            half = system[name] = Mirrored(stored := system[name])
            half.doubt = f"{stored.label} is taken as one triangle of a symmetric matrix; {half.label} silences this"
    return system


def convert_system(path: str, folder: str, overwrite: bool = False) -> list[str]:
    """Convert a system to PETSc binary files, from which each rank can read just its own rows.

    Convert a large model once, before you run it on many ranks. Call this function from one process only.

    Parameters
    ----------
    path : str
        The system, as for `read_system`.
    folder : str
        The folder for the new files, which is made if needed. Pass it to `read_system` afterwards.
    overwrite : bool
        Replace files that exist.

    Returns
    -------
    list of str
        The files that were written.

    Examples
    --------
    >>> np.savez("model.npz", A=-np.eye(3), B=np.ones((3, 2)))
    >>> hpclr.convert_system("model.npz", "model")
    ['model/A.petsc', 'model/B.petsc']
    """
    system = find_system(path)
    if (leading := system.get("A") or system.get("K")) and not {"C", "Cp", "Cv"} & system.keys():
        warn_of_unused(system, in_place_of_identity("C", leading.shape[0], 2 * leading.shape[0]))
    for source in system.values():
        if source.doubt:
            warnings.warn(source.doubt, AmbiguityWarning, stacklevel=2)
    targets = {letter: os.path.join(folder, f"{letter}.petsc") for letter in system}
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder ({error.strerror}); choose another") from None
    letters = {*"AEBCM", *(() if "A" in system else ("D", "K", "CP", "CV"))}
    groups = [group for files in naming.systems_in(folder).values() for group in files.items()]
    present = {file for letter, paths in groups if letter.upper() in letters for file in paths}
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

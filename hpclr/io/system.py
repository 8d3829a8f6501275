"""Read matrices from files onto the ranks. Each rank reads its own rows."""

from __future__ import annotations

import os
import warnings
from typing import Any

import numpy as np
import scipy.sparse

from hpclr.equations.control import MOST_DENSE_COLUMNS
from hpclr.equations.system import System
from hpclr.errors import InputError
from hpclr.io.formats.triangles import TriangleSource
from hpclr.io.sources import MassMatrixWarning, MatrixSource, find_system, open_matrix
from hpclr.linalg.block import Block, real_array
from hpclr.linalg.operators import require_square
from hpclr.linalg.sparse import petsc_matrix
from hpclr.parallel import profile
from hpclr.parallel.layout import Layout
from hpclr.parallel.memory import require_memory
from hpclr.parallel.runtime import require_real_petsc
from hpclr.parallel.team import Comm, Team

Path = str | os.PathLike[str] | None


def read_system(
    path: Path = None, *, A: Path = None, E: Path = None, B: Path = None, C: Path = None, comm: Comm = None
) -> System:
    """Collective. Read A, E, B and C from a file, a folder or a common prefix.

    Parameters
    ----------
    path : str or path, optional
    A, E, B, C : str or path, optional
        "FILE[:name]", in place of that matrix of `path`.
    comm : communicator, optional
        The ranks that share the matrices; by default all.

    Returns
    -------
    System
        With `A`, `E`, `B` and `C`, of which those that the files lack are None.

    Examples
    --------
    >>> np.savez("model.npz", A=-np.eye(3), B=np.ones((3, 2)))
    >>> hpclr.read_system("model.npz").B.shape
    (3, 2)
    """
    return load_system(find_sources(Team.of(comm), path, {"A": A, "E": E, "B": B, "C": C}), Team.of(comm))


def find_sources(team: Team, path: Path, overrides: dict[str, Path]) -> dict[str, MatrixSource]:
    require_real_petsc()
    with profile.FILES, team.together(), warnings.catch_warnings():
        if team.rank or overrides["E"]:
            warnings.simplefilter("ignore", MassMatrixWarning)
        sources = {} if path is None else find_system(os.fspath(path))
        sources |= {name: open_matrix(os.fspath(spec), name) for name, spec in overrides.items() if spec}
        if "A" not in sources:
            raise InputError(f"the matrix A is missing{f' from {path}' if path else ''}; name it with --A FILE[:name]")
        require_square(f"A ({sources['A'].label})", sources["A"].shape)
    return sources


def load_system(sources: dict[str, MatrixSource], team: Team) -> System:
    size = sources["A"].shape[0]
    require_memory(team, 400.0 * size, f"a system with {size:,} unknowns")
    layout = Layout.even(size, team)
    matrices = {
        name: read_square(source, name, layout) if name in "AE" else read_factor(source, name, layout, name == "C")
        for name, source in sources.items()
    }
    return System(**matrices)


def read_square(source: MatrixSource, name: str, layout: Layout) -> Any:
    """Collective. A d × d PETSc `Mat`."""
    if source.shape != (layout.size, layout.size):
        raise _wrong_shape(source, name, f"be {layout.size} × {layout.size}, as A is")
    with profile.FILES, layout.team.together():
        rows = scipy.sparse.csr_matrix(source.rows(layout.start, layout.stop))
    _review(source, layout.team)
    return petsc_matrix(layout, rows)


def read_factor(
    source: MatrixSource, name: str, layout: Layout, is_wide: bool = False, may_stay_sparse: bool = True
) -> Any:
    """Collective. A d × k `Block`, or with `is_wide` the transpose of one. A large square one stays a `Mat`."""
    size, by_columns = layout.size, is_wide and not (source.is_vector and layout.size > 1)
    length, count = source.shape[::-1] if by_columns else source.shape
    if length != size:
        hint = "; it seems to be transposed, so save its transpose" if count == size else ""
        raise _wrong_shape(source, name, f"have {size} {'columns' if is_wide else 'rows'}, as A has{hint}")
    if may_stay_sparse and count == size > MOST_DENSE_COLUMNS:
        return read_square(source, name, layout)
    require_memory(layout.team, 8.0 * size * count, f"{name} with {count:,} columns")
    with profile.FILES, layout.team.together():
        part = source.columns(layout.start, layout.stop).T if by_columns else source.rows(layout.start, layout.stop)
        block = Block(layout, np.ascontiguousarray(real_array(part, name)))
    _review(source, layout.team)
    return block.T if is_wide else block


def _review(source: MatrixSource, team: Team) -> None:
    """Collective. Whether a matrix is a triangle shows only in the slices of all ranks together."""
    if isinstance(source, TriangleSource):
        possible = set.intersection(*team.gather(source.possible))
        with team.together():
            source.review(possible, may_warn=team.rank == 0)


def _wrong_shape(source: MatrixSource, name: str, demand: str) -> InputError:
    return InputError(f"{name} ({source.label}) is {source.shape[0]} × {source.shape[1]}, but must {demand}")

"""Read the entries of a PETSc `Mat` of any type, if need be from products with vectors, which every type supports.

All functions are collective.
"""

from __future__ import annotations

import contextlib
import ctypes
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse

from hpclr.errors import InputError
from hpclr.parallel.layout import Layout
from hpclr.parallel.runtime import PETSc
from hpclr.parallel.team import Team

STORAGE_FORMATS = ("aij", "dense", "sell", "diagonal")  # as parts of a type's name, such as mpisbaij or seqaijperm
TRANSPOSES = {"transpose": "MatTransposeGetMat", "hermitiantranspose": "MatHermitianTransposeGetMat"}
PRODUCT_ROUNDING = 1e-12  # the relative difference allowed between two orders of summing a row


def require_assembled(mat: PETSc.Mat, name: str) -> None:
    if not mat.handle or mat.getType() is None or not _is_assembled(mat):
        raise InputError(f"{name} is not assembled: call {name}.assemble() first")


def _is_assembled(mat: PETSc.Mat) -> bool:
    if parts := _parts(mat):
        return all(map(_is_assembled, parts))
    return mat.isAssembled() or not stores_entries(mat)


def stores_entries(mat: PETSc.Mat) -> bool:
    """False if the matrix, or a block of it, is matrix-free."""
    if parts := _parts(mat):
        return all(map(stores_entries, parts))
    return mat.getType() == "is" or any(storage in mat.getType() for storage in STORAGE_FORMATS)


def _parts(mat: PETSc.Mat) -> list[PETSc.Mat]:
    """The matrices that a nest or a virtual transpose is made of."""
    rows = _blocks(mat) if mat.getType() == "nest" else [[_untransposed(mat)]]
    return [part for row in rows for part in row if part is not None]


def _blocks(nest: PETSc.Mat) -> list[list[PETSc.Mat | None]]:
    rows, columns = nest.getNestSize()
    return [[nest.getNestSubMatrix(row, column) or None for column in range(columns)] for row in range(rows)]


def _untransposed(mat: PETSc.Mat) -> PETSc.Mat | None:
    """The matrix behind a virtual transpose, or None. petsc4py does not wrap the call that gives it."""
    if mat.getType() not in TRANSPOSES:
        return None
    library, outer, inner = ctypes.PyDLL(PETSc.__file__), ctypes.c_void_p(mat.handle), ctypes.c_void_p()
    getter = getattr(library, TRANSPOSES[mat.getType()], None)
    if getter is None or getter(outer, ctypes.byref(inner)):
        return None
    library.PetscObjectCompose(outer, b"hpclr_inner", inner)  # the way to get a Python object for a handle
    found = mat.query("hpclr_inner")
    mat.compose("hpclr_inner", None)
    return found


def local_rows(mat: PETSc.Mat) -> scipy.sparse.csr_matrix:
    """This rank's rows of an AIJ `Mat`, with global column numbers. Not collective."""
    starts, numbers, values = mat.getValuesCSR()
    return scipy.sparse.csr_matrix((values, numbers, starts), shape=(mat.getLocalSize()[0], mat.getSize()[1]))


def sparse_rows(mat: PETSc.Mat) -> scipy.sparse.csr_matrix:
    """This rank's rows of a `Mat` of any type: by PETSc's conversion if that proves right, else column by column."""
    with contextlib.suppress(PETSc.Error):
        plain = _as_aij(mat)
        if plain is mat or _act_alike(mat, plain):
            return local_rows(plain)
    return scipy.sparse.hstack([scipy.sparse.csc_matrix(column[:, None]) for column in _columns(mat, False)], "csr")


def dense_rows(mat: PETSc.Mat, name: str, transposed: bool = False) -> np.ndarray:
    """This rank's rows of a matrix with few columns, or of the transpose of one with few rows."""
    require_assembled(mat, name)
    shape = mat.getLocalSize()[transposed], mat.getSize()[not transposed]
    if mat.getType() in ("seqdense", "mpidense") and not transposed:
        rows, columns = (np.arange(*span, dtype=PETSc.IntType) for span in (mat.getOwnershipRange(), shape[1:]))
        return mat.getValues(rows, columns).reshape(shape)
    result = np.empty(shape)
    try:
        for index, column in enumerate(_columns(mat, transposed)):
            result[:, index] = column
    except PETSc.Error as error:
        needed = "multTranspose" if transposed else "mult"
        raise InputError(f"{name}, a PETSc matrix of type {mat.getType()}, needs a {needed} that works") from error
    return result


def product_with(mat: PETSc.Mat, transposed: bool) -> Callable[[np.ndarray], np.ndarray]:
    """x ↦ mat x or matᵀ x, on this rank's entries."""
    x, y = mat.createVecs()[:: -1 if transposed else 1]

    def product(entries: np.ndarray) -> np.ndarray:
        x.array[:] = entries
        (mat.multTranspose if transposed else mat.mult)(x, y)
        return y.array_r.copy()

    return product


def _own_indices(mat: PETSc.Mat, axis: int) -> np.ndarray:
    """This rank's row or column numbers. From the local sizes, as a converted SELL matrix reports no column range."""
    layout = Layout.from_local_size(mat.getLocalSize()[axis], Team.of(mat.getComm()))
    return np.arange(layout.start, layout.stop)


def _columns(mat: PETSc.Mat, transposed: bool) -> Iterator[np.ndarray]:
    product = product_with(mat, transposed)
    own = _own_indices(mat, axis=not transposed)
    return (product(own == index) for index in range(mat.getSize()[not transposed]))


def _as_aij(mat: PETSc.Mat) -> PETSc.Mat:
    if (inner := _untransposed(mat)) is not None:
        return _as_aij(inner).transpose(PETSc.Mat())
    if mat.getType() == "nest":  # converting one with blocks of other types can crash
        blocks = [[block and _as_aij(block) for block in row] for row in _blocks(mat)]
        mat = PETSc.Mat().createNest(blocks, *mat.getNestISs(), comm=mat.getComm())
    return mat if mat.getType() in ("seqaij", "mpiaij") else mat.convert("aij", PETSc.Mat())


def _act_alike(mat: PETSc.Mat, plain: PETSc.Mat) -> bool:
    team = Team.of(mat.getComm())
    if team.any(mat.getSizes() != plain.getSizes()):
        return False
    probe = np.cos(_own_indices(mat, axis=1))
    difference = np.abs(product_with(mat, False)(probe) - product_with(plain, False)(probe))
    return not team.any((difference > PRODUCT_ROUNDING * np.ravel(abs(local_rows(plain)).sum(axis=1))).any())

"""One stored triangle of a symmetric matrix."""

import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import hpclr
from hpclr.io.formats import petsc
from hpclr.io.sources import TriangleWarning, convert_system, open_matrix
from hpclr.linalg.block import as_block
from hpclr.parallel.runtime import PETSc
from hpclr.parallel.team import WORLD

pytestmark = pytest.mark.mpi

HALF = np.random.default_rng(0).standard_normal((12, 12))
FULL = HALF + HALF.T
WRITERS = {
    "petsc": lambda path, M: petsc.write(path, scipy.sparse.csr_matrix(M)),
    "mtx": lambda path, M: scipy.io.mmwrite(path, scipy.sparse.coo_matrix(M), symmetry="general", precision=17),
    "mat": lambda path, M: scipy.io.savemat(path, {"K": scipy.sparse.csc_matrix(M)}),
    "npy": np.save,
    "txt": np.savetxt,
}


@pytest.fixture(autouse=True)
def in_shared_folder(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)


def read(*path, **specs):
    """The system's A, and the warnings of all ranks."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TriangleWarning)
        A = as_block(hpclr.read_system(*path, **specs).A, "A").gather()
    return A, sum(WORLD.gather([str(w.message) for w in caught if w.category is TriangleWarning]), [])


@pytest.mark.parametrize("block_size", [1, 3])
def test_a_file_from_sbaij_warns_once_and_reads_right_with_the_mark(block_size):
    if WORLD.rank == 0:
        mat = PETSc.Mat().createSBAIJ(12, block_size, nnz=12 // block_size, comm=PETSc.COMM_SELF)
        mat.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        mat.setValues(range(12), range(12), FULL)
        mat.assemble()
        viewer = PETSc.Viewer().createBinary("K.petsc", "w", comm=PETSc.COMM_SELF)
        mat.view(viewer)
        viewer.destroy()
    WORLD.comm.Barrier()
    stored, [message] = read(A="K.petsc")
    assert "SBAIJ" in message and "K.petsc@symmetric" in message
    assert np.array_equal(np.triu(stored), np.triu(FULL)) and not np.tril(stored, -block_size).any()
    for A, messages in (read(A="K.petsc@symmetric"), read("K.petsc@symmetric")):
        assert np.array_equal(A, FULL) and not messages


@pytest.mark.parametrize("matrix", [FULL, HALF, np.eye(12), np.eye(12) + np.eye(12, k=1) + np.eye(12, k=-11)])
def test_other_matrices_get_no_warning(matrix):
    WORLD.on_root(WRITERS["petsc"], "K.petsc", matrix)
    A, messages = read(A="K.petsc")
    assert np.array_equal(A, matrix) and not messages


@pytest.mark.parametrize("part", [np.triu, np.tril, np.array])
@pytest.mark.parametrize("kind", WRITERS)
def test_the_mark_mirrors_either_triangle_in_any_format(kind, part):
    WORLD.on_root(WRITERS[kind], f"K.{kind}", part(FULL))
    spec = f"K.{kind}{':K' if kind == 'mat' else ''}@symmetric"
    assert np.array_equal(read(A=spec)[0], FULL)
    system = hpclr.read_system(A=spec, B=spec, C=spec)
    assert np.array_equal(system.B.gather(), FULL) and np.array_equal(system.C.gather(), FULL)


def test_entries_in_both_triangles_are_refused_even_if_no_rank_sees_both():
    apart = np.eye(12)
    apart[0, 1] = apart[11, 10] = 1
    for name, matrix in (("half.npy", HALF), ("apart.npy", apart)):
        WORLD.on_root(np.save, name, matrix)
        with pytest.raises(hpclr.InputError, match="both triangles"):
            read(A=f"{name}@symmetric")
        with pytest.raises(hpclr.InputError, match="both triangles"):
            open_matrix(f"{name}@symmetric").rows(0, 12)


def test_the_mark_needs_a_square_matrix():
    WORLD.on_root(np.save, "B.npy", HALF[:, :2])
    with pytest.raises(hpclr.InputError, match="12 × 2"):
        open_matrix("B.npy@symmetric")


def test_a_name_that_ends_in_the_mark_wins():
    upper = np.triu(FULL)
    WORLD.on_root(lambda: np.savez("m.npz", **{"K": 2 * upper, "K@symmetric": upper}))
    WORLD.on_root(np.savetxt, "K@symmetric", upper)
    for spec in ("m.npz:K@symmetric", "K@symmetric"):
        assert np.array_equal(read(A=spec)[0], upper)


def test_a_marked_system_is_converted_in_full():
    WORLD.on_root(lambda: np.savez("m.npz", A=np.triu(FULL), E=np.tril(FULL), B=np.triu(FULL)))
    WORLD.on_root(convert_system, "m.npz@symmetric", "full")
    for letter, expected in {"A": FULL, "E": FULL, "B": np.triu(FULL)}.items():
        assert np.array_equal(open_matrix(f"full/{letter}.petsc").rows(0, 12), expected)

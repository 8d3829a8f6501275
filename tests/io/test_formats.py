"""Every reader gives the right slices, in bounded memory, or one clear line."""

from __future__ import annotations

import gzip
import pickle
import struct
import subprocess
import sys
import tracemalloc
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from hpclr.errors import InputError
from hpclr.io.formats import blob, petsc, stored
from hpclr.io.sources import open_matrix

MATRIX = np.array([[1.5, 0, 0, -2], [0, 0, 0, 0], [3, 4e-7, 0, 5], [0, 0, 6, 0], [7, 0, 0, 8.25], [0, 9, 0, 0]])


def dense(block):
    return block.toarray() if sp.issparse(block) else block


def whole(spec, default_name=None):
    source = open_matrix(str(spec), default_name)
    return dense(source.rows(0, source.shape[0]))


def assert_refused(spec, message):
    with pytest.raises(InputError, match=message) as caught:
        whole(spec)
    assert "\n" not in str(caught.value) and str(spec).split(":")[0] in str(caught.value)


def add_matlab73(group, name, value):
    if isinstance(value, dict):
        item, kind = group.create_group(name), "struct"
        for field, content in value.items():
            add_matlab73(item, field, content)
    elif sp.issparse(value):
        item, kind, value = group.create_group(name), "double", value.tocsc()
        item["data"], item["ir"], item["jc"] = value.data, value.indices.astype("u8"), value.indptr.astype("u8")
        item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
    else:
        item, kind = group.create_dataset(name, data=value.T if value.size else np.uint64(value.shape)), "double"
        if not value.size:
            item.attrs["MATLAB_empty"] = np.uint8(1)
    item.attrs["MATLAB_class"] = np.bytes_(kind)


def save_matlab73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            add_matlab73(file, name, value)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_big_endian_matlab(path, matrix):
    def element(kind, content):
        return struct.pack(">II", kind, len(content)) + content + bytes(-len(content) % 8)

    description = element(6, struct.pack(">II", 6, 0)) + element(5, struct.pack(">ii", *matrix.shape))
    content = description + element(1, b"A") + element(9, matrix.astype(">f8").tobytes("F"))
    path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\x01\x00MI" + element(14, content))


def petsc_bytes(matrix, integer=">i4", scalar=">f8"):
    csr = sp.csr_matrix(matrix)
    integers = np.r_[1211216, csr.shape, csr.nnz, np.diff(csr.indptr), csr.indices]
    return integers.astype(integer).tobytes() + csr.data.astype(scalar).tobytes()


def octave_text(matrix, sparse):
    heading = "# Created by Octave 7.3.0\n# name: A\n# type: "
    size = f"# rows: {matrix.shape[0]}\n# columns: {matrix.shape[1]}\n"
    if not sparse:
        return f"{heading}matrix\n{size}" + "".join(f" {' '.join(map(str, row))}\n" for row in matrix) + "\n\n"
    lines = [f"{i + 1} {j + 1} {matrix[i, j]}\n" for j, i in np.argwhere(matrix.T)]
    return f"{heading}sparse matrix\n# nnz: {len(lines)}\n{size}{''.join(lines)}\n\n"


def to_stream(save):
    def write(path, matrix):
        with open(path, "wb") as stream:
            save(stream, matrix)

    return write


def save_pieces(stream, matrix):
    csr = sp.csr_matrix(matrix)
    np.savez(stream, A_data=csr.data, A_indices=csr.indices.astype("i8"), A_indptr=csr.indptr, A_shape=csr.shape)


def save_matlab(stream, matrix, kind, **options):
    scipy.io.savemat(stream, {"A": kind(matrix)}, **options)


def save_scipy(stream, matrix, layout):
    csr = sp.csr_matrix(matrix)
    sp.save_npz(stream, csr.tobsr((3, 2)) if layout == "bsr" else csr.asformat(layout))


WRITERS = {
    "mtx-coordinate": to_stream(lambda stream, matrix: scipy.io.mmwrite(stream, sp.coo_matrix(matrix))),
    "mtx-array": to_stream(scipy.io.mmwrite),
    "petsc-32": lambda path, matrix: path.write_bytes(petsc_bytes(matrix)),
    "petsc-64": lambda path, matrix: path.write_bytes(petsc_bytes(matrix, ">i8")),
    "petsc-dense": petsc.write,
    "npy": to_stream(np.save),
    "npy-fortran": to_stream(
        lambda stream, matrix: np.save(stream, np.asfortranarray(matrix, matrix.dtype.newbyteorder(">")))
    ),
    "npz": to_stream(lambda stream, matrix: np.savez_compressed(stream, A=matrix)),
    "npz-pieces": to_stream(save_pieces),
    **{f"npz-{name}": to_stream(partial(save_scipy, layout=name)) for name in ("csr", "csc", "coo", "dia", "bsr")},
    **{
        f"mat{version}-{name}": to_stream(partial(save_matlab, kind=kind, **options))
        for version, options in {4: {"format": "4"}, 6: {}, 7: {"do_compression": True}}.items()
        for name, kind in {"dense": np.asarray, "sparse": sp.csc_matrix}.items()
    },
    "mat6-struct": to_stream(partial(save_matlab, kind=lambda matrix: {"s": "text", "A": sp.csc_matrix(matrix)})),
    "mat6-big-endian": save_big_endian_matlab,
    "mat73-dense": lambda path, matrix: save_matlab73(path, {"A": matrix}),
    "mat73-sparse": lambda path, matrix: save_matlab73(path, {"A": sp.csc_matrix(matrix)}),
    "octave-dense": lambda path, matrix: path.write_text(octave_text(matrix, sparse=False)),
    "octave-sparse": lambda path, matrix: path.write_text(octave_text(matrix, sparse=True)),
    "text": to_stream(np.savetxt),
    "csv": to_stream(partial(np.savetxt, delimiter=",", fmt="%g")),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "matrix"  # no extension: the content decides


@pytest.mark.parametrize("mode", ["plain", "gzip", "small chunks", "gzip in small chunks"])
@pytest.mark.parametrize("writer", WRITERS)
def test_slices_match_the_matrix(path, monkeypatch, writer, mode):
    WRITERS[writer](path, MATRIX)
    if "gzip" in mode:
        path.write_bytes(gzip.compress(path.read_bytes()))
    if "small" in mode:
        monkeypatch.setattr(stored, "CHUNK", 2)
        monkeypatch.setattr(stored, "LONG_LINE", 5)
        monkeypatch.setattr(blob, "KEPT_BYTES", 0)
        monkeypatch.setattr("hpclr.io.formats.text.CHUNK_CHARACTERS", 7)
    source = open_matrix(str(path))
    assert source.shape == MATRIX.shape and not source.is_vector
    blocks = [(source.rows(a, b), MATRIX[a:b]) for a, b in [(0, 6), (1, 2), (3, 6), (0, 0), (6, 6)]]
    blocks += [(source.columns(a, b), MATRIX[:, a:b]) for a, b in [(0, 4), (1, 3), (2, 2)]]
    for block, expected in blocks:
        assert block.dtype == np.float64 and block.shape == expected.shape
        assert isinstance(block, np.ndarray) or (isinstance(block, sp.csr_matrix) and block.has_canonical_format)
        np.testing.assert_array_equal(dense(block), expected)


@pytest.mark.parametrize("value, word", [(np.nan, "NaN"), (-np.inf, "Inf")])
@pytest.mark.parametrize("writer", WRITERS)
def test_a_value_that_is_not_finite_is_located(path, writer, value, word):
    matrix = MATRIX.copy()
    matrix[4, 3] = value
    WRITERS[writer](path, matrix)
    source = open_matrix(str(path))
    for read in (lambda: source.rows(2, 6), lambda: source.columns(1, 4)):
        with pytest.raises(InputError, match=f"{word} at row 5, column 4"):
            read()


@pytest.mark.parametrize("writer", [name for name in WRITERS if name != "csv"])
def test_a_cut_off_file_is_refused(path, writer):
    WRITERS[writer](path, MATRIX)
    path.write_bytes(path.read_bytes()[:-12])
    assert_refused(path, "cut off")


@pytest.mark.parametrize("writer", ["mtx-coordinate", "petsc-32", "npy", "npz-pieces", "mat7-sparse", "mat73-sparse"])
def test_memory_follows_the_slice(path, monkeypatch, writer):
    monkeypatch.setattr(stored, "CHUNK", 512)
    monkeypatch.setattr("hpclr.io.formats.text.CHUNK_CHARACTERS", 4096)
    monkeypatch.setattr(blob, "CHUNK_BYTES", 4096)
    monkeypatch.setattr(blob, "KEPT_BYTES", 0)
    monkeypatch.setattr("hpclr.io.formats.matlab5.CHUNK_BYTES", 4096)
    monkeypatch.setattr("zipfile.ZipExtFile.MAX_SEEK_READ", 4096)
    matrix = 1.0 + np.arange(120_000).reshape(400, 300) % 7
    WRITERS[writer](path, matrix)
    source = open_matrix(str(path))
    tracemalloc.start()
    block = source.rows(200, 202)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(dense(block), matrix[200:202])
    assert peak < matrix.nbytes / 2


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int16, np.int64, np.float32])
@pytest.mark.parametrize("writer", ["npy", "npz-csr", "mat7-dense", "mat6-sparse"])
def test_narrow_types_become_doubles(path, writer, dtype):
    matrix = abs(MATRIX).astype(dtype)
    WRITERS[writer](path, matrix)
    assert whole(path).dtype == np.float64
    np.testing.assert_array_equal(whole(path), matrix)


@pytest.mark.parametrize(
    "writer", [name for name in WRITERS if not name.startswith(("petsc", "octave", "mat6-big", "csv"))]
)
def test_complex_values_are_refused(path, writer):
    WRITERS[writer](path, MATRIX * (1 + 2j))
    assert_refused(path, "complex")


@pytest.mark.parametrize("writer", ["npy", "npz", "petsc-dense", "text"])
def test_a_vector_is_one_column(path, writer):
    WRITERS[writer](path, np.array([1.0, 2, 3]))
    source = open_matrix(str(path))
    assert source.is_vector and source.shape == (3, 1)
    assert source.rows(1, 3).tolist() == [[2], [3]]


def test_unsorted_and_repeated_indices_are_summed_without_overflow(tmp_path):
    data = np.uint8([200, 1, 100, 4])
    np.savez(tmp_path / "a.npz", A_data=data, A_indices=[2, 0, 2, 1], A_indptr=[0, 3, 4], A_shape=[2, 3])
    block = open_matrix(str(tmp_path / "a.npz")).rows(0, 2)
    assert block.indices.tolist() == [0, 2, 1] and block.data.tolist() == [1, 300, 4]


@pytest.mark.parametrize(
    "change, message",
    [
        ({"indices": [0, 2]}, "column index 2"),
        ({"indices": [-1, 0]}, "column index -1"),
        ({"indices": [0.5, 1]}, "column index 0.5"),
        ({"indptr": [0, 3, 2]}, "pointers"),
        ({"indptr": [1, 1, 2]}, "pointers"),
        ({"indptr": [0, 1, 1]}, "disagree"),
        ({"shape": [10**11, 10**11]}, "absurd"),
        ({"shape": None}, "lacks its 'shape'"),
    ],
)
def test_bad_sparse_pieces_are_refused(tmp_path, change, message):
    pieces = {"data": [1.0, 2], "indices": [0, 1], "indptr": [0, 1, 2], "shape": [2, 2]} | change
    np.savez(tmp_path / "a.npz", **{f"A_{name}": piece for name, piece in pieces.items() if piece})
    assert_refused(tmp_path / "a.npz", message)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "unpickled",)

    np.savez(tmp_path / "a.npz", A=Trap())
    assert_refused(tmp_path / "a.npz", "save_npz")
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(Trap()))
    assert_refused(tmp_path / "a.pkl", "pickle")
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("writer", ["npy", "mat7-dense"])
def test_a_slice_is_checked_against_the_whole_checksum(path, writer):
    WRITERS[writer](path, np.arange(20_000.0).reshape(100, 200))
    content = bytearray(gzip.compress(path.read_bytes()) if writer == "npy" else path.read_bytes())
    content[-6 if writer == "npy" else -1] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        open_matrix(str(path)).columns(0, 1)


def test_petsc_scalars_and_several_objects(path):
    path.write_bytes(petsc_bytes(MATRIX, scalar=">c16"))
    assert_refused(path, "complex")
    path.write_bytes(petsc_bytes(MATRIX, scalar=">f4"))
    assert_refused(path, "single precision")
    path.write_bytes(petsc_bytes(MATRIX) + struct.pack(">iidd", 1211214, 2, 3, 4))
    assert_refused(path, "holds 1, 2")
    assert (whole(f"{path}:1") == MATRIX).all() and whole(f"{path}:2").tolist() == [[3], [4]]


def test_petsc_itself_agrees(tmp_path):
    PETSc = pytest.importorskip("petsc4py.PETSc")
    if np.dtype(PETSc.IntType).itemsize != 4:
        pytest.skip("a PETSc with 64-bit indices does not load 32-bit files")
    ours, theirs = str(tmp_path / "ours"), str(tmp_path / "theirs")
    for matrix, kind in [(sp.csr_matrix(MATRIX), "aij"), (MATRIX, "dense"), (MATRIX[:, 0], None)]:
        petsc.write(ours, matrix)
        loaded = (PETSc.Mat() if kind else PETSc.Vec()).create(PETSc.COMM_SELF)
        loaded.setType(kind or "seq")
        loaded.load(PETSc.Viewer().createBinary(ours, "r", PETSc.COMM_SELF))
        np.testing.assert_array_equal(loaded[:, :] if kind else loaded[:], dense(matrix))
        viewer = PETSc.Viewer().createBinary(theirs, "w", PETSc.COMM_SELF)
        loaded.view(viewer)
        viewer.destroy()
        np.testing.assert_array_equal(whole(theirs), dense(matrix).reshape(6, -1))


def test_a_matlab_file_needs_no_heavy_imports(path):
    WRITERS["mat7-sparse"](path, MATRIX)
    program = (
        f"import sys; from hpclr.io.sources import open_matrix; open_matrix({str(path)!r}).rows(0, 1);"
        "print({'scipy.io', 'h5py', 'petsc4py.PETSc', 'mpi4py.MPI'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"

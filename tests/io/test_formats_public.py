"""Files written by other programs read as SciPy reads them."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from hpclr.io.sources import find_system, open_matrix
from test_formats import assert_refused, dense, petsc_bytes, whole

DATA = Path(__file__).resolve().parents[2] / ".." / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the public test data are not in ../shared/data")


def test_public_matrix_market_files():
    files = sorted((DATA / "formats").glob("*.mtx"))
    assert len(files) >= 14
    for file in files:
        if "complex" in file.name:
            assert_refused(file, "complex")
        else:
            np.testing.assert_array_equal(whole(file), dense(scipy.io.mmread(str(file))))


@pytest.mark.parametrize("name, size, entries", [("bfw62a", 62, 450), ("bfw62b", 62, 342), ("rdb200", 200, 1120)])
def test_public_petsc_files(name, size, entries):
    file = DATA / "formats" / f"{name}.petsc"
    block = open_matrix(str(file)).rows(0, size)
    assert block.shape == (size, size) and block.nnz == entries
    assert petsc_bytes(block) == file.read_bytes()


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_public_matlab_files(version):
    file, expected = DATA / "formats" / f"sparse_v{version}.mat", scipy.io.loadmat(DATA / "formats" / "sparse_v7.mat")
    for name in ("empty", "eye", "logical", "random", "zeros"):
        np.testing.assert_array_equal(whole(f"{file}:sparse_{name}"), expected[f"sparse_{name}"].toarray())
    assert_refused(f"{file}:sparse_complex", "complex")


def test_public_systems_match_scipy():
    files = [*(DATA / "rail").glob("*.mat"), *(DATA / "slicot").glob("*.mat")]
    assert len(files) >= 8
    for path, file in [*zip(files, files, strict=True), (DATA / "rail/rail_1357_c60", DATA / "rail/rail_1357.mat")]:
        expected, system = scipy.io.loadmat(file, variable_names=list("AEBC")), find_system(str(path))
        assert set(system) == set("AEBC") & set(expected)
        for letter, source in system.items():
            half = source.shape[0] // 2
            found = sp.vstack([sp.csr_matrix(source.rows(*span)) for span in [(0, half), (half, source.shape[0])]])
            error = abs(found - sp.csr_matrix(expected[letter])).max()
            assert error <= (0 if path == file else 1e-14 * abs(found).max())

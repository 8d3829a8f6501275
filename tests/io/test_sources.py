"""Finding matrices by name in files, structs, folders and prefixes."""

from __future__ import annotations

import gzip
import os
import warnings
from functools import partial

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from hpclr.errors import InputError
from hpclr.io.sources import MassMatrixWarning, convert_system, find_system, open_matrix
from test_formats import WRITERS, dense, save_matlab73, whole

A, E, B, C = sp.csc_matrix(-np.tri(3)), sp.csc_matrix(np.diag([1.0, 2, 3])), np.ones((3, 2)), np.eye(1, 3)
SYSTEM = {"A": A, "E": E, "B": B, "C": C}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=[partial(scipy.io.savemat, do_compression=True), save_matlab73], ids=["v7", "v7.3"])
def save(request):
    return partial(request.param, "m.mat")


def assert_system(path, letters="AEBC"):
    system = find_system(path)
    assert set(system) == set(letters)
    for letter, source in system.items():
        np.testing.assert_array_equal(dense(source.rows(0, source.shape[0])), dense(SYSTEM[letter]))


def save_files(pattern, letters="AEBC"):
    for letter in letters:
        name = pattern.format(letter)
        WRITERS["mtx-array"](name, dense(SYSTEM.get(letter.upper(), E)))
        if name.endswith(".gz"):
            with open(name, "r+b") as stream:
                content = gzip.compress(stream.read())
                stream.truncate(stream.seek(0))
                stream.write(content)


def test_choosing_a_matrix(save):
    save({"Z": B})
    assert (whole("m.mat", "Q") == B).all()
    save({"Z": B, "Q": C, "outer": {"inner": {"R": E}}})
    assert (whole("m.mat", "Q") == C).all() and (whole("m.mat:Z", "Q") == B).all()
    assert (whole("m.mat:outer.inner.R") == E).all() and (whole("m.mat", "R") == E).all()
    for spec, message in [("m.mat", "outer.inner.R"), ("m.mat:X", "no 'X'.*Z"), ("m.mat:outer", "fields")]:
        with pytest.raises(InputError, match=message):
            open_matrix(spec, "N")


def test_a_colon_in_a_file_name():
    np.savez("run:1.npz", A=B, Q=C)
    np.save("at 12:30.npy", B)
    assert (whole("run:1.npz:Q") == C).all() and (whole("at 12:30.npy") == B).all()


def test_only_the_wanted_variable_is_read():
    scipy.io.savemat("m.mat", {"A": A, "rest": {"x": np.arange(9999.0)}}, do_compression=True)
    with open("m.mat", "r+b") as stream:
        stream.seek(-100, os.SEEK_END)
        stream.write(bytes(50))
    assert (whole("m.mat:A") == A).all()
    with pytest.raises(InputError, match="damaged"):
        whole("m.mat:rest.x")


@pytest.mark.parametrize(
    "variables, letters",
    [
        (SYSTEM | {"S": E, "R": E}, "AEBC"),
        ({"sys": SYSTEM, "options": {"c": C}}, "AEBC"),
        ({"sys": {"a": A, "b": B, "c": C, "d": C, "e": E}}, "AEBC"),
        ({"A": A, "e": E}, "AE"),
        ({"A": A, "E": E, "e": 2 * E, "a": 2 * A}, "AE"),
        ({"A": A, "e": np.ones((3, 1)), "b": np.ones((1, 1))}, "A"),
        ({"A": A, "B": B, "E": np.empty((0, 0))}, "AB"),
        ({"sys": {"a": A, "b": B, "e": np.empty((0, 0))}}, "AB"),
        ({"B": B, "C": C}, "BC"),
    ],
)
def test_systems_in_a_file(save, variables, letters):
    save(variables)
    assert_system("m.mat", letters)


@pytest.mark.parametrize(
    "variables, message",
    [
        ({"full": SYSTEM, "reduced": SYSTEM}, "m.mat:full, m.mat:reduced"),
        ({"A": A, "reduced": SYSTEM}, "more than one system"),
        ({"E": E, "sys": {"A": A, "B": B}}, "unclear whether the E"),
        ({"A": A, "E": {"values": E}}, "m.mat:E: is not a matrix"),
        ({"A": A, "E": 1j * E}, "complex"),
        ({"K": A}, "no A, E, B or C, but K"),
    ],
)
def test_doubtful_files_are_refused(save, variables, message):
    save(variables)
    with pytest.raises(InputError, match=message):
        find_system("m.mat")


def test_choosing_a_struct(save):
    save({"A": A, "sys": SYSTEM})
    assert_system("m.mat:sys")
    assert_system("m.mat:", "A")


def test_pieces_and_arrays_in_one_archive():
    pieces = {f"E_{name}": getattr(E.tocsr(), name) for name in ("data", "indices", "indptr", "shape")}
    np.savez("m.npz", A=A.toarray(), B=B, C=C, **pieces)
    assert_system("m.npz")


@pytest.mark.parametrize("letters", ["AEBC", "aebc", "AeBC"])
@pytest.mark.parametrize(
    "pattern, prefix",
    [("{}.mtx", "."), ("rail.{}", "rail"), ("rail_{}.mtx.gz", "rail_"), ("r.{}.petsc", "r"), ("h0.5-{}", "h0.5")],
)
def test_folders_and_prefixes(pattern, prefix, letters):
    save_files(pattern, letters)
    for clutter in ("README.md", "A.mtx.info", "solver.c", "libm.a", "._A.mtx", "plot_A.png"):
        open(clutter, "w").close()
    assert_system(".")
    assert_system(prefix)


@pytest.mark.parametrize("pattern", ["rail{}.mtx", "{}_371.mtx", "{}1.txt", "{}"])
def test_other_names_in_a_folder(pattern):
    save_files(pattern)
    assert_system(".")


def test_doubtful_folders_are_refused():
    for path, message in [(".", "no matrix named"), ("absent", "no such file")]:
        with pytest.raises(InputError, match=message):
            find_system(path)
    save_files("rail_1.{}", "AB")
    save_files("{}.mtx", "E")
    with pytest.raises(InputError, match="unclear whether the E"):
        find_system(".")
    save_files("rail_12.{}")
    with pytest.raises(InputError, match=r"\./rail_1, \./rail_12"):
        find_system(".")
    assert_system("rail_1", "AB")
    save_files("rail_1_{}.mtx", "B")
    with pytest.raises(InputError, match="each could be B"):
        find_system("rail_1")


def test_a_star_picks_files_without_a_prefix():
    save_files("{}.mtx", "AB")
    save_files("{}_371.mtx")
    with pytest.raises(InputError, match=r"\./\*, \./\*_371"):
        find_system(".")
    assert_system("./*", "AB")
    assert_system("*_371")


def test_a_likely_mass_matrix_is_pointed_out(save):
    save({"A": A, "M": E})
    save_files("rail.{}")
    for path, mass in [("m.mat", "m.mat:M"), ("rail.A", "rail.E")]:
        with pytest.warns(MassMatrixWarning, match=f'E="{mass}"'):
            assert_system(path, "A")
    save({"A": A, "M": C})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_system("m.mat", "A")


@pytest.mark.filterwarnings("ignore:.* is triangular")
def test_conversion():
    scipy.io.savemat("m.mat", SYSTEM)
    assert convert_system("m.mat", "out") == [f"out/{letter}.petsc" for letter in "AEBC"]
    assert_system("out")
    with pytest.raises(InputError, match="exists"):
        convert_system("m.mat", "out")
    assert len(convert_system("m.mat", "out", overwrite=True)) == 4
    np.savez("m.npz", A=A.toarray(), C=np.arange(3.0))
    with pytest.raises(InputError, match="would be taken for part of the new system"):
        convert_system("m.npz", "out", overwrite=True)
    convert_system("m.npz", "second")
    assert find_system("second")["C"].is_vector and whole("second/C.petsc").tolist() == [[0], [1], [2]]

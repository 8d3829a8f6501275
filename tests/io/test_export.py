"""Exports hold exactly the result's numbers."""

from __future__ import annotations

import os

import h5py
import numpy as np
import pytest
import scipy.io

from hpclr.errors import InputError
from hpclr.io.export import export_result
from test_formats import whole

U, V, S, GAIN = (
    np.random.default_rng(k).normal(size=size) for k, size in enumerate([(5, 2), (5, 2), (2, 2), (3, 1, 5)])
)
FACTORS = {"U_0": np.empty((5, 0)), "S_0": np.empty((0, 0)), "U_1": U, "S_1": S, "U_2": U, "S_2": 2 * S, "V_2": V}
T = np.array([0, 0.1, 0.2])


@pytest.fixture(autouse=True)
def result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with h5py.File("r.h5", "w") as file:
        file.attrs.update(format="hpclr result", format_version=1, converged=False)
        file["t"], file["gain"] = T, GAIN
        for name, factor in FACTORS.items():
            file[f"X/{name[2]}/{name[0]}"] = file["X/1/U"] if name == "U_2" else factor


def exported(files):
    if files[0].endswith(".npz"):
        with np.load(files[0]) as archive:
            return dict(archive)
    if files[0].endswith(".mat"):
        return {name: array for name, array in scipy.io.loadmat(files[0]).items() if not name.startswith("__")}
    return {os.path.splitext(file)[0].removeprefix("x_"): whole(file) for file in files}


@pytest.mark.parametrize("index", [None, -1, 0])
@pytest.mark.parametrize("format", ["mat", "npz", "mtx", "petsc"])
def test_every_number_arrives(format, index):
    files = export_result("r.h5", f"x.{format}", index=index)
    if index is None:
        gains = {"gain": GAIN} if len(files) == 1 else {f"gain_{k}": gain for k, gain in enumerate(GAIN)}
        expected = FACTORS | gains | {"t": T}
    else:
        expected = {name[0]: factor for name, factor in FACTORS.items() if name.endswith(str(index % 3))}
        expected |= {"t": T[[index]], "gain": GAIN[index]}
    found = exported(files)
    assert sorted(os.listdir()) == sorted(["r.h5", *files])
    assert found.pop("converged").item() == 0 and found.keys() == expected.keys()
    for name, array in expected.items():
        np.testing.assert_array_equal(found[name].reshape(-1) if name == "t" else found[name], array)


def test_a_converged_steady_state_without_gain():
    with h5py.File("r.h5", "r+") as file:
        del file["t"], file["gain"]
        file["t"], file.attrs["converged"] = [0, np.inf], True
    files = export_result("r.h5", "x", format="mtx", index=1)
    assert files == ["x_t.mtx", "x_converged.mtx", "x_U.mtx", "x_S.mtx"]
    assert [scipy.io.mmread(file).tolist() for file in files] == [[[np.inf]], [[1]], U.tolist(), S.tolist()]


def test_nothing_is_replaced_or_left_behind():
    with open("x_S_2.mtx", "w") as stream:
        stream.write("7")
    with pytest.raises(InputError, match="x_S_2.mtx exists"):
        export_result("r.h5", "x.mtx")
    assert sorted(os.listdir()) == ["r.h5", "x_S_2.mtx"] and whole("x_S_2.mtx") == 7
    export_result("r.h5", "x.mtx", overwrite=True)
    assert (whole("x_S_2.mtx") == 2 * S).all()


@pytest.mark.parametrize(
    "target, options, message",
    [
        ("x.csv", {}, "unknown format 'csv'"),
        ("x.mat", {"index": 3}, "from -3 to 2"),
        ("absent/x.npz", {}, "folder does not exist"),
        ("r.h5", {"format": "npz", "overwrite": True}, "the result itself"),
    ],
)
def test_bad_requests(target, options, message):
    with pytest.raises(InputError, match=message):
        export_result("r.h5", target, **options)
    assert os.listdir() == ["r.h5"]


def test_an_empty_core_is_not_an_array_without_rows():
    """SciPy 1.17 crashes on one."""
    export_result("r.h5", "x.mtx", index=0)
    assert scipy.io.mminfo("x_S.mtx")[:4] == (0, 0, 0, "coordinate") and scipy.io.mmread("x_S.mtx").shape == (0, 0)

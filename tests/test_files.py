"""Results on file systems and libraries that lack a feature, for which stand-ins are used."""

import errno
import os

import h5py
import numpy as np
import pytest

import hpclr
from hpclr.files import atomic_write, open_hdf5


def symbolic_link(source, target):
    os.symlink(os.path.basename(source), target)


def no_link(source, target):
    raise OSError(errno.EPERM, "no links here")


@pytest.fixture
def solution():
    return hpclr.solve(hpclr.Lyapunov(-0.5, Q=3), (0, np.inf))


@pytest.mark.parametrize("link", [os.link, symbolic_link, no_link])
def test_a_result_stays_whatever_a_hard_link_does(link, solution, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "link", link)
    solution.save(tmp_path / "x.h5")
    assert os.listdir(tmp_path) == ["x.h5"] and hpclr.load(tmp_path / "x.h5")[0].trace() == pytest.approx(3)
    contested = tmp_path / "y"
    with pytest.raises(hpclr.InputError, match="exists"), atomic_write(contested, False) as partial:
        contested.write_text("first")
        open(partial, "w").close()
    assert contested.read_text() == "first"


def test_an_hdf5_without_a_setting_for_locks(solution, tmp_path, monkeypatch):
    solution.save(tmp_path / "x.h5")
    File, create = h5py.File, h5py.h5p.create

    def old_file(*arguments, **options):
        if "locking" in options:
            raise ValueError("this HDF5 has no file locking options")
        with monkeypatch.context() as inside:
            inside.setattr(h5py.h5p, "create", create)
            return File(*arguments)

    monkeypatch.setattr(h5py, "File", old_file)
    monkeypatch.setattr(h5py.h5p, "create", lambda kind: object())
    for reads_ahead in (True, False):
        with open_hdf5(tmp_path / "x.h5", reads_ahead) as file:
            assert file["X/0/S"][0, 0] == pytest.approx(3)

"""A small system in files, and a fixture that runs the command line on it without starting a process."""

import json
import signal
import warnings
from typing import NamedTuple

import numpy as np
import pytest
from mpi4py import MPI

import dense
from hpclr.cli.main import main

A, E, B, C = map(dense.array, dense.system(d=9, inputs=2, outputs=3))
_rng = np.random.default_rng(1)
N, Z, x0 = 0.3 * _rng.standard_normal((9, 9)), _rng.standard_normal((9, 2)), _rng.standard_normal(9)
Q, R = np.array([[2, 1, 0], [1, 3, 0], [0, 0, 1.0]]), np.array([[2, 0.5], [0.5, 1]])
S = 0.2 * C.T[:, :2]


def write_system(folder):
    spoilt, singular = A.copy(), np.diag([1.0] * 8 + [0])
    spoilt[-1, -1] = np.nan  # only the last rank reads it
    np.savez(folder / "system.npz", A=A, E=E, B=B, C=C)
    more = {"X0": Z @ Z.T, "I": np.eye(9), "spoilt": spoilt, "singular": singular}
    np.savez(folder / "more.npz", N=N, Z=Z, x0=x0, Q=Q, R=R, S=S, **more)


class Printed(NamedTuple):
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture(name="run")
def run_fixture(shared_path, monkeypatch, capsys):
    """Collective. Returns what all ranks have printed."""
    comm = MPI.COMM_WORLD
    monkeypatch.chdir(shared_path)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    if comm.rank == 0:
        write_system(shared_path)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)}

    def run(words, *more, status=0):
        comm.Barrier()
        found = main([*words.split(), *map(str, more)])
        statuses, out, err = zip(*comm.allgather((found, *capsys.readouterr())), strict=True)
        assert set(statuses) == {status}, "".join(err)
        return Printed("".join(out), "".join(err))

    yield run
    for number, handler in handlers.items():
        signal.signal(number, handler or signal.SIG_DFL)

"""What a reduced model and a controller share: four small matrices, other toolboxes' objects, and a file."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpclr.errors import InputError
from hpclr.linalg.block import Block
from hpclr.parallel.team import Team
from hpclr.small.linear.system import Linear
from hpclr.storage.arrays import write_arrays


class StateModel:
    """A small state-space model, the same on all ranks. `dt` is the sample time, or None in continuous time."""

    kind: str  # in files

    def __init__(self, system: Linear, dt: float | None, team: Team) -> None:
        self.A, self.B, self.C, self.D = (np.array(M) for M in (system.A, system.B, system.C, system.D))
        self.dt, self._team = dt, team
        self.settings: dict[str, Any] = {}

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def _system(self) -> Linear:
        return Linear(self.A, self.B, self.C, self.D)

    @property
    def poles(self) -> np.ndarray:
        """The eigenvalues of A, the rightmost first."""
        return np.sort_complex(self._system.poles)[::-1]

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the response at these angular `frequencies`, with the shape (frequencies, outputs, inputs)."""
        points = 1j * np.atleast_1d(frequencies)
        return self._system.form.response(self.B, self.C, np.exp(points * self.dt) if self.dt else points) + self.D

    def to_scipy(self) -> Any:
        """Return the model as a `scipy.signal.StateSpace`."""
        import scipy.signal

        return scipy.signal.StateSpace(self.A, self.B, self.C, self.D, **({"dt": self.dt} if self.dt else {}))

    def to_control(self) -> Any:
        """Return the model as a `StateSpace` of python-control, which must be installed."""
        try:
            import control
        except ImportError as error:
            raise InputError("to_control needs python-control; install the package `control`") from error
        return control.ss(self.A, self.B, self.C, self.D, self.dt or 0)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the model to a file that `hpclr.load` reads. Collective.

        Parameters
        ----------
        path : str or path
            A .mat, .npz or .h5 file. In MATLAB, load the .mat file and call ``ss(A, B, C, D, Ts)``.
        overwrite : bool
            Replace the file if it exists.
        """
        arrays = {"A": self.A, "B": self.B, "C": self.C, "D": self.D, "Ts": self.dt or 0.0} | dict(self._arrays())
        write_arrays(
            self._team, path, self.kind, arrays | {"settings": json.dumps(self.settings)}, self._blocks(), overwrite
        )

    def _arrays(self) -> Mapping[str, Any]:
        return {}

    def _blocks(self) -> Mapping[str, Block]:
        return {}


def stored_system(arrays: Mapping[str, Any]) -> Linear:
    (p, m), order = np.shape(D := np.atleast_2d(arrays["D"])), len(arrays["A"])
    return Linear(arrays["A"].reshape(order, order), arrays["B"].reshape(order, m), arrays["C"].reshape(p, order), D)

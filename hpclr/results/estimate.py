"""What `assimilate` returns."""

from __future__ import annotations

import functools
import json
import operator
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hpclr.errors import InputError
from hpclr.linalg.block import Block, as_block, zeros
from hpclr.linalg.lowrank import LowRank
from hpclr.parallel.layout import Layout
from hpclr.parallel.memory import require_memory_on_each_rank
from hpclr.parallel.team import Team
from hpclr.small.linear.filtering import Track
from hpclr.storage.arrays import Rows, write_arrays


class Estimate:
    """The state at each of the times, given the measurements up to then or, after smoothing, all of them.

    It is held in one basis. `mean` and `variance` are formed when they are first used; `mean_at` and `variance_at`
    give one row. `estimate[k]` is the covariance at `t[k]`, as a `LowRank`. All of these are collective.

    Attributes
    ----------
    t : ndarray
    mean, variance : ndarray
        len(t) × d.
    log_likelihood : float
        Of all measurements, with the factors of 2π.
    innovations : ndarray
        Like y: each measurement less its forecast, decorrelated and normalised. If the model is right, they are white
        noise with the variance 1.
    settings : dict
        How it was found.

    Examples
    --------
    >>> estimate = hpclr.assimilate(0, 1, 1, t=[1, 2], y=[4, np.nan])
    >>> estimate.mean.round(6).tolist(), estimate.variance.round(6).tolist()
    ([[2.0], [2.0]], [[0.5], [1.5]])
    """

    kind = "estimate"

    def __init__(self, t: np.ndarray, basis: Block, track: Track) -> None:
        self.t, self._basis, self._track, self._team = t, basis, track, basis.layout.team
        self.log_likelihood, self.innovations = track.log_likelihood, track.innovations
        self.settings: dict[str, Any] = {}

    @classmethod
    def stored(cls, arrays: Mapping[str, Any], team: Team) -> Estimate:
        t, ranks, basis = np.ravel(arrays["t"]), np.ravel(arrays["ranks"]), arrays["basis"]
        basis = as_block(basis, "the basis", Layout.even(basis.shape[0], team))
        factors = np.hsplit(arrays["factors"].reshape(basis.shape[1], -1), np.cumsum(ranks)[:-1]) if len(ranks) else []
        return cls(t, basis, Track(arrays["means"], factors, arrays["innovations"], arrays["log_likelihood"].item()))

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, k: int) -> LowRank:
        return LowRank(self._factor(k))

    @property
    def has_variance(self) -> bool:
        """False if the model is large, and Q or X0 is not of low rank."""
        return bool(self._track.factors)

    def _factor(self, k: int) -> Block:
        if not self.has_variance:
            raise InputError("the variance is not known, since Q or X0 is not of low rank and the model is large")
        factor = self._track.factors[operator.index(k)]
        return self._basis @ factor if factor.size else zeros(self._basis.layout)

    def _mean(self, k: int) -> Block:
        return self._basis @ self._track.means[operator.index(k)]

    def _variance(self, k: int) -> Block:
        rows = self._factor(k).local
        return self._basis.with_local(np.einsum("ij,ij->i", rows, rows)[:, None])

    def mean_at(self, k: int, *, local: bool = False) -> np.ndarray:
        """Collective. Row k of `mean`; if `local`, this rank's part of it."""
        return (self._mean(k).local if local else self._mean(k).gather())[:, 0]

    def variance_at(self, k: int, *, local: bool = False) -> np.ndarray:
        """Collective. Row k of `variance`; if `local`, this rank's part of it."""
        return (self._variance(k).local if local else self._variance(k).gather())[:, 0]

    def _whole(self, row: Callable[[int], np.ndarray], name: str) -> np.ndarray:
        shape = len(self), self._basis.shape[0]
        require_memory_on_each_rank(self._team, 8.0 * shape[0] * shape[1], f"the whole {name}, unlike {name}_at(k),")
        found = np.empty(shape)
        for k in range(len(self)):
            found[k] = row(k)
        return found

    @functools.cached_property
    def mean(self) -> np.ndarray:
        return self._whole(self.mean_at, "mean")

    @functools.cached_property
    def variance(self) -> np.ndarray:
        return self._whole(self.variance_at, "variance")

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Collective. Write a .mat, .npz or HDF5 file, which `hpclr.load` reads. HDF5 is written row by row.

        Parameters
        ----------
        path : path
            Its ending gives the format.
        overwrite : bool
            Whether an existing file may be replaced.
        """
        means, factors, innovations, likelihood = self._track
        arrays = {"t": self.t, "innovations": innovations, "log_likelihood": likelihood, "means": means}
        arrays["factors"] = np.hstack([np.zeros((self._basis.shape[1], 0)), *factors])
        arrays["ranks"] = np.array([factor.shape[1] for factor in factors], int)
        tables = {"mean": Rows(len(self), self._mean)}
        tables |= {"variance": Rows(len(self), self._variance)} if self.has_variance else {}
        arrays["settings"] = json.dumps(self.settings)
        write_arrays(self._team, path, self.kind, arrays, {"basis": self._basis}, overwrite, tables)

    def __repr__(self) -> str:
        return f"Estimate({len(self)} times, {self._basis.shape[0]} states, log-likelihood {self.log_likelihood:.6g})"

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
from hpclr.linalg.table import Table
from hpclr.methods.filtering.covariances import Covariances
from hpclr.parallel.layout import Layout
from hpclr.parallel.memory import require_memory_on_each_rank
from hpclr.parallel.team import Team
from hpclr.small.linear.filtering import Track
from hpclr.storage.arrays import Rows, write_arrays


class Estimate:
    """The state at each time of a record, as `assimilate` returns it.

    ``mean`` and ``variance`` are formed when you first use them. For a long record, `mean_at` and `variance_at` give
    one row with little memory. ``estimate[k]`` is the covariance at ``t[k]``, as a `LowRank`, unless the variance had
    to be sampled. All of these are collective.

    Attributes
    ----------
    t : ndarray
        The times of the measurements.
    mean, variance : ndarray
        A row for each time and a column for each state.
    variance_error : float
        The estimated error of a row of ``variance``, relative to its norm. It is the largest over a spread of times.
    log_likelihood : float
        The logarithm of the probability density of all measurements, with its factors of 2π.
    innovations : ndarray
        Each measurement less its forecast, decorrelated and normalised, in the shape of y. If the model is right, they
        are white noise with the variance 1.
    settings : dict
        How the estimate was found.

    Examples
    --------
    >>> estimate = hpclr.assimilate(0, 1, 1, t=[1, 2], y=[4, np.nan])
    >>> estimate.mean.round(6).tolist(), estimate.variance.round(6).tolist()
    ([[2.0], [2.0]], [[0.5], [1.5]])
    """

    kind = "estimate"

    def __init__(self, t: np.ndarray, basis: Block, track: Track, covariances: Callable[[], Covariances]) -> None:
        self.t, self._basis, self._track, self._team = t, basis, track, basis.layout.team
        self.log_likelihood, self.innovations = track.log_likelihood, track.innovations
        self.settings: dict[str, Any] = {}
        self._find_covariances = covariances

    @classmethod
    def stored(cls, arrays: Mapping[str, Any], team: Team) -> Estimate:
        t, ranks, layout = np.ravel(arrays["t"]), np.ravel(arrays["ranks"]), Layout.even(arrays["basis"].shape[0], team)
        basis, table = as_block(arrays["basis"], "the basis", layout), None
        if "shapes" in arrays:
            table = Table(as_block(arrays["shapes"], "the variance", layout), arrays["courses"].reshape(len(t), -1))
        factors = np.hsplit(arrays["factors"].reshape(basis.shape[1], -1), np.cumsum(ranks)[:-1])
        track = Track(arrays["coordinates"], [], arrays["innovations"], arrays["log_likelihood"].item())
        return cls(t, basis, track, lambda: Covariances(factors, arrays["variance_error"].item(), table))

    @functools.cached_property
    def _covariances(self) -> Covariances:
        found = self._find_covariances()
        del self._find_covariances  # it holds the model and the whole filter
        return found

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, k: int) -> LowRank:
        if self._covariances.unmeasured:
            raise InputError("the covariance is not of low rank, since Q or X0 is not; its diagonal is variance_at(k)")
        factor = self._covariances.factors[operator.index(k)]
        return LowRank(self._basis @ factor if factor.size else zeros(self._basis.layout))

    @property
    def variance_error(self) -> float:
        return self._covariances.error

    def _mean(self, k: int) -> Block:
        return self._basis @ self._track.means[operator.index(k)]

    def _variance(self, k: int) -> Block:
        return self._covariances.variance(self._basis, operator.index(k))

    def mean_at(self, k: int, *, local: bool = False) -> np.ndarray:
        """Row `k` of the mean, or with `local` this rank's part of it. Collective."""
        return (self._mean(k).local if local else self._mean(k).gather())[:, 0]

    def variance_at(self, k: int, *, local: bool = False) -> np.ndarray:
        """Row `k` of the variance, or with `local` this rank's part of it. Collective."""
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
        """Write a .mat, .npz or HDF5 file, which `load` reads. Only HDF5 is written row by row. Collective.

        Parameters
        ----------
        path : path
            Its ending gives the format.
        overwrite : bool
            Whether an existing file may be replaced.
        """
        (factors, error, unmeasured), blocks = self._covariances, {"basis": self._basis}
        arrays = {"t": self.t, "innovations": self.innovations, "log_likelihood": self.log_likelihood}
        arrays |= {"coordinates": self._track.means, "variance_error": error, "settings": json.dumps(self.settings)}
        arrays |= {"factors": np.hstack(factors), "ranks": np.array([factor.shape[1] for factor in factors])}
        if unmeasured:
            blocks["shapes"], arrays["courses"] = unmeasured
        tables = {"mean": Rows(len(self), self._mean), "variance": Rows(len(self), self._variance)}
        write_arrays(self._team, path, self.kind, arrays, blocks, overwrite, tables)

    def __repr__(self) -> str:
        return f"Estimate({len(self)} times, {self._basis.shape[0]} states, log-likelihood {self.log_likelihood:.6g})"

"""A regular latitude-longitude grid, its ocean cells, and regridding onto it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

import hpclr

ROUNDING = 1e-3  # degrees; files hold coordinates in single precision


class Region(NamedTuple):
    west: float
    east: float
    south: float
    north: float


NINO34 = Region(190, 240, -5, 5)


def spacing(axis: np.ndarray) -> float:
    return float(axis[-1] - axis[0]) / (len(axis) - 1)


@dataclass(frozen=True)
class Grid:
    """Ascending coordinates in degrees."""

    lat: np.ndarray
    lon: np.ndarray

    @classmethod
    def covering(cls, region: Region, resolution: float) -> Grid:
        counts = [int((high - low) / resolution + ROUNDING) + 1 for low, high in (region[2:], region[:2])]
        if min(counts) < 3 or counts[0] * counts[1] > 2e7:
            raise hpclr.InputError(f"a resolution of {resolution:g}° gives an unusable {counts[0]} × {counts[1]} grid")
        return cls(region.south + resolution * np.arange(counts[0]), region.west + resolution * np.arange(counts[1]))

    def inside(self, region: Region) -> Grid:
        lat, lon = (
            axis[(axis > low - ROUNDING) & (axis < high + ROUNDING)]
            for axis, (low, high) in ((self.lat, region[2:]), (self.lon, region[:2]))
        )
        if min(len(lat), len(lon)) < 3:
            raise hpclr.InputError("the region holds fewer than 3 × 3 points of the currents")
        return Grid(lat, lon)


class Regridder:
    """Tent weights as wide as the coarser grid: bilinear when refining, an average when coarsening."""

    def __init__(self, source: Grid, target: Grid) -> None:
        self._lat, self._lon = _tent(source.lat, target.lat), _tent(source.lon, target.lon)

    def __call__(self, field: np.ndarray) -> np.ndarray:
        """Missing values carry no weight, and a point that loses more than half of its weight is missing."""
        known = np.isfinite(field)
        total, weight = ((self._lon @ (self._lat @ part).T).T for part in (np.where(known, field, 0), 1.0 * known))
        return np.divide(total, weight, out=np.full(total.shape, np.nan), where=weight > 0.5 - 1e-6)


def _tent(source: np.ndarray, target: np.ndarray) -> scipy.sparse.csr_matrix:
    distance = np.abs(target[:, None] - source)
    weights = np.maximum(1 - distance / max(spacing(source), spacing(target)), 0)
    weights[distance.min(axis=1) > spacing(source) / 2 + ROUNDING] = 0  # beyond the source's edge
    return scipy.sparse.csr_matrix(weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300))


@dataclass(frozen=True)
class Ocean:
    """The cells of `grid` where `wet` holds, numbered row by row: the unknowns."""

    grid: Grid
    wet: np.ndarray

    @property
    def size(self) -> int:
        return int(self.wet.sum())

    @property
    def lat(self) -> np.ndarray:
        return self.grid.lat[np.nonzero(self.wet)[0]]

    @property
    def lon(self) -> np.ndarray:
        return self.grid.lon[np.nonzero(self.wet)[1]]

    @property
    def area(self) -> np.ndarray:
        """Each cell's share of the ocean's area."""
        cosine = np.cos(np.radians(self.lat))
        return cosine / cosine.sum()

    def as_maps(self, values: np.ndarray) -> np.ndarray:
        """From (..., cell) to (..., lat, lon), with NaN on land."""
        maps = np.full(values.shape[:-1] + self.wet.shape, np.nan, dtype=np.float32)
        maps[..., self.wet] = values
        return maps

    def neighbours(self, north: int, east: int) -> np.ndarray:
        """The number of the next cell in a direction; at a coast or the region's edge, the cell's own."""
        own = np.arange(self.size)
        numbers = np.full(np.add(self.wet.shape, 2), -1)
        rows, columns = np.add(np.nonzero(self.wet), 1)
        numbers[rows, columns] = own
        found = numbers[rows + north, columns + east]
        return np.where(found < 0, own, found)

    def box_weights(self, box: Region) -> np.ndarray | None:
        """The weights of the area mean over `box`, or None if the ocean fills less than 90% of it."""
        dlat, dlon = spacing(self.grid.lat), spacing(self.grid.lon)

        def overlap(centres: np.ndarray, width: float, extent: float) -> np.ndarray:
            return np.maximum(np.minimum(centres + width / 2, extent) - np.maximum(centres - width / 2, 0), 0)

        height, length = box.north - box.south, box.east - box.west
        eastwards = (self.lon - box.west + dlon) % 360 - dlon
        covered = overlap(self.lat - box.south, dlat, height) * overlap(eastwards, dlon, length)
        if covered.sum() < 0.9 * height * length:
            return None
        weights = covered * self.area
        return weights / weights.sum()

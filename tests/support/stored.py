"""Read results with plain h5py, as a user without hpclr would."""

import h5py
import numpy as np


def states(path):
    with h5py.File(path) as file:
        groups = [file[f"X/{k}"] for k in range(len(file["t"]))]
        return np.array([X["U"][()] @ X["S"][()] @ X.get("V", X["U"])[()].T for X in groups])


def dataset(path, name):
    with h5py.File(path) as file:
        return file[name][()]


def attributes(path):
    with h5py.File(path) as file:
        return dict(file.attrs)


def difference(path, other):
    """The largest relative difference of two results, in X and in the gain."""
    assert np.array_equal(dataset(path, "t"), dataset(other, "t"))
    pairs = list(zip(states(path), states(other), strict=True))
    if attributes(other)["equation"] == "lqr":
        pairs.append((dataset(path, "gain"), dataset(other, "gain")))
    return max(np.linalg.norm(found - expected) / (np.linalg.norm(expected) + 1e-300) for found, expected in pairs)

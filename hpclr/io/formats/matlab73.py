"""MATLAB's version 7.3 files: HDF5, with every matrix transposed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO

import h5py
import numpy as np

from hpclr.files import open_hdf5
from hpclr.io.formats.blob import Blob, damaged, reading
from hpclr.io.formats.source import (
    ArraySource,
    Catalog,
    MatrixSource,
    Submatrix,
    Variable,
    other_variable,
    require_real,
)
from hpclr.io.formats.stored import CompressedSource, Read

_NUMERIC = {"double", "single", "logical"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_OTHER_CLASSES = {"char": "text", "cell": "cell array", "function_handle": "function"}
_BEST_COMPRESSION = 2000  # deflate reaches about 1000


class _Node:
    """A group or dataset, whose file is opened anew for each use."""

    def __init__(self, label: str, location: str | IO[bytes], path: str) -> None:
        self.label, self.location, self.path = label, location, path

    @contextmanager
    def open(self) -> Iterator[h5py.Group | h5py.Dataset]:
        errors = (AttributeError, KeyError, RuntimeError, TypeError, ValueError)
        with reading(self.label, *errors), open_hdf5(self.location) as file:
            yield file[self.path]


class _Vector:
    """One of the three datasets of a sparse matrix. MATLAB leaves out those that would be empty."""

    def __init__(self, node: _Node, group: h5py.Group, name: str) -> None:
        self._node, self._name, self.size = node, name, 0
        if name in group:
            _check(node.label, group[name])
            if group[name].ndim != 1:
                raise damaged(node.label, f"its dataset '{name}' is not a vector")
            self.size = int(group[name].size)

    @contextmanager
    def open(self) -> Iterator[Read]:
        with self._node.open() as group:
            dataset = group.get(self._name)
            yield lambda start, stop: dataset[start:stop]


class _DenseSource(MatrixSource):
    def __init__(self, node: _Node, dataset: h5py.Dataset) -> None:
        _check(node.label, dataset)
        if dataset.ndim < 2:
            raise damaged(node.label, "it has fewer than two dimensions")
        super().__init__(node.label, dataset.shape[::-1])
        self._node = node

    def _read(self, rows: range, columns: range) -> Submatrix:
        with self._node.open() as dataset:
            return np.ascontiguousarray(dataset[columns.start : columns.stop, rows.start : rows.stop].T, np.float64)


def catalog(blob: Blob) -> Catalog:
    return _fields(_Node(blob.label, blob.random_access(), "/"), ":")


def _fields(node: _Node, separator: str) -> Catalog:
    variables: Catalog = {}
    with node.open() as group:
        for name in group:
            if name.startswith("#"):  # MATLAB's private stores
                continue
            child = _Node(f"{node.label}{separator}{name}", node.location, f"{node.path}/{name}")
            if not isinstance(group.get(name, getlink=True), h5py.HardLink):
                variables[name] = other_variable(child.label, "link")
                continue
            item = group[name]
            kind = item.attrs.get("MATLAB_class", "struct array or data of no MATLAB class")
            kind = kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)
            if kind in _NUMERIC:
                variables[name] = Variable(partial(_matrix, child))
            elif kind == "struct" and isinstance(item, h5py.Group):
                variables[name] = other_variable(child.label, kind, partial(_fields, child, "."))
            else:
                is_object = "MATLAB_object_decode" in item.attrs and kind not in _OTHER_CLASSES
                variables[name] = other_variable(child.label, "object" if is_object else _OTHER_CLASSES.get(kind, kind))
    return variables


def _matrix(node: _Node) -> MatrixSource:
    with node.open() as item:
        if isinstance(item, h5py.Group):
            pointers, indices, values = (_Vector(node, item, name) for name in ("jc", "ir", "data"))
            shape = (int(item.attrs["MATLAB_sparse"]), pointers.size - 1)
            return CompressedSource(node.label, shape, pointers, indices, values, by_columns=True)
        if not item.attrs.get("MATLAB_empty", 0):
            return _DenseSource(node, item)
        if item.size > 32 or item[()].all():  # the dataset of an empty matrix holds its size
            raise damaged(node.label, "it is marked as empty but is not")
        return ArraySource(node.label, np.empty([int(size) for size in item[()].reshape(-1)]))


def _check(label: str, dataset: h5py.Dataset) -> None:
    require_real(label, dataset.dtype)
    if dataset.external or dataset.is_virtual:
        raise damaged(label, "its values lie in another file")
    if dataset.nbytes > (1 << 26) + _BEST_COMPRESSION * dataset.id.get_storage_size():
        raise damaged(label, f"the header claims {dataset.size} values, which the file does not hold")

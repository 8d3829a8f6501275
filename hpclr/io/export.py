"""Writes a result's factors and gains in formats that other programs read."""

from __future__ import annotations

import numbers
import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from hpclr.errors import InputError
from hpclr.files import atomic_write, open_stored
from hpclr.io.formats import matrix_market, petsc
from hpclr.io.formats.blob import damaged, reading
from hpclr.parallel.memory import require_memory
from hpclr.parallel.runtime import MPI
from hpclr.parallel.team import Team
from hpclr.results.control import ControlSolution
from hpclr.results.gains import GainSolution
from hpclr.results.loading import OTHERS, load
from hpclr.results.times import as_times, output_times, time_count
from hpclr.storage.arrays import stored_kind

if TYPE_CHECKING:
    import h5py

FORMATS = ("mat", "npz", "mtx", "petsc")
LARGEST_MAT_VARIABLE = 2**31 - 1024  # bytes that MATLAB loads from a version 5 file

Arrays = dict[str, Callable[[], np.ndarray]]  # read one at a time, so that memory holds one factor


def export_result(
    result: str,
    target: str,
    *,
    format: str | None = None,
    index: int | None = None,
    times: int | ArrayLike | None = None,
    overwrite: bool = False,
) -> list[str]:
    """Convert a saved result to a format that MATLAB, NumPy or PETSc reads.

    The export holds the times ``t``, the factors of X at each time, and any ``gain`` and ``feedforward``. A reduced
    model, a controller or an estimate is written whole, as by its own `save`. Call this function from one process only.

    Parameters
    ----------
    result : str
        The file that `save` or the command line wrote.
    target : str
        The file to write.
    format : {"mat", "npz", "mtx", "petsc"}, optional
        By default the ending of `target`. The last two formats write a file ``<stem>_<name>.<format>`` for each array.
    index : int, optional
        Write only this output, counted from 0. Use -1 for the last.
    times : int or list of numbers, optional
        Write only the gain and the feedforward, at these times or for this many equal intervals.
    overwrite : bool
        Replace files that exist.

    Returns
    -------
    list of str
        The files that were written.

    Examples
    --------
    Tabulate a gain at 101 times for MATLAB.

    >>> import scipy.io
    >>> hpclr.lqr(-np.eye(3), np.ones((3, 2)), T=1).save("gain.h5")
    >>> hpclr.export_result("gain.h5", "gain.mat", times=100)
    ['gain.mat']
    >>> scipy.io.loadmat("gain.mat")["gain"].shape
    (101, 2, 3)
    """
    stem, extension = os.path.splitext(target)
    named = extension[1:].lower()
    if stored_kind(result) in OTHERS:
        if index is not None or times is not None:
            raise InputError(f"{result}: this kind of result is exported whole; leave out the index and the times")
        load(result, MPI.COMM_SELF).save(target, overwrite)
        return [target]
    format = format or named
    if format not in FORMATS:
        raise InputError(f"{target}: unknown format {format!r}; end the name in .mat, .npz, .mtx or .petsc")
    with open_stored(result, "result") as file, ExitStack() as stack:
        if times is None:
            arrays = _arrays(result, file, index, stack_gains=format in ("mat", "npz"))
        elif index is None:
            arrays = _gains_at(result, file, times, stack_gains=format in ("mat", "npz"))
        else:
            raise InputError("give an index or times, not both")
        if format in ("mat", "npz"):
            if os.path.exists(target) and os.path.samefile(result, target):
                raise InputError(f"{target}: is the result itself; choose another name")
            write = partial(_write_mat, target) if format == "mat" else _write_npz
            write(str(stack.enter_context(atomic_write(target, overwrite))), arrays)
            return [target]
        prefix = stem if named in FORMATS else target
        paths = {name: f"{prefix}_{name}.{format}" for name in arrays}
        # Every name is claimed before any is written, so that a refusal leaves no part of an export behind.
        temporary = {name: str(stack.enter_context(atomic_write(path, overwrite))) for name, path in paths.items()}
        status = "converged" if arrays["converged"]().all() else "NOT converged"
        for name, read in arrays.items():
            if format == "mtx":
                matrix_market.write(temporary[name], np.atleast_1d(read()), f"{name} of an hpclr result, {status}")
            else:
                petsc.write(temporary[name], np.atleast_1d(read()))
        return list(paths.values())


def _arrays(result: str, file: h5py.File, index: int | None, stack_gains: bool) -> Arrays:
    def read(path: str, selection: int | list[int] | tuple[()] = ()) -> np.ndarray:
        with reading(result, KeyError, IndexError):
            return np.asarray(file[path][selection])

    if "converged" not in file.attrs:
        raise damaged(result, "it does not say whether the solve converged")
    t = read("t")
    if index is not None and not -len(t) <= index < len(t):
        raise InputError(f"{result}: has no output number {index}; choose from {-len(t)} to {len(t) - 1}")
    suffixes = {k: f"_{k}" for k in range(len(t))} if index is None else {index % len(t): ""}
    arrays: Arrays = {"t": lambda: t[list(suffixes)], "converged": lambda: np.array(bool(file.attrs["converged"]))}
    stacked = stack_gains and index is None
    for k, suffix in suffixes.items():
        for factor in "" if file.attrs.get("gain_only") else "USV" if f"X/{k}/V" in file else "US":
            arrays[factor + suffix] = partial(read, f"X/{k}/{factor}")
        if "gain" in file and not stacked:
            arrays["gain" + suffix] = partial(read, "gain", k)
    if "gain" in file and stacked:
        arrays["gain"] = partial(read, "gain")
    if "variance" in file:
        arrays["variance"] = lambda: np.maximum(read("variance/courses", list(suffixes)) @ read("variance/shapes").T, 0)
    if "feedforward" in file:
        arrays["feedforward"] = partial(read, "feedforward", list(suffixes))
    return arrays


def _gains_at(result: str, file: h5py.File, times: int | ArrayLike, stack_gains: bool) -> Arrays:
    solution = load(result, MPI.COMM_SELF) if "gain" in file else None
    if not isinstance(solution, GainSolution):
        raise InputError(f"{result}: holds no gain, and X is known at its outputs only; choose one with --index")
    if solution.t[-1] == np.inf:
        raise InputError(f"{result}: is a steady state, whose gain is the same at all times")
    is_count = isinstance(times, numbers.Integral)
    count = time_count(times)
    require_memory(Team.of(MPI.COMM_SELF), 8.0 * count * file["gain"][0].size, f"the gain at {count:,} times")
    t = output_times(solution.t[[0, -1]], times)[2] if is_count else np.atleast_1d(as_times(times))
    gains = solution.gain(t).reshape(len(t), *file["gain"].shape[1:])
    tables = {"t": t.astype(float), "converged": np.array(bool(solution.converged))}
    tables |= {"gain": gains} if stack_gains else {f"gain_{k}": gain for k, gain in enumerate(gains)}
    if isinstance(solution, ControlSolution) and "feedforward" in file:
        tables["feedforward"] = solution.feedforward(t).reshape(gains.shape[:2])
    return {name: partial(np.asarray, table) for name, table in tables.items()}


def _write_mat(target: str, path: str, arrays: Arrays) -> None:
    import scipy.io

    with open(path, "wb") as stream:
        for name, read in arrays.items():
            array = read()
            if array.nbytes > LARGEST_MAT_VARIABLE:
                raise InputError(f"{target}: {name} is over the 2 GB of a .mat variable; export to .npz or .petsc")
            scipy.io.savemat(stream, {name: array}, oned_as="column")  # appends, once the header is there


def _write_npz(path: str, arrays: Arrays) -> None:
    import zipfile

    with zipfile.ZipFile(path, "w") as archive:
        for name, read in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, read(), allow_pickle=False)

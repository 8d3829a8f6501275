"""Files that appear whole or not at all, and the header that hpclr's HDF5 files share."""

from __future__ import annotations

import contextlib
import errno
import glob
import os
import socket
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from hpclr.errors import InputError

if TYPE_CHECKING:
    import h5py

FORMAT_VERSION = 1


def check_writable(path: str | os.PathLike[str], overwrite: bool) -> None:
    """Raise now what writing `path` would raise later."""
    if os.path.isdir(path):
        raise InputError(f"cannot write {path}: it is a folder; give a file name")
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"cannot write {path}: it is not a regular file")
    if os.path.exists(path) and not overwrite:
        raise InputError(f"{path} exists; choose another name or pass --overwrite")
    try:
        with open(_partial_name(path), "wb"):
            os.unlink(_partial_name(path))
    except OSError as error:
        raise write_error(path, error) from error


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str], overwrite: bool) -> Iterator[str]:
    """Yield a temporary name beside `path`, and move that file into place if the block succeeds."""
    with partial_file(path, overwrite) as partial:
        try:
            yield partial
            move_into_place(partial, path, overwrite)
        except OSError as error:
            raise write_error(path, error) from error


@contextlib.contextmanager
def partial_file(path: str | os.PathLike[str], overwrite: bool) -> Iterator[str]:
    """Yield a temporary name beside `path`, and remove what has that name after the block."""
    check_writable(path, overwrite)
    _remove_abandoned(path)
    partial = _partial_name(path)
    try:
        yield partial
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(partial)


def move_into_place(partial: str, path: str | os.PathLike[str], overwrite: bool) -> None:
    target = os.path.realpath(path)
    _flush(partial)
    if overwrite:
        os.replace(partial, target)
    else:
        _move_without_replacing(partial, target)
    with contextlib.suppress(OSError):  # not every file system can flush a folder
        _flush(os.path.dirname(target))


@contextlib.contextmanager
def open_stored(path: str | os.PathLike[str], kind: str) -> Iterator[h5py.File]:
    """Open an hpclr file for reading, and check that it is of this `kind`: "result" or "checkpoint"."""
    if not os.path.isfile(path):
        raise InputError(f"{path}: no such file")
    try:
        with open_hdf5(path, reads_ahead=False) as file:
            found = str(file.attrs.get("format", ""))
            if found != f"hpclr {kind}":
                instead = f", but an {found}" if found.startswith("hpclr ") else ""
                raise InputError(f"{path} is not an hpclr {kind}{instead}")
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} has format version {file.attrs['format_version']}; upgrade hpclr to read it")
            yield file
    except (OSError, KeyError) as error:
        raise InputError(f"{path} is damaged or is not an hpclr {kind}: {error}") from error


def open_hdf5(location: Any, reads_ahead: bool = True) -> h5py.File:
    """Open for reading without a lock, as many ranks read at once, often on file systems that have no locks."""
    import h5py

    try:
        if reads_ahead:
            return h5py.File(location, "r", locking=False)
        access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
        access.set_file_locking(False, False)
        access.set_sieve_buf_size(0)  # or each short run of a rank's rows would bring 64 kB of other ranks' with it
        return h5py.File(h5py.h5f.open(os.fsencode(location), h5py.h5f.ACC_RDONLY, access))
    except (OSError, ValueError, AttributeError) as error:
        if "lock" not in str(error):
            raise
    # Either this HDF5 is too old for the setting, or this process has the file open already with another.
    return h5py.File(location, "r")


def _partial_prefix(path: str | os.PathLike[str]) -> str:
    folder, name = os.path.split(os.path.realpath(path))
    return os.path.join(folder, f".{name}.{socket.gethostname()}.")


def _partial_name(path: str | os.PathLike[str]) -> str:
    return f"{_partial_prefix(path)}{os.getpid()}.partial"


def _remove_abandoned(path: str | os.PathLike[str]) -> None:
    """Remove what killed writers of `path` left on this host."""
    prefix = _partial_prefix(path)
    for partial in glob.glob(f"{glob.escape(prefix)}*.partial"):
        try:
            os.kill(int(partial[len(prefix) : -len(".partial")]), 0)
        except ProcessLookupError:
            with contextlib.suppress(OSError):
                os.unlink(partial)
        except (ValueError, PermissionError):
            continue


def _move_without_replacing(partial: str, target: str) -> None:
    try:
        os.link(partial, target)  # unlike a rename, this fails if another job got there first
    except OSError:
        if os.path.exists(target):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
        os.replace(partial, target)
    if os.path.islink(target):  # BeeGFS can be set to make a symbolic link, which would die with the temporary name
        os.replace(partial, target)


def _flush(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_error(path: str | os.PathLike[str], error: OSError) -> InputError:
    if error.errno == errno.ENOENT:
        return InputError(f"cannot write {path}: its folder does not exist")
    return InputError(f"cannot write {path}: {os.strerror(error.errno) if error.errno else error}")

"""Which files in a folder are the matrices of a system, going by their names."""

from __future__ import annotations

import os
import re

from hpclr.io.formats.blob import reading

_COMPRESSION = re.compile(r"\.(gz|bz2|xz|zst|zip)$", re.IGNORECASE)
_EXTENSION = re.compile(r"\.[A-Za-z][A-Za-z0-9]+$")
# PETSc leaves an .info file beside each matrix; the rest are scripts, pictures and backups.
_NO_MATRIX = re.compile(r"^\.|~$|\.(info|bak|orig|old|tmp|log|md5|sha256|md|m|py|jl|sh|png|jpg|svg|pdf|eps|fig)$", re.I)
_LETTER_LAST = re.compile(r"(|.*[._-])([AEBCMaebc])|(.*[a-z0-9])([AEBCM])")
_LETTER_FIRST = re.compile(r"(C[pv]|[AEBCMKDQR])([._-].+|\d+|mat|matrix)")
_RARER_LETTER_LAST = re.compile(r"(|.*[._-])(C[pv]|[KDQR])|(.*[a-z0-9])([KDQR])")  # tried last: `A_2D` is an A

Files = dict[str, list[str]]  # by letter, as it is spelled


def systems_in(folder: str) -> dict[str, Files]:
    """The files of each system, by what their names share: `rail` for `rail_A.mtx`, `*_2` for `A_2.mtx`."""
    systems: dict[str, Files] = {}
    for path, stem in candidates(folder):
        if split := _split(stem):
            systems.setdefault(split[0], {}).setdefault(split[1], []).append(path)
    return systems


def files_with_prefix(prefix: str) -> Files:
    folder, start = os.path.split(prefix)
    files: Files = {}
    if not start or not os.path.isdir(folder or "."):
        return files
    if start.startswith("*"):  # a bare * picks the files that have no prefix
        return systems_in(folder).get("" if start == "*" else start, files)
    pattern = re.compile(re.escape(start.rstrip("._-")) + r"[._-]*(C[pv]|[AEBCMKDQRaebc])")
    for path, stem in candidates(folder):
        if match := pattern.fullmatch(stem):
            files.setdefault(match[1], []).append(path)
    return files


def candidates(folder: str) -> list[tuple[str, str]]:
    """The files that may hold a matrix, as (path, name without extension). A one-letter one stays, as in `rail.A`."""
    with reading(folder or "."):
        names = sorted(os.listdir(folder or "."))
    found = []
    for name in names:
        path, plain = os.path.join(folder, name), _COMPRESSION.sub("", name)
        if not _NO_MATRIX.search(plain) and not os.path.isdir(path):
            found.append((path, _EXTENSION.sub("", plain)))
    return found


def files_beside(path: str) -> Files:
    """The files of the same system as `path`: `rail.E` for `rail.A`, and `rod_E.mtx` for `rod.mtx`."""
    folder, name = os.path.split(path)
    stem = _EXTENSION.sub("", _COMPRESSION.sub("", name))
    fellows = systems_in(folder).get(split[0], {}) if (split := _split(stem)) else {}
    return files_with_prefix(os.path.join(folder, stem)) | fellows


def _split(stem: str) -> tuple[str, str] | None:
    match = _LETTER_LAST.fullmatch(stem)
    if not match and (first := _LETTER_FIRST.fullmatch(stem)):
        return f"*{first[2]}", first[1]
    if match := match or _RARER_LETTER_LAST.fullmatch(stem):
        return (match[3] or match[1]).rstrip("._-"), match[2] or match[4]
    return None

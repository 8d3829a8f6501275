"""Diagnose misspelt flags, and suggest the right ones. Nothing here imports NumPy, MPI or PETSc."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection

PETSC_OPTION = re.compile(r"-[a-z][a-z0-9]*_\w+|-(info|history|version)")
ALIKE = 0.6  # the least similarity for suggesting a flag, if the word is certainly wrong
NEARLY_EQUAL = 0.85  # the same, if the word may be right: a PETSc option, or -o with a file name attached


def is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def slip(word: str, flags: Collection[str], others: Collection[str]) -> str | None:
    """The error message if `word` is a mistyped flag, else None. `flags` are this command's, `others` all commands'."""
    name = word.partition("=")[0]
    if re.match("[–—−][–—−-]?[A-Za-z]", name) and (meant := _closest(name, flags, NEARLY_EQUAL)):
        return f"{name} starts with a typeset dash; did you mean {meant}?"
    if not re.match("--?[A-Za-z]", name) or name in flags or is_number(word) or " " in name:
        return None
    is_value_attached = name[:2] in flags and (name[1] == "o" or is_number(name[2:]))
    if is_value_attached or PETSC_OPTION.fullmatch(name):
        meant = None if re.search("[./]", name) else _closest(name, {*flags, *others}, NEARLY_EQUAL)
        if meant is None:
            return None
    elif name in ("--X0", "--P0") and "--initial" in flags:  # --x0 is another quantity
        meant = "--initial"
    elif name in others:
        meant = name
    else:
        meant = _closest(name, flags, ALIKE)
        if PETSC_OPTION.fullmatch(name[1:]) and not _closest(name, flags, NEARLY_EQUAL):
            return f"there is no flag {name}; if it is for PETSc, write {name[1:]}"
    if meant and meant not in flags:
        return f"{meant} does not apply to this command"
    return f"there is no flag {name}" + (f"; did you mean {meant}?" if meant else "")


def _closest(word: str, flags: Collection[str], similarity: float) -> str | None:
    """The flag most like `word`, if any is similar enough, ignoring dashes, underscores and case."""

    def bare(flag: str) -> str:
        return flag.lstrip("-–—−").replace("_", "-").lower()

    spellings = {bare(flag): flag for flag in sorted(flags)}
    begun = [name for name in spellings if similarity == ALIKE and len(bare(word)) > 2 and name.startswith(bare(word))]
    close = sorted(begun, key=len) or difflib.get_close_matches(bare(word), spellings, 1, similarity)
    return spellings[close[0]] if close else None

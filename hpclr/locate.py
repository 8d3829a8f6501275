"""Find petsc4py and slepc4py where Debian keeps them, off Python's path."""

import glob
import importlib.util
import sys


def locate_petsc() -> None:
    """Make petsc4py and slepc4py importable, unless they already are."""
    for library in ("petsc", "slepc"):
        if importlib.util.find_spec(f"{library}4py") is None and sys.base_prefix == "/usr":
            trees = glob.glob(f"/usr/lib/{library}dir/{library}[0-9].*/*-real/lib/python3/dist-packages")
            sys.path.extend(sorted(trees)[-1:])

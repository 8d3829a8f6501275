"""The commands that work on files."""

from __future__ import annotations

import os
from argparse import Namespace

from hpclr.cli.assimilating import report_estimate
from hpclr.cli.describe import describe
from hpclr.cli.model_summary import report_model
from hpclr.cli.summary import report
from hpclr.errors import InputError
from hpclr.parallel.team import WORLD
from hpclr.results.estimate import Estimate
from hpclr.results.loading import OTHERS, load
from hpclr.storage.arrays import stored_kind
from hpclr.verbs.progress import showing


def run(arguments: Namespace) -> None:
    if arguments.command != "info":
        with showing(WORLD.rank == 0, "reading and writing"):
            written = WORLD.on_root(_write_files, arguments)
        if WORLD.rank == 0:
            print("\n".join(f"wrote {path}" for path in written))
            if isinstance(count := getattr(arguments, "times", None), int):
                print(f"with {count + 1} equally spaced times; for the one time {count}, pass --times {count}.0")
    elif arguments.result and WORLD.on_root(stored_kind, arguments.result) in OTHERS:
        found = load(arguments.result)
        (report_estimate if isinstance(found, Estimate) else report_model)(found, [arguments.result], arguments.json)
    elif not WORLD.on_root(_is_result, arguments.result):
        describe(arguments.result, arguments)
    elif flag := next((name for name in (*"AEBCDMK", "rayleigh") if getattr(arguments, name)), None):
        raise InputError(f"--{flag} applies to a system, but {arguments.result} is a result")
    else:
        report(load(arguments.result), arguments.result, arguments.json)


def _is_result(path: str | None) -> bool:
    """True if the file is, or is named like, an hpclr result. MATLAB's HDF5 files have a header of their own."""
    if path is None or not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return path is not None and path.endswith(".h5") and not os.path.isdir(path)
    with open(path, "rb") as stream:
        head = stream.read(6)
    return head.startswith(b"\x89HDF") or (path.endswith(".h5") and head != b"MATLAB")


def _write_files(arguments: Namespace) -> list[str]:
    if arguments.command == "export":
        from hpclr.io.export import export_result

        options = {name: getattr(arguments, name) for name in ("format", "index", "times", "overwrite")}
        written = export_result(arguments.result, arguments.target or arguments.output, **options)
    elif arguments.command == "plot":
        from hpclr.io.plot import plot_result

        written = [plot_result(arguments.result, arguments.output, arguments.overwrite)]
    else:
        from hpclr.io.sources import convert_system

        written = convert_system(arguments.system, arguments.output, arguments.overwrite)
    return written

"""The commands that work on files."""

from __future__ import annotations

from argparse import Namespace

from hpclr.cli.summary import report
from hpclr.parallel.team import WORLD
from hpclr.solver.solution import load


def run(arguments: Namespace) -> None:
    if arguments.command == "info":
        report(load(arguments.result), arguments.result, arguments.json)
    else:
        WORLD.on_root(_write_files, arguments)


def _write_files(arguments: Namespace) -> None:
    if arguments.command == "export":
        from hpclr.io.export import export_result

        target = arguments.target or arguments.output
        written = export_result(
            arguments.result, target, format=arguments.format, index=arguments.index, overwrite=arguments.overwrite
        )
    elif arguments.command == "plot":
        from hpclr.io.plot import plot_result

        written = [plot_result(arguments.result, arguments.output, arguments.overwrite)]
    else:
        from hpclr.io.sources import convert_system

        written = convert_system(arguments.system, arguments.output, arguments.overwrite)
    print("\n".join(f"wrote {path}" for path in written))

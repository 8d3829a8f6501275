"""A driver's command line, and the tables and figures that rank 0 writes for it."""

from __future__ import annotations

import argparse
import json
import sys
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import hpclr

Rows = Mapping[str, Mapping[str, Any]]


def _cell(value: Any) -> str:
    if value is None or isinstance(value, int):
        return "" if value is None else str(value)
    if np.isnan(value):
        return "failed"
    return f"{value:#.3g}" if 0.1 <= abs(value) < 99.9 else f"{value:.2e}"


class Report:
    """Tables go to standard output, NAME.md and, unrounded, NAME.json. Figures go to NAME_*.png."""

    def __init__(self, name: str, folder: Path) -> None:
        self._name, self._folder, self._writes = name, folder, MPI.COMM_WORLD.rank == 0
        self._text = ""
        self._tables: dict[str, Any] = {}

    def table(self, key: str, title: str, rows: Rows) -> None:
        if not self._writes:
            return
        columns = list(dict.fromkeys(column for row in rows.values() for column in row))
        cells = [["", *columns], *([name, *(_cell(row.get(c)) for c in columns)] for name, row in rows.items())]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
        text = "\n".join([title, "", *lines, "", ""])
        print(text, end="", flush=True)
        self._text += text
        self._tables[key] = {
            name: {column: None if np.isnan(value) else value for column, value in row.items()}
            for name, row in rows.items()
        }
        (self._folder / f"{self._name}.md").write_text(self._text, encoding="utf-8")
        (self._folder / f"{self._name}.json").write_text(json.dumps(self._tables, indent=1))

    def figure(self, key: str, *panels: Callable[[Any], None]) -> None:
        """Each panel draws on its own axes. They run on rank 0 only, so they must not be collective."""
        if not self._writes:
            return
        figure = Figure(figsize=(5.8 * len(panels), 4.8), layout="constrained")
        for panel, axes in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
            panel(axes)
            if not axes.images:
                axes.grid(alpha=0.3)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(fontsize=8)
        figure.savefig(self._folder / f"{self._name}_{key}.png", dpi=130)


def run(name: str, about: str | None, experiment: Callable[[Any, Report], None], random: bool = False) -> None:
    """Collective. Parse the command line and run `experiment`. `random` adds the options for random matrices."""
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="for the tables and figures")
    parser.add_argument("--quick", action="store_true", help="a small grid and few steps")
    if random:
        parser.add_argument(
            "--entries",
            choices=("uniform", "normal"),
            default="uniform",
            help="of the factors of Q and X0: uniform in [0, 1) (the default) or standard normal",
        )
    arguments, world = parser.parse_args(), MPI.COMM_WORLD
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {arguments.output}: {error.strerror}")
    warnings.simplefilter("ignore", hpclr.AccuracyWarning)  # ranks that limit the accuracy are the subject here
    try:
        experiment(arguments, Report(name, arguments.output))
    except Exception as error:
        if world.size == 1:
            raise
        sys.excepthook(type(error), error, error.__traceback__)
        world.Abort(1)  # the other ranks may be waiting for this one

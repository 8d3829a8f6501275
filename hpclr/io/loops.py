"""Tabulate and draw a simulation of the closed loop beside the open one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpclr.errors import InputError
from hpclr.files import atomic_write, check_writable
from hpclr.io.figures import FORMATS, finish, largest, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FAR_APART = 30.0  # the ratio of two sizes from which one axis cannot show both
HIGHEST_COST = 1e8  # the cost axis ends at this multiple of the closed loop's cost, as the open loop may blow up


@dataclass(frozen=True)
class Loops:
    """Each array has a row for each of the times `t`. Pairs are for the closed loop and the open one."""

    t: np.ndarray
    outputs: tuple[np.ndarray, np.ndarray]
    names: list[str]  # of the outputs
    reference: np.ndarray | None
    inputs: np.ndarray
    paid: tuple[np.ndarray, np.ndarray]

    def columns(self, most: int | None = None) -> dict[str, np.ndarray]:
        """The columns of the table by their headings, with at most `most` outputs and inputs."""
        columns = {"t": self.t}
        for index, name in enumerate(self.names[:most]):
            if self.reference is not None:
                columns[f"{name}_reference"] = self.reference[:, index]
            columns |= {name: self.outputs[0][:, index], f"{name}_open": self.outputs[1][:, index]}
        columns |= {f"u{number}": u for number, u in enumerate(self.inputs.T[:most], 1)}
        return columns | {"cost": self.paid[0], "cost_open": self.paid[1]}


def check_table_or_picture(paths: list[str], overwrite: bool) -> None:
    for path in paths:
        if not path.lower().endswith(tuple(f".{kind}" for kind in ("csv", *FORMATS))):
            raise InputError(
                f"cannot write {path}: this command writes a table as .csv, and a picture as .png, .pdf or .svg"
            )
        if not path.lower().endswith(".csv"):
            new_figure(1)  # to learn now whether matplotlib is there
        check_writable(path, overwrite)


def write_table(columns: dict[str, np.ndarray], path: str, overwrite: bool) -> None:
    with atomic_write(path, overwrite) as partial:
        np.savetxt(
            partial, np.column_stack(list(columns.values())), "%.12g", ",", header=",".join(columns), comments=""
        )


def draw_loops(loops: Loops) -> Figure:
    """Four panels: the outputs of the closed and the open loop, the inputs, and the cost."""
    figure, (closed, opened, inputs, cost) = new_figure(4)
    shown, remark = largest(np.abs(loops.outputs[0]).max(axis=0), "output")
    for axes, outputs, loop in zip((closed, opened), loops.outputs, ("closed", "open"), strict=True):
        for number, row in enumerate(shown):
            axes.plot(loops.t, outputs[:, row], color=f"C{number}", lw=1.2, label=loops.names[row])
        if loops.reference is not None:
            for number, row in enumerate(shown):
                axes.plot(loops.t, loops.reference[:, row], "--", color=f"C{number}", lw=0.9)
            axes.plot([], [], "--", color="grey", lw=0.9, label="reference")
        axes.set(title=f"Outputs, {loop} loop{remark}", ylabel="y")
    (low, high), (open_low, open_high) = closed.get_ylim(), opened.get_ylim()
    if open_high - open_low < FAR_APART * (high - low):
        for axes in (closed, opened):
            axes.set_ylim(min(low, open_low), max(high, open_high))

    shown, remark = largest(np.abs(loops.inputs).max(axis=0), "input")
    for row in shown:
        inputs.plot(loops.t, loops.inputs[:, row], lw=1.2, label=f"u{row + 1}")
    inputs.set(title=f"Inputs{remark}", ylabel="u")

    for paid, loop, style in zip(loops.paid, ("closed", "open"), ("k-", "C3--"), strict=True):
        cost.plot(loops.t, paid, style, lw=1.2, label=f"{loop} loop")
    least, idle = (paid[-1] for paid in loops.paid)
    if idle > FAR_APART * least > 0:
        cost.set_ylim(least / 100, min(2 * idle, HIGHEST_COST * least))
        cost.set_yscale("log", nonpositive="mask")
    cost.set(title="Cost", ylabel="cost up to t")
    for axes in (closed, opened, inputs, cost):
        axes.set_xlabel("time t")
        finish(axes)
    return figure

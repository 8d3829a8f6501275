"""What all pictures share: their formats, a grid of panels, and legends that cover nothing."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import numpy as np

from hpclr.errors import InputError
from hpclr.files import atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg")
MOST_CURVES = 8
LEGEND_LETTERS = 60  # that fit in a row under a panel


def picture_format(path: str) -> str:
    kind = os.path.splitext(path)[1][1:].lower()
    if kind not in FORMATS:
        raise InputError(f"cannot write {path}: the name of a picture must end in .png, .pdf or .svg")
    return kind


def new_figure(panels: int) -> tuple[Figure, list[Axes]]:
    """A figure with this many panels, and their axes."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise InputError("plotting needs matplotlib; install it, or hpclr's extra [plot]") from error
    columns = panels if panels < 4 else (panels + 1) // 2
    rows = -(-panels // columns)
    figure = Figure(figsize=(5 * columns, 4 * rows + 0.4), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(panels)]


def finish(axes: Axes) -> None:
    if not axes.images:
        axes.grid(alpha=0.3)
    if labels := axes.get_legend_handles_labels()[1]:
        columns = max(LEGEND_LETTERS // (max(map(len, labels)) + 6), 1)
        axes.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=columns, frameon=False)


def largest(sizes: np.ndarray, name: str) -> tuple[np.ndarray, str]:
    """The indices of the largest inputs or outputs, which get a curve, and a remark for the title if some do not."""
    shown = np.sort(np.argsort(-sizes)[:MOST_CURVES])
    return shown, f" (the largest {len(shown)} of {len(sizes)} {name}s)" if len(shown) < len(sizes) else ""


def save_figure(figure: Figure, path: str, overwrite: bool) -> None:
    with atomic_write(path, overwrite) as partial:
        figure.savefig(partial, format=picture_format(path), dpi=130)


def plain_text(name: str) -> str:
    """A name of the user's, which Matplotlib must neither read as a formula nor leave out of a legend."""
    return name.replace("$", r"\$").lstrip("_")

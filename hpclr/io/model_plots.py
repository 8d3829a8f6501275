"""Pictures of responses, of reduced models and controllers, and of a loop in time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hpclr.io.figures import finish, largest, new_figure, plain_text
from hpclr.results.controller import Simulation
from hpclr.results.reduced import ReducedModel
from hpclr.results.state_model import StateModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STYLES = ("-", "--", ":", "-.")
FREQUENCY = "angular frequency ω"


def draw_bode(frequencies: np.ndarray, responses: Sequence[tuple[str, np.ndarray]]) -> Figure:
    """Gain and phase. Each channel has a colour, and each system a style of line."""
    figure, (gain, phase) = new_figure(2)
    first, colours = responses[0][1], dict[tuple[int, ...], str]()
    shown, remark = largest(np.abs(first).max(axis=0).ravel(), "channel")
    for number, (name, G) in enumerate(responses):
        own = shown if G.shape == first.shape else largest(np.abs(G).max(axis=0).ravel(), "channel")[0]
        for i, j in zip(*np.unravel_index(own, G.shape[1:]), strict=True):
            label = None if (i, j) in colours else f"u{j + 1} → y{i + 1}"
            style = {
                "ls": STYLES[number % len(STYLES)],
                "color": colours.setdefault((i, j), f"C{len(colours)}"),
                "lw": 1.1,
            }
            gain.loglog(
                frequencies, np.maximum(np.abs(G[:, i, j]), 1e-16 * (np.abs(G).max() or 1)), label=label, **style
            )
            phase.semilogx(frequencies, np.degrees(np.unwrap(np.angle(G[:, i, j]))), **style)
        phase.plot([], [], "k", ls=STYLES[number % len(STYLES)], lw=1.1, label=plain_text(name))
    gain.set(title=f"Gain{remark}", xlabel=FREQUENCY, ylabel="|G(iω)|")
    phase.set(title="Phase", xlabel=FREQUENCY, ylabel="degrees")
    finish(gain), finish(phase)  # type: ignore[func-returns-value]
    return figure


def draw_model(model: StateModel) -> Figure:
    """A reduced model's Hankel values and its response beside the error, or a controller's response."""
    if not isinstance(model, ReducedModel):
        poles = np.log(model.poles[model.poles != 0]) / model.dt if model.dt else model.poles
        sizes = np.abs(poles[np.abs(poles) > 1e-9 * np.abs(poles).max(initial=0)]) if poles.any() else np.ones(1)
        highest = np.pi / model.dt if model.dt else 30 * sizes.max()
        w = np.geomspace(min(sizes.min(), highest) / 30, highest, 400)
        return draw_bode(w, [(f"controller of order {model.order}", model.response(w))])
    figure, (values, response) = new_figure(2)
    numbers, (w, gains, errors) = np.arange(1, len(model.hankel_values) + 1), model.curves
    for is_shown, style, label in ((numbers <= model.order, "C0o", "kept"), (numbers > model.order, "C7.", "left out")):
        values.plot(numbers[is_shown], model.hankel_values[is_shown], style, ms=3, label=label)
    values.set(
        title="Hankel singular values",
        xlabel="state",
        yscale="log" if np.isfinite(model.hankel_values).any() else "linear",
    )
    response.plot(w[w > 0], gains[w > 0], "C0", lw=1.2, label="full model")
    response.plot(w[w > 0], errors[w > 0], "C3", lw=1.0, label="error of the reduced one")
    response.set(
        title="Largest singular value of the response",
        xlabel=FREQUENCY,
        xscale="log",
        yscale="log" if gains.any() else "linear",
    )
    finish(values), finish(response)  # type: ignore[func-returns-value]
    figure.suptitle(f"Reduced model of order {model.order}, error {model.error:.1e}")
    return figure


def draw_simulation(run: Simulation) -> Figure:
    """The outputs with the controller and without it, and the inputs."""
    figure, (closed, opened, inputs) = new_figure(3)
    shown, remark = largest(np.nan_to_num(np.abs(run.y)).max(axis=0), "output")
    for axes, y, loop in ((closed, run.y, "closed"), (opened, run.y_open, "open")):
        for number, row in enumerate(shown):
            axes.plot(
                run.t, np.where(np.abs(y[:, row]) < 1e100, y[:, row], np.nan), f"C{number}", lw=1.1, label=f"y{row + 1}"
            )
            if run.reference.any():
                axes.plot(run.t, run.reference[:, row], f"C{number}--", lw=0.8, label=None if number else "set point")
        axes.set(title=f"Outputs, {loop} loop{remark}", ylabel="y")
    shown, remark = largest(np.nan_to_num(np.abs(run.u)).max(axis=0), "input")
    for row in shown:
        inputs.plot(run.t, np.where(np.abs(run.u[:, row]) < 1e100, run.u[:, row], np.nan), lw=1.1, label=f"u{row + 1}")
    inputs.set(title=f"Inputs{remark}", ylabel="u")
    for axes in (closed, opened, inputs):
        axes.set_xlabel("time t")
        finish(axes)
    return figure

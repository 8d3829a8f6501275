"""A reduced model or a controller in a few lines, or as JSON."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpclr.cli.summary import as_json
from hpclr.parallel.team import WORLD
from hpclr.results.controller import ClosedLoop, Controller
from hpclr.results.reduced import ReducedModel
from hpclr.results.state_model import StateModel

SHOWN_VALUES = 4


def report_model(model: StateModel, paths: Sequence[str], is_json: bool) -> None:
    settings, (outputs, inputs) = model.settings, model.D.shape
    summary: dict[str, Any] = {"converged": "message" not in settings, "kind": model.kind, "result": list(paths)}
    summary |= {"order": model.order, "inputs": inputs, "outputs": outputs, "settings": settings}
    size = f"order {model.order}, with {inputs} input{'s' * (inputs > 1)} and {outputs} output{'s' * (outputs > 1)}"
    lines = labelled({"system": f"{settings.get('system', 'one')} of {settings['states']:,} states"})
    if isinstance(model, ReducedModel):
        summary |= {name: getattr(model, name) for name in ("error", "hankel_values", "h2_norm", "hinf_norm")}
        lines += labelled(_reduced_lines(model, size))
    if isinstance(model, Controller):
        figures, of_loop = loop_lines(model.loop)
        summary |= {"dt": model.dt, "loss": model.loss, "loop": figures}
        clock = f"sampled every {model.dt:g}" if model.dt else "in continuous time"
        lines += [
            *labelled(
                {"design": f"a controller of {size}, {clock}", "loss": f"{model.loss:.2%} above the optimal cost"}
            ),
            *of_loop,
        ]
    lines += labelled(
        closing_lines(settings, paths, "small.mat" if isinstance(model, ReducedModel) else "controller.mat")
    )
    if WORLD.rank == 0:
        print(as_json(summary) if is_json else "\n".join(lines), flush=True)


def labelled(lines: Mapping[str, object]) -> list[str]:
    return [f"{name:<9} {text}" for name, text in lines.items() if text]


def closing_lines(settings: Mapping[str, Any], paths: Sequence[str], example: str) -> dict[str, object]:
    ranks = f"{settings['ranks']} rank{'s' * (settings['ranks'] > 1)}"
    return {
        "status": "message" in settings and f"NOT CONVERGED: {settings['message']}",
        "time": f"{settings['seconds']:.2f} s on {ranks}, with a basis of {settings['basis']} columns",
        "result": ", ".join(paths) or f"not kept (pass -o {example})",
    }


def _reduced_lines(model: ReducedModel, size: str) -> dict[str, object]:
    band, values = model.settings.get("band"), model.hankel_values
    where = f" between the frequencies {band[0]:g} and {band[1]:g}" if band else ""
    lasting, first = int(np.isinf(values).sum()), values[np.isfinite(values)][:SHOWN_VALUES]
    h2 = "infinite, as D is not zero" if model.D.any() else f"{model.h2_norm:.6g}"
    return {
        "model": size + f", of which {lasting} modes do not decay and are kept as they are" * bool(lasting),
        "error": f"{model.error:.2e} of the largest gain{where}",
        "norms": not lasting and f"of the small model: H∞ {model.hinf_norm:.6g}, H2 {h2}",
        "hankel": ", ".join(f"{value:.6g}" for value in first) + ", …" * (len(first) + lasting < len(values)),
    }


def loop_lines(loop: ClosedLoop) -> tuple[dict[str, object], list[str]]:
    """The stability, cost and margin of a closed loop: as a dictionary for JSON, and as lines of text."""
    pole, margin = loop.rightmost_pole, loop.disk_margin
    figures = {
        "stable": loop.stable,
        "rightmost_pole": [pole.real, pole.imag],
        "cost": loop.cost,
        "disk_margin": margin,
    }
    factor = f"a factor of {(2 + margin) / (2 - margin):.3g}" if margin < 2 else "any factor"
    lines = {
        "loop": f"{'stable' if loop.stable else 'UNSTABLE'} on the full model",
        "pole": f"{pole.real:.4g}{f' ± {pole.imag:.4g}i' * bool(pole.imag)}, the rightmost",
        "cost": loop.stable and f"{loop.cost:.6g}, the long-run mean under the noises W and V",
        "margin": loop.stable
        and f"disk {margin:.3g}: {factor} in gain, or {np.degrees(2 * np.arctan(margin / 2)):.0f}° in phase",
        "doubt": loop.doubt,
    }
    return figures | {"doubt": loop.doubt}, labelled(lines)

"""A solution in a few lines, or as JSON."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpclr.linalg.lowrank import LowRank
from hpclr.parallel.team import WORLD
from hpclr.results.gains import FilterSolution, GainSolution
from hpclr.results.solution import Solution
from hpclr.results.variances import Covariance

MOST_ROWS = 12
LARGE_RESIDUAL = 1e-2


def report(solution: Solution, path: str | None, is_json: bool) -> None:
    """Collective."""
    summary = _summary(solution, path)
    if WORLD.rank == 0:
        print(as_json(summary) if is_json else "\n".join([*_facts(summary), "", *_table(summary)]), flush=True)


def facts(solution: Solution, files: str) -> list[str]:
    """Collective. The lines above the table."""
    return _facts(_summary(solution, files))


def as_json(summary: Mapping[str, object]) -> str:
    return json.dumps(_strict(summary))


def _summary(solution: Solution, path: str | None) -> dict[str, Any]:
    states = [] if solution.settings.get("gain_only") else list(solution)
    axis = 0 if isinstance(solution, FilterSolution) else 1
    size = isinstance(solution, GainSolution) and int(WORLD.sum(solution.gain(solution.t[0], local=True).shape[axis]))
    shape = states[-1].shape if states else (size, size)
    pole, last = solution.rightmost_pole, states and states[0 if solution.settings["equation"] == "lqr" else -1]
    return {
        "converged": solution.converged,
        "message": solution.message,
        "result": path,
        "shape": shape,
        "settings": solution.settings,
        "t": solution.t,
        "rank": [X.rank for X in states] or None,
        "norm": [X.norm() for X in states] or None,
        "trace": _traces(solution, states) if states and shape[0] == shape[1] else None,
        "gain_norm": _gain_norms(solution) if isinstance(solution, GainSolution) else None,
        "error_estimate": solution.error_estimate,
        "residual": solution.residual,
        "rightmost_pole": None if pole is None else [pole.real, pole.imag],
        "unresolved": last.unresolved() or None if isinstance(last, Covariance) else None,
        "steps": len(solution.history.get("t", ())),
        **solution.profile,
    }


def _traces(solution: Solution, states: list[LowRank]) -> list[float]:
    if "modes" not in solution.settings:
        return [X.trace() for X in states]
    return list(WORLD.sum([solution.variance_at(k, local=True).sum() for k in range(len(states))]))


def _gain_norms(solution: GainSolution) -> np.ndarray:
    return np.sqrt(WORLD.sum([np.sum(solution.gain(t, local=True) ** 2) for t in solution.t]))


def _strict(value: object) -> object:
    """JSON has no NaN or infinity, so they become null and "inf"."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_strict(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _facts(summary: dict[str, Any]) -> list[str]:
    settings = summary["settings"]
    choices = ("steps", "rank", "basis", "exponential", "linear_solver")
    method = [
        settings["method"],
        *(f"{name.replace('_', ' ')} {settings[name]}" for name in choices if name in settings),
    ]
    if "steps" in settings:
        status = "solved with fixed steps; the error is not estimated"
    else:
        status = (
            f"solved to rtol {settings['rtol']:g}" if summary["converged"] else f"NOT CONVERGED: {summary['message']}"
        )
    ranks = f"{settings['ranks']} rank{'s' * (settings['ranks'] > 1)}"
    last = summary["t"][0 if settings["equation"] == "lqr" else -1]  # a regulator is solved backwards
    where = f", at t = {last:g}" if math.isfinite(last) else ""
    span = (f"t0 = {settings['t0']:g}, " if settings.get("t0") else "") + f"T = {settings['T']:g}"
    lines = {
        "equation": f"{settings['equation']}, {summary['shape'][0]} × {summary['shape'][1]}, {span}",
        "system": settings.get("system"),
        "matrices": f"\n{'':<10}".join(_matrices(settings)),
        "damping": "rayleigh" in settings and "{:g} M + {:g} K is added".format(*settings["rayleigh"]),
        "terminal": {"terminal", "terminal_factor"} & settings.keys()
        and {"E", "M"} & settings.keys()
        and "weights E x(T), and not x(T); --terminal-Q weights the outputs",
        "method": ", ".join(method),
        "status": status + ("; the gain only, and no X" if settings.get("gain_only") else ""),
        "residual": summary["residual"] is not None and _residual(summary["residual"], where, summary["converged"]),
        "diagonal": settings["equation"] != "lqr" and summary["unresolved"],  # a regulator's X has no variances
        "variance": "modes" in settings
        and f"with a relative error of {settings['variance_error']:.2g}; of X, only {settings['modes']} modes are kept",
        "pole": summary["rightmost_pole"] and _pole(settings["equation"] == "lyapunov", *summary["rightmost_pole"]),
        "cost": "cost" in settings and f"{settings['cost']:.10g}, from x0",
        "time": f"{summary['seconds']:.2f} s on {ranks}",
        "result": summary["result"] or "not kept (pass -o RESULT.h5)",
    }
    return [f"{name:<9} {text}" for name, text in lines.items() if text]


def _matrices(settings: dict[str, Any]) -> list[str]:
    read = [name.removesuffix("_shape") for name in settings if name.endswith("_shape")]
    shapes = {name: " ({} × {})".format(*settings[f"{name}_shape"]) for name in read}
    names = dict.fromkeys([*"AEMDKBCQR", *sorted(read), "initial", "terminal", "terminal_Q", "reference"])
    return [f"{name} = {settings[name]}{shapes.get(name, '')}" for name in names if name in settings]


def _residual(residual: float, where: str, is_solved: bool) -> str:
    remark = "; a stiff A magnifies an error that is within the tolerance" * (is_solved and residual > LARGE_RESIDUAL)
    return f"{residual:.1e}, relative{where}{remark}"


def _pole(is_open: bool, real: float, imaginary: float) -> str:
    pair = f" ± {abs(imaginary):.4g}i" if imaginary else ""
    return f"{real:.3g}{pair}, the rightmost {'pole of A' if is_open else 'closed-loop pole'} that the check found"


def _table(summary: dict[str, Any]) -> list[str]:
    columns = {"t": ("t", ".6g"), "rank": ("rank", "d"), "norm": ("norm of X", ".7e"), "trace": ("trace", ".7e")}
    columns |= (
        {"norm": ("norm of modes", ".7e"), "trace": ("total variance", ".3e")} if "modes" in summary["settings"] else {}
    )
    gain = "norm of L" if summary["settings"]["equation"] == "kalman" else "norm of K"
    columns |= {"gain_norm": (gain, ".7e"), "error_estimate": ("est. error", ".1e")}
    known = [name for name in columns if summary[name] is not None and not np.isnan(summary[name]).all()]
    return table({columns[name][0]: (summary[name], columns[name][1]) for name in known})


def table(columns: Mapping[str, tuple[Sequence[float] | np.ndarray, str]]) -> list[str]:
    """Format evenly spaced rows of a table. `columns` maps each heading to its values and their format."""
    count = len(next(iter(columns.values()))[0])
    stride = next((gap for gap in range(1, count) if (count - 1) % gap == 0 and count - 1 < MOST_ROWS * gap), 1)
    is_even = count - 1 >= MOST_ROWS // 2 * stride
    rows = range(0, count, stride) if is_even else np.unique(np.linspace(0, count - 1, MOST_ROWS).round().astype(int))
    cells = [[title, *(format(values[row], spec) for row in rows)] for title, (values, spec) in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    return [
        "  ".join(cell.rjust(size) for cell, size in zip(line, widths, strict=True))
        for line in zip(*cells, strict=True)
    ]

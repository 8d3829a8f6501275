"""Pictures of a stored result. One process draws them from the factors, piece by piece."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING

import h5py
import numpy as np

from hpclr.errors import InputError
from hpclr.files import check_writable, open_stored
from hpclr.io.estimate_plot import draw_estimate
from hpclr.io.figures import finish, largest, new_figure, picture_format, save_figure
from hpclr.io.model_plots import draw_model
from hpclr.parallel.runtime import MPI
from hpclr.results.estimate import Estimate
from hpclr.results.loading import OTHERS, load
from hpclr.small.curve import Curve
from hpclr.storage.arrays import stored_kind
from hpclr.storage.hdf5 import read_curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PIECE_ENTRIES = 2**20
POINTS_A_PIECE, MOST_POINTS = 16, 20_000
MOST_MARKS = 50

Panel = Callable[["Axes", h5py.File], None]  # draws the open result on the axes


def plot_result(result: str, output: str | None, overwrite: bool) -> str:
    """Draw `result` into `output`, by default its own name with .png, and return that name."""
    output = output or os.path.splitext(result)[0] + ".png"
    picture_format(output)
    if os.path.exists(output) and os.path.exists(result) and os.path.samefile(result, output):
        raise InputError(f"cannot write {output}: it is the result itself")
    if stored_kind(result) in OTHERS:
        check_writable(output, overwrite)
        found = load(result, MPI.COMM_SELF)
        figure = draw_estimate(found) if isinstance(found, Estimate) else draw_model(found)
    else:
        with open_stored(result, "result") as file:
            check_writable(output, overwrite)
            figure = draw(file)
    save_figure(figure, output, overwrite)
    return output


def draw(file: h5py.File) -> Figure:
    """A figure with the panels that suit the open result."""
    panels = _panels(file)
    figure, all_axes = new_figure(len(panels))
    for panel, axes in zip(panels, all_axes, strict=True):
        panel(axes, file)
        finish(axes)
    height, width = _shape(file)
    title = f"{file.attrs.get('equation', 'X')}, {height:,} × {width:,}, by {file.attrs.get('method', 'hpclr')}"
    converged = file.attrs.get("converged", True)
    figure.suptitle(title if converged else f"NOT CONVERGED: {title}", color="black" if converged else "firebrick")
    return figure


def _panels(file: h5py.File) -> list[Panel]:
    sizes, (height, width) = file["history/size"][()] if "history/size" in file else np.zeros(0), _shape(file)
    has_X = not file.attrs.get("gain_only")
    panels: list[Panel] = [_singular_values] if has_X else []
    if has_X and not (_is_steady(file) or "variance" in file):
        panels.append(_ranks)
    if len(sizes):
        panels.append(_step_sizes if sizes.any() else _convergence)
    if "gain" in file:
        panels.append(_steady_gain if _is_steady(file) else _gain)
    if "feedforward_curve" in file:
        panels.append(_feedforward)
    grid = file.attrs.get("grid", ())
    if has_X and len(grid) in (2, 3) and np.prod(grid) == height == width:
        panels.append(_variance)
    elif "variance" in file:
        panels.append(_variance_by_state)
    return panels


def _shape(file: h5py.File) -> tuple[int, int]:
    if file.attrs.get("gain_only"):
        return (file["gain"].shape[1 if _is_filter(file) else 2],) * 2
    X = file["X/0"]
    return X["U"].shape[0], X.get("V", X["U"]).shape[0]


def _is_steady(file: h5py.File) -> bool:
    return bool(np.isinf(file["t"][-1]))


def _is_filter(file: h5py.File) -> bool:
    return bool(file.attrs.get("equation") == "kalman")


def _when(t: float) -> str:
    return "steady state" if np.isinf(t) else f"t = {t:.4g}"


def _spectrum(file: h5py.File, index: int) -> np.ndarray:
    """The singular values that are not zero. Stored factors are orthonormal, so they are those of S."""
    S = file[f"X/{index}/S"][()]
    if not np.isfinite(S).all():
        raise InputError(f"{file.filename} is damaged: X/{index}/S holds NaN or infinite values")
    values = np.linalg.svd(S, compute_uv=False) if S.size else np.zeros(0)
    return values[values > 0]


def _note(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def _singular_values(axes: Axes, file: h5py.File) -> None:
    from matplotlib import colormaps

    times = file["t"][()]
    chosen = np.unique(np.linspace(0, len(times) - 1, 6).round().astype(int))
    for index, colour in zip(chosen, colormaps["viridis"](np.linspace(0, 0.85, len(chosen))), strict=True):
        if len(values := _spectrum(file, index)):
            axes.semilogy(np.arange(1, len(values) + 1), values, ".-", color=colour, lw=1, label=_when(times[index]))
    axes.set(title="Singular values of X", xlabel="index", ylabel="singular value")
    axes.xaxis.get_major_locator().set_params(integer=True)
    if not axes.lines:
        _note(axes, "X is zero")


def _ranks(axes: Axes, file: h5py.File) -> None:
    times, share = file["t"][()], max(float(file.attrs.get("rtol", 0)), 1e-14)
    if "history/size" in file and file["history/size"][()].any():
        axes.plot(file["history/t"][()], file["history/rank"][()], label="columns kept by each step")
    spectra = (_spectrum(file, index) for index in range(len(times)))
    counts = [np.sum(values > share * values.max(initial=0)) for values in spectra]
    axes.plot(times, counts, "o", color="C1", ms=4, label=f"singular values above {share:.0e} of the largest")
    axes.set(title="Rank", xlabel="time t", ylabel="rank", ylim=(0, max(axes.get_ylim()[1], 1) * 1.05))
    axes.yaxis.get_major_locator().set_params(integer=True)


def _step_sizes(axes: Axes, file: h5py.File) -> None:
    times, sizes = file["history/t"][()], np.abs(file["history/size"][()])
    times, sizes = times[sizes > 0], sizes[sizes > 0]
    axes.semilogy(times, sizes, ".-" if len(sizes) < 200 else "-", lw=1)
    axes.set(title="Step size", xlabel="time t", ylabel="step size", ylim=(sizes.min() / 4, sizes.max() * 4))


def _convergence(axes: Axes, file: h5py.File) -> None:
    """The error estimate against the basis size, for projection, which takes no time steps."""
    columns, errors = file["history/rank"][()], file["history/error"][()]
    axes.set(title="Convergence of the projection", xlabel="basis size", ylabel="estimated relative error")
    if not (errors > 0).any():
        _note(axes, "no error is left to estimate")
        return
    axes.semilogy(columns[errors > 0], errors[errors > 0], "o-", ms=4)
    axes.xaxis.get_major_locator().set_params(integer=True)
    if rtol := file.attrs.get("rtol", 0):
        axes.axhline(rtol, color="grey", ls="--", label="rtol")


def _sampled(curve: Curve, value: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Times and values for drawing a curve. Each piece gets as many points, as pieces are short where it is steep."""
    pieces = len(curve.coefficients)
    count = pieces * int(np.clip(MOST_POINTS // pieces, 4, POINTS_A_PIECE))
    times = np.interp(np.linspace(0, pieces, count + 1), np.arange(pieces + 1), curve.edges)
    times = np.union1d(times, np.nextafter(curve.edges[:-1], np.inf))  # the other side of a jump
    return times, np.array([value(curve(t)) for t in times])


def _gain_norms(file: h5py.File) -> tuple[np.ndarray, np.ndarray]:
    basis = file["gain_curve/basis"]
    height, gram = max(PIECE_ENTRIES // max(basis.shape[1], 1), 1), np.zeros((basis.shape[1],) * 2)
    for first in range(0, len(basis) if basis.size else 0, height):
        rows = basis[first : first + height]
        gram += rows.T @ rows
    return _sampled(read_curve(file["gain_curve"]), lambda W: np.sqrt(np.abs(np.sum(W * (gram @ W), axis=0))))


def _gain(axes: Axes, file: h5py.File) -> None:
    """The norms of the gain over time. The outputs are joined only if the result holds the curve between them."""
    times, is_filter = file["t"][()], _is_filter(file)
    norms = np.array([np.linalg.norm(gain, axis=0 if is_filter else 1) for gain in file["gain"]])
    between = _gain_norms(file) if "gain_curve" in file else None
    name = "output" if is_filter else "input"
    shown, remark = largest((between[1] if between else norms).max(axis=0), name)
    for number, row in enumerate(shown):
        label = f"{name} {row + 1}"
        if between:
            axes.plot(between[0], between[1][:, row], color=f"C{number}", lw=1, label=label)
        if not between or len(times) <= MOST_MARKS:
            axes.plot(times, norms[:, row], ".", color=f"C{number}", label=None if between else label)
    part = "column of L(t)" if is_filter else "row of K(t)"
    axes.set(title=f"Gain{remark}", xlabel="time t", ylabel=f"norm of the {name}'s {part}")


def _feedforward(axes: Axes, file: h5py.File) -> None:
    times, values = _sampled(read_curve(file["feedforward_curve"]), lambda f: f[0])
    shown, remark = largest(np.abs(values).max(axis=0), "input")
    for row in shown:
        axes.plot(times, values[:, row], lw=1, label=f"input {row + 1}")
    axes.set(title=f"Feedforward{remark}", xlabel="time t", ylabel="f(t)")


def _steady_gain(axes: Axes, file: h5py.File) -> None:
    gain, name, letter = (file["gain"][0].T, "output", "L") if _is_filter(file) else (file["gain"][0], "input", "K")
    shown, remark = largest(np.linalg.norm(gain, axis=1), name)
    for row in shown:
        style = ".-" if gain.shape[1] <= MOST_MARKS else "-"
        axes.plot(np.arange(1, gain.shape[1] + 1), gain[row], style, lw=0.8, label=f"{name} {row + 1}")
    axes.set(title=f"Steady gain{remark}", xlabel="state", ylabel=f"entry of {letter}")


def _diagonal(file: h5py.File, index: int, start: int, stop: int) -> np.ndarray:
    if "variance" in file:
        return file["variance/shapes"][start:stop] @ file["variance/courses"][index]
    X = file[f"X/{index}"]
    S, entries = X["S"][()], np.zeros(stop - start)
    height = max(PIECE_ENTRIES // max(*S.shape, 1), 1)
    for first in range(start, stop if S.size else start, height):
        rows = slice(first, min(first + height, stop))
        U = X["U"][rows]
        entries[first - start : rows.stop - start] = np.einsum("ij,ij->i", U @ S, X["V"][rows] if "V" in X else U)
    return entries


def _variance_by_state(axes: Axes, file: h5py.File) -> None:
    axes.plot(_diagonal(file, len(file["t"]) - 1, 0, _shape(file)[0]), lw=0.8)
    axes.set(title=f"Variance, {_when(file['t'][-1])}", xlabel="state", ylabel="diagonal entry of X")


def _variance(axes: Axes, file: h5py.File) -> None:
    """The diagonal of X on the grid at the end of the solve, which for a regulator is the earliest time."""
    *depth, ny, nx = map(int, file.attrs["grid"])
    is_regulator = "gain" in file and not _is_filter(file)
    index, layer = 0 if is_regulator else len(file["t"]) - 1, depth[0] // 2 if depth else 0
    values = _diagonal(file, index, layer * ny * nx, (layer + 1) * ny * nx).reshape(ny, nx)
    most = np.abs(values).max() or 1.0
    colours, least = ("RdBu_r", -most) if values.min() < -1e-3 * most else ("viridis", 0)
    dx, dy = 0.5 / (nx + 1), 0.5 / (ny + 1)  # the unknowns are the interior points
    image = axes.imshow(values, colours, vmin=least, vmax=most, origin="lower", extent=(dx, 1 - dx, dy, 1 - dy))
    axes.figure.colorbar(image, label="diagonal entry of X")
    is_covariance = not is_regulator and not file.attrs.get("dual") and "V" not in file[f"X/{index}"]
    where = f", z = {(layer + 1) / (depth[0] + 1):.2f}" if depth else ""
    title = f"{'Variance' if is_covariance else 'Diagonal of X'}, {_when(file['t'][index])}{where}"
    axes.set(title=title, xlabel="x", ylabel="y")

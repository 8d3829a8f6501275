"""Read a saved result."""

from __future__ import annotations

import json
import os
from typing import Any

from hpclr.errors import InputError
from hpclr.files import open_stored
from hpclr.linalg.block import Block
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.table import Table, Variance
from hpclr.methods.gain_curve import GainCurve
from hpclr.parallel.layout import Layout
from hpclr.parallel.team import Comm, Team
from hpclr.results.control import ControlSolution
from hpclr.results.controller import Controller
from hpclr.results.estimate import Estimate
from hpclr.results.gains import FilterSolution
from hpclr.results.reduced import ReducedModel
from hpclr.results.solution import STATUS, Findings, Solution
from hpclr.storage.arrays import read_arrays, stored_kind
from hpclr.storage.hdf5 import Reader, identity, plain, read_curve, require_same_file

OTHERS: dict[str, Any] = {kind.kind: kind for kind in (ReducedModel, Controller, Estimate)}


def load(path: str | os.PathLike[str], comm: Comm = None) -> Any:
    """Read a result that `save` or the command line wrote.

    Any number of ranks can read the file, however many wrote it. To read a model's matrices, use `read_system`.
    Collective.

    Parameters
    ----------
    path : str or path
        The file.
    comm : communicator, optional
        See docs/python.md#shared-arguments.

    Returns
    -------
    Solution, ControlSolution, FilterSolution, ReducedModel, Controller or Estimate
        The kind of result that was saved.

    Raises
    ------
    InputError
        If the file is missing or damaged, or its format is newer than this hpclr.

    Examples
    --------
    A saved regulator gives its gain at any time. Here the gain is tanh(1 − t).

    >>> hpclr.lqr(0, 1, T=1).save("gain.h5")
    >>> print(hpclr.load("gain.h5").gain(0.75).round(4))
    [[0.2449]]
    """
    team = Team.of(comm)
    if kind := OTHERS.get(team.on_root(stored_kind, path)):
        arrays = read_arrays(team, path, kind.kind)
        try:
            model = kind.stored(arrays, team)
        except (KeyError, ValueError) as error:
            raise InputError(f"{path} is damaged: {error}") from error
        model.settings = arrays["settings"]
        return model
    reader = Reader(lambda size, is_right: Layout.even(size, team))
    with team.together(), open_stored(path, "result") as file:
        t = file["t"][()]
        states = [] if file.attrs.get("gain_only") else [reader.low_rank(file[f"X/{k}"]) for k in range(len(t))]
        findings = Findings(file["error_estimate"][()])
        if "units" in file:
            findings = findings._replace(sizes=reader.block(file["units"]).local)
        if "variance" in file:
            table = Table(reader.block(file["variance/shapes"]), file["variance/courses"][()])
            findings = findings._replace(variance=Variance(table, file.attrs["variance_error"]))
        solution = (
            _with_gain(file, states, findings, reader, team)
            if "gain" in file
            else Solution(t, states, findings=findings)
        )
        solution.history = {name: values[()] for name, values in file.get("history", {}).items()}
        settings = {name: plain(value) for name, value in file.attrs.items() if not name.startswith("format")}
        solution.converged, solution.message, solution.residual = (settings.pop(name, None) for name in STATUS)
        if pole := settings.pop("rightmost_pole", None):
            solution.rightmost_pole = complex(*pole)
        solution.profile, solution.settings = json.loads(settings.pop("profile")), settings
        found = identity(file)
    require_same_file(team, path, found)
    return solution


def _with_gain(file: Any, states: list[LowRank], findings: Findings, reader: Reader, team: Team) -> Solution:
    t, stored, is_filter = file["t"][()], file["gain"], file.attrs.get("equation") == "kalman"
    layout = Layout.even(stored.shape[1 if is_filter else 2], team)
    own = slice(layout.start, layout.stop)
    gains = [Block(layout, stored[k, own] if is_filter else stored[k, :, own].T) for k in range(len(t))]
    curve = None
    if "gain_curve" in file:
        curve = GainCurve(reader.block(file["gain_curve/basis"]), read_curve(file["gain_curve"]))
    if is_filter:
        return FilterSolution(t, states, gains, findings=findings, curve=curve)
    feedforward = file["feedforward"][0] if "feedforward" in file else None
    if "feedforward_curve" in file:
        feedforward = read_curve(file["feedforward_curve"])
    return ControlSolution(t, states, gains, findings=findings, curve=curve, feedforward=feedforward)

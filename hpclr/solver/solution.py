"""What a solve returns, and its file."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpclr.equations.base import Form
from hpclr.errors import InputError
from hpclr.files import open_stored
from hpclr.linalg.block import Block, as_block, team_of
from hpclr.linalg.lowrank import LowRank
from hpclr.parallel.layout import Layout
from hpclr.parallel.runtime import library_versions
from hpclr.parallel.team import Team
from hpclr.solver.hdf5 import Reader, Writer, plain, writing
from hpclr.solver.simulate import Trajectory, simulate_closed_loop
from hpclr.version import __version__

STATUS = ("converged", "message", "residual")


class Solution:
    """X at the output times `t`: `solution[k]` is the `LowRank` at `t[k]`, and `solution(t)` looks one up by time.

    - `converged` is False, and `message` says why, on the result that a `ConvergenceError` carries.
    - `error_estimate[k]` is relative to ‖X(t[k])‖; NaN where the user fixed the steps.
    - `residual` is that of a steady state, relative to the constant term.
    - `history` has the `t`, `size`, `rank` and `error` of every step.
    - `settings` says what was solved and how. Strings and numbers that are added to it are saved too.
    - `profile` has rank 0's seconds by phase and its counts of operations.
    """

    def __init__(self, t: np.ndarray, states: list[LowRank]) -> None:
        self.t, self._states = t, states
        self.converged, self.message = True, ""
        self.error_estimate = np.full(len(t), np.nan)
        self.residual: float | None = None
        self.history: dict[str, np.ndarray] = {}
        self.settings: dict[str, Any] = {}
        self.profile: dict[str, Any] = {}
        self._team = team_of(states[0].U)
        self._continuous: Any = None
        self._span = (t[0], t[-1])
        self._direction = 1

    def __len__(self) -> int:
        return len(self._states)

    def __getitem__(self, index: int) -> LowRank:
        return self._states[index]

    def __iter__(self) -> Iterator[LowRank]:
        return iter(self._states)

    def __call__(self, t: float) -> LowRank:
        """Collective. X(t): at an output time or, for a fresh result of `Projection`, at any time of the span."""
        if (index := self._index(t)) is not None:
            return self[index]
        with self._team.working():
            return self._between_outputs(t, "").X(self._direction * t, self.settings["rtol"])

    def _index(self, t: float) -> int | None:
        if self.t[-1] == np.inf:
            return 0
        index = int(np.argmin(np.abs(self.t - t)))
        if abs(self.t[index] - t) <= 1e-13 * max(map(abs, self._span)):
            return index
        if not self._span[0] <= t <= self._span[1]:
            raise InputError(f"t = {t} lies outside the span [{self._span[0]:g}, {self._span[1]:g}]")
        return None

    def _between_outputs(self, t: float, remedy: str) -> Any:
        if self._continuous is None:
            raise InputError(
                f"t = {t} is not an output time, and this solution has no others; ask for it in `times`{remedy}"
            )
        return self._continuous

    def __repr__(self) -> str:
        what = f"{self.settings.get('equation')}, {self[-1].shape[0]} × {self[-1].shape[1]}, {len(self)} times"
        return f"{type(self).__name__}({what}{'' if self.converged else ', not converged'})"

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Collective. Write the HDF5 result. It appears whole or not at all."""
        with writing(self._team, os.fspath(path), "result", overwrite) as writer:
            self._write(writer)

    def _write(self, writer: Writer) -> None:
        versions = {
            f"{name}_version": version for name, version in ({"hpclr": __version__} | library_versions()).items()
        }
        status = {name: getattr(self, name) for name in STATUS} | {"profile": json.dumps(self.profile)}
        writer.attributes("/", versions | self.settings | status)
        writer.array("t", self.t)
        writer.array("error_estimate", self.error_estimate)
        for name, values in self.history.items():
            writer.array(f"history/{name}", values)
        for index, X in enumerate(self):
            writer.low_rank(f"X/{index}", X)


class ControlSolution(Solution):
    """The solution of `lqr`, with its feedback u = −K(t) x."""

    def __init__(self, t: np.ndarray, states: list[LowRank], gains: list[Block], form: Form | None = None) -> None:
        super().__init__(t, states)
        self._gains, self._form, self._direction = gains, form, -1

    def gain(self, t: float = 0.0, *, local: bool = False, interpolate: bool = False) -> np.ndarray:
        """Collective. K(t), m × d, on every rank or, with `local`, the columns for this rank's rows.

        Times are as for `solution(t)`. Elsewhere `interpolate` allows a spline through the outputs, whose error is
        not controlled.
        """
        if (index := self._index(t)) is not None:
            gain = self._gains[index]
        elif interpolate and self._continuous is None:
            gain = self._interpolated_gain(t)
        else:
            with self._team.working():
                gain = self._between_outputs(t, ", or pass interpolate=True").gain(-t)
        return gain.local.T.copy() if local else gain.gather().T

    def _interpolated_gain(self, t: float) -> Block:
        """The cubic through the four nearest outputs."""
        first = int(np.clip(np.searchsorted(self.t, t) - 2, 0, max(len(self) - 4, 0)))
        nodes, gains = self.t[first : first + 4], self._gains[first : first + 4]
        weights = [np.prod([(t - other) / (node - other) for other in nodes if other != node]) for node in nodes]
        return gains[0].with_local(sum(weight * gain.local for weight, gain in zip(weights, gains, strict=True)))

    def _system(self) -> Form:
        if self._form is None:
            raise InputError("a loaded result does not hold the system; the cost from x₀ is (E x₀)ᵀ X (E x₀)")
        return self._form

    def cost(self, x0: Any, t: float = 0.0) -> float:
        """Collective. The least cost from x(t) = x0, (E x0)ᵀ X(t) (E x0). With noise it is the expected cost."""
        side = self._system().left
        with self._team.working():
            x = _state_vector(x0, side.layout)
            x = side.mass.E.T @ x if side.mass else x
            return (x.T @ (self(t) @ x)).item()

    def simulate(self, x0: Any, times: Any = None, rtol: float = 1e-7) -> Trajectory:
        """Collective. Integrate the full model under u = −K(t) x from x0, without noise, to the ascending `times`.

        They default to the output times. `rtol` controls each step's error.
        """
        form, steady = self._system(), self.t[-1] == np.inf
        if times is None and steady:
            raise InputError("a steady gain has no horizon; pass the times to simulate")
        times = np.asarray(self.t if times is None else times, dtype=float)
        if times.ndim != 1 or len(times) < 2 or not (np.diff(times) > 0).all() or not np.isfinite(times).all():
            raise InputError("times must be two or more finite, ascending numbers")
        self._index(times[0]), self._index(times[-1])  # both must lie in the span
        with self._team.working():
            table = self._continuous and self._continuous.gain_table(rtol)

            def gain(t: float) -> Block:
                return table(-t) if table else self._gains[0] if steady else self._interpolated_gain(t)

            # What is still to pay at the end: the terminal cost, or the cost to go if the simulation stops early.
            last = self._index(times[-1])
            remaining = self(times[-1]) if last is None else self[last]
            return simulate_closed_loop(form, gain, _state_vector(x0, form.left.layout), times, remaining, rtol)

    def _write(self, writer: Writer) -> None:
        super()._write(writer)
        writer.transposed_stack("gain", self._gains)


def _state_vector(x0: Any, layout: Layout) -> Block:
    x = as_block(x0, "x0", layout)
    if x.shape[1] != 1:
        raise InputError(f"x0 has {x.shape[1]} columns, but must be one vector")
    return x


def load(path: str | os.PathLike[str], comm: Any = None) -> Solution:
    """Collective. Read a result, on any number of ranks. Each reads its own rows."""
    team = Team.of(comm)
    reader = Reader(lambda size, is_right: Layout.even(size, team))
    with team.together(), open_stored(path, "result") as file:
        t = file["t"][()]
        states = [reader.low_rank(file[f"X/{index}"]) for index in range(len(t))]
        solution = Solution(t, states)
        if "gain" in file:
            U = states[0].U
            solution = ControlSolution(t, states, [U.with_local(file["gain"][k, :, U.rows].T) for k in range(len(t))])
        solution.error_estimate = file["error_estimate"][()]
        solution.history = {name: values[()] for name, values in file.get("history", {}).items()}
        settings = {name: plain(value) for name, value in file.attrs.items() if not name.startswith("format")}
        solution.converged, solution.message, solution.residual = (settings.pop(name, None) for name in STATUS)
        solution.profile, solution.settings = json.loads(settings.pop("profile")), settings
    return solution

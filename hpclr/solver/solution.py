"""What a solve returns, and its file."""

from __future__ import annotations

import functools
import json
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, overload

import numpy as np
from numpy.typing import ArrayLike

from hpclr.equations.base import Form
from hpclr.errors import InputError
from hpclr.files import open_stored
from hpclr.linalg.block import Block, FactorLike, as_block, team_of
from hpclr.linalg.lowrank import LowRank
from hpclr.parallel.layout import Layout
from hpclr.parallel.runtime import library_versions
from hpclr.parallel.team import Comm, Team
from hpclr.solver.hdf5 import Reader, Writer, plain, writing
from hpclr.solver.simulate import Trajectory, simulate_closed_loop
from hpclr.solver.times import as_times, rounding
from hpclr.version import __version__

STATUS = ("converged", "message", "residual")


class Continuous(Protocol):
    """A method's result between the outputs, in the equation's own time. All methods are collective."""

    def X(self, t: float, rtol: float, /) -> LowRank: ...
    def gain(self, t: float, /) -> Block: ...
    def gain_table(self, rtol: float, /) -> Callable[[float], Block]: ...


class Solution:
    """What `solve` returns: `solution[k]` is X at `t[k]`, as a `LowRank`, and `solution(t)` looks it up by time.

    Attributes
    ----------
    t : ndarray
        The output times; `[inf]` for a steady state.
    converged : bool
        False on the result that a `ConvergenceError` carries.
    message : str
        Why it is False.
    error_estimate : ndarray
        Relative to ‖X(t[k])‖; NaN where the user fixed the steps.
    residual : float or None
        By how much X misses the equation, relatively: the residual of a steady state, or the defect at the last
        time that was solved for. None where the method does not compute it.
    rightmost_pole : complex or None
        The rightmost closed-loop pole that the check found. For a Lyapunov equation the loop is A itself.
    history : dict of ndarray
        The `t`, `size`, `rank` and `error` of every step.
    settings : dict
        What was solved and how. Strings and numbers that are added to it are saved too.
    profile : dict
        Rank 0's seconds by phase and its counts of operations.

    Examples
    --------
    >>> solution = hpclr.solve(hpclr.Lyapunov(0, Q=3), (0, 2), times=2)
    >>> solution.t.tolist(), round(solution(1).trace(), 4)
    ([0.0, 1.0, 2.0], 3.0)
    """

    _direction = 1  # of the equation's time

    def __init__(
        self,
        t: np.ndarray,
        states: list[LowRank],
        *,
        span: tuple[float, float] | None = None,
        continuous: Continuous | None = None,
        team: Team | None = None,
    ) -> None:
        self.t, self._states = t, states
        self.converged, self.message = True, ""
        self.error_estimate = np.full(len(t), np.nan)
        self.residual: float | None = None
        self.rightmost_pole: complex | None = None
        self.history: dict[str, np.ndarray] = {}
        self.settings: dict[str, Any] = {}
        self.profile: dict[str, Any] = {}
        self._team = team or team_of(states[0].U)
        self._continuous, self._span = continuous, span or (t[0], t[-1])

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, index: int) -> LowRank:
        return self._stored_states()[index]

    def __iter__(self) -> Iterator[LowRank]:
        return iter(self._stored_states())

    def _stored_states(self) -> list[LowRank]:
        if self.settings.get("gain_only"):
            why = f" ({self.settings['reason']})" if "reason" in self.settings else ""
            raise InputError(f"this result holds the gain only, and no X{why}")
        return self._states

    @overload
    def __call__(self, t: float) -> LowRank: ...
    @overload
    def __call__(self, t: Sequence[float] | np.ndarray) -> list[LowRank]: ...
    def __call__(self, t: ArrayLike) -> LowRank | list[LowRank]:
        """Collective. X(t).

        Parameters
        ----------
        t : number or list of numbers
            Output times or, for a fresh result of `Projection`, any times of the span.

        Returns
        -------
        LowRank, or a list of them
        """
        times, _ = as_times(t), self._stored_states()
        states = [self._state(time) for time in np.atleast_1d(times)]
        return states if times.ndim else states[0]

    def _state(self, t: float) -> LowRank:
        if (index := self._index(t)) is not None:
            return self._states[index]
        with self._team.working():
            return self._between_outputs(t, "").X(self._direction * float(t), self.settings["rtol"])

    def _index(self, t: float) -> int | None:
        if self.t[-1] == np.inf:
            return 0
        (start, stop), time = self._span, float(t)
        index, scale = int(np.argmin(np.abs(self.t - time))), max(abs(start), abs(stop))
        is_inside = start <= time <= stop
        slack = max(
            1e-13 * scale, float(rounding(t, start, stop)), 0 if is_inside else float(rounding(scale, start, stop))
        )
        if abs(self.t[index] - time) <= slack:
            return index
        if not is_inside:
            raise InputError(f"t = {t} lies outside the span [{start:g}, {stop:g}]")
        return None

    def _between_outputs(self, t: float, remedy: str) -> Continuous:
        if self._continuous is None:
            raise InputError(
                f"t = {t} is not an output time, and this solution has no others; ask for it in `times`{remedy}"
            )
        return self._continuous

    def __repr__(self) -> str:
        held = "the gain only" if self.settings.get("gain_only") else "{} × {}".format(*self[-1].shape)
        what = f"{self.settings.get('equation')}, {held}, {len(self)} times"
        return f"{type(self).__name__}({what}{'' if self.converged else ', not converged'})"

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Collective. Write the HDF5 result. It appears whole or not at all.

        Parameters
        ----------
        path : path
        overwrite : bool
            Whether an existing file may be replaced.

        Raises
        ------
        InputError
            If the file exists or cannot be written.
        """
        with writing(self._team, os.fspath(path), "result", overwrite) as writer:
            self._write(writer)

    def _write(self, writer: Writer) -> None:
        versions = {
            f"{name}_version": version for name, version in ({"hpclr": __version__} | library_versions()).items()
        }
        status = {name: getattr(self, name) for name in STATUS} | {"profile": json.dumps(self.profile)}
        if (pole := self.rightmost_pole) is not None:
            status["rightmost_pole"] = np.array([pole.real, pole.imag], dtype=float)
        writer.attributes("/", versions | self.settings | status)
        writer.array("t", self.t)
        writer.array("error_estimate", self.error_estimate)
        for name, values in self.history.items():
            writer.array(f"history/{name}", values)
        for index, X in enumerate(() if self.settings.get("gain_only") else self):
            writer.low_rank(f"X/{index}", X)


class ControlSolution(Solution):
    """What `lqr` returns: a `Solution` with its feedback u = −K(t) x.

    Examples
    --------
    >>> control = hpclr.lqr(0, 1, T=1, times=2)
    >>> control.gain([0, 0.5]).round(4).tolist()
    [[[0.7616]], [[0.4621]]]
    >>> round(control.cost(2), 3), round(control.simulate(2, [0, 1], rtol=1e-5).cost, 3)
    (3.046, 3.046)
    """

    _direction = -1

    def __init__(
        self,
        t: np.ndarray,
        states: list[LowRank],
        gains: list[Block],
        form: Form | None = None,
        *,
        span: tuple[float, float] | None = None,
        continuous: Continuous | None = None,
        cost: Callable[[Block, float], float] | None = None,
    ) -> None:
        super().__init__(t, states, span=span, continuous=continuous, team=team_of(gains[0]))
        self._gains, self._form, self._cost = gains, form, cost

    def gain(self, t: ArrayLike = 0.0, *, local: bool = False, interpolate: bool = False) -> np.ndarray:
        """Collective. K(t).

        Parameters
        ----------
        t : number or list of numbers
            As for `solution(t)`.
        local : bool
            Give only the columns for this rank's rows.
        interpolate : bool
            At other times, allow a cubic through the nearest outputs, whose error is not controlled.

        Returns
        -------
        ndarray
            m × d, or len(t) × m × d for a list.
        """
        times, first = as_times(t), self._gains[0]
        gains = np.empty((times.size, first.shape[1], len(first.local) if local else first.shape[0]))
        for gain, time in zip(gains, np.atleast_1d(times), strict=True):
            block = self._gain(time, interpolate)
            gain[:] = (block.local if local else block.gather()).T
        return gains if times.ndim else gains[0]

    def _gain(self, t: float, interpolate: bool) -> Block:
        if (index := self._index(t)) is not None:
            return self._gains[index]
        if interpolate and self._continuous is None:
            return self._interpolated_gain(float(t))
        with self._team.working():
            return self._between_outputs(t, ", or pass interpolate=True").gain(-float(t))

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

    def cost(self, x0: FactorLike, t: float = 0.0) -> float:
        """Collective. The least cost from x(t) = x0. With noise it is the expected cost.

        For a result without X, each new x0 takes a solve, which goes on from that of the gain.

        Parameters
        ----------
        x0 : vector
        t : float
            As for `solution(t)`.

        Returns
        -------
        float
            (E x0)ᵀ X(t) (E x0).

        Raises
        ------
        InputError
            For a loaded result, which does not hold the system.
        """
        times = as_times(t)
        if times.size != 1:
            raise InputError(f"the cost is from one time, but t has {times.size}")
        with self._team.working():
            return self._cost_to_go(_state_vector(x0, self._system().left.layout), times.flat[0])

    def _cost_to_go(self, x: Block, t: float) -> float:
        form, index = self._system(), self._index(t)
        z = form.left.mass.E.T @ x if form.left.mass else x
        if self._cost is None:
            return (z.T @ (self._state(t) @ z)).item()
        if self.t[-1] < np.inf and index == len(self) - 1:
            return (z.T @ (form.X0 @ z)).item()
        return self._cost(z, -float(t))

    def simulate(self, x0: FactorLike, times: ArrayLike | None = None, rtol: float = 1e-7) -> Trajectory:
        """Collective. Integrate the full model under u = −K(t) x, without noise.

        Parameters
        ----------
        x0 : vector
            The state at the first time.
        times : list of numbers, optional
            Ascending; by default the output times.
        rtol : float
            The tolerance of each step.

        Returns
        -------
        Trajectory
            With the times `t`, the states `x` (a d × len(t) `Block`), the inputs `u` (len(t) × m) and the `cost`.
        """
        form, steady = self._system(), self.t[-1] == np.inf
        if times is None and steady:
            raise InputError("a steady gain has no horizon; pass the times to simulate")
        given = as_times(self.t if times is None else times)
        times = given.astype(float)
        if times.ndim != 1 or len(times) < 2 or not (np.diff(times) > 0).all() or not np.isfinite(times).all():
            raise InputError("times must be two or more finite, ascending numbers")
        self._index(given[0]), self._index(given[-1])  # both must lie in the span
        times = times if steady else np.clip(times, *self._span)
        with self._team.working():
            table = self._continuous.gain_table(rtol) if self._continuous else None

            def gain(t: float) -> Block:
                return table(-t) if table else self._gains[0] if steady else self._interpolated_gain(t)

            # What is still to pay at the end: the terminal cost, or the cost to go if the simulation stops early.
            remaining = functools.partial(self._cost_to_go, t=given[-1])
            return simulate_closed_loop(form, gain, _state_vector(x0, form.left.layout), times, remaining, rtol)

    def _write(self, writer: Writer) -> None:
        super()._write(writer)
        writer.transposed_stack("gain", self._gains)


def _state_vector(x0: FactorLike, layout: Layout) -> Block:
    x = as_block(x0, "x0", layout)
    if x.shape[1] != 1:
        raise InputError(f"x0 has {x.shape[1]} columns, but must be one vector")
    return x


def load(path: str | os.PathLike[str], comm: Comm = None) -> Solution:
    """Collective. Read a result, on any number of ranks. Each reads its own rows.

    Parameters
    ----------
    path : path
        A file that `Solution.save` or the command line wrote.
    comm : communicator, optional
        By default all ranks.

    Returns
    -------
    Solution
        A `ControlSolution` if the file holds gains.

    Raises
    ------
    InputError
        If the file is missing, damaged or of a newer format.

    Examples
    --------
    >>> hpclr.solve(hpclr.Lyapunov(-1, Q=4), (0, np.inf)).save("steady.h5")
    >>> round(hpclr.load("steady.h5")[0].trace(), 4)
    2.0
    """
    team = Team.of(comm)
    reader = Reader(lambda size, is_right: Layout.even(size, team))
    with team.together(), open_stored(path, "result") as file:
        t = file["t"][()]
        states = [] if file.attrs.get("gain_only") else [reader.low_rank(file[f"X/{k}"]) for k in range(len(t))]
        if "gain" in file:
            layout = Layout.even(file["gain"].shape[2], team)
            gains = [Block(layout, file["gain"][k, :, layout.start : layout.stop].T) for k in range(len(t))]
            solution: Solution = ControlSolution(t, states, gains)
        else:
            solution = Solution(t, states)
        solution.error_estimate = file["error_estimate"][()]
        solution.history = {name: values[()] for name, values in file.get("history", {}).items()}
        settings = {name: plain(value) for name, value in file.attrs.items() if not name.startswith("format")}
        solution.converged, solution.message, solution.residual = (settings.pop(name, None) for name in STATUS)
        if pole := settings.pop("rightmost_pole", None):
            solution.rightmost_pole = complex(*pole)
        solution.profile, solution.settings = json.loads(settings.pop("profile")), settings
    return solution

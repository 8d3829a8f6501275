"""What `lqg` and `close_loop` return."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpclr.errors import InputError
from hpclr.files import atomic_write
from hpclr.linalg.block import is_number, real_array
from hpclr.parallel.team import Team
from hpclr.results.c_source import c_source
from hpclr.results.state_model import StateModel, stored_system
from hpclr.small.linear.loop import Closed
from hpclr.small.linear.system import Linear
from hpclr.storage.arrays import ENDINGS, ending

Signal = ArrayLike | Callable[[float], ArrayLike]
STEPS, MOST_ENTRIES = 1000, 2e8  # of a simulation in continuous time; of its states at all steps


@dataclass(frozen=True)
class Simulation:
    """Each array has a row for each of the times `t`. The outputs `y` are without the sensors' noise."""

    t: np.ndarray
    y: np.ndarray
    u: np.ndarray
    reference: np.ndarray
    y_open: np.ndarray  # under the same loads with no controller


@dataclass(frozen=True)
class ClosedLoop:
    """The full model under a controller.

    Attributes
    ----------
    stable : bool
    rightmost_pole : complex
        For a sampled loop it is log(z) / dt, so that its real part is a rate too.
    cost : float
        The mean over time of yᵀ Q y + uᵀ R u, where y is without the sensors' noise. Infinite if the loop is unstable,
        or if that noise passes straight through a controller in continuous time.
    disk_margin : float
        α = 1 / ‖S − I / 2‖ at the inputs. The loop bears any gain between (2 − α) / (2 + α) and its inverse, or a phase
        of ±2 arctan(α / 2), in all inputs at once. It is 0 for an unstable loop.
    doubt : str
        What the check could not rule out, if anything.

    Examples
    --------
    >>> loop = hpclr.lqg(-1, 1, 1, R=0.01, integral=1).loop
    >>> loop.stable, round(float(loop.simulate(20, reference=2).y[-1, 0]), 3)
    (True, 2.0)
    """

    stable: bool
    rightmost_pole: complex
    cost: float
    disk_margin: float
    doubt: str
    _small: tuple[Team, Closed | None] | None = field(default=None, repr=False, compare=False)

    def simulate(
        self,
        until: float,
        *,
        reference: Signal = 0.0,
        load: Signal = 0.0,
        noise: bool = False,
        seed: int = 0,
        steps: int | None = None,
    ) -> Simulation:
        """Collective. Run the loop from rest. The outputs are the full model's, to about 1e-3 of their size.

        Parameters
        ----------
        until : float
            The final time.
        reference : number, vector or function of t
            The set point r. The controller gets y − r.
        load : number, vector or function of t
            Enters as the disturbance w does. Functions are held over each step.
        noise : bool
            Add w and v, with the intensities W and V.
        seed : int
            For that noise.
        steps : int, optional
            For a controller in continuous time; by default 1000. A sampled one takes one for each sample.

        Returns
        -------
        Simulation
            With the times `t`, the outputs `y`, the inputs `u`, the `reference`, and `y_open` without the controller.
        """
        if self._small is None:
            raise InputError("a loaded controller does not hold the system; call close_loop(system, controller) first")
        team, loop = self._small
        dt, p, k, size = team.on_root(_sizes, loop)
        if not (is_number(until) and 0 < until < np.inf):
            raise InputError(f"until is {until!r}, but must be a positive, finite time")
        if steps is not None and (dt or not (isinstance(steps, int | np.integer) and steps > 0)):
            raise InputError("steps must be a positive whole number, and is for controllers in continuous time")
        count = int(np.ceil(until / dt - 1e-9)) if dt else steps or STEPS
        if count * size > MOST_ENTRIES:
            raise InputError(f"a simulation of {count:,} steps is too long; take a shorter time")
        t = np.arange(count + 1) * (dt or until / count)
        with team.together():
            r, w = _sampled(reference, t, p, "reference"), _sampled(load, t, k, "load")

        def run() -> Simulation:
            assert loop is not None
            idle = Closed(loop.plant, Linear(np.zeros((0, 0)), np.zeros((0, p)), loop.law[:, :0], 0 * loop.passed))
            (y, u), (y_open, _) = (
                each.simulate(t[1], r, w, np.random.default_rng(seed) if noise else None) for each in (loop, idle)
            )
            return Simulation(t, y, u, r, y_open)

        return team.on_root(run)


def _sampled(signal: Signal, times: np.ndarray, size: int, name: str) -> np.ndarray:
    rows = (
        [real_array(signal(t), name).ravel() for t in times] if callable(signal) else [real_array(signal, name).ravel()]
    )
    if any(len(row) not in (1, size) or not np.isfinite(row).all() for row in rows):
        raise InputError(f"{name} must be a finite number, or a vector of {size}")
    return np.broadcast_to([np.broadcast_to(row, size) for row in rows], (len(times), size)).copy()


class Controller(StateModel):
    """z' = A z + B y, u = C z + D y, signs included. With a sample time `dt` it is z⁺ = A z + B y, and u is held.

    For a set point r, give it y − r. Its first states are its integrators, if it has any.

    Attributes
    ----------
    A, B, C, D : ndarray
    order : int
    dt : float or None
    loop : ClosedLoop
        The check on the full model.
    loss : float
        The share by which its cost exceeds the optimum. Both include the weighted integrals.
    weights : dict
        Q, R, W and V, as matrices.
    settings : dict
        How it was found.

    Examples
    --------
    >>> controller = hpclr.lqg(1, 1, 1, dt=0.1)
    >>> controller.order, controller.loop.stable
    (1, True)
    >>> controller.save("regulator.c")
    """

    kind = "controller"

    def __init__(
        self,
        system: Linear,
        dt: float | None,
        loop: ClosedLoop,
        loss: float,
        weights: dict[str, np.ndarray],
        team: Team,
    ) -> None:
        super().__init__(system, dt, team)
        self.loop, self.loss, self.weights = loop, loss, weights
        self.disturbance: Any = None  # as it was given; a file does not keep it

    @classmethod
    def stored(cls, arrays: Mapping[str, Any], team: Team) -> Controller:
        stable, pole, cost, margin = (np.ravel(arrays[f"loop_{name}"])[0].item() for name in LOOP_FIGURES)
        loop = ClosedLoop(bool(stable), complex(pole), cost, margin, arrays["settings"].get("doubt", ""))
        weights = {name: np.atleast_2d(arrays[f"weight_{name}"]) for name in "QRWV"}
        return cls(stored_system(arrays), arrays["Ts"].item() or None, loop, arrays["loss"].item(), weights, team)

    def _arrays(self) -> Mapping[str, Any]:
        figures = {f"loop_{name}": getattr(self.loop, name) for name in LOOP_FIGURES}
        return figures | {"loss": self.loss} | {f"weight_{name}": M for name, M in self.weights.items()}

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Collective. Write a .mat, .npz or HDF5 file, which `hpclr.load` reads, or a .c file with one step function.

        Parameters
        ----------
        path : path
            Its ending gives the format. In MATLAB, call `ss(A, B, C, D, Ts)`.
        overwrite : bool
            Whether an existing file may be replaced.
        """
        if ending(path, (".c", *ENDINGS)) != ".c":
            return super().save(path, overwrite)
        require_sampled(self.dt)

        def write() -> None:
            source = c_source(self._system, self.dt or 0.0, os.path.basename(path), self.settings.get("system"))
            with atomic_write(path, overwrite) as partial, open(partial, "w", encoding="ascii") as stream:
                stream.write(source)

        return self._team.on_root(write)

    def __repr__(self) -> str:
        clock = f"dt {self.dt:g}" if self.dt else "continuous"
        return f"Controller(order {self.order}, {clock}, loss {self.loss:.2%}, disk margin {self.loop.disk_margin:.2f})"


LOOP_FIGURES = ("stable", "rightmost_pole", "cost", "disk_margin")


def require_sampled(dt: float | None) -> None:
    if not dt:
        raise InputError("a C file needs a controller with a sample time; design it with --dt")


def _sizes(loop: Closed) -> tuple[float | None, int, int, int]:
    """The sample time, and the numbers of outputs, of disturbances and of states."""
    return loop.plant.dt, len(loop.plant.C), loop.plant.F.shape[1], len(loop.A)

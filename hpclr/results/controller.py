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
    """The full model under a controller: what `close_loop` returns, and the `loop` of a `Controller`.

    Attributes
    ----------
    stable : bool
        True if the closed loop is stable.
    rightmost_pole : complex
        The pole with the largest real part. A pole z of a sampled loop is given as log(z) / dt.
    cost : float
        The mean of yᵀ Q y + uᵀ R u over time, with y free of sensor noise. It is infinite if the loop is unstable, or
        if a continuous controller passes the sensor noise straight through to u.
    disk_margin : float
        α = 1 / ‖S − I / 2‖, where S is the sensitivity at the inputs. The loop stays stable if the gain of each input
        changes by a factor of up to (2 + α) / (2 − α) either way, or its phase by up to 2 arctan(α / 2). An unstable
        loop has α = 0.
    doubt : str
        What the check could not rule out, or an empty string.

    Examples
    --------
    With an integrator in the controller, the output reaches its set point.

    >>> loop = hpclr.lqg(-1, 1, 1, R=0.01, integral=1).loop
    >>> run = loop.simulate(20, reference=2)
    >>> print(loop.stable, run.y[-1].round(3))
    True [2.]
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
        """Simulate the closed loop from rest.

        The outputs match those of the full model to about 1e-3 of their size. For a controller from a file, call
        `close_loop` first. Collective.

        Parameters
        ----------
        until : float
            The final time.
        reference : number, vector or function of t
            The set point r. The controller gets y − r. A function is held constant over each step.
        load : number, vector or function of t
            A known disturbance, which enters where w does. A function is held constant over each step.
        noise : bool
            Add the random noises w and v, with the intensities W and V.
        seed : int
            The seed of those noises.
        steps : int, optional
            The number of steps for a continuous controller, by default 1000. A sampled loop takes one step per sample.

        Returns
        -------
        Simulation
            The times ``t``, with a row for each time in the outputs ``y``, the inputs ``u`` and the
            ``reference``. ``y_open`` holds the outputs without the controller. Both outputs are free of sensor noise.
        """
        if self._small is None:
            raise InputError("a loaded controller does not hold the system; call close_loop(system, controller) first")
        team, loop = self._small
        dt, p, k, size = team.on_root(_sizes, loop)
        if not (is_number(until) and 0 < until < np.inf):
            raise InputError(f"until is {until!r}, but must be a positive, finite time")
        if steps is not None and (dt or not (isinstance(steps, int | np.integer) and steps > 0)):
            raise InputError("steps must be a positive whole number; leave it out for a controller with a sample time")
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
    """A small controller from the outputs y to the inputs u, as `lqg` returns it.

    A continuous controller is z' = A z + B y, u = C z + D y. A sampled one updates z to A z + B y at each sample, and
    holds u until the next. The signs are included. To follow a set point r, give the controller y − r. Any integrators
    are its first states.

    Attributes
    ----------
    A, B, C, D : ndarray
        The controller's matrices, the same on all ranks.
    dt : float or None
        The sample time, or None for a continuous controller.
    loop : ClosedLoop
        The result of its check on the full model.
    loss : float
        The fraction by which its cost exceeds the optimum. Both costs include the weighted integrals.
    weights : dict
        The design's Q, R, W and V, as matrices.
    settings : dict
        Details of the run that designed it.

    Examples
    --------
    Stabilise x' = x + u with ten samples per unit of time, and write the controller as C code.

    >>> controller = hpclr.lqg(1, 1, 1, dt=0.1)
    >>> print(controller.order, controller.dt, controller.loop.stable)
    1 0.1 True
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
        """Write the controller as data, or as C code. Collective.

        Parameters
        ----------
        path : str or path
            A .mat, .npz or .h5 file can be read by `hpclr.load`. In MATLAB, load the .mat file and call
            ``ss(A, B, C, D, Ts)``. A .c file holds a function for one step, and needs a sampled controller.
        overwrite : bool
            Replace the file if it exists.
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

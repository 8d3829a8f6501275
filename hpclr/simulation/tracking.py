"""The feedforward f in u = f(t) − K(t) x that makes y follow a reference r.

With z = E x, the least cost is zᵀ X z − 2 zᵀ w + c. With R holding Dᵀ Q D, and back from the terminal cost,

    −Eᵀ w' = Aᵀ w + Cᵀ Q r − Kᵀ R f,    R f = Bᵀ w + Dᵀ Q r,    −c' = rᵀ Q r − fᵀ R f.

These need the gain but not X, and are solved on the full model.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from hpclr.accuracy import ROUNDING, TINY
from hpclr.equations.regulator import Objective
from hpclr.equations.task import Task
from hpclr.equations.terms import Noise
from hpclr.errors import ConvergenceError, InputError
from hpclr.linalg.block import Block, column_norms, zeros
from hpclr.methods.breaks import TIGHTEST, breaks_of, edges_of, has_pole, inside, latest
from hpclr.methods.gain_curve import LOOSEST
from hpclr.simulation.plant import Plant
from hpclr.simulation.sdirk import Instant, Integrator, Point, Resolvent
from hpclr.small.curve import Plan, trace
from hpclr.solves.pencil import Arnoldi

SKETCH = 8  # a reference with more entries is searched for jumps in so many random sums
POLE_SHARE = 0.73  # of the slowest decay rate. Feedback mirrors unstable poles, so that rate may be an eigenvalue of A
KRYLOV_STEPS, MOST_CYCLES = 20, 12
STAGNANT = 3e-10  # a relative correction this small is accepted once it has stopped falling
AT_NO_COST = 1e-14  # of rᵀ Q r: the rounding error of a steady rate of cost


def require_trackable(task: Task) -> None:
    """Collective. Refuse before the solve what would be refused after it."""
    objective = task.form.feedback
    if isinstance(objective, Objective) and objective.final and task.span == np.inf:
        raise InputError("--terminal-Q weights y(T), so it needs a finite T")
    if isinstance(objective, Objective) and objective.reference:
        if task.span == np.inf and not objective.reference.constant:
            raise InputError("a reference that varies needs a finite T: the control must know all of its future")
        Plant(task.form).require_entries(-task.start, "a reference")
        objective.reference(task.start)


class Tracking:
    """The feedforward over a finite horizon, as `curve`. Collective, as are all methods.

    `gain(t)` is Kᵀ, and `breaks` are in the equation's time.
    """

    def __init__(
        self, plant: Plant, task: Task, gain: Callable[[float], Block], breaks: Sequence[float], rtol: float
    ) -> None:
        assert plant.objective.reference is not None
        self._objective, self._reference = plant.objective, plant.objective.reference
        self._task, self._gain = task, gain
        self._rtol = float(np.clip(rtol, TIGHTEST, LOOSEST))
        self.breaks = sorted({*breaks, *self._reference_breaks()})
        self._start = Point(task.start, zeros(plant.layout, 1))
        if final := plant.objective.final:
            Qr = final.weighted(r := self._reference(task.start))
            self._start = Point(task.start, task.form.left.solve_mass(final.spread(Qr)), (r.T @ Qr).item())
        edges = edges_of(0.0, task.span, (s - task.start for s in self.breaks), latest(task))
        integrator = self._integrator()

        def follow(point: Point, elapsed: np.ndarray) -> tuple[list[np.ndarray], Point]:
            values, times = [], task.start + elapsed
            for node, s in zip(times, inside(times, times[0], times[-1], latest(task)), strict=True):
                point = integrator.advance(point, node)
                now = self._adjoint(s)
                values.append((now.G.T @ point.x - now.offset).T @ self._objective.weights(s).R_inverse)
            return values, point

        usual = [np.linalg.norm(self._objective.weights(s).R_inverse @ v) for s, v in integrator.responses.items()]
        plan = Plan(edges, task.span, latest(task), self._rtol, float(np.nan_to_num(usual).max()))
        traced, last = trace(follow, self._start, plan, "the feedforward", task.form.team.agree)
        self._known = Point(float(task.times[-1]), last.x, last.paid)
        self.curve = traced.curve.in_time(task.start, -1)

    def _reference_breaks(self) -> list[float]:
        if self._reference.constant:
            return []
        size = len(self._reference(self._task.start))
        sums = np.eye(size) if size <= SKETCH else np.random.default_rng(0).standard_normal((SKETCH, size))
        task = dataclasses.replace(self._task, rtol=self._rtol)
        breaks = breaks_of(lambda s: (sums @ self._reference(s)).ravel(), task, "the reference")
        for s in (task.start, *breaks, task.times[-1]):
            if task.form.team.agree(has_pole(self._reference, s, task)):
                raise InputError(f"the reference grows without bound near t = {-s + 0.0:.6g}, so no cost is finite")
        return breaks

    def _integrator(self) -> Integrator:
        stop = self._task.times[-1]
        return Integrator(self._adjoint, self._start, stop, self.breaks, self._rtol, is_forced=True, direction=-1)

    def _adjoint(self, s: float) -> Instant:
        """The coefficients of the equation for w at the equation's time s. Its v is −R f."""
        weights, outputs, r = self._objective.weights(s), self._objective.outputs(s), self._reference(s)
        Qr, D = outputs.weighted(r), outputs.feedthrough(len(weights.R))
        offset = np.zeros((len(weights.R), 1)) if D is None else -D.T @ Qr

        def rate(w: Block, v: np.ndarray) -> float:
            return (r.T @ Qr - v.T @ weights.R_inverse @ v).item()

        return Instant(self._task.form.left.pencil(s), self._gain(-s), weights.B, offset, outputs.spread(Qr), rate)

    def value(self, t: float) -> tuple[Block, float]:
        """w and c at the time t, which give the least cost from any state."""
        point = self._known if -t >= self._known.t else self._start
        point = self._integrator().advance(point, -t) if -t > point.t else point
        return point.x, point.paid

    def idle_cost(self, t: float) -> float:
        """Roughly ∫ |rᵀ Q r| from t on, of which c is the part that f does not cancel."""
        times, outputs = np.linspace(self._task.start, -t, 50), self._objective.outputs
        rates = [abs(self._reference(s).T @ outputs(s).weighted(self._reference(s))) for s in times]
        return float(np.mean(rates) * (times[-1] - times[0]))


class SteadyTracking:
    """Collective. The constant `feedforward` for T = ∞, the state `rest` that it leads to, and its cost `rate`.

    f is the best one for the gain as it is, so that state does not inherit the gain's error.
    """

    def __init__(self, plant: Plant, gain: Block, rightmost_pole: complex | None) -> None:
        objective, inputs = plant.objective, gain.shape[1]
        assert objective.reference is not None
        outputs, r = objective.outputs(0), objective.reference(0)
        loop = plant.loop(0, gain, np.zeros((inputs, 1)))
        states = _steady_response(loop, POLE_SHARE * abs((rightmost_pole or 0).real) or loop.pencil.radius or 1.0)
        u = np.eye(inputs) - gain.T @ states
        noise = [N.A.T for N in plant.form.coefficients(Noise, 0)]
        # By Kalman's identity the two agree, if the cost of the noise is counted.
        curvature = objective.weights(0).R if noise else plant.products(0, states, u)
        pull = outputs.of(states, u).T @ outputs.weighted(r)
        self.feedforward = plant.layout.team.on_root(np.linalg.solve, curvature, pull)
        self.rest = states @ self.feedforward
        idle = (r.T @ outputs.weighted(r)).item()
        rate = idle - (self.feedforward.T @ pull).item()
        is_noisy = any((N @ self.rest).norm() > ROUNDING * N.norm() * self.rest.norm() for N in noise)
        is_free = abs(loop.rate(self.rest, u @ self.feedforward)) <= AT_NO_COST * abs(idle) and not is_noisy
        self.rate = plant.layout.team.agree(0.0 if is_free else rate)


def _steady_response(loop: Instant, pole: float) -> Block:
    """(B K − A)⁻¹ B. A may be singular, so GMRES does it, with the loop shifted by `pole` for a preconditioner."""
    resolvent, team = Resolvent(), loop.pencil.layout.team

    def preconditioned(block: Block) -> Block:
        return resolvent(loop, pole, block)[0]

    def action(x: Block) -> Block:
        return x - preconditioned(pole * loop.pencil.times_mass(x))

    x, last = 0 * loop.F, np.inf
    for _ in range(MOST_CYCLES):
        correction = preconditioned(loop.F + loop.pencil.A @ x - loop.F @ (loop.G.T @ x))
        sizes = column_norms(correction)
        change = float(np.max(sizes / np.maximum(column_norms(x), TINY)))
        if change <= ROUNDING or last / 2 < change <= STAGNANT:
            return x
        if not np.isfinite(sizes).all():
            break
        arnoldi = Arnoldi(action, correction * (1 / np.where(sizes > 0, sizes, 1)), KRYLOV_STEPS + 1)
        while arnoldi.steps <= KRYLOV_STEPS and not arnoldi.exhausted:
            arnoldi.step()
        H = arnoldi.H if arnoldi.exhausted else arnoldi.H[:, :-1]
        y = team.on_root(np.linalg.lstsq, H, np.eye(len(H))[0], None)[0]
        x, last = x + arnoldi.combine(y) * sizes, change
    raise ConvergenceError("the steady state of the closed loop was not found: it is too near the edge of stability")

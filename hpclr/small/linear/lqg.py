"""The optimal controller of a small plant, and the least part of it that is nearly as good.

Its states are balanced by the two Riccati solutions, and then cut (Jonckheere and Silverman, IEEE Transactions on
Automatic Control 28, 1983). Integrators are never cut. A sampled controller uses each measurement at once, unless
the plant has a feedthrough, which would make that a loop.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hpclr.errors import ConvergenceError, InputError
from hpclr.small.idle import MOST_DOUBT
from hpclr.small.linear.balancing import Balanced
from hpclr.small.linear.gauge import channel_weights
from hpclr.small.linear.loop import Closed, Plant, Specification
from hpclr.small.linear.system import Linear, block_diagonal
from hpclr.small.matrices import EPS, frobenius, inverse, symmetric_part, symmetric_root
from hpclr.small.riccati import Breakdown, SmallRiccati
from hpclr.small.steady import MOST_DOUBLINGS, solve_steady

DESIGN_ERROR = 1e-5  # of the plant in the Riccati equations, relative to its weighted gain or to 100 if that is less
MOST_GROWTH = 1e3  # of an unstable mode between two samples; beyond this, no loop has a margin to speak of
NO_SOLUTION = (
    "no optimal controller stabilises the system: it has an undamped mode that the cost does not see, or that the "
    "disturbance does not excite"
)


class Design(NamedTuple):
    loop: Closed  # on the plant as it was given
    loss: float


def design(system: Linear, wishes: Specification, loss: float, order: int | None) -> Design:
    """The controller of least order within the `loss`, or that of the given `order`."""
    _require_feasible(system, wishes)
    plant, count, least_stable = Plant(system, wishes), len(wishes.integrated), None
    if order is not None and order < count:
        raise InputError(f"order is {order}, but the integrators alone take {count} states")
    for error in (DESIGN_ERROR, 0.0):
        try:
            optimal = _Optimal(Plant(_reduced(system, wishes, error), wishes))
        except InputError:
            if system.is_undamped.any() or (wishes.dt and system.poles[system.is_lasting].imag.any()):
                raise
            continue  # the causes that it names are not there, so rounding is to blame
        best, most = Closed(optimal.plant, optimal.controller()).cost(True), len(optimal.plant.A)
        for controller in optimal.truncations(0 if order is None else min(order - count, most)):
            allowed = np.finfo(float).max if order is not None else (1 + loss) * best
            if not Closed(optimal.plant, controller).cost(True) <= allowed:
                continue
            if (loop := Closed(plant, controller)).cost(True) <= allowed and loop.is_stable:
                if order is None or len(controller.A) <= order:
                    return Design(loop, max(loop.cost(True) / best - 1, 0.0) if best else 0.0)
                least_stable = len(controller.A)
                break
        if least_stable:
            raise ConvergenceError(
                f"the loop is unstable at the order {order}; "
                f"the next that works is {least_stable}, so ask for that order, or for none"
            )
    raise ConvergenceError(
        "no controller was found that stabilises the full model: the problem is too sensitive to rounding"
    )


def _reduced(system: Linear, wishes: Specification, error: float) -> Linear:
    lasting, stable = (part.system for part in system.parted(system.is_lasting))
    outputs, inputs = channel_weights(system, wishes)
    balanced = Balanced.of(stable.with_channels(stable.B * inputs, outputs[:, None] * stable.C))
    _, right, left = balanced.truncated(balanced.order_for(error * min(balanced.values.max(initial=0), 100)))
    return lasting + stable.projected(right, left)


def _require_feasible(system: Linear, wishes: Specification) -> None:
    m, S, lasting = len(wishes.R), wishes.integrated, system.parted(system.is_lasting)[0]
    size = (
        np.abs(system.poles).min(initial=0, where=~system.is_lasting) or np.abs(lasting.system.A).max(initial=0) or 1.0
    )
    sides = (
        (lasting.system.A, lasting.left, system.B[:, :m], "stabilisable: the input cannot move"),
        (lasting.system.A.T, lasting.right.T, system.C.T, "detectable: the output does not see"),
    )
    for pole in system.poles[system.is_lasting]:
        shown = f"{pole.real:.6g}" + (f" ± {abs(pole.imag):.6g}i" if pole.imag else "")
        for A, into, ports, cause in sides:
            terms = np.linalg.norm(np.abs(into) @ np.abs(ports), axis=0)
            test = np.hstack(
                [(A - pole * np.eye(len(A))) / max(abs(pole), size), into @ ports / np.where(terms > 0, terms, 1)]
            )
            if np.linalg.svd(test, compute_uv=False)[-1] < MOST_DOUBT:
                raise InputError(f"the system is not {cause} the mode with the eigenvalue {shown}")
        if wishes.dt and pole.real * wishes.dt > np.log(MOST_GROWTH):
            raise InputError(
                f"the sample time {wishes.dt:g} is too long: the mode with the eigenvalue {shown} grows over "
                f"{MOST_GROWTH:g}-fold between two samples; take one below {1 / pole.real:.2g}"
            )
    served = m
    if len(S) and not system.is_still.any():
        responses = S @ system.response(system.frequencies)[:, :, :m]
        for axis in (1, 2):
            responses = responses / np.maximum(np.abs(responses).max(axis=(0, axis), keepdims=True), 1e-300)
        served = int(np.sum(np.linalg.svd(responses[0], compute_uv=False) > np.sqrt(EPS)))
    if len(S) > served:
        raise InputError(
            f"there are {len(S)} integrators, but the inputs can hold only {served} of these outputs at a set point; "
            "give `integral` as a diagonal with zeros for the others"
        )


class _Optimal:
    """u = −K (x̂, ξ), with the integrals ξ. The filter's gain L corrects x̂."""

    def __init__(self, plant: Plant) -> None:
        self.plant, wishes, n = plant, plant.wishes, len(plant.A)
        S, dt, self._is_current = wishes.integrated, plant.dt, bool(plant.dt and not plant.D.any())
        moves = np.hstack([plant.A, plant.B])
        sums = S @ (plant.C @ moves if self._is_current else np.hstack([plant.C, plant.D])) * (dt or 1)
        A, B = block_diagonal(plant.A, np.eye(len(S)) * bool(dt)), np.vstack([plant.B, sums[:, n:]])
        A[n:, :n] = sums[:, :n]
        Q, cross = (
            block_diagonal(plant.stage[:n, :n], np.diag(wishes.on_integrals)),
            np.pad(plant.stage[:n, n:], [(0, len(S)), (0, 0)]),
        )
        self._X, self._K = _riccati(A, B, Q, plant.stage[n:, n:], cross, dt)
        self._Y, L = _riccati(plant.A.T, plant.C.T, plant.noise, plant.V, np.zeros(plant.C.T.shape), dt)
        self._L = L.T
        if self._is_current:
            self._L = np.linalg.solve(plant.C @ self._Y @ plant.C.T + plant.V, plant.C @ self._Y).T

    def controller(self) -> Linear:
        """Its states are ξ, and then x̂."""
        plant, L, S, n, dt = self.plant, self._L, self.plant.wishes.integrated, len(self.plant.A), self.plant.dt
        K_x, K_sums, sums = self._K[:, :n], self._K[:, n:], S * (dt or 1)
        if self._is_current:
            kept = np.eye(n) - L @ plant.C
            C, D = -np.hstack([K_sums, K_x @ kept]), -(K_x @ L + K_sums @ sums)
            own, of_u, of_y = plant.A @ kept, plant.B, plant.A @ L + plant.B @ D
        else:
            C, D = -np.hstack([K_sums, K_x]), np.zeros(plant.D.T.shape)
            own, of_u, of_y = plant.A - L @ plant.C, plant.B - L @ plant.D, L
        A = block_diagonal(np.eye(len(S)) * bool(dt), own)
        A[len(S) :] += of_u @ C
        return Linear(A, np.vstack([sums, of_y]), C, D)

    def truncations(self, first: int) -> Iterator[Linear]:
        """Reduced controllers by ascending order, starting with `first` states besides the integrators."""
        full, n = self.controller(), len(self.plant.A)
        X, identity = self._X[:n, :n], np.eye(len(full.A) - n)
        weights = [X, X - self._X[:n, n:] @ np.linalg.solve(self._X[n:, n:], self._X[n:, :n])] if len(identity) else [X]
        ways = [
            Balanced.of(self.plant.system, (symmetric_root(self._Y), symmetric_root(weight))).part for weight in weights
        ]
        for order in range(first, max(len(way.left) for way in ways) + 1):
            for _, right, left in (way for way in ways if order <= len(way.left)):
                yield full.projected(block_diagonal(identity, right[:, :order]), block_diagonal(identity, left[:order]))
        yield full


def _riccati(
    A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, cross: np.ndarray, dt: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The stabilising X of a regulator, and its gain."""
    if not len(A):
        return A, B.T
    weight = symmetric_part(inverse(R))
    free, rest = A - B @ weight @ cross.T, symmetric_part(Q - cross @ weight @ cross.T)
    if not dt:
        for care in (0, 1):
            if not isinstance(
                found := solve_steady(SmallRiccati(free.T, rest, B, weight, 0 * A), 1e-9, care), Breakdown
            ):
                return found.Y[0], weight @ (B.T @ found.Y[0] + cross.T)
        raise InputError(NO_SOLUTION)
    for X in _sampled_solutions(free, B, rest, R):
        K = np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A + cross.T)
        if np.isfinite(K).all() and np.abs(np.linalg.eigvals(A - B @ K)).max() < 1 - 1e3 * EPS:
            return X, K
    raise InputError(
        f"{NO_SOLUTION}, or the sample time {dt:g} is too long: samples cannot tell modes apart whose frequencies "
        f"differ by a multiple of {2 * np.pi / dt:.4g}"
    )


def _sampled_solutions(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> Iterator[np.ndarray]:
    """Candidates for the solution of the discrete Riccati equation.

    The first is by doubling (Anderson, International Journal of Control 28, 1978), which needs Q to see every
    unstable mode.
    """
    F, G, X = A, B @ np.linalg.solve(R, B.T), Q
    with np.errstate(all="ignore"):
        for _ in range(MOST_DOUBLINGS):
            W = inverse(np.eye(len(A)) + G @ X)
            F, G, X = F @ W @ F, symmetric_part(G + F @ W @ G @ F.T), symmetric_part(X + F.T @ X @ W @ F)
            if not np.sqrt(EPS) < frobenius(F) < 1 / EPS:
                break
    if np.isfinite(X).all():
        yield X
    try:
        yield scipy.linalg.solve_discrete_are(A, B, Q, R)
    except (np.linalg.LinAlgError, ValueError):
        return

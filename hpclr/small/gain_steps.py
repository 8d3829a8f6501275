"""Y G at many equal steps of a `SmallRiccati`, without Y itself.

The increments Z S Zᵀ of Y all have the rank of the first, and the flow that is centred at Y changes only within the
range of its Ĝ. So a step costs one product of Φ with a thin matrix (Chandrasekhar's recursion). Exact states come in
now and then, and show whether it has drifted.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from hpclr.small.flow import TAYLOR_REACH, Flow, short_flow
from hpclr.small.matrices import EPS, frobenius
from hpclr.small.riccati import SmallRiccati, SmallSolution

WORTHWHILE_ORDER = 30  # below this, whole steps cost no more
MOST_CALLS = 100  # between two exact states
KEPT_FLOWS = 3
SAME_LENGTH = 1e-9


class Drifted(Exception):
    """The recursion has missed an exact state."""


class _Recursion(NamedTuple):
    """The centred flow has Φ − M Fᵀ and Ĝ = F N Fᵀ. The next increment is Z S Zᵀ."""

    Phi: np.ndarray
    F: np.ndarray
    M: np.ndarray
    N: np.ndarray
    Z: np.ndarray
    S: np.ndarray

    @classmethod
    def start(cls, flow: Flow, Y: np.ndarray) -> _Recursion:
        centred = flow.centred_at(Y)
        Z, S = _factors(centred.Q, frobenius(Y))
        F, N = _factors(0 * Y if centred.G is None else centred.G, 0.0)
        return cls(centred.Phi, F, np.zeros_like(F), N, Z, S)

    def next(self) -> _Recursion:
        Phi, F, M, N, Z, S = self
        seen = F.T @ Z
        moved, weighted = Phi @ Z - M @ seen, N @ seen
        S = np.linalg.solve(np.eye(len(S)) + S @ (seen.T @ weighted), S)
        update = S @ weighted.T
        return _Recursion(Phi, F, M + moved @ update, N - weighted @ update, moved, S)


def _factors(matrix: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    kept = np.abs(values) > 16 * EPS * max(size, frobenius(values))
    return vectors[:, kept], np.diag(values[kept])


class Position(NamedTuple):
    """`Y` is exact at `exact_at`, which is now unless there is a `recursion`."""

    Y: np.ndarray
    exact_at: float
    product: np.ndarray  # Y B, now
    step: float = 0.0
    calls: int = 0  # with this step
    recursion: _Recursion | None = None


class GainSteps:
    """Y B along the `solution`. Without its `equation` all steps are whole. `rtol` is the drift that is allowed."""

    def __init__(self, solution: SmallSolution, equation: SmallRiccati | None, B: np.ndarray, rtol: float) -> None:
        self._solution, self._B, self._rtol = solution, B, rtol
        self._equation = equation if len(B) >= WORTHWHILE_ORDER else None
        self._flows: dict[float, Flow] = {}
        self._largest = 0.0
        Y = solution.at(0.0)
        self.start = Position(Y, 0.0, Y @ B)

    @functools.cached_property
    def _balanced(self) -> tuple[SmallRiccati, np.ndarray]:
        assert self._equation is not None
        units = self._equation.balanced_units()
        return self._equation.in_units(units), units[:, None]

    def follow(self, position: Position, times: np.ndarray) -> tuple[list[np.ndarray], Position]:
        """Y B at the equidistant `times`, of which the first is that of `position`."""
        step, products = (times[-1] - times[0]) / (len(times) - 1), [position.product]
        calls = position.calls + 1 if abs(step - position.step) <= SAME_LENGTH * step else 0
        step = position.step if calls else step
        if not calls % MOST_CALLS:
            position = self.exact(position, times[0])
        if self._equation is None:
            Y = position.Y
            for start, stop in zip(times, times[1:], strict=False):
                Y = self._solution.advance(Y, start, stop)
                products.append(Y @ self._B)
            return products, Position(Y, times[-1], products[-1])
        units = self._balanced[1]
        recursion = position.recursion or _Recursion.start(self._flow(step), position.Y / units / units.T)
        B, product = units * self._B, position.product
        for _ in times[1:]:
            product = product + units * (recursion.Z @ (recursion.S @ (recursion.Z.T @ B)))
            products.append(product)
            recursion = recursion.next()
        if not np.isfinite(product).all():
            raise Drifted
        self._largest = max(self._largest, frobenius(product))
        return products, position._replace(product=product, step=step, calls=calls, recursion=recursion)

    def exact(self, position: Position, t: float) -> Position:
        if position.recursion is None:
            return position
        Y = self._solution.advance(position.Y, position.exact_at, t)
        if not frobenius(Y @ self._B - position.product) <= self._rtol * self._largest:
            raise Drifted
        return position._replace(Y=Y, exact_at=t, product=Y @ self._B, recursion=None)

    def _flow(self, step: float) -> Flow:
        """Steps mostly double, so the last flows are the start of the next."""
        equation = self._balanced[0]
        for length in sorted(self._flows, reverse=True):
            doublings, flow = np.log2(step / length), self._flows[length]
            if abs(doublings - round(doublings)) < SAME_LENGTH and doublings > -0.5:
                break
        else:
            doublings = np.ceil(np.log2(max(equation.rate * step / TAYLOR_REACH, 1)))
            length = step / 2**doublings
            flow = short_flow(equation, length)
        for _ in range(round(doublings)):
            self._keep(length, flow)
            length, flow = 2 * length, flow.doubled()
        self._keep(length, flow)
        return flow

    def _keep(self, length: float, flow: Flow) -> None:
        self._flows.pop(length, None)
        self._flows = dict([*self._flows.items(), (length, flow)][-KEPT_FLOWS:])

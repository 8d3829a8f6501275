"""Many equal steps of a `SmallRiccati` by updates of low rank: for all of Y, or more cheaply for the gain Y B alone.

The increments Z S Zᵀ of Y all have the rank of the first, and the flow that is centred at Y changes only within the
range of its Ĝ. So a step costs one product of Φ with a thin matrix. This is the Chandrasekhar recursion of Morf, Sidhu
and Kailath, IEEE Transactions on Automatic Control 19 (1974). It does not correct its own rounding errors, so its
results must be compared with exact states now and then.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np

from hpclr.small.flow import TAYLOR_REACH, Flow, short_flow
from hpclr.small.matrices import EPS, congruence, frobenius, leading_root, symmetric_part
from hpclr.small.riccati import SmallRiccati, SmallSolution
from hpclr.small.steps import SAME_LENGTH, halvings

NOISE = 16 * EPS  # eigenvalues below this share of a norm are rounding errors
LOW_RANK = 0.3  # up to this share of the order, updates of all of Y cost less than whole steps
WORTHWHILE_ORDER = 30  # below this, whole steps cost no more than those of the gain
WORTH_RESTRICTING = 300  # the order from which a step costs more than the search for a smaller equation
MOST_CALLS = 100  # of `GainSteps.follow`, between two exact states
KEPT_BYTES = 2e8  # of flows. The step size mostly doubles or halves, so the latest serve again


class Drifted(Exception):
    """The recursion has missed an exact state."""


class _Recursion(NamedTuple):
    """The next step adds Z S Zᵀ to Y. The flow that is centred at Y has Φ = `Phi` − M Fᵀ and Ĝ = F N Fᵀ."""

    Phi: np.ndarray
    F: np.ndarray
    M: np.ndarray
    N: np.ndarray
    Z: np.ndarray
    S: np.ndarray

    @classmethod
    def start(cls, flow: Flow, Y: np.ndarray, most_rank: float = np.inf) -> _Recursion | None:
        centred = flow.centred_at(Y)
        Z, S = _factors(centred.Q, frobenius(Y))
        if len(S) > most_rank:
            return None
        F, N = (Z[:, :0], S[:0, :0]) if centred.G is None else _factors(centred.G, 0.0)
        return cls(centred.Phi.astype(float, copy=False), F, np.zeros_like(F), N, Z, S)

    def next(self) -> _Recursion:
        Phi, F, M, N, Z, S = self
        seen = F.T @ Z
        moved, weighted = Phi @ Z - M @ seen, N @ seen
        S = np.linalg.solve(np.eye(len(S)) + S @ (seen.T @ weighted), S)
        update = S @ weighted.T
        return _Recursion(Phi, F, M + moved @ update, N - weighted @ update, moved, S)


def _factors(matrix: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
    """Z and S with `matrix` = Z S Zᵀ, without what is noise beside its norm or `size`."""
    matrix = matrix.astype(float, copy=False)
    root = leading_root(matrix, noise := NOISE * max(size, frobenius(matrix)))
    if frobenius(matrix - root @ root.T) <= len(matrix) * noise:  # it is semidefinite, which spares the eigenvalues
        return root, np.eye(root.shape[1])
    values, vectors = np.linalg.eigh(matrix)
    kept = np.abs(values) > NOISE * max(size, frobenius(values))
    return vectors[:, kept], np.diag(values[kept])


def equal_steps(flow: Flow, Y: np.ndarray, count: int) -> list[np.ndarray]:
    """Y after each of `count` steps of the `flow`. Empty if the increments are not of low rank."""
    recursion, states = _Recursion.start(flow, Y, LOW_RANK * len(Y)), list[np.ndarray]()
    while recursion and len(states) < count:
        Y = Y + recursion.Z @ recursion.S @ recursion.Z.T
        states.append(Y)
        recursion = recursion.next()
    return states


def restricted(equation: SmallRiccati, states: np.ndarray, share: float) -> tuple[SmallRiccati, np.ndarray] | None:
    """The equation for Ŷ in Y = W Ŷ Wᵀ, and W, which spans all but a `share` of each of the `states`.

    None if that saves little.
    """
    if len(equation.H) < WORTH_RESTRICTING or equation.may_escape:
        return None
    units = equation.balanced_units()[:, None]
    e, states = equation.in_units(units[:, 0]), states / units / units.T
    root = leading_root(sum(Y / (frobenius(Y) or 1.0) for Y in (e.Q, *states)), share / len(e.H) ** 0.5)
    if not 0 < root.shape[1] < 3 / 4 * len(root):
        return None
    W = np.linalg.qr(root)[0]
    Q, Y0 = (congruence(W.T, M) for M in (e.Q, e.Y0))
    return SmallRiccati(W.T @ e.H @ W, Q, W.T @ e.G, e.S, Y0), W * units


class Position(NamedTuple):
    """Where `GainSteps` stands. `Y` is the last exact state, from the time `exact_at`; a `recursion` has gone on."""

    Y: np.ndarray
    exact_at: float
    product: np.ndarray  # Y B, now
    step: float = 0.0
    calls: int = 0  # since that state
    recursion: _Recursion | None = None
    increments: tuple[tuple[np.ndarray, np.ndarray], ...] = ()  # Z S and Z of each step since then


class GainSteps:
    """Follows Y B along a `solution`, and raises `Drifted` if that errs by more than `rtol` of its largest norm.

    Without the `equation`, every step is a whole one of the `solution`.
    """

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
        is_same = abs(step - position.step) <= SAME_LENGTH * step
        step = position.step if is_same else step
        if position.calls >= MOST_CALLS or sum(Z.shape[1] for _, Z in position.increments) > 4 * len(self._B):
            position = self.exact(position, times[0])
        if self._equation is None:
            Y = position.Y
            for start, stop in itertools.pairwise(times):
                Y = self._solution.advance(Y, start, stop)
                products.append(Y @ self._B)
            return products, Position(Y, times[-1], products[-1])
        units = self._balanced[1]
        recursion, increments = position.recursion if is_same else None, list(position.increments)
        if recursion is None:
            left, right = (np.hstack([units[:, :0], *(pair[k] for pair in increments)]) for k in (0, 1))
            recursion = _Recursion.start(
                self._flow(step), position.Y / units / units.T + symmetric_part(left @ right.T)
            )
        assert recursion is not None
        B, product = units * self._B, position.product
        for _ in times[1:]:
            increments.append((recursion.Z @ recursion.S, recursion.Z))
            product = product + units * (increments[-1][0] @ (recursion.Z.T @ B))
            products.append(product)
            recursion = recursion.next()
        if not np.isfinite(product).all():
            raise Drifted
        self._largest = max(self._largest, frobenius(product))
        return products, Position(
            position.Y, position.exact_at, product, step, position.calls + 1, recursion, (*increments,)
        )

    def exact(self, position: Position, t: float) -> Position:
        """The same position, at the time t, with an exact Y, against which the recursion is checked."""
        if position.recursion is None:
            return position
        Y = self._solution.advance(position.Y, position.exact_at, t)
        if not frobenius(Y @ self._B - position.product) <= self._rtol * self._largest:
            raise Drifted
        return Position(Y, t, Y @ self._B)

    def _flow(self, step: float) -> Flow:
        """The flow over `step`, by doubling one that was kept if there is a suitable one."""
        equation = self._balanced[0]
        for length in sorted(self._flows, reverse=True):
            doublings, flow = np.log2(step / length), self._flows[length]
            if abs(doublings - round(doublings)) < SAME_LENGTH and doublings > -0.5:
                break
        else:
            doublings = halvings(equation.rate * step / TAYLOR_REACH)
            length = step / 2**doublings
            flow = short_flow(equation, length)
        for _ in range(round(doublings)):
            self._keep(length, flow)
            length, flow = 2 * length, flow.doubled()
        self._keep(length, flow)
        return flow

    def _keep(self, length: float, flow: Flow) -> None:
        self._flows.pop(length, None)
        self._flows = dict([*self._flows.items(), (length, flow)][-max(int(KEPT_BYTES / (3 * flow.Phi.nbytes)), 3) :])

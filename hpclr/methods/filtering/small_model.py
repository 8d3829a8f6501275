"""A measured system within one basis, and its filter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpclr.accuracy import ROUNDING, SOLVE_SHARE
from hpclr.equations.measured import Measured
from hpclr.equations.outputs import sized
from hpclr.equations.record import Record
from hpclr.equations.task import Task
from hpclr.equations.terms import Source
from hpclr.errors import ConvergenceError, InputError
from hpclr.krylov.any_space import AnyBasis
from hpclr.krylov.basis import bordered
from hpclr.linalg.block import Block, LinearMap, columns, join, random_block, width
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.qr import dominant_range
from hpclr.small.linear.filtering import Measurement, Track, Transition, track
from hpclr.small.linear.transitions import GAUSS, MOST_PIECES, Constant, Flow, chained, magnus_step, root_of
from hpclr.small.matrices import EPS, frobenius, symmetric_part


class Small(NamedTuple):
    """The system in the coordinates of a basis, with C for each time. `spread` is a factor of X0."""

    H: np.ndarray
    Q: np.ndarray
    B: np.ndarray
    C: np.ndarray
    x0: np.ndarray
    spread: np.ndarray

    def leading(self, size: int) -> Small:
        """Within the first columns of that basis."""
        H, Q, B, C, x0, spread = self
        return Small(H[:size, :size], Q[:size, :size], B[:size], C[..., :size], x0[:size], spread[:size])


class Filter:
    """Collective, as are all methods but `run`. All matrices are in the units of the task's form."""

    def __init__(self, task: Task, measured: Measured, record: Record, D: object, smooth: bool) -> None:
        form, self.task, self.record, self._smooth = task.form, task, record, smooth
        self.team, self.sensors, self.direct = form.team, measured.sensors, measured.direct
        self.noise, B, x0 = form.coefficients(Source, task.start)
        self.B, self.x0, self.X0 = B.U, x0.U, form.X0
        for matrix, name in ((self.noise, "Q"), (self.X0, "X0")):
            self._require_semidefinite(matrix, name)
        self._y, self._known = record.y, dict[object, np.ndarray]()
        if inputs := width(B.U):
            given = sized(0 if D is None else D, "D", (self.sensors.count, inputs), "outputs by inputs")
            passed = self.sensors.read(self.direct) + given
            self._y = record.y - np.einsum("kij,kj->ki", passed, record.u)
        self._pieces = self.team.on_root(record.input_pieces, SOLVE_SHARE * task.rtol)

    def _require_semidefinite(self, matrix: LinearMap, name: str) -> None:
        """A matrix is only probed here. Its projections are checked too."""
        if isinstance(matrix, LowRank):
            R = self.team.on_root(root_of, matrix.U.T @ matrix.U)
            self.team.on_root(_checked, R.T @ matrix.S @ R, name)
        else:
            probe = random_block(self.x0.layout, 4, seed=41)
            self.team.on_root(_checked, probe.T @ (matrix @ probe), name)

    def starts(self, most: int) -> Block | None:
        """Columns that span the noise, the inputs and the start. None if that takes over `most` for Q or for X0."""
        for matrix in (M for M in (self.X0, self.noise) if not isinstance(M, LowRank)):
            sample = matrix @ random_block(self.x0.layout, most + 1, seed=42)  # cheaper than factors that fail
            if width(dominant_range(sample, rtol=ROUNDING)[0]) > most:
                return None
        found = [self.task.form.factors(matrix, most) for matrix in (self.X0, self.noise)]
        if any(lost > ROUNDING for _, lost in found):
            return None
        (self.X0, _), (self.noise, _) = found
        spread, noise = (factors.U @ self.team.on_root(_root, factors.S) for factors, _ in found)
        self.initial = join([spread, self.x0])
        return join([noise, self.B, self.initial])

    def projected(self, basis: AnyBasis) -> Small:
        def covariance(matrix: LinearMap) -> np.ndarray:
            if not isinstance(matrix, LowRank):
                return self._bordered(matrix, basis)
            return (U := basis.coordinates(matrix.U)) @ matrix.S @ U.T

        if isinstance(self.X0, LowRank):
            spread = basis.coordinates(self.X0.U) @ self.team.on_root(_root, self.X0.S)
        else:
            spread = self.team.on_root(lambda X0: root_of(_checked(X0, "X0")), covariance(self.X0))
        Q, (B, x0) = self.team.on_root(_checked, covariance(self.noise), "Q"), map(basis.coordinates, (self.B, self.x0))
        return Small(basis.H, Q, B, self.read(basis.V), x0[:, 0], spread)

    def _bordered(self, matrix: LinearMap, basis: AnyBasis) -> np.ndarray:
        """Its projection. A kernel's products are dear, so only the new columns of the same basis take any."""
        known = self._known.get(key := (id(matrix), basis), np.zeros((0, 0)))
        if len(known) < basis.size:
            border = basis.coordinates(matrix @ columns(basis.dual, slice(len(known), None)))
            self._known[key] = bordered(known, border, border)
        return self._known[key]

    def sensor_range(self, most: int) -> Block:
        """Columns that span Cᵀ at all times."""
        rows, layout = self.sensors.rows, self.sensors.layout
        if rows.shape[0] > most:
            raise InputError(f"with a Q or an X0 of full rank, C may have at most {most} rows over all times")
        return Block(layout, rows.T.toarray()) * self.task.form.left.units.columns

    def read(self, states: Block) -> np.ndarray:
        return self.sensors.read(states * self.task.form.left.units.columns)

    def run(self, small: Small, transitions: list[Transition] | None = None) -> Track:
        """On rank 0 alone. The `transitions` are those of an A that varies."""
        record = self.record
        steps = transitions or map(Constant(small.H, small.Q, small.B).transition, record.gaps, self._pieces)
        measurements = (Measurement(y, C, record.R) for y, C in zip(self._y, small.C, strict=True))
        return track(small.x0, small.spread, zip(steps, measurements, strict=True), self._smooth)

    def transitions(self, basis: AnyBasis, small: Small) -> list[Transition] | None:
        """Where A varies: by steps that are halved until that changes nothing. The input is one more state."""
        side, team, record, size = self.task.form.left, self.team, self.record, len(small.H)
        if side.constant:
            return None
        Q, rtol = np.pad(small.Q, (0, 1)), SOLVE_SHARE * self.task.rtol

        def step(start: float, length: float) -> Flow:
            times = start + length * GAUSS
            samples = [basis.tested_rows(side.pencil(t).A @ basis.V) for t in times]

            def flow() -> Flow:
                wholes = [np.column_stack([H, small.B @ record.input(t)]) for H, t in zip(samples, times, strict=True)]
                return magnus_step([np.pad(H, [(0, 1), (0, 0)]) for H in wholes], Q, length)

            return team.on_root(flow)

        def over_gap(stop: float, gap: float) -> Transition:
            done, waiting = (np.eye(size + 1), 0 * Q), [(stop - gap, gap, step(stop - gap, gap))] if gap else []
            for _ in range(MOST_PIECES):
                if not waiting:
                    return Transition(done[0][:size, :size], root_of(done[1][:size, :size]), done[0][:size, size])
                start, length, rough = waiting.pop()
                halves = [(t, length / 2, step(t, length / 2)) for t in (start, start + length / 2)]
                fine = chained(halves[0][2], halves[1][2])
                if team.agree(_difference(done, rough, fine) <= rtol * (length / gap) ** 0.5):
                    done = chained(done, fine)
                else:
                    waiting += halves[::-1]
            raise ConvergenceError(f"A varies too fast to be followed between t = {stop - gap:g} and {stop:g}")

        return list(map(over_gap, record.t, record.gaps))


def _difference(before: Flow, rough: Flow, fine: Flow) -> float:
    """Relative, in the flow, the response to the input and the covariance."""
    flow, covariance = chained(before, fine)
    changes = rough[0] - fine[0], rough[1] - fine[1]
    shares = [
        np.abs(changes[0][:-1, :-1]).max() / max(np.abs(fine[0][:-1, :-1]).max(), 1),
        frobenius(changes[0][:-1, -1]) / (frobenius(flow[:-1, -1]) or 1),
        frobenius(changes[1]) / (frobenius(covariance) or 1),
    ]
    return float(np.max(shares))


def _root(S: np.ndarray) -> np.ndarray:
    """Of a core whose rows may be in any units."""
    sizes = np.sqrt(np.abs(np.diag(S)))[:, None]
    sizes = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(symmetric_part(S / sizes / sizes.T))
    is_kept = values > len(S) * EPS
    return sizes * vectors[:, is_kept] * np.sqrt(values[is_kept])


def _checked(covariance: np.ndarray, name: str) -> np.ndarray:
    values = np.linalg.eigvalsh(symmetric_part(covariance))
    if len(values) and values[0] < -(EPS**0.5) * values[-1]:
        raise InputError(f"{name} has a negative eigenvalue, but a covariance must be positive semidefinite")
    return symmetric_part(covariance)

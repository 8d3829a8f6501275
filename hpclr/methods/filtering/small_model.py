"""A measured system within one basis, and its filter."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpclr.accuracy import ROUNDING, SOLVE_SHARE
from hpclr.equations.measured import Measured
from hpclr.equations.outputs import sized
from hpclr.equations.record import Record
from hpclr.equations.task import Task
from hpclr.equations.terms import Source
from hpclr.errors import InputError
from hpclr.krylov.any_space import AnyBasis
from hpclr.krylov.basis import DEFLATION, bordered
from hpclr.linalg.block import Block, LinearMap, column_norms, columns, join, random_block, width
from hpclr.linalg.covariance import semidefinite
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.qr import dominant_range
from hpclr.small.general import Series
from hpclr.small.linear.filtering import Measurement, Track, Transition, track
from hpclr.small.linear.transitions import GAUSS, Constant, Flow, halved, magnus_step, root_of
from hpclr.small.matrices import EPS, symmetric_part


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
            self.team.on_root(semidefinite, R.T @ matrix.S @ R, name)
        else:
            probe = random_block(self.x0.layout, 4, seed=41)
            self.team.on_root(semidefinite, probe.T @ (matrix @ probe), name)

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
            spread = self.team.on_root(lambda X0: root_of(semidefinite(X0, "X0")), covariance(self.X0))
        Q, (B, x0) = (
            self.team.on_root(semidefinite, covariance(self.noise), "Q"),
            map(basis.coordinates, (self.B, self.x0)),
        )
        return Small(basis.H, Q, B, self.read(basis.V), x0[:, 0], spread)

    def _bordered(self, matrix: LinearMap, basis: AnyBasis) -> np.ndarray:
        """Its projection. A kernel's products are dear, so only the new columns of the same basis take any."""
        known = self._known.get(key := (id(matrix), basis), np.zeros((0, 0)))
        if len(known) < basis.size:
            border = basis.coordinates(matrix @ columns(basis.dual, slice(len(known), None)))
            self._known[key] = bordered(known, border, border)
        return self._known[key]

    def marks(self) -> list[Block]:
        """Products by which Q and X0 can be known again. The user's `Operator` may change, and stay the same object."""
        return [matrix @ random_block(self.x0.layout, 1, seed=45) for matrix in (self.noise, self.X0)]

    def sensor_range(self, most: int) -> Block:
        """Columns that span Cᵀ at all times."""
        rows, layout = self.sensors.rows, self.sensors.layout
        if rows.shape[0] > most:
            raise InputError(f"with a Q or an X0 of full rank, C may have at most {most} rows over all times")
        return Block(layout, rows.T.toarray()) * self.task.form.left.units.columns

    def read(self, states: Block) -> np.ndarray:
        return self.sensors.read(states * self.task.form.left.units.columns)

    def constant_transitions(self, small: Small) -> Iterator[Transition]:
        """They are computed as they are asked for, which is on rank 0 alone."""
        yield from map(Constant(small.H, small.Q, small.B).transition, self.record.gaps, self._pieces)

    def run(self, small: Small, transitions: list[Transition] | None = None) -> Track:
        """On rank 0 alone. The `transitions` are those of an A that varies."""
        record = self.record
        steps = transitions or self.constant_transitions(small)
        measurements = (Measurement(y, C, record.R) for y, C in zip(self._y, small.C, strict=True))
        return track(small.x0, small.spread, zip(steps, measurements, strict=True), self._smooth)

    def transitions(self, basis: AnyBasis, small: Small, varying: Series | None, rtol: float) -> list[Transition]:
        """Where A varies, and has this projection if one is known. The input is one more state."""
        side, record, size = self.task.form.left, self.record, len(small.H)
        Q = np.pad(small.Q, (0, 1))

        def step(start: float, length: float) -> Flow:
            times = start + length * GAUSS
            if varying:
                samples = [varying.at(np.array([t]), t)[0] for t in times - self.task.start]
            else:
                samples = [basis.tested_rows(side.pencil(t).A @ basis.V) for t in times]

            def flow() -> Flow:
                wholes = [np.column_stack([H, small.B @ record.input(t)]) for H, t in zip(samples, times, strict=True)]
                return magnus_step([np.pad(H, [(0, 1), (0, 0)]) for H in wholes], Q, length)

            return self.team.on_root(flow)

        def over_gap(stop: float, gap: float) -> Transition:
            flow, gathered = halved(step, stop - gap, gap, rtol, self.team.agree) if gap else (np.eye(size + 1), 0 * Q)
            return Transition(flow[:size, :size], root_of(gathered[:size, :size]), flow[:size, size])

        return list(map(over_gap, record.t, record.gaps))

    def bytes(self, size: int) -> float:
        """A factor for each time, in two tracks and in the smoother's rotations."""
        return 32.0 * len(self.record.t) * size**2


def spans(basis: AnyBasis, block: Block) -> bool:
    """Collective."""
    rest, whole = map(column_norms, (block - basis.V @ basis.coordinates(block), block))
    return bool((rest <= DEFLATION * whole).all())


def _root(S: np.ndarray) -> np.ndarray:
    """Of a core whose rows may be in any units."""
    sizes = np.sqrt(np.abs(np.diag(S)))[:, None]
    sizes = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(symmetric_part(S / sizes / sizes.T))
    is_kept = values > len(S) * EPS
    return sizes * vectors[:, is_kept] * np.sqrt(values[is_kept])

"""A system with noise whose outputs are measured at discrete times. Its `Form` is that of the unmeasured covariance."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import scipy.sparse

from hpclr.equations.base import Form, initial_value
from hpclr.equations.coefficients import Coefficient
from hpclr.equations.control import tall_factor, weighted_square
from hpclr.equations.descriptor import admissible_state
from hpclr.equations.functions import of_time, require_constant
from hpclr.equations.kinds import Equation, source_term
from hpclr.equations.side import FindUnits, Side, plain_units
from hpclr.equations.system import System
from hpclr.equations.transfer import digest_of, evened
from hpclr.errors import AccuracyWarning, InputError
from hpclr.linalg.block import Block, LinearMap, as_block, is_number, random_block, real_array, width, zeros
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.operators import is_function_of_time
from hpclr.parallel.layout import Layout
from hpclr.parallel.team import Comm
from hpclr.solves.descriptor.mass import SingularMass
from hpclr.units.find import Terms


class Sensors:
    """Collective, as are all methods. C at each of the times. It is held sparse, for sensors that move."""

    def __init__(self, C: object, times: np.ndarray, layout: Layout) -> None:
        given, self.layout = of_time(C, "C", is_square=False), layout
        values = (given(float(t)) for t in times) if is_function_of_time(given) else [given]
        parts = [scipy.sparse.csr_matrix(tall_factor(value, "C", layout, transposed=True).local.T) for value in values]
        if len({part.shape[0] for part in parts}) > 1:
            raise InputError("C changes its number of rows; keep them all, and give NaN in y for a sensor that is off")
        self.count, self._times, self.rows = parts[0].shape[0], len(times), scipy.sparse.vstack(parts, "csr")

    def read(self, states: Block) -> np.ndarray:
        """C times the `states`, for each time."""
        found = self.layout.team.sum(self.rows @ states.local).reshape(-1, self.count, width(states))
        return np.broadcast_to(found, (self._times, *found.shape[1:]))

    def sample(self) -> Block:
        """As Cᵀ, with each sensor summed over the times."""
        sums = scipy.sparse.vstack([scipy.sparse.identity(self.count)] * (self.rows.shape[0] // self.count))
        return Block(self.layout, (self.rows.T @ sums).toarray())


class Measured(Equation):
    """The form has three sources, so that all are put in its units and on its constraints: the noise, B for a known
    input, and E x0. `direct` is what the constraints add to the state for each known input, in the user's units.
    """

    def __init__(self, system: System, Q: object, x0: Any, X0: Any, has_input: bool, t: np.ndarray, comm: Comm) -> None:
        super().__init__(system.A, system.E, X0, comm)
        for name, value in {"B": system.B, "D": system.D, "Q": Q, "x0": x0}.items():
            require_constant(value, name)
        self._system, self._Q, self._x0, self._has_input, self._t = system, Q, x0, has_input, t

    def form(self, t0: float, find: FindUnits = plain_units) -> Form:
        matrices, system = self._matrices(t0), self._system
        if matrices.propagator or not getattr(matrices.A(t0), "has_transpose", True):
            raise InputError("a matrix-free A must be an Operator with a transpose")
        layout = matrices.layout
        self.sensors = Sensors(system.C, self._t, layout)
        noise, X0 = weighted_square(system.B, self._Q, "BQ", layout, False), initial_value(self._X0, layout)
        B = tall_factor(system.B, "B", layout) if self._has_input else zeros(layout)
        x0 = np.full(layout.size, real_array(self._x0, "x0")) if is_number(self._x0) else self._x0
        if width(x0 := as_block(x0, "x0", layout)) != 1:
            raise InputError(f"x0 has {width(x0)} columns, but must be a vector")

        sizes = Terms([Coefficient(lambda M: M, noise)], [Coefficient(evened, self.sensors.sample())], X0=X0)
        side = Side(matrices, units := find(matrices, sizes))
        self.direct = 0 * B
        if side.singular:
            self._warn_of_direct_noise(noise, side, side.singular)
            Z = self._direct_part(B * units.rows, side.singular) if self._has_input else None
            x0 = admissible_state(x0 * (1 / units.columns), side.singular, Z) * units.columns
            self.direct = self.direct if Z is None else Z * units.columns
        sources = noise, LowRank(B), LowRank(matrices.E @ x0 if matrices.E else x0)
        terms = (source_term(Coefficient(lambda M: M, source), side, side) for source in sources)
        return Form("assimilate", side, side, [*terms], X0, True)

    def digest(self, t0: float) -> tuple[object, ...]:
        """Collective. Changes whenever A or E does. It is empty if that cannot be told."""
        matrices = self._matrices(t0)
        return digest_of(matrices, []) if matrices.constant and not matrices.propagator else ()

    def _warn_of_direct_noise(self, noise: LinearMap, side: Side, mass: SingularMass) -> None:
        C, samples = self.sensors.sample() * side.units.columns, noise @ random_block(side.layout, 2, seed=37)
        if mass.direct_response(samples * side.units.rows, lambda Z: C.T @ Z)[1][0] >= 0 and not side.layout.team.rank:
            message = "the noise reaches the sensors directly, through the constraints; that part is left out"
            warnings.warn(message, AccuracyWarning, stacklevel=6)

    @staticmethod
    def _direct_part(B: Block, mass: SingularMass) -> Block:
        Z, [order] = mass.direct_response(B, lambda Z: Z.local)
        if order > 0:
            raise InputError("through the constraints of the singular E, the state depends on a derivative of u")
        return Z

"""A system as a map from its inputs to its outputs. Its `Form` has B Bᵀ for Q, and Cᵀ C for P."""

from __future__ import annotations

import hashlib
from typing import NamedTuple

import numpy as np

from hpclr.equations.base import Form
from hpclr.equations.coefficients import Coefficient
from hpclr.equations.control import tall_factor
from hpclr.equations.kinds import Equation, source_term
from hpclr.equations.outputs import sized, whole_array
from hpclr.equations.side import FindUnits, Matrices, Side, plain_units
from hpclr.equations.system import System
from hpclr.equations.terms import Quadratic, Source
from hpclr.errors import InputError
from hpclr.linalg.block import Block, column_norms, join, random_block, width
from hpclr.linalg.lowrank import LowRank, zero
from hpclr.linalg.operators import Propagator, is_function_of_time
from hpclr.parallel.team import Comm
from hpclr.units.find import Terms
from hpclr.units.units import Scaling


class Ports(NamedTuple):
    """E⁻¹ B and Cᵀ, in the form's units. The response also has the `polynomial` in s, lowest power first."""

    inputs: Block
    outputs: Block
    polynomial: list[np.ndarray]


class Transfer(Equation):
    """The inputs are those of the `system`, of which there are `controls`, and then the columns of `disturbance`."""

    def __init__(self, system: System, comm: Comm, disturbance: object = None) -> None:
        super().__init__(system.A, system.E, None, comm)
        for name, value in (vars(system) | {"disturbance": disturbance}).items():
            if is_function_of_time(value) and not isinstance(value, Propagator):
                raise InputError(f"{name} is a function of t, but a frequency response needs a constant system")
        self._system, self._disturbance = system, disturbance

    def form(self, t0: float, find: FindUnits = plain_units) -> Form:
        matrices, system = self._matrices(t0), self._system
        if matrices.propagator or not getattr(matrices.A(t0), "has_transpose", True):
            raise InputError("a matrix-free A must be an Operator with a transpose")
        B, C = tall_factor(system.B, "B", matrices.layout), tall_factor(system.C, "C", matrices.layout, transposed=True)
        if not (width(B) and width(C)):
            raise InputError(f"the system has no {'outputs' if width(B) else 'inputs'}")
        self.controls, shape = width(B), (width(C), width(B))
        D = sized(0 if system.D is None else system.D, "D", shape, "outputs by inputs")
        B = (
            B
            if self._disturbance is None
            else join([B, tall_factor(self._disturbance, "disturbance", matrices.layout)])
        )
        self.given_feedthrough = np.pad(D, [(0, 0), (0, width(B) - self.controls)])

        units = find(matrices, Terms([Coefficient(evened, B)], [Coefficient(evened, C)]))
        side, scaling = Side(matrices, units), Scaling(units, units)
        self._polynomial = [self.given_feedthrough]
        if side.singular:
            self._polynomial = side.singular.polynomial_part(B * units.rows, C * units.columns) or [
                0 * self.given_feedthrough
            ]
            self._polynomial[0] = self._polynomial[0] + self.given_feedthrough
        source = source_term(Coefficient(LowRank, B), side, side)
        sink = Quadratic(Coefficient(scaling.sink, LowRank(C)))
        return Form("transfer", side, side, [source, sink], zero(side.layout), True)

    def digest(self) -> tuple[object, ...]:
        """Collective. Changes whenever this rank's part of a matrix does."""
        matrices, system = self._matrices(0.0), self._system
        if matrices.propagator:
            return ()
        layout = matrices.layout
        blocks = [tall_factor(system.B, "B", layout), tall_factor(system.C, "C", layout, transposed=True)]
        blocks += [] if self._disturbance is None else [tall_factor(self._disturbance, "disturbance", layout)]
        arrays = [*(block.local for block in blocks), whole_array(0 if system.D is None else system.D, "D")]
        return digest_of(matrices, arrays)

    def ports(self, form: Form) -> Ports:
        """The input and output matrices in the units of `form`, which is the last form made or an equivalent one."""
        [source], [sink] = form.coefficients(Source, 0.0), form.coefficients(Quadratic, 0.0)
        return Ports(source.U, sink.U, self._polynomial)


def digest_of(matrices: Matrices, arrays: list[np.ndarray]) -> tuple[object, ...]:
    """Collective. A hash of the `arrays`, and of a constant A and E through their products with a random vector."""
    probe = random_block(matrices.layout, 1, seed=12)
    arrays = [*arrays, *((M @ probe).local for M in (matrices.A(0.0), matrices.E) if M is not None)]
    return matrices.layout.team, *((M.shape, hashlib.blake2b(M.tobytes()).digest()) for M in arrays)


def evened(factor: Block) -> LowRank:
    """F Fᵀ with the columns of F normalised, so that the states' units ignore those of the inputs and outputs."""
    norms = column_norms(factor)
    return LowRank(factor * (1 / np.where(norms > 0, norms, 1)))

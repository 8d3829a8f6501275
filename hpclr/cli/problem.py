"""From flags to an equation."""

from __future__ import annotations

import os
import warnings
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from hpclr.cli.reference import Table, reference_from
from hpclr.cli.slips import is_number
from hpclr.equations.control import weighted_square
from hpclr.equations.kinds import Equation, Lyapunov, Riccati
from hpclr.equations.regulator import Filter, Regulator
from hpclr.equations.system import System
from hpclr.errors import InputError
from hpclr.io.system import NONE, Reader, counts, output_roles, own_system, refuse_damping
from hpclr.io.unused import Role, UnusedWarning, exactly, factor_of, in_place_of_identity, weight_of
from hpclr.linalg.block import Block
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.operators import shape_of
from hpclr.models.catalogue import MODELS, model
from hpclr.parallel.layout import Layout
from hpclr.parallel.runtime import PETSc
from hpclr.parallel.team import WORLD

LARGEST_SMALL_WEIGHT = 5000


def read_flagged_system(reader: Reader, spec: str | None, arguments: Namespace, skipped: str = "") -> System:
    """Collective. `SYSTEM`, with the matrices that flags replace."""
    flags = {name: getattr(arguments, name) for name in "AEBCDMK"}
    if spec is None and not (flags["A"] or flags["M"] or flags["K"]):
        raise InputError("name a SYSTEM, or give its matrices with --A, --B and --C, or with --M, --K, --B and --C")
    is_model = spec and (spec.partition(":")[0] in MODELS or "=" in spec.partition(":")[2]) and not os.path.exists(spec)
    own = None if is_model else own_system(spec, WORLD)
    if not (own or (spec and is_model)):
        reader.find(spec, flags, skipped)
        return reader.system(arguments.rayleigh, arguments.damping_ratio)
    if flags["M"] or flags["K"]:
        raise InputError("--M and --K do not apply to a built-in model; replace its matrices with --E and --A")
    refuse_damping(arguments.rayleigh, arguments.damping_ratio)
    system = own or model(spec or "")
    layout = Layout.even(shape_of(system.A)[0], WORLD)
    for name, flag in flags.items():
        if flag == NONE and name != "A":
            system = replace(system, **{name: None})
            continue
        if flag:
            reader.open(name, flag)
        if flag and name != "D":
            matrix = reader.square(name, layout) if name in "AE" else reader.factor(name, layout, name == "C")
            system = replace(system, **{name: matrix})
    return reader.with_feedthrough(system)


def _transposed(matrix: Any) -> Any:
    return matrix.transpose(PETSc.Mat()) if isinstance(matrix, PETSc.Mat) else None if matrix is None else matrix.T


class Problem:
    """Collective. The equation that the flags describe, and a record of where its matrices came from."""

    def __init__(self, arguments: Namespace) -> None:
        self._arguments, self._reader = arguments, Reader(WORLD)
        self._record: dict[str, object] = {"system": arguments.system, "rayleigh": arguments.rayleigh}
        self._dual = getattr(arguments, "dual", False)
        self._is_lqr, self.t0 = arguments.command in ("lqr", "simulate"), getattr(arguments, "t0", 0.0)
        self._end = "terminal" if self._is_lqr else "initial"
        self.reference: float | np.ndarray | Table | None = None
        self._wanted = needed = "BC" if arguments.command != "lyapunov" else "C" if self._dual else "B"
        skipped = "" if arguments.D else "".join(name for name in "BC" if name not in needed)
        self._system = read_flagged_system(self._reader, arguments.system, arguments, skipped)
        self._layout = Layout.even(shape_of(self._system.A)[0], WORLD)
        # A Lyapunov equation without a source is fine if there is an initial value to propagate.
        if arguments.command == "lyapunov" and (arguments.start or arguments.start_factor) and not arguments.Q:
            needed = ""
        source = "C" if self._is_lqr or self._dual else "B"
        self._is_white = (
            arguments.command == "lyapunov"
            and bool(needed)
            and (arguments.modes is not None or getattr(arguments, needed) == NONE)
        )
        if (self._is_lqr or arguments.command == "kalman" or self._is_white) and getattr(self._system, source) is None:
            needed, self._record[source] = needed.replace(source, ""), "the identity, as there is none"
        for name in needed:
            if getattr(self._system, name) is None:
                raise self._reader.missing(name)
        self._record |= {"grid": self._system.grid, "dual": self._dual or None}
        self._record["damping_ratio"] = arguments.damping_ratio or None

    @property
    def record(self) -> dict[str, object]:
        """Where each matrix came from, and its shape."""
        sources = self._reader.sources
        shapes = {f"{name}_shape": list(source.shape) for name, source in sources.items()}
        given = {name: value for name, value in self._record.items() if value is not None}
        return given | {name: source.label for name, source in sources.items()} | shapes

    @property
    def jumps(self) -> np.ndarray:
        return np.unique(self.reference.times) if isinstance(self.reference, Table) else np.zeros(0)

    def read(self) -> tuple[Equation, Block | None]:
        """The equation and x₀."""
        found = self._equation(), self._state()
        self._warn_of_unused()
        return found

    def solver_options(self) -> dict[str, Any]:
        """The keyword arguments of `solve` that all commands share."""
        arguments = self._arguments
        tolerances = {name: getattr(arguments, name) for name in ("rtol", "atol", "residual")}
        return tolerances | {"span": (self.t0, arguments.T), "jumps": self.jumps, "progress": not arguments.quiet}

    def _state(self) -> Block | None:
        x0 = self._factor(spec, "x0") if (spec := getattr(self._arguments, "x0", None)) else None
        if x0 and x0.shape[1] != 1:
            raise InputError(f"x0 has {x0.shape[1]} columns, but must be one vector")
        return x0

    def _square(self, spec: str, name: str, default: str) -> PETSc.Mat:
        self._reader.open(name, spec, default)
        return self._reader.square(name, self._layout)

    def _factor(self, spec: str, name: str) -> Block:
        self._reader.open(name, spec)
        return self._reader.factor(name, self._layout, may_stay_sparse=False)

    def _weight_sizes(self) -> dict[str, int]:
        inputs, outputs = counts(self._system)
        inputs = inputs or self._layout.size
        by_outputs = self._dual or self._is_lqr
        return {"Q": outputs, "R": inputs} if by_outputs else {"Q": inputs, "R": outputs}

    def _weight(self, name: str, is_large: bool = False) -> float | np.ndarray | Block | PETSc.Mat | None:
        spec, reader = getattr(self._arguments, name), self._reader
        if spec is None:
            return None
        try:
            self._record[name] = float(spec)
            return float(spec)
        except ValueError:
            source = reader.open(name, spec, need=weight_of(self._weight_sizes()[name[-1]]))
        if is_large and source.shape != (1, 1):
            return reader.factor(name, self._layout) if 1 in source.shape else reader.square(name, self._layout)
        if max(source.shape) > LARGEST_SMALL_WEIGHT:
            raise InputError(
                f"{name} ({source.label}) is {source.shape[0]} × {source.shape[1]}: too large for a weight"
            )
        return reader.whole(name)

    def _read_reference(self) -> None:
        spec, outputs = self._arguments.reference, counts(self._system)[1]
        if spec and is_number(spec):
            self.reference = self._record["reference"] = float(spec)
        elif spec:
            fits = [(outputs, 1), (1, outputs), (1, 1)]
            source = self._reader.open("reference", spec, "r", need=lambda shape: [*fits, (shape[0], outputs + 1)])
            self.reference = reference_from(self._reader.whole("reference"), source.label, outputs, self.t0)

    def _start(self) -> float | LowRank | PETSc.Mat | None:
        """The initial or the terminal value."""
        spec, factor = self._arguments.start, self._arguments.start_factor
        if factor:
            return LowRank(self._factor(factor, f"{self._end}_factor"))
        if spec and is_number(spec) and not WORLD.on_root(os.path.isfile, spec):
            self._record[self._end] = float(spec)
            return float(spec)
        return spec and self._square(spec, self._end, "X0")

    def _equation(self) -> Equation:
        arguments, system, layout = self._arguments, self._system, self._layout
        start = self._start()
        noise = [self._square(spec, f"noise_{index + 1}", "N") for index, spec in enumerate(arguments.noise)]
        if self._is_lqr:
            self._read_reference()
            is_large = isinstance(system.C, PETSc.Mat | None)
            weights = (
                self._weight("Q", is_large),
                self._weight("R"),
                arguments.cross and self._factor(arguments.cross, "cross"),
            )
            more = arguments.gain_only, system.D, self.reference, self._weight("terminal_Q", is_large)
            return Regulator(system.A, (system.B, system.C, *weights), system.E, start, noise, None, *more)

        if system.D is not None and WORLD.rank == 0:
            message = (
                f"--D is not used: in a model with A it is the feedthrough, which does not enter {arguments.command}"
            )
            warnings.warn(message, UnusedWarning, stacklevel=1)
        A, E, *noise = (_transposed(M) if self._dual else M for M in (system.A, system.E, *noise))
        if arguments.command == "kalman":
            B, C = (_transposed(system.C), _transposed(system.B)) if self._dual else (system.B, system.C)
            Q, R = self._weight("Q", isinstance(B, PETSc.Mat | None)), self._weight("R")
            if arguments.cross:
                self._reader.open("cross", arguments.cross)
            return Filter(
                A,
                (B, C, Q, R, arguments.cross and self._reader.whole("cross")),
                E,
                start,
                noise,
                None,
                arguments.gain_only,
            )
        source, sink = "CB" if self._dual else "BC"

        def weighted(name: str, weight: str) -> Any:
            factor = getattr(system, name)
            if factor is None and not self._is_white:
                return None
            W = self._weight(weight, isinstance(factor, PETSc.Mat | None))
            return weighted_square(factor, W, name + weight, layout, transposed=name == "C", inverse=weight == "R")

        if arguments.command == "lyapunov":
            return Lyapunov(A, weighted(source, "Q"), E=E, X0=start, noise=noise)
        return Riccati(A, weighted(source, "Q"), weighted(sink, "R"), E=E, X0=start, noise=noise)

    def _warn_of_unused(self) -> None:
        """Warn of unread matrices whose names suggest a weight, a start value or noise. Call it once all is read."""
        arguments, system, states = self._arguments, self._system, self._layout.size
        is_lqr, square = self._is_lqr, exactly((states, states))
        roles = output_roles(system) if is_lqr else []
        for name, size in self._weight_sizes().items():
            if getattr(arguments, name, "") is None:
                roles.append(Role(name, weight_of(size), f"if it is the weight {name}, pass --{name} {{}}"))
        if is_lqr and arguments.Q is None:
            roles.append(Role("Q", square, "if it weighs the state, pass --Q {}, and give the system without its C"))
        if is_lqr and not arguments.cross:
            cross = exactly((states, counts(system)[0]))
            roles.append(Role("N|S", cross, "if it is the cross weight, pass --cross {}"))
        if not (arguments.start or arguments.start_factor):
            remedy = f"if it is the {self._end} value, pass --{self._end} {{}}"
            roles.append(Role("X0|P0" if not is_lqr else "Q_?[fT]|[XP]_?T", square, remedy))
        if not arguments.noise:
            roles.append(Role(r"N\d*", square, "if it is a noise matrix, pass --noise {}"))
        for name in self._wanted:
            if arguments.command == "kalman" and getattr(system, name) is None:
                roles += in_place_of_identity(name, states)
            elif not is_lqr and getattr(system, name) is None:
                need = factor_of(states, is_wide=name == "C")
                roles.append(
                    Role(f"(?i:{name})_?", need, f"if it belongs to the system, pass --{name} {{}}", letter=name)
                )
        self._reader.warn_of_unused(roles)

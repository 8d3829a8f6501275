"""From flags to an equation."""

from __future__ import annotations

import os
from argparse import Namespace
from typing import Any

from hpclr.equations.control import weighted_square
from hpclr.equations.kinds import Equation, Lyapunov, Riccati
from hpclr.equations.regulator import Regulator
from hpclr.equations.system import System
from hpclr.errors import InputError
from hpclr.io.sources import MatrixSource, open_matrix
from hpclr.io.system import find_sources, load_system, read_factor, read_square
from hpclr.linalg.block import real_array
from hpclr.linalg.lowrank import LowRank
from hpclr.models.catalogue import MODELS, model
from hpclr.parallel.layout import Layout
from hpclr.parallel.runtime import PETSc
from hpclr.parallel.team import WORLD

LARGEST_SMALL_WEIGHT = 5000


class Problem:
    """Collective. `record` says where each matrix came from."""

    def __init__(self, arguments: Namespace) -> None:
        self._arguments = arguments
        self.record: dict[str, Any] = {"system": arguments.system}
        self._dual = getattr(arguments, "dual", False)
        needed = "BC" if arguments.command != "lyapunov" else "C" if self._dual else "B"
        self._system = self._read_system(needed)
        self._layout = Layout.even(self._system.A.getSize()[0], WORLD)
        # A Lyapunov equation without a source is fine if there is an initial value to propagate.
        if arguments.command == "lyapunov" and (arguments.start or arguments.start_factor) and not arguments.Q:
            needed = ""
        if arguments.command == "lqr" and self._system.C is None:
            needed, self.record["C"] = "B", "the identity, as there is none"
        for name in needed:
            if getattr(self._system, name) is None:
                raise InputError(f"the matrix {name} is missing; put it in SYSTEM or name it with --{name} FILE[:name]")
        self.record |= {"grid": self._system.grid, "dual": self._dual or None}

    def _read_system(self, needed: str) -> System:
        spec = self._arguments.system
        overrides = {name: getattr(self._arguments, name) for name in "AEBC"}
        if spec and (spec.partition(":")[0] in MODELS or "=" in spec.partition(":")[2]) and not os.path.exists(spec):
            system = model(spec)
            self._layout = Layout.even(system.A.getSize()[0], WORLD)
            replaced = {
                name: self.square(flag, name) if name in "AE" else self.factor(flag, name, name == "C", True)
                for name, flag in overrides.items()
                if flag
            }
            return System(**vars(system) | replaced)
        if spec is None and not overrides["A"]:
            raise InputError("name a SYSTEM, or give its matrices with --A, --B and --C")
        sources = {name: found for name, found in find_sources(WORLD, spec, overrides).items() if name in "AE" + needed}
        self.record |= {name: source.label for name, source in sources.items()}
        return load_system(sources, WORLD)

    def _open(self, spec: str, name: str, default: str | None = None) -> MatrixSource:
        with WORLD.together():
            source = open_matrix(spec, default or name)
        self.record[name] = source.label
        return source

    def square(self, spec: str | None, name: str, default: str | None = None) -> Any:
        return spec and read_square(self._open(spec, name, default), name, self._layout)

    def factor(self, spec: str | None, name: str, is_wide: bool = False, may_stay_sparse: bool = False) -> Any:
        return spec and read_factor(self._open(spec, name), name, self._layout, is_wide, may_stay_sparse)

    def _weight(self, name: str, is_large: bool = False) -> Any:
        spec = getattr(self._arguments, name)
        if spec is None:
            return None
        try:
            self.record[name] = float(spec)
            return float(spec)
        except ValueError:
            source = self._open(spec, name)
        if is_large and source.shape != (1, 1):
            if min(source.shape) == 1:  # a diagonal
                diagonal = read_factor(source, name, self._layout, is_wide=source.shape[0] == 1)
                return diagonal.T if source.shape[0] == 1 else diagonal
            return read_square(source, name, self._layout)
        if max(source.shape) > LARGEST_SMALL_WEIGHT:
            raise InputError(
                f"{name} ({source.label}) is {source.shape[0]} × {source.shape[1]}: too large for a weight"
            )
        with WORLD.together():
            return real_array(source.rows(0, source.shape[0]), name)

    def equation(self) -> Equation:
        arguments, system, layout = self._arguments, self._system, self._layout
        end = "terminal" if arguments.command == "lqr" else "initial"
        start = self.square(arguments.start, end, "X0")
        if arguments.start_factor:
            start = LowRank(self.factor(arguments.start_factor, f"{end}_factor"))
        noise = [self.square(spec, f"noise_{index + 1}", "N") for index, spec in enumerate(arguments.noise)]
        if arguments.command == "lqr":
            weights = (
                self._weight("Q", isinstance(system.C, PETSc.Mat | None)),
                self._weight("R"),
                self.factor(arguments.cross, "cross"),
            )
            return Regulator(
                system.A, (system.B, system.C, *weights), system.E, start, noise, None, arguments.gain_only
            )

        A, E, *noise = (
            M.transpose(PETSc.Mat()) if self._dual and M is not None else M for M in (system.A, system.E, *noise)
        )
        source, sink = "CB" if self._dual else "BC"

        def weighted(name: str, weight: str) -> Any:
            factor = getattr(system, name)
            if factor is None:
                return None
            return weighted_square(
                factor,
                self._weight(weight, isinstance(factor, PETSc.Mat)),
                name + weight,
                layout,
                name == "C",
                weight == "R",
            )

        if arguments.command == "lyapunov":
            return Lyapunov(A, weighted(source, "Q"), E=E, X0=start, noise=noise)
        return Riccati(A, weighted(source, "Q"), weighted(sink, "R"), E=E, X0=start, noise=noise)

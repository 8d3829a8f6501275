"""Read matrices from files onto the ranks. Each rank reads its own rows."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from hpclr.equations.control import MOST_DENSE_COLUMNS, WIDEST_BASIS
from hpclr.equations.second_order import second_order
from hpclr.equations.system import System
from hpclr.errors import InputError
from hpclr.io.formats.readings import AmbiguityWarning, Need, fitting, other_readings
from hpclr.io.formats.source import TransposedSource
from hpclr.io.formats.triangles import TriangleSource
from hpclr.io.holdings import HALVES, NO_MASS, Holdings
from hpclr.io.sources import MatrixSource, fitted, open_matrix
from hpclr.io.unused import (
    Role,
    exactly,
    factor_of,
    half_of_output,
    identity,
    in_place_of_identity,
    missing_parts,
    warn_of_unused,
)
from hpclr.linalg.block import Block, as_block, real_array
from hpclr.linalg.operators import as_matrix, require_square, shape_of
from hpclr.linalg.sparse import SparseMatrix, petsc_matrix
from hpclr.parallel import profile
from hpclr.parallel.layout import Layout, move_rows
from hpclr.parallel.memory import require_memory
from hpclr.parallel.runtime import PETSc, require_real_petsc
from hpclr.parallel.team import Comm, Team
from hpclr.results.controller import Controller
from hpclr.results.loading import load
from hpclr.results.reduced import ReducedModel
from hpclr.storage.arrays import stored_kind

Path = str | os.PathLike[str] | None
NONE = "none"


def read_system(
    path: Path = None,
    *,
    A: Path = None,
    E: Path = None,
    B: Path = None,
    C: Path = None,
    D: Path = None,
    M: Path = None,
    K: Path = None,
    rayleigh: ArrayLike | None = None,
    damping_ratio: float = 0.0,
    comm: Comm = None,
) -> System:
    """Read a system's matrices from files, such as a MATLAB .mat file or Matrix Market files.

    It looks for A, E, B and C. If there is no A, it looks for the M, D, K, B and C of a structure, as in
    `second_order`. A structure may have Cp and Cv in place of C, with y = Cp q + Cv q'. See docs/input.md for the
    formats and names. Collective.

    Parameters
    ----------
    path : str or path, optional
        A file that holds the matrices, a folder with a file for each, or the common prefix of such files.
    A, E, B, C, M, K : str or path, optional
        Read this matrix from "FILE" or "FILE:variable" instead. The value "none" leaves out E, B or C.
    D : str or path, optional
        The same for D. In a structure, D is the damping. In a system with an A, D is the feedthrough, and is read only
        if you name it here.
    rayleigh, damping_ratio : optional
        Damping to add to a structure, as for `second_order`.
    comm : communicator, optional
        See docs/python.md#shared-arguments.

    Returns
    -------
    system
        The matrices. Any that the files do not hold is None. See docs/python.md#systems.

    Raises
    ------
    InputError
        If a file cannot be read, a matrix is missing, or the sizes do not fit together.

    Examples
    --------
    >>> import scipy.io
    >>> scipy.io.savemat("model.mat", {"A": -np.eye(3), "B": np.ones((3, 2)), "C": np.ones((1, 3))})
    >>> system = hpclr.read_system("model.mat")
    >>> system.B.shape, system.C.shape, system.E
    ((3, 2), (1, 3), None)
    """
    reader = Reader(Team.of(comm))
    if not any((A, E, B, C, D, M, K)) and (own := own_system(path, reader.team)):
        return own
    reader.find(path, {"A": A, "E": E, "B": B, "C": C, "D": D, "M": M, "K": K})
    system = reader.system(rayleigh, damping_ratio)
    reader.warn_of_unused(output_roles(system))
    return system


def own_system(path: Path, team: Team) -> System | None:
    """Collective. The reduced model or the controller in a file, with its feedthrough. None for any other file."""
    if path is None or team.on_root(stored_kind, path) not in (ReducedModel.kind, Controller.kind):
        return None
    if (model := load(path, team.comm)).dt:
        raise InputError(f"{path} is in discrete time (dt = {model.dt}), but hpclr is for continuous time")
    A = as_matrix(model.A, "A", comm=team.comm)
    assert isinstance(A, SparseMatrix)
    B, C = (as_block(tall, name, A.layout) for name, tall in (("B", model.B), ("C", model.C.T)))
    return System(A.to_petsc(), None, B, C.T, D=model.D if model.D.any() else None)


class Reader:
    """Reads the matrices of one problem, and keeps their `sources` by name. All methods are collective."""

    def __init__(self, team: Team) -> None:
        require_real_petsc()
        self.team = team
        self.sources: dict[str, MatrixSource] = {}
        self.holdings: Holdings | None = None
        self.matrices: dict[str, Any] = {}  # those of the system, as they were read
        self._is_rayleigh = False
        self._left_out: list[str] = []

    def find(self, path: Path, flags: Mapping[str, Path], skipped: str = "") -> None:
        """Open the system's matrices, but for the letters in `skipped`."""
        given = {name: os.fspath(spec) for name, spec in flags.items() if spec}
        self._left_out = [name for name in "EBCD" if given.get(name) == NONE]
        with profile.FILES, self.team.together():
            self.holdings = None if path is None else Holdings(os.fspath(path))
            sources = self.holdings.open(given) if self.holdings else {}
            given = {name: spec for name, spec in given.items() if name not in self._left_out}
            sources |= {name: open_matrix(spec, name) for name, spec in given.items()}
            for name in ("C", "Cv"):
                if "A" not in sources and name not in given and _same_place(sources.get(name), sources.get("D")):
                    del sources[name]  # in M q'' + C q' + K q it is the damping
            self._require_one_order(sources, given)
            self.sources = {name: source for name, source in fitted(sources).items() if name[0] not in skipped}
            first = "A" if "A" in sources else "K"
            if len(set((leading := self.sources[first]).shape)) > 1:
                raise _wrong_shape(leading, first, "be square")
            require_square(f"{first} ({leading.label})", leading.shape)

    def _require_one_order(self, sources: Mapping[str, MatrixSource], given: Mapping[str, str]) -> None:
        if "A" in sources:
            if stray := next((name for name in "MK" if name in given), None):
                raise InputError(
                    f"--{stray} is for a second-order system, but this one has an A ({sources['A'].label}); "
                    "beside an A, name the mass matrix with --E"
                )
        elif not {"M", "K"} & sources.keys() or ("K" not in sources and "E" in given):
            raise self.missing("A")
        elif "E" in given:
            raise InputError("--E needs an A; in a second-order system the mass matrix is --M, and the damping --D")
        elif lacking := next((name for name in "KM" if name not in sources), None):
            if {"M", "K"} & given.keys():
                raise self.missing(lacking)
            raise InputError(f"{self.missing('A')}, or for a second-order system name {lacking} with --{lacking}")

    def missing(self, name: str) -> InputError:
        """The error for a matrix that is missing. Not collective."""
        place = f" from {self.holdings.path}, which holds {self.holdings.contents()}" if self.holdings else ""
        return InputError(f"the matrix {name} is missing{place}; name it with --{name} FILE[:name]")

    def system(self, rayleigh: ArrayLike | None = None, damping_ratio: float = 0.0) -> System:
        """Read the matrices that `find` has opened."""
        sources, read = self.sources, self.matrices
        is_first_order, self._is_rayleigh = "A" in sources, rayleigh is not None or bool(damping_ratio)
        if is_first_order:
            refuse_damping(rayleigh, damping_ratio)
        size = sources["A" if is_first_order else "K"].shape[0]
        states = size if is_first_order else 2 * size
        require_memory(self.team, 400.0 * states, f"a system with {states:,} unknowns")
        layout = Layout.even(size, self.team)
        for name in "AE" if is_first_order else "KMD":
            if name in sources:
                read[name] = self.square(name, layout)
        if "B" in sources:
            read["B"] = self.factor("B", layout, may_stay_sparse=is_first_order)
        if "C" in sources:
            shape = sources["C"].shape
            measures_x = states in (shape if 1 in shape else shape[1:]) and shape[1] != size
            if not is_first_order and not measures_x and size not in (shape if 1 in shape else shape[1:]):
                raise _wrong_shape(sources["C"], "C", f"have {size} columns for q, or {states} for [q; q']")
            read["C"] = self.factor("C", Layout.even(states if measures_x else size, self.team), True, is_first_order)
        if is_first_order:
            return self.with_feedthrough(System(**read))
        C = self._joined_halves(layout) if HALVES.keys() & sources else read.get("C")
        matrices = read["M"], read.get("D"), read["K"], read.get("B"), C
        return second_order(*matrices, rayleigh=rayleigh, damping_ratio=damping_ratio)

    def _joined_halves(self, half: Layout) -> Any:
        """C = [Cp, Cv], where one may be missing."""
        parts = {name: self.factor(name, half, True, False) for name in HALVES if name in self.sources}
        self.matrices |= parts
        outputs, whole = next(iter(parts.values())).shape[0], Layout.even(2 * half.size, self.team)
        pieces = []
        for name, offset in zip(HALVES, (0, half.size), strict=True):
            local = parts[name].T.local if name in parts else np.zeros((half.local_size, outputs))
            if local.shape[1] != outputs:
                raise _wrong_shape(self.sources[name], name, "have as many rows as Cp, for y = Cp q + Cv q'")
            pieces.append(move_rows(self.team, local, half.ranges, np.clip(whole.ranges - offset, 0, half.size)))
        return Block(whole, np.vstack(pieces)).T

    def with_feedthrough(self, system: System) -> System:
        if "D" not in self.sources:
            return system
        inputs, outputs = counts(system)
        source = self._fit("D", exactly((outputs, inputs), *([(inputs, 1)] if outputs == 1 else [])))
        if outputs == 1 and source.shape == (inputs, 1):
            source = self.sources["D"] = TransposedSource(source)
        if source.shape != (outputs, inputs):
            raise _wrong_shape(source, "D", f"be {outputs} × {inputs}: beside an A, it is the feedthrough")
        self.matrices["D"] = self.whole("D")
        return replace(system, D=self.matrices["D"])

    def open(self, name: str, spec: str, default: str | None = None, need: Need | None = None) -> MatrixSource:
        with profile.FILES, self.team.together():
            self.sources[name] = open_matrix(spec, default or name)
        return self._fit(name, need) if need else self.sources[name]

    def square(self, name: str, layout: Layout) -> PETSc.Mat:
        """Read the opened matrix `name`, which must be d × d."""
        source = self._fit(name, exactly((layout.size, layout.size)))
        if source.shape != (layout.size, layout.size):
            hint = f"; {NO_MASS}" if name == "E" else ""
            raise _wrong_shape(source, name, f"be {layout.size} × {layout.size}, as {self._measure(layout)} is{hint}")
        with profile.FILES, self.team.together():
            rows = scipy.sparse.csr_matrix(source.rows(layout.start, layout.stop))
        self._review(source)
        return petsc_matrix(layout, rows)

    def factor(self, name: str, layout: Layout, is_wide: bool = False, may_stay_sparse: bool = True) -> Any:
        """Read a d × k `Block`, or with `is_wide` its transpose.

        A large square matrix stays a `Mat`. A matrix with more columns than any basis stays sparse, on every rank.
        """
        size, source = layout.size, self._fit(name, factor_of(layout.size, is_wide=is_wide))
        if size > 1 and source.shape == ((size, 1) if is_wide else (1, size)):
            source = self.sources[name] = TransposedSource(source)
        length, count = source.shape[::-1] if is_wide else source.shape
        if length != size:
            hint = "; it seems to be transposed, so save its transpose" if count == size else ""
            lines = "columns" if is_wide else "rows"
            raise _wrong_shape(source, name, f"have {size} {lines}, as {self._measure(layout)} has{hint}")
        if may_stay_sparse and count == size > MOST_DENSE_COLUMNS:
            return self.square(name, layout)
        if count > WIDEST_BASIS:
            with profile.FILES, self.team.together():
                whole = scipy.sparse.csr_matrix(source.rows(0, source.shape[0]))
            self._review(source)
            return whole
        require_memory(self.team, 8.0 * size * count, f"{name} with {count:,} columns")
        with profile.FILES, self.team.together():
            part = source.columns(layout.start, layout.stop).T if is_wide else source.rows(layout.start, layout.stop)
            block = Block(layout, np.ascontiguousarray(real_array(part, name)))
        self._review(source)
        return block.T if is_wide else block

    def whole(self, name: str) -> np.ndarray:
        """Read all of a small matrix on every rank."""
        source = self.sources[name]
        with profile.FILES, self.team.together():
            array = real_array(source.rows(0, source.shape[0]), name)
        self._review(source)
        return array

    def warn_of_unused(self, roles: list[Role]) -> None:
        """Warn of unread matrices that may be a missing square matrix, or fill one of the `roles`. Call it last."""
        with profile.FILES, self.team.together():
            if self.team.rank == 0 and {"A", "K"} & self.sources.keys():
                roles = missing_parts(self.sources) + roles + self._rayleigh_roles()
                warn_of_unused(self.sources, [role for role in roles if role.letter not in self._left_out])
                self._warn_of_damping()

    def _rayleigh_roles(self) -> list[Role]:
        if self._is_rayleigh or {"A", "D"} & self.sources.keys():
            return []
        return [Role("alpha|beta", exactly((1, 1)), "if it is for Rayleigh damping, pass --rayleigh ALPHA BETA")]

    def _warn_of_damping(self) -> None:
        C = self.sources.get("C") or (None if "Cp" in self.sources else self.sources.get("Cv"))
        if C and not {"A", "D"} & self.sources.keys() and C.shape == self.sources["K"].shape != (1, 1):
            message = f"{C.label} is taken as the output matrix; if it is the damping matrix, pass --D {C.label}"
            warnings.warn(message, AmbiguityWarning, stacklevel=4)

    def _fit(self, name: str, need: Need) -> MatrixSource:
        leading = self.sources.get("A") or self.sources.get("K")
        self.sources[name] = fitting(self.sources[name], need).numbered_like(leading)
        return self.sources[name]

    def _measure(self, layout: Layout) -> str:
        """For messages: the name of the matrix that sets this layout's size."""
        if "K" not in self.sources:
            return f"A ({self.sources['A'].label})" if "A" in self.sources else "A"
        K = self.sources["K"]
        return f"K ({K.label})" if K.shape[0] == layout.size else "the matrix for x = [q; q']"

    def _review(self, source: MatrixSource) -> None:
        """Warn of a doubtful reading, and judge from the slices of all ranks whether the file holds one triangle."""
        possible = set.intersection(*self.team.gather(source.possible)) if isinstance(source, TriangleSource) else set()
        with self.team.together():
            if source.doubt and self.team.rank == 0:
                warnings.warn(source.doubt, AmbiguityWarning, stacklevel=5)
            if isinstance(source, TriangleSource):
                source.review(possible, may_warn=self.team.rank == 0)


def counts(system: System) -> tuple[int, int]:
    """The numbers of inputs and of outputs. Without C, y is x."""
    return 0 if system.B is None else shape_of(system.B)[1], shape_of(system.A if system.C is None else system.C)[0]


def output_roles(system: System) -> list[Role]:
    """The parts of y = C x + D u that the system lacks."""
    (inputs, outputs), states = counts(system), shape_of(system.A)[0]
    roles = []
    if system.C is None:
        halves = [] if states % 2 else [states // 2]
        roles += [*map(half_of_output, halves), *in_place_of_identity("C", states, *halves)]
    if system.D is None:
        roles.append(Role("[Dd]_?", exactly((outputs, inputs)), "if it is the feedthrough, pass --D {}", letter="D"))
    return roles


def refuse_damping(rayleigh: ArrayLike | None, ratio: float) -> None:
    if rayleigh is not None or ratio:
        raise InputError(f"{'--damping-ratio' if ratio else '--rayleigh'} is for a second-order system, not for an A")


def _same_place(one: MatrixSource | None, other: MatrixSource | None) -> bool:
    return one is not None and other is not None and identity(one.label) == identity(other.label)


def _wrong_shape(source: MatrixSource, name: str, demand: str) -> InputError:
    found = f"{source.shape[0]} × {source.shape[1]}"
    return InputError(f"{name} ({source.label}) is {found}, but must {demand}{other_readings(source)}")

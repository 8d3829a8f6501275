"""A system in a few lines, or as JSON, before it is solved."""

from __future__ import annotations

import json
from argparse import Namespace
from contextlib import suppress
from typing import Any

import numpy as np

from hpclr.cli.problem import read_flagged_system
from hpclr.errors import InputError
from hpclr.io.system import Reader, counts, output_roles
from hpclr.io.unused import is_used
from hpclr.linalg.block import Block, Transposed
from hpclr.linalg.operators import as_matrix, shape_of
from hpclr.linalg.sparse import SparseMatrix
from hpclr.parallel.runtime import PETSc
from hpclr.parallel.team import WORLD
from hpclr.verbs.progress import showing

MOST_UNUSED = 30


def describe(spec: str | None, arguments: Namespace) -> None:
    """Collective. Read a system, and print its sizes, its matrices and what else its files hold."""
    reader = Reader(WORLD)
    with showing(WORLD.rank == 0, "reading"):
        system = read_flagged_system(reader, spec, arguments)
        reader.warn_of_unused(output_roles(system))
    is_second_order = "K" in reader.sources
    read = reader.matrices if is_second_order else vars(system)
    matrices = {
        name: {"source": reader.sources[name].label if name in reader.sources else None, **_facts(name, read[name])}
        for name in ((*"MDKBC", "Cp", "Cv") if is_second_order else "AEBCD")
        if read.get(name) is not None
    }
    inputs, outputs = counts(system)
    mass = "M" if is_second_order else "E"
    summary = {
        "system": spec,
        "order": 2 if is_second_order else 1,
        "states": shape_of(system.A)[0],
        "inputs": None if system.B is None else inputs,
        "outputs": None if system.C is None else outputs,
        "mass_matrix": mass if mass in matrices else None,
        "rayleigh": arguments.rayleigh,
        "matrices": matrices,
        "unused": WORLD.on_root(_unused, reader),
    }
    if WORLD.rank == 0:
        print(json.dumps(summary) if arguments.json else "\n".join(_lines(summary)), flush=True)


def _facts(name: str, matrix: PETSc.Mat | Block | Transposed | np.ndarray) -> dict[str, object]:
    shape = list(shape_of(matrix))
    if isinstance(matrix, np.ndarray):
        return {"shape": shape, "nonzeros": int(np.count_nonzero(matrix))}
    if not isinstance(matrix, PETSc.Mat):
        block: Block = matrix.T if isinstance(matrix, Transposed) else matrix
        return {"shape": shape, "nonzeros": int(WORLD.sum(np.count_nonzero(block.local)))}
    sparse = as_matrix(matrix, name)
    assert isinstance(sparse, SparseMatrix)
    return {
        "shape": shape,
        "nonzeros": int(WORLD.sum(np.count_nonzero(sparse.rows.data))),
        "symmetric": sparse.symmetric,
        "diagonal": sparse.is_diagonal,
        "zero_rows": int(WORLD.sum(np.count_nonzero(sparse.row_sums() == 0))),
    }


def _unused(reader: Reader) -> dict[str, list[int] | str]:
    """What the system's files hold but it does not use: the shape of each matrix, and the kind of anything else."""
    unused: dict[str, list[int] | str] = {}
    for spec, variable in reader.holdings.everything().items() if reader.holdings else ():
        if not variable.fields and not is_used(spec, reader.sources):
            unused[spec] = "not readable as a real matrix" if variable.kind == "matrix" else variable.kind
            with suppress(InputError):
                unused[spec] = list(variable.open().shape)
    return unused


def _lines(summary: dict[str, Any]) -> list[str]:
    matrices, mass = summary["matrices"], summary["mass_matrix"]
    if summary["order"] == 2:
        form = "M q'' + D q' + K q = B u, solved for x = [q; q']"
    else:
        form = f"{'E ' if mass else ''}x' = A x + B u, y = C x{' + D u' if 'D' in matrices else ''}"
    sizes = [
        f"{summary[name]} {name[: -1 if summary[name] == 1 else None]}" for name in ("states", "inputs", "outputs")
    ]
    facts = {
        "system": summary["system"],
        "form": form,
        "size": ", ".join(size.replace("None", "no") for size in sizes),
        "mass": f"{mass}{', singular' if matrices[mass]['zero_rows'] else ''}"
        if mass
        else "none, so E is the identity",
        "damping": summary["order"] == 2 and _damping(summary),
        **{name: _matrix_line(found) for name, found in matrices.items()},
        "unused": _unused_line(summary["unused"]),
    }
    return [f"{name:<9} {text}" for name, text in facts.items() if text]


def _damping(summary: dict[str, Any]) -> str:
    parts = ["D"] if "D" in summary["matrices"] else []
    if summary["rayleigh"]:
        parts.append("{:g} M + {:g} K".format(*summary["rayleigh"]))
    return " + ".join(parts) or "none"


def _matrix_line(facts: dict[str, Any]) -> str:
    parts = ["{} × {}".format(*facts["shape"]), f"{facts['nonzeros']:,} nonzero"]
    if "symmetric" in facts:
        parts.append("diagonal" if facts["diagonal"] else "symmetric" if facts["symmetric"] else "not symmetric")
    if empty := facts.get("zero_rows"):
        parts.append(f"{empty:,} zero row{'s' * (empty > 1)}")
    return ", ".join(parts) + (f", from {facts['source']}" if facts["source"] else "")


def _unused_line(unused: dict[str, list[int] | str]) -> str:
    listed = [
        f"{spec.rpartition(':')[2]} ({what if isinstance(what, str) else '{} × {}'.format(*what)})"
        for spec, what in unused.items()
    ]
    more = f" and {len(listed) - MOST_UNUSED} more" if len(listed) > MOST_UNUSED else ""
    return ", ".join(listed[:MOST_UNUSED]) + more

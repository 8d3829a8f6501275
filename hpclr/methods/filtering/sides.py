"""Choose how the basis of a filter grows."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from hpclr.equations.transfer import Ports
from hpclr.errors import InputError
from hpclr.krylov.structure.space import StructureSpace
from hpclr.linalg.block import zeros
from hpclr.methods.filtering.small_model import Filter
from hpclr.methods.filtering.varying import VaryingSides
from hpclr.methods.filtering.wide import WideSides
from hpclr.methods.projection.convergence import WINDOW
from hpclr.methods.projection.method import MOST_COLUMNS
from hpclr.methods.transfer import sides as transfer
from hpclr.methods.transfer.ritz import RitzSides
from hpclr.parallel.memory import memory_per_rank

Sides: TypeAlias = RitzSides | transfer.BothSides | VaryingSides
STEPPED = 8  # how much smaller a model with a varying A must be to count as small, since it takes many time steps


def sides_for(problem: Filter, states: Callable[[int], np.ndarray | None]) -> Sides:
    """Collective. `states` is as for `VaryingSides`."""
    task, side = problem.task, problem.task.form.left
    pencil, most = side.pencil(task.start), task.most_columns(3, MOST_COLUMNS)
    nothing = zeros(pencil.layout)
    is_small = pencil.dimension * (1 if side.constant else STEPPED) <= transfer.ALWAYS_WHOLE
    may_project = side.constant or side.is_assembled(task.start)
    if not is_small and may_project and (starts := problem.starts(most // (2 * WINDOW))) is not None:
        if not side.constant:
            return VaryingSides(problem, starts, most, states)
        ports = Ports(starts, nothing, [])
        if not (space := StructureSpace.of(pencil, most, task.span, task.rtol)):
            return transfer.BothSides(task, ports, most)
        sides = RitzSides(space, ports)
        space.absorb(starts, velocities_only=True)
        space.take(nothing, problem.initial)
        return sides
    fits = not side.constant or problem.bytes(pencil.dimension) < memory_per_rank(problem.team)
    if is_small or (pencil.dimension <= transfer.LARGEST_WHOLE and fits):
        return transfer.BothSides(task, Ports(problem.x0, nothing, []), most, is_whole=True)
    if not side.constant:
        raise InputError(
            f"a model of over {transfer.LARGEST_WHOLE:,} states whose A varies needs "
            + ("a Q and an X0 of low rank" if may_project else "the entries of A")
        )
    return WideSides(problem, most)

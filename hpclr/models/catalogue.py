"""Find a built-in model by its name."""

from __future__ import annotations

import inspect
from collections.abc import Callable

from hpclr.equations.system import System
from hpclr.errors import InputError
from hpclr.models import elements, flow, grids, steel
from hpclr.parallel.runtime import require_real_petsc
from hpclr.parallel.team import Comm, Team

MODELS: dict[str, Callable[..., System]] = {
    "heat": grids.heat,
    "heat3d": grids.heat3d,
    "advection-diffusion": grids.advection_diffusion,
    "wind3d": elements.wind3d,
    "membrane": grids.membrane,
    "plate": steel.plate,
    "bar": steel.bar,
    "stokes": flow.stokes,
    "oseen": flow.oseen,
}


def model(spec: str, comm: Comm = None) -> System:
    """Build one of the built-in systems, to try hpclr without files of your own.

    Each model is listed here with its default parameters. The parameter n sets the number of points or cells along a
    side. Collective.

    ``heat:n=20,sources=5,seed=0``
        The heat equation on a square, with random sources as inputs.
    ``heat3d:n=20,sources=1,seed=0``
        The same on a cube.
    ``advection-diffusion:n=20``
        Transport and diffusion on a square, with one input and one output.
    ``wind3d:n=20,wind=30``
        Heat in a wind, by finite elements on a cube, with two heaters and two sensors.
    ``membrane:n=20``
        A vibrating membrane, with one force and one sensor.
    ``plate:n=10,free=0``
        A steel cantilever of 10 n × n elements, with two forces and three sensors. With ``free=1`` it is not clamped,
        and has a third force.
    ``bar:n=3,free=0``
        The same as a solid of 10 n × n × n elements.
    ``stokes:n=20``
        Incompressible flow in a square, with two forces and two sensors. Its E is singular.
    ``oseen:n=20,reynolds=100``
        The same flow, carried by a vortex.

    Parameters
    ----------
    spec : str
        The model's name, and after a colon any parameters to change. Their values are whole numbers.
    comm : communicator, optional
        See docs/python.md#shared-arguments.

    Returns
    -------
    system
        The model's matrices. See docs/python.md#systems.

    Raises
    ------
    InputError
        If there is no such model or parameter, or the model does not fit in memory.

    Examples
    --------
    A grid of 10 × 10 points has 100 states.

    >>> system = hpclr.model("heat:n=10,sources=2")
    >>> system.grid, system.B.shape, system.C.shape
    ((10, 10), (100, 2), (1, 100))
    """
    require_real_petsc()
    name, _, listed = spec.partition(":")
    if name not in MODELS:
        raise InputError(f"there is no model {name!r}; the models are {', '.join(MODELS)}")
    known = list(inspect.signature(MODELS[name]).parameters)[1:]
    parameters = {}
    for item in filter(None, listed.split(",")):
        key, _, value = (part.strip() for part in item.partition("="))
        if key not in known:
            raise InputError(f"the model {name} has no parameter {key!r}; it has {', '.join(known)}")
        least = 0 if key in ("seed", "wind", "free") else 1
        if not (value.isascii() and value.isdigit() and least <= int(value) < 2**31):
            raise InputError(f"{key}={value} in {spec}: expected a whole number from {least} to 2³¹")
        parameters[key] = int(value)
    return MODELS[name](Team.of(comm), **parameters)

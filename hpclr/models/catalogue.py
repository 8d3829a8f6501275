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
    """Collective. A built-in system, of which each rank assembles its own rows.

    Parameters
    ----------
    spec : str
        Such as "heat:n=300,sources=2", "heat3d:n=50", "advection-diffusion:n=20", "wind3d:n=46,wind=30",
        "membrane:n=30", "plate:n=10", "bar:n=3,free=1", "stokes:n=40" or "oseen:n=40,reynolds=200", with n points
        or cells a side.
    comm : communicator, optional
        By default all ranks.

    Returns
    -------
    System
        With `A`, `E`, `B`, `C` and `grid`.

    Raises
    ------
    InputError
        If there is no such model or parameter, or it does not fit in memory.

    Examples
    --------
    >>> system = hpclr.model("heat:n=10,sources=2")
    >>> system.A.getSize(), system.B.shape, system.grid
    ((100, 100), (100, 2), (10, 10))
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

"""Low-rank solvers for large matrix differential equations, X' = A X + X Aᵀ + G(t, X).

The names listed here are the public interface. Submodules are not.
"""

import importlib
from typing import Any

from hpclr.version import __version__

# Imported on first use, so that the command line can hand PETSc its options before it starts.
_HOMES = {
    "solver.api": ("solve", "lqr"),
    "solver.solution": ("load", "Solution", "ControlSolution"),
    "solver.checkpoint": ("Checkpoint",),
    "equations.kinds": ("Lyapunov", "Riccati", "Semilinear", "Sylvester"),
    "equations.terms": ("Action",),
    "methods.projection.method": ("Projection", "Dense"),
    "methods.collocation.method": ("Collocation",),
    "methods.splitting.method": ("Lie", "Strang"),
    "methods.backward_euler.method": ("BackwardEuler",),
    "exponential.leja": ("Leja",),
    "exponential.mfn": ("MFN",),
    "exponential.shift_invert": ("ShiftInvert",),
    "linalg.lowrank": ("LowRank",),
    "linalg.block": ("Block",),
    "linalg.operators": ("Operator", "Propagator"),
    "models.catalogue": ("model",),
    "io.system": ("read_system",),
    "errors": ("Error", "InputError", "ConvergenceError", "Interrupted", "AccuracyWarning"),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = ["__version__", *_HOME_OF]


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'hpclr' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"hpclr.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__

"""Low-rank solvers for large matrix differential equations, X' = A X + X Aᵀ + G(t, X).

The names listed here are the public interface. Submodules are not.
"""

import importlib
from typing import TYPE_CHECKING

from hpclr.version import __version__ as __version__

# A type checker sees the first list and no `__getattr__`, so it knows each name and catches a misspelt one. A program
# imports each on first use, so that the command line can hand PETSc its options before it starts.
if TYPE_CHECKING:
    from hpclr.equations.custom import Action as Action
    from hpclr.equations.entrywise import Entrywise as Entrywise
    from hpclr.equations.kinds import Lyapunov as Lyapunov
    from hpclr.equations.kinds import Riccati as Riccati
    from hpclr.equations.kinds import Semilinear as Semilinear
    from hpclr.equations.kinds import Sylvester as Sylvester
    from hpclr.equations.products import Product as Product
    from hpclr.equations.second_order import second_order as second_order
    from hpclr.errors import AccuracyWarning as AccuracyWarning
    from hpclr.errors import ConvergenceError as ConvergenceError
    from hpclr.errors import Error as Error
    from hpclr.errors import InputError as InputError
    from hpclr.errors import Interrupted as Interrupted
    from hpclr.exponential.leja import Leja as Leja
    from hpclr.exponential.mfn import MFN as MFN
    from hpclr.exponential.shift_invert import ShiftInvert as ShiftInvert
    from hpclr.io.export import export_result as export_result
    from hpclr.io.sources import convert_system as convert_system
    from hpclr.io.system import read_system as read_system
    from hpclr.linalg.block import Block as Block
    from hpclr.linalg.lowrank import LowRank as LowRank
    from hpclr.linalg.operators import Operator as Operator
    from hpclr.linalg.operators import Propagator as Propagator
    from hpclr.methods.adi.method import ADI as ADI
    from hpclr.methods.backward_euler.method import BackwardEuler as BackwardEuler
    from hpclr.methods.collocation.method import Collocation as Collocation
    from hpclr.methods.projection.method import Dense as Dense
    from hpclr.methods.projection.method import Projection as Projection
    from hpclr.methods.splitting.method import Lie as Lie
    from hpclr.methods.splitting.method import Strang as Strang
    from hpclr.models.catalogue import model as model
    from hpclr.results.control import ControlSolution as ControlSolution
    from hpclr.results.controller import ClosedLoop as ClosedLoop
    from hpclr.results.controller import Controller as Controller
    from hpclr.results.estimate import Estimate as Estimate
    from hpclr.results.gains import FilterSolution as FilterSolution
    from hpclr.results.loading import load as load
    from hpclr.results.reduced import ReducedModel as ReducedModel
    from hpclr.results.solution import Solution as Solution
    from hpclr.storage.checkpoint import Checkpoint as Checkpoint
    from hpclr.verbs.assimilate import assimilate as assimilate
    from hpclr.verbs.design import kalman as kalman
    from hpclr.verbs.design import lqr as lqr
    from hpclr.verbs.lqg import close_loop as close_loop
    from hpclr.verbs.lqg import lqg as lqg
    from hpclr.verbs.reduce import reduce as reduce
    from hpclr.verbs.reduce import response as response
    from hpclr.verbs.solve import solve as solve
else:
    _HOMES = {
        "verbs.solve": ("solve",),
        "verbs.design": ("lqr", "kalman"),
        "verbs.reduce": ("reduce", "response"),
        "verbs.lqg": ("lqg", "close_loop"),
        "results.controller": ("Controller", "ClosedLoop"),
        "verbs.assimilate": ("assimilate",),
        "results.estimate": ("Estimate",),
        "results.reduced": ("ReducedModel",),
        "results.solution": ("Solution",),
        "results.control": ("ControlSolution",),
        "results.gains": ("FilterSolution",),
        "results.loading": ("load",),
        "storage.checkpoint": ("Checkpoint",),
        "equations.kinds": ("Lyapunov", "Riccati", "Semilinear", "Sylvester"),
        "equations.second_order": ("second_order",),
        "equations.custom": ("Action",),
        "equations.entrywise": ("Entrywise",),
        "equations.products": ("Product",),
        "methods.projection.method": ("Projection", "Dense"),
        "methods.adi.method": ("ADI",),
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
        "io.sources": ("convert_system",),
        "io.export": ("export_result",),
        "errors": ("Error", "InputError", "ConvergenceError", "Interrupted", "AccuracyWarning"),
    }
    _HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

    __all__ = ["__version__", *_HOME_OF]

    def __getattr__(name: str) -> object:
        if name not in _HOME_OF:
            raise AttributeError(f"module 'hpclr' has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"hpclr.{_HOME_OF[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return __all__

"""The entry points for control: `lqr` for a regulator and `kalman` for a filter."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from hpclr.equations.aliases import CoefficientLike, DynamicsLike, InputLike, NoiseLike, OutputLike, ValueLike
from hpclr.equations.coefficients import ROUND_OFF
from hpclr.equations.regulator import Filter, Regulator
from hpclr.equations.system import System
from hpclr.equations.toolboxes import SystemLike, as_system
from hpclr.errors import InputError
from hpclr.linalg.block import FactorLike
from hpclr.linalg.operators import MatrixLike
from hpclr.methods.base import Method, Step
from hpclr.parallel.team import Comm, Team
from hpclr.results.control import ControlSolution
from hpclr.results.gains import FilterSolution
from hpclr.storage.checkpoint import Checkpoint
from hpclr.verbs.solve import solve

SmallLike: TypeAlias = FactorLike | Callable[[float], FactorLike]  # D, a reference
MATLAB_ORDER = (
    "the third argument of lqr is C, so the state weight is Cᵀ C, but this C is square and symmetric, as Q in MATLAB's "
    "lqr(A, B, Q, R) is; if it is the weight, write lqr(A, B, Q=…), and if it is C, add Q=1"
)


def lqr(
    A: DynamicsLike | SystemLike,
    B: InputLike | None = None,
    C: OutputLike | None = None,
    *,
    T: float,
    t0: float = 0.0,
    E: MatrixLike | None = None,
    D: SmallLike | None = None,
    Q: CoefficientLike | None = None,
    R: CoefficientLike | None = None,
    cross: InputLike | None = None,
    terminal: ValueLike | None = None,
    terminal_Q: CoefficientLike | None = None,
    reference: SmallLike | None = None,
    noise: NoiseLike | None = None,
    comm: Comm = None,
    gain_only: bool = False,
    method: Method | None = None,
    rtol: float = 1e-6,
    atol: float = 0.0,
    residual: float | None = None,
    times: int | ArrayLike = 10,
    jumps: ArrayLike = (),
    callback: Callable[[Step], object] | None = None,
    checkpoint: Checkpoint | None = None,
    progress: bool = False,
) -> ControlSolution:
    """Collective. The optimal control u = f(t) − K(t) x for E x' = A x + B u, y = C x + D u.

    With e = y − reference, it minimises ∫ (eᵀ Q e + 2 xᵀ cross u + uᵀ R u) dt + (E x(T))ᵀ terminal (E x(T)), from t0
    to T. The weights may be indefinite; with an indefinite R, as in H∞ control and games, the control is a saddle
    point of this cost. All matrices but E and `terminal` may be functions of t.

    Parameters
    ----------
    A : matrix, Propagator or system
        d × d, as for `Lyapunov`. A system in continuous time stands for A, B, C, D and E: one of ours, a `StateSpace`
        of python-control or SciPy, or pyMOR's `LTIModel` or `SecondOrderModel`. `D` and `E` replace its own.
    B : factor
        d × m.
    C : factor, optional
        p × d. Without it, y is x. Unlike MATLAB's, the third argument is not Q.
    T : float
        The final time; inf gives the steady gain.
    t0 : float
        The start.
    E : matrix, optional
        Assembled and constant. It may be singular where A is assembled and constant too.
    D : array, optional
        p × m.
    Q, R : number, diagonal or matrix, optional
        Symmetric, and by default 1. R + Dᵀ Q D is regular. Without C, Q may also be a `LowRank`.
    cross : factor, optional
        d × m.
    terminal : number, LowRank or matrix, optional
        By default 0.
    terminal_Q : number, diagonal or matrix, optional
        Adds e(T)ᵀ terminal_Q e(T) to the cost, so that y ends near its reference. It needs a finite T, and D = 0.
    reference : number, vector or function of t, optional
        For y to follow; by default 0. It gives the `feedforward` f, and needs the entries of A. If T is inf it must
        be constant.
    noise : matrix or list of matrices, optional
        Each N adds N x dW to the dynamics.
    comm : communicator, optional
        The ranks that solve it, unless a distributed A sets them; by default all.
    gain_only : bool
        Promise the gain to `rtol`, and return no X. That is fast for a Q or a `terminal` of any rank. It is also taken
        unasked where X is not of low rank and d is too large for `Dense`.
    method, rtol, atol, residual, times, jumps, callback, checkpoint, progress
        As for `solve`.

    Returns
    -------
    ControlSolution

    Raises
    ------
    InputError, ConvergenceError, Interrupted
        As for `solve`.

    Examples
    --------
    >>> control = hpclr.lqr([[0, 1], [0, 0]], [0, 1], Q=[1, 2], T=np.inf)
    >>> control.gain().round(4).tolist()
    [[1.0, 2.0]]
    >>> control = hpclr.lqr(0, 1, T=20, reference=np.sin, R=0.01, rtol=1e-4)
    >>> round(float(control.simulate(times=[0, 2.5 * np.pi], rtol=1e-4).x.gather()[0, -1]), 2)
    0.99
    """
    system = system_of(A, B, C, D, E, comm)
    if Q is None and system.A is A and _looks_like_a_weight(C) and Team.of(comm).rank == 0:
        warnings.warn(MATLAB_ORDER, stacklevel=2)
    weights = system.B, system.C, Q, R, cross
    solution = solve(
        Regulator(system.A, weights, system.E, terminal, noise, comm, gain_only, system.D, reference, terminal_Q),
        (t0, T),
        method=method,
        rtol=rtol,
        atol=atol,
        residual=residual,
        times=times,
        jumps=jumps,
        callback=callback,
        checkpoint=checkpoint,
        progress=progress,
    )
    assert isinstance(solution, ControlSolution)
    return solution


def kalman(
    A: DynamicsLike | SystemLike,
    B: InputLike | None = None,
    C: OutputLike | None = None,
    *,
    T: float,
    t0: float = 0.0,
    E: MatrixLike | None = None,
    Q: CoefficientLike | None = None,
    R: CoefficientLike | None = None,
    cross: SmallLike | None = None,
    X0: ValueLike | None = None,
    noise: NoiseLike | None = None,
    comm: Comm = None,
    gain_only: bool = False,
    method: Method | None = None,
    rtol: float = 1e-6,
    atol: float = 0.0,
    residual: float | None = None,
    times: int | ArrayLike = 10,
    jumps: ArrayLike = (),
    callback: Callable[[Step], object] | None = None,
    checkpoint: Checkpoint | None = None,
    progress: bool = False,
) -> FilterSolution:
    """Collective. The Kalman–Bucy filter E x̂' = A x̂ + L(t) (y − C x̂) for E x' = A x + B w, y = C x + v.

    The white noises w and v have the intensities Q and R. The covariance X of the error solves
    E X' Eᵀ = A X Eᵀ + E X Aᵀ + B Q Bᵀ − L R Lᵀ, and L = (E X Cᵀ + B cross) R⁻¹. Known inputs change neither, so a
    system's D is not used. All matrices but E and X0 may be functions of t.

    Parameters
    ----------
    A : matrix, Propagator or system
        As for `lqr`.
    B : factor, optional
        d × m. Without it, w drives every state.
    C : factor
        p × d.
    T, t0, E
        As for `lqr`.
    Q, R : number, diagonal or matrix, optional
        Symmetric, and by default 1. R is regular. Without B, Q is d × d and may also be a `LowRank`.
    cross : array, optional
        The cross intensity of w and v, m × p; by default they are independent. MATLAB calls it N.
    X0 : number, LowRank or matrix, optional
        The covariance at t0; by default 0.
    noise : matrix or list of matrices, optional
        Each N adds N X Nᵀ to the equation.
    comm, gain_only
        As for `lqr`. The gain alone is fast for a Q or an X0 of any rank.
    method, rtol, atol, residual, times, jumps, callback, checkpoint, progress
        As for `solve`.

    Returns
    -------
    FilterSolution

    Raises
    ------
    InputError, ConvergenceError, Interrupted
        As for `solve`.

    Examples
    --------
    >>> estimator = hpclr.kalman([[0, 1], [0, 0]], [0, 1], [1, 0], Q=4, T=np.inf)
    >>> estimator.gain().round(4).tolist()
    [[2.0], [2.0]]
    """
    system = system_of(A, B, C, None, E, comm)
    solution = solve(
        Filter(system.A, (system.B, system.C, Q, R, cross), system.E, X0, noise, comm, gain_only),
        (t0, T),
        method=method,
        rtol=rtol,
        atol=atol,
        residual=residual,
        times=times,
        jumps=jumps,
        callback=callback,
        checkpoint=checkpoint,
        progress=progress,
    )
    assert isinstance(solution, FilterSolution)
    return solution


def system_of(A: Any, B: Any, C: Any, D: Any, E: Any, comm: Comm) -> System:
    if (own := as_system(A, comm)) is None:
        return System(A, E, B, C, D=D)
    if B is not None or C is not None:
        raise InputError(f"the {type(A).__name__} stands for A, B and C; name the weights, as in Q=… and R=…")
    return System(own.A, own.E if E is None else E, own.B, own.C, D=own.D if D is None else D)


def _looks_like_a_weight(C: Any) -> bool:
    """And would give another cost as a weight than as C. The identity does not."""
    try:
        matrix = C if scipy.sparse.issparse(C) else np.asarray(C if isinstance(C, list | tuple | np.ndarray) else 0)
    except ValueError:  # ragged, which `solve` will say
        return False
    if matrix.ndim != 2 or not 1 < matrix.shape[0] == matrix.shape[1] or matrix.dtype.kind not in "biuf":
        return False
    matrix, probe = matrix.astype(float), np.cos(np.arange(matrix.shape[0]) ** 2.0)[:, None]
    image = matrix @ probe
    skew, change = (np.linalg.norm(other - image) for other in (matrix.T @ probe, matrix @ image))
    return bool(skew <= ROUND_OFF * np.linalg.norm(image) < change and matrix.diagonal().min() >= 0)

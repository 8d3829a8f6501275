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
    "the third argument of lqr is C, not Q as in MATLAB's lqr(A, B, Q, R), but this one looks like a Q; if it is the "
    "state weight, write lqr(A, B, Q=…), and if it is C, add Q=1 to silence this warning"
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
    """Compute the linear-quadratic regulator, over a finite or an infinite horizon.

    For the system E x' = A x + B u, y = C x + D u, the control u = f(t) − K(t) x minimises the cost ::

        ∫ (eᵀ Q e + 2 xᵀ cross u + uᵀ R u) dt + (E x(T))ᵀ terminal (E x(T))

    from t0 to T, where e = y − reference. Without a reference, the feedforward f is zero.

    The third argument is C, and not Q as in MATLAB. Write MATLAB's ``lqr(A, B, Q, R)`` as
    ``hpclr.lqr(A, B, Q=Q, R=R, T=np.inf)``. Collective.

    Parameters
    ----------
    A : matrix or system
        The d × d state matrix, or a system that stands for A, B, C, D and E. See docs/python.md#systems and
        docs/python.md#matrices.
    B : matrix
        The d × m input matrix.
    C : matrix, optional
        The p × d output matrix. Without C, the output is the whole state.
    T : float
        The final time. With inf, the result is the steady gain.
    t0 : float
        The initial time.
    E : matrix, optional
        The d × d mass matrix, by default the identity.
    D : array, optional
        The p × m feedthrough, by default zero.
    Q : number, vector or matrix, optional
        The symmetric p × p weight on the outputs, by default 1. A vector is the diagonal. Without C, Q is d × d and
        may also be a `LowRank`.
    R : number, vector or matrix, optional
        The symmetric m × m weight on the inputs, by default 1. R + Dᵀ Q D must be invertible.
    cross : matrix, optional
        The d × m weight on products of states and inputs. MATLAB calls it N.
    terminal : number, LowRank or matrix, optional
        The symmetric d × d value X(T), by default zero. It weights E x(T), and not x(T). To add x(T)ᵀ F x(T) to the
        cost, pass E⁻ᵀ F E⁻¹, or use `terminal_Q`.
    terminal_Q : number, vector or matrix, optional
        Adds e(T)ᵀ terminal_Q e(T) to the cost, so that y ends near its reference. It needs a finite T, and D = 0.
    reference : number, vector or function of t, optional
        The values that y should follow, by default zero. A number holds for all outputs.
    noise : matrix or list of matrices, optional
        Multiplicative noise. Each matrix N adds N x dW to the dynamics, and the expected cost is minimised.
    gain_only : bool
        Compute the gain to `rtol`, and leave out the Riccati solution X. This is fast even if Q or `terminal` has full
        rank. hpclr does so by itself if X is large and not of low rank, and then sets ``settings["gain_only"]``.
    method, rtol, atol, residual, times, jumps, callback : optional
        As for `solve`. The error of the gain is at most 10 rtol times the gain's largest norm.
    comm, checkpoint, progress : optional
        See docs/python.md#shared-arguments.

    Returns
    -------
    ControlSolution
        The gain K(t), the feedforward f(t), and X. It also predicts the cost and simulates the closed loop.

    Raises
    ------
    InputError, ConvergenceError, Interrupted
        As for `solve`.

    Notes
    -----
    All matrices but E and `terminal` may be functions of t.

    The weights may be indefinite. With an indefinite R, as in H∞ control and games, the control is a saddle point of
    the cost.

    A reference changes only f. Computing f takes one integration of the full model, so A must be assembled. Each step
    of that integration meets `rtol`, but the total error of f is not estimated. A reference may jump, but must stay
    bounded. With T = inf it must be constant, and the loop settles where the cost per unit of time is least.

    Examples
    --------
    The steady gain of a double integrator is [1, 2] for these weights.

    >>> A, B = [[0, 1], [0, 0]], [[0], [1]]
    >>> control = hpclr.lqr(A, B, Q=[1, 2], R=1, T=np.inf)
    >>> print(control.gain().round(4))
    [[1. 2.]]

    A system with 400 states and one input has a 1 × 400 gain at each time.

    >>> system = hpclr.model("advection-diffusion:n=20")
    >>> control = hpclr.lqr(system, T=0.1, Q=100)
    >>> control.gain(0.025).shape
    (1, 400)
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
    """Compute the gain and the error covariance of the Kalman–Bucy filter, which measures continuously.

    The system is E x' = A x + B w, y = C x + v, with white noises w and v. The filter is ::

        E x̂' = A x̂ + L(t) (y − C x̂),    L = (E X Cᵀ + B cross) R⁻¹,

    and the covariance X of its error solves E X' Eᵀ = A X Eᵀ + E X Aᵀ + B Q Bᵀ − L R Lᵀ.

    To estimate the state from measurements at discrete times, use `assimilate`. Collective.

    Parameters
    ----------
    A : matrix or system
        The d × d state matrix, or a system that stands for A, B, C and E. See docs/python.md#systems and
        docs/python.md#matrices.
    B : matrix, optional
        The d × m matrix through which the process noise w enters. Without B, w drives every state.
    C : matrix
        The p × d output matrix.
    T : float
        The final time. With inf, the result is the steady filter.
    t0 : float
        The initial time.
    E : matrix, optional
        The d × d mass matrix, by default the identity.
    Q : number, vector or matrix, optional
        The symmetric m × m intensity of w, by default 1. A vector is the diagonal. Without B, Q is d × d and may also
        be a `LowRank`.
    R : number, vector or matrix, optional
        The symmetric p × p intensity of v, by default 1. It must be invertible.
    cross : array, optional
        The m × p cross intensity of w and v, by default zero. MATLAB calls it N.
    X0 : number, LowRank or matrix, optional
        The covariance at t0, by default zero.
    noise : matrix or list of matrices, optional
        Multiplicative noise. Each matrix N adds N X Nᵀ to the equation for X.
    gain_only : bool
        Compute the gain to `rtol`, and leave out X, as for `lqr`. This is fast even if Q or X0 has full rank.
    method, rtol, atol, residual, times, jumps, callback : optional
        As for `solve`.
    comm, checkpoint, progress : optional
        See docs/python.md#shared-arguments.

    Returns
    -------
    FilterSolution
        The gain L(t) and the covariance X(t).

    Raises
    ------
    InputError, ConvergenceError, Interrupted
        As for `solve`.

    Notes
    -----
    All matrices but E and X0 may be functions of t. Known inputs change neither X nor L, so a system's D is not used.

    Examples
    --------
    A random force drives a unit mass, and a sensor measures its position.

    >>> A, B, C = [[0, 1], [0, 0]], [[0], [1]], [[1, 0]]
    >>> estimator = hpclr.kalman(A, B, C, Q=4, R=1, T=np.inf)
    >>> print(estimator.gain().round(4))
    [[2.]
     [2.]]
    >>> print(estimator[0].diagonal().round(4))  # the variances of the position and the velocity
    [2. 4.]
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
    """True if C may be a Q in MATLAB's position: square, symmetric, and with a Cᵀ C that differs from C."""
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

"""The problems of compare_routes.py."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

import hpclr

STEADY = np.inf
Problems = Iterator[tuple[str, Callable[[], hpclr.Solution]]]


def matrices(spec: str) -> dict[str, Any]:
    system = hpclr.model(spec)
    A, E = (M and scipy.sparse.csr_matrix(M.getValuesCSR()[::-1], M.getSize()) for M in (system.A, system.E))
    return {"A": A, "E": E, "B": system.B.gather(), "C": None if system.C is None else system.C.gather()}


def lqr(model: dict[str, Any], **changes: Any) -> Callable[[], hpclr.Solution]:
    return partial(hpclr.lqr, **{"T": 0.1} | model | changes)


def covariance(model: dict[str, Any], T: float, noise: Any = None, **options: Any) -> Callable[[], hpclr.Solution]:
    equation = hpclr.Lyapunov(model["A"], hpclr.LowRank(model["B"]), E=model["E"], noise=noise)
    return partial(hpclr.solve, equation, (0, T), **options)


def constant_problems() -> Problems:
    heat, flow, small = map(matrices, ("heat:n=70", "advection-diffusion:n=70", "advection-diffusion:n=10"))
    membrane, oseen, wind = map(matrices, ("membrane:n=42", "oseen:n=36", "wind3d:n=24"))
    unstable = heat["A"] + 35 * scipy.sparse.eye(4900)
    free = hpclr.Operator(lambda W: flow["A"] @ W, 4900, transpose=lambda W: flow["A"].T @ W)
    many = np.random.default_rng(0).standard_normal((4900, 12))
    yield "heat", covariance(heat, 0.1)
    yield "heat, steady", covariance(heat, STEADY)
    yield "heat, residual", covariance(heat, STEADY, residual=1e-11)
    yield "heat, many sources", covariance(heat | {"B": many}, 0.1)
    yield "heat, capped", covariance(heat, 0.1, method=hpclr.Projection(max_basis=30))
    yield "heat, below rounding", covariance(matrices("heat:n=24"), 0.1, rtol=1e-15, method=hpclr.Projection())
    yield "lqr", lqr(flow)
    yield "lqr, steady", lqr(flow, T=STEADY)
    yield "lqr, projected residual", lqr(flow, T=STEADY, residual=1e-9, method=hpclr.Projection())
    yield "lqr, cross and terminal", lqr(flow, cross=0.1 * flow["C"].T, terminal=hpclr.LowRank(flow["B"]))
    yield "lqr, unstable", lqr(flow, A=unstable, T=1)
    yield "lqr, unstable steady", lqr(flow, A=unstable, T=STEADY, method=hpclr.Projection())
    yield "lqr, not stabilisable", lqr(flow, A=unstable, B=0 * flow["B"], T=STEADY)
    yield "lqr, matrix-free", lqr(flow, A=free, rtol=1e-4)
    yield "lqr, multigrid", lqr(wind)
    yield "kalman", partial(hpclr.kalman, **flow, T=0.1)
    yield "membrane", lqr(membrane, T=3)
    yield "membrane, steady", lqr(membrane, T=STEADY, rtol=1e-4)
    yield "membrane, over to dense", lqr(matrices("membrane:n=12"), T=STEADY)
    yield "descriptor", lqr(oseen, T=1)
    yield "descriptor, steady", lqr(oseen, T=STEADY)
    yield "dense", lqr(small)
    yield "dense, steady", lqr(small, T=STEADY)
    yield "dense, full rank", lqr(matrices("advection-diffusion:n=20"), C=None)
    yield "gain", lqr(flow, C=None, gain_only=True)
    yield "gain, unasked", lqr(flow, C=None, rtol=1e-8)
    yield "gain, steady", lqr(flow, C=None, gain_only=True, T=STEADY)
    yield "gain, terminal", lqr(flow, terminal=0.01, gain_only=True)
    yield "gain, mass", lqr(matrices("wind3d:n=16"), C=None, gain_only=True, rtol=1e-4)


def general_problems() -> Problems:
    flow, heat, small = map(matrices, ("advection-diffusion:n=50", "heat:n=50,sources=2", "advection-diffusion:n=6"))
    wave = np.sin(np.pi * np.arange(1, 51) / 51)
    noise, advection = scipy.sparse.diags(5 * np.outer(wave, wave).ravel()), flow["A"] - heat["A"]

    def varying(t: float) -> Any:
        return heat["A"] + (1 + np.sin(60 * t) / 2) * advection

    yield "noise", lqr(flow, noise=noise)
    yield "noise, rough", lqr(flow, noise=noise, rtol=1e-3)
    yield "noise, steady", lqr(flow, noise=noise, T=STEADY)
    yield "noise, covariance", covariance(heat, 0.1, noise)
    yield "noise, no steady state", covariance(heat, STEADY, 3 * noise)
    yield "noise, dense", lqr(small, noise=2 * np.eye(36))
    yield "noise, dense steady", lqr(small, noise=2 * np.eye(36), T=STEADY)
    yield "noise, gain", lqr(flow, noise=noise, C=None, gain_only=True, rtol=1e-4)
    yield "noise, steady gain", lqr(flow, noise=noise, C=None, gain_only=True, rtol=1e-4, T=STEADY)
    yield "varying A", lqr(flow, A=varying, rtol=1e-4)
    yield "varying A, fine", lqr(flow, A=varying)
    yield "varying A, gain", lqr(flow, A=varying, C=None, gain_only=True, rtol=1e-4)
    yield "varying B and R", lqr(flow, B=lambda t: (1 + 9 * t) * flow["B"], R=lambda t: 1 + (t > 0.03))
    yield "varying, descriptor", lqr(matrices("oseen:n=12"), Q=lambda t: 1 + t, T=1, rtol=1e-4)
    yield "varying, fast", partial(hpclr.solve, hpclr.Lyapunov([[0, 300], [-300, 0]], lambda t: 1 + t), (0, 3))


def other_problems() -> Problems:
    heat, flow, membrane = map(matrices, ("heat:n=60,sources=1", "advection-diffusion:n=50", "membrane:n=10"))
    small = matrices("advection-diffusion:n=12")

    def sylvester(left: dict[str, Any], right: dict[str, Any], T: float) -> Callable[[], hpclr.Solution]:
        G = hpclr.LowRank(left["B"][:, :1], 1.0, right["B"][:, :1])
        return partial(hpclr.solve, hpclr.Sylvester(left["A"], right["A"], G, E=left["E"], F=right["E"]), (0, T))

    propagator = hpclr.Propagator(lambda tau, W: np.exp(-tau) * W, 144)
    yield "sylvester, heat", sylvester(heat, matrices("heat:n=30"), STEADY)
    yield "sylvester, flow", sylvester(heat, flow, STEADY)
    yield "sylvester, membrane", sylvester(flow, membrane, STEADY)
    yield "sylvester, in time", sylvester(small, small, 0.1)
    yield "propagator", covariance(small | {"A": propagator}, 0.1, rtol=1e-4)


def problems() -> Problems:
    for family in (constant_problems, general_problems, other_problems):
        yield from family()

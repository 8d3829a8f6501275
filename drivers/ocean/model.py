"""Fit dx = A x dt + F dW to the record before the start date."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.special

import hpclr
from ocean.inputs import Inputs
from ocean.parallel import on_root, warn
from ocean.transport import transport

EXPONENTIAL = hpclr.Leja(tolerance=1e-8)


@dataclass(frozen=True)
class Model:
    A: scipy.sparse.csr_matrix  # per day
    F: np.ndarray  # in K per √day; the noise covariance is F Fᵀ
    damping: float  # per day; a part of A
    noise_kept: float  # the share of the estimated noise variance that F holds


def leading_modes(samples: np.ndarray, area: np.ndarray, most: int) -> tuple[np.ndarray, float]:
    """F with F Fᵀ ≈ `samples` `samples`ᵀ in the area norm, and the share of the variance that it holds."""
    variances, mixtures = np.linalg.eigh(samples.T @ (area[:, None] * samples))
    variances, mixtures = variances[::-1], mixtures[:, ::-1]
    if not variances[0] > 1e-20:
        raise hpclr.InputError("the SST anomalies before the start do not vary, so there is no noise to estimate")
    count = min(most, int(np.sum(variances > 1e-10 * variances[0])))
    F = samples @ mixtures[:, :count]
    # Rounding, and so the number of ranks, decides an eigenvector's sign; a seed must give the same paths anyway.
    signs = np.sign(np.random.default_rng(0).standard_normal(len(F)) @ F)
    return F * signs, float(variances[:count].sum() / variances.sum())


def fit_model(inputs: Inputs, options: Namespace) -> Model:
    """Collective. The noise is what the model fails to predict from one period of the record to the next."""
    ocean, past = inputs.ocean, inputs.past
    gaps = np.diff(past.days)
    pairs = np.flatnonzero(gaps < 1.25 * np.median(past.lengths))
    freedom = len(pairs) - inputs.fitted_means
    if freedom < 3:
        raise hpclr.InputError("the SST record before the start has too few consecutive samples to estimate the noise")
    lag = float(gaps[pairs].mean())
    # Always upwind here: the centred scheme's own growth would pass for noise.
    A = transport(ocean, inputs.u, inputs.v, "upwind", options.diffusion)
    carried = EXPONENTIAL.action(A)(lag, np.ascontiguousarray(past.values[pairs].T))

    def estimate() -> tuple[np.ndarray, float, float]:
        following, area = past.values[pairs + 1].T, ocean.area
        if options.damping == "fit":
            memory = (area @ (carried * following)).sum() / max((area @ carried**2).sum(), 1e-300)
            damping = float(-np.log(np.clip(memory, 0.01, 1)) / lag)
        else:
            damping = 1 / options.damping
        # Noise of unit rate builds up this much variance over the lag.
        build_up = lag * scipy.special.exprel(-2 * damping * lag)
        misses = (following - np.exp(-damping * lag) * carried) / np.sqrt(freedom * build_up)
        F, kept = leading_modes(misses, area, options.noise_modes)
        return F, damping, kept

    F, damping, kept = on_root(estimate)
    if options.scheme == "centred":
        warn("centred differences, the paper's scheme, are unstable on real currents; upwind is stable")
        A = transport(ocean, inputs.u, inputs.v, "centred", options.diffusion)
    return Model((A - damping * scipy.sparse.identity(ocean.size)).tocsr(), F, damping, kept)

"""Seeded systems of every awkward kind, with answers in extended precision."""

import numpy as np
import scipy.linalg

import dense
import hpclr

KINDS = ("stiff", "oscillating", "unstable", "singular", "non-normal", "badly scaled", "general mass", "tiny")


def matrix(kind, rng, d):
    rotation = np.linalg.qr(rng.standard_normal((d, d)))[0]
    rates = 10 ** rng.uniform(-1, rng.uniform(4, 8) if kind == "stiff" else 2.5, d)
    if kind == "oscillating":
        damping = 10 ** rng.uniform(-4, -1)
        A = scipy.linalg.block_diag(*(w * np.array([[-damping, 1], [-1, -damping]]) for w in rates))[:d, :d]
    elif kind == "non-normal":
        A = np.diag(-rates / 10) + np.diag(rng.uniform(1, 20) * np.ones(d - 1), 1)
    else:
        A = np.diag(-rates)
    if kind == "unstable":
        A[:2, :2] = [[rng.uniform(1, 8), 3], [-3 * rng.integers(2), rng.uniform(0, 4)]]
    if kind == "singular":
        A[:3, :3] = [[0, rng.integers(2), 0], [0, 0, 0], [0, 0, 0]]
    A = rotation @ A @ rotation.T if rng.random() < 0.7 else A
    if kind in ("tiny", "badly scaled", "general mass"):
        A = A + rng.standard_normal((d, d)) * rng.uniform(0, 3) / np.sqrt(d)
    return A


def trial(kind, seed, largest=40, **options):
    """The errors of X and of the gain in units of the tolerance, or None if hpclr says that it has failed."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    d = int(rng.integers(1, 5) if kind == "tiny" else rng.integers(8, largest))
    A = matrix(kind, rng, d)
    B, C, Z = rng.standard_normal((d, rng.integers(1, 3))), rng.standard_normal((rng.integers(1, 3), d)), None
    if rng.random() < 0.5:
        Z = rng.standard_normal((d, rng.integers(1, 3))) * 10 ** rng.uniform(-2, 2)
        C = C * (rng.random() < 0.7)
    E = np.eye(d)
    has_mass = kind == "general mass" or rng.random() < 0.3
    if has_mass:
        noise = rng.standard_normal((d, d)) / np.sqrt(d)
        E = E + 0.4 * noise if kind == "general mass" else E + noise @ noise.T
        A = A @ E if kind == "general mass" or not np.allclose(A, A.T) else A
    B = B * (10 ** rng.uniform(-2, 1) if rng.random() < 0.7 else 0)
    rtol, intervals = options.pop("rtol", 10.0 ** -rng.integers(3, 10)), int(rng.integers(1, 8))
    # In double precision these would have full rank, and a transient can magnify that by 1e10.
    Q, P, terminal = (None if F is None else F.astype(np.longdouble) @ F.T for F in (C.T, B, Z))
    X = dense.riccati(A.T, Q, P, terminal, E.T, 1.0, intervals)[::-1]
    K = B.T @ X @ E

    # The same problem in other units: of time, of the cost, of each state and of each equation.
    second, cost = 10 ** rng.uniform(-8, 8, 2)
    state = 10 ** rng.uniform(-4, 4, d) if kind == "badly scaled" else np.ones(d)
    row = 1 / state if not has_mass else state if rng.random() < 0.5 else 10 ** rng.uniform(-3, 3) * state[::-1]
    row = row[:, None]
    try:
        solution = hpclr.lqr(
            row * A * state / second,
            row * B / second,
            C * state,
            E=row * E * state if has_mass else None,
            Q=cost / second,
            R=cost / second,
            terminal=None if Z is None else hpclr.LowRank(Z / row, cost),
            T=second,
            rtol=rtol,
            times=intervals,
            **options,
        )
    except hpclr.ConvergenceError:
        return None
    gain_error = max(np.linalg.norm(solution.gain(t) - gain * state) for t, gain in zip(solution.t, K, strict=True))
    largest_gain = max(np.linalg.norm(gain * state) for gain in K)
    return dense.worst_excess(solution, cost * X / row / row.T, rtol), gain_error / (rtol * largest_gain + 1e-280)

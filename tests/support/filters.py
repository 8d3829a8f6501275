"""A dense Kalman filter and Rauch–Tung–Striebel smoother, from SciPy alone."""

import numpy as np
import scipy.integrate
import scipy.linalg


def transition(A, Q, forcing, start, stop):
    """Flow, covariance and response to `forcing(t)`. A may be a function of t."""
    d = len(Q)
    if callable(A) or forcing:

        def slope(t, z):
            (flow, W), H = z[: 2 * d * d].reshape(2, d, d), A(t) if callable(A) else A
            return np.r_[(H @ flow).ravel(), (H @ W + W @ H.T + Q).ravel(), H @ z[-d:] + (forcing(t) if forcing else 0)]

        z = np.r_[np.eye(d).ravel(), np.zeros(d * d + d)]
        z = scipy.integrate.solve_ivp(slope, (start, stop), z, "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
        return *z[: 2 * d * d].reshape(2, d, d), z[-d:]
    doublings = int(np.log2(1 + np.linalg.norm(A, 1) * (stop - start))) + 3
    whole = scipy.linalg.expm(
        np.block([[A, Q / (size := np.abs(Q).max() or 1)], [0 * A, -A.T]]) * (stop - start) / 2**doublings
    )
    flow, W = whole[:d, :d], size * whole[:d, d:] @ whole[:d, :d].T
    for _ in range(doublings):
        flow, W = flow @ flow, W + flow @ W @ flow.T
    return flow, W, np.zeros(d)


def estimate(A, Q, C, t, y, R, x, P, smooth=False, forcing=None, t0=0):
    """Means, covariances and the log-likelihood. The smoother is in the form of Bryson and Frazier."""
    rows, likelihood = [], 0.0
    for start, stop, row in zip([t0, *t], t, y):  # noqa: B905
        flow, W, forced = transition(A, Q, forcing, start, stop)
        x, P, seen = flow @ x + forced, flow @ P @ flow.T + W, ~np.isnan(row)
        H, noise = (C(stop) if callable(C) else C)[seen], R[np.ix_(seen, seen)]
        S, e = H @ P @ H.T + noise, row[seen] - H @ x
        K = P @ H.T @ (inverse := np.linalg.inv(S))
        likelihood -= (e @ inverse @ e + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
        kept = np.eye(len(x)) - K @ H
        x, P = x + K @ e, kept @ P @ kept.T + K @ noise @ K.T
        rows.append([x, P, flow, kept, H.T @ inverse @ e, H.T @ inverse @ H])
    pull, curvature = 0 * x, 0 * P
    for row in rows[::-1] if smooth else ():
        x, P, flow, kept, push, information = row
        row[:2] = x + P @ pull, P - P @ curvature @ P
        pull, curvature = flow.T @ (push + kept.T @ pull), flow.T @ (information + kept.T @ curvature @ kept) @ flow
    return np.array([row[0] for row in rows]), np.array([row[1] for row in rows]), likelihood


def drawn(A, Q, C, t, R, x, P, rng):
    """States and measurements from the model."""
    x, states = rng.multivariate_normal(x, P, check_valid="ignore"), []
    for start, stop in zip([0, *t], t):  # noqa: B905
        flow, W, _ = transition(A, Q, None, start, stop)
        states.append(x := rng.multivariate_normal(flow @ x, W, check_valid="ignore"))
    return np.array(states), np.array(states) @ C.T + rng.multivariate_normal(np.zeros(len(R)), R, len(t))


def errors(found, expected):
    means, covariances, likelihood = expected
    variances = np.einsum("kii->ki", covariances)
    return (
        np.linalg.norm(found.mean - means, axis=1).max() / np.linalg.norm(means, axis=1).max(),
        (np.linalg.norm(found.variance - variances, axis=1) / np.linalg.norm(variances, axis=1)).max(),
        abs(found.log_likelihood / likelihood - 1),
    )

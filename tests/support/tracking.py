"""The dense answer to a tracking problem, as a regulator for the state [x; 1]. Nothing here uses hpclr."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp

from varying import at


def control(arguments, times, edges=()):
    """K, f and the matrix of the cost in [x; 1], at each of the times. `edges` are those of jumps."""
    d, m = at(arguments["B"], 0.0).shape
    E = at(arguments.get("E", np.eye(d)), 0.0)
    inverse = np.linalg.inv(E)

    def coefficients(t):
        C = at(arguments.get("C", np.eye(d)), t)
        p = len(C)
        Q, R = (at(arguments.get(name, 1), t) for name in "QR")
        Q, R = (M if M.ndim == 2 else M * np.eye(size) for M, size in ((Q, p), (R, m)))
        D, S = at(arguments.get("D", np.zeros((p, m))), t), at(arguments.get("cross", np.zeros((d, m))), t)
        C = np.column_stack([C, -at(arguments.get("reference", 0), t) * np.ones(p)])
        A, B = (
            np.pad(inverse @ at(arguments["A"], t), (0, 1)),
            np.pad(inverse @ at(arguments["B"], t), ((0, 1), (0, 0))),
        )
        return A, B, C.T @ Q @ C, R + D.T @ Q @ D, np.pad(S, ((0, 1), (0, 0))) + C.T @ Q @ D

    def gain(t, P):
        _, B, _, R, S = coefficients(t)
        return np.linalg.solve(R, B.T @ P + S.T)

    noise = [np.pad(inverse @ at(N, 0.0), (0, 1)) for N in arguments.get("noise", ())]
    P = np.pad(E.T @ at(arguments.get("terminal", 0 * E), 0.0) @ E, (0, 1))
    found = {arguments["T"]: P}
    for start, stop in itertools.pairwise(np.unique([*times, *edges, arguments["T"]])[::-1]):

        def slope(t, entries, low=stop + 1e-13, high=start - 1e-13):
            t, P = min(max(t, low), high), entries.reshape(d + 1, d + 1)
            (A, _, Q, R, _), K = coefficients(t), gain(t, P)
            return -(A.T @ P + P @ A + Q - K.T @ R @ K + sum(N.T @ P @ N for N in noise)).ravel()

        P = solve_ivp(slope, (start, stop), P.ravel(), "DOP853", rtol=1e-11, atol=1e-14).y[:, -1].reshape(P.shape)
        P = found[stop] = (P + P.T) / 2
    gains = np.array([gain(t, found[t]) for t in times])
    return gains[:, :, :-1], -gains[:, :, -1], [found[t] for t in times]

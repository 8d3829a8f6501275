"""Seeded regulator problems in random units, over both horizons, with answers in 320-bit arithmetic."""

import contextlib
import functools
import warnings

import numpy as np
import scipy.linalg
from mpi4py import MPI

import dense
import exact
import hpclr
import random_systems

OWN_KINDS = ("symmetric unstable", "missed", "faint", "repeated", "integrators", "cheap control", "indefinite")
KINDS = (*random_systems.KINDS, *OWN_KINDS)
FORMS = ("factors", "matrix Q", "matrices")

# The steady states, by kind and seed, for which a run may end with exit status 3. SciPy solves none of them either.
CANCELS = "the gain is {} of ‖X‖ ‖B‖, so rounding errors in X swamp it"
BEYOND_ROUNDING = {
    ("cheap control", 20): CANCELS.format("8e-6") + " at an rtol of 1e-8",
    ("cheap control", 113): "the poles of the closed loop span 4e6, and " + CANCELS.format("1e-6"),
    ("faint", 13): "with a weight of full rank: an unstable mode is controllable only to 1e-9",
    ("faint", 23): "X has a condition of 3e17, and " + CANCELS.format("7e-7"),
    ("faint", 27): "an unstable mode is controllable or observable only to 1e-9",
    (
        "indefinite",
        0,
    ): "there is no solution, but no imaginary eigenvalue of the Hamiltonian is isolated enough to prove it",
    ("indefinite", 21): "the same",
    ("non-normal", 24): CANCELS.format("1e-8"),
    ("non-normal", 31): CANCELS.format("3e-10"),
}
# Those that ADI may leave to its reserves, by kind: the seeds, and why.
NO_REFINEMENT = "its steps lose digits here, and unlike projection it has no Newton steps to win them back"
BEYOND_ADI = {
    "badly scaled": ((12, 15, 18, 21, 24, 27, 30), NO_REFINEMENT),
    "cheap control": ((27, 30), NO_REFINEMENT),
    "faint": ((27, 33), NO_REFINEMENT),
    "integrators": ((12, 15, 18, 21), NO_REFINEMENT),
    "non-normal": ((9, 27, 33), NO_REFINEMENT),
    "missed": ((9, 12, 15, 18, 27), "the cost or the input misses a mode that does not decay, which ADI cannot move"),
    "repeated": ((24, 30), "the same, for one of several modes with the same eigenvalue"),
    "singular": ((9, 12, 15, 18, 21, 24, 27), "the same, for a mode on the imaginary axis"),
}


def _system(kind, rng, d):
    B, C = rng.standard_normal((d, rng.integers(1, 3))), rng.standard_normal((rng.integers(1, 3), d))
    if kind not in OWN_KINDS:
        return random_systems.matrix(kind, rng, d), B, C
    A = np.diag(-(10 ** rng.uniform(-1, 3, d)))
    if kind in ("symmetric unstable", "missed", "faint"):
        A[:2, :2] = np.diag(rng.uniform(0.5, 8, 2))
    if kind in ("missed", "faint"):
        A[:2, :2] += rng.choice([0, 0, 20]) * np.array([[0, 1], [-1, 0]])
        A[:2, :2] *= rng.choice([1, 1, -0.01])
        (C.T if rng.random() < 0.7 else B)[: rng.integers(1, 3)] *= 0 if kind == "missed" else 10 ** rng.uniform(-9, -3)
    if kind == "repeated":
        A = np.diag(np.resize([rng.uniform(-1, 2), -3, -3, -40, -40, -40, *np.diag(A)[: d // 3]], d))
        A += np.diag(rng.random(d - 1) * (np.diff(np.diag(A)) == 0) * rng.integers(2), 1)
    if kind == "integrators":
        n = rng.integers(2, min(d, 14) + 1)
        A[:n, :n], B[: n - 1], C[:, 1:n] = np.eye(n, k=1), 0, 0
    if kind in ("cheap control", "indefinite"):
        A += rng.standard_normal((d, d)) / np.sqrt(d) - np.eye(d)
    rotation = np.linalg.qr(rng.standard_normal((d, d)))[0] if rng.random() < 0.6 else np.eye(d)
    return rotation @ A @ rotation.T, rotation @ B, C @ rotation.T


class Case:
    """`rtol` and the form of the weights are drawn too."""

    def __init__(self, kind, seed, is_steady, largest=20, has_full_rank=False):
        self.kind, self.seed = kind, seed
        rng = np.random.default_rng([KINDS.index(kind), seed, is_steady])
        d = int(rng.integers(1, 5) if kind == "tiny" else rng.integers(max(6, largest // 2), largest + 1))
        A, B, C = _system(kind, rng, d)
        Z = rng.standard_normal((d, int(rng.random() < 0.4))) * 10 ** rng.uniform(-2, 2)
        if has_full_rank:
            C, Z = np.vstack([C, 0.3 * np.eye(d)]), np.hstack([Z, 0.1 * np.eye(d)]) if Z.size else Z
        E = np.eye(d)
        if has_mass := kind == "general mass" or rng.random() < 0.3:
            noise = rng.standard_normal((d, d)) / np.sqrt(d)
            root = E + 0.3 * noise
            # The same dynamics in other coordinates. A symmetric A stays so, with a definite E.
            left, right = (root, E) if kind == "general mass" else (root.T, root)
            A, E, B, C = left @ A @ right, left @ right, left @ B, C @ right
        Q, R = np.eye(len(C)), np.eye(B.shape[1]) * 10 ** (rng.uniform(-12, -5) if kind == "cheap control" else 0)
        if kind == "indefinite":
            weight = (Q, R)[rng.integers(2)]
            weight[-1, -1] = -(10 ** (rng.uniform(-3, 0) if weight is Q else rng.uniform(0, 3)))

        second, cost = 10 ** rng.uniform(-6, 6, 2)
        state = 10 ** rng.uniform(-4, 4, d) if kind == "badly scaled" else np.ones(d)
        row = (state if has_mass else 1 / state)[:, None]
        self.A, self.B, self.C, self.Z = row * A * state / second, row * B / second, C * state, Z / row * cost**0.5
        self.E = row * E * state if has_mass else None
        self.Q, self.R = Q * cost / second, R * cost / second
        self.T = np.inf if is_steady else second * (rng.choice([1, 30]) if kind == "integrators" else 1)
        self.rtol, self.intervals = 10.0 ** -rng.integers(3, 9), int(rng.integers(1, 5))
        self.form = FORMS[seed % 3]

    def _weights(self):
        """Q, P and X(T), each as factors or as the matrix that is handed over."""
        Q, P, X = (self.C.T, self.Q), (self.B, np.linalg.inv(self.R)), (self.Z, np.eye(self.Z.shape[1]))
        multiplied = [_symmetric(F @ S @ F.T) for F, S in (Q, P, X)]
        X = X if self.Z.size else None
        return {"factors": (Q, P, X), "matrix Q": (multiplied[0], P, multiplied[2]), "matrices": multiplied}[self.form]

    @functools.cached_property
    def answer(self):
        """From the final time backwards. None if there is no solution."""
        Q, P, X = self._weights()
        E = None if self.E is None else self.E.T
        if np.inf == self.T:
            return exact.steady(self.A.T, Q, P, E)
        return exact.riccati(self.A.T, Q, P, X, E, self.T, self.intervals)

    def _errors(self, states, gains):
        """Relative, for X and for the gain."""
        pairs = zip(states, self.answer, strict=True) if len(states) else []
        error = max((np.linalg.norm(X - right) / (np.linalg.norm(right) or 1) for X, right in pairs), default=0)
        if self.form == "matrices":
            return error
        E = np.eye(len(self.A)) if self.E is None else self.E
        right_gains = np.linalg.solve(self.R, np.array(self.answer.between(self.B.T, E)))
        largest = np.linalg.norm(right_gains, axis=(1, 2)).max() or 1
        return max(error, np.linalg.norm(np.array(gains) - right_gains, axis=(1, 2)).max() / largest)

    def excess(self, method, gain_only=False):
        """The error of hpclr's result in units of the tolerance; the promise is 10. It may raise instead."""
        Q, P, X = self._weights()
        options = {"method": method, "rtol": self.rtol, "times": self.intervals}
        if self.form == "matrices":
            equation = hpclr.Riccati(self.A.T, Q, P, E=None if self.E is None else self.E.T, X0=X)
            states, gains = list(hpclr.solve(equation, (0, self.T), **options)), []
        else:
            C, Q, X = (self.C, self.Q, X and hpclr.LowRank(self.Z)) if self.form == "factors" else (None, Q, X)
            solution = hpclr.lqr(
                self.A, self.B, C, T=self.T, E=self.E, Q=Q, R=self.R, terminal=X, gain_only=gain_only, **options
            )
            states, gains = [] if gain_only else list(solution)[::-1], [solution.gain(t) for t in solution.t[::-1]]
        return self._errors([X.toarray() for X in states], gains) / self.rtol if self.answer else np.inf

    def judge(self, method, gain_only=False):
        """The result must be right, unless there is none or the case is named above."""
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                excess = self.excess(method, gain_only)
            is_limit = MPI.COMM_WORLD.bcast(any("limit of long horizons" in str(each.message) for each in caught))
            assert excess < 10 or (is_limit and self.has_no_steady_state())
        except hpclr.InputError as error:
            assert "no steady state" in str(error) and "eigenvalue" in str(error)
            assert not self.is_easy() and self.has_no_steady_state()
        except hpclr.ConvergenceError as error:
            if "escapes" in str(error) or "blew up:" in str(error):
                assert self.answer is None, error
            elif isinstance(method, hpclr.ADI):
                assert self.seed in BEYOND_ADI.get(self.kind, [()])[0], error
            else:
                assert np.inf == self.T and (self.kind, self.seed) in BEYOND_ROUNDING and not self.is_easy(), error

    def is_easy(self):
        """Whether SciPy, or plain doubling for a finite horizon, gets it to 1e-8, with a steady loop that decays."""
        E = np.eye(len(self.A)) if self.E is None else self.E
        Q, P = _symmetric(self.C.T @ self.Q @ self.C), self.B @ np.linalg.solve(self.R, self.B.T)
        for balanced in (True, False) if self.answer else ():
            with contextlib.suppress(ValueError, np.linalg.LinAlgError), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if np.inf == self.T:
                    states = [scipy.linalg.solve_continuous_are(self.A, self.B, Q, self.R, self.E, balanced=balanced)]
                else:
                    states = dense.riccati(self.A.T, Q, P, self.Z @ self.Z.T, E.T, self.T, self.intervals, float)
                gains = [np.linalg.solve(self.R, self.B.T @ X @ E) for X in states]
                poles = scipy.linalg.eigvals(self.A - self.B @ gains[-1], E)
                is_stable = np.inf > self.T or poles.real.max() < -1e-14 * np.abs(poles).max()
                if is_stable and self._errors(states, gains) < 1e-8:
                    return True
        return False

    def has_no_steady_state(self):
        """None at all, or none but for rounding: by the rank test of Popov, Belevitch and Hautus."""
        if self.answer is None:
            return True
        A, B = (M if self.E is None else np.linalg.solve(self.E, M) for M in (self.A, self.B))
        _, (units, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
        A, B, C = (M / np.linalg.norm(M) for M in (A * units / units[:, None], B / units[:, None], self.C * units))

        def hides(value, M, F):
            return np.linalg.svd(np.hstack([M - value * np.eye(len(M)), F]), compute_uv=False)[-1] < 1e-9

        return any(
            hides(max(value.real, 0) + 1j * value.imag, A, B) or hides(1j * value.imag, A.T, C.T)
            for value in np.linalg.eigvals(A)
        )


def _symmetric(M):
    return (M + M.T) / 2

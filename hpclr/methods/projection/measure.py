"""The errors of X = V Y Vᵀ and of its gain, in tolerances, from Y alone."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from hpclr.accuracy import PRACTICALLY_ZERO, ROUNDING, TINY, Accuracy
from hpclr.small.matrices import EPS, frobenius

PROBES = 48  # random vectors give a norm to within about a tenth
LEAST_GAIN = 1e-3  # of what a B that varies would give at other times: a smaller gain is held to this


def gram_root(gram: np.ndarray) -> np.ndarray:
    """R with Rᵀ R = gram, accurate also where the diagonal spans many orders of magnitude."""
    scale = np.sqrt(np.maximum(np.diag(gram), TINY))
    scaled = gram / np.outer(scale, scale)
    try:
        return np.linalg.cholesky(scaled).T * scale
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        return (vectors * np.sqrt(np.maximum(values, EPS * values.max()))).T * scale


def random_signs(rows: int, count: int, seed: int = 0) -> np.ndarray:
    """Z such that ‖M Z‖ is about ‖M‖."""
    return np.random.default_rng(seed).choice([-1.0, 1.0], (rows, count)) / np.sqrt(count)


@dataclass(frozen=True)
class GainNorm:
    """The transposed gain at the k-th time is E V (Y `inputs`[k] + `crosses`[k]). One entry may stand for all times."""

    gram: np.ndarray | None  # (E V)ᵀ E V, or None for the identity
    inputs: np.ndarray
    crosses: np.ndarray
    whole_inputs: float  # the norm that `inputs` would have in a basis of the whole space
    per_X: float  # the most by which an error of X can be larger in the gain

    @functools.cached_property
    def _R(self) -> np.ndarray | None:
        return None if self.gram is None else gram_root(self.gram)

    def of(self, YB: np.ndarray) -> float:
        return frobenius(YB if self._R is None else self._R @ YB)

    def with_gram(self, gram: np.ndarray) -> GainNorm:
        """This norm in other units, given by their Gram matrix. In those, `atol` puts no bound on the gain."""
        return replace(self, gram=gram, per_X=np.inf)

    @functools.cached_property
    def B(self) -> np.ndarray:
        """One matrix for all times: ‖Y B‖ ≥ ‖Y `inputs`[k]‖ for every Y, with equality if they are all the same."""
        stack = self.inputs
        if len(stack) == 1 or not stack.any():
            return stack[0]
        U, sizes, W = np.linalg.svd(np.hstack(list(stack)), full_matrices=False)
        kept = sizes > len(stack) * EPS * sizes[0]
        return U[:, kept] * sizes[kept] * max(np.linalg.norm(part, 2) for part in np.hsplit(W[kept], len(stack)))

    @functools.cached_property
    def scaled_B(self) -> np.ndarray:
        """B such that ‖Y B‖ is about the norm of the gain, without the Gram matrix."""
        return self.B * (1.0 if self._R is None else frobenius(self._R) / np.sqrt(len(self._R)))


@dataclass(frozen=True)
class Norms:
    """How large a Y is, in balanced units. `gram` is Vᵀ V, or None for the identity."""

    gram: np.ndarray | None
    gain: GainNorm | None = None
    observed: np.ndarray | None = None  # Zᵀ V, if only Zᵀ X Z counts of X
    views: tuple[Norms, ...] = ()  # further norms that must meet the tolerance, such as that in the user's units
    right: Norms | None = None  # for X = V Y Wᵀ, with Wᵀ W
    X_bound: float = 0.0  # on the full X, where Y is no measure of it. Rounding errors of the gain scale with this.

    @functools.cached_property
    def R(self) -> np.ndarray | None:
        """V = U R for an orthonormal U."""
        return None if self.gram is None else gram_root(self.gram)

    def of(self, Y: np.ndarray) -> float:
        R, probes = self.R if self.observed is None else self.observed, (self.right or self).probes
        Y = Y if probes is None else Y @ probes
        return frobenius(Y if R is None else R @ Y)

    def relative(self, accuracy: Accuracy, size: float) -> float:
        """The error that a Y of this Frobenius norm may have, as a share of it."""
        return accuracy.relative(size * (1.0 if self.R is None else frobenius(self.R) ** 2))

    @functools.cached_property
    def probes(self) -> np.ndarray | None:
        """Rᵀ, or for a large one random combinations of its columns."""
        R = self.R if self.observed is None else self.observed
        return None if R is None else R.T if len(R) <= 2 * PROBES else R.T @ random_signs(len(R), PROBES)


class Measure:
    """The errors that the solutions Y may have. The first of them are at `outputs`, and the rest at other times."""

    def __init__(self, accuracy: Accuracy, norms: Norms, Y: np.ndarray, outputs: int) -> None:
        self._accuracy, self.norms, self._Y = accuracy, norms, Y
        self.sizes = np.array([norms.of(state) for state in Y])
        self._largest = max(norms.X_bound, *map(frobenius, Y))
        scales = self.sizes.copy()
        # Early on, X is held to its size at the first output after the start.
        scales[outputs:] = np.maximum(scales[outputs:], self.sizes[: min(outputs, 2)].max())
        self.allowed = accuracy.of_X(scales)
        self.views = [Measure(accuracy, replace(view, X_bound=norms.X_bound), Y, outputs) for view in norms.views]
        self.resolution = ROUNDING * self._largest if norms.X_bound else 0.0  # below this, X is rounding error
        self.gain_size, self.allowed_gain, self._allowed_gains = 0.0, np.inf, np.full(len(Y), np.inf)
        if gain := norms.gain:
            self._gains = Y @ gain.inputs + gain.crosses
            sizes = np.array([gain.of(state) for state in self._gains])
            if len(gain.inputs) > 1:
                sizes = np.maximum(sizes, [LEAST_GAIN * gain.of(state @ gain.B) for state in Y])
            self.gain_size, least = sizes[:outputs].max(), self.resolution * frobenius(gain.scaled_B)
            allowed = [
                least if size < least else accuracy.of_gain(size, gain.per_X) for size in (self.gain_size, sizes.max())
            ]
            self.allowed_gain, self._allowed_gains = (
                allowed[0],
                np.where(np.arange(len(Y)) < outputs, allowed[0], allowed[1]),
            )

    def gain_ratio(self, inputs: float | None = None) -> float:
        """‖K‖ / (‖X‖ ‖B R⁻¹‖), at most 1. Where it is small, as for a far input, the gain needs more digits of X."""
        if (gain := self.norms.gain) is None:
            return 1.0
        product = self._largest * (gain.whole_inputs if inputs is None else inputs)
        return min(max(map(frobenius, self._gains)) / product, 1.0) if product else 1.0

    @property
    def gain_has_cancelled(self) -> bool:
        """Whether the gain is practically zero, although the basis has reached the inputs."""
        gain = self.norms.gain
        return gain is not None and self.gain_ratio(frobenius(gain.B)) < PRACTICALLY_ZERO

    def excess(self, errors: Iterable[np.ndarray]) -> np.ndarray:
        """In tolerances: one error for each of the Y."""
        return np.array([self.excess_at(error, index) for index, error in enumerate(errors)])

    def excess_at(self, error: np.ndarray, where: int | np.ndarray) -> float:
        """In tolerances: the error of the Y with this index, or of a given Y at any other time."""
        if not error.any():
            return 0.0
        if isinstance(where, int):
            allowed, allowed_gain = self.allowed[where], self._allowed_gains[where]
        else:
            allowed, allowed_gain = self._accuracy.of_X(self.norms.of(where)), self.allowed_gain
        gain = self.norms.gain
        own = self.norms.of(error) / allowed, gain.of(error @ gain.B) / allowed_gain if gain else 0.0
        excess = np.max([*own, *(view.excess_at(error, where) for view in self.views)])
        return float(np.inf if np.isnan(excess) else excess)

    def change_from(self, earlier: np.ndarray) -> np.ndarray:
        """In tolerances: the differences from the solutions in a smaller basis."""

        def difference(Y: np.ndarray, before: np.ndarray) -> np.ndarray:
            Y = Y.copy()
            Y[: len(before), : before.shape[1]] -= before
            return Y

        return self.excess(map(difference, self._Y, earlier))

    def excess_of_size(self, sizes: np.ndarray) -> float:
        """In tolerances: the worst of errors in Y that have unknown shapes and these norms, one for each output."""
        shares = [size / max(frobenius(Y), TINY) for size, Y in zip(sizes, self._Y, strict=False)]
        return float(np.max(shares * self.sizes[: len(sizes)] / self.allowed[: len(sizes)]))

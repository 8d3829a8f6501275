"""Random equations with products and entrywise terms, each with its solution on the whole grid."""

from typing import NamedTuple

import numpy as np
import scipy.integrate
import scipy.sparse
import scipy.sparse.linalg

import hpclr
from hpclr import Entrywise, LowRank, Product


class Line(NamedTuple):
    """Linear elements on an uneven mesh of [0, 1], scaled so that the mass matrix is about `unit` times I."""

    x: np.ndarray
    second: scipy.sparse.csr_matrix
    first: scipy.sparse.csr_matrix
    mass: scipy.sparse.csr_matrix
    has_mass: bool
    unit: float


def line(rng, size, has_mass):
    s = np.linspace(0, 1, size + 2)
    x = s + 0.08 * has_mass * np.sin(2 * np.pi * s)
    h, shape, unit = np.diff(x) * (size + 1), (size, size), 10.0 ** rng.integers(-4, 3) if has_mass else 1.0
    second = (
        scipy.sparse.diags([1 / h[1:-1], -1 / h[:-1] - 1 / h[1:], 1 / h[1:-1]], [-1, 0, 1], shape) * (size + 1) ** 2
    )
    first = scipy.sparse.diags([-0.5, 0.5], [-1, 1], shape) * (size + 1)
    mass = scipy.sparse.diags([h[1:-1] / 6, (h[:-1] + h[1:]) / 3, h[1:-1] / 6], [-1, 0, 1], shape)
    mass = mass if has_mass else scipy.sparse.identity(size)
    order = rng.permutation(size) if rng.random() < 0.3 else np.arange(size)
    return Line(x[1:-1][order], *(unit * M.tocsr()[order][:, order] for M in (second, first, mass)), has_mass, unit)


def weighted(side, values):
    root = scipy.sparse.diags(np.sqrt(np.abs(values)))
    return (scipy.sparse.diags(np.sign(values)) @ root @ side.mass @ root).tocsr()


def bumps(rng, x, count):
    return np.exp(-(((x[:, None] - rng.uniform(0.2, 0.8, count)) / rng.uniform(0.08, 0.3, count)) ** 2))


REACTIONS = (
    lambda t, u, x, y: 2 * (u - u * u * u),
    lambda t, u, x, y: np.sin(3 * u + x) * np.cos(2 * t) - y * u,
    lambda t, u, x, y: u / (1 + u * u) + 3 * np.exp(-((x - 0.3 - 0.2 * np.sin(t)) ** 2 + (y - 0.6) ** 2) / 0.01),
    lambda t, u, x, y: np.exp(-u * u) / (1 + 3 * x * y) - np.tanh(2 * u),
)


class Problem(NamedTuple):
    equation: object
    span: tuple
    reference: object  # times ↦ X at each
    features: list


def problem(seed, largest=90, steady=False, comm=None):
    rng, features = np.random.default_rng(seed), []

    def has(feature, chance):
        features.extend([feature] * (drawn := rng.random() < chance))
        return drawn

    is_symmetric = has("symmetric", 0.15)
    left = line(rng, int(rng.integers(2, largest)), has("E", 0.4))
    right = left if is_symmetric else line(rng, int(rng.integers(2, largest)), has("F", 0.4))
    size, unit, start = 10.0 ** rng.integers(-6, 7), left.unit * right.unit, 0.0 if steady else rng.choice([0, -1, 20])
    diffusion, drifts = 10 ** rng.uniform(-2.7, -1.9), rng.uniform(-0.3, 0.3, 2)
    A, B = (diffusion * side.second + drift * side.first for side, drift in zip((left, right), drifts, strict=True))
    B, pairs = A if is_symmetric else B, []
    if has("stiff product", 0.5):
        pairs.append((diffusion * left.second, weighted(right, rng.choice([0, 2]) + 0.3 * np.cos(5 * right.x))))
    if has("rotation", 0.4):
        pairs += [(left.first, weighted(right, right.x - 0.5)), (weighted(left, 0.5 - left.x), right.first)]
    if has("potential", 0.3) or (steady and not pairs):
        pairs.append((weighted(left, -3 * left.x), weighted(right, 1 + right.x)))
    if has("nonlocal", 0.2):
        pairs.append((left.mass, LowRank(bumps(rng, right.x, 2), -right.unit / len(right.x))))
    pairs += [(D, C) for C, D in pairs] if is_symmetric else []
    frequency = 3.0 * (not steady and has("varying", 0.3))

    def strength(t):
        return 1 + 0.3 * np.sin(frequency * t)

    G = [Product((lambda t, C=C: strength(t) * C) if frequency else C, D) for C, D in pairs]
    reaction = REACTIONS[rng.integers(len(REACTIONS))] if not steady and has("entrywise", 0.7) else None

    def f(t, X, i, j):
        values = reaction(t, X / size, left.x[i], right.x[j])
        values = (values + reaction(t, X / size, left.x[j], right.x[i])) / 2 if is_symmetric else values
        return values * (size * unit)

    def data(count):
        U = bumps(rng, left.x, count)
        return LowRank(U, size * rng.uniform(-1, 1, count), None if is_symmetric else bumps(rng, right.x, count))

    starts_at_zero, is_own = has("zero start", 0.2), not steady and has("own G", 0.1)
    X0, Q = data(2) * (not starts_at_zero), data(1) * (unit * (steady or starts_at_zero or has("source", 0.3)))
    G += [Q, *[Entrywise(f)] * bool(reaction), *[lambda t, X: left.mass @ X @ right.mass.T * np.cos(t)] * is_own]
    dynamics = (lambda t: A * strength(t + 1)) if frequency else A
    options = {"E": left.mass if left.has_mass else None, "X0": X0, "comm": comm}
    if is_symmetric:
        equation = hpclr.Semilinear(dynamics, G, symmetric=True, **options)
    else:
        equation = hpclr.Sylvester(dynamics, B, G, F=right.mass if right.has_mass else None, **options)

    def whole(M):
        return M.U.whole @ M.S @ M.V.whole.T if isinstance(M, LowRank) else M

    E, F, products = left.mass, right.mass, [(whole(C), whole(D)) for C, D in pairs]
    inverses, (rows, columns) = [np.linalg.inv(M.toarray()) for M in (E, F)], np.ogrid[: len(left.x), : len(right.x)]

    def divided(pairs):
        return [(inverses[0] @ C, (inverses[1] @ D).T) for C, D in pairs]

    (H, _), (_, K), *multiplied = divided([(A, F), (E, B), *products])

    def slope(t, flat):
        X, source = flat.reshape(X0.shape), whole(Q) + (f(t, flat.reshape(X0.shape), rows, columns) if reaction else 0)
        total = strength(t + 1) * H @ X + X @ K * (strength(t + 1) if is_symmetric else 1) + is_own * np.cos(t) * X
        total += strength(t) * sum(C @ X @ D for C, D in multiplied) + inverses[0] @ source @ inverses[1].T
        return total.ravel()

    def reference(times):
        if steady:
            operator = sum(scipy.sparse.kron(C, D) for C, D in [(A, F), (E, B), *products])
            return [scipy.sparse.linalg.spsolve(operator.tocsc(), -whole(Q).ravel()).reshape(X0.shape)]
        tolerances = {"rtol": 1e-10, "atol": 1e-12 * size, "first_step": 1e-4}
        states = [whole(X0).ravel()]
        for span in zip([start, *times], times, strict=False):  # between its steps, DOP853 is far less accurate
            path = span[0] < span[1] and scipy.integrate.solve_ivp(slope, span, states[-1], "DOP853", **tolerances)
            states.append(path.y[:, -1] if path else states[-1])
        return [state.reshape(X0.shape) for state in states[1:]]

    return Problem(equation, (start, np.inf if steady else start + rng.uniform(0.3, 1.5)), reference, features)

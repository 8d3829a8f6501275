"""Product terms, alone and with others, against solvers on the whole grid."""

import numpy as np
import pytest
import scipy.sparse

import dense
import grid_problems
import hpclr
from bench.fields import FokkerPlanck, Plate
from hpclr import Entrywise, LowRank, Product
from hpclr.linalg.operators import as_matrix

pytestmark = pytest.mark.mpi


def check(seed, steady=False, method=None, largest=90):
    problem, rtol = grid_problems.problem(seed, largest, steady), (1e-4, 1e-7)[seed % 2]
    solution = hpclr.solve(problem.equation, problem.span, rtol=rtol, times=3, method=method)
    times = solution.t if steady else np.sort([*solution.t, np.dot(problem.span, [0.4, 0.6])])
    for t, expected in zip(times, problem.reference(times), strict=True):
        assert np.linalg.norm(solution(t).toarray() - expected) <= 4 * rtol * np.linalg.norm(expected), problem.features


def seeds(quick, slow):
    return pytest.mark.parametrize("seed", [*range(quick), *(pytest.param(k, marks=pytest.mark.slow) for k in slow)])


@seeds(10, range(10, 36))
@pytest.mark.uneven
@pytest.mark.thinned
def test_random_equations(seed):
    check(seed)


@seeds(12, range(12, 60))
def test_random_steady_states(seed):
    check(seed, steady=True, largest=70)


@pytest.mark.parametrize("seed", [0, 4, 6, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 3, 7, 8, 10, 11))])
@pytest.mark.thinned
def test_random_equations_by_collocation(seed):
    check(seed, method=hpclr.Collocation())


@pytest.mark.parametrize("rtol", [1e-4, 1e-7])
def test_fokker_planck(rtol):
    problem = FokkerPlanck(100)
    solution = hpclr.solve(problem.equation, problem.span, rtol=rtol)
    assert dense.relative(solution[-1].toarray(), problem.on_grid()) < rtol
    assert dense.relative(solution(0.33).toarray(), problem.gaussian(0.33)) < 0.02


@pytest.mark.parametrize("rtol", [1e-4, 1e-7])
@pytest.mark.parametrize("T", [0.1, np.inf])
@pytest.mark.uneven
@pytest.mark.thinned
def test_a_plate_with_uncertain_conductivities(T, rtol):
    problem = Plate(10, 70, T)
    solution = hpclr.solve(problem.equation, problem.span, rtol=rtol, times=1)
    assert dense.relative(solution[-1].toarray(), np.transpose([problem.one_sample(k, 25) for k in range(70)])) < rtol


def conducting(n=200, m=20):
    """X' = Δ X diag(k) − X + 1, whose stiffness is all in the product, and its closed form at t = 1."""
    laplacian, k = dense.laplacian(n), np.geomspace(0.2, 5, m)
    values, modes = np.linalg.eigh(laplacian.toarray())
    rates = np.outer(values, k) - 1
    G = [Product(laplacian, scipy.sparse.diags(k)), LowRank(np.ones(n), None, np.ones(m))]
    return G, modes @ (np.expm1(rates) / rates * modes.sum(axis=0)[:, None])


@pytest.mark.parametrize("rest", [Entrywise(lambda t, X, i, j: -X), lambda t, X: -X], ids=["entrywise", "own"])
@pytest.mark.parametrize("method", [None, hpclr.Collocation()], ids=["auto", "collocation"])
@pytest.mark.slow_on_ranks
@pytest.mark.thinned
def test_a_stiff_product_stays_implicit_beside_other_terms(method, rest):
    G, expected = conducting()
    solution = hpclr.solve(hpclr.Sylvester(0, 0, [*G, rest]), (0, 1), method=method, rtol=1e-4, times=1)
    assert dense.relative(solution[-1].toarray(), expected) < 1e-4
    assert len(solution.history["t"]) < 60  # explicit steps would be a million


@pytest.mark.parametrize("form", ["array", "petsc", "operator", "no transpose", "low rank", "function"])
def test_every_form_of_a_factor(form):
    rng, D = np.random.default_rng(0), np.diag(np.linspace(-1, 1, 7))
    U, V, X0 = rng.standard_normal((60, 2)) / 8, rng.standard_normal((60, 2)) / 8, rng.standard_normal((60, 7))
    C, own = U @ V.T, as_matrix(U @ V.T, "C")

    def product(matrix):
        return lambda local: (matrix @ hpclr.Block.from_local(local)).local

    given = {
        "array": lambda: C.tolist(),
        "petsc": own.to_petsc,
        "operator": lambda: hpclr.Operator(product(own), 60, transpose=product(own.T)),
        "no transpose": lambda: hpclr.Operator(product(own), 60),
        "low rank": lambda: LowRank(U, None, V),
        "function": lambda: lambda t: 2 * t * C,
    }[form]()
    X = hpclr.solve(hpclr.Sylvester(-1, 0, Product(given, D), X0=X0), (0, 1), times=1)[-1]
    expected = scipy.sparse.linalg.expm_multiply(np.kron(C, D), X0.ravel()).reshape(60, 7) / np.e
    assert dense.relative(X.toarray(), expected) < 3e-6


def test_a_factor_that_jumps():
    G = Product(lambda t: -1.0 if t < 0.4 else 2.0, np.diag([1.0, 2.0]))
    X = hpclr.solve(hpclr.Sylvester(0, 0, G, X0=np.ones((3, 2))), (0, 1), rtol=1e-8)[-1]
    assert dense.relative(X.toarray(), np.ones((3, 1)) * np.exp([0.8, 1.6])) < 1e-8


def test_a_steady_state_meets_a_residual_and_needs_no_decay_in_A():
    G, _ = conducting(80, 50)
    solution = hpclr.solve(hpclr.Sylvester(0.5, 0, G), (0, np.inf), rtol=1e-3, residual=1e-8)
    X = solution[0].toarray()
    residual = np.linalg.norm(X / 2 + G[0].C @ X @ G[0].D + 1) / np.sqrt(X.size)
    assert residual < 1e-8 and solution.residual == pytest.approx(residual, abs=1e-11, rel=0.01)


@pytest.mark.parametrize(("n", "error"), [(20, hpclr.InputError), (300, hpclr.ConvergenceError)])
def test_a_product_that_outweighs_the_decay_leaves_no_steady_state(n, error):
    G = [Product(np.eye(n), np.diag([1.0, 5, 12])), np.ones((n, 3))]  # the slowest rate of A is π²
    with pytest.raises(error, match=r"no steady state.* rate 2\.\d"):
        hpclr.solve(hpclr.Sylvester(dense.laplacian(n), 0, G), (0, np.inf))


def test_bad_products():
    for G, message in {
        Product(np.eye(4), np.eye(4)): "the D of a Product is 4 × 4, but must be square, and X has 3 columns",
        Product(None, 1): "the C of a Product is None",
        Product(np.nan * np.eye(4), 1): "the C of a Product holds NaN",
        Product(1, lambda t, X: 1): r"must be a function of \(t\)",
    }.items():
        with pytest.raises(hpclr.InputError, match=message):
            hpclr.solve(hpclr.Sylvester(np.eye(4), np.eye(3), G), (0, 1))
    with pytest.raises(hpclr.InputError, match="depends on the initial value"):
        hpclr.solve(FokkerPlanck(20).equation, (0, np.inf))


@pytest.mark.parametrize(
    ("seed", "steady", "method"), [(0, True, None), (8, False, None), (6, False, hpclr.Collocation())]
)
@pytest.mark.uneven
@pytest.mark.thinned
def test_a_run_resumes_on_other_ranks(shared_path, seed, steady, method):
    def run(comm=None, **options):
        problem = grid_problems.problem(seed, 140, steady, comm)
        return hpclr.solve(problem.equation, problem.span, rtol=1e-4, times=1, method=method, **options)

    def fail_in_the_third_step(step):
        steps.append(step)
        return 1 / (3 - len(steps))

    expected, steps = run(), []
    with pytest.raises(ZeroDivisionError):
        run(checkpoint=hpclr.Checkpoint(shared_path / "c.h5", every=0), callback=fail_in_the_third_step)
    for comm in (hpclr.parallel.runtime.MPI.COMM_SELF, None):
        later = []
        found = run(comm, checkpoint=hpclr.Checkpoint(shared_path / "c.h5", resume=True), callback=later.append)
        assert len(later) == len(found.history["t"]) - 2
        assert dense.relative(found[-1].toarray(), expected[-1].toarray()) < 2e-4


def test_a_checkpoint_knows_its_function(shared_path):
    def run(power, **options):
        equation = hpclr.Semilinear(-np.eye(70), Entrywise(lambda t, X, i, j: -(X**power)), X0=LowRank(np.ones(70)))
        hpclr.solve(equation, (0, 1), checkpoint=hpclr.Checkpoint(shared_path / "c.h5", every=0, **options))

    run(2)
    with pytest.raises(hpclr.InputError, match="the entrywise function .* differs"):
        run(3, resume=True)

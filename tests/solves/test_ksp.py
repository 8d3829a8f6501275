"""The linear solver: that its options take effect, and that it accepts and refuses for true reasons."""

import ctypes

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import dense
import hpclr
from hpclr.linalg.block import as_block
from hpclr.linalg.operators import as_matrix
from hpclr.parallel.runtime import MPI, PETSc, has_package
from hpclr.solves.ksp import GroupSolver
from hpclr.solves.mass import Mass
from hpclr.solves.recipes import Recipe, direct_recipes, multigrid_recipes

pytestmark = pytest.mark.mpi
needs_mumps = pytest.mark.skipif(not has_package("mumps"), reason="this PETSc has no MUMPS")
needs_cholmod = pytest.mark.skipif(not has_package("suitesparse"), reason="this PETSc has no SuiteSparse")

PREFIX = "hpclr_shift_"
MUMPS = [Recipe("preonly", "lu", "mumps")]


@pytest.fixture
def options():
    database = PETSc.Options()
    before = set(database.getAll())
    yield database
    for name in set(database.getAll()) - before:
        del database[name]


def poisson(n, dimensions=2):
    matrix = line = scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n))
    for _ in range(dimensions - 1):
        matrix = scipy.sparse.kronsum(matrix, line)
    return matrix.tocsr()


def set_up(M, recipes, comm=None, solver=None):
    """A solver that has been shown to solve with M, or None if it refuses M."""
    matrix = as_matrix(M, "M", comm=comm)
    solver = solver or GroupSolver(matrix.layout, PREFIX, exact=True)
    if not solver.set_matrix(matrix.rows, iter(recipes)):
        return None
    b = as_block(np.cos(np.arange(M.shape[0])), "b", matrix.layout)
    expected = scipy.sparse.linalg.spsolve(M.tocsc(), b.gather())
    assert dense.relative(b.with_local(solver.solve(b.local)).gather()[:, 0], expected) < 1e-9
    return solver


def printed(capfd):
    ctypes.CDLL(None).fflush(None)
    return MPI.COMM_WORLD.bcast(capfd.readouterr().out)


@needs_cholmod
@pytest.mark.parametrize(("n", "dimensions"), [(8, 2), (12, 3)], ids=["simplicial", "supernodal"])
@pytest.mark.parametrize("prefixed", [False, True])
def test_an_indefinite_matrix_gets_pivoting_in_silence(n, dimensions, prefixed, options, capfd):
    if prefixed:
        options[PREFIX + "ksp_max_it"] = 50
    definite = poisson(n, dimensions)
    indefinite = (definite - 0.7 * scipy.sparse.eye(n**dimensions)).tocsr()
    solver = set_up(definite, direct_recipes(1, True), MPI.COMM_SELF)
    assert solver.description == "cholmod cholesky"
    for earlier in (None, solver):
        assert set_up(indefinite, direct_recipes(1, True), MPI.COMM_SELF, earlier).description == "umfpack lu"
    assert printed(capfd) == ""


@needs_mumps
@pytest.mark.parametrize(
    ("given", "workspace"),
    [
        ({}, 60),
        ({"mat_mumps_icntl_14": 71}, 71),
        ({PREFIX + "mat_mumps_icntl_14": 72}, 72),
        ({"mat_mumps_icntl_14": 71, PREFIX + "mat_mumps_icntl_14": 72}, 72),
        ({"mat_mumps_icntl_14": 71, PREFIX + "ksp_max_it": 5}, 71),
        ({"hpclr_mass_mat_mumps_icntl_14": 73, "pc_type": "lu"}, 60),
    ],
)
def test_factor_options_take_effect(given, workspace, options):
    for name, value in given.items():
        options[name] = value
    before = options.getAll()
    assert set_up(poisson(6), MUMPS)._ksp.getPC().getFactorMatrix().getMumpsIcntl(14) == workspace
    assert options.getAll() == before


@pytest.mark.parametrize("prefixes", [("", ""), (PREFIX, ""), ("", PREFIX), (PREFIX, PREFIX)])
@pytest.mark.parametrize(
    ("pc", "name", "value", "shown"),
    [
        ("bjacobi", "sub_pc_type", "sor", "type: sor"),
        ("gamg", "mg_levels_ksp_type", "richardson", "type: richardson"),
        ("hypre", "pc_hypre_boomeramg_strong_threshold", 0.37, "strong coupling 0.37"),
    ],
)
def test_options_of_inner_solvers_take_effect(prefixes, pc, name, value, shown, options, capfd):
    if pc == "hypre" and not has_package(pc):
        pytest.skip("this PETSc has no hypre")
    options[prefixes[0] + "pc_type"], options[prefixes[1] + name], options["ksp_view"] = pc, value, None
    assert set_up(poisson(12), multigrid_recipes(True)).description == f"gmres with {pc}"
    assert shown in printed(capfd)


@pytest.mark.uneven
@pytest.mark.parametrize("entry", [0.0, 1e-20])
@pytest.mark.parametrize("below", [False, True])
@pytest.mark.slow_on_ranks
@pytest.mark.thinned
def test_every_recipe_takes_symmetric_values_in_a_pattern_that_is_not(entry, below):
    M = dense.with_one_sided_entries(poisson(30), entry, below)
    assert as_matrix(M, "M").symmetric
    for recipe in direct_recipes(1, True):
        assert set_up(M, [recipe], MPI.COMM_SELF), recipe
    for recipe in multigrid_recipes(True):
        assert set_up(M, [recipe]), recipe


def test_an_unknown_inner_solver_is_named(options):
    options["pc_type"], options["sub_pc_type"] = "bjacobi", "nonsense"
    with pytest.raises(hpclr.InputError, match="nonsense"):
        set_up(poisson(6), multigrid_recipes(True))


@needs_mumps
def test_too_small_a_workspace_grows(options):
    options["mat_mumps_icntl_14"] = 1
    # Tiny diagonal entries delay pivots, which MUMPS's estimate does not foresee.
    M = (poisson(12, 3) - 5.999 * scipy.sparse.eye(12**3)).tocsr()
    options["mat_mumps_cntl_1"] = 0.5
    assert set_up(M, MUMPS)._ksp.getPC().getFactorMatrix().getMumpsIcntl(14) > 1
    assert options["mat_mumps_icntl_14"] == "1"


@needs_mumps
def test_lack_of_memory_is_not_called_singularity(options):
    options["hpclr_solver"], options["pc_type"], options["pc_factor_mat_solver_type"] = "distributed", "lu", "mumps"
    options["hpclr_mass_mat_mumps_icntl_23"] = 1  # megabytes
    E = poisson(16, 3) + scipy.sparse.eye(16**3, k=1)
    with pytest.raises(hpclr.Error, match="MUMPS .* ran out of memory"):
        Mass(as_matrix(E, "E"))


def with_penalty(M):
    return (M + scipy.sparse.diags(1e30 * (np.arange(M.shape[0]) % 17 == 0))).tocsr()


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_penalty_fails_no_good_solver(symmetric):
    M = with_penalty(poisson(12))
    for recipes in (direct_recipes(MPI.COMM_WORLD.size, symmetric), multigrid_recipes(symmetric)):
        if best := next(recipes, None):  # a build may have no parallel factorisation
            assert set_up(M, [best])


def test_a_penalty_excuses_no_bad_solver():
    assert set_up(with_penalty(poisson(12)), [Recipe("preonly", "jacobi")]) is None


def test_a_penalty_in_the_mass_matrix_costs_no_accuracy(linear_solver):
    E = with_penalty(scipy.sparse.diags([1.0, 4, 1], [-1, 0, 1], (60, 60)))
    W = np.random.default_rng(0).standard_normal((60, 3))
    mass = Mass(as_matrix(E, "E"))
    for solve in (mass.solve, mass.solve_once):
        assert dense.relative(solve(as_block(E @ W, "W")).gather(), W) < 1e-12

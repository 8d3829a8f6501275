import numpy as np
import pytest
import scipy.sparse

import dense
import elements
import hpclr
from hpclr.errors import ConvergenceError
from hpclr.krylov.dissipation import is_dissipative
from hpclr.linalg.block import as_block, random_block
from hpclr.linalg.operators import as_matrix
from hpclr.parallel.layout import Layout
from hpclr.parallel.team import WORLD
from hpclr.solves import backends, choice
from hpclr.solves.iterative import direction_solver
from hpclr.solves.ksp import OutOfMemory
from hpclr.solves.mass import Mass
from hpclr.solves.metric import Metric
from hpclr.solves.multigrid import interpolation
from hpclr.solves.options import solver_options
from hpclr.solves.pencil import Pencil
from hpclr.solves.shifted import STABLE, ShiftedSolver

pytestmark = [pytest.mark.mpi, pytest.mark.uneven]

OWN = "gmres with multigrid"


@pytest.fixture
def multigrid():
    with solver_options("", {"hpclr_solver": "multigrid"}, {}):
        yield


@pytest.fixture
def cheap_cycles(monkeypatch):
    """So that the choice for a small matrix is that for a large one."""
    monkeypatch.setattr(choice, "ALWAYS_DIRECT_BELOW", 0)
    monkeypatch.setattr(choice, "CYCLE_ON_EACH_RANK", 0.0)
    monkeypatch.setattr(choice, "CYCLES_A_COLUMN", 0)


def pencil_of(A, E, layout=None):
    A = as_matrix(A, "A", layout)
    return Pencil(A, Mass(as_matrix(E, "E", A.layout)))


def errors(solver, A, E, poles, count=2, weights=1.0):
    B = weights * np.random.default_rng(0).standard_normal((A.shape[0], count))
    layout = solver._layout
    for pole, found in zip(poles, solver.solve(poles, [as_block(B, "B", layout)] * len(poles)), strict=True):
        x = np.linalg.solve((pole * E - A).toarray(), B)
        yield dense.relative(found.gather() * weights, weights * (np.hstack([x.real, x.imag]) if pole.imag else x))


@pytest.mark.parametrize("entry", [0.0, 1e-20])
def test_entries_on_one_side_of_the_diagonal_do_not_upset_the_coarsening(entry, multigrid):
    A, E = elements.convection(9, (0, 0, 0))
    A = dense.with_one_sided_entries(A, entry, below=True)
    solver = ShiftedSolver(pencil_of(A, E), slots=1, exact=False)
    assert max(errors(solver, A, E, [5.0])) < 1e-8
    assert solver.description == OWN and len(solver._backend.hierarchy.levels) == 2


@pytest.mark.parametrize(("wind", "most_cycles"), [(0, 16), (10, 18), (80, 60)])
@pytest.mark.parametrize("disguise", ["none", "shuffled", "units", "one owner"])
def test_real_and_complex_poles_converge_in_any_order_and_units(wind, most_cycles, disguise, multigrid):
    A, E = elements.convection(9, (wind, wind / 2, 0))
    rng, size, units = np.random.default_rng(1), A.shape[0], np.ones((A.shape[0], 1))
    if disguise == "shuffled":
        order = rng.permutation(size)
        A, E = A[order][:, order], E[order][:, order]
    if disguise == "units":
        units = 10 ** rng.uniform(-3, 3, (size, 1))
        A, E = (M.multiply(units).multiply(units.T).tocsr() for M in (A, E))
    layout = Layout(WORLD, [0] * WORLD.size + [size]) if disguise == "one owner" else None
    solver = ShiftedSolver(pencil_of(A, E, layout), slots=4, exact=False)
    assert max(errors(solver, A, E, [5.0, 3000.0, 200 + 300j], weights=units)) < 1e-8
    assert solver.description == OWN and len(solver._backend.hierarchy.levels) == 2
    assert solver._backend.hierarchy.is_upwinded == (wind == 80)
    assert solver._backend.cycles <= 8 * most_cycles * (1 if WORLD.size == 1 else 1.6)


@pytest.mark.parametrize("kind", ["diagonal", "chain", "mostly apart", "random"])
def test_matrices_that_are_no_mesh_are_solved_too(kind, multigrid):
    size, rng = 800, np.random.default_rng(0)
    A = -scipy.sparse.diags(rng.uniform(1, 1e4, size))
    if kind == "chain":
        A = dense.laplacian(size)
    if kind == "mostly apart":
        A = A + scipy.sparse.block_diag([dense.laplacian(30), scipy.sparse.csr_matrix((size - 30, size - 30))])
    if kind == "random":
        A = scipy.sparse.random(size, size, 0.01, random_state=1) - 6 * scipy.sparse.eye(size)
    solver = ShiftedSolver(Pencil(as_matrix(A, "A"), None), slots=2, exact=False)
    assert max(errors(solver, A, scipy.sparse.eye(size), [1.0, 3 + 4j])) < 1e-7 and solver.description == OWN


def test_a_strong_wind_gets_full_upwinding(multigrid):
    wind = dense.laplacian(60) + 400 * 61 / 2 * scipy.sparse.diags([-1.0, 1], [-1, 1], (60, 60))
    A = as_matrix(scipy.sparse.kronsum(wind, wind), "A")
    solver, b = ShiftedSolver(Pencil(A, None), slots=1, exact=False), random_block(A.layout, 1)
    [x] = solver.solve([10.0], [b])
    assert (10.0 * x - A @ x - b).norm() < 1e-9 * b.norm() and solver._way == STABLE


def test_solves_are_as_accurate_as_they_are_asked_to_be(multigrid):
    A, E = elements.convection(9, (10, 0, 0))
    solver = ShiftedSolver(pencil_of(A, E), slots=2)
    with solver.aiming_at(1e-3):
        assert 1e-7 < max(errors(solver, A, E, [5.0], count=11)) < 1e-2
    assert max(errors(solver, A, E, [5.0], count=11)) < 1e-12


def test_options_reach_the_coarsening_and_others_choose_petsc(multigrid):
    A, E = elements.convection(9, (10, 0, 0))
    with solver_options("", {"pc_gamg_agg_nsmooths": 0}, {}):
        plain = ShiftedSolver(pencil_of(A, E), slots=1)._backend.hierarchy.levels[0].interpolation
    smoothed = ShiftedSolver(pencil_of(A, E), slots=1)._backend.hierarchy.levels[0].interpolation
    entries = [WORLD.sum(len(transfer._negative._matrix[1])) for transfer in (plain, smoothed)]
    assert entries[0] == A.shape[0] < entries[1] / 2
    with solver_options("", {"pc_gamg_type": "nonsense"}, {}), pytest.raises(hpclr.InputError, match="nonsense"):
        ShiftedSolver(pencil_of(A, E), slots=1)
    with solver_options("", {"ksp_type": "bcgs"}, {}):
        solver = ShiftedSolver(pencil_of(A, E), slots=1, exact=False)
        assert max(errors(solver, A, E, [5.0])) < 1e-7 and solver.description.startswith("bcgs with")


def test_every_level_is_coarsened_aggressively(multigrid):
    pencil = Pencil(as_matrix(hpclr.model("heat:n=200").A, "A"), None)
    sizes = [level.smoother.layout.size for level in ShiftedSolver(pencil, slots=1)._backend.hierarchy.levels]
    assert len(sizes) == 3 and sizes[2] < sizes[1] / 10


def test_without_coarse_levels_the_sweeps_go_on_alone(multigrid, monkeypatch):
    def fail(*_):
        if WORLD.rank == WORLD.size - 1:
            raise interpolation._NoCoarsening("GAMG failed")

    monkeypatch.setattr(interpolation, "_set_up", fail)
    A, E = elements.convection(9, (10, 0, 0))
    solver = ShiftedSolver(pencil_of(A, E), slots=1, exact=False)
    assert max(errors(solver, A, E, [5.0])) < 1e-8 and len(solver._backend.hierarchy.levels) == 1


def test_rigid_body_modes_cut_the_cycles_of_a_structure(multigrid):
    M, K, modes = elements.cantilever((12, 5, 5))
    cycles = []
    for stiffness in (K, elements.with_near_null_space(K, modes)):
        system = hpclr.second_order(M, None, stiffness, modes[:, :1], rayleigh=(0.1, 0.01))
        A, E = as_matrix(system.A, "A").T, as_matrix(system.E, "E")
        solver, b = direction_solver(Pencil(A, Mass(E)), slots=1), E @ random_block(A.layout, 1)
        [x] = solver.solve([1.0], [b])
        assert solver.description == OWN and (E @ x - A @ x - b).norm() < 1e-6 * b.norm()
        cycles.append(solver._backend.cycles)
    assert cycles[1] < 0.6 * cycles[0]


@pytest.mark.parametrize(
    ("spec", "expected"),
    [("wind3d:n=26", "multigrid"), ("wind3d:n=12", "direct"), ("advection-diffusion:n=150", "direct")],
)
def test_the_predicted_time_decides(spec, expected):
    assert choice.Choice(as_matrix(hpclr.model(spec).A, "A"), 4, "").first == expected


def test_memory_decides_against_factors_and_a_saddle_point_against_multigrid(cheap_cycles, monkeypatch):
    assert choice.Choice(as_matrix(hpclr.model("stokes:n=30").A, "A"), 4, "").first == "direct"
    monkeypatch.setattr(choice, "CYCLES_A_COLUMN", 1000)
    A = as_matrix(hpclr.model("heat:n=60").A, "A")
    assert choice.Choice(A, 4, "").first == "direct"
    monkeypatch.setattr(choice, "memory_per_rank", lambda team: 1e6)
    assert choice.Choice(A, 4, "").first == "multigrid"


def test_multigrid_that_fails_gives_way_to_factors(cheap_cycles):
    A, E = elements.convection(10, (0, 0, 0))
    solver = ShiftedSolver(pencil_of(A, E), slots=2, exact=False)
    assert max(errors(solver, A, E, [5.0])) < 1e-8 and solver.description == OWN
    assert max(errors(solver, A, E, [5.0, -1500.0])) < 1e-8  # deep in the spectrum
    assert not solver.is_iterative and solver.poles == [5.0, -1500.0]


def test_a_pole_that_is_only_shown_is_not_worth_factors(cheap_cycles, monkeypatch):
    monkeypatch.setattr(choice.Choice, "factors_would_have_paid", lambda *_: False)
    solve = backends.MultigridSolver.solve
    failures = []

    def fail_in_the_spectrum(self, poles, *more):
        return failures.append(poles) if poles.real.min() < 0 else solve(self, poles, *more)

    system = hpclr.model("wind3d:n=8,wind=100")
    expected = hpclr.lqr(system, T=0.1, method=hpclr.Dense()).gain(0)
    monkeypatch.setattr(backends.MultigridSolver, "solve", fail_in_the_spectrum)
    control = hpclr.lqr(system, T=0.1, method=hpclr.Projection())
    assert failures and control.settings["linear_solver"] == OWN and control.rightmost_pole is None
    assert dense.relative(control.gain(0), expected) < 1e-5


def test_multigrid_that_is_asked_for_says_when_it_fails_and_goes_on(multigrid, monkeypatch):
    monkeypatch.setattr("hpclr.solves.ksp.MOST_ITERATIONS", 20)
    A, E = elements.convection(10, (0, 0, 0))
    solver = ShiftedSolver(pencil_of(A, E), slots=2, exact=False)
    with pytest.raises(ConvergenceError, match="-hpclr_solver distributed"):
        max(errors(solver, A, E, [-1500.0]))
    assert max(errors(solver, A, E, [5.0])) < 1e-8 and solver.description == OWN


def test_many_solves_come_to_pay_for_factors(cheap_cycles, monkeypatch):
    monkeypatch.setattr(choice, "CYCLE_ON_EACH_RANK", 1e5)
    A, E = elements.convection(9, (10, 0, 0))
    pencil, ways = pencil_of(A, E), []
    solver, x = ShiftedSolver(pencil, slots=1), random_block(pencil.layout, 4)
    for _ in range(6):
        assert max(errors(solver, A, E, [5.0], count=4)) < 1e-11
        assert (pencil.mass.solve(pencil.mass.E @ x) - x).norm() < 1e-12 * x.norm()
        ways.append((solver.is_iterative, "_solver" not in vars(pencil.mass)))
    assert ways[0][0] and ways[-1] == (False, False)


def test_factors_that_run_out_of_memory_give_way_to_multigrid(monkeypatch):
    def fail(*_):
        raise OutOfMemory("MUMPS ran out of memory")

    monkeypatch.setattr(backends.Libraries, "set_shift", fail)
    A, E = elements.convection(9, (10, 0, 0))
    solver = ShiftedSolver(pencil_of(A, E), slots=1, exact=False)
    assert max(errors(solver, A, E, [5.0])) < 1e-8 and solver.description == OWN
    with solver_options("", {"hpclr_solver": "direct"}, {}), pytest.raises(OutOfMemory):
        max(errors(ShiftedSolver(pencil_of(A, E), slots=1), A, E, [5.0]))


@pytest.mark.parametrize(("growth", "verdict"), [(0.0, True), (31.0, False)])
def test_cg_tells_whether_an_anisotropic_flow_can_grow(growth, verdict, multigrid):
    M, K, D = (matrix[1:-1, 1:-1] for matrix in elements.line(11, 0.1))
    E = elements.kron(M, M, M)  # the slowest mode of the symmetric part decays at the rate 20.0
    A = growth * E - elements.kron(K + 20 * D, M, M) - elements.kron(M, K, M) - 0.01 * elements.kron(M, M, K)
    pencil = pencil_of(A, E)
    assert pencil.growth_rate == np.inf
    assert is_dissipative(pencil, Metric(pencil), ShiftedSolver(pencil, 1), 0.6) == verdict


def test_the_built_in_model_is_the_kronecker_product():
    system = hpclr.model("wind3d:n=4,wind=40")
    for found, expected in zip((system.A, system.E), elements.convection(4, (40, 20, 10)), strict=True):
        identity = as_block(np.eye(64), "I")
        assert dense.relative((as_matrix(found, "A") @ identity).gather(), expected.toarray()) < 1e-14


@pytest.mark.parametrize(("rtol", "share"), [(1e-4, None), (1e-8, None), (1e-5, 100.0)])
def test_rough_solves_meet_the_tolerance_and_the_basis_mends_those_that_are_too_rough(rtol, share, monkeypatch):
    monkeypatch.setattr("hpclr.solves.multigrid.interpolation.COARSEST", 50)
    monkeypatch.setattr("hpclr.solves.multigrid.hierarchy.COARSEST", 50)
    if share:
        monkeypatch.setattr("hpclr.accuracy.SOLVE_SHARE", share)
    A, E = elements.convection(6, (12, -6, 3))
    B, C = 30 * E @ np.random.default_rng(0).random((216, 2)), np.random.default_rng(1).random((2, 216))
    with solver_options("", {"hpclr_solver": "multigrid"}, {}):
        control = hpclr.lqr(A, B, C, E=E, T=0.1, rtol=rtol, times=2, method=hpclr.Projection())
    expected = dense.riccati(A.T, C.T @ C, B @ B.T, E=E.T, T=0.1, intervals=2, precision=float)[-1]
    assert control.settings["linear_solver"] == OWN and control.settings["basis"] < 200
    assert dense.relative(control[0] @ np.eye(216), expected) < 2 * rtol
    assert dense.relative(control.gain(), B.T @ expected @ E) < 2 * rtol

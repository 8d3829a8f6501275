"""A Krylov space outlives a solve, and serves a regulator and its filter with one set of factorisations."""

import numpy as np
import pytest

import dense
from hpclr.equations.regulator import Filter, Regulator
from hpclr.equations.task import Task
from hpclr.krylov.space import KrylovSpace
from hpclr.methods.projection.assembly import run_for_X
from hpclr.solves.metric import Metric

pytestmark = [pytest.mark.mpi, pytest.mark.uneven]

D, T, RTOL = 150, 0.05, 1e-6
A, E, B, C = dense.system(D, inputs=1, outputs=1)


def task_of(equation):
    return Task(equation.form(0.0), 0.0, np.array([0, T]), RTOL, 0.0)


def regulator(R):
    return task_of(Regulator(A, (B, C, 1, R, None), E, None, None, None))


def solved(task, space):
    """X at the end, and the number of rounds."""
    run, rounds = run_for_X(task, D, given=space), 0
    while run.output(1) is None:
        run.advance(0)
        rounds += 1
    assert not run.failure
    return run.output(1).X.toarray(), rounds


def test_one_space_serves_other_weights_and_the_filter():
    first = regulator(1)
    pencil = first.form.left.pencil(0)
    space = KrylovSpace(pencil, Metric(pencil), D, T)
    X, rounds = solved(first, space)
    assert (
        dense.relative(X, dense.riccati(A.T, C.T @ C, B @ B.T, E=E.T, T=T, intervals=1, precision=float)[-1]) < 3 * RTOL
    )
    solver, factorisations = space.solver, space.solver.factorisations

    X, again = solved(regulator(0.01), space)
    expected = dense.riccati(A.T, C.T @ C, 100 * B @ B.T, E=E.T, T=T, intervals=1, precision=float)[-1]
    assert dense.relative(X, expected) < 3 * RTOL and again < rounds

    X, _ = solved(task_of(Filter(A, (B, C, 1, 1, None), E, None, None, None)), space.transposed())
    assert dense.relative(X, dense.riccati(A, B @ B.T, C.T @ C, E=E, T=T, intervals=1, precision=float)[-1]) < 3 * RTOL
    assert space.solver is solver and solver.factorisations == factorisations > 0

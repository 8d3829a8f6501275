"""Every type of PETSc matrix means the same as its entries."""

import numpy as np
import pytest
import scipy.linalg

import dense
import hpclr
from hpclr.linalg import mats
from hpclr.linalg.operators import as_matrix
from hpclr.parallel.runtime import PETSc

pytestmark = pytest.mark.mpi

RANDOM = np.random.default_rng(0).standard_normal((4, 6, 6))
A, E, B, C = (shift * np.eye(6) + (M + M.T) / 4 for shift, M in zip((-1, 4, 0, 0), RANDOM, strict=True))


def aij(M):
    mat = PETSc.Mat().createAIJ(M.shape)
    mat.setUp()
    for row in range(*mat.getOwnershipRange()):
        mat.setValues(row, range(M.shape[1]), M[row])
    mat.assemble()
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, np.array_equal(M, M.T))
    return mat


class Shell:
    def __init__(self, M):
        self.mat = aij(M)

    def mult(self, _, x, y):
        self.mat.mult(x, y)

    def multTranspose(self, _, x, y):
        self.mat.multTranspose(x, y)


def typed(M, kind):
    outer, _, inner = kind.partition(" of ")
    if outer == "transpose":
        return PETSc.Mat().createTranspose(typed(M.T, inner))
    if outer == "nest":
        return PETSc.Mat().createNest([[typed(M, inner)]])
    if outer == "shell":
        mat = PETSc.Mat().createPython(M.shape, Shell(M))
        mat.setUp()
        return mat
    return aij(M).convert(kind, PETSc.Mat())


def gain(A, E, B, C):
    return B.T @ scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(B.shape[1]), E, balanced=False) @ E


@pytest.mark.parametrize(
    "kind", ["sbaij", "baij", "aijperm", "sell", "dense", "transpose of sbaij", "transpose of sell", "nest of sbaij"]
)
def test_square_matrices(kind):
    a, e, b, c = (typed(M, kind) for M in (A, E, B, C))
    assert dense.relative(hpclr.lqr(a, b, c, E=e, T=np.inf).gain(), gain(A, E, B, C)) < 1e-5
    np.testing.assert_allclose(hpclr.LowRank(b).toarray(), B @ B.T, atol=1e-14)


@pytest.mark.parametrize("kind", ["dense", "sell", "nest of aij", "transpose of aij", "transpose of dense", "shell"])
def test_thin_factors(kind):
    b, c = RANDOM[0, :, :2], RANDOM[1, :1]
    assert dense.relative(hpclr.lqr(A, typed(b, kind), typed(c, kind), E=E, T=np.inf).gain(), gain(A, E, b, c)) < 1e-5


@pytest.mark.parametrize(
    "kind", ["transpose of aij", "nest of transpose of aij", "transpose of shell", "nest of shell"]
)
def test_a_wrapped_matrix_is_assembled_only_if_its_parts_are(kind):
    matrix, identity = as_matrix(typed(RANDOM[0], kind), "A"), hpclr.LowRank(np.eye(6)).U
    assert isinstance(matrix, hpclr.Operator) == ("shell" in kind)
    np.testing.assert_allclose((matrix @ identity).gather(), RANDOM[0])
    np.testing.assert_allclose((matrix.T @ identity).gather(), RANDOM[0].T)


def test_a_nest_of_several_blocks():
    mat = PETSc.Mat().createNest([[typed(A, "sbaij"), None], [aij(RANDOM[0]), typed(RANDOM[1], "transpose of aij")]])
    expected = np.block([[A, 0 * A], [RANDOM[0], RANDOM[1]]])
    matrix = as_matrix(mat, "A")
    found = (matrix @ hpclr.Block.from_local(np.eye(12)[slice(*mat.getOwnershipRange())])).gather()
    order = np.concatenate([part.allGather().indices for part in mat.getNestISs()[0]])  # ranks interleave the blocks
    np.testing.assert_allclose(found[np.ix_(order, order)], expected)


def test_a_wrong_conversion_is_noticed(monkeypatch):
    monkeypatch.setattr(mats, "_as_aij", lambda mat: aij(np.triu(A)))
    mat = typed(A, "sbaij")
    np.testing.assert_array_equal(mats.sparse_rows(mat).toarray(), A[slice(*mat.getOwnershipRange())])


def test_a_matrix_that_is_not_assembled_is_refused():
    mat = PETSc.Mat().createAIJ((6, 2))
    mat.setUp()
    with pytest.raises(hpclr.InputError, match="B is not assembled"):
        hpclr.lqr(A, mat, T=1)

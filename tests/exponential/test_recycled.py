import numpy as np
import pytest
import scipy.linalg

import dense
import hpclr
from hpclr.exponential.recycled import ROOM, Recycled
from hpclr.linalg.block import Block, as_block, width

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::hpclr.AccuracyWarning")]


def recycling(flow):
    """The action of a dense matrix on orthonormal arrays, and the widths of the blocks that it has had to compute."""
    widths = []

    def action(tau, block):
        widths.append(width(block))
        noise = 1e-11 * np.random.default_rng(len(widths)).standard_normal(block.shape) / len(flow) ** 0.5
        image = flow @ block.gather()
        return as_block(image + noise * np.linalg.norm(image), "the image")

    def apply(W):
        block = as_block(W, "W")
        return recycled(Block(block.layout, block.local, orthonormal=True), np.eye(W.shape[1]), 1e-14).gather()

    recycled = Recycled(action, 1.0, 1000)
    return apply, widths


def test_only_new_directions_cost_an_action_until_the_room_is_full():
    rng, flow = np.random.default_rng(0), scipy.linalg.expm(0.01 * dense.system(60)[0].toarray())
    (apply, widths), W = recycling(flow), rng.standard_normal((60, 3))
    for _ in range(3 * ROOM):
        W = np.linalg.qr(W + rng.standard_normal((60, 1)) @ rng.standard_normal((1, 3)))[0]
        assert dense.relative(apply(W), flow @ W) < 1e-10
    assert widths == [3, *[1] * (3 * ROOM - 3), 3, 1]


def test_a_result_that_would_come_from_cancellation_is_computed_anew():
    flow = np.diag([1.0, 1e-9, 1e-9, 1e-9, 1e-9, 1e-9])
    apply, _ = recycling(flow)
    apply(np.linalg.qr(np.eye(6, 2) @ [[1.0, 1], [1, -1]])[0])
    assert dense.relative(apply(np.eye(6)[:, 1:2]), flow[:, 1:2]) < 1e-10


@pytest.mark.parametrize("kind", ["riccati", "sylvester"])
@pytest.mark.slow_on_ranks
def test_splitting_takes_the_same_steps_with_and_without_its_short_cuts(kind):
    """An A(t) cannot be recycled, and a source that is a matrix or a function needs the tall projector step."""
    (A, E, B, C), (A2, F, B2, _) = dense.system(40), dense.system(25, seed=1)
    if kind == "riccati":
        fast = hpclr.Riccati(A, hpclr.LowRank(B), hpclr.LowRank(C.T / 4), E=E)
        plain = hpclr.Riccati(lambda t: A, B @ B.T, hpclr.LowRank(C.T / 4), E=E)
    else:
        G = hpclr.LowRank(B, 1.0, B2)
        fast = hpclr.Sylvester(A, A2, G, E=E, F=F)
        plain = hpclr.Sylvester(lambda t: A, lambda t: A2, lambda t, X: G, E=E, F=F)
    method = hpclr.Strang(steps=8, rank=7, exponential=hpclr.ShiftInvert())
    found, expected = (hpclr.solve(equation, (0, 0.2), method=method, times=2) for equation in (fast, plain))
    assert dense.worst_excess(found, [X.toarray() for X in expected], 1e-8) < 1

import numpy as np
import pytest
import scipy.linalg

import dense
import hpclr
from hpclr.small.matrices import diagonalise
from hpclr.small.sylvester import NODES, DoublingFlow, ModalFlow


@pytest.mark.parametrize("is_symmetric", [(False, False), (False, True), (True, False), (True, True)])
def test_the_two_small_flows_agree_for_real_and_complex_spectra(is_symmetric):
    rng = np.random.default_rng(0)
    H, K = (M + M.T * flag for M, flag in zip((rng.normal(size=(n, n)) for n in (7, 5)), is_symmetric, strict=True))
    Y0, values = rng.standard_normal((7, 5)), rng.standard_normal((NODES, 7, 5))
    flow = ModalFlow(diagonalise(H, 1e4), diagonalise(K, 1e4), 0.25)
    assert dense.relative(flow.march(Y0, values), DoublingFlow(H, K, 0.25).march(Y0, values)) < 1e-11
    assert dense.relative(flow.march(Y0, 0 * values)[-1], scipy.linalg.expm(H) @ Y0 @ scipy.linalg.expm(K).T) < 1e-11


@pytest.mark.mpi
def test_a_gain_that_is_small_beside_x_does_not_make_the_run_start_over():
    system, steps = hpclr.model("advection-diffusion:n=12"), []
    options = {"Q": 100, "T": 0.1, "rtol": 1e-4}
    found = hpclr.lqr(system.A, system.B, system.C, method=hpclr.Collocation(), callback=steps.append, **options)
    expected = hpclr.lqr(system.A, system.B, system.C, method=hpclr.Dense(), **options)
    assert len(steps) == len(found.history["t"])
    assert dense.relative(found.gain(0), expected.gain(0)) < 1e-4

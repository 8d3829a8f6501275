"""The peer in benchmark_rail.py: pyMOR's RADI for the steady state. Run it with a Python that has pyMOR 2026.1.

python drivers/pymor_radi.py RAIL.mat [FACTOR.npy]
"""

import sys

import numpy as np
import scipy.io
from pymor.core.logger import set_log_levels
from pymor.solvers.matrix_equations.equations import RiccatiEquation
from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

if __name__ == "__main__":
    set_log_levels({"pymor": "WARNING"})
    model = scipy.io.loadmat(sys.argv[1])
    A, E, B, C = (model[name].astype(float) for name in "AEBC")
    Z = RiccatiEquation.from_matrices(A, E, B, C, trans=True).solve_lr(RADIRiccatiSolver())
    if len(sys.argv) > 2:
        np.save(sys.argv[2], Z.to_numpy())

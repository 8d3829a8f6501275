"""The peer in the benchmarks: pyMOR's RADI, or its ADI, at their defaults. Run it with a Python that has pyMOR 2026.1.

python drivers/pymor_radi.py SYSTEM.mat [FACTOR.npy [--lyapunov]]

It solves for the regulator, or for the Gramian of B, and prints the seconds of the solve alone.
"""

import sys
import time

import numpy as np
import scipy.io
from pymor.core.logger import set_log_levels
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.equations import LyapunovEquation, RiccatiEquation
from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

if __name__ == "__main__":
    set_log_levels({"pymor": "ERROR"})
    model = scipy.io.loadmat(sys.argv[1])
    A, E, B, C = (model[name].astype(float) if name in model else None for name in "AEBC")
    start = time.perf_counter()
    if "--lyapunov" in sys.argv:
        Z = LyapunovEquation.from_matrices(A, E, B).solve_lr(ADILyapunovSolver())
    else:
        Z = RiccatiEquation.from_matrices(A, E, B, C, trans=True).solve_lr(RADIRiccatiSolver())
    print(time.perf_counter() - start)
    if len(sys.argv) > 2:
        np.save(sys.argv[2], Z.to_numpy())

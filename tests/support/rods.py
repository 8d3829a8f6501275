import numpy as np
import scipy.sparse


def rod(d):
    """A and E for diffusion and drift along a rod of uneven mass."""
    A = scipy.sparse.diags([1.01, -2.0, 0.99], [-1, 0, 1], (d, d), "csr") * d**2 / 10
    return A, scipy.sparse.diags([0.2, 1 + np.sin(np.arange(d) / 30) ** 2, 0.2], [-1, 0, 1], (d, d), "csr")

"""Solving with a Laplacian whose grounded nodes are held at zero."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgsp._arrays import Array, Sparse


def solve_grounded(laplacian: Sparse, ground: Array, source: Array) -> Array:
    """The x that is 0 at the `ground` nodes, and has (L x)ₙ = sourceₙ at the others.

    `source` may have columns. Weights may be negative, as those of series capacitors are.
    """
    free = np.delete(np.arange(laplacian.shape[0]), ground)
    solution = np.zeros(source.shape)
    if len(free):
        matrix = sp.csc_array(laplacian)[:, free][free]
        factor = splu(
            matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, panel_size=1, relax=1
        )
        solution[free] = factor.solve(source[free])
    return solution

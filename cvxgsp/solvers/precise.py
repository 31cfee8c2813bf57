"""A sparse product that keeps its accuracy when its terms cancel."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse

# Two such leading parts multiply exactly, and 2⁹ of the products add up exactly, in 53 bits.
_LEADING_BITS = 22


class PreciseTranspose:
    """Aᵀr with about 2⁻²² of the usual rounding error, in plain double precision.

    At a least-squares optimum the terms of Aᵀr cancel, and what rounding leaves of them pushes on
    the states that only a faint penalty holds. So each factor is split into leading bits, whose
    product is exact, and a small rest (the splitting of Ozaki, Ogita, Oishi and Rump).
    """

    def __init__(self, matrix: Sparse) -> None:
        largest = np.zeros(matrix.shape[1])
        np.maximum.at(largest, matrix.indices, np.abs(matrix.data))
        leading = _leading(matrix.data, largest[matrix.indices])
        self._leading, self._rest = (
            sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape).T
            for data in (leading, matrix.data - leading)
        )

    def __matmul__(self, vector: Array) -> Array:
        leading = _leading(vector, np.abs(vector).max(axis=0, initial=0))
        small = self._leading @ (vector - leading) + self._rest @ vector
        return self._leading @ leading + small


def _leading(values: Array, largest: Array) -> Array:
    shift = _LEADING_BITS - np.frexp(largest)[1]
    return np.ldexp(np.round(np.ldexp(values, shift)), -shift)

"""On a large grid, the few directions of the state that some candidate meters can see.

Let C be the covariance before any reading, and R all the readings that a plan could have. With
R C Rᵀ = U Λ Uᵀ, the state is C Rᵀ U Λ^(−1/2) y for a white y, plus a rest that is independent of
every reading. No plan changes the rest, so it only adds a fixed variance to each result.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse
from cvxgsp.solvers.covariance import Covariance
from cvxgsp.solvers.least_squares import LeastSquares
from cvxgsp.solvers.subproblem import Affine, Subproblem

_AT_ONCE = 64  # right-hand sides


class Visible:
    """The variables are `root` · y, plus the rest.

    Args:
        known: The problem before any reading.
        readings: Whitened rows of every reading that exists, or that a plan could add.
    """

    def __init__(self, known: Subproblem, mu: Array, readings: Sparse) -> None:
        before = LeastSquares()
        before.use(known, mu)
        responses = np.empty(readings.shape[::-1])
        for first in range(0, readings.shape[0], _AT_ONCE):
            rows = slice(first, first + _AT_ONCE)
            columns = readings[rows].toarray().T
            responses[:, rows] = before.apply_inverse(columns, tolerances.VISIBLE_SOLVES)
        gram = readings @ responses
        strength, axes = np.linalg.eigh((gram + gram.T) / 2)
        # Repeated readings leave strengths that are only the solves' errors.
        noise = max(-strength.min(initial=0), 0.0)
        is_kept = strength > max(10 * noise, tolerances.FAINTEST_VISIBLE)
        self._strength = strength[is_kept]
        self.root: Array = responses @ (axes[:, is_kept] / np.sqrt(self._strength))
        every = sp.vstack([known.readings.matrix, readings], format="csr")
        self._fully_read = replace(known, readings=Affine(every, np.zeros(every.shape[0]))), mu

    def rest(self, rows: Sparse, on_y: Array) -> Array:
        """The standard deviation that no plan can remove from these rows, which are `on_y`.

        It is taken from the variance with every reading, in which little has to cancel.
        """
        linear = LeastSquares()
        linear.use(*self._fully_read)
        of_y = on_y**2 @ (1 / (1 + self._strength))
        return np.sqrt(np.maximum(Covariance(linear).variances(rows) - of_y, 0.0))

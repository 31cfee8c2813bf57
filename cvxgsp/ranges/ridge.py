"""The ridge fit, which reads each interval and ball as a Gaussian of that width.

Its answer lies in the middle of the set, and its gain is a good set of multipliers.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, scale_rows
from cvxgsp.ranges.linear_set import factorised


class Ridge:
    """Rows with a weight of 0 take no part."""

    def __init__(self, rows: Sparse, weight: Array) -> None:
        self._weight = weight
        self._used = np.flatnonzero(weight)
        self._rows = scale_rows(rows[self._used], weight[self._used])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    def step(self, wanted: Array) -> Array:
        """The step that brings the rows nearest to these values."""
        right = np.append((self._weight * wanted)[self._used], np.zeros(self._rows.shape[1]))
        return self._factors.solve(right)[len(self._used) :]

    def gain(self, slopes: Array) -> Array:
        """For each column c, the multipliers y of least weighted length that have Aᵀy = c."""
        right = np.vstack([np.zeros((len(self._used), slopes.shape[1])), slopes])
        multipliers = np.zeros((len(self._weight), slopes.shape[1]))
        multipliers[self._used] = self._factors.solve(right)[: len(self._used)]
        return self._weight[:, None] * multipliers

    @cached_property
    def _factors(self) -> Any:
        identity = sp.eye_array(len(self._used))
        return factorised(sp.block_array([[-identity, self._rows], [self._rows.T, None]]))

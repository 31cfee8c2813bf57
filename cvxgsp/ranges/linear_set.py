"""A convex set of steps, and certificates of how far a linear function can reach over it.

The coordinates B·s lie in a box, and further rows A·s lie in intervals plus balls. For *any*
multipliers y, and with g = B⁻ᵀ(c − Aᵀy),

    cᵀs = gᵀ(B·s) + yᵀ(A·s) ≤ (the most of gᵀ· over the box) + (the most of yᵀ· over those sets).

Both terms have a closed form. So a solver only suggests multipliers, and no end rests on it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse, selection
from cvxgsp.errors import SolveError


class Extent(NamedTuple):
    """The low and the high ends of the coordinates and of the rows, and the balls' radii."""

    box: Array
    ends: Array
    radii: Array


@dataclass(frozen=True)
class Frame:
    """The matrices B and A.

    Attributes:
        unit: A usual size of each coordinate.
        ball: For each row, the number of its ball, or −1.
    """

    coordinates: Sparse
    unit: Array
    rows: Sparse
    ball: Array

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    def on_coordinates(self, slopes: Array) -> Array:
        """B⁻ᵀ times each column."""
        return self._factors.solve(slopes, "T")

    def ball_lengths(self, values: Array) -> Array:
        """For each ball, the length of its rows in each column."""
        return np.sqrt(self.members @ values**2)

    @cached_property
    def members(self) -> Sparse:
        """A row for each ball, which adds up the ball's rows."""
        return sp.csr_array(selection(self.ball, self.ball.max(initial=-1) + 1).T)

    @cached_property
    def _factors(self) -> Any:
        return factorised(self.coordinates)


class Certificate:
    """Multipliers for the slopes c, with a column for each.

    Args:
        size: For each column, the size beside which a leftover slope is rounding. By default that
            of c itself.
    """

    def __init__(
        self, frame: Frame, slopes: Array, multipliers: Array, size: Array | None = None
    ) -> None:
        self._frame = frame
        self._slopes = slopes
        self._size = size
        self.multipliers = np.nan_to_num(multipliers, posinf=0.0, neginf=0.0)
        # Beside huge multipliers, rounding would hide the slope itself.
        terms = (abs(frame.rows.T) @ np.abs(self.multipliers)).max(axis=0)
        if size is None:
            self.multipliers *= terms <= tolerances.LARGEST_TERMS * np.abs(slopes).max(axis=0)
        self.leftover = frame.on_coordinates(slopes - frame.rows.T @ self.multipliers)
        self._lengths = frame.ball_lengths(self.multipliers)
        self._signed = [
            (np.maximum(part, 0.0), np.minimum(part, 0.0))
            for part in (self.leftover, self.multipliers)
        ]

    def high(self, extent: Extent) -> Array:
        """No step in the set has a greater cᵀs."""
        return self._most(extent.box, extent.ends, extent.radii)

    def low(self, extent: Extent) -> Array:
        return -self._most(-extent.box[::-1], -extent.ends[::-1], extent.radii)

    def _most(self, box: Array, ends: Array, radii: Array) -> Array:
        # On a coordinate without a limit, a slope must vanish. Its rounding is charged for a value
        # far beyond any real one.
        reach = tolerances.UNLIMITED_REACH * self._frame.unit
        finite = np.where(np.isinf(box), np.sign(box) * reach, box)
        most = radii @ self._lengths
        for (positive, negative), (low, high) in zip(self._signed, (finite, ends), strict=True):
            most = most + high @ positive + low @ negative
        is_open = np.isinf(box)
        if is_open.any():
            positive, negative = self._signed[0]
            unit = self._frame.unit[:, None]
            outward = (is_open[1, :, None] * positive - is_open[0, :, None] * negative) * unit
            most[outward.max(axis=0) > tolerances.UNLIMITED_SLOPE * self._scale] = np.inf
        return np.where(np.isnan(most) | (most > tolerances.ENDLESS), np.inf, most)

    @cached_property
    def _scale(self) -> Array:
        if self._size is not None:
            return self._size
        slopes = self._frame.on_coordinates(self._slopes)
        return np.abs(slopes * self._frame.unit[:, None]).max(axis=0)


def factorised(matrix: Sparse) -> Any:
    try:
        return splu(sp.csc_array(matrix))
    except RuntimeError:
        raise SolveError(
            "the buses' powers do not determine the voltages near this estimate, so there is no "
            "range",
            "check whether the estimate is plausible",
        ) from None

"""Multipliers for many slopes at once, by the alternating direction method of multipliers.

Every step is a pair of matrix products and a projection with a closed form. The answer need not be
exact, since a certificate holds for any multipliers, so single precision and few steps will do.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from cvxgsp import tolerances
from cvxgsp._arrays import Array
from cvxgsp.ranges.linear_set import Extent, Frame

_OVERSHOOT = 1.7  # the usual relaxation, which saves about a third of the steps


class Splitting:
    """For a set whose coordinates are all limited.

    Args:
        moving: The coordinates whose interval is more than a point.
    """

    def __init__(self, frame: Frame, extent: Extent, moving: Array) -> None:
        self._frame = frame
        self._moving = moving
        middle = extent.box.mean(axis=0)
        self._half = np.diff(extent.box[:, moving], axis=0)[0] / 2
        on_coordinates = frame.on_coordinates(frame.rows.T.toarray()).T
        matrix = on_coordinates[:, moving] * self._half
        ends = extent.ends - on_coordinates @ middle
        # Each set is scaled to about the size of the box, which is from −1 to 1.
        swing = np.abs(matrix).sum(axis=1)
        self._scale = 1 / _widths(frame, ends, extent.radii, swing)
        matrix *= self._scale[:, None]
        ends = np.clip(ends, -(tolerances.ENDLESS**0.5), tolerances.ENDLESS**0.5) * self._scale
        box = np.outer([-1.0, 1.0], np.ones(len(moving)))
        self._ends = np.hstack([box, ends]).astype(np.float32)[:, :, None]
        self._basis = scipy.linalg.qr(np.vstack([np.eye(len(moving)), matrix]), mode="economic")[0]
        self._basis = self._basis.astype(np.float32)
        self._in_ball = len(moving) + np.flatnonzero(frame.ball >= 0)
        self._ball = frame.ball[frame.ball >= 0]
        self._members = frame.members[:, frame.ball >= 0].astype(np.float32)
        first = np.unique(frame.ball, return_index=True)[1][-len(extent.radii) :]
        self._radii = (extent.radii * self._scale[first]).astype(np.float32)[:, None]

    def multipliers(self, slopes: Array) -> Array:
        """For the greatest value of each column's function."""
        count = len(self._moving)
        on_box = self._frame.on_coordinates(slopes)[self._moving] * self._half[:, None]
        push = self._basis[:count].T.astype(float) @ on_box
        size = np.linalg.norm(push, axis=0) / tolerances.SPLITTING_PUSH + 1e-300
        push = (push / size).astype(np.float32)
        point = np.zeros((len(self._basis), slopes.shape[1]), np.float32)
        for _ in range(tolerances.SPLITTING_STEPS):
            on_graph = self._basis @ (self._basis.T @ point + push)
            mirrored = 2 * on_graph - point
            beyond = self._beyond(mirrored)
            point += _OVERSHOOT * (mirrored - beyond - on_graph)
        return beyond[count:] * self._scale[:, None] * size

    def _beyond(self, point: Array) -> Array:
        """The point, less the nearest one in the sets."""
        beyond = point - np.clip(point, *self._ends)
        outside = beyond[self._in_ball]
        lengths = np.sqrt(self._members @ outside**2) + 1e-30
        beyond[self._in_ball] = outside * np.maximum(1 - self._radii / lengths, 0)[self._ball]
        return beyond


def _widths(frame: Frame, ends: Array, radii: Array, swing: Array) -> Array:
    """Half the width that each row is left, or could use. A ball has one for all its rows."""
    swing = swing + 1e-12 * swing.max() + 1e-300
    widths = np.clip(np.diff(ends, axis=0)[0] / 2, tolerances.SPLITTING_NARROWEST * swing, swing)
    counts = frame.members.sum(axis=1)
    of_balls = radii / counts**tolerances.SPLITTING_BALL + 1e-12 * (frame.members @ swing) / counts
    return np.where(frame.ball >= 0, of_balls[frame.ball], widths)

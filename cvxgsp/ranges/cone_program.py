"""Multipliers for one slope at a time, from a cone program in the well-scaled variables.

The program is put together once, and only its objective changes. It goes to Clarabel directly,
because a cvxpy Parameter of that length would take memory in proportion to its square.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse, row_lengths, scale_rows, selection
from cvxgsp.ranges.linear_set import Extent, Frame
from cvxgsp.ranges.user_cones import UserCones
from cvxgsp.solvers.drops import Drops


class Answer(NamedTuple):
    """What the solver suggests.

    Attributes:
        support: What the user's cones add to a certificate with these multipliers.
        step: Where the greatest value lies, or None if the solver did not find that.
        is_empty: Whether the multipliers are meant to show that the set is empty.
    """

    multipliers: Array
    support: float
    step: Array | None
    is_empty: bool


class _Block(NamedTuple):
    """bound − mix · values lies in the cones. The values are the coordinates, and then the rows."""

    mix: Sparse
    bound: Array
    cones: list[Any]


class ConeProgram:
    """Its variables are the step, the share of its interval that each ball's row uses, and the
    helpers of the user's cones. Those cones are on the last of the frame's rows."""

    def __init__(self, frame: Frame, extent: Extent, drops: Drops, cones: UserCones | None) -> None:
        self._drops = drops
        self._cones = cones
        self._n_coordinates = frame.coordinates.shape[0]
        on_step = drops.rewritten(sp.vstack([frame.coordinates, frame.rows], "csr"))
        ends = np.hstack([extent.box, extent.ends])
        ends = np.where(np.abs(ends) > tolerances.ENDLESS, np.copysign(np.inf, ends), ends)
        count = ends.shape[1]
        ball = np.append(np.full(self._n_coordinates, -1), frame.ball)
        of_cones = count + np.arange(-len(cones.entries) if cones else 0, 0)
        is_curved = (ball >= 0) | np.isin(np.arange(count), of_cones)

        # A curved row is a point of its interval plus a point of its ball or cone.
        loose = np.flatnonzero(is_curved & (ends[0] < ends[1]))
        centre = np.where(is_curved & (ends[0] == ends[1]), ends[0], 0.0)
        values = sp.block_array(
            [[on_step, -selection(loose, count).T], [None, sp.eye_array(len(loose))]], format="csr"
        )
        limited = np.append(np.flatnonzero(~is_curved), count + np.arange(len(loose)))
        ends = np.hstack([ends[:, ~is_curved], ends[:, loose]])
        centre = np.append(centre, np.zeros(len(loose)))
        blocks = [
            *_interval_blocks(values, limited, ends),
            *_ball_blocks(np.append(ball, np.full(len(loose), -1)), extent.radii, centre),
        ]
        if cones is not None:
            mix = cones.on_entries @ selection(of_cones, len(centre))
            bound = cones.bound + mix @ centre
            blocks.append(_Block(mix, bound, dims_to_solver_cones(cones.dims)))
        self._mix = sp.vstack([block.mix for block in blocks], "csr")
        self._count = count
        # A multiplier that rounding has given the wrong sign would meet an infinite end.
        self._signs = np.where(np.abs(extent.ends) > tolerances.ENDLESS, 0, [[-np.inf], [np.inf]])
        self._solver = self._assembled(blocks, values)

    def maximise(self, slope: Array) -> Answer:
        on_step = self._drops.rewritten(sp.csr_array(slope[None])).toarray()[0]
        scale = np.abs(on_step).max() or 1.0
        self._solver.update(q=np.pad(-on_step / scale, (0, self._width - len(on_step))))
        solution = self._solver.solve()
        status = str(solution.status)
        duals = np.nan_to_num(solution.z[: self._mix.shape[0]], posinf=0.0, neginf=0.0)
        point = np.array(solution.x)
        support = 0.0 if self._cones is None else self._checked_support(duals, point)
        multipliers = scale * (self._mix.T @ duals)[self._n_coordinates : self._count]
        step = self._drops.step(point) if status in ("Solved", "AlmostSolved") else None
        multipliers = np.clip(multipliers, *self._signs)
        return Answer(multipliers, scale * support, step, "PrimalInfeasible" in status)

    def _checked_support(self, duals: Array, point: Array) -> float:
        """Put the duals of the user's cones right, in place, and give those cones' bound."""
        assert self._cones is not None
        cones = self._cones
        own = duals[len(duals) - len(cones.bound) :]
        own[:] = cones.in_dual_cones(own)
        leftover = np.abs(cones.on_helpers.T @ own)
        terms = abs(cones.on_helpers.T) @ np.abs(own)
        if (leftover > tolerances.UNLIMITED_SLOPE * (1 + terms)).any():
            own[:] = 0.0
            return 0.0
        helpers = np.nan_to_num(point[len(point) - len(leftover) :])
        return float(cones.bound @ own + leftover @ (1 + np.abs(helpers)))

    def _assembled(self, blocks: list[_Block], values: Sparse) -> Any:
        links = self._drops.links
        n_helpers = 0 if self._cones is None else self._cones.on_helpers.shape[1]
        helpers = sp.csr_array((self._mix.shape[0], n_helpers))
        if self._cones is not None:
            helpers = sp.vstack([helpers[len(self._cones.bound) :], self._cones.on_helpers])
        self._width = values.shape[1] + n_helpers
        matrix = sp.vstack(
            [
                sp.hstack([self._mix @ values, helpers]),
                sp.hstack([links, sp.csr_array((links.shape[0], self._width - links.shape[1]))]),
            ]
        )
        bound = np.concatenate([*(block.bound for block in blocks), np.zeros(links.shape[0])])
        cones = [cone for block in blocks for cone in block.cones]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        # Either of these would forbid a new objective.
        settings.presolve_enable = settings.chordal_decomposition_enable = False
        return clarabel.DefaultSolver(
            sp.csc_matrix((self._width, self._width)),
            np.zeros(self._width),
            sp.csc_matrix(matrix),
            bound,
            [*cones, clarabel.ZeroConeT(links.shape[0])],
            settings,
        )


def _interval_blocks(values: Sparse, rows: Array, ends: Array) -> list[_Block]:
    """Each row gets unit length, unless its limit is so far away that this would be huge."""
    length = row_lengths(values[rows])
    low, high = ends
    is_exact = high - low <= tolerances.NO_WIDTH * length
    is_live = length > 0

    def side(chosen: Array, sign: float, end: Array) -> tuple[Sparse, Array]:
        at = np.flatnonzero(chosen & is_live & np.isfinite(end))
        weight = sign / np.maximum(length[at], np.abs(end[at]) / tolerances.FARTHEST_LIMIT)
        return scale_rows(selection(rows[at], values.shape[0]), weight), weight * end[at]

    exact = side(is_exact, 1.0, np.where(is_exact, low, 0) / 2 + np.where(is_exact, high, 0) / 2)
    sides = [side(~is_exact, 1.0, high), side(~is_exact, -1.0, low)]
    return [
        _Block(*exact, [clarabel.ZeroConeT(len(exact[1]))]),
        *(_Block(*one, [clarabel.NonnegativeConeT(len(one[1]))]) for one in sides),
    ]


def _ball_blocks(ball: Array, radii: Array, centre: Array) -> list[_Block]:
    """Each cone has a first row of 1, and then the ball's rows over its radius."""
    rows = np.flatnonzero(ball >= 0)
    rows = rows[np.argsort(ball[rows], kind="stable")]
    sizes = np.bincount(ball[rows], minlength=len(radii))
    with_heads = np.insert(rows, np.cumsum(sizes) - sizes, -1)
    weight = np.repeat(1 / np.maximum(radii, 1e-12), sizes + 1)
    mix = scale_rows(selection(with_heads, len(ball)), weight)
    cones = [clarabel.SecondOrderConeT(int(size) + 1) for size in sizes]
    return [_Block(mix, (with_heads < 0) + mix @ centre, cones)]

"""Linear lower bounds on each variance of the target, which hold for every plan of whole meters.

The Boolean relaxation is loose because a tenth of a good meter tells nearly as much as a whole
one. A *chain* does not have that fault. Start with every site metered, and take sites away in
some order, so that N₁ ⊂ N₂ ⊂ … are the sets removed and gᵣ is a variance's rise at step r. A meter
never raises a variance, so a plan w with no meter in Nᵣ has at least the rises up to r:

    variance(w) ≥ floor + Σᵣ gᵣ · (1 − Σ_{i ∈ Nᵣ} wᵢ)

The floor is the variance with every site metered. docs/mathematics.md has the proof.
"""

from __future__ import annotations

import time

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array
from cvxgsp.placement.bounds.relaxation import Point
from cvxgsp.placement.design import MOST_NODES_DENSE, Design
from cvxgsp.placement.rules import Rules

_MOST_ROWS = 6000  # of all sites together, for which the chains take 600 MB


def can_cut(design: Design) -> bool:
    """Whether the design is small enough for the chains' dense matrices."""
    return design.starts[-1] <= _MOST_ROWS and design.width <= MOST_NODES_DENSE


class Chains:
    """Taking the rows N away raises a variance by uᵀ(I − G)⁻¹u, where u and G are restricted to N.

    G = HCHᵀ and u = HCt are those with every site metered, for a row t of the target. A chain is
    therefore one Cholesky factorisation of I − G, in the order of removal.
    """

    def __init__(self, design: Design) -> None:
        self._design, self._rng = design, np.random.default_rng(0)
        q, r = scipy.linalg.qr(design.root_rows(np.ones(design.n_sites)), mode="economic")
        targets = scipy.linalg.solve_triangular(r, design.on_target(np.eye(len(r))), trans="T")
        own = q[: design.starts[-1]]
        self.floor, self._cross = np.sum(targets**2, axis=0), own @ targets
        # Precise meters make I − G mostly rounding. Adding more than that can only lower a rise.
        self._kept = (1 + tolerances.CHAIN_GUARD * len(q)) * np.eye(len(own)) - own @ own.T
        self._factor = np.empty_like(self._kept)  # room for one chain, since fresh memory is slow

    def towards(self, row: int, weights: Array, enough: float) -> tuple[Array, Array]:
        """A chain that raises one row's variance early, and removes a weight below 1.

        It stops at a rise of `enough`. Returns the sites in order, and the rise so far in every
        row's variance: before the first site, and after each.
        """
        design, u, pivots = self._design, self._cross[:, row].copy(), self._kept.diagonal().copy()
        factor, removed, order = self._factor, np.zeros(0, int), np.zeros(0, int)
        price, room, rise = (
            (weights + 1e-9) ** self._rng.uniform(*assumptions.CHAIN_POWERS),
            1.0,
            0.0,
        )
        waiting = np.flatnonzero(np.diff(design.starts))
        while len(waiting := waiting[weights[waiting] < room]) and rise < enough:
            worth = np.bincount(design.row_site, u**2 / pivots.clip(1e-16), design.n_sites) / price
            waiting = waiting[np.argsort(-worth[waiting])]
            # The order matters less and less, so ever more sites go in one block.
            sites = waiting[: 1 + len(order) // 2]
            sites = sites[np.cumsum(weights[sites]) < room]
            rows, done = design.rows_of(sites), factor[: len(removed)]
            block = self._kept[rows] - done[:, rows].T @ done
            lower, failed = lapack.dpotrf(block[:, rows], lower=True)
            if failed:
                break
            new = scipy.linalg.blas.dtrsm(1.0, lower, block.T, side=1, lower=1, trans_a=1).T
            step = lapack.dtrtrs(lower, u[rows], lower=True)[0]
            factor[len(removed) : len(removed) + len(rows)] = new
            u, pivots, rise = u - step @ new, pivots - np.sum(new**2, axis=0), rise + step @ step
            removed, order = np.append(removed, rows), np.append(order, sites)
            waiting, room = waiting[len(sites) :], room - weights[sites].sum()
        steps = scipy.linalg.solve_triangular(
            factor[: len(removed), removed], self._cross[removed], trans="T", check_finite=False
        )
        rises = np.cumsum(np.vstack([np.zeros(len(self.floor)), steps**2]), axis=0)
        return order, rises[np.cumsum([0, *np.diff(design.starts)[order]])]


class Cuts:
    """Rows excess[owner] ≥ height − slopes @ w, on each variance's excess over its floor.

    They are in a `unit` that makes the excesses of a plan with the criterion `typical` about 1.
    """

    def __init__(self, rules: Rules, typical: float) -> None:
        design = rules.design
        self._most_meters = rules.most_meters
        self._design, self._chains, self._typical = design, Chains(design), typical
        self.floor, self.count = float(self._chains.floor.sum()), len(self._chains.floor)
        self.unit, self._rng = typical / self.count, np.random.default_rng(0)
        self._owner, self._idle = np.zeros((2, 0), int)
        self._heights, self._slopes = np.zeros(0), sp.csr_array((0, design.n_sites))

    def on(self, excess: cp.Variable, weights: cp.Variable) -> cp.Constraint:
        return excess[self._owner] + self._slopes @ weights >= self._heights

    def add_at(self, weights: Array, deadline: float) -> None:
        """Add each variance's tangent at these weights, and its deepest cut from some chains."""
        point = Point(self._design, weights)
        slopes = (self._design.by_site @ point.seen**2).T
        self._add(point.heights() - self._chains.floor, slopes, weights)
        deepest, heights, slopes = np.zeros(self.count), np.zeros(self.count), np.zeros_like(slopes)
        for row in self._rng.permutation(self.count)[:: assumptions.VARIANCES_PER_CHAIN]:
            # A chain that is made for one variance is valid for all, and good for its neighbours.
            order, rises = self._chains.towards(row, weights, self._typical)
            depth = (1 - np.cumsum(weights[order])) @ np.diff(rises, axis=0)
            better = depth > deepest
            deepest[better], heights[better], slopes[better] = depth[better], rises[-1, better], 0
            slopes[np.ix_(better, order)] = (rises[-1] - rises[:-1]).T[better]
            if time.monotonic() > deadline:
                break
        self._add(heights, slopes, weights)

    def forget_idle(self, duals: Array) -> None:
        """Drop the cuts that have not bound in the last few linear programs."""
        self._idle = np.where(duals > 0, 0, self._idle + 1)
        kept = self._idle < assumptions.CUT_IDLE_ROUNDS
        self._owner, self._idle = self._owner[kept], self._idle[kept]
        self._heights, self._slopes = self._heights[kept], self._slopes[kept]

    def _add(self, heights: Array, slopes: Array, weights: Array) -> None:
        """Of a cut for each variance, keep those that say something new at these weights."""
        # No excess is negative. So a cut may be scaled down, and no slope need exceed its height.
        scale = 1 / np.maximum(self.unit, heights / (tolerances.CUT_HEIGHT * self.count))
        heights = scale * heights
        slopes = np.minimum(scale[:, None] * slopes, heights[:, None])
        # Slight slopes slow the solver. The cut stays valid if the height loses all that they
        # could have taken from it.
        is_slight = slopes < tolerances.CUT_SLOPE
        heights = heights - np.sort(slopes * is_slight)[:, -self._most_meters :].sum(axis=1)
        slopes[is_slight] = 0
        known = np.zeros(self.count)
        np.maximum.at(known, self._owner, self._heights - self._slopes @ weights)
        new = np.flatnonzero(heights - slopes @ weights > known + tolerances.PROOF_TOLERANCE)
        self._owner, self._idle = np.append(self._owner, new), np.append(self._idle, 0 * new)
        self._heights = np.append(self._heights, heights[new])
        self._slopes = sp.vstack([self._slopes, sp.csr_array(slopes[new])], format="csr")

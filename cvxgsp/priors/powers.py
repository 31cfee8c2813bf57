"""The form of every prior on the elements' powers: mean + loadings · factors + deviation."""

from __future__ import annotations

from dataclasses import astuple, dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.special import ndtri, stdtrit

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse, scale_rows


@dataclass(frozen=True)
class Spreads:
    """Scales of the deviations, which are `tuned` from the readings or else stay as `usual`.

    A usual one counts for some readings' worth of evidence `against_wider`, or `against_narrower`.
    A spread that `is_unsure` rests on few readings, so it is widened until a Gaussian 95% interval
    is as wide as Student's for that much evidence. So is the part of any spread that is far beyond
    the usual, since it shows that the usual one was wrong. A spread that `grows` does so with the
    loads' level, which the factors of the spreads that are `seasonal` move. A spread `of_houses` is
    that of loads which may be single houses.
    """

    usual: Array
    tuned: Array
    against_wider: Array | float = assumptions.USUAL_WEIGHT
    against_narrower: Array | float = assumptions.USUAL_WEIGHT
    is_unsure: Array | bool = False
    grows: Array | bool = False
    seasonal: Array | bool = False
    of_houses: Array | bool = False

    def towards_evidence(self, seen: Array, expected: Array, usual: Array) -> Array:
        """The variances, from the `usual` ones and the squares `seen` in `expected` freedoms."""
        weight = np.where(seen > expected * usual, self.against_wider, self.against_narrower)
        pooled = (seen + weight * usual) / (expected + weight)
        margin = stdtrit(expected + assumptions.USUAL_WEIGHT, 0.975) / ndtri(0.975)
        surprise = np.maximum(pooled - assumptions.SURPRISE * usual, 0)
        unsure = np.where(self.is_unsure, pooled, surprise)
        return np.where(self.tuned, pooled + (margin**2 - 1) * unsure, self.usual**2)

    def pooled(self, variances: Array) -> Array:
        """One row for many. A usual spread that cannot shrink holds on average as it is, so one
        surprising snapshot must not widen it for all."""
        is_least = np.greater(self.against_narrower, self.against_wider)
        return np.where(is_least, np.median(variances, axis=0), variances.mean(axis=0))

    def __add__(self, other: Spreads) -> Spreads:
        fields = (np.broadcast_arrays(*astuple(one)) for one in (self, other))
        return Spreads(*map(np.append, *fields))


@dataclass(frozen=True)
class Powers:
    """A Gaussian model of what some members consume, in MW and Mvar.

    Arrays have a row for P, and in AC one for Q. Matrices have a row for each member's P, and then
    for each one's Q.

    Attributes:
        members: A row each, with its `table`, its `element` there, and the `label` of its bus.
        mean: NaN where nothing is known, as of a slack.
        loadings: The power for each unit of each factor.
        factor_mean: The factors' mean, about which `factor_rows` whitens them.
        factor_spread: For each of those rows, the spread that scales it, or −1.
        squares: The deviation's variance for each unit of each spread's square.
        floor: The variance that no spread scales.
        correlation: Of each member's two deviations.
        groups: The groups of a forecast. Theirs are the first factors and the first spreads.
        size: The MVA of all the members together.
        scatter: For each group, the share of its factor that its usual spread is at least.
        unsplit: A further variance of each member that cancels in its node's sum.
    """

    members: pd.DataFrame
    mean: Array
    loadings: Sparse
    factor_mean: Array
    factor_rows: Sparse
    factor_spread: Array
    squares: Sparse
    floor: Array
    correlation: Array
    spreads: Spreads
    groups: pd.Index
    size: float
    scatter: Array | float = 0.0
    unsplit: Array | None = None

    @property
    def usual(self) -> Array:
        """The powers at the factors' mean, as one vector. They are 0 where nothing is known."""
        return np.nan_to_num(self.mean.ravel()) + self.loadings @ self.factor_mean

    def usual_spreads(self, factors: Array) -> Array:
        """The spreads to expect at these factors, since loads that draw more also scatter more."""
        usual, spreads = self.spreads.usual.copy(), self.spreads
        share = np.abs(factors[: len(self.groups)])
        growth, least = np.tile([np.maximum(share, 1.0), self.scatter * share], len(self.mean))
        usual[: len(least)] = np.maximum(usual[: len(least)] * growth, least)
        if np.any(spreads.grows):
            usual *= np.where(spreads.grows, max(self._level(factors), 1.0), 1.0)
        return usual

    def _level(self, factors: Array) -> float:
        """The loads' typical size after the seasons' move, over that in the history."""
        grows, seasonal = (
            np.append(flags, False)[self.factor_spread]
            for flags in (self.spreads.grows, self.spreads.seasonal)
        )
        variance = self.squares @ np.multiply(self.spreads.grows, 1.0)
        variance += self.loadings.power(2) @ (grows / self.factor_rows.power(2).sum(axis=0))
        loads = np.flatnonzero(self.members.table.isin(["load", "asymmetric_load", "bus"]))
        now, then = (
            np.sqrt(mean**2 + variance)[loads].sum() + 1e-300
            for mean in (self.usual + self.loadings @ (seasonal * factors), self.usual)
        )
        return float(now / then)

    def with_scatter_of(self, other: Powers, common: Array, own: Array) -> Powers:
        """Plus these multiples of the factors and deviations of another model of its members."""
        both = self + other
        return replace(
            self,
            loadings=sp.hstack([self.loadings, scale_rows(other.loadings, common)], "csr"),
            factor_mean=np.append(self.factor_mean, 0 * other.factor_mean),
            factor_rows=both.factor_rows,
            factor_spread=both.factor_spread,
            squares=sp.hstack([self.squares, scale_rows(other.squares, own**2)], "csr"),
            floor=self.floor + other.floor * own.reshape(other.floor.shape) ** 2,
            spreads=both.spreads,
        )

    def as_changes(self) -> Powers:
        """For want of a history: changes that are like the levels, on a scale that is tuned."""
        count = len(self.spreads.usual)
        weight = np.minimum(self.spreads.against_narrower, assumptions.USUAL_WEIGHT)
        usual = np.where(
            self.spreads.of_houses,  # their powers do not last
            self.usual_spreads(self.factor_mean),
            assumptions.USUAL_CHANGE * self.spreads.usual,
        )
        spreads = Spreads(usual, np.ones(count, bool), against_narrower=weight)
        return replace(
            self,
            mean=0 * self.mean + self.usual.reshape(self.mean.shape),
            factor_mean=0 * self.factor_mean,
            factor_spread=np.full(len(self.factor_spread), count),
            squares=sp.hstack([self.squares, sp.csr_array((self.mean.size, 1))], "csr"),
            spreads=spreads + Spreads(np.array([assumptions.USUAL_CHANGE]), np.array([True])),
            groups=pd.Index([]),
            scatter=0.0,
        )

    def __add__(self, other: Powers) -> Powers:
        """Both sets of members, independent of each other. The groups are those of the first."""
        counts = self.mean.shape[1], other.mean.shape[1]
        kinds = np.arange(len(self.mean))
        order = np.argsort(np.concatenate([np.repeat(kinds, n) for n in counts]), kind="stable")
        shifted = np.where(
            other.factor_spread < 0, -1, other.factor_spread + len(self.spreads.usual)
        )
        return Powers(
            members=pd.concat([self.members, other.members], ignore_index=True),
            mean=np.hstack([self.mean, other.mean]),
            loadings=sp.block_diag([self.loadings, other.loadings], "csr")[order],
            factor_mean=np.append(self.factor_mean, other.factor_mean),
            factor_rows=sp.block_diag([self.factor_rows, other.factor_rows], "csr"),
            factor_spread=np.append(self.factor_spread, shifted),
            squares=sp.block_diag([self.squares, other.squares], "csr")[order],
            floor=np.hstack([self.floor, other.floor]),
            correlation=np.append(self.correlation, other.correlation),
            spreads=self.spreads + other.spreads,
            groups=self.groups,
            size=self.size + other.size,
            scatter=self.scatter,
        )

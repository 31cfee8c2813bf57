"""Selections on large sparse designs, without a dense covariance.

A site's gain is tr(S⁻¹T), with the small blocks S = I + H C Hᵀ and T = H C WᵀW C Hᵀ. Those are
kept for every site, and updated as meters come and go. Updates lose digits, so they only draw up a
short list, whose gains then come from the sparse factors of M.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from cvxgsp._arrays import Array
from cvxgsp.placement.criteria import Selection
from cvxgsp.placement.design import Design

_WIDE = 400  # variables, from which this is quicker than a dense covariance
_BLOCK = 2_000_000  # entries of a dense block of solutions
_SHORT_LIST, _CLOSE = 24, 1e-4  # sites at most, and the share of the best gain that counts as a tie
_REFRESH_AT = 0.02  # of the criterion, since the blocks were last computed afresh


def select(design: Design, criterion: str, sites: Iterable[int]) -> Selection:
    is_large = design.is_sparse and design.width > _WIDE and criterion != "crb"
    return (TrackedSelection if is_large else Selection)(design, criterion, sites)


class SparseInverse:
    """Solves with M(w) of a sparse design. One pattern serves for all weights."""

    def __init__(self, design: Design) -> None:
        places, values, counts = design.entries
        column, row = np.divmod(places, design.width)
        upper = row <= column
        keys, position = np.unique(places[upper], return_inverse=True)
        term = np.repeat(np.arange(len(counts)), counts)[upper]
        self._data = sp.csr_array((values[upper], (position, term)), (len(keys), len(counts)))
        starts = np.searchsorted(keys, design.width * np.arange(design.width + 1))
        shape = (design.width, design.width)
        self._upper = sp.csc_matrix((np.ones(len(keys)), keys % design.width, starts), shape)
        self._weights: Array | None = None
        self._factor: Any = None

    def times(self, weights: Array, rows: Array) -> Array:
        """rows @ M(w)⁻¹."""
        if self._weights is None or not np.array_equal(weights, self._weights):
            self._weights, self._upper.data = weights, self._data @ np.append(1.0, weights)
            if self._factor is None:
                self._factor = qdldl.Solver(self._upper, upper=True)
            else:
                self._factor.update(self._upper, upper=True)
        return np.array([self._factor.solve(row) for row in rows]).reshape(rows.shape)

    def in_blocks(self, weights: Array, rows: Any) -> Iterator[tuple[Array, Array]]:
        count = max(_BLOCK // rows.shape[1], 1)
        for first in range(0, rows.shape[0], count):
            dense = rows[first : first + count].toarray()
            yield dense, self.times(weights, dense)

    def variances(self, weights: Array, rows: Any) -> Array:
        parts = [np.sum(a * b, axis=1) for a, b in self.in_blocks(weights, rows)]
        return np.concatenate([np.zeros(0), *parts])


class TrackedSelection(Selection):
    def __init__(self, design: Design, criterion: str, sites: Iterable[int]) -> None:
        self.design, self.criterion, self.sites = design, criterion, list(sites)
        self._inverse, self._weights = SparseInverse(design), design.indicator(self.sites)
        target = (
            sp.eye_array(design.width, format="csr") if design.target is None else design.target
        )
        self._value = self._fresh = float(self._inverse.variances(self._weights, target).sum())
        self._blocks: list[tuple[Array, Array]] = []

    def value(self, criterion: str | None = None) -> float:
        if criterion != "crb":
            return self._value
        blocks = self._inverse.in_blocks(self._weights, self.design.metered_rows(self.sites))
        return float(sum(np.sum(self.design.on_target(gains) ** 2) for _, gains in blocks))

    def recomputed(self) -> Selection:
        is_fresh = self._value > _REFRESH_AT * self._fresh
        return self if is_fresh else TrackedSelection(self.design, self.criterion, self.sites)

    def values_with_one_more(self, allowed: Array) -> Array:
        design, gains = self.design, np.zeros(self.design.n_sites)
        for (sites, *_), (s, t) in zip(design.batches, self._kept_blocks(), strict=True):
            gains[sites] = np.trace(np.linalg.solve(s, t), axis1=1, axis2=2)
        is_exact = np.zeros(design.n_sites, bool)
        for price in (1.0, design.costs):
            for _ in range(_SHORT_LIST):
                worth = np.where(allowed, gains / price, -np.inf)
                close = worth >= worth.max() - _CLOSE * abs(worth.max())
                if not len(open_ := np.flatnonzero(close & ~is_exact)):
                    break
                site = int(open_[0] if is_exact[worth.argmax()] else worth.argmax())
                gains[site] = np.sum(design.on_target(self._root(self._weights, site)) ** 2)
                is_exact[site] = True
        return self._value - np.where(is_exact, gains, np.minimum(gains, 0.0))

    def _updated(self, site: int, sites: list[int], sign: int) -> Selection:
        design, other = self.design, copy.copy(self)
        other.sites, other._weights, other._blocks = sites, design.indicator(sites), []
        blocks, without = self._kept_blocks(), (self if sign > 0 else other)._weights
        # With the site, C is that without it less RᵀR.
        root = self._root(without, site)
        seen = design.on_target(root)
        pulled = self._inverse.times(
            without, seen if design.target is None else seen @ design.target
        )
        a = design.rows @ root.T
        b = design.rows @ pulled.T - a @ (seen @ seen.T) / 2
        for (_, rows, *_), (s, t) in zip(design.batches, blocks, strict=True):
            own = a[rows]
            cross = sign * own @ b[rows].mT
            other._blocks.append((s - sign * own @ own.mT, t - cross - cross.mT))
        other._value = self._value - sign * float(np.sum(seen**2))
        return other

    def _root(self, weights: Array, site: int) -> Array:
        support, local = self.design.blocks[site]
        rows = np.zeros((len(local), self.design.width))
        rows[:, support] = local
        u = self._inverse.times(weights, rows)
        spread, axes = np.linalg.eigh(np.eye(len(u)) + u[:, support] @ local.T)
        return (axes / np.sqrt(np.maximum(spread, 1.0))).T @ u

    def _kept_blocks(self) -> list[tuple[Array, Array]]:
        design = self.design
        for _, rows, *_ in () if self._blocks else design.batches:
            s, t = np.empty((2, *rows.shape, rows.shape[1]))
            count = max(_BLOCK // (design.width * rows.shape[1]), 1)
            for part in (slice(first, first + count) for first in range(0, len(rows), count)):
                h = design.rows[rows[part].ravel()].toarray()
                u = self._inverse.times(self._weights, h)
                h, seen, u = (m.reshape(*rows[part].shape, -1) for m in (h, design.on_target(u), u))
                s[part], t[part] = np.eye(rows.shape[1]) + h @ u.mT, seen @ seen.mT
            self._blocks.append((s, t))
        return self._blocks

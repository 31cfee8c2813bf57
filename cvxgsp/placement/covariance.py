"""The covariance C of the estimate with some meters, and how one meter more or less changes it.

Every search and bound reads C through `Covariance`. By Woodbury's identity, a meter with rows H
turns C into C − UᵀS⁻¹U, where U = HC and S = I + UHᵀ, so no site needs an inverse of its own.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from cvxgsp import tolerances
from cvxgsp._arrays import Array
from cvxgsp.placement.design import Design, dense

_SPARSE_FROM = 400  # variables, from which the sparse form is quicker than the dense one
_SPARSE_BLOCK = 2_000_000  # entries in one dense block of solutions, which take 16 MB


def covariance(design: Design, sites: Iterable[int], criterion: str = "a-optimal") -> Covariance:
    """The covariance with meters at these sites, in whichever form is quicker."""
    if criterion == "crb":
        return NoiseOnly(design, sites)
    is_large = design.is_sparse and design.width > _SPARSE_FROM
    return (Sparse if is_large else Dense)(design, sites)


class Covariance(ABC):
    """A change gives a new object. `variances` is the diagonal of W C Wᵀ, for the target W."""

    def __init__(self, design: Design, sites: Iterable[int]) -> None:
        self.design, self.sites = design, list(sites)
        self.variances = self._factorise()
        self._fresh = self.variances.sum()

    @property
    def value(self) -> float:
        """The criterion tr(W C Wᵀ), which is the expected squared error of the target."""
        return float(self.variances.sum())

    @property
    def noise(self) -> float:
        """tr(W C F C Wᵀ) for the meters' information F: the part of that error due to noise."""
        responses = self.times(dense(self.design.metered_rows(self.sites)))
        return float(np.sum(self.design.on_target(responses) ** 2))

    def adding(self, site: int) -> Self:
        other = self._updated(site, [*self.sites, site], sign=1)
        is_worn = other.variances.sum() < tolerances.COVARIANCE_REFRESH * other._fresh
        return type(self)(self.design, other.sites) if is_worn else other

    def without(self, site: int) -> Self:
        return self._updated(site, [other for other in self.sites if other != site], sign=-1)

    def recomputed(self) -> Self:
        """The same, with a `value` that is free of the rounding errors of updates."""
        return self

    @abstractmethod
    def times(self, rows: Array) -> Array:
        """rows @ C."""

    @abstractmethod
    def gains(self, allowed: Array) -> Array:
        """How far a meter at each allowed site would lower `value`."""

    @abstractmethod
    def _factorise(self) -> Array:
        """Factorise the information, and give `variances`."""

    @abstractmethod
    def _updated(self, site: int, sites: list[int], sign: int) -> Self: ...


class Dense(Covariance):
    """C as a matrix. This form also takes fractional `weights` in place of whole meters."""

    def __init__(self, design: Design, sites: Iterable[int], weights: Array | None = None) -> None:
        self._weights = weights
        super().__init__(design, sites)

    def _factorise(self) -> Array:
        weights = self.design.indicator(self.sites) if self._weights is None else self._weights
        information = self.design.information(weights)
        least = tolerances.COVARIANCE_PIVOT_FLOOR * information.diagonal()
        factor, failed = lapack.dpotrf(information.T, lower=True, overwrite_a=True)
        if failed or (factor.diagonal() ** 2 < least).any():
            # Very precise meters have drowned the prior in the information, but not in its rows.
            factor = scipy.linalg.qr(self.design.root_rows(weights), mode="r")[0][: len(least)].T
        self._root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        return _squares(self.design.on_target(self._root))

    @cached_property
    def matrix(self) -> Array:
        lower = lapack.dlauum(self._root, lower=True)[0]
        return np.add(lower, np.tril(lower, -1).T, order="C")

    @cached_property
    def seen(self) -> Array:
        """H C Wᵀ, for the rows H of every site."""
        return self.design.rows @ self.design.on_target(self.matrix)

    @cached_property
    def _spreads(self) -> list[Array]:
        """S for every site, in the design's batches."""
        white = self.design.rows @ self._root.T
        batches = (white[rows] for _, rows in self.design.batches)
        return [np.eye(each.shape[1]) + each @ each.mT for each in batches]

    def times(self, rows: Array) -> Array:
        return rows @ self.matrix

    def recomputed(self) -> Self:
        fresh = type(self)(self.design, self.sites)
        return self if abs(self.value / fresh.value - 1) < tolerances.PLAN_TIE else fresh

    def gains(self, allowed: Array) -> Array:
        gains = np.zeros(self.design.n_sites)
        for sites, _, u, s in self._batches():
            gains[sites] = np.einsum("ijk,ijk->i", np.linalg.inv(s), u @ u.mT)
        return gains

    def falls(self) -> Array:
        """How far a meter at each site would lower each of `variances`: a row for each site."""
        falls = np.zeros((self.design.n_sites, len(self.variances)))
        for sites, _, u, s in self._batches():
            falls[sites] = np.sum(u * (np.linalg.inv(s) @ u), axis=1)
        return falls

    def variances_after(self, site: int) -> Array:
        """`variances` once this site has gained a meter, or lost the one that it has."""
        sign = -1 if site in self.sites else 1
        if (root := self._step(site, sign)) is None:
            return self.without(site).variances
        return self.variances - sign * _squares(self.design.on_target(root))

    def _batches(self) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Sites with equally many rows: their numbers, their rows, H C Wᵀ and S."""
        for (sites, rows), spread in zip(self.design.batches, self._spreads, strict=True):
            yield sites, rows, self.seen[rows], spread

    def _step(self, site: int, sign: int) -> Array | None:
        """R, such that C becomes C − sign RᵀR. None if that would be mostly rounding."""
        support, local = self.design.blocks[site]
        u = local @ self.matrix[support]
        spread, axes = np.linalg.eigh(np.eye(len(u)) + sign * u[:, support] @ local.T)
        is_sound = spread.min(initial=1.0) >= tolerances.COVARIANCE_DOWNDATE_FLOOR
        return (axes / np.sqrt(spread)).T @ u if is_sound else None

    def _updated(self, site: int, sites: list[int], sign: int) -> Self:
        if (root := self._step(site, sign)) is None or not len(root):
            return type(self)(self.design, sites)

        def less(matrix: Array, left: Array, right: Array) -> Array:
            return blas.dgemm(-sign, right.T, left.T, 1.0, matrix.T).T

        design, spreads, seen = self.design, self._spreads, self.seen
        other, read, aimed = copy.copy(self), design.rows @ root.T, design.on_target(root)
        other.sites, other.variances = sites, self.variances - sign * _squares(aimed)
        other.matrix, other.seen = less(self.matrix, root.T, root), less(seen, read, aimed)
        other._spreads = [
            spread - sign * read[rows] @ read[rows].mT
            for (_, rows), spread in zip(design.batches, spreads, strict=True)
        ]
        return other


class NoiseOnly(Dense):
    """The paper's criterion "crb", whose `value` is `noise`."""

    @property
    def value(self) -> float:
        return self.noise

    def gains(self, allowed: Array) -> Array:
        gains, metered = np.zeros(self.design.n_sites), self.design.metered_rows(self.sites)
        metered_response = self.times(metered)
        for sites, rows, u, s in self._batches():
            # The new C·Hᵀ is UᵀS⁻¹, and the old meters' rows P lose BᵀS⁻¹U of their PC.
            flat = (metered @ u.reshape(-1, self.design.width).T).T
            b, overlap = flat.reshape(*rows.shape, -1), (flat @ metered_response).reshape(u.shape)
            lost = (b @ b.mT + np.eye(rows.shape[1])) @ np.linalg.solve(s, u @ u.mT)
            gains[sites] = np.trace(np.linalg.solve(s, 2 * overlap @ u.mT - lost), axis1=1, axis2=2)
        return gains


class Sparse(Covariance):
    """C as the sparse factors of its inverse, for large grids under DC smoothness.

    A site's gain is tr(S⁻¹T), where T = H C WᵀW C Hᵀ. Both small blocks are kept for every site,
    and updated as meters come and go. Updates lose digits, so they only propose the best
    site, whose gain then comes from the factors.
    """

    def _factorise(self) -> Array:
        design, target, self._factors = self.design, self.design.target, _Factors(self.design)
        target = sp.eye_array(design.width, format="csr") if target is None else target
        blocks = (target[part].toarray() for part in _parts(target.shape[0], design.width))
        variances = [np.sum(rows * self.times(rows), axis=1) for rows in blocks]
        return np.concatenate([np.zeros(0), *variances])

    def times(self, rows: Array) -> Array:
        return self._factors.solve(self.sites, rows)

    def gains(self, allowed: Array) -> Array:
        design, gains = self.design, np.zeros(self.design.n_sites)
        for (sites, _), (s, t) in zip(design.batches, self._blocks, strict=True):
            gains[sites] = np.trace(np.linalg.solve(s, t), axis1=1, axis2=2)
        is_exact = np.zeros(design.n_sites, bool)
        for price in (1.0, design.costs):
            while not is_exact[site := int(np.where(allowed, gains / price, -np.inf).argmax())]:
                gains[site], is_exact[site] = np.sum(design.on_target(self._step(site)) ** 2), True
        return np.where(is_exact, gains, np.minimum(gains, 0.0))

    @cached_property
    def _blocks(self) -> list[tuple[Array, Array]]:
        design, blocks = self.design, []
        for _, rows in design.batches:
            s, t = np.empty((2, *rows.shape, rows.shape[1]))
            for part in _parts(len(rows), design.width * rows.shape[1]):
                u = self.times(h := design.rows[rows[part].ravel()].toarray())
                h, seen, u = (m.reshape(*rows[part].shape, -1) for m in (h, design.on_target(u), u))
                s[part], t[part] = np.eye(rows.shape[1]) + h @ u.mT, seen @ seen.mT
            blocks.append((s, t))
        return blocks

    def _step(self, site: int) -> Array:
        """R, such that a meter at this site turns C into C − RᵀR."""
        support, local = self.design.blocks[site]
        rows = np.zeros((len(local), self.design.width))
        rows[:, support] = local
        u = self.times(rows)
        spread, axes = np.linalg.eigh(np.eye(len(u)) + u[:, support] @ local.T)
        return (axes / np.sqrt(np.maximum(spread, 1.0))).T @ u

    def _updated(self, site: int, sites: list[int], sign: int) -> Self:
        design, blocks, other = self.design, self._blocks, copy.copy(self)
        other.sites, other._blocks, lacking = sites, [], self if sign > 0 else other
        seen = design.on_target(root := lacking._step(site))
        pulled = lacking.times(seen if design.target is None else seen @ design.target)
        a = design.rows @ root.T
        b = design.rows @ pulled.T - a @ (seen @ seen.T) / 2
        for (_, rows), (s, t) in zip(design.batches, blocks, strict=True):
            own = a[rows]
            cross = sign * own @ b[rows].mT
            other._blocks.append((s - sign * own @ own.mT, t - cross - cross.mT))
        other.variances = self.variances - sign * _squares(seen)
        return other


class _Factors:
    """Solves with the information of a sparse design. One pattern serves for all plans."""

    def __init__(self, design: Design) -> None:
        (places, values, counts), width = design.entries, design.width
        upper = places % width <= places // width
        keys, position = np.unique(places[upper], return_inverse=True)
        term = np.repeat(np.arange(len(counts)), counts)[upper]
        self._terms = sp.csr_array((values[upper], (position, term)), (len(keys), len(counts)))
        starts = np.searchsorted(keys, width * np.arange(width + 1))
        self._upper = sp.csc_matrix((self._terms.sum(axis=1), keys % width, starts), (width, width))
        self._design, self._solver = design, qdldl.Solver(self._upper, upper=True)
        self._sites: Any = None

    def solve(self, sites: list[int], rows: Array) -> Array:
        if sites != self._sites:
            self._sites = sites
            self._upper.data = self._terms @ np.append(1.0, self._design.indicator(sites))
            self._solver.update(self._upper, upper=True)
        return np.array([self._solver.solve(row) for row in rows]).reshape(rows.shape)


def _parts(count: int, entries_each: int) -> Iterator[slice]:
    size = max(_SPARSE_BLOCK // entries_each, 1)
    return (slice(first, first + size) for first in range(0, count, size))


def _squares(matrix: Array) -> Array:
    return np.einsum("ij,ij->j", matrix, matrix)

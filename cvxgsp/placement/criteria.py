"""The two criteria, and how each would change with one meter more.

With F the meters' Fisher information and C = (F + μL)⁻¹:

    "a-optimal"   tr(W C Wᵀ)   the expected squared error of the target, which W gives
    "crb"         tr(C F C)    the paper's: the part of that error that noise causes
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.linalg import blas, lapack

from cvxgsp._arrays import Array
from cvxgsp.errors import SolveError
from cvxgsp.placement.design import Design

CRITERIA = ("a-optimal", "crb")
_DOWNDATE_FLOOR = 1e-7


def covariance(design: Design, weights: Array) -> Array:
    """C = M(w)⁻¹."""
    factor, failed = lapack.dpotrf(design.information(weights).T, lower=True, overwrite_a=True)
    if failed:
        raise SolveError("the information matrix is too ill-conditioned; raise mu or std_dev")
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    return np.add(lower, np.tril(lower, -1).T, order="C")


class Selection:
    """A set of metered sites with its covariance. Each change is a low-rank update of that."""

    def __init__(
        self, design: Design, criterion: str, sites: Iterable[int], known: Array | None = None
    ) -> None:
        self.design, self.criterion, self.sites = design, criterion, list(sites)
        self._covariance = (
            covariance(design, design.indicator(self.sites)) if known is None else known
        )

    def value(self, criterion: str | None = None) -> float:
        if (criterion or self.criterion) == "crb":
            gains = self.design.metered_rows(self.sites) @ self._covariance
            return float(np.sum(self.design.on_target(gains) ** 2))
        return self.design.criterion(self._covariance)

    def adding(self, site: int) -> Selection:
        return self._updated(site, [*self.sites, site], sign=1)

    def without(self, site: int) -> Selection:
        return self._updated(site, [other for other in self.sites if other != site], sign=-1)

    def recomputed(self) -> Selection:
        """The same selection, without the rounding errors of its updates."""
        return Selection(self.design, self.criterion, self.sites)

    def values_with_one_more(self, allowed: Array) -> Array:
        """The criterion after adding each allowed site, with no inverse per site.

        By Woodbury's identity, rows H turn C into C − UᵀS⁻¹U, where U = HC and S = I + UHᵀ.
        """
        design, is_crb = self.design, self.criterion == "crb"
        response = design.rows @ self._covariance
        seen = design.on_target(response)
        if is_crb:
            metered = self.design.metered_rows(self.sites)
            metered_response = metered @ self._covariance
        values = np.full(design.n_sites, self.value())
        for sites, rows, support, local in design.batches:
            u = seen[rows]
            identity = np.eye(rows.shape[1])
            s = identity + response[rows[:, :, None], support[:, None, :]] @ local.mT
            taken = np.linalg.solve(s, u @ u.mT)
            if is_crb:
                # The new C·Hᵀ is UᵀS⁻¹, and the old meters' rows P lose BᵀS⁻¹U of their PC.
                flat = (metered @ u.reshape(-1, design.width).T).T
                b = flat.reshape(*rows.shape, -1)
                overlap = (flat @ metered_response).reshape(u.shape) @ u.mT
                taken = np.linalg.solve(s, 2 * overlap - (b @ b.mT + identity) @ taken)
            values[sites] -= np.trace(taken, axis1=1, axis2=2)
        return values

    def _updated(self, site: int, sites: list[int], sign: int) -> Selection:
        support, local = self.design.blocks[site]
        u = local @ self._covariance[support]
        spread, axes = np.linalg.eigh(np.eye(len(u)) + sign * u[:, support] @ local.T)
        if spread.min(initial=1.0) < _DOWNDATE_FLOOR:
            # The meter alone pinned something down, and 1 − HCHᵀ is mostly rounding.
            return Selection(self.design, self.criterion, sites)
        root = (axes / np.sqrt(spread)).T @ u
        updated = blas.dgemm(-sign, root, root, 1.0, self._covariance.T, trans_a=True).T
        return Selection(
            self.design, self.criterion, sites, updated if len(u) else self._covariance
        )


def value_of(selection: Selection) -> float:
    return selection.value()

"""Whether a set of sites meets limits on the deviations, and which sites a failure calls for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxgsp._arrays import Array, selection
from cvxgsp._checks import positive
from cvxgsp.errors import InputError, SolveError
from cvxgsp.placement.design import Design
from cvxgsp.placement.targets import UNITS, Column, column_named

MET = 1 + 1e-9
_DOWNDATE_FLOOR = 1e-5


def check_limits(accuracy: Any, is_ac: bool) -> dict[Column, float]:
    if not isinstance(accuracy, Mapping) or not accuracy:
        raise InputError(
            "accuracy must give the largest standard deviation of some result columns, as in "
            "{'vm_pu': 0.003, 'loading_percent': 5}, or be 'observable' for PMUs"
        )
    return {
        column_named("accuracy", key, is_ac): positive("accuracy", limit)
        for key, limit in accuracy.items()
    }


class Accuracy:
    """A quantity is one element's column. Its `load` is its variance over the largest allowed."""

    def __init__(self, design: Design, limits: dict[Column, float], spare: int) -> None:
        self.design, self.limits, self.spare = design, limits, spare
        self._names: list[tuple[Column, Any]] = []
        blocks, owners = [], []
        for key, limit in limits.items():
            for block in design.space.derivatives(*key):
                blocks.append(_dense(block) / limit)
                owners.append(len(self._names) + np.arange(block.shape[0]))
            self._names += [(key, label) for label in design.grid.net[key[0]].index]
        self.owner = np.concatenate(owners)
        self._adding = selection(self.owner, len(self._names)).T.tocsr()
        # In these variables, what is known before any new meter is the identity.
        root = _inverse_root(design.base.toarray()).T
        self.targets, self.rows = np.vstack(blocks) @ root, design.rows @ root
        self.gram = self.rows.T @ self.rows

    def root(self, sites: Any) -> Array:
        """G, such that G Gᵀ is the covariance with these sites."""
        rows = self.rows[self.design.rows_of(sites)]
        return _inverse_root(np.eye(rows.shape[1]) + rows.T @ rows).T

    def loads(self, sites: Any) -> Array:
        return self._loads(self.targets @ self.root(sites))

    def failures(self, sites: list[int]) -> Iterator[tuple[list[int], Array]]:
        """The sets that fail, with their loads: the sites, or with a spare any that one leaves."""
        root = self.root(sites)
        targets = self.targets @ root
        if (loads := self._loads(targets)).max(initial=0) > MET:
            yield sites, loads
            return
        for site in sites * self.spare:
            rest, own = (
                [s for s in sites if s != site],
                self.rows[self.design.rows_of([site])] @ root,
            )
            spread, axes = np.linalg.eigh(np.eye(len(own)) - own @ own.T)
            if spread.min(initial=1) < _DOWNDATE_FLOOR:
                without = self.loads(rest)
            else:
                without = loads + self._loads(targets @ (own.T @ (axes / np.sqrt(spread))))
            if without.max() > MET:
                yield rest, without

    def is_met(self, sites: list[int]) -> bool:
        return next(self.failures(sites), None) is None

    def gains(self, sites: list[int], quantities: Array) -> Array:
        """How much each site would take off the loads of some quantities: sites by quantities."""
        root, wanted = self.root(sites), np.isin(self.owner, quantities)
        rows, targets = self.rows @ root, self.targets[wanted] @ root
        adding, cross = self._adding[quantities][:, np.flatnonzero(wanted)], rows @ targets.T
        gains = np.zeros((self.design.n_sites, len(targets)))
        for batch, own, *_ in self.design.batches:
            spread = np.eye(own.shape[1]) + rows[own] @ rows[own].mT
            gains[batch] = np.sum(cross[own] * np.linalg.solve(spread, cross[own]), axis=1)
        return gains @ adding.T

    def refuse_if_out_of_reach(self) -> None:
        everything = list(range(self.design.n_sites))
        if failure := max(self.failures(everything), key=lambda f: f[1].max(), default=None):
            sites, loads = failure
            key, label = self._names[int(loads.argmax())]
            lost = "".join(
                f", if that at bus {self.design.labels[s]} fails" for s in {*everything} - {*sites}
            )
            raise InputError(
                f"the accuracy is out of reach: with a meter at every candidate bus{lost}, "
                f"{key[1]} of {key[0]} {label} still has a deviation of "
                f"{self.limits[key] * loads.max() ** 0.5:.3g} {UNITS[key]}, over the limit of "
                f"{self.limits[key]:g}. Raise the limit, add candidates, or use better meters"
            )

    def _loads(self, rooted: Array) -> Array:
        return self._adding @ np.einsum("ij,ij->i", rooted, rooted)


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def _inverse_root(matrix: Array) -> Array:
    lower, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise SolveError("the information matrix is too ill-conditioned; raise mu or std_dev")
    return lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]

"""The placement problem as data: what a meter at each site would tell, and what it costs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, selection, spans
from cvxgsp._checks import positive, whole
from cvxgsp.errors import InputError
from cvxgsp.grid.model import Grid
from cvxgsp.placement.linearised import Linearised
from cvxgsp.placement.meters import Channels, MeterKind
from cvxgsp.placement.targets import stacked


@dataclass(frozen=True)
class Design:
    """With meters of weight w, the covariance of the variables is C = M(w)⁻¹, where

        M(w) = prior + F_existing + Σ_i w_i H_iᵀH_i

    A site is a node that may get a meter. The criterion is tr(W C Wᵀ).

    Attributes:
        target: W for the result `column`, or None for the identity.
        existing: The whitened rows of the meters that are there already.
        blocks: Each site's H_i, as the columns that it involves and a dense block on those.
        labels: The bus that stands for each site.
    """

    space: Linearised
    meters: MeterKind
    column: tuple[str, str]
    target: Any
    existing: Any
    blocks: list[tuple[Array, Array]]
    site_nodes: Array
    labels: Array
    costs: Array
    has_costs: bool
    existing_channels: Channels
    existing_table: pd.DataFrame

    @property
    def grid(self) -> Grid:
        return self.space.grid

    @property
    def prior(self) -> Sparse:
        return self.space.prior

    @property
    def is_sparse(self) -> bool:
        return self.space.variable_nodes is not None

    @property
    def n_sites(self) -> int:
        return len(self.labels)

    @property
    def width(self) -> int:
        return self.prior.shape[1]

    def on_target(self, responses: Array) -> Array:
        """responses @ Wᵀ."""
        return responses if self.target is None else (self.target @ responses.T).T

    def criterion(self, covariance: Array) -> float:
        if self.target is None:
            return float(np.trace(covariance))
        return float((self.target * (self.target @ covariance)).sum())

    @cached_property
    def row_site(self) -> Array:
        return np.repeat(np.arange(self.n_sites), np.diff(self.starts))

    @cached_property
    def by_site(self) -> Sparse:
        """The matrix that adds up the rows of each site."""
        return selection(self.row_site, self.n_sites).T

    @cached_property
    def base(self) -> Sparse:
        """M(0)."""
        return self.prior.T @ self.prior + sp.csr_array(self.existing.T @ self.existing)

    @cached_property
    def batches(self) -> list[tuple[Array, Array, Array, Array]]:
        """Sites with equally many rows, stacked: their numbers, rows, columns and dense blocks."""
        sizes, batches = np.diff(self.starts), []
        for size in np.unique(sizes[sizes > 0]):
            sites = np.flatnonzero(sizes == size)
            width = max(len(self.blocks[site][0]) for site in sites)
            supports, dense = (
                np.zeros((len(sites), width), int),
                np.zeros((len(sites), size, width)),
            )
            for k, site in enumerate(sites):
                support, block = self.blocks[site]
                supports[k, : len(support)], dense[k, :, : len(support)] = support, block
            batches.append((sites, self.starts[sites, None] + np.arange(size), supports, dense))
        return batches

    @cached_property
    def starts(self) -> Array:
        """Site i's rows are those from starts[i] up to starts[i + 1]."""
        return np.cumsum([0, *(len(block) for _, block in self.blocks)])

    @cached_property
    def rows(self) -> Any:
        """Every site's H_i, one below another: dense, unless the design `is_sparse`."""
        data = np.concatenate([block.ravel() for _, block in self.blocks])
        columns = np.concatenate([np.tile(support, len(block)) for support, block in self.blocks])
        lengths = np.repeat([len(support) for support, _ in self.blocks], np.diff(self.starts))
        rows = sp.csr_array((data, columns, np.cumsum([0, *lengths])), (len(lengths), self.width))
        return rows if self.is_sparse else rows.toarray()

    def rows_of(self, sites: Any) -> Array:
        """The positions of these sites' rows."""
        sites = np.asarray(sites, int)
        return spans(self.starts[sites], np.diff(self.starts)[sites])

    def metered_rows(self, sites: Any) -> Any:
        """The rows of the existing meters and of these sites."""
        return stacked([self.existing, self.rows[self.rows_of(sites)]])

    def information(self, weights: Array) -> Array:
        """M(w), dense."""
        if not self.is_sparse:
            used = np.flatnonzero(weights[self.row_site])
            rows = self.rows[used] * np.sqrt(weights[self.row_site[used]])[:, None]
            return self.base.toarray() + rows.T @ rows
        places, values, counts = self.entries
        weighted = values * np.repeat([1.0, *weights], counts)
        return np.bincount(places, weighted, self.width**2).reshape(self.width, self.width)

    @cached_property
    def entries(self) -> tuple[Array, Array, list[int]]:
        """Those of M(0) and then of each H_iᵀH_i: their flat positions, values and counts."""
        base = self.base.tocoo()
        places = [base.row.astype(int) * self.width + base.col]
        places += [
            np.add.outer(support * self.width, support).ravel() for support, _ in self.blocks
        ]
        values = [base.data, *((block.T @ block).ravel() for _, block in self.blocks)]
        return np.concatenate(places), np.concatenate(values), [*map(len, values)]

    def indicator(self, sites: Any) -> Array:
        return np.bincount(np.asarray(sites, int), minlength=self.n_sites).astype(float)

    def even_weights(self, budget: float) -> Array:
        """The same fraction of a meter at every site, as large as the budget allows."""
        return np.full(self.n_sites, min(budget / self.costs.sum(), 1.0))

    def affordable(self, chosen: Any, budget: float) -> Array:
        """The sites that the money left after `chosen` can still buy."""
        taken = self.indicator(chosen)
        return (taken == 0) & (self.costs <= budget * (1 + 1e-12) - self.costs @ taken)

    def checked_budget(self, budget: Any) -> float:
        if self.has_costs:
            if positive("budget", budget) < self.costs.min():
                raise InputError(
                    f"budget {budget:g} buys no meter: the cheapest costs {self.costs.min():g}"
                )
            return float(budget)
        is_whole = isinstance(budget, float) and budget.is_integer()
        if whole("budget (without costs)", int(budget) if is_whole else budget) > self.n_sites:
            raise InputError(
                f"budget {budget:g} cannot be met: only {self.n_sites} candidate buses can take a "
                "new meter (buses joined by closed switches count once); lower it"
            )
        return float(budget)

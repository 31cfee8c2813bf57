"""The placement problem as data: what a meter at each site would tell, and what it costs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, selection, spans
from cvxgsp._checks import positive, whole
from cvxgsp.errors import InputError
from cvxgsp.grid.model import Grid


@dataclass(frozen=True)
class Design:
    """Information on the DC angles. With meters of weight w, the covariance is C = M(w)⁻¹, where

        M(w) = μL + F_existing + Σ_i w_i H_iᵀH_i

    A site is a node that may get a meter. The variables are the angles at the buses' nodes, less
    the references; points inside elements follow from those, as they draw no power.

    Attributes:
        prior: Rows whose Gram matrix is μL.
        existing: The whitened rows of the meters that are there already.
        blocks: Each site's H_i, as the columns that it involves and a dense block on those.
        labels: The bus that stands for each site.
        variable_nodes: The node of each variable.
    """

    grid: Grid
    mu: float
    std_dev: float
    meters: str
    prior: Sparse
    existing: Sparse
    blocks: list[tuple[Array, Array]]
    site_nodes: Array
    labels: Array
    costs: Array
    has_costs: bool
    variable_nodes: Array
    existing_terminals: Array
    existing_is_angle: Array

    @property
    def n_sites(self) -> int:
        return len(self.labels)

    @property
    def width(self) -> int:
        return len(self.variable_nodes)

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
        return sp.csr_array(self.prior.T @ self.prior + self.existing.T @ self.existing)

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
    def rows(self) -> Sparse:
        """Every site's H_i, one below another."""
        data = np.concatenate([block.ravel() for _, block in self.blocks])
        columns = np.concatenate([np.tile(support, len(block)) for support, block in self.blocks])
        lengths = np.repeat([len(support) for support, _ in self.blocks], np.diff(self.starts))
        return sp.csr_array((data, columns, np.cumsum([0, *lengths])), (len(lengths), self.width))

    def metered_rows(self, sites: Any) -> Sparse:
        """The rows of the existing meters and of these sites."""
        sites = np.asarray(sites, int)
        rows = self.rows[spans(self.starts[sites], np.diff(self.starts)[sites])]
        return sp.vstack([self.existing, rows], format="csr") if self.existing.nnz else rows

    def information(self, weights: Array) -> Array:
        """M(w), dense."""
        places, values, counts = self._entries
        weighted = values * np.repeat([1.0, *weights], counts)
        return np.bincount(places, weighted, self.width**2).reshape(self.width, self.width)

    @cached_property
    def _entries(self) -> tuple[Array, Array, list[int]]:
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

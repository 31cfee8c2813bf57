"""The paper's rival to Algorithm 1: E-optimal sampling of a band-limited graph signal."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse, selection
from cvxgsp._progress import progress_bar
from cvxgsp.graph import spectrum
from cvxgsp.grid.model import Grid
from cvxgsp.placement.rules import Rules


def e_design(rules: Rules, progress: bool) -> list[int]:
    """Greedily maximise the smallest singular value of the low-frequency basis at the meters."""
    design, grid = rules.design, rules.design.grid
    basis = spectrum(grid.laplacian if grid.phases == 1 else _between_busbars(grid)).basis
    basis = basis[:, : max(round(assumptions.E_DESIGN_BANDWIDTH * len(basis)), 1)]
    places = grid.terminal_place[design.existing_channels.terminal]
    sampled = basis[np.unique(grid.busbar[places[places < grid.n_nodes]])]
    at_sites = basis[grid.busbar[design.site_nodes]]
    gram = sampled.T @ sampled
    sites: list[int] = []
    with progress_bar("e-design", progress, total=round(rules.budget)) as bar:
        while True:
            # Until the samples fill the band, the smallest singular value is the last nonzero one.
            position = max(len(gram) - len(sampled) - len(sites) - 1, 0)
            choose = partial(_raises_most, gram, at_sites, position)
            if (site := rules.first_possible(sites, rules.additions(sites), choose)) is None:
                return sites
            sites.append(site)
            gram += np.outer(at_sites[site], at_sites[site])
            bar.update(design.costs[site])


def _between_busbars(grid: Grid) -> Sparse:
    """The Laplacian in which the conductors of a busbar are one node, and three make one branch."""
    members = selection(grid.busbar, grid.busbar.max() + 1)
    return sp.csr_array(members.T @ grid.laplacian @ members / grid.phases)


def _raises_most(gram: Array, vectors: Array, position: int, allowed: Array) -> int:
    """The allowed row v for which gram + vvᵀ has the largest eigenvalue at this ascending position.

    That eigenvalue lies between the old one and the next, above λ exactly when the secular
    function 1 + Σ z² / (d − λ) is negative, so one bisection serves all rows.
    """
    old, axes = np.linalg.eigh(gram)
    squares = (vectors[allowed] @ axes) ** 2
    low, high = old[position], np.append(old, old[-1] + 1)[position + 1]
    best = 0
    while high - low > 1e-13:
        middle = (low + high) / 2
        secular = 1 + squares @ (1 / (old - middle))
        if secular.min() < 0:
            low, best = middle, int(np.argmax(secular < 0))
        else:
            high = middle
    return int(np.flatnonzero(allowed)[best])

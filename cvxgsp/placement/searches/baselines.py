"""The paper's rival to Algorithm 1: E-optimal sampling of a band-limited graph signal."""

from __future__ import annotations

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp._progress import progress_bar
from cvxgsp.graph import spectrum
from cvxgsp.placement import _numbers
from cvxgsp.placement.design import Design


def e_design(design: Design, budget: float, progress: bool) -> list[int]:
    """Greedily maximise the smallest singular value of the low-frequency basis at the meters."""
    grid = design.grid
    basis = spectrum(grid).basis[:, : max(round(_numbers.E_DESIGN_BANDWIDTH * grid.n_nodes), 1)]
    terminals = design.existing_channels.terminal
    sampled = basis[np.unique(terminals[terminals < grid.n_nodes])]
    at_sites, gram = basis[design.site_nodes], sampled.T @ sampled
    sites: list[int] = []
    with progress_bar("e-design", progress, total=round(budget)) as bar:
        while len(allowed := np.flatnonzero(design.affordable(sites, budget))):
            # Until the samples fill the band, the smallest singular value is the last nonzero one.
            position = max(len(gram) - len(sampled) - len(sites) - 1, 0)
            sites.append(int(allowed[_raises_most(gram, at_sites[allowed], position)]))
            gram += np.outer(at_sites[sites[-1]], at_sites[sites[-1]])
            bar.update(design.costs[sites[-1]])
    return sites


def _raises_most(gram: Array, vectors: Array, position: int) -> int:
    """The row v for which gram + vvᵀ has the largest eigenvalue at this ascending position.

    That eigenvalue lies between the old one and the next, above λ exactly when the secular
    function 1 + Σ z² / (d − λ) is negative, so one bisection serves all rows.
    """
    old, axes = np.linalg.eigh(gram)
    squares = (vectors @ axes) ** 2
    low, high = old[position], np.append(old, old[-1] + 1)[position + 1]
    best = 0
    while high - low > 1e-13:
        middle = (low + high) / 2
        secular = 1 + squares @ (1 / (old - middle))
        if secular.min() < 0:
            low, best = middle, int(np.argmax(secular < 0))
        else:
            high = middle
    return best

"""Lower bounds on tr(C) that are tight for small budgets, where the relaxation's is not."""

from __future__ import annotations

from itertools import chain

import cvxpy as cp
import networkx as nx
import numpy as np
import scipy.sparse as sp

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse, scale_rows
from cvxgsp.placement.covariance import covariance
from cvxgsp.placement.design import Design
from cvxgsp.placement.rules import Rules


def coverage_bound(rules: Rules) -> tuple[Array, float]:
    """The weights and the bound of the stronger of two linear programs."""
    return max(_buses_unseen(rules), _bridges_unseen(rules), key=lambda b: b[1])


def _buses_unseen(rules: Rules) -> tuple[Array, float]:
    """A variable that no new meter involves has a variance of at least 1 / M(0)_nn.

    Every variable has at least the variance that it would have with every site metered.
    """
    design = rules.design
    floor = covariance(design, range(design.n_sites)).variances
    penalty = np.maximum(1 / design.base.diagonal() - floor, 0.0)
    weights, least = _least_unseen(rules, penalty, abs(design.rows))
    return weights, float(floor.sum()) + least


def _bridges_unseen(rules: Rules) -> tuple[Array, float]:
    """If no meter sees a branch that cuts the grid, all the buses beyond it can shift as one.

    For such shifts U, C ⪰ U (UᵀM(0)U)⁻¹ Uᵀ. Nearly every branch of a feeder is of this kind.
    """
    shifts = _beyond_bridges(design := rules.design)
    known = sp.vstack([design.space.prior, design.existing], format="csr") @ shifts
    # A symmetric matrix is below the diagonal of its absolute row sums.
    penalty = shifts.sum(axis=0) / abs(known.T @ known).sum(axis=1)
    rows = scale_rows(design.rows, 1 / abs(design.rows).sum(axis=1))
    return _least_unseen(rules, penalty, abs(rows @ shifts) > tolerances.PLAN_TIE)


def _beyond_bridges(design: Design) -> Sparse:
    """A column per bridge, with a 1 for each variable that it cuts off from the references."""
    laplacian, ground = design.space.prior.T @ design.space.prior, design.width
    graph = nx.Graph(zip(*sp.triu(laplacian, 1).nonzero(), strict=True))
    grounded = np.flatnonzero(laplacian.sum(axis=1) > tolerances.PLAN_TIE * laplacian.diagonal())
    graph.add_edges_from((ground, node) for node in grounded)
    graph.add_node(ground)
    bridges = {frozenset(ends): number for number, ends in enumerate(nx.bridges(graph))}
    above: list[list[int]] = [[] for _ in range(ground + 1)]
    for parent, child in nx.bfs_edges(graph, ground):
        bridge = bridges.get(frozenset((parent, child)))
        above[child] = above[parent] + ([] if bridge is None else [bridge])
    columns, starts = np.fromiter(chain(*above), int), np.cumsum([0, *map(len, above[:ground])])
    shifts = sp.csr_array((np.ones(len(columns)), columns, starts), (ground, len(bridges)))
    return shifts[:, np.unique(columns)]


def _least_unseen(rules: Rules, penalty: Array, seen: Sparse) -> tuple[Array, float]:
    """A bound on the penalties of the things that stay unseen. `seen` has a row per design row."""
    design = rules.design
    if not penalty.any():
        return np.zeros(design.n_sites), 0.0
    involves = (design.by_site @ seen).sign()

    weights = cp.Variable(design.n_sites, bounds=[0, 1])
    uncovered = cp.Variable(len(penalty), nonneg=True)
    covering = uncovered + involves.T @ weights >= 1
    objective = cp.Minimize(penalty / penalty.max() @ uncovered)
    cp.Problem(objective, [covering, *rules.on(weights)]).solve(solver=cp.SCIPY)

    # The dual's value is a bound at any prices up to the penalties, whatever the solver's error.
    prices = np.clip(covering.dual_value * penalty.max(), 0.0, penalty)
    excess = prices.sum() - rules.most(involves @ prices)
    return weights.value, float(max(excess, 0.0))

"""A lower bound on tr(C) that is tight for small budgets, where the relaxation's is not."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from cvxgsp._arrays import Array, selection
from cvxgsp.placement.criteria import covariance
from cvxgsp.placement.design import Design


def best_purchase(benefit: Array, costs: Array, budget: float) -> float:
    """max benefitᵀw over 0 ≤ w ≤ 1 and costsᵀw ≤ budget, for benefits that are not negative."""
    order = np.argsort(-benefit / costs)
    left = budget - (np.cumsum(costs[order]) - costs[order])
    return float(benefit[order] @ np.clip(left / costs[order], 0.0, 1.0))


def coverage_bound(design: Design, budget: float) -> tuple[float, Array]:
    """The bound, and the weights of the linear program behind it.

    A variable that no new meter involves has a variance of at least 1 / M(0)_nn. Every variable
    has at least the variance that it would have with every site metered.
    """
    floor = covariance(design, np.ones(design.n_sites)).diagonal()
    penalty = np.maximum(1 / design.base.diagonal() - floor, 0.0)
    if not penalty.any():
        return float(floor.sum()), np.zeros(design.n_sites)
    involves = (selection(design.row_site, design.n_sites).T @ abs(design.rows)).sign()

    weights = cp.Variable(design.n_sites, bounds=[0, 1])
    uncovered = cp.Variable(design.width, nonneg=True)
    covering = uncovered + involves.T @ weights >= 1
    objective = cp.Minimize(penalty / penalty.max() @ uncovered)
    cp.Problem(objective, [covering, design.costs / budget @ weights <= 1]).solve(solver=cp.SCIPY)

    # The dual's value is a bound at any prices up to the penalties, whatever the solver's error.
    prices = np.clip(covering.dual_value * penalty.max(), 0.0, penalty)
    excess = prices.sum() - best_purchase(involves @ prices, design.costs, budget)
    return float(floor.sum() + max(excess, 0.0)), weights.value

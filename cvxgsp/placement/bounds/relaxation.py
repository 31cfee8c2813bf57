"""The Boolean relaxation of A-optimal design, by Newton steps that are each a cvxpy QP.

    minimise tr(W M(w)⁻¹ Wᵀ)  subject to  0 ≤ w ≤ 1,  costsᵀw ≤ budget

`formulate_placement` writes the same problem as one cone program.
"""

from __future__ import annotations

import warnings
from contextlib import suppress

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq

from cvxgsp._arrays import Array
from cvxgsp._progress import progress_bar
from cvxgsp.placement import _numbers
from cvxgsp.placement.bounds.coverage import best_purchase
from cvxgsp.placement.covariance import Dense
from cvxgsp.placement.design import Design


class _Point(Dense):
    """The criterion and its derivatives at some weights. `benefit` is minus the gradient."""

    def __init__(self, design: Design, weights: Array) -> None:
        super().__init__(design, [], weights)
        self.weights = weights
        self.benefit = design.by_site @ np.einsum("ij,ij->i", self.seen, self.seen)

    def hessian(self) -> Array:
        """2 tr(H_i C H_jᵀ · H_j C WᵀW C H_iᵀ) for each pair of sites."""
        by_row = self.seen @ self.seen.T
        by_row *= self.design.rows @ self.response.T
        return 2 * self.design.by_site @ (self.design.by_site @ by_row).T

    def lower_bound(self, budget: float) -> float:
        """The function is convex, so it lies above its tangent, whose minimum is a knapsack."""
        best = best_purchase(self.benefit, self.design.costs, budget)
        return self.value - (best - float(self.benefit @ self.weights))


def relax(design: Design, budget: float, progress: bool = False) -> tuple[Array, float]:
    """The weights, and a lower bound that holds however early the search stopped."""
    point = _Point(design, design.even_weights(budget))
    bound, (cheap_steps, newton_steps) = point.lower_bound(budget), _numbers.RELAXATION_STEPS
    with progress_bar("relaxation", progress) as bar:
        for count in range(cheap_steps + newton_steps):
            if point.value - bound <= _numbers.RELAXATION_GAP * point.value:
                break
            better = _newton_step(point, budget) if count >= cheap_steps else None
            point = better or _Point(design, _balanced(point, budget))
            bound = max(bound, point.lower_bound(budget))
            bar.update()
    return point.weights, bound


def _balanced(point: _Point, budget: float) -> Array:
    """A cheap step that always descends: the best weights for the present linear estimator.

    That estimator's error is Σ a_i / w_i plus a constant, so the best w_i is in proportion to
    √(a_i / cost_i), up to 1.
    """
    design = point.design
    ideal = np.maximum(point.weights * np.sqrt(point.benefit / design.costs), 1e-100)

    def overspent(level: float) -> float:
        return design.costs @ np.minimum(np.exp(level) * ideal, 1.0) - budget

    return np.minimum(np.exp(brentq(overspent, -300, 300, xtol=1e-13)) * ideal, 1.0)


def _newton_step(point: _Point, budget: float) -> _Point | None:
    """Minimise the quadratic model over the feasible weights, then backtrack."""
    design, hessian = point.design, point.hessian() / point.value
    scale = 1 / np.sqrt(np.maximum(hessian.diagonal(), 1e-12))
    scaled_step = cp.Variable(design.n_sites)
    step = cp.multiply(scale, scaled_step)
    model = cp.quad_form(scaled_step, cp.psd_wrap(hessian * np.outer(scale, scale))) / 2
    least, shares = _numbers.RELAXATION_WEIGHT_KEPT * point.weights, design.costs / budget
    moved = point.weights + step
    objective = cp.Minimize(design.n_sites * (model - point.benefit / point.value @ step))
    problem = cp.Problem(objective, [moved >= least, moved <= 1, shares @ moved <= 1])
    # Any descent will do, since the bound does not rest on the QP.
    with suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
        problem.solve(solver=cp.CLARABEL, direct_solve_method="faer")
    if moved.value is None:
        return None
    target = np.clip(moved.value, least, 1.0)
    target /= max(shares @ target, 1.0)
    for fraction in 0.5 ** np.arange(8):
        trial = _Point(design, point.weights + fraction * (target - point.weights))
        if trial.value < point.value:
            return trial
    return None

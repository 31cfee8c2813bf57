"""The Boolean relaxation of A-optimal design, by Newton steps that are each a cvxpy QP.

    minimise tr(W M(w)⁻¹ Wᵀ)  subject to  0 ≤ w ≤ 1 and the rules, of which one is the budget

`formulate_placement` writes the same problem as one cone program.
"""

from __future__ import annotations

from contextlib import suppress

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq

from cvxgsp import tolerances
from cvxgsp._arrays import Array
from cvxgsp._progress import progress_bar
from cvxgsp.placement.covariance import Dense
from cvxgsp.placement.design import Design
from cvxgsp.placement.rules import Rules
from cvxgsp.solvers.quiet import solve_quietly


class Point(Dense):
    """The criterion and its derivatives at some weights. `benefit` is minus the gradient."""

    def __init__(self, design: Design, weights: Array) -> None:
        super().__init__(design, [], weights)
        self.weights, self._directions = weights, design.on_target(self.matrix)
        self.seen = design.rows @ self._directions
        self.benefit = design.by_site @ np.einsum("ij,ij->i", self.seen, self.seen)

    def heights(self) -> Array:
        """Where the tangent of each variance meets w = 0.

        A row t of the target has a variance of at least 2 tᵀx − xᵀM(w)x for every x. At x = Ct that
        is the tangent, and written so it stays a bound whatever the rounding errors in x.
        """
        design, x = self.design, self._directions
        along = x.diagonal() if design.target is None else (design.target * x.T).sum(axis=1)
        known = (np.sum((rows @ x) ** 2, axis=0) for rows in (design.space.prior, design.existing))
        return 2 * along - sum(known)

    def hessian(self) -> Array:
        """2 tr(H_i C H_jᵀ · H_j C WᵀW C H_iᵀ) for each pair of sites."""
        by_row = self.seen @ self.seen.T
        by_row *= self.design.rows @ (self.design.rows @ self.matrix).T
        return 2 * self.design.by_site @ (self.design.by_site @ by_row).T

    def lower_bound(self, rules: Rules) -> float:
        """The criterion is convex, so it lies above its tangent."""
        return float(self.heights().sum()) - rules.most(self.benefit)


def relax(rules: Rules, progress: bool = False, rough: bool = False) -> tuple[Array, float]:
    """The weights, and a lower bound that holds however early the search stopped.

    A `rough` search takes no Newton steps, which mainly raise the bound.
    """
    design, bound = rules.design, 0.0
    point = Point(design, design.even_weights(rules.budget))
    cheap_steps, newton_steps = tolerances.RELAXATION_STEPS
    steps = range(cheap_steps if rough else cheap_steps + newton_steps)
    for count in progress_bar("relaxation", progress, steps):
        if count + 1 < cheap_steps:  # these find the way, and need not keep the planner's rules
            point = Point(design, _balanced_on_budget(point, rules))
            continue
        better = _newton_step(point, rules) if count >= cheap_steps else None
        point = better or Point(design, _balanced(point, rules))
        bound = max(bound, point.lower_bound(rules))
        if point.value - bound <= tolerances.RELAXATION_GAP * point.value:
            break
    return point.weights, bound


def _balanced(point: Point, rules: Rules) -> Array:
    """The best allowed weights for the present linear estimator, whose error is Σ a_i / w_i."""
    if not rules.has_own:
        return _balanced_on_budget(point, rules)
    weights = cp.Variable(point.design.n_sites, bounds=[0, 1])
    least = tolerances.PROOF_TOLERANCE  # keeps the error finite where a rule forbids a site
    shares = point.benefit * (point.weights + least) ** 2 / point.value
    _solve(cp.Problem(cp.Minimize(shares @ cp.inv_pos(weights + least)), rules.on(weights)))
    return point.weights if weights.value is None else weights.value.clip(0, 1)


def _balanced_on_budget(point: Point, rules: Rules) -> Array:
    """Under a budget alone, the best w_i is in proportion to √(a_i / cost_i), up to 1."""
    costs = point.design.costs
    ideal = np.maximum(point.weights * np.sqrt(point.benefit / costs), 1e-100)

    def overspent(level: float) -> float:
        return costs @ np.minimum(np.exp(level) * ideal, 1.0) - rules.budget

    level = 300 if overspent(300) <= 0 else brentq(overspent, -300, 300, xtol=1e-13)
    return np.minimum(np.exp(level) * ideal, 1.0)


def _newton_step(point: Point, rules: Rules) -> Point | None:
    """Minimise the quadratic model over the feasible weights, then backtrack."""
    design, hessian = point.design, point.hessian() / point.value
    scale = 1 / np.sqrt(np.maximum(hessian.diagonal(), 1e-12))
    scaled_step = cp.Variable(design.n_sites)
    step = cp.multiply(scale, scaled_step)
    model = cp.quad_form(scaled_step, cp.psd_wrap(hessian * np.outer(scale, scale))) / 2
    objective = cp.Minimize(design.n_sites * (model - point.benefit / point.value @ step))
    moved = point.weights + step
    _solve(cp.Problem(objective, [moved >= 0, moved <= 1, *rules.on(moved)]))
    if moved.value is None:
        return None
    towards = (moved.value.clip(0, 1) - point.weights) * (1 - tolerances.RELAXATION_WEIGHT_KEPT)
    trials = (Point(design, point.weights + towards / 2**halvings) for halvings in range(8))
    return next((trial for trial in trials if trial.value < point.value), None)


def _solve(problem: cp.Problem) -> None:
    """A rough answer or none will do, since the bound does not rest on it."""
    with suppress(cp.SolverError):
        solve_quietly(problem, cp.CLARABEL, direct_solve_method="faer")

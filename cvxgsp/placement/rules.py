"""Which plans are allowed: the budget and the planner's own rules, as linear inequalities."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxgsp import tolerances
from cvxgsp._arrays import Array, selection
from cvxgsp._checks import positive, whole
from cvxgsp.errors import InputError, listing, warn
from cvxgsp.placement.design import Design, dense
from cvxgsp.solvers.quiet import solve_quietly

# By default HiGHS takes a plan that is a millionth over its budget.
_AS_STRICT_AS_THE_RULES = {"mip_feasibility_tolerance": tolerances.PLAN_TIE / 2}


class Plan:
    """What the `constraints` of `place` get.

    Attributes:
        chosen: A cvxpy variable with an entry for each of `buses`, which is 1 for a new meter
            of any kind.
        buses: The candidate buses. Of buses joined by closed switches, one stands for all.
    """

    def __init__(self, design: Design) -> None:
        first = np.unique(design.place_of_site, return_index=True)[1]
        self.chosen, self.buses = cp.Variable(len(first), name="w"), pd.Index(design.labels[first])
        self._design = design

    def at(self, buses: Any) -> Array:
        """The positions of these buses in `chosen`. Joined buses share one, which is given once."""
        buses = [buses] if np.isscalar(buses) else list(buses)
        sites = self._design.places_of("constraints", buses)
        others = listing([bus for bus, site in zip(buses, sites, strict=True) if site < 0])
        if (sites < 0).all():
            raise InputError(
                f"constraints: a rule names no bus that can take a new meter (it has [{others}]); "
                "leave the rule out, or widen candidates"
            )
        if others:
            warn(
                f"constraints: bus {others} has a meter already or is not a candidate, so the "
                "rule does not count it"
            )
        return pd.unique(sites[sites >= 0])


class Rules:
    """A plan w, of zeros and ones, is allowed if rows @ w ≤ limits. A budget is the first row."""

    def __init__(self, design: Design, budget: Any = None, constraints: Any = None) -> None:
        self.design, (rows, limits) = design, _inequalities(design, constraints)
        if design.has_kinds:  # a bus gets one kind at most
            at_bus = selection(design.place_of_site, len(design.place_nodes)).T.toarray()
            rows, limits = np.vstack([rows, at_bus]), np.append(limits, np.ones(len(at_bus)))
        self.has_own = len(limits) > 0
        if budget is not None:
            self.budget = _checked_budget(design, budget)
            rows, limits = np.vstack([design.costs, rows]), np.append(self.budget, limits)
        scale = np.abs(rows).max(axis=1, initial=0)
        scale[scale == 0] = 1
        self.rows, self.limits = rows / scale[:, None], limits / scale
        self._ceilings = self.limits + tolerances.PLAN_TIE
        # Once a plan breaks a row without negative entries, no further meter can mend that.
        self._is_cap = (rows >= 0).all(axis=1)
        if not self.can_complete([]):
            within = "" if budget is None else f" within a budget of {budget:g}"
            raise InputError(f"no plan{within} can meet the constraints; loosen or remove a rule")

    @property
    def most_meters(self) -> int:
        """How many the budget buys at most."""
        return int(np.sum(np.cumsum(np.sort(self.rows[0])) <= self._ceilings[0]))

    def on(self, weights: cp.Expression) -> list[cp.Constraint]:
        return [self.rows @ weights <= self.limits] if len(self.limits) else []

    def allow(self, sites: list[int]) -> bool:
        return bool((self.rows[:, sites].sum(axis=1) <= self._ceilings).all())

    def additions(self, sites: list[int], final: bool = False) -> Array:
        """Whether each site can join these: without breaking a cap or, if `final`, any rule."""
        room = self._ceilings - self.rows[:, sites].sum(axis=1)
        fits = (self.rows <= room[:, None])[self._is_cap | final].all(axis=0)
        fits[sites] = False
        return fits

    def upgrades(self, sites: list[int]) -> dict[int, int]:
        """Each dearer kind of meter that can take the place of one of these, with that one."""
        design = self.design
        replaced: dict[int, int] = {}
        for site in sites if design.has_kinds else ():
            is_dearer = design.place_of_site == design.place_of_site[site]
            is_dearer &= design.costs > design.costs[site]
            is_dearer &= self.additions([other for other in sites if other != site], final=True)
            replaced |= dict.fromkeys(np.flatnonzero(is_dearer).tolist(), site)
        return replaced

    def can_complete(self, sites: list[int]) -> bool:
        """Whether some allowed plan has all of these sites."""
        return self.allow(sites) or self.best(np.zeros(self.design.n_sites), sites) is not None

    def first_possible(
        self, sites: list[int], among: Array, choose: Callable[[Array], int]
    ) -> int | None:
        """The site that `choose` likes best of those that leave a way to meet every rule."""
        while among.any():
            if self.can_complete([*sites, site := choose(among)]):
                return site
            among = among & (np.arange(len(among)) != site)
        return None

    def best(self, worth: Array, having: Any = ()) -> list[int] | None:
        """The allowed plan with the largest sum of `worth` that has some sites, if there is one."""
        if not len(worth):
            return None
        chosen = cp.Variable(len(worth), boolean=True)
        constraints = [chosen >= self.design.indicator(having), *self.on(chosen)]
        problem = cp.Problem(cp.Maximize(worth @ chosen), constraints)
        problem.solve(cp.HIGHS, mip_rel_gap=0.0, **_AS_STRICT_AS_THE_RULES)
        if chosen.value is None:
            return None
        sites = np.flatnonzero(chosen.value > 0.5).tolist()
        return sites if self.allow(sites) else None

    def cheapest(self) -> list[int]:
        """The cheapest allowed plan, which is empty unless a rule demands meters."""
        if self.allow([]):
            return []
        return self.best(-self.design.costs / self.design.costs.min()) or []

    def in_order(self, order: Array) -> list[int]:
        """An allowed plan that prefers the sites which come early."""
        if not self._is_cap.all():
            worth = (len(order) - np.argsort(order)) * self.design.costs / self.design.costs.max()
            return self.best(worth) or []
        sites: list[int] = []
        while len(order := order[self.additions(sites)[order]]):
            sites.append(int(order[0]))
        return sites

    def most(self, worth: Array) -> float:
        """A number that worthᵀw cannot exceed, even for fractional weights w within the rules."""
        if self.has_own:
            allowed = self.on(weights := cp.Variable(len(worth), bounds=[0, 1]))
            unit = np.abs(worth).max() or 1.0
            cp.Problem(cp.Maximize(worth / unit @ weights), allowed).solve(solver=cp.HIGHS)
            prices = unit * allowed[0].dual_value.clip(0)
        else:  # a knapsack, whose price is that of the first site that does not fit
            order = np.argsort(-(rates := worth / self.rows[0]))
            beyond = order[np.cumsum(self.rows[0, order]) > self.limits[0]]
            prices = np.array([rates[beyond].max(initial=0.0)])
        # The dual's value is a bound at any prices, whatever the solver's error.
        return float(prices @ self.limits + (worth - prices @ self.rows).clip(0).sum())


def solve_until(problem: cp.Problem, deadline: float) -> float:
    """Minimise a linear objective that is not negative, and give a bound that is proved on it."""
    seconds = max(deadline - time.monotonic(), 0.1)
    # At the time limit cvxpy fails if there is no answer yet.
    with suppress(cp.SolverError):
        solve_quietly(problem, cp.HIGHS, time_limit=seconds, mip_rel_gap=0.0, mip_abs_gap=0.0)
        if problem.status in (cp.OPTIMAL, cp.USER_LIMIT) and problem.is_mixed_integer():
            return max(problem.solver_stats.extra_stats.mip_dual_bound, 0.0)
    if problem.status in (cp.INFEASIBLE, cp.settings.INFEASIBLE_OR_UNBOUNDED):
        return np.inf
    return problem.value if problem.status == cp.OPTIMAL else 0.0


def _inequalities(design: Design, constraints: Any) -> tuple[Array, Array]:
    rows, limits = [np.zeros((0, design.n_sites))], [np.zeros(0)]
    if constraints is None:
        return rows[0], limits[0]
    plan = Plan(design)
    for function in constraints if isinstance(constraints, list | tuple) else [constraints]:
        if not callable(function):
            raise InputError("constraints must be a function from a plan to cvxpy constraints")
        for rule in _flattened(function(plan)):
            is_equality = isinstance(rule, cp.constraints.Equality | cp.constraints.Zero)
            if not (
                (is_equality or isinstance(rule, cp.constraints.Inequality))
                and rule.expr.is_affine()
                and [variable.id for variable in rule.variables()] == [plan.chosen.id]
            ):
                raise InputError(
                    "constraints must be linear in plan.chosen alone, as in "
                    f"cp.sum(plan.chosen[plan.at([3, 4])]) <= 1; got {rule}"
                )
            plan.chosen.value = np.zeros(len(plan.buses))
            excess = cp.vec(rule.expr, order="F")
            if excess.value is None or not np.isfinite(excess.value).all():
                raise InputError(f"constraints: {rule} has a number that is missing or infinite")
            slopes = np.reshape(dense(excess.grad[plan.chosen]), (len(plan.buses), -1)).T
            slopes = slopes[:, design.place_of_site]
            for sign in (1, -1)[: 1 + is_equality]:
                rows.append(sign * slopes)
                limits.append(-sign * excess.value)
    return np.vstack(rows), np.concatenate(limits)


def _flattened(given: Any) -> list[Any]:
    if isinstance(given, dict):
        given = given.values()
    elif isinstance(given, str) or not hasattr(given, "__iter__") or hasattr(given, "shape"):
        return [given]
    return [rule for part in given for rule in _flattened(part)]


def _checked_budget(design: Design, budget: Any) -> float:
    if design.has_costs:
        cheapest = design.costs.min(initial=np.inf)
        if 0 < positive("budget", budget, or_zero=True) < cheapest:
            raise InputError(f"budget {budget:g} buys no meter: the cheapest costs {cheapest:g}")
        return float(budget)
    is_whole = isinstance(budget, float) and budget.is_integer()
    if whole("budget (without costs)", int(budget) if is_whole else budget, 0) > design.n_sites:
        raise InputError(
            f"budget {budget:g} cannot be met: only {design.n_sites} candidate buses can take a "
            "new meter (buses joined by closed switches count once); lower it"
        )
    return float(budget)

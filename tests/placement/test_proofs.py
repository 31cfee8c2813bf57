"""Bounds and exact plans against enumeration in rational arithmetic, which has no rounding."""

import itertools
import time
from fractions import Fraction
from functools import cache
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import dense_dc, grid, per_unit_net, random_lines, seeds

import cvxgsp
from cvxgsp.placement.bounds.cuts import Chains, Cuts
from cvxgsp.placement.covariance import Dense
from cvxgsp.placement.design import build_design
from cvxgsp.placement.rules import Rules
from cvxgsp.placement.searches.budget import BudgetSearch
from cvxgsp.placement.searches.enumeration import enumerated
from cvxgsp.placement.searches.exact import with_cuts

N_BUSES, MU = 7, 0.5
shared_seeds = st.integers(0, settings().max_examples - 1)  # few, so that tests share problems
rational = np.vectorize(Fraction, otypes=[object])
# Each gives truth values for an array of zeros and ones, and constraints for a cvxpy variable.
RULES = {
    "none": lambda x: [],
    "at most": lambda x: [x[0] + x[1] + x[2] <= 1, x[3] + x[4] <= 1],
    "at least": lambda x: [x[1] + x[2] >= 1],
    "together": lambda x: [x[0] == x[1], x[2] <= x[3]],
}


def inverse(matrix):
    both = np.hstack([matrix, rational(np.eye(len(matrix)))])
    for k in range(len(matrix)):
        row = both[k] / both[k, k]
        both -= np.outer(both[:, k], row)
        both[k] = row
    return both[:, len(matrix) :]


@cache
def problem_from(seed):
    """The arguments of `place`, and the target's variances under each plan that they allow."""
    rng = np.random.default_rng(seed)
    net = per_unit_net(list({frozenset(k[:2]): k for k in random_lines(rng, N_BUSES)}.values()))
    std, budget = rng.choice([2.0, 0.02, 1e-4, 1e-6]), int(rng.integers(2, 4))
    meters, target = rng.choice(["all", "injection"]), rng.choice(["va_degree", "p_from_mw"])
    existing, free = np.split(rng.permutation(N_BUSES), [rng.integers(3)])
    costs = rng.uniform(0.6, 1.5, N_BUSES) if rng.integers(2) else np.ones(N_BUSES)
    rule = RULES[rng.choice(list(RULES))]

    flow = rational(dense_dc(net)[1])
    incidence = np.sign(dense_dc(net)[1]).astype(int)
    laplacian = incidence.T @ flow
    aimed = (flow if target == "p_from_mw" else np.eye(N_BUSES, dtype=int)[1:])[:, 1:]
    terms = []
    for bus in range(N_BUSES):
        rows = np.vstack([laplacian[bus], flow[(incidence[:, bus] != 0) & (meters == "all")]])
        terms.append((rows.T @ rows)[1:, 1:] / Fraction(std) ** 2)
    variances = {}
    for size in range(5):
        for plan in itertools.combinations(sorted(free), size):
            if costs[list(plan)].sum() <= budget and all(rule(np.isin(free, plan).astype(int))):
                known = sum(
                    (terms[b] for b in (*existing, *plan)), Fraction(MU) * laplacian[1:, 1:]
                )
                variances[plan] = np.sum(aimed @ inverse(known) * aimed, axis=1).astype(float)
    options = {"target": str(target), "meters": str(meters), "mu": MU, "std_dev": std}
    options |= {"existing": existing.tolist(), "costs": costs}
    return SimpleNamespace(
        net=cvxgsp.Grid(net),
        budget=budget,
        options=options,
        constraints=lambda plan: rule(plan.chosen[plan.at(free)]),
        variances=variances,
    )


@given(shared_seeds)
def test_no_cut_claims_more_than_any_plan_has(seed):
    problem, rng = problem_from(seed), np.random.default_rng(seed)
    design = build_design(problem.net, **problem.options)
    totals = [each.sum() for each in problem.variances.values()]
    cuts = Cuts(Rules(design, problem.budget), min(totals))
    for _ in range(6):
        weights = rng.dirichlet(np.full(design.n_sites, 0.5)) * problem.budget
        for point in (weights.clip(0, 1), weights > 0.5):
            cuts.add_at(point.astype(float), time.monotonic() + 1e6)
    excess, chosen = cp.Variable(cuts.count), cp.Variable(design.n_sites)
    constraint = cuts.on(excess, chosen)
    for plan, variances in problem.variances.items():
        chosen.value = np.isin(design.labels, plan).astype(float)
        excess.value = (variances * (1 + 1e-7) - cuts._chains.floor) / cuts.unit
        assert constraint.violation().max(initial=0) <= 1e-7


@settings(max_examples=3)
@given(shared_seeds)
def test_every_method_keeps_the_rules_and_exact_finds_the_optimum(seed):
    problem = problem_from(seed)
    totals = {plan: each.sum() for plan, each in problem.variances.items()}
    optimum, options = min(totals.values()), problem.options | {"constraints": problem.constraints}
    for method in ("greedy", "e-design", "random", "relaxed", "exact"):
        found = cvxgsp.place(problem.net, problem.budget, method=method, time_limit=1e6, **options)
        assert found.objective == pytest.approx(totals[tuple(found.buses)], rel=1e-6, abs=0)
    assert found.objective == pytest.approx(optimum, rel=2e-6, abs=0)
    assert "proved optimal" in str(found)


@settings(max_examples=settings().max_examples // 3)
@given(shared_seeds)
def test_no_bound_passes_the_optimum(seed):
    problem = problem_from(seed)
    totals = {plan: each.sum() for plan, each in problem.variances.items()}
    optimum, design = min(totals.values()), build_design(problem.net, **problem.options)
    rules = Rules(design, problem.budget, problem.constraints)
    quick = BudgetSearch(rules, "a-optimal", 1e6, False).known_bound()
    assert quick <= optimum * (1 + 1e-9)
    # A search that starts from the worst plan cannot hide a wrong bound behind the best one.
    worst = design.sites_of("buses", list(max(totals, key=totals.get))).tolist()
    never = time.monotonic() + 1e6
    for sites, bound in (
        with_cuts(rules, worst, 0.0, 1e-6, never, False),
        enumerated(rules, worst, 0.0, never, False),
    ):
        assert totals[tuple(design.labels[sites])] <= optimum * (1 + 2e-6)
        assert optimum * (1 - 2e-6) <= bound <= optimum * (1 + 1e-7)


@settings(max_examples=5)
@given(seeds)
def test_a_chain_is_the_rise_in_variance_as_meters_go(seed):
    net, rng = grid("cigre"), np.random.default_rng(seed)
    design = build_design(net, "ac", cvxgsp.LoadForecast(net), "loading_percent")
    chains = Chains(design)
    order, rises = chains.towards(rng.integers(15), rng.uniform(0, 0.15, design.n_sites), np.inf)
    assert len(order) > 5
    for count, rise in enumerate(rises):
        left = np.setdiff1d(np.arange(design.n_sites), order[:count])
        np.testing.assert_allclose(chains.floor + rise, Dense(design, left).variances, 1e-5, 1e-12)


def test_cuts_prove_a_plan_of_which_the_relaxation_says_little():
    net = grid("case33bw")
    options = {"model": "ac", "prior": cvxgsp.LoadForecast(net), "target": "p_from_mw"}
    plan = cvxgsp.place(net, 2, method="exact", time_limit=1e6, **options)
    pairs = itertools.combinations(range(33), 2)
    optimum = min(Dense(plan._design, pair).value for pair in pairs)
    assert [plan.objective, plan.lower_bound] == pytest.approx([optimum] * 2, rel=2e-6)
    assert plan.relaxation_bound < optimum / 5
    rules, never = plan._bound.rules, time.monotonic() + 1e6
    assert 0.95 < with_cuts(rules, plan._sites, 0.0, 0.05, never, False)[1] / optimum < 1 + 1e-7


def test_at_the_time_limit_exact_gives_a_plan_and_its_gap():
    plan = cvxgsp.place(grid("case30"), 3, method="exact", time_limit=1e-9)
    assert len(plan.buses) == 3 and plan.relaxation_bound <= plan.lower_bound < plan.objective / 2
    assert "a gap of" in str(plan)


def test_the_strong_bound_waits_until_it_is_asked_for():
    plan = cvxgsp.place(grid("case14"), 2, time_limit=1e6)
    assert "for a stronger one" in str(plan) and plan._bound.proof is None
    assert plan.lower_bound > 0.99 * plan.objective and "for a stronger one" not in str(plan)

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from support import dense_dc, grid, per_unit_net, random_lines, random_net, seeds, without_ratings

import cvxgsp
from cvxgsp.placement.bounds.coverage import coverage_bound
from cvxgsp.placement.bounds.relaxation import relax
from cvxgsp.placement.covariance import Dense
from cvxgsp.placement.design import build_design
from cvxgsp.placement.rules import Rules
from cvxgsp.placement.searches.budget import BudgetSearch

PAPER = {"mu": 0.1, "std_dev": 10}
ALGORITHM_1 = {"method": "greedy", "criterion": "crb", "meters": "injection", "polish": False}


def information(laplacian, meters, std):
    """Each bus's Fisher information on the angles, from a Laplacian without parallel lines."""
    blocks = []
    for bus, row in enumerate(laplacian):
        rows = [row]
        for other in np.flatnonzero(row < 0) if meters == "all" else ():
            rows.append(row[other] * (np.eye(len(row))[other] - np.eye(len(row))[bus]))
        blocks.append(np.transpose(rows) @ np.array(rows) / std**2)
    return np.array(blocks)[:, 1:, 1:]


def simple_net(seed, n_buses):
    lines = random_lines(np.random.default_rng(seed), n_buses)
    return per_unit_net(list({frozenset(line[:2]): line for line in lines}.values()))


def literal_algorithm_1(laplacian, reference, budget, mu, std):
    h = np.delete(laplacian, reference, axis=1)
    reduced = np.delete(h, reference, axis=0)

    def crb(buses):
        gain = np.linalg.solve(h[buses].T @ h[buses] / std**2 + mu * reduced, h[buses].T / std**2)
        return np.trace(std**2 * gain @ gain.T)

    chosen = []
    for _ in range(budget):
        chosen.append(
            min(
                (bus for bus in range(len(h)) if bus not in chosen),
                key=lambda bus: crb([*chosen, bus]),
            )
        )
    return chosen, crb(chosen)


def test_greedy_matches_the_reference(reference):
    papers, expected = (
        cvxgsp.place(grid("case118"), 10, **ALGORITHM_1, **PAPER),
        reference["greedy_crb_injection"],
    )
    assert papers.buses == expected["first_10_buses"]
    assert f"{papers.objective:.1e}" == f"{expected['crb_at_10']:.1e}"  # see data/README.md
    expected = reference["greedy_a_optimal_all"]
    for budget in (10, 48):
        ours = cvxgsp.place(grid("case118"), budget, method="greedy", polish=False, **PAPER)
        assert ours.buses[:10] == expected["first_10_buses"]
        assert ours.objective == pytest.approx(expected[f"trace_at_{budget}"], rel=1e-8)


def test_greedy_is_the_literal_algorithm_1():
    buses, crb = literal_algorithm_1(grid("case118").laplacian.toarray(), 68, 48, 0.1, 0.1)
    placement = cvxgsp.place(grid("case118"), 48, **ALGORITHM_1, **PAPER)
    assert placement.buses == buses
    assert placement.objective == pytest.approx(crb, rel=1e-6)
    assert placement.lower_bound == 0


@given(seeds)
def test_crb_with_all_meters_is_greedy_too_and_warns(seed):
    net = simple_net(seed, 8)
    laplacian = dense_dc(net)[0]
    blocks = information(laplacian, "all", 1.0)

    def crb(buses):
        inverse = np.linalg.inv(blocks[buses].sum(axis=0) + laplacian[1:, 1:])
        return np.trace(inverse @ blocks[buses].sum(axis=0) @ inverse)

    with pytest.warns(UserWarning, match="rewards learning nothing"):
        found = cvxgsp.place(
            net, 2, method="greedy", criterion="crb", polish=False, mu=1, std_dev=1, existing=[3]
        )
    first = found.buses[0]
    assert found.objective == pytest.approx(
        min(crb([3, first, bus]) for bus in range(8) if bus not in (3, first))
    )


@pytest.mark.parametrize(
    ("budget", "relaxation", "coverage", "within"),
    [(10, 0.0437501, 16.15, 3), (20, 0.0219225, 4.758, 3), (48, 0.0102303, 0, 1.3)],
)
def test_case118_bounds(budget, relaxation, coverage, within):
    design = build_design(grid("case118"), **PAPER)
    weights, bound = relax(Rules(design, budget))
    assert [Dense(design, [], weights).value, bound] == pytest.approx([relaxation] * 2, rel=1e-4)
    placement = cvxgsp.place(grid("case118"), budget, time_limit=1e-9, **PAPER)
    assert placement.lower_bound >= max(coverage, bound) and placement.relaxation_bound == bound
    assert placement.objective <= within * placement.lower_bound
    assert placement.weights.sum() == pytest.approx(budget, rel=1e-4)
    assert placement.weights.between(0, 1).all()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("case30", PAPER),
        ("case14", {"meters": "injection", "existing": [2], "costs": np.linspace(0.5, 2, 14)}),
        ("cigre", {"candidates": range(1, 12)}),
    ],
)
def test_the_textbook_problem_agrees_with_the_fast_route(name, options):
    form = cvxgsp.formulate_placement(grid(name), 6, **options)
    value = form.problem.solve(solver="CLARABEL")
    placement = cvxgsp.place(grid(name), 6, polish=False, **options)
    assert value == pytest.approx(relax(Rules(placement._design, placement.cost))[1], rel=1e-4)
    # The optimum can be flat, so the weights are compared by their value.
    weights = np.clip(form.weights.value, 0, 1)
    assert Dense(placement._design, [], weights).value == pytest.approx(value, rel=1e-4)


def test_the_textbook_problem_takes_further_constraints():
    form = cvxgsp.formulate_placement(grid("case14"), 4, **PAPER)
    banned = cp.Problem(
        form.problem.objective,
        [*form.problem.constraints, form.weights[form.buses.get_loc(3)] <= 1e-7],
    )
    without = cvxgsp.formulate_placement(
        grid("case14"), 4, candidates=set(range(14)) - {3}, **PAPER
    )
    assert banned.solve(solver="CLARABEL") == pytest.approx(
        without.problem.solve(solver="CLARABEL"), rel=1e-3
    )


@given(
    seeds,
    st.sampled_from(["all", "injection"]),
    st.booleans(),
    st.integers(0, 2),
    st.integers(2, 5),
    st.sampled_from([0.02, 2.0]),
)
def test_the_bound_never_exceeds_the_enumerated_optimum(
    seed, meters, priced, n_existing, budget, std
):
    net, rng = simple_net(seed, 8), np.random.default_rng(seed)
    laplacian = dense_dc(net)[0]
    blocks, existing = information(laplacian, meters, std), rng.permutation(8)[:n_existing].tolist()
    costs = rng.uniform(0.5, 2, 8) if priced else np.ones(8)

    def trace(buses):
        return np.trace(
            np.linalg.inv(blocks[[*existing, *buses]].sum(axis=0) + 0.5 * laplacian[1:, 1:])
        )

    free = [bus for bus in range(8) if bus not in existing]
    subsets = (list(s) for size in range(1, 9) for s in itertools.combinations(free, size))
    optimum = min(trace(buses) for buses in subsets if costs[buses].sum() <= budget)
    options = {
        "meters": meters,
        "mu": 0.5,
        "std_dev": std,
        "existing": existing,
        "costs": costs if priced else None,
    }
    for method in ("relaxed", "greedy", "e-design", "random"):
        found = cvxgsp.place(net, budget, method=method, **options)
        assert found._bound.known_bound() <= optimum * (1 + 1e-9)
        assert found.objective == pytest.approx(trace(found.buses))
        assert found.cost == pytest.approx(costs[found.buses].sum())
        assert found.cost <= budget and set(found.buses) <= set(free)


@given(seeds, st.sampled_from(["all", "injection"]), st.booleans())
def test_the_coverage_bound_holds_with_switches_islands_and_angle_meters(seed, meters, has_angle):
    compiled = cvxgsp.Grid(random_net(seed))
    existing = cvxgsp.simulate(compiled, 1, kinds=["va"], seed=seed) if has_angle else ()
    design = build_design(compiled, meters=meters, mu=1.0, std_dev=0.01, existing=existing)
    for budget in (1, 2):
        subsets = itertools.combinations(range(design.n_sites), budget)
        optimum = min(Dense(design, sites).value for sites in subsets)
        assert coverage_bound(Rules(design, budget))[1] <= optimum * (1 + 1e-6)


@pytest.mark.parametrize("budget", [3, 8, 13])
def test_on_a_radial_feeder_the_bound_is_nearly_reached(budget):
    found = cvxgsp.place(grid("case33bw"), budget, time_limit=1e-9)
    assert found.lower_bound < found.objective < 1.02 * found.lower_bound


@pytest.mark.parametrize("options", [PAPER, {}])
def test_relaxed_is_within_two_percent_of_the_optimum_on_case14(options):
    laplacian = grid("case14").laplacian.toarray()
    for budget in range(1, 15):
        found = cvxgsp.place(grid("case14"), budget, **options)
        blocks = information(laplacian, "all", found.std_dev / 100)
        subsets = np.array(list(itertools.combinations(range(14), budget)))
        inverses = np.linalg.inv(blocks[subsets].sum(axis=1) + found.mu * laplacian[1:, 1:])
        optimum = np.trace(inverses, axis1=1, axis2=2).min()
        assert found._bound.known_bound() <= optimum * (1 + 1e-9)
        assert found.objective <= 1.02 * optimum


@pytest.mark.parametrize("name", ["case30", "case57"])
def test_comparison_table(name):
    budgets = [round(share * len(grid(name).buses)) for share in (0.1, 0.2, 0.3, 0.4, 0.6)]
    found = cvxgsp.compare_placements(grid(name), budgets, time_limit=1e-9, **PAPER)
    found = found.set_index(["method", "budget"])
    assert (found.a_optimal["relaxed"] <= found.a_optimal_unpolished["greedy"] * (1 + 1e-9)).all()
    assert (found.lower_bound <= found.a_optimal).all()
    assert (found.a_optimal <= found.a_optimal_unpolished).all()
    assert (found.crb <= found.a_optimal).all()
    assert found.buses["relaxed", budgets[1]] == cvxgsp.place(grid(name), budgets[1], **PAPER).buses
    # When every bus is observable there is next to no bias, and the error is the variance.
    best = found.loc["relaxed", budgets[-1]]
    assert best.observable == len(grid(name).buses)
    assert best.mse == pytest.approx(best.crb, rel=0.3)


def test_e_design_is_greedy_on_the_smallest_singular_value():
    basis = np.linalg.eigh(grid("case30").laplacian.toarray())[1][:, :12]
    buses = cvxgsp.place(grid("case30"), 20, method="e-design", polish=False).buses
    for count in range(20):
        smallest = {
            bus: np.linalg.svd(basis[[*buses[:count], bus]])[1][-1]
            for bus in range(30)
            if bus not in buses[:count]
        }
        assert smallest[buses[count]] == pytest.approx(max(smallest.values()), rel=1e-8)


def test_existing_meters_as_a_table_or_as_buses():
    readings = cvxgsp.simulate(grid("case30"), [1, 9, 26], std_dev=10)
    by_table, by_buses = (
        cvxgsp.place(grid("case30"), 4, existing=e, **PAPER) for e in (readings, [1, 9, 26])
    )
    assert (by_table.buses, by_table.objective) == (
        by_buses.buses,
        pytest.approx(by_buses.objective),
    )


@given(seeds)
def test_the_objective_is_the_estimators_own_variance_on_any_network(seed):
    net = random_net(seed)
    found = cvxgsp.place(net, 3, std_dev=0.05)
    readings = cvxgsp.simulate(net, found.buses, model="dc", std_dev=0.05)
    # A busbar's readings add up their variances, which placement does not model.
    assume(readings.element_type.eq("bus").sum() == 3)
    result = cvxgsp.estimate(without_ratings(net), readings, model="dc", mu=found.mu)
    one_per_node = result.std.va_degree[
        ~pd.Series(cvxgsp.Grid(net).circuit.node_of_bus).duplicated().to_numpy()
    ]
    assert found.objective == pytest.approx(np.nansum(np.radians(one_per_node) ** 2), rel=1e-4)
    assert found.observable.equals(result.observable)


@pytest.mark.parametrize(
    ("budget", "options", "message"),
    [
        (15, {}, "only 14 candidate"),
        (-1, {}, "whole number"),
        (2.5, {}, "whole number"),
        (3, {"candidates": [1, 2]}, "only 2 candidate"),
        (1, {"candidates": [99]}, "candidates: unknown bus 99"),
        (1, {"existing": [99]}, "existing: unknown bus 99"),
        (1, {"costs": np.full(14, 2.0)}, "cheapest costs 2"),
        (5, {"costs": {0: 1.0}}, "no positive cost for bus 1"),
        (1, {"mu": 0}, "mu must"),
        (1, {"method": "best"}, "method must"),
    ],
)
def test_bad_input(budget, options, message):
    with pytest.raises(cvxgsp.InputError, match=message):
        cvxgsp.place(grid("case14"), budget, **options)


def test_a_bound_above_the_plan_is_an_error(monkeypatch):
    best = cvxgsp.place(grid("case14"), 3).objective
    monkeypatch.setattr(BudgetSearch, "known_bound", lambda _: 1.0001 * best)
    with pytest.raises(cvxgsp.SolveError, match="above the plan's own"):
        print(cvxgsp.place(grid("case14"), 3))
    with pytest.raises(cvxgsp.SolveError, match="above the plan's own"):
        cvxgsp.compare_placements(grid("case14"), 3, methods="relaxed")


def test_size_limits():
    with pytest.raises(cvxgsp.InputError, match="limit is 3,000"):
        cvxgsp.place(grid("case9241pegase"), 10)
    with pytest.raises(cvxgsp.InputError, match="limit is 300"):
        cvxgsp.formulate_placement(grid("case1354pegase"), 10)

import itertools

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import cvxgsp
from cvxgsp.cli import main
from cvxgsp.placement import design

NET = cvxgsp.Grid(cvxgsp.load_network("examples/data/feeder.json"))
PRIOR = cvxgsp.LoadForecast(NET, deviation=0.1)
AC = {"model": "ac", "prior": PRIOR, "progress": False}
PRICES = {"voltage": 1, "current": 2, "all": 4}
SITES = {1: 0.5, 3: 0, 8: 1, 12: 0}
KINDS = AC | {"meters": PRICES, "candidates": list(SITES), "costs": SITES}


def meters_of(kinds):
    parts = [
        cvxgsp.place(NET, 1, meters=kind, candidates=[bus], method="greedy", **AC).measurements
        for bus, kind in kinds.items()
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="module")
def every_plan():
    """Its cost and its variances, by a dense inverse of each single kind's own rows."""
    designs = {kind: design.build_design(NET, "ac", PRIOR, meters=kind) for kind in PRICES}
    space = designs["all"].space
    (flows,), (voltages,) = (
        space.derivatives("line", "p_from_mw"),
        space.derivatives("bus", "vm_pu"),
    )
    plans = []
    for kinds in itertools.product([None, *PRICES], repeat=len(SITES)):
        plan = {bus: kind for bus, kind in zip(SITES, kinds, strict=True) if kind}
        information = np.eye(flows.shape[1])
        for bus, kind in plan.items():
            rows = designs[kind].metered_rows(designs[kind].sites_of("buses", [bus]))
            information += rows.T @ rows
        covariance = np.linalg.inv(information)
        variances = [np.sum(rows @ covariance * rows, axis=1) for rows in (flows, voltages)]
        plans.append((plan, sum(PRICES[k] + SITES[bus] for bus, k in plan.items()), *variances))
    return pd.DataFrame(plans, columns=["plan", "cost", "flows", "voltages"])


@pytest.mark.parametrize(("budget", "lines"), [(3, None), (7, None), (7, [3, 4]), (30, None)])
def test_a_budget_buys_the_best_kinds(every_plan, budget, lines):
    values = every_plan.flows.map(lambda flows: flows[lines or slice(None)].sum())
    best = values[every_plan.cost <= budget].min()
    for method in ("exact", "relaxed", "greedy"):
        plan = cvxgsp.place(NET, budget, target="p_from_mw", method=method, elements=lines, **KINDS)
        (row,) = np.flatnonzero([own == plan.kinds.to_dict() for own in every_plan.plan])
        assert plan.cost == every_plan.cost[row] <= budget
        assert plan.objective == pytest.approx(values[row], rel=1e-6)
        assert plan.relaxation_bound <= best * (1 + 1e-6)
        if method == "exact":
            assert plan.objective == pytest.approx(best, rel=1e-6)
            assert plan.lower_bound == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(("flow", "voltage"), [(0.2, 0.004), (0.06, 0.002), (0.05, 0.0012)])
def test_an_accuracy_gets_the_cheapest_kinds(every_plan, flow, voltage):
    is_met = every_plan.flows.map(lambda flows: flows[[1, 2, 10]].max()) <= flow**2
    is_met &= every_plan.voltages.map(np.max) <= voltage**2
    accuracy = {"p_from_mw": flow, "vm_pu": voltage}
    options = KINDS | {"accuracy": accuracy, "elements": {"line": [1, "Line 3-4", 10]}}
    if not is_met.any():
        with pytest.raises(cvxgsp.InputError, match="accuracy"):
            cvxgsp.place(NET, **options)
        return
    plan = cvxgsp.place(NET, **options)
    assert plan.cost == plan.lower_bound == every_plan.cost[is_met].min()
    for found in (plan, plan.greedy):
        assert found.kinds.to_dict() in every_plan.plan[is_met].tolist()


def test_a_rule_counts_a_bus_whatever_its_kind(every_plan):
    def one(plan):
        return cp.sum(plan.chosen) <= 1

    ours = {"ours": {3: "current"}}
    table = cvxgsp.compare_placements(
        NET, 9, target="p_from_mw", constraints=one, plans=ours, **KINDS
    )
    best = every_plan.flows[every_plan.plan.map(len) <= 1].map(np.sum).min()
    assert table.a_optimal[:2].tolist() == pytest.approx([best] * 2)
    assert table.iloc[-1][["buses", "kinds", "cost"]].tolist() == [[3], ["current"], 2]


def test_the_prediction_is_the_estimates_error_bar():
    plan = cvxgsp.place(NET, 7, target="loading_percent", **KINDS | {"costs": None})
    table = pd.concat([plan.measurements, meters_of({5: "current"})], ignore_index=True)
    predicted = cvxgsp.place(NET, 0, existing=table, **AC).std_of("line", "loading_percent")
    usual = cvxgsp.load_network("examples/data/feeder.json")
    usual.load["scaling"] = usual.sgen["scaling"] = 0.3  # what the forecast expects
    keys = ["measurement_type", "element_type", "element", "side"]
    exact = cvxgsp.simulate(usual, kinds=["p", "q", "v", "i"], noise=False)[[*keys, "value"]]
    readings = table.drop(columns="value").merge(exact, on=keys)
    assert len(readings) == len(table)
    achieved = cvxgsp.estimate(NET, readings, prior=PRIOR).std_of("line", "loading_percent")
    assert predicted[:12].tolist() == pytest.approx(achieved[:12].tolist(), rel=0.1)


def test_a_line_with_an_ammeter_needs_no_further_meter():
    net = pp.create_empty_network()
    head, end = pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, head)
    pp.create_line_from_parameters(net, head, end, 2, 0.2, 0.12, 0, 0.2)
    pp.create_load(net, end, 5.0, 2.0)
    existing = pd.DataFrame(
        [("v", "bus", head, None, 0.002), ("i", "line", 0, "from", 0.001)],
        columns=["measurement_type", "element_type", "element", "side", "std_dev"],
    )
    options = {"model": "ac", "prior": cvxgsp.LoadForecast(net), "existing": existing}
    plan = cvxgsp.place(net, accuracy={"loading_percent": 1.0}, **options)
    assert not plan.buses
    expected_ka = 0.3 * np.hypot(5.0, 2.0) / (20 * np.sqrt(3))
    result = cvxgsp.estimate(net, existing.assign(value=[1, expected_ka]), prior=options["prior"])
    achieved = result.std_of("line", "loading_percent")[0]
    assert plan.std_of("line", "loading_percent")[0] == pytest.approx(achieved, rel=0.1)


@pytest.mark.parametrize("target", ["loading_percent", "vm_pu", "va_degree"])
def test_the_visible_part_gives_what_the_whole_state_does(monkeypatch, target):
    net = cvxgsp.Grid(pn.mv_oberrhein())
    options = {"model": "ac", "prior": cvxgsp.LoadForecast(net), "target": target}
    options |= {"candidates": net.net.load.bus[::15], "existing": [39], "method": "greedy"}
    whole = cvxgsp.place(net, 3, **options)
    monkeypatch.setattr(design, "_FEW_NODES", 0)
    part = cvxgsp.place(net, 3, **options)
    assert part._design.width < whole._design.width / 3
    assert part.objective == pytest.approx(whole.objective, rel=1e-3)
    expected = cvxgsp.place(net, 0, **options | {"candidates": None, "existing": [39, *part.buses]})
    for key in (("line", "loading_percent"), ("bus", "vm_pu")):
        np.testing.assert_allclose(part.std_of(*key), expected.std_of(*key), rtol=0.01, atol=1e-5)


def test_a_criterion_of_ones_own():
    form = cvxgsp.formulate_placement(pn.case14(), 4, mu=1.0, std_dev=1.0)
    form.weights.value = np.isin(form.buses, [1, 5, 8]).astype(float)
    scored = cvxgsp.place(pn.case14(), 0, mu=1.0, std_dev=1.0, existing=[1, 5, 8])
    assert np.trace(np.linalg.inv(form.information.value)) == pytest.approx(scored.objective)
    assert cp.log_det(form.information).is_concave()
    assert cp.lambda_min(form.information).is_concave()


def test_a_rule_that_misses_the_budget_by_two_cents_is_refused():
    with pytest.raises(cvxgsp.InputError, match="no plan"):
        cvxgsp.place(pn.case14(), 1e5, costs=33333.34, constraints=lambda p: cp.sum(p.chosen) >= 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"elements": [99]}, "net.bus has no 99"),
        ({"elements": {"line": [1]}}, "names no bus"),
        ({"meters": {"all": 0}}, "price of 'all'"),
        ({"meters": {"all": 1, "current": 1}}, "tells the DC model nothing"),
    ],
)
def test_what_makes_no_sense_is_refused(options, message):
    with pytest.raises(cvxgsp.InputError, match=message):
        cvxgsp.place(NET, 2, **options)


@pytest.mark.parametrize("more", [[], ["--compare", "--time-limit", "1"]])
def test_the_command(tmp_path, more):
    flags = "--model ac --forecast --budget 5 --meters voltage=1,all=4 --target p_from_mw --plot"
    words = ["place", "examples/data/feeder.json", *flags.split(), "--elements", "1", "2"]
    assert not main([*words, "--out", str(tmp_path), *more])
    table = pd.read_csv(tmp_path / ("comparison.csv" if more else "placement.csv"))
    assert "all" in table["kinds" if more else "kind"].sum()

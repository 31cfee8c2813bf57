import itertools
import pickle

import numpy as np
import pandapower as pp
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support import case, dense_dc, grid, per_unit_net, random_lines, seeds

import cvxgsp
from cvxgsp.cli import main
from cvxgsp.placement import covariance

STD, SPREAD = 0.05, 0.3


def loaded_net(rng, n_buses):
    net = per_unit_net(random_lines(rng, n_buses))
    pp.create_loads(net, range(1, n_buses), rng.uniform(0.2, 1, n_buses - 1))
    return net


def flow_variances(net, buses):
    """In the space of the loads, from the forecast's model written out densely."""
    laplacian, flow = dense_dc(net)
    angle = np.vstack([np.zeros(len(net.load)), -np.linalg.inv(laplacian[1:, 1:])])
    rated = net.load.p_mw.to_numpy()
    information = np.linalg.inv(np.diag((SPREAD * rated) ** 2) + 0.3**2 * np.outer(rated, rated))
    information += 1 / rated.sum() ** 2  # the slack supplies no more than about the whole rating
    for bus in buses:
        at_bus = (net.line.from_bus == bus) | (net.line.to_bus == bus)
        rows = np.vstack([laplacian[bus], flow[at_bus]]) @ angle / STD
        information += rows.T @ rows
    return np.diag(flow @ angle @ np.linalg.solve(information, (flow @ angle).T))


def options_for(net):
    return {"prior": cvxgsp.LoadForecast(net, deviation=SPREAD), "std_dev": STD}


@settings(max_examples=25)
@given(seeds, st.booleans(), st.booleans(), st.sampled_from([0, 1]), st.booleans())
def test_the_cheapest_plan_is_the_enumerated_one(seed, has_costs, has_existing, spare, has_rules):
    rng = np.random.default_rng(seed)
    net, existing = loaded_net(rng, 7), [3] * has_existing
    costs = rng.uniform(1, 3, 7) if has_costs else np.ones(7)
    free = [bus for bus in range(7) if bus not in existing]
    subsets = [s for count in range(8) for s in itertools.combinations(free, count)]
    worst = {s: flow_variances(net, [*existing, *s]).max() ** 0.5 for s in subsets}
    limit = rng.uniform(0.03, 0.15)
    assume(min(abs(std / limit - 1) for std in worst.values()) > 1e-5)
    good = [
        s
        for s in subsets
        if worst[s] <= limit
        and all(worst[tuple(b for b in s if b != lost)] <= limit for lost in s * spare)
    ]
    options = options_for(net) | {"existing": existing, "costs": costs, "spare": spare}
    if not good:
        with pytest.raises(cvxgsp.InputError, match=r"out of reach.*of line \d+ still has"):
            cvxgsp.place(net, accuracy={"p_from_mw": limit}, **options)
        return
    if has_rules:  # not both of 1 and 2, and 4 only with 5
        options["constraints"] = lambda plan: [
            plan.chosen[plan.at(1)] + plan.chosen[plan.at(2)] <= 1,
            plan.chosen[plan.at(4)] <= plan.chosen[plan.at(5)],
        ]
        if not (good := [s for s in good if not {1, 2} <= {*s} and (4 in s) <= (5 in s)]):
            with pytest.raises(cvxgsp.InputError, match="no plan within the constraints"):
                cvxgsp.place(net, accuracy={"p_from_mw": limit}, **options)
            return
    plan = cvxgsp.place(net, accuracy={"p_from_mw": limit}, **options)
    assert plan.cost == pytest.approx(min(costs[list(s)].sum() for s in good))
    assert plan._bound == pytest.approx(plan.cost) and "proved optimal" in str(plan)
    assert tuple(plan.buses) in good
    assert has_rules if plan.greedy is None else tuple(sorted(plan.greedy.buses)) in good
    total = flow_variances(net, [*existing, *plan.buses]).sum()
    for other in good:
        if not has_costs and len({*other} ^ {*plan.buses}) == 2 and len(other) == len(plan.buses):
            assert flow_variances(net, [*existing, *other]).sum() > 0.998 * total


@settings(max_examples=8)
@given(seeds, st.sampled_from(["relaxed", "greedy"]))
def test_a_budget_for_flows_against_enumeration(seed, method):
    net = loaded_net(np.random.default_rng(seed), 7)
    values = {s: flow_variances(net, s).sum() for s in itertools.combinations(range(7), 2)}
    plan = cvxgsp.place(net, 2, target="p_from_mw", method=method, **options_for(net))
    assert plan.objective == pytest.approx(values[tuple(plan.buses)], rel=1e-6)
    assert plan._bound.prove(plan._sites)[1] <= min(values.values()) * (1 + 1e-6)
    np.testing.assert_allclose(
        plan.std_of("line", "p_from_mw") ** 2, flow_variances(net, plan.buses), rtol=1e-5
    )
    form = cvxgsp.formulate_placement(net, 2, target="p_from_mw", **options_for(net))
    assert form.problem.solve(solver="CLARABEL") == pytest.approx(plan.relaxation_bound, rel=1e-3)


@pytest.mark.parametrize(
    ("buses", "counts"),
    [
        (14, (4, 9)),
        (30, (10, 21)),
        (39, (13, 28)),
        (57, (17, 33)),
        (118, (32, 68)),
        (300, (87, 202)),
    ],
)
def test_the_classic_pmu_counts(buses, counts):
    for spare, count in enumerate(counts):
        plan = cvxgsp.place(grid(f"case{buses}"), accuracy="observable", meters="pmu", spare=spare)
        assert len(plan.buses) == plan.lower_bound == count <= plan.greedy.cost
        assert plan.observable.all()


@pytest.mark.parametrize("meters", ["all", "injection", "voltage", "pmu"])
def test_a_plan_goes_into_the_estimate_that_it_predicts(meters):
    net = case("cigre")
    prior = cvxgsp.LoadForecast(net, factors=1, deviation=0.1)  # so both linearise alike
    there = cvxgsp.simulate(net, [1], kinds=["v", "p", "q", "i"])
    options = {"model": "ac", "prior": prior, "meters": meters, "existing": there}
    plan = pickle.loads(pickle.dumps(cvxgsp.place(net, 3, target="vm_pu", **options)))
    keys = ["measurement_type", "element_type", "element", "side"]
    exact = cvxgsp.simulate(net, kinds=["v", "va", "p", "q", "i"], noise=False)
    readings = plan.measurements.drop(columns="value").merge(exact[[*keys, "value"]], on=keys)
    assert len(readings) == len(plan.measurements) > len(there)
    result = cvxgsp.estimate(net, readings, prior=prior, angle_reference="slack")
    np.testing.assert_allclose(plan.std, result.std, rtol=0.05, atol=1e-9)
    predicted, found = (r.std_of("line", "loading_percent") for r in (plan, result))
    assert (found <= 1.05 * predicted).all() and found.sum() > 0.7 * predicted.sum()


def test_a_time_limit_gives_a_plan_and_its_gap():
    options = {"model": "ac", "prior": cvxgsp.LoadForecast(grid("case33bw")), "time_limit": 1e-9}
    plan = cvxgsp.place(grid("case33bw"), accuracy={"p_from_mw": 0.01}, **options)
    assert plan.std_of("line", "p_from_mw").max() <= 0.01
    assert plan.lower_bound < plan.cost and "a gap of" in str(plan)


@pytest.mark.parametrize("options", [{}, {"target": "p_from_mw"}, {"costs": 1 + np.arange(57) % 3}])
def test_the_sparse_covariance_chooses_as_the_dense_one_does(monkeypatch, options):
    dense = cvxgsp.place(grid("case57"), 14, method="greedy", **options)
    monkeypatch.setattr(covariance, "_SPARSE_FROM", 0)
    sparse = cvxgsp.place(grid("case57"), 14, method="greedy", **options)
    assert sparse.buses == dense.buses
    assert sparse.objective == pytest.approx(dense.objective, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "a budget or an accuracy"),
        ({"budget": 2, "spare": 1}, "spare is 0"),
        ({"accuracy": {"vm_pu": 0.01}}, "use model='ac'"),
        ({"accuracy": {"volts": 1}}, "'volts' is not one of"),
        ({"accuracy": "observable"}, "meters='pmu'"),
        ({"accuracy": "observable", "meters": "pmu", "candidates": [0]}, "too few candidates"),
        ({"budget": 2, "meters": "voltage"}, "use model='ac'"),
    ],
)
def test_requests_that_cannot_be_met(options, message):
    with pytest.raises(cvxgsp.InputError, match=message):
        cvxgsp.place(grid("case14"), **options)


def test_the_command_takes_names_and_draws_both_figures(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pp.to_json(case("cigre"), "net.json")
    (tmp_path / "costs.csv").write_text("bus,cost\nBus 3,1\nbus 8,2\n5,4\n")
    command = ["place", "net.json", "--model", "ac", "--forecast", "--costs", "costs.csv", "--plot"]
    command += ["--existing", "Bus 1", "--candidates", "Bus 3", "Bus 8", "5", "--out", "plan"]
    command += ["--reference-bus", "Bus 0", "--accuracy", "vm_pu=0.03"]
    assert main([*command, "p_from_mw=0.3"]) == main([*command, "--accuracy", "vm_pu=0.02"]) == 0
    assert "proved optimal" in capsys.readouterr().out
    assert len(cvxgsp.read_measurements("plan/meters.csv")) > 3
    assert (tmp_path / "plan/accuracies.csv").exists() and (tmp_path / "plan/place.png").exists()

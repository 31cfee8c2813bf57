"""A planner's own rules, plans, meters and streets."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from support import ROOT, case, grid

import cvxgsp
from cvxgsp.cli import main


def at_most(count, buses):
    return lambda plan: [cp.sum(plan.chosen[plan.at(buses)]) <= count]


@pytest.mark.parametrize(
    ("goal", "constraints", "message"),
    [
        ({"budget": 1}, lambda p: [p.chosen[p.at([3, 4])] == 1], "no plan within a budget of 1"),
        ({"budget": 2}, lambda p: [0 * p.chosen[0] >= 1], "no plan"),
        ({"budget": 2}, lambda p: [cp.sum_squares(p.chosen) <= 1], "must be linear"),
        ({"budget": 2}, lambda p: [p.chosen[0] <= cp.Variable()], "must be linear"),
        ({"budget": 2}, lambda p: None, "must be linear"),
        ({"budget": 2}, [3], "must be a function"),
        ({"budget": 2}, at_most(1, [99]), "unknown bus 99"),
        ({"budget": 2, "existing": [3]}, at_most(1, [3]), "names no bus that can take"),
        ({"accuracy": {"p_from_mw": 1}}, at_most(1, range(14)), "no plan within the constraints"),
        ({"accuracy": "observable", "meters": "pmu"}, at_most(3, range(14)), "no plan within"),
    ],
)
def test_rules_that_cannot_be_used_or_met(goal, constraints, message):
    with pytest.raises(cvxgsp.InputError, match=message):
        cvxgsp.place(grid("case14"), **goal, constraints=constraints)


def test_a_ban_is_the_same_as_fewer_candidates():
    banned, rest = [3, 5, 8], sorted({*range(14)} - {3, 5, 8})
    ways = {"constraints": at_most(0, banned)}, {"candidates": rest}
    ruled, plain = (cvxgsp.place(grid("case14"), 3, **way) for way in ways)
    assert ruled.objective == pytest.approx(plain.objective)
    assert ruled.relaxation_bound == pytest.approx(plain.relaxation_bound, rel=1e-3)
    ruled, plain = (
        cvxgsp.place(grid("case14"), accuracy="observable", meters="pmu", **way) for way in ways
    )
    assert ruled.cost == ruled.lower_bound == plain.cost and not {*ruled.buses} & {*banned}


def test_the_cone_program_takes_the_rules():
    options = {"mu": 0.1, "std_dev": 10, "constraints": at_most(1, range(9))}
    form = cvxgsp.formulate_placement(grid("case14"), 4, **options)
    bound = cvxgsp.place(grid("case14"), 4, **options).relaxation_bound
    assert form.problem.solve(solver="CLARABEL") == pytest.approx(bound, rel=1e-3)
    assert form.weights.value[:9].sum() == pytest.approx(1, abs=1e-4)


def test_a_plan_of_ones_own_is_scored_and_compared():
    options = {"target": "p_from_mw", "prior": cvxgsp.LoadForecast(grid("case14"))}
    own = cvxgsp.place(grid("case14"), 0, existing=[2, 9], **options)
    same = cvxgsp.place(grid("case14"), 2, candidates=[2, 9], method="greedy", **options)
    assert own.buses == [] and "existing meters alone" in str(own)
    assert [own.objective, own.lower_bound] == pytest.approx([same.objective] * 2)
    table = cvxgsp.compare_placements(
        grid("case14"), 2, methods=["exact"], plans={"ours": [2, 9]}, time_limit=1e6, **options
    )
    best, ours = table.itertuples()
    std = own.std_of("line", "p_from_mw")
    assert (ours.method, ours.buses, ours.cost) == ("ours", [2, 9], 2)
    assert [ours.rms, ours.worst] == pytest.approx([np.sqrt(np.mean(std**2)), std.max()])
    assert ours.gap == pytest.approx(1 - best.a_optimal / own.objective, abs=1e-5)
    assert cvxgsp.place(grid("case14"), 0, existing=range(14), **options).objective < best.a_optimal


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plans": [[1, 2]]}, "by a name"),
        ({"plans": {"greedy": [1]}}, "name of a method"),
        ({"plans": {"ours": [1]}, "existing": [1]}, "has a meter already"),
        ({"plans": {"ours": [1, 2]}, "constraints": at_most(1, [1, 2])}, "breaks the constraints"),
    ],
)
def test_plans_that_cannot_be_compared(options, message):
    with pytest.raises(cvxgsp.InputError, match=message):
        cvxgsp.compare_placements(grid("case14"), 2, **options)


def test_a_poor_meter_does_not_bar_its_bus_but_a_good_one_does():
    net = grid("case33bw")
    options = {"model": "ac", "prior": cvxgsp.LoadForecast(net), "meters": "voltage"}
    options |= {"std_dev": {"v": 0.001}, "costs": np.where(np.arange(33) == 17, 1, 100)}
    meter = pd.DataFrame({"measurement_type": "v", "element_type": "bus", "element": [17]})
    poor, good = (meter.assign(value=1.0, std_dev=std) for std in (0.05, 0.001))
    plan = cvxgsp.place(net, accuracy={"vm_pu": 0.03}, existing=poor, **options)
    assert (plan.buses, plan.lower_bound) == ([17], 1)
    assert cvxgsp.place(net, 101, method="greedy", existing=good, **options).cost == 100


def test_an_unrated_line_has_no_loading_to_promise():
    net = case("cigre")
    net.line.loc[3, "max_i_ka"] = np.nan
    options = {"accuracy": {"loading_percent": 5}, "model": "ac", "method": "greedy"}
    with pytest.warns(UserWarning, match="line 3 has no rating in max_i_ka"):
        plan = cvxgsp.place(net, prior=cvxgsp.LoadForecast(net), **options)
    assert plan.std_of("line", "loading_percent").isna().tolist() == list(net.line.index == 3)
    net.line["max_i_ka"] = np.nan
    with pytest.raises(cvxgsp.InputError, match="give them a rating in max_i_ka"):
        cvxgsp.place(net, prior=cvxgsp.LoadForecast(net), **options)


@pytest.fixture(scope="module")
def street():
    net = cvxgsp.load_network(ROOT / "examples/data/street.json")
    return net, {"model": "3ph", "prior": cvxgsp.LoadForecast(net)}


def test_a_street_gets_the_enumerated_plan_for_a_budget_and_an_accuracy(street):
    net, options = street
    options = options | {"candidates": [3, 6, 9, 12], "meters": "injection", "target": "vm_pu"}
    scores = {
        pair: cvxgsp.place(net, 0, existing=pair, **options)
        for pair in itertools.combinations(options["candidates"], 2)
    }
    plan = cvxgsp.place(net, 2, method="exact", time_limit=1e6, **options)
    assert tuple(plan.buses) == min(scores, key=lambda pair: scores[pair].objective)
    limit = 1.001 * min(each.std_of("bus", "vm_pu").max() for each in scores.values())
    cheapest = cvxgsp.place(net, accuracy={"vm_pu": limit}, time_limit=1e6, **options)
    assert cheapest.cost == cheapest.lower_bound == 2
    assert cheapest.std.filter(like="vm_").max(axis=None) <= limit


def test_a_street_plan_goes_into_the_estimate_that_it_predicts(street):
    net = street[0]
    options = {"model": "3ph", "prior": cvxgsp.LoadForecast(net, factors=1, deviation=0.3)}
    plan = cvxgsp.place(net, 3, target="vm_pu", meters="injection", method="greedy", **options)
    keys = ["measurement_type", "element_type", "element", "phase"]
    exact = cvxgsp.simulate(net, model="3ph", noise=False).query("element_type == 'bus'")
    readings = plan.measurements.drop(columns="value").merge(exact[[*keys, "value"]], on=keys)
    assert len(readings) == len(plan.measurements)
    result = cvxgsp.estimate(net, readings, **options)
    for column in ("vm_a_pu", "vm_b_pu", "vm_c_pu"):
        np.testing.assert_allclose(plan.std[column], result.std_of("bus", column), rtol=0.05)


def test_a_smart_meter_reads_the_phase_of_its_house(street):
    net, options = street
    house = net.asymmetric_load.iloc[5]
    (phase,) = [name for name in "abc" if house[f"p_{name}_mw"]]
    for meters, phases in (("injection", {phase}), ("all", {*"abc"})):
        table = cvxgsp.place(net, 0, existing=[house.bus], meters=meters, **options).measurements
        assert {*table.phase[table.measurement_type == "v"]} == phases


def test_a_prior_of_ones_own_is_planned_for():
    class SmallAngles(cvxgsp.Prior):
        def residuals(self, state):
            return state.va_degree / 5

    net = grid("case14")
    plan = cvxgsp.place(net, 2, prior=[SmallAngles()], meters="injection", std_dev=1)
    rows = net.laplacian.toarray()[plan.buses, 1:] * net.net.sn_mva
    information = np.eye(13) / np.radians(5) ** 2 + rows.T @ rows
    assert plan.objective == pytest.approx(np.trace(np.linalg.inv(information)), rel=1e-6)


def test_the_command_takes_groups_and_plans(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = [
        f"{bus};1,5;{'North' if bus < 9 else ' north ' if bus < 12 else ''}" for bus in range(14)
    ]
    (tmp_path / "costs.csv").write_text("\n".join(["Bus;Cost;Group", *rows]))
    command = ["place", "case14", "--budget", "4.5", "--costs", "costs.csv", "--out", "out"]
    assert main([*command, "--at-most", "1", "--method", "greedy"]) == 0
    written = pd.read_csv("out/placement.csv")
    assert written.cost.tolist() == [1.5] * 3 and written.bus.tolist()[1:] == [12, 13]
    capsys.readouterr()
    assert (
        main([*command, "--plan", "1", "2", "--target", "p_from_mw", "--time-limit", "1e-9"]) == 0
    )
    printed = capsys.readouterr().out
    assert "in MW" in printed and "plan 1" in printed and "nan" not in printed
    assert main(["place", "case14", "--budget", "2", "--at-most", "1"]) == 1
    assert "column group" in capsys.readouterr().err

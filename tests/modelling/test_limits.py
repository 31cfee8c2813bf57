"""`within_ratings`, the prices of constraints, and what a stated ε is worth."""

import re
import warnings

import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest
from support import case, grid, may_misfit, other_hour, per_unit_net, solve, table

import cvxgsp


def star_of_elements():
    """A slack with one kind of element at the end of each line."""
    net = per_unit_net([(0, bus, 0.001, 0.001) for bus in range(1, 10)])
    pp.create_load(net, 1, 1.0, 0.8, scaling=0.5)
    pp.create_sgen(net, 2, 1.0)
    pp.create_sgen(net, 3, 1.0, max_p_mw=3.0, min_p_mw=0.5, min_q_mvar=-0.1, max_q_mvar=0.2)
    pp.create_storage(net, 4, -1.0, max_e_mwh=1)
    pp.create_load(net, 5, 9.0, in_service=False)
    pp.create_load(net, 6, 1.0)
    pp.create_sgen(net, 6, 0.25, sn_mva=0.5)
    pp.create_gen(net, 7, 1.0)
    pp.create_load(net, 8, 0.0)
    pp.create_load(net, 9, -1.0)
    return net


def test_each_kind_of_element_has_its_limits():
    net = star_of_elements()
    readings = table([("v", "bus", 0, 1.0, 0.001, None)])
    result = cvxgsp.estimate(net, readings, constraints=cvxgsp.within_ratings(net, 2.0))
    active = [(0, 2), (-2, 0), (-3, 0), (-2, 2), (0, 0), (-1, 2), (-2, 0), (0, np.inf), (-2, 0)]
    found = result.range_of("bus", "p_mw", elements=range(1, 10))
    np.testing.assert_allclose(found, active, atol=1e-4)
    reactive = [(-1.6, 1.6), (-0.2, 0.1), (0, 0), (-np.inf, np.inf)]
    found = result.range_of("bus", "q_mvar", elements=[1, 3, 5, 7])
    np.testing.assert_allclose(found, reactive, atol=1e-4)


def test_reactive_limits_count_unless_the_nets_own_power_flow_breaks_them():
    net = per_unit_net([(0, 1, 0.01, 0.01)])
    pp.create_gen(net, 1, 1.0, vm_pu=1.0, min_q_mvar=-2, max_q_mvar=3)
    readings = table([("v", "bus", 0, 1.0, 0.001, None)])
    for vm_pu, expected in ((1.0, [-3, 2]), (1.1, [-np.inf, np.inf])):
        net.gen["vm_pu"] = vm_pu
        result = cvxgsp.estimate(net, readings, constraints=cvxgsp.within_ratings(net))
        np.testing.assert_allclose(result.range_of("bus", "q_mvar").loc[1], expected, atol=1e-4)


def test_a_busbar_has_the_sum_of_its_buses_limits():
    net = per_unit_net([(0, 1, 0, 0.1)])
    pp.create_switch(net, 1, pp.create_bus(net, 1.0), "b")
    pp.create_loads(net, [1, 2], [0.25, 0.5])
    readings = table([("va", "bus", 0, 0.0, 1.0, None)])
    options = {"constraints": cvxgsp.within_ratings(net), "angle_reference": "slack"}
    result = cvxgsp.estimate(net, readings, model="dc", **options)
    np.testing.assert_allclose(result.range_of("line", "p_from_mw").loc[0], [0, 0.75], atol=1e-5)
    assert np.isinf(result.range_of("bus", "p_mw", elements=[1, 2])).all(axis=None)


@pytest.mark.filterwarnings("ignore:.*smoothness leaves")
def test_limits_give_better_flows_and_error_bars_that_hold():
    rng, squares, held = np.random.default_rng(0), [], []
    for name in ("case33bw", "cigre") * 2:
        actual = other_hour(case(name), rng, most=1.0)
        readings = cvxgsp.simulate(actual, len(actual.bus) // 4, seed=rng)
        limited = cvxgsp.estimate(
            grid(name), readings, constraints=cvxgsp.within_ratings(grid(name))
        )
        default = cvxgsp.estimate(grid(name), readings, solver="direct")
        errors = [r.line.p_from_mw - actual.res_line.p_from_mw for r in (limited, default)]
        squares.append([np.mean(error**2) for error in errors])
        std = limited.std_of("line", "p_from_mw")
        held += list((errors[0].abs() / std)[std > 1e-6])
    assert np.sqrt(np.divide(*np.mean(squares, axis=0))) < 0.6
    assert np.mean(np.less(held, 1.96)) >= 0.93
    assert np.mean(np.less(held, 0.25)) < 0.5  # so the bars are not merely wide


def test_error_bars_are_no_wider_than_a_confined_quantity_allows():
    def confined(state):
        return [state.p_mw[13] >= 0, state.p_mw[13] <= 0.05, cp.abs(state.line.p_from_mw[5]) <= 0.1]

    readings, epsilon = cvxgsp.simulate(case("cigre"), [1]), 1.1 * cvxgsp.smoothness(grid("cigre"))
    result = cvxgsp.estimate(grid("cigre"), readings, epsilon=epsilon, constraints=confined)
    assert 0.01 < result.std_of("bus", "p_mw")[13] <= 0.025 + 1e-9
    assert 0.01 < result.std_of("line", "p_from_mw")[5] <= 0.1 + 1e-9


@may_misfit
@pytest.mark.parametrize("model", ["dc", "ac"])
def test_a_dual_is_the_fall_in_the_objective(model):
    readings, mu = (
        cvxgsp.simulate(case("case9"), [0, 4, 6], model=model),
        [50.0] * (1 + (model == "ac")),
    )

    def solved(looser):
        def limits(state):
            return {
                "thermal": state.line.loading_percent[[0, 2]] <= np.array([500, 30 + looser[0]]),
                "demand": [state.p_mw[8] >= 100 - looser[1]],
                "idle": state.p_mw[3] == looser[2],
            }

        result = cvxgsp.estimate(grid("case9"), readings, model=model, mu=mu, constraints=limits)
        return result.fit + np.dot(mu, np.atleast_1d(result.energy)), result.binding

    binding = solved(np.zeros(3))[1].set_index("constraint")
    assert binding.position.to_dict() == {"thermal": 1, "demand": 0, "idle": 0}
    for name, change in zip(("thermal", "demand", "idle"), 0.01 * np.eye(3), strict=True):
        fall = (solved(-change)[0] - solved(change)[0]) / 0.02
        assert binding.dual[name] == pytest.approx(fall, rel=2e-3)


def test_a_slack_constraint_changes_nothing():
    readings = cvxgsp.simulate(case("case14"), 9)
    free = cvxgsp.estimate(grid("case14"), readings)
    limit = np.append(np.inf, np.full(13, 1.5))
    held = cvxgsp.estimate(grid("case14"), readings, constraints=lambda s: s.vm_pu <= limit)
    np.testing.assert_allclose(held.bus, free.bus, atol=1e-3)
    assert held.binding.empty and free.binding.empty
    assert "no constraint binds" in str(held)


def test_limits_that_contradict_the_readings_are_named_with_the_element():
    net, actual = case("case33bw"), case("case33bw")
    actual.load.loc[22, "scaling"] = 1.15
    readings = cvxgsp.simulate(solve(actual))
    with pytest.warns(UserWarning, match=r"contradict.*'greatest p_mw' at bus 23 \(load 22\)"):
        result = cvxgsp.estimate(net, readings, constraints=cvxgsp.within_ratings(net))
    assert not result.plausible
    assert net.bus.index[result.binding.position[0]] == 23
    assert cvxgsp.estimate(net, readings, constraints=cvxgsp.within_ratings(net, 1.2)).plausible


def test_constraints_that_no_state_meets_are_blamed_and_not_the_readings():
    def impossible(state):
        return {"high": state.vm_pu[5] >= 1.5, "low": state.vm_pu[5] <= 1.4}

    with pytest.raises(cvxgsp.SolveError, match="without the constraints; relax constraint 'high'"):
        cvxgsp.estimate(grid("case9"), cvxgsp.simulate(case("case9")), constraints=impossible)


@pytest.mark.filterwarnings("ignore:.*smoothness leaves")
def test_a_true_bound_that_lets_the_flows_follow_the_noise_is_flagged():
    net, feeders = case("mv_oberrhein"), grid("mv_oberrhein")
    options, flagged = {"epsilon": 3 * cvxgsp.smoothness(feeders), "solver": "direct"}, 0
    for seed in range(3):
        readings = cvxgsp.simulate(feeders, 25, seed=seed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            exact = cvxgsp.estimate(feeders, readings, **options)
        capped = cvxgsp.estimate(feeders, readings, mu="auto", **options)
        default = cvxgsp.estimate(feeders, readings, solver="direct")
        np.testing.assert_allclose(capped.line.p_from_mw, default.line.p_from_mw, atol=1e-2)
        assert capped.plausible
        if exact.line.loading_percent.max() > 2 * net.res_line.loading_percent.max():
            flagged += not exact.plausible
            assert re.search("meters' noise.*mu='auto'.*within_ratings", str(caught[-1].message))
    assert flagged


def test_energies_scale_and_swapped_bounds_get_a_hint():
    energy, readings = cvxgsp.smoothness(grid("case14")), cvxgsp.simulate(case("case14"), 3)
    assert 1.2 * energy == energy * 1.2 == (1.2 * energy.angle, 1.2 * energy.magnitude)
    assert not cvxgsp.estimate(grid("case14"), readings, epsilon=1.2 * energy).hints
    with pytest.warns(UserWarning, match=r"swapped: the order is \(angle, magnitude\)"):
        cvxgsp.estimate(grid("case14"), readings, epsilon=(1.2 * energy)[::-1])


def test_limits_mean_the_result_columns_behind_phase_shifts_and_skip_dead_buses():
    net = per_unit_net([(0, 1, 0.01, 0.01)])
    for bus in (1, 2):
        pp.create_bus(net, 1.0)
        pp.create_transformer_from_parameters(net, bus, bus + 1, 1, 1, 1, 0.3, 6, 0, 0, 150)
    pp.create_bus(net, 1.0, in_service=False)
    readings, kept = table([("v", "bus", 0, 1.03, 0.001, None)]), []

    def limits(state):
        kept.append(state.va_degree <= np.array([9, 9, 9, 58, -1]))
        return [kept[0], state.vm_pu >= 1.01]

    result = cvxgsp.estimate(net, readings, mu=(1, 1), constraints=limits)
    assert result.bus.va_degree[3] == pytest.approx(58, abs=1e-4)
    assert result.binding[["constraint", "position"]].to_numpy().tolist() == [[0, 3]]
    assert kept[0].dual_value[3] == result.binding.dual[0]


def test_a_contradiction_names_every_limit_in_it_and_gives_no_hint_on_units():
    net = per_unit_net([(0, 1, 0.001, 0.001), (1, 2, 0.001, 0.001)])
    net.sn_mva = 10.0
    pp.create_loads(net, [1, 2], 1.0)
    readings = table([("p", "line", 0, 1.8, 0.01, "from"), ("q", "line", 0, 0.0, 0.01, "from")])
    limits = [cvxgsp.within_ratings(net), lambda s: {"mine": s.line.loading_percent[1] <= 20}]
    with pytest.warns(UserWarning, match="contradict") as caught:
        result = cvxgsp.estimate(net, readings, constraints=limits)
    assert all(name in str(caught[0].message) for name in ("'mine' at line 1", "load 0"))
    assert not result.hints


def test_the_error_bars_of_a_busbars_buses_allow_for_how_its_power_divides():
    net = per_unit_net([(0, 1, 0, 0.1)])
    pp.create_switch(net, 1, pp.create_bus(net, 1.0), "b")
    pp.create_loads(net, [1, 2], 1.0)
    readings = table([("p", "line", 0, 1.0, 1e-4, "from")])
    std = cvxgsp.estimate(net, readings, model="dc", mu=0).std_of("bus", "p_mw")
    np.testing.assert_allclose(std[1:], np.sqrt(1 / 12 / 2), rtol=1e-3)


def test_a_load_that_depends_on_the_voltage_may_draw_more_than_its_rating():
    net = per_unit_net([(0, 1, 0.001, 0.001)])
    net.ext_grid["vm_pu"] = 1.05
    pp.create_load(net, 1, 1.0, const_z_p_percent=100)
    readings = table([("p", "line", 0, solve(net).res_line.p_from_mw[0], 1e-3, "from")])
    result = cvxgsp.estimate(net, readings, constraints=cvxgsp.within_ratings(net))
    assert result.bus.p_mw[1] == pytest.approx(net.res_load.p_mw[0], abs=2e-3)

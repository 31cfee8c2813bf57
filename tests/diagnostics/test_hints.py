import warnings

import numpy as np
import pandapower as pp
import pytest
from support import (
    case,
    full_readings,
    grid,
    may_misfit,
    per_unit_net,
    table,
)

import cvxgsp
from cvxgsp.modelling.estimator import Estimator


def spoil(readings, net, mistake):
    kind, at_bus = readings.measurement_type, readings.element_type == "bus"
    if mistake == "sign":
        readings.loc[at_bus & kind.isin(["p", "q"]), "value"] *= -1
    elif mistake == "shunts":
        rows = at_bus & (kind == "q")
        readings.loc[rows, "value"] = net.res_bus.q_mvar[readings.element[rows]].to_numpy()
    elif mistake == "kV":
        readings.loc[kind == "v", "value"] *= net.bus.vn_kv[
            readings.element[kind == "v"]
        ].to_numpy()
    else:
        readings.loc[kind.isin(["p", "q"] if mistake == "kW" else ["i"]), ["value", "std_dev"]] *= (
            1000
        )


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize(
    ("name", "mistake", "words"),
    [
        ("cigre", "sign", "change their sign"),
        ("case118", "sign", "change their sign"),
        ("cigre", "kW", "look like kW"),
        ("case118", "kW", "look like kW"),
        ("cigre", "A", "look like A"),
        ("cigre", "kV", "look like kV"),
        ("case118", "shunts", "include shunts"),
    ],
)
def test_hints_name_the_mistake(name, mistake, words, bounded):
    net = case(name)
    readings = cvxgsp.simulate(
        grid(name),
        len(net.bus) * 2 // 3,
        kinds=["v", "p", "q", "i"],
        std_dev=0.3 if name == "case118" else 0.01,
    )
    spoil(readings, net, mistake)
    epsilon = 1.2 * np.array(cvxgsp.smoothness(grid(name))) if bounded else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            told = str(cvxgsp.estimate(grid(name), readings, epsilon=epsilon, solver="direct"))
            assert bounded or words in str(caught[-1].message)
        except cvxgsp.SolveError as error:
            told = str(error)
    assert words in told


@may_misfit
def test_no_hint_for_clean_data_or_for_another_fault():
    net = case("case14")
    readings = full_readings(net, std=0.5, seed=0)
    assert cvxgsp.estimate(net, readings).hints == []
    readings.loc[4, "value"] += 50
    result = cvxgsp.estimate(net, readings)
    assert "too large for noise" in str(result)
    assert result.hints == []


def test_no_hint_for_a_transit_flow_far_above_the_loads():
    net = per_unit_net([(0, 1, 0.0, 0.01), (1, 2, 0.0, 0.01)])
    pp.create_ext_grid(net, 2, va_degree=-3.0)
    pp.create_load(net, 1, p_mw=0.01)
    assert cvxgsp.estimate(net, cvxgsp.simulate(net, [0], std_dev=0.01)).hints == []


def at_the_substations(net):
    """The voltage and the powers on the low side of each transformer of CIGRE LV."""
    rows = []
    for number, bus in net.trafo.lv_bus.items():
        rows.append(("v", "bus", bus, net.res_bus.vm_pu[bus], 0.002, None))
        for kind, column in (("p", "p_lv_mw"), ("q", "q_lv_mvar")):
            rows.append((kind, "trafo", number, net.res_trafo[column][number], 0.002, "lv"))
    return table(rows)


def message_of(net, readings, **options):
    with pytest.raises((UserWarning, cvxgsp.SolveError)) as caught:
        cvxgsp.estimate(net, readings, solver="direct", **options)
    return str(caught.value)


def test_a_transformers_reversed_sign_shows_as_a_negative_load():
    net = case("create_cigre_network_lv")
    readings, forecast = at_the_substations(net), cvxgsp.LoadForecast(net)
    lowest = cvxgsp.estimate(net, readings, prior=forecast).bus.vm_pu.min()
    assert lowest == pytest.approx(net.res_bus.vm_pu.min(), abs=0.003)
    readings.loc[readings.element_type == "trafo", "value"] *= -1
    assert "lv side of every trafo seem to have the wrong sign" in message_of(
        net, readings, prior=forecast
    )


@pytest.mark.parametrize(("volts", "words"), [(400, "line to line"), (230.94, "line to neutral")])
def test_volts_are_named(volts, words):
    net = case("create_cigre_network_lv")
    readings = at_the_substations(net)
    readings.loc[readings.measurement_type == "v", ["value", "std_dev"]] *= volts
    assert f"volts, {words}" in message_of(net, readings)


def test_per_unit_powers_and_one_reversed_branch_are_named():
    readings = cvxgsp.simulate(grid("case14"))
    is_power = readings.measurement_type != "v"
    per_unit = readings.copy()
    per_unit.loc[is_power, ["value", "std_dev"]] /= 100
    assert "per unit on 100 MVA" in message_of(grid("case14"), per_unit)
    readings.loc[
        readings.eval("element_type == 'line' & element == 2 & side == 'to'"), "value"
    ] *= -1
    assert "to side of line 2" in message_of(grid("case14"), readings)


@pytest.mark.parametrize(("share", "sign"), [(0.5, 1), (1.2, -1)])
def test_a_tight_bound_on_a_large_grid_sets_off_no_round_of_trials(share, sign, monkeypatch):
    large = grid("case1354pegase")
    readings = cvxgsp.simulate(large, 540, model="dc")
    readings.loc[readings.element_type == "bus", "value"] *= sign
    solves, solve = [], Estimator.solve
    monkeypatch.setattr(Estimator, "solve", lambda *a, **k: solves.append(1) or solve(*a, **k))
    epsilon = share * cvxgsp.smoothness(large).angle
    with pytest.warns(UserWarning, match="epsilon binds" if sign > 0 else "change their sign"):
        cvxgsp.estimate(large, readings, model="dc", epsilon=epsilon, solver="direct")
    assert len(solves) == (1 if sign > 0 else 2)


def test_a_wrong_tap_is_not_blamed_on_the_signs_of_its_meters():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 20, 20])
    pp.create_ext_grid(net, 0)
    pp.create_transformer_from_parameters(net, 0, 1, 6.3, 110, 20, 0.5, 10, 0, 0)
    pp.create_line_from_parameters(net, 1, 2, 1, 0.4, 0.35, 0, 0.2)
    pp.create_load(net, 2, 2, 0.6)
    # Turned round, these powers would raise the voltage by as much as a tap has.
    rows = [("v", "bus", 0, 1.0, 0.001, None), ("v", "bus", 1, 1.0105, 0.001, None)]
    rows += [("p", "trafo", 0, -2.0, 0.02, "lv"), ("q", "trafo", 0, -0.6, 0.02, "lv")]
    rows += [("p", "line", 0, 2.0, 0.02, "from"), ("q", "line", 0, 0.6, 0.02, "from")]
    with pytest.warns(UserWarning, match="wrong tap"):
        assert not cvxgsp.estimate(net, table(rows)).hints

import copy

import numpy as np
import pandapower as pp
import pytest
from support import feeder_with_taps, other_hour, solve, table

import cvxgsp


@pytest.mark.parametrize(
    ("change", "forecast"),
    [
        (("trafo", 1, "tap_pos", -2), False),
        (("trafo", 0, "tap_pos", 3), True),
        (("switch", 4, "closed", True), False),
        (("switch", 4, "closed", True), True),
    ],
)
def test_the_wrong_tap_or_switch_is_named_with_its_value(change, forecast):
    net, actual = feeder_with_taps(), feeder_with_taps()
    actual[change[0]].loc[change[1], change[2]] = change[3]
    actual = other_hour(actual, np.random.default_rng(0))
    readings = cvxgsp.simulate(actual, [0, 1, 3, 8, 12, 13], std_dev=0.01)
    prior = cvxgsp.LoadForecast(net) if forecast else None
    found = cvxgsp.find_model_errors(net, readings, prior=prior)
    assert found.columns.tolist() == ["element_type", "element", "column", "value", "fit"]
    assert tuple(found.iloc[0, :4]) == change
    assert found.fit.is_monotonic_increasing


def test_nothing_is_named_for_clean_readings_or_for_one_bad_meter():
    readings = cvxgsp.simulate(feeder_with_taps(), std_dev=0.01)
    assert cvxgsp.find_model_errors(feeder_with_taps(), readings).empty
    readings.loc[50, "value"] += 1.0
    assert cvxgsp.find_model_errors(feeder_with_taps(), readings).empty


@pytest.fixture(scope="module")
def ring():
    """Two parallel transformers, a ring with a spare line and no switch, and a capacitor."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [110] + [20] * 4)
    pp.create_ext_grid(net, 0)
    second = {"pos": 0, "neutral": 0, "min": -3, "max": 3, "side": "lv", "changer_type": "Ratio"}
    for _ in range(2):
        pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    net.trafo = net.trafo.assign(
        **{f"tap2_{key}": value for key, value in second.items()},
        tap2_step_degree=0.0,
        tap2_step_percent=0.4,
    )
    pp.create_lines(net, [1, 2, 3, 4, 1], [2, 3, 4, 1, 3], 4, "NA2XS2Y 1x185 RM/25 12/20 kV")
    net.line.loc[4, "in_service"] = False
    pp.create_loads(net, [2, 3, 4], 2.0, 0.5)
    pp.create_shunt(net, 3, -0.5, step=1, max_step=4)
    return net


@pytest.mark.parametrize(
    "changes",
    [
        [("line", 4, "in_service", True)],
        [("line", 1, "in_service", False)],
        [("shunt", 0, "step", 3)],
        [("trafo", 1, "tap2_pos", 2)],
        [("trafo", 1, "tap_pos", -4)],
        [("trafo", 0, "tap_pos", -2), ("trafo", 1, "tap_pos", -2)],
    ],
)
def test_lines_shunts_second_changers_and_parallel_taps(ring, changes):
    actual = copy.deepcopy(ring)
    for element_type, element, column, value in changes:
        actual[element_type].loc[element, column] = value
    found = cvxgsp.find_model_errors(ring, cvxgsp.simulate(actual, std_dev=0.01), mu=0)
    assert [tuple(row) for row in found.iloc[: len(changes), :4].to_numpy()] == changes


def test_parallel_taps_whose_currents_are_not_read_are_taken_to_move_together(ring):
    actual = copy.deepcopy(ring)
    actual.trafo["tap_pos"] = -2
    voltages = solve(actual).res_bus.vm_pu
    readings = table([("v", "bus", bus, voltages[bus], 0.002, None) for bus in (0, 1, 3)])
    found = cvxgsp.find_model_errors(ring, readings, prior=cvxgsp.LoadForecast(ring, factors=1))
    assert found.query("column == 'tap_pos'").value.tolist() == [-2, -2]


@pytest.mark.filterwarnings("ignore:.*implausible")
def test_taps_without_a_type_get_a_warning_and_are_found():
    actual = feeder_with_taps()
    actual.trafo["tap_pos"] = -3
    net, readings = copy.deepcopy(actual), cvxgsp.simulate(actual, [0, 1, 12], std_dev=0.01)
    net.trafo["tap_changer_type"] = None
    with pytest.warns(UserWarning, match="trafo 0, trafo 1 is off neutral.*tap_changer_type"):
        cvxgsp.estimate(net, readings, solver="direct")
    found = cvxgsp.find_model_errors(net, readings, prior=cvxgsp.LoadForecast(net)).iloc[:2]
    assert found.element.tolist() == [0, 1] and set(found.value) == {"Ratio"}

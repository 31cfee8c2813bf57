import copy
import functools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from by_phase import at_substation, joined, read, solved, street

import cvxgsp

POWERS = ["p_a_mw", "p_b_mw", "p_c_mw"]


@functools.cache
def actual():
    return solved(street())


def on_record(wrong, table="bus", kinds="v p q", metered=range(6)):
    """A net that rates every house alike, and its readings. `wrong` has the false phases."""
    net, parts = copy.deepcopy(actual()), [at_substation(actual())]
    for house in range(6):
        true = "abc"[house % 3]
        said = wrong.get(house, true)
        net.asymmetric_load.loc[house, POWERS] = 0.01 * (np.array([*"abc"]) == said)
        if house in metered:
            at = {"bus": (house + 2, None), "line": (house, "to")}.get(table, (house, None))
            parts.append(read(actual(), table, at[:1], kinds, at[1], true).assign(phase=said))
    readings = joined(*parts)
    return net, readings.assign(
        value=np.random.default_rng(0).normal(readings.value, readings.std_dev)
    )


def named(net, readings, prior=cvxgsp.LoadForecast):
    found = cvxgsp.find_model_errors(net, readings, model="3ph", prior=prior and prior(net))
    assert (found.column == "phase").all() and (found.element_type == "asymmetric_load").all()
    return dict(zip(found.element, found.value, strict=True))


@pytest.mark.parametrize(
    "meters",
    [{}, {"table": "asymmetric_load", "kinds": "p q"}, {"metered": [3, 4, 5]}],
    ids=["at the buses", "powers alone", "half of the houses"],
)
def test_the_house_and_its_true_phase_are_named(meters):
    net, readings = on_record({5: "a"}, **meters)
    before = net.asymmetric_load.copy(), readings.copy()
    assert named(net, readings) == {5: "c"}
    pd.testing.assert_frame_equal(net.asymmetric_load, before[0])
    pd.testing.assert_frame_equal(readings, before[1])


def test_two_houses_are_both_named():
    assert named(*on_record({5: "a", 1: "a"})) == {5: "c", 1: "b"}


def test_a_house_moves_with_its_generator_and_its_history():
    def history(net):
        past = np.random.default_rng(0).normal(0.005, 0.001, (48, 6))
        return cvxgsp.LoadHistory(net, {("bus", "p_mw"): pd.DataFrame(past, columns=range(2, 8))})

    net, readings = on_record({4: "c"})
    pp.create_asymmetric_sgen(net, 6, p_c_mw=0.001)
    assert named(net, readings, history) == {4: "b"}


def test_no_house_is_blamed_for_clean_readings_or_for_one_bad_meter():
    net, readings = on_record({})
    assert not named(net, readings)
    readings.loc[len(readings) - 3, "value"] += 0.02
    assert not named(net, readings)


def test_the_spreads_cannot_swallow_a_wrong_phase():
    """With v and p read at every house, only absurd reactive powers could explain it otherwise."""
    net, readings = on_record({5: "b"}, kinds="v p")
    net.asymmetric_load[POWERS] = (net.asymmetric_load[POWERS] > 0) * 0.005
    assert named(net, readings) == {5: "c"}

"""An unbalanced supply, made in runpp_3ph by a load that the estimator does not know."""

import copy
import functools

import numpy as np
import pandapower as pp
import pytest
from by_phase import SOURCE, VM, at_substation, joined, phasors, read, solved, street

import cvxgsp
from cvxgsp.modelling.arguments import Arguments

NET = functools.cache(street)


@functools.cache
def supplied_with(unbalance):
    actual, power = copy.deepcopy(NET()), unbalance * SOURCE["s_sc_max_mva"] / 1.1
    pp.create_asymmetric_load(actual, 0, p_a_mw=0.6 * power, q_a_mvar=0.8 * power, type="delta")
    solved(actual)
    return actual, joined(at_substation(actual), read(actual, "bus", range(2, 8), "p q"))


def series(unbalance, count, **options):
    actual, readings = supplied_with(unbalance)
    values = np.random.default_rng(0).normal(
        readings.value, readings.std_dev, (count, len(readings))
    )
    found = cvxgsp.estimate_series(NET(), readings, values, model="3ph", mu=0, **options)
    return actual.res_bus_3ph, found


@pytest.mark.parametrize("unbalance", [0.0, 0.001, 0.003, 0.02])
def test_intervals_hold_the_voltages_and_the_unbalance(unbalance):
    actual, readings = supplied_with(unbalance)
    truth, grid, rng = actual.res_bus_3ph, cvxgsp.Grid(NET()), np.random.default_rng(0)
    scores, misses = [], []
    for _ in range(10):
        noisy = readings.assign(value=rng.normal(readings.value, readings.std_dev))
        result = cvxgsp.estimate(grid, noisy, model="3ph", mu=0, solver="direct")
        score = (result.bus - truth)[result.std.columns.intersection(VM)] / result.std[VM]
        scores.append(score[1:])
        miss = result.bus.unbalance_percent[0] - truth.unbalance_percent[0]
        misses.append(miss / result.std_of("bus", "unbalance_percent")[0])
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 1.4
    assert np.abs(misses).max() < 3


def test_a_supply_that_looks_balanced_is_held_so():
    actual, readings = supplied_with(0.0)
    noisy = readings.assign(value=readings.value + 1e-3 * (readings.index == 0))
    result = cvxgsp.estimate(NET(), noisy, model="3ph", mu=0)
    assert result.bus.unbalance_percent[0] == pytest.approx(
        actual.res_bus_3ph.unbalance_percent[0], abs=1e-3
    )
    # Three voltmeters of 0.1% cannot rule out an unbalance of about as much.
    assert 0.05 < result.std_of("bus", "unbalance_percent")[0] < 0.2


@pytest.mark.parametrize("tune", ["each", "once"])
def test_a_series_follows_the_unbalance(tune):
    truth, found = series(0.02, 4, tune=tune)
    np.testing.assert_allclose(found.vm_pu["a"], np.tile(truth.vm_a_pu, (4, 1)), atol=4e-3)


def test_the_limit_rows_are_the_negative_sequence_of_the_source_itself():
    for unbalance in (0.0, 0.02):
        actual, readings = supplied_with(unbalance)
        problem = Arguments.of(model="3ph", mu=0).pose(NET(), readings).problem
        voltage = phasors(actual.res_bus_3ph).ravel()
        x = problem.at(np.concatenate([np.angle(voltage), np.abs(voltage)]))
        rows = problem.terms["supply"].limit_rows(x)
        assert np.hypot(*rows.offset) == pytest.approx(unbalance, rel=0.05, abs=1e-7)

"""A result keeps the values that the user's cvxpy objects had, and leaves those objects alone."""

import pickle

import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest
from support import Rows, per_unit_net, table

import cvxgsp

READINGS = table([("p", "bus", 1, 0.3, 0.05, None)])


@pytest.fixture(scope="module")
def chain():
    net = per_unit_net([(0, 1, 0, 0.1), (1, 2, 0, 0.1)])
    pp.create_loads(net, [1, 2], [0.3, 0.2])
    return cvxgsp.Grid(net)


def estimate(chain, **options):
    return cvxgsp.estimate(chain, READINGS, model="dc", **options)


def test_error_bars_and_pickles_of_a_model_with_a_parameter_equal_those_with_its_value(chain):
    cap = cp.Parameter(value=0.4)
    result = estimate(chain, constraints=lambda s: [s.p_mw[1:] >= 0, s.p_mw[1:] <= cap])
    plain = estimate(chain, constraints=lambda s: [s.p_mw[1:] >= 0, s.p_mw[1:] <= 0.4])
    for same in (pickle.loads(pickle.dumps(result)), result):
        np.testing.assert_allclose(same.std, plain.std, rtol=1e-4)
        assert "DC estimate" in str(same)


def test_a_model_with_a_variable_has_error_bars_and_survives_pickling(chain):
    pv = cp.Variable()
    result = estimate(chain, constraints=lambda s: [s.p_mw[2] + pv == 0.25, pv >= 0, pv <= 0.1])
    copied = pickle.loads(pickle.dumps(result))
    np.testing.assert_allclose(copied.std, result.std, rtol=1e-6)
    np.testing.assert_allclose(copied.range_of("bus", "p_mw").loc[2], [0.15, 0.25], atol=1e-5)


def read_everything(result):
    copied = pickle.loads(pickle.dumps(result))
    ends = result.range_of("bus", "p_mw", n_jobs=2, progress=False)
    return str(result), result.std, result.violations(), result.binding, copied.std, ends


def test_a_later_value_of_a_parameter_does_not_reach_an_old_result(chain):
    cap = cp.Parameter(value=0.4)
    mean = cp.Parameter(value=0.2)
    options = {
        "constraints": lambda s: [s.p_mw[2] >= 0, s.p_mw[2] <= cap],
        "prior": Rows(lambda s: (s.p_mw[2] - mean) / 0.1),
        "mu": "auto",
    }
    early = estimate(chain, **options)
    expected = early.std_of("bus", "p_mw")
    late = estimate(chain, **options)
    cap.value = 0.1
    mean.value = -5.0
    np.testing.assert_allclose(late.std_of("bus", "p_mw"), expected, rtol=1e-9)
    np.testing.assert_allclose(late.range_of("bus", "p_mw").loc[2], [0, 0.4], atol=1e-5)
    assert late.value_of(2 * cap) == 0.8


def test_arrays_that_the_user_changes_in_place_do_not_reach_a_result(chain):
    limit = np.array([0.5, 0.4])
    rows = np.array([1, 2])
    epsilon = np.array([1.0])
    empty = []
    result = estimate(
        chain,
        epsilon=epsilon,
        zero_injection=empty,
        constraints=lambda s: cp.abs(s.p_mw[rows]) <= limit,
    )
    limit[:] = 0.01
    rows[:] = 1
    epsilon[:] = 1e-9
    empty.append(2)
    np.testing.assert_allclose(result.range_of("bus", "p_mw").loc[2], [-0.4, 0.4], atol=1e-5)


def test_reading_a_result_leaves_the_users_objects_alone(chain):
    pv = cp.Variable()
    kept = {}

    def rule(state):
        kept["sum"] = state.p_mw[2] + pv
        kept["limit"] = pv <= 0.1
        return [kept["sum"] == 0.25, pv >= 0, kept["limit"]]

    result = estimate(chain, constraints=rule)
    assert kept["sum"].value == pytest.approx(0.25)
    assert result.value_of(kept["sum"]) == pytest.approx(0.25)
    estimated = float(pv.value)
    dual = float(kept["limit"].dual_value)
    pv.value = 7.0
    read_everything(result)
    result.problem.solve(solver="CLARABEL")
    assert pv.value == 7.0
    assert kept["limit"].dual_value == dual > 0
    assert result.value_of(pv) == estimated


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_series_keeps_parameters_and_leaves_variables_alone(chain, n_jobs):
    pv = cp.Variable()
    cap = cp.Parameter(value=0.1)

    def rule(state):
        return [state.p_mw[2] + pv == 0.25, pv >= 0, pv <= cap]

    single = estimate(chain, constraints=rule).std_of("bus", "p_mw")
    pv.value = 7.0
    series = cvxgsp.estimate_series(
        chain, READINGS, [[0.3], [0.2]], model="dc", constraints=rule, n_jobs=n_jobs
    )
    cap.value = 0.0
    np.testing.assert_allclose(series.std_of("bus", "p_mw").iloc[0], single, rtol=1e-4)
    assert pv.value == 7.0

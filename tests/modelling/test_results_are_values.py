"""A result keeps the values that the user's cvxpy objects had, and leaves those objects alone."""

import pickle

import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest
from support import per_unit_net, table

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

"""Exact readings of everything must give back pandapower's power flow, table by table."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same_voltages, case, full_readings, random_net, seeds

import cvxgsp

TABLES = ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt")


def assert_tables_match(result, net):
    assert_same_voltages(result.bus, net.res_bus)
    for name in TABLES:
        if len(net[name]):
            found, expected = getattr(result, name), net[f"res_{name}"]
            assert list(found.columns) == list(expected.columns)
            assert found.index.equals(net[name].index)
            # pandapower writes some zeros and some NaN for what is dead.
            expected = expected.loc[found.index].fillna(0)
            np.testing.assert_allclose(found.fillna(0), expected, atol=1e-4, err_msg=name)


@pytest.mark.parametrize("name", ["mv_oberrhein", "example_multivoltage", "lv_schutterwald"])
def test_real_networks(name):
    net = case(name)
    assert_tables_match(cvxgsp.estimate(net, full_readings(net), mu=0), net)


@given(seeds, st.sampled_from(["clarabel", "direct"]), st.booleans())
def test_random_networks(seed, solver, currents):
    net = random_net(seed)
    assert_tables_match(
        cvxgsp.estimate(net, full_readings(net, currents), mu=0, solver=solver), net
    )


def test_write_to_fills_the_estimation_tables():
    net = case("example_multivoltage")
    result = cvxgsp.estimate(net, full_readings(net), mu=0)
    result.write_to(net)
    for name in TABLES:
        assert net[f"res_{name}_est"].equals(getattr(result, name))
    with pytest.raises(cvxgsp.InputError, match="differs"):
        result.write_to(case("case14"))

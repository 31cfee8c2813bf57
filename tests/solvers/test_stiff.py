import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest
from hypothesis import given
from support import (
    case,
    full_readings,
    grid,
    may_misfit,
    per_unit_net,
    seeds,
    table,
)

import cvxgsp


def exact_zeros():
    readings = cvxgsp.simulate(grid("case9"), meters="injection")
    empty = readings.element.isin([3, 5, 7]) & (readings.measurement_type != "v")
    readings.loc[empty, ["value", "std_dev"]] = 0.0, 1e-9
    return case("case9"), readings


def jumpers():
    net = case("cigre")
    net.switch["closed"] = True
    net.line.loc[[3, 6, 12], "length_km"] = 1e-5
    pp.runpp(net, numba=False, tolerance_mva=1e-5)
    return net, full_readings(net, seed=0).query("element_type == 'bus'")


@pytest.mark.parametrize("options", [{}, {"solver": "direct"}, {"loss": "huber"}, {"loss": "l1"}])
@pytest.mark.parametrize("make", [exact_zeros, jumpers])
def test_stiff_problems_are_solved(make, options):
    net, readings = make()
    result = cvxgsp.estimate(net, readings, mu=0, **options)
    np.testing.assert_allclose(result.bus.vm_pu, net.res_bus.vm_pu, atol=0.004)


@pytest.mark.parametrize("name", ["case9", "case14"])
def test_l1_gives_back_exact_readings(name):
    result = cvxgsp.estimate(grid(name), cvxgsp.simulate(grid(name), noise=False), mu=0, loss="l1")
    np.testing.assert_allclose(result.bus.vm_pu, case(name).res_bus.vm_pu, atol=1e-5)


def test_a_net_of_one_node_and_an_absurd_deviation():
    one = pp.create_empty_network()
    pp.create_buses(one, 2, 20)
    pp.create_ext_grid(one, 0)
    pp.create_switch(one, 0, 1, "b")
    voltage = [("v", "bus", 0, 1.02, 0.01, None)]
    assert cvxgsp.estimate(one, table(voltage), mu=0).bus.vm_pu[1] == pytest.approx(1.02)
    two = per_unit_net([(0, 1, 0.01, 0.01)])
    pp.create_load(two, 1, 1.0)
    rows = [(kind, "line", 0, 1.0, 0.01, "from") for kind in "pq"]
    rows += [(kind, "load", 0, 2.0, 1e200, None) for kind in "pq"]
    assert cvxgsp.estimate(two, table(voltage + rows), mu=0).bus.vm_pu[0] == pytest.approx(1.02)


def test_the_solvers_own_reason_is_kept():
    readings = cvxgsp.simulate(grid("case30"), 12, model="dc")
    options = {"solver": "osqp", "constraints": lambda state: [cp.norm(state.va_degree) <= 3]}
    with pytest.raises(cvxgsp.SolveError, match=r"cannot solve this problem.*clarabel"):
        cvxgsp.estimate(grid("case30"), readings, model="dc", mu=10, **options)


@may_misfit
@pytest.mark.filterwarnings("ignore::UserWarning")
@given(seeds)
def test_no_value_lets_a_foreign_error_escape(seed):
    rng = np.random.default_rng(seed)
    kinds = ["v", "p", "q", rng.choice(["i", "va", "ia"])]
    readings = cvxgsp.simulate(grid("case9"), int(rng.integers(1, 10)), kinds=kinds, seed=rng)
    column = rng.choice(["value", "std_dev"])
    readings.loc[rng.choice(readings.index, 2), column] = 10.0 ** rng.choice(
        [-300, -30, 12, 160, 300]
    )
    options = [{"solver": "direct"}, {"model": "dc"}, {"prior": cvxgsp.LoadForecast(grid("case9"))}]
    try:
        result = cvxgsp.estimate(grid("case9"), readings, max_iterations=10, **rng.choice(options))
    except cvxgsp.CvxgspError:
        return
    assert np.isfinite(result.bus.va_degree).all()

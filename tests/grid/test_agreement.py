"""Options, DC lines and converters, against pandapower's own power flows."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import assert_same_voltages, case

import cvxgsp


def exact_estimate(net):
    pp.runpp(net, numba=False)
    result = cvxgsp.estimate(net, cvxgsp.simulate(net, noise=False), mu=0)
    assert_same_voltages(result.bus, net.res_bus, vm=1e-5, va=1e-3)
    return result


@pytest.mark.parametrize(
    "option",
    [
        {"neglect_open_switch_branches": True},
        {"calculate_voltage_angles": False},
        {"trafo_loading": "power"},
    ],
)
def test_power_flow_options_reach_the_model(option):
    net = case("cigre")
    pp.set_user_pf_options(net, **option)
    result = exact_estimate(net)
    np.testing.assert_allclose(result.bus.q_mvar, net.res_bus.q_mvar, atol=1e-3)
    np.testing.assert_allclose(
        result.trafo.loading_percent, net.res_trafo.loading_percent, atol=1e-3
    )


@pytest.mark.parametrize("p_mw", [50, -50])
def test_a_dc_line(p_mw):
    net = case("case9")
    pp.create_dcline(net, 4, 8, p_mw, 4, 1, 1.0, 1.0)
    np.testing.assert_allclose(exact_estimate(net).bus.p_mw, net.res_bus.p_mw, atol=1e-3)
    readings = cvxgsp.simulate(
        cvxgsp.Grid(net, dc_susceptance="reactance"), model="dc", noise=False
    )
    pp.rundcpp(net)
    flows = readings.query("element_type == 'line' and side == 'from'").value
    np.testing.assert_allclose(flows, net.res_line.p_from_mw, atol=1e-6)


def four_buses(lines):
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 4, 110)
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 20, 5)
    pp.create_sgen(net, 3, 10)
    pp.create_lines(net, *zip(*lines, strict=True), 20, "149-AL1/24-ST1A 110.0")
    for pair in range(2):
        pp.create_line_dc(
            net, pp.create_bus_dc(net, 110), pp.create_bus_dc(net, 110), 50, "2400-CU", pair
        )
    return net


def test_an_island_that_a_converter_feeds():
    net = four_buses([(0, 1), (2, 3)])
    pp.create_vsc(net, 2, 0, 0.1, 5, 0.15, control_mode_ac="slack", control_mode_dc="p_mw")
    pp.create_vsc(net, 1, 1, 0.1, 5, 0.15, control_mode_dc="vm_pu", control_value_dc=1.02)
    assert exact_estimate(net).line.p_to_mw[1] == pytest.approx(10, abs=1e-4)


def test_a_converters_bus_is_not_empty():
    net = four_buses([(0, 1), (1, 2), (0, 3)])
    ac = {"control_mode_ac": "q_mvar", "control_value_ac": 0}
    pp.create_vsc_stacked(
        net, 2, 0, 2, 0.2, 10, 0.3, control_mode_dc="p_mw", control_value_dc=-15, **ac
    )
    pp.create_vsc_stacked(
        net, 3, 1, 3, 0.2, 10, 0.3, control_mode_dc="vm_pu", control_value_dc=1, **ac
    )
    readings = cvxgsp.simulate(net, [0])
    assert not cvxgsp.observability(net, readings, zero_injection="no_inj_bus").observable[2]


def test_an_unknown_table_in_service_is_refused_by_name():
    net = case("case9")
    net["electrolyser"] = pd.DataFrame({"bus": [3], "in_service": [False]})
    cvxgsp.Grid(net)
    net.electrolyser["in_service"] = True
    with pytest.raises(cvxgsp.InputError, match=r"net\.electrolyser"):
        cvxgsp.Grid(net)


def test_a_column_that_pandapower_does_not_use_is_no_rating():
    net = case("cigre")
    net.ext_grid[["p_mw", "q_mvar", "scaling"]] = 0.0
    readings = cvxgsp.simulate(net, [1, 8, 12], kinds=["v", "va", "p", "q"]).replace("va", "angle")
    result = cvxgsp.estimate(net, readings, prior=cvxgsp.LoadForecast(net))
    assert result.bus.p_mw[0] == pytest.approx(net.res_bus.p_mw[0], rel=0.01)

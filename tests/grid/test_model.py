import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.toolbox import nets_equal
from support import assert_same_voltages, case, full_readings, grid, per_unit_net, random_net, solve

import cvxgsp


def test_power_flow_energies_match_the_reference(reference):
    assert cvxgsp.smoothness(case("case118"))._asdict() == pytest.approx(
        reference["power_flow_energy"]
    )


def test_laplacian_adds_parallel_branches_and_takes_absolute_values():
    net = per_unit_net([(0, 1, 0.3, 0.4), (0, 1, 0.0, 0.5), (1, 2, 0.0, -0.25)])
    expected = [[3.6, -3.6, 0], [-3.6, 7.6, -4], [0, -4, 4]]
    np.testing.assert_allclose(cvxgsp.Grid(net).laplacian.toarray(), expected)


def test_vector_groups_add_no_energy():
    shifted, plain = case("cigre"), case("cigre")
    shifted.trafo["shift_degree"], plain.trafo["shift_degree"] = 150.0, 0.0
    assert cvxgsp.smoothness(shifted) == pytest.approx(cvxgsp.smoothness(plain))


def test_a_grid_is_immutable_picklable_and_detached(readings118):
    net = case("case118")
    compiled = cvxgsp.Grid(net)
    with pytest.raises(AttributeError, match="immutable"):
        compiled.buses = None
    before = cvxgsp.smoothness(net)
    net.load["p_mw"] *= 1.1
    net.line["x_ohm_per_km"] *= 2
    assert cvxgsp.smoothness(compiled) == before
    results = [
        cvxgsp.estimate(g, readings118, model="dc", mu=1)
        for g in (compiled, pickle.loads(pickle.dumps(compiled)))
    ]
    pd.testing.assert_frame_equal(results[0].bus, results[1].bus)


def test_nothing_changes_its_arguments():
    net = case("example_multivoltage")
    readings = cvxgsp.simulate(net, 20)
    untouched, kept = copy.deepcopy(net), readings.copy()
    cvxgsp.estimate(net, readings, prior=cvxgsp.LoadForecast(net), solver="direct")
    cvxgsp.smoothness(net)
    cvxgsp.find_bad_data(net, readings)
    cvxgsp.place(net, 3, method="greedy", existing=readings)
    assert nets_equal(net, untouched)
    assert net._options == untouched._options
    np.testing.assert_array_equal(net._pd2ppc_lookups["bus"], untouched._pd2ppc_lookups["bus"])
    pd.testing.assert_frame_equal(readings, kept)


@pytest.mark.parametrize("name", ["case118", "case300", "example_multivoltage"])
def test_reactance_susceptance_reproduces_rundcpp(name):
    net = case(name)
    net.xward["in_service"] = False
    pp.rundcpp(net, numba=False)
    compiled = cvxgsp.Grid(net, dc_susceptance="reactance")
    readings = cvxgsp.simulate(compiled, model="dc", noise=False, meters="injection")
    result = cvxgsp.estimate(compiled, readings, model="dc", mu=0)
    np.testing.assert_allclose(result.bus.va_degree, net.res_bus.va_degree, atol=1e-6)
    np.testing.assert_allclose(result.line.p_from_mw, net.res_line.p_from_mw, atol=1e-5)


def test_another_reference_bus_only_turns_the_angles(readings118):
    usual = cvxgsp.estimate(grid("case118"), readings118, model="dc", mu=0.1).bus.va_degree
    papers = cvxgsp.Grid(case("case118"), reference_bus=0)
    turned = cvxgsp.estimate(papers, readings118, model="dc", mu=0.1).bus.va_degree
    np.testing.assert_allclose(turned, usual - usual[0], atol=1e-6)


def test_needs_no_loads_no_power_flow_and_no_slack():
    truth = case("case14")
    bare = case("case14")
    for name in ("load", "gen", "ext_grid"):
        bare[name] = bare[name].iloc[:0]
    with pytest.raises(cvxgsp.InputError, match="no slack"):
        cvxgsp.Grid(bare)
    result = cvxgsp.estimate(cvxgsp.Grid(bare, reference_bus=0), full_readings(truth), mu=0)
    assert_same_voltages(result.bus, truth.res_bus)


def test_a_purely_resistive_line_stays_in_the_graph():
    net = per_unit_net([(0, 1, 0.01, 0.03), (1, 2, 0.02, 0.0)])
    result = cvxgsp.estimate(
        net,
        pd.DataFrame(
            [
                {
                    "measurement_type": "p",
                    "element_type": "bus",
                    "element": 0,
                    "value": -1.0,
                    "std_dev": 0.1,
                }
            ]
        ),
    )
    assert np.isfinite(result.bus.vm_pu).all()


def test_converters_and_dc_lines_count_as_bus_powers():
    net = case("case14")
    pp.create_svc(net, 9, 1e-4, -1e-3, 1.04, 140)
    pp.create_dcline(net, 3, 12, 5, 1.0, 0.1, 1.02, 1.05)
    compiled = cvxgsp.Grid(solve(net))
    result = cvxgsp.estimate(
        compiled, cvxgsp.simulate(compiled, noise=False), mu=0, zero_injection="no_inj_bus"
    )
    assert_same_voltages(result.bus, net.res_bus)


def test_signal_fills_the_points_inside_elements():
    compiled = cvxgsp.Grid(net := random_net(3))
    np.testing.assert_allclose(compiled.signal(pd.Series(2.0, net.bus.index)), 2.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cvxgsp.Grid("case14"), "load_network"),
        (lambda: cvxgsp.Grid(case("case14"), reference_bus=99), "unknown bus 99"),
        (lambda: cvxgsp.Grid(case("case14"), dc_susceptance="x"), "series, reactance"),
        (
            lambda: cvxgsp.Grid(per_unit_net([(0, 1, 0.1, 0.1), (1, 2, 0.0, 0.0)])),
            "line 1 has a zero",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(cvxgsp.InputError, match=message):
        call()

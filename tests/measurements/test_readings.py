"""pandapower's conventions for the measurement table."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import assert_same_voltages, case, full_readings, grid, may_misfit, per_unit_net, table

import cvxgsp


def dc(net, readings, **options):
    return cvxgsp.estimate(net, readings, model="dc", **{"mu": 0, **options})


@pytest.fixture
def busbar():
    """Buses 1, 2 and 3 are one busbar behind a reactance of 0.1. Bus 3 has nothing on it."""
    net = per_unit_net([(0, 1, 0.0, 0.1)])
    for bus in pp.create_buses(net, 2, 1.0):
        pp.create_switch(net, 1, bus, "b")
    pp.create_load(net, 1, 1.0)
    pp.create_load(net, 2, 1.0)
    pp.create_sgen(net, 2, 1.0)
    return net


def test_all_faults_are_reported_at_once_with_row_and_column():
    readings = table(
        [
            ("x", "bus", 0, 1.0, 1.0, None),
            ("p", "cable", 0, 1.0, 1.0, None),
            ("p", "bus", 99, 1.0, 1.0, None),
            ("p", "line", 0, 1.0, 0.0, "hv"),
            ("p", "bus", 1, "high", 1.0, None),
            ("v", "line", 0, np.inf, 1.0, "to"),
            ("i", "line", 0, -5.0, 0.1, "to"),
        ]
    ).set_axis(range(10, 17))
    with pytest.raises(cvxgsp.InputError, match="9 faults") as raised:
        cvxgsp.estimate(grid("case14"), readings)
    places = ["10, column measurement_type", "11, column element_type", "12, column element"]
    places += ["13, column side", "13, column std_dev", "14, column value", "15, column value"]
    assert all(f"row {place}" in str(raised.value) for place in places)


@pytest.mark.parametrize(
    ("readings", "message"),
    [
        (None, "no readings"),
        ("meters.csv", "read_measurements"),
        (pd.DataFrame({"value": [1.0]}), "column measurement_type"),
        (table([("p", "bus", 1, np.nan, 1.0, None)]), "no readings that can be used"),
    ],
)
def test_unusable_tables(readings, message):
    with pytest.raises(cvxgsp.InputError, match=message):
        cvxgsp.estimate(grid("case14"), readings)


def test_reads_the_nets_own_table_with_sides_as_bus_indices():
    net = per_unit_net([(0, 1, 0.0, 0.1)])
    pp.create_measurement(net, "p", "line", -2.0, 0.1, 0, side=1)
    assert dc(net, None).line.p_from_mw[0] == pytest.approx(2.0)


@may_misfit
def test_repeated_readings_all_count():
    readings = table([("p", "bus", 1, 1.0, 0.1, None), ("p", "bus", 1, 2.0, 0.2, None)])
    result = dc(per_unit_net([(0, 1, 0.0, 0.1)]), readings)
    np.testing.assert_allclose(result.measurements.fitted, 1.2)
    np.testing.assert_allclose(result.measurements.residual, [-0.2, 0.8])


def test_missing_and_non_dc_readings_are_counted(readings118):
    readings118.loc[0, "value"], readings118.loc[1, "std_dev"] = np.nan, np.inf
    result = dc(grid("case118"), readings118, mu=1)
    assert "2 left out: the value is missing" in str(result)
    assert "190 left out: the DC model" in str(result)
    assert result.measurements.used.sum() == 188
    pd.testing.assert_frame_equal(result.bus, dc(grid("case118"), readings118[2:], mu=1).bus)


def test_fused_buses_add_their_powers_and_variances(busbar):
    rows = [("p", "bus", 1, 1.0, 0.3, None), ("p", "bus", 2, 2.0, 0.4, None)]
    result = dc(busbar, table([*rows, ("p", "line", 0, 4.0, 0.5, "from")]))
    assert result.line.p_from_mw[0] == pytest.approx(3.5)
    np.testing.assert_allclose(result.measurements.fitted, [1.18, 2.32, 3.5])
    assert result.bus.p_mw[1:].sum() == pytest.approx(3.5)
    assert result.bus.p_mw[3] == pytest.approx(0, abs=1e-6)


def test_an_incomplete_busbar_is_left_out_with_a_warning(busbar):
    readings = table([("p", "bus", 1, 1.0, 0.3, None), ("p", "line", 0, 4.0, 0.5, "from")])
    with pytest.warns(UserWarning, match=r"rows 0\).*no reading"):
        result = dc(busbar, readings)
    assert result.line.p_from_mw[0] == pytest.approx(4.0)
    assert result.measurements.used.tolist() == [False, True]


def test_readings_on_loads_and_generators_are_used_in_their_own_signs(busbar):
    rows = [("p", "bus", 1, 1.0, 0.1, None), ("p", "load", 1, 3.0, 0.1, None)]
    result = dc(busbar, table([*rows, ("p", "sgen", 0, 0.5, 0.1, None)]))
    assert result.line.p_from_mw[0] == pytest.approx(3.5)
    np.testing.assert_allclose(result.measurements.fitted, [1.0, 3.0, 0.5])
    np.testing.assert_allclose(result.bus.p_mw[1:3], [1.0, 2.5])


def test_a_reading_on_a_dead_element_is_named():
    net = case("case14")
    readings = full_readings(net)
    net.line.loc[3, "in_service"] = False
    with pytest.warns(UserWarning, match="4 readings .* out of service"):
        cvxgsp.observability(net, readings)


def test_elements_by_name():
    net = case("cigre")
    readings = full_readings(net)
    names = [
        net[kind].name[at].upper()
        for kind, at in zip(readings.element_type, readings.element, strict=True)
    ]
    assert_same_voltages(
        cvxgsp.estimate(net, readings.assign(element=names), mu=0).bus, net.res_bus
    )
    net.bus.loc[2, "name"] = net.bus.name[1]
    with pytest.raises(cvxgsp.InputError, match="name of several"):
        cvxgsp.estimate(net, readings.assign(element=names))


@pytest.mark.parametrize("solver", ["clarabel", "direct"])
def test_phasor_readings_alone_give_the_power_flow(solver):
    net, rows = case("cigre"), []
    for index, line in net.res_line[net.res_line.i_from_ka > 1e-3].iterrows():
        angle = line.va_from_degree - np.angle(complex(line.p_from_mw, line.q_from_mvar), deg=True)
        rows += [
            ("i", "line", index, line.i_from_ka, 1e-4, "from"),
            ("ia", "line", index, angle + 360, 0.1, "from"),
        ]
    for bus in (0, 1, 12):
        rows += [
            ("v", "bus", bus, net.res_bus.vm_pu[bus], 1e-3, None),
            ("va", "bus", bus, net.res_bus.va_degree[bus], 0.1, None),
        ]
    assert_same_voltages(cvxgsp.estimate(net, table(rows), mu=0, solver=solver).bus, net.res_bus)


def test_a_full_covariance_gives_generalised_least_squares():
    readings = table([("p", "bus", 1, value, np.nan, None) for value in (1.0, 2.0, 4.0)])
    covariance = np.array([[1.0, 0.8, 0], [0.8, 2.0, 0], [0, 0, 3.0]])
    weights = np.linalg.solve(covariance, np.ones(3))
    net = per_unit_net([(0, 1, 0.0, 0.01)])
    result = dc(net, readings, covariance=covariance)
    assert result.bus.p_mw[1] == pytest.approx(weights @ readings.value / weights.sum())
    covariance[0, 1] = covariance[1, 0] = 5
    with pytest.raises(cvxgsp.InputError, match="positive definite"):
        dc(net, readings, covariance=covariance)

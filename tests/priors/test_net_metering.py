"""Histories of net active power, with generation behind the meters and no reactive power."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import cvxgsp

TIMES = pd.date_range("2026-06-01", periods=28 * 24, freq="h")
SUN = np.sin((TIMES.hour.to_numpy() - 6) / 12 * np.pi).clip(0)


def feeder(solar_mw, solar_mvar=0.0):
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 5, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, buses[:-1], buses[1:], 3, 0.3, 0.35, 0, 0.2)
    pp.create_loads(net, buses[1:], 1.0, 0.4)
    if solar_mw:
        pp.create_sgens(net, buses[1:], solar_mw, solar_mvar, type="PV")
    return net


def net_powers(solar_mw, by_day):
    rng = np.random.default_rng(0)
    demand = 0.5 + by_day * SUN[:, None] + 0.05 * rng.normal(size=(len(TIMES), 4))
    clear = rng.uniform(0.6, 1, 28).repeat(24)
    return demand - solar_mw * (SUN * clear)[:, None]


@pytest.mark.parametrize("hour", [0, 12])
@pytest.mark.parametrize(
    ("table", "in_net", "solar", "by_day"),
    [
        ("bus", True, (1.2, 0.0), 0.0),
        ("bus", True, (1.2, 0.0), 0.3),
        ("bus", True, (1.0, 0.0), 0.0),  # the ratings cancel
        ("bus", True, (0.99, 0.0), 0.0),
        ("bus", True, (0.4, 0.0), 0.0),  # it never exports
        ("bus", True, (1.2, -0.4), 0.1),
        ("bus", False, (1.2, 0.0), 0.1),
        ("load", True, (1.2, 0.0), 0.1),
        ("load", False, (1.2, 0.0), 0.1),
    ],
)
def test_reactive_flow_is_that_of_the_demand(table, in_net, solar, by_day, hour):
    known = feeder(*solar) if in_net else feeder(0)
    labels = known.load.bus if table == "bus" else known.load.index
    metered = pd.DataFrame(net_powers(solar[0], by_day), TIMES, labels)
    history = cvxgsp.LoadHistory(known, {(table, "p_mw"): metered})
    actual = feeder(*solar)
    actual.load["scaling"] = 0.5 + by_day * SUN[hour]
    actual.sgen["scaling"] = 0.8 * SUN[hour]
    pp.runpp(actual, numba=False)
    readings = pd.DataFrame(
        [
            ("v", "bus", 0, None, 1.0, 0.002),
            ("p", "line", 0, "from", actual.res_line.p_from_mw[0], 0.02),
        ],
        columns=["measurement_type", "element_type", "element", "side", "value", "std_dev"],
    )
    result = cvxgsp.estimate(known, readings, prior=history.at(f"2026-06-29 {hour:02}:00"))
    error = (result.line.q_from_mvar - actual.res_line.q_from_mvar).abs()
    std = result.std_of("line", "q_from_mvar")
    assert (error < 2 * std).all()
    assert std[0] < 0.5 * known.load.q_mvar.sum()
    if not by_day:
        assert error[0] < 0.1 * known.load.q_mvar.sum()

"""Networks and readings for the tests, made with pandapower and NumPy alone."""

import copy
import functools
import os
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from hypothesis import strategies as st

import cvxgsp

ROOT = Path(__file__).parent.parent
READINGS_118 = ROOT / "examples/data/case118_measurements.csv"
COLUMNS = ["measurement_type", "element_type", "element", "value", "std_dev", "side"]
SIDES = {
    "line": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
    "impedance": ("from", "to"),
}
_POOL = 3 * int(os.environ.get("CVXGSP_EXAMPLES", 12))
seeds = st.integers(0, 2**31)
# For tests whose bound is too tight, or whose reading is wrong, on purpose.
may_misfit = pytest.mark.filterwarnings("ignore:.*implausible")


@functools.cache
def _solved(name):
    net = pn.create_cigre_network_mv(with_der="pv_wind") if name == "cigre" else getattr(pn, name)()
    return solve(net)


@functools.cache
def _empty():
    return pp.create_empty_network()


def case(name):
    """A fresh copy of a built-in net, with its power flow solved."""
    return copy.deepcopy(_solved(name))


@functools.cache
def grid(name):
    return cvxgsp.Grid(_solved(name))


def solve(net):
    pp.runpp(net, calculate_voltage_angles=True, numba=False, tolerance_mva=1e-9, max_iteration=30)
    return net


def other_hour(net, rng, level=None, most=None):
    """A solved copy at 0.7 to 1 of the net's powers. Loads stray by 10%, and generators by 20%."""
    net, level = copy.deepcopy(net), level or rng.uniform(0.7, 1.0)
    for name, spread in {"load": 0.1, "sgen": 0.2, "gen": 0.2}.items():
        net[name]["scaling"] *= level * rng.normal(1, spread, len(net[name]))
        net[name]["scaling"] = net[name].scaling.clip(upper=most)
    return solve(net)


def feeder_with_taps():
    net = case("cigre")
    tap = {"pos": 0, "neutral": 0, "min": -9, "max": 9, "step_percent": 1.25, "side": "hv"}
    columns = {f"tap_{key}": value for key, value in tap.items()}
    net.trafo = net.trafo.assign(**columns, tap_changer_type="Ratio")
    return net


def without_ratings(net):
    net = copy.deepcopy(net)
    for name in ("load", "sgen", "gen", "ward", "xward"):
        net[name][net[name].columns.intersection(["p_mw", "q_mvar", "ps_mw", "qs_mvar"])] = 0.0
    return net


class Rows(cvxgsp.Prior):
    """A prior whose residuals are those of a function."""

    def __init__(self, function):
        self.function = function

    def residuals(self, state):
        return self.function(state)


def table(rows):
    return pd.DataFrame(rows, columns=COLUMNS)


def per_unit_net(lines):
    """A net in which ohms, MW and per unit are the same, from (from, to, r, x). Bus 0 is slack."""
    net = copy.deepcopy(_empty())
    pp.create_buses(net, 1 + max(max(line[:2]) for line in lines), vn_kv=1.0)
    pp.create_ext_grid(net, 0)
    tails, heads, r, x = zip(*lines, strict=True)
    pp.create_lines_from_parameters(net, tails, heads, 1.0, r, x, 0.0, 1.0)
    return net


def random_lines(rng, n_buses, reactances=None):
    """A random connected graph, as the argument of `per_unit_net`."""
    pairs = [(int(rng.integers(bus)), bus) for bus in range(1, n_buses)]
    pairs += [rng.choice(n_buses, 2, replace=False) for _ in range(rng.integers(n_buses // 2 + 1))]
    x = rng.choice(reactances, len(pairs)) if reactances else rng.uniform(0.05, 0.5, len(pairs))
    return [(int(a), int(b), 0.0, x) for (a, b), x in zip(pairs, x, strict=True)]


def dense_dc(net):
    """The Laplacian, and the flow into each line at its from end, of a `per_unit_net`."""
    drop = np.zeros((len(net.line), len(net.bus)))
    drop[np.arange(len(drop)), net.line.from_bus] = 1
    drop[np.arange(len(drop)), net.line.to_bus] = -1
    flow = drop / net.line.x_ohm_per_km.to_numpy()[:, None]
    return drop.T @ flow, flow


def passive_power(net):
    """What res_bus has and a bus reading lacks: shunts, and the impedances of wards."""
    power = pd.Series(0j, net.bus.index)
    for name in ("shunt", "ward", "xward"):
        for index, row in net[name][net[name].in_service].iterrows():
            result = net[f"res_{name}"].loc[index].fillna(0)
            constant = 0 if name == "shunt" else complex(row.ps_mw, row.qs_mvar)
            power[row.bus] += complex(result.p_mw, result.q_mvar) - constant
    return power


def full_readings(net, currents=False, std=0.01, seed=None):
    """Every v, p and q of a solved net, from its result tables. With a seed, they are noisy."""
    live = net.res_bus.dropna(subset="vm_pu")
    passive, rows = passive_power(net), []
    for bus, vm, p, q in zip(live.index, live.vm_pu, live.p_mw, live.q_mvar, strict=True):
        rows.append(("v", "bus", bus, vm, 0.004, None))
        rows.append(("p", "bus", bus, p - passive[bus].real, std, None))
        rows.append(("q", "bus", bus, q - passive[bus].imag, std, None))
    for name, sides in SIDES.items():
        on = net[name].in_service & net[name][f"{sides[0]}_bus"].isin(live.index)
        for side in sides:
            on &= net[name][f"{side}_bus"].isin(live.index)
        for side in sides:
            units = {"p": "mw", "q": "mvar"} | ({"i": "ka"} if currents else {})
            for kind, unit in units.items():
                values = net[f"res_{name}"].loc[on, f"{kind}_{side}_{unit}"].dropna()
                rows += [(kind, name, at, value, std, side) for at, value in values.items()]
    readings = table(rows)
    if seed is not None:
        readings["value"] += np.random.default_rng(seed).normal(0, readings.std_dev)
    return readings


def random_net(seed, sn_mva=None, relabel=None):
    """A small solved net with a random choice of the features that real nets have.

    `sn_mva` and `relabel` (a seed for the bus labels and their order) change nothing physical.
    Each takes pandapower half a second to build, so the tests draw them from one pool.
    """
    return copy.deepcopy(_random_net(seed % _POOL, sn_mva, relabel))


@functools.cache
def _random_net(seed, sn_mva, relabel):
    rng, net = np.random.default_rng(seed), copy.deepcopy(_empty())
    net.sn_mva = [sn_mva, rng.choice([1.0, 10.0, 100.0])][sn_mva is None]
    labels = iter(np.random.default_rng([seed, relabel or 0]).permutation(200).tolist())
    line_labels = iter(rng.permutation(100).tolist())

    def maybe():
        return rng.random() < 0.5

    def bus(kv, load=True, **options):
        label = pp.create_bus(net, kv, index=next(labels), **options)
        if load:
            size = (0.05 if kv < 1 else 1.0) * rng.uniform(0.2, 1)
            pp.create_load(net, label, size, size * rng.uniform(0, 0.4))
        return label

    def line(a, b, **options):
        length, index = rng.uniform(0.5, 3), next(line_labels)
        return pp.create_line_from_parameters(
            net, a, b, length, 0.2, 0.3, 200, 0.4, index=index, **options
        )

    top = bus(110, load=False)
    pp.create_ext_grid(net, top, vm_pu=1.02, va_degree=rng.choice([0, 30, -170]))
    feeder = [bus(20)]
    pp.create_transformer_from_parameters(
        net, top, feeder[0], 25, 110, 20, 0.3, 11, 20, 0.06, shift_degree=rng.choice([0, 150, -30]),
        tap_side="hv", tap_neutral=0, tap_pos=rng.integers(-2, 3), tap_step_percent=1.5,
        tap_changer_type="Ratio",
    )  # fmt: skip
    for _ in range(rng.integers(2, 6)):
        feeder.append(bus(20))
        line(rng.choice(feeder[:-1]), feeder[-1])

    def somewhere():
        return int(rng.choice(feeder))

    if maybe():
        line(feeder[0], feeder[-1])
    if maybe():
        pp.create_switch(net, feeder[-1], line(feeder[1], feeder[-1]), "l", closed=False)
    if maybe():
        line(feeder[0], feeder[1], in_service=False)
    if maybe():
        twin = bus(20, load=maybe())
        pp.create_switch(net, somewhere(), twin, "b", z_ohm=rng.choice([0, 0, 0.1]))
        line(twin, bus(20))
    if maybe():
        pp.create_switch(net, somewhere(), bus(20), "b", closed=False)
    if maybe():
        line(somewhere(), bus(20, in_service=False))
    if maybe():
        scale = rng.choice([1, -1]) * 0.02  # negative is a series capacitor
        pp.create_impedance(net, somewhere(), bus(20), 0.002, scale, 10, rtf_pu=0.003, xtf_pu=scale)
    if maybe():
        pp.create_transformer3w_from_parameters(
            net, top, bus(20), bus(10), 110, 20, 10, 40, 25, 15, 10, 10, 10, 0.3, 0.3, 0.3, 30, 0.1,
            shift_mv_degree=rng.choice([0, 30]), shift_lv_degree=150,
        )  # fmt: skip
    if maybe():
        pp.create_shunt(net, somewhere(), q_mvar=-0.4, p_mw=0.01, step=2, max_step=2, vn_kv=21)
    if maybe():
        pp.create_ward(net, somewhere(), 0.2, 0.1, 0.1, -0.1)
    if maybe():
        pp.create_xward(net, feeder[1], 0.2, 0.1, 0.1, 0.05, r_ohm=2, x_ohm=30, vm_pu=1.01)
    if maybe():
        pp.create_sgen(net, somewhere(), 1.5, in_service=maybe())
    if maybe():
        other = bus(110, load=False)
        line(top, other)
        pp.create_ext_grid(net, other, 1.0201, net.ext_grid.va_degree[0] + 0.01)
    if maybe():
        island = bus(20, load=False)
        pp.create_gen(net, island, 0, vm_pu=0.99, slack=True)
        line(island, bus(20))
    if relabel is not None:
        net.bus = net.bus.sort_index()
    return solve(net)


def assert_same_voltages(found, expected, vm=1e-6, va=1e-4):
    """Compare two tables like res_bus; `va` is in degrees."""
    expected = expected.loc[found.index]
    np.testing.assert_allclose(found.vm_pu, expected.vm_pu, atol=vm, rtol=0)
    turn = (found.va_degree - expected.va_degree + 180) % 360 - 180
    np.testing.assert_allclose(turn, 0 * expected.va_degree, atol=va, rtol=0)


def random_readings(net, rng):
    """Some DC readings of a `per_unit_net`, and their matrix."""
    laplacian, flow = dense_dc(net)
    meters = [(("p", "bus", bus, 0.0, 1.0, None), -laplacian[bus]) for bus in net.bus.index] * 2
    meters += [(("p", "line", line, 0.0, 1.0, "to"), -flow[line]) for line in net.line.index]
    meters += [(("va", "bus", 1, 0.0, np.degrees(1), None), np.eye(len(net.bus))[1])]
    picked = rng.permutation(len(meters))[: rng.integers(1, 2 * len(net.bus))]
    return table([meters[k][0] for k in picked]), np.array([meters[k][1] for k in picked])


def random_dc_problem(seed):
    """A net and readings. Then, on the angles but the slack's: their matrix, their values in rad
    and p.u., and the matrix of the lines' flows."""
    rng = np.random.default_rng(seed)
    net = per_unit_net(random_lines(rng, rng.integers(4, 9)))
    readings, matrix = random_readings(net, rng)
    values = rng.normal(0, 0.3, len(readings))
    readings["value"] = values * np.where(readings.measurement_type == "va", np.degrees(1), 1)
    return net, readings, matrix[:, 1:], values, dense_dc(net)[1][:, 1:]

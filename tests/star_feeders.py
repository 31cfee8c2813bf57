"""Feeders of three loads each from one busbar, with a history and a power flow for the truth."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd

import cvxgsp

HEAD = ["measurement_type", "element_type", "element", "side", "std_dev"]
DAY = pd.date_range("2026-06-29", periods=12, freq="2h")
SUN = np.sin((DAY.hour.to_numpy() - 6) / 12 * np.pi).clip(0)


def star(count=4):
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    for _ in range(count):
        near = 0
        for far in pp.create_buses(net, 3, 20.0):
            pp.create_line_from_parameters(net, near, far, 2, 0.3, 0.35, 0, 0.1, name=f"to {far}")
            pp.create_load(net, far, 0.5, 0.15)
            near = far
    return net


def history_of(net):
    times = pd.date_range("2026-06-01", periods=28 * 24, freq="h")
    powers = np.random.default_rng(0).normal(0.3, 0.03, (len(times), len(net.load)))
    return cvxgsp.LoadHistory(net, {("load", "p_mw"): pd.DataFrame(powers, times, net.load.index)})


def head_meters(net, kinds="pq"):
    heads = net.line.index[net.line.from_bus == 0]
    std = {"p": 0.005, "q": 0.005, "i": 0.0002}
    rows = [(kind, "line", head, "from", std[kind]) for head in heads for kind in kinds]
    return pd.DataFrame([("v", "bus", 0, None, 0.001), *rows], columns=HEAD)


def day_of(net, meters, level=0.6, hidden=0.0, at=3):
    """The readings, and pandapower's line table at each time. `hidden` MW are drawn `at` a bus."""
    net, rng = copy.deepcopy(net), np.random.default_rng(1)
    extra = pp.create_sgen(net, at, 0.0)
    column = {"p": "p_from_mw", "q": "q_from_mvar", "i": "i_from_ka"}
    values, lines = [], {}
    for time, share, power in zip(DAY, level + 0 * SUN, hidden + 0 * SUN, strict=True):
        net.load["scaling"] = share + 0.06 * rng.normal(size=len(net.load))
        net.sgen.loc[extra, "p_mw"] = -power
        pp.runpp(net, numba=False)
        lines[time] = net.res_line.copy()
        flows = meters[1:].itertuples()
        values.append([1.0, *(lines[time][column[m.measurement_type]][m.element] for m in flows)])
    noise = rng.normal(0, meters.std_dev, np.shape(values))
    return pd.DataFrame(values + noise, DAY), pd.concat(lines)

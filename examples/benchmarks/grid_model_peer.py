"""A fully metered MATPOWER-style net as input for power-grid-model, and its estimates."""

from itertools import count, islice
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus
from power_grid_model import MeasuredTerminalType, PowerGridModel, initialize_array

_VOLTS = 1e3  # every node gets this rating, since the branches are per unit already
_SENSORS = ("sym_voltage_sensor", "sym_power_sensor")


def convert(net: Any, readings: pd.DataFrame) -> dict[str, np.ndarray]:
    """For a net of lines and two-winding transformers, and readings from `cvxgsp.simulate`."""
    pp.runpp(net, calculate_voltage_angles=True)
    bus, branch = net._ppc["bus"], net._ppc["branch"].real
    ohms, ids, data = _VOLTS**2 / (net.sn_mva * 1e6), count(), {}

    def add(component: str, size: int, **columns: Any) -> np.ndarray:
        data[component] = array = initialize_array("input", component, size)
        for name, values in (columns | {"id": list(islice(ids, size))}).items():
            array[name] = values
        return array["id"]

    nodes = add("node", len(bus), u_rated=_VOLTS)
    branches = add(
        "generic_branch",
        len(branch),
        from_node=branch[:, idx_brch.F_BUS],
        to_node=branch[:, idx_brch.T_BUS],
        from_status=1,
        to_status=1,
        r1=branch[:, idx_brch.BR_R] * ohms,
        x1=branch[:, idx_brch.BR_X] * ohms,
        g1=branch[:, idx_brch.BR_G] / ohms,
        b1=branch[:, idx_brch.BR_B] / ohms,
        k=branch[:, idx_brch.TAP],
        theta=np.radians(branch[:, idx_brch.SHIFT]),
    )
    siemens = bus[:, [idx_bus.GS, idx_bus.BS]].T / net.sn_mva / ohms
    add("shunt", len(bus), node=nodes, status=1, g1=siemens[0], b1=siemens[1])
    # A node with no appliance would count as drawing exactly nothing.
    add("sym_load", len(bus), node=nodes, status=1, type=0, p_specified=0, q_specified=0)
    add("source", 1, node=net.bus.index.get_indexer(net.ext_grid.bus[:1]), status=1, u_ref=1)

    v, p = (readings[readings.measurement_type == kind] for kind in "vp")
    add("sym_voltage_sensor", len(v), measured_object=nodes, u_sigma=v.std_dev * _VOLTS)
    objects = {"bus": nodes, "line": branches, "trafo": branches[len(net.line) :]}
    measured = np.zeros(len(p), int)
    for name, own in objects.items():
        here = p.element_type == name
        measured[here] = own[net[name].index.get_indexer(p.element[here])]
    terminal = np.select(
        [p.element_type == "bus", p.side.isin(["from", "hv"])],
        [MeasuredTerminalType.node, MeasuredTerminalType.branch_from],
        MeasuredTerminalType.branch_to,
    )
    add(
        "sym_power_sensor",
        len(p),
        measured_object=measured,
        measured_terminal_type=terminal,
        p_sigma=p.std_dev * 1e6,
        q_sigma=p.std_dev * 1e6,
    )
    _fill(data, readings, readings.value.to_numpy())
    return data


def batch(data: dict[str, Any], readings: pd.DataFrame, values: np.ndarray) -> dict[str, Any]:
    """The update for a row of values per snapshot."""
    update = {n: initialize_array("update", n, (len(values), len(data[n]))) for n in _SENSORS}
    _fill(update, readings, values)
    return update


def estimate(
    data: dict[str, Any], update: dict[str, Any] | None = None, method: str = "newton_raphson"
) -> np.ndarray:
    """Voltage phasors with the slack at 0°, on one thread and to cvxgsp's default tolerance."""
    node = PowerGridModel(data).calculate_state_estimation(
        calculation_method=method,
        error_tolerance=1e-6,
        max_iterations=200,
        update_data=update,
        threading=-1,
        output_component_types=["node"],
    )["node"]
    angle = node["u_angle"] - node["u_angle"][..., data["source"]["node"]]
    return node["u_pu"] * np.exp(1j * angle)


def _fill(data: dict[str, Any], readings: pd.DataFrame, values: np.ndarray) -> None:
    # Its bus power counts generation as positive.
    signed = values * np.where(readings.element_type == "bus", -1e6, 1e6)
    kind = readings.measurement_type.to_numpy()
    data["sym_voltage_sensor"]["u_measured"] = values[..., kind == "v"] * _VOLTS
    data["sym_power_sensor"]["p_measured"] = signed[..., kind == "p"]
    data["sym_power_sensor"]["q_measured"] = signed[..., kind == "q"]

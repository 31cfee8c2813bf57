"""Three phases on the IEEE European LV feeder: beside power-grid-model, and with few meters."""

import copy
import warnings
from itertools import count, islice
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from measuring import in_parallel, measure, run_parts, show
from power_grid_model import MeasuredTerminalType, PowerGridModel, WindingType, initialize_array
from power_grid_model.errors import PowerGridError

import cvxgsp
from cvxgsp import estimate  # now, so that no timed call pays for the import

VM = [f"vm_{phase}_pu" for phase in "abc"]
POWERS = [
    f"{kind}_{phase}_{unit}" for kind, unit in (("p", "mw"), ("q", "mvar")) for phase in "abc"
]
RATING_MW, DRAWS = 0.003, 60


def as_grid_model(net: Any, readings: pd.DataFrame) -> dict[str, np.ndarray]:
    """For this feeder, whose bus indices count from 0, and every voltage and branch flow."""
    ids, data, line, trafo = count(), {}, net.line, net.trafo.iloc[0]

    def add(component: str, size: int, **columns: Any) -> np.ndarray:
        data[component] = array = initialize_array("input", component, size)
        for name, values in (columns | {"id": list(islice(ids, size))}).items():
            array[name] = values
        return array["id"]

    nodes, on = (
        add("node", len(net.bus), u_rated=1e3 * net.bus.vn_kv),
        {"from_status": 1, "to_status": 1},
    )
    sizes = {"r1": line.r_ohm_per_km, "x1": line.x_ohm_per_km, "c1": 1e-9 * line.c_nf_per_km}
    sizes |= {"r0": line.r0_ohm_per_km, "x0": line.x0_ohm_per_km, "c0": 1e-9 * line.c0_nf_per_km}
    sizes = {name: per_km * line.length_km for name, per_km in sizes.items()}
    objects = {}
    objects["line"] = add(
        "line",
        len(line),
        from_node=line.from_bus,
        to_node=line.to_bus,
        tan1=0,
        tan0=0,
        **on,
        **sizes,
    )
    objects["trafo"] = add(
        "transformer", 1, from_node=trafo.hv_bus, to_node=trafo.lv_bus, **on,
        u1=1e3 * trafo.vn_hv_kv, u2=1e3 * trafo.vn_lv_kv, sn=1e6 * trafo.sn_mva,
        uk=trafo.vk_percent / 100, pk=1e4 * trafo.vkr_percent * trafo.sn_mva, i0=0, p0=0,
        winding_from=WindingType.delta, winding_to=WindingType.wye_n, clock=1,
        tap_side=0, tap_pos=0, tap_min=0, tap_max=0, tap_nom=0, tap_size=0,
        **_grounding(net),
    )  # fmt: skip
    # A node with no appliance would count as drawing exactly nothing.
    add("asym_load", len(nodes), node=nodes, status=1, type=0, p_specified=0, q_specified=0)
    add("source", 1, node=net.ext_grid.bus, status=1, u_ref=1)

    wide = readings.fillna({"side": ""}).pivot(
        index=["element_type", "side", "element"],
        columns=["measurement_type", "phase"],
        values="value",
    )
    std_dev, volts = (
        readings.groupby("measurement_type").std_dev.first(),
        data["node"]["u_rated"] / 3**0.5,
    )
    measured = wide.v.dropna().to_numpy() * volts[:, None]
    add(
        "asym_voltage_sensor",
        len(nodes),
        measured_object=nodes,
        u_measured=measured,
        u_sigma=std_dev.v * volts,
    )
    wide = wide.dropna(subset=[("p", "a")])
    table, side, element = (wide.index.get_level_values(k) for k in range(3))
    ends = MeasuredTerminalType.branch_from, MeasuredTerminalType.branch_to
    add(
        "asym_power_sensor", len(wide),
        measured_object=[objects[name][at] for name, at in zip(table, element, strict=True)],
        measured_terminal_type=np.where(side.isin(["from", "hv"]), *ends),
        p_measured=1e6 * wide.p, q_measured=1e6 * wide.q,
        p_sigma=1e6 * std_dev.p, q_sigma=1e6 * std_dev.q,
    )  # fmt: skip
    return data


def _grounding(net: Any) -> dict[str, float]:
    """The star point's impedance that gives power-grid-model pandapower's zero sequence."""
    trafo, bus = net.trafo.iloc[0], net.res_bus_3ph.loc[net.trafo.lv_bus[0]]
    volts = np.array(
        [bus[f"vm_{p}_pu"] * np.exp(1j * np.radians(bus[f"va_{p}_degree"])) for p in "abc"]
    )
    volts *= 1e3 * trafo.vn_lv_kv / 3**0.5
    flows = net.res_trafo_3ph.iloc[0]
    amperes = np.conj(
        [1e6 * (flows[f"p_{p}_lv_mw"] + 1j * flows[f"q_{p}_lv_mvar"]) for p in "abc"] / volts
    )
    percent = trafo.vkr_percent + 1j * np.sqrt(trafo.vk_percent**2 - trafo.vkr_percent**2)
    extra = (volts.sum() / amperes.sum() - percent / 100 * trafo.vn_lv_kv**2 / trafo.sn_mva) / 3
    return {"r_grounding_to": extra.real, "x_grounding_to": extra.imag}


def theirs(data: dict[str, np.ndarray]) -> np.ndarray:
    options = {"error_tolerance": 1e-6, "max_iterations": 100, "output_component_types": ["node"]}
    model = PowerGridModel(data)
    return model.calculate_state_estimation(
        symmetric=False, calculation_method="newton_raphson", **options
    )["node"]["u_pu"]


def ours(grid: cvxgsp.Grid, readings: pd.DataFrame) -> np.ndarray:
    return estimate(grid, readings, model="3ph", mu=0, solver="direct").bus[VM].to_numpy()


def beside_the_peer(net: Any, std_dev: float) -> dict[str, Any]:
    readings = cvxgsp.simulate(net, model="3ph", std_dev=std_dev)
    # With the buses' powers too, power-grid-model finds its matrix singular (its issue 864).
    readings = readings[(readings.element_type != "bus") | (readings.measurement_type == "v")]
    own, truth = measure(ours, cvxgsp.Grid(net), readings), net.res_bus_3ph[VM].to_numpy()
    row = {"noise W": 1e6 * std_dev, "ours s": own.seconds, "ours MB": own.peak_mb}
    row["our error"] = np.abs(own.answer - truth)[1:].max()
    try:
        other = measure(theirs, as_grid_model(net, readings))
    except PowerGridError as error:
        return row | {"peer fails": type(error).__name__}
    apart = np.abs(own.answer - other.answer)
    row |= {"peer s": other.seconds, "peer MB": other.peak_mb}
    row["peer's error"] = np.abs(other.answer - truth)[1:].max()
    return row | {"apart, LV": apart[1:].max(), "source": apart[0].max()}


def peer() -> None:
    net = pn.ieee_european_lv_asymmetric()
    pp.runpp_3ph(net)
    rows = [beside_the_peer(net, std_dev) for std_dev in (5e-5, 1e-4, 2e-4)]
    show("Every voltage and branch flow read; differences in p.u.", rows)


def few_meters(phases_known: bool, at_peak: bool) -> dict[str, Any]:
    """Other hours deal the peak's loads out to other houses, at 0.3 to 1.3 times their size."""
    warnings.simplefilter("ignore")
    peak, rng = pn.ieee_european_lv_asymmetric(), np.random.default_rng(0)
    powers = peak.asymmetric_load[POWERS].to_numpy().reshape(-1, 2, 3)
    wired, rated, actual = powers[:, :1] > 0, copy.deepcopy(peak), copy.deepcopy(peak)
    shares = wired if phases_known else np.full(wired.shape, 1 / 3)
    rated.asymmetric_load[POWERS] = (RATING_MW * shares * [[1], [0.2]]).reshape(-1, 6)
    grid, squares, held = cvxgsp.Grid(rated), [], []
    options = {"prior": cvxgsp.LoadForecast(grid), "solver": "direct"}
    for _ in range(DRAWS):
        if not at_peak:
            dealt = rng.permutation(powers.sum(axis=2, keepdims=True)) * rng.uniform(0.3, 1.3)
            actual.asymmetric_load[POWERS] = (dealt * wired).reshape(-1, 6)
        pp.runpp_3ph(actual)
        houses = rng.choice(peak.asymmetric_load.bus, 10, replace=False)
        readings = cvxgsp.simulate(
            actual, [*peak.trafo.lv_bus, *houses], model="3ph", std_dev=5e-5, seed=rng
        )
        readings = readings[readings.element_type != "line"]
        summed = readings.fillna({"side": ""}).groupby(
            ["measurement_type", "element_type", "element", "side"], as_index=False
        )
        summed = summed.agg(
            value=("value", "sum"), std_dev=("std_dev", lambda std: 3**0.5 * std.max())
        )
        summed.loc[summed.measurement_type == "v", ["value", "std_dev"]] /= 3
        result, balanced = (
            estimate(grid, readings, model="3ph", **options),
            estimate(grid, summed, **options),
        )
        truth = actual.res_bus_3ph[VM][1:]
        errors = (result.bus[VM][1:] - truth, truth.sub(balanced.bus.vm_pu[1:], axis=0))
        squares.append([np.mean(error.to_numpy() ** 2) for error in errors])
        held.append(np.mean(errors[0].abs() <= 1.96 * result.std[VM][1:]))
    own, other = np.sqrt(np.mean(squares, axis=0))
    row = {"hours": "peak" if at_peak else "varied", "phases known": phases_known}
    return row | {"RMSE": own, "balanced": other, "ratio": own / other, "held": np.mean(held)}


def accuracy() -> None:
    rows = in_parallel(few_meters, [True, False] * 2, [True, True, False, False])
    show("The substation and ten smart meters: phase voltages in p.u.", rows)


if __name__ == "__main__":
    run_parts(__doc__, {"peer": peer, "accuracy": accuracy})

"""What is connected at the buses: sources of voltage, of power, and shunts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array

# The sign that turns a table's own power into consumption.
POWER_SIGN = {
    "load": 1,
    "sgen": -1,
    "gen": -1,
    "ext_grid": -1,
    "storage": 1,
    "motor": 1,
    "ward": 1,
    "xward": 1,
    "asymmetric_load": 1,
    "asymmetric_sgen": -1,
    "svc": 1,
    "ssc": 1,
    "vsc": 1,
    "dcline": 1,
}
ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")
PHASES = ("a", "b", "c")
INJECTOR_COLUMNS = ["table", "element", "bus", "scaling", "p_mw", "q_mvar"]


def voltage_sources(net: Any) -> dict[str, Array]:
    """The bus label, set points and slack flag of each ext_grid, then each gen, in service."""
    on = [net[table].in_service.to_numpy(bool) for table in ("ext_grid", "gen")]

    def joined(of_ext_grid: Any, of_gen: Any, dtype: type) -> Array:
        parts = zip((of_ext_grid, of_gen), on, strict=True)
        return np.concatenate([np.broadcast_to(np.asarray(v, dtype), m.shape)[m] for v, m in parts])

    return {
        "bus": joined(net.ext_grid.bus, net.gen.bus, int),
        "vm": joined(net.ext_grid.vm_pu, net.gen.vm_pu, float),
        "va": np.radians(joined(net.ext_grid.va_degree, 0.0, float)),
        "slack": joined(True, net.gen.slack, bool),
    }


def injectors(net: Any) -> pd.DataFrame:
    """Every element in service whose power is part of a bus reading.

    `bus` is a position in net.bus. Powers are the rated consumption, before `scaling`, and NaN
    where the power flow decides them.
    """
    parts = []
    for table, sign in POWER_SIGN.items():
        if net[table].empty:
            continue
        rows = net[table][net[table].in_service.to_numpy(bool)]
        for bus, p_mw, q_mvar in _rated_powers(table, rows):
            numbers = (rows.get("scaling", 1.0), sign * p_mw, sign * q_mvar)
            columns = [table, rows.index, net.bus.index.get_indexer(bus)]
            columns += [np.full(len(rows), number, float) for number in numbers]
            parts.append(pd.DataFrame(dict(zip(INJECTOR_COLUMNS, columns, strict=True))))
    if not parts:
        return pd.DataFrame(columns=INJECTOR_COLUMNS).astype(
            {"bus": int, "p_mw": float, "q_mvar": float}
        )
    return pd.concat(parts, ignore_index=True)


def _rated_powers(table: str, rows: pd.DataFrame) -> list[tuple[Any, Any, Any]]:
    if table == "dcline":
        received = rows.p_mw * (1 - rows.loss_percent / 100) - rows.loss_mw
        return [(rows.from_bus, rows.p_mw, np.nan), (rows.to_bus, -received, np.nan)]
    if table == "motor":
        p_mw = rows.pn_mech_mw * rows.loading_percent / rows.efficiency_percent
        return [(rows.bus, p_mw, p_mw * np.tan(np.arccos(rows.cos_phi)))]
    if table in ("ward", "xward"):
        return [(rows.bus, rows.ps_mw, rows.qs_mvar)]
    if table.startswith("asymmetric"):
        p_mw = rows.p_a_mw + rows.p_b_mw + rows.p_c_mw
        return [(rows.bus, p_mw, rows.q_a_mvar + rows.q_b_mvar + rows.q_c_mvar)]
    if table in ("svc", "ssc"):
        return [(rows.bus, 0.0, np.nan)]
    if table == "gen":
        return [(rows.bus, rows.p_mw.mask(rows.slack.to_numpy(bool)), np.nan)]
    return [(rows.bus, rows.get("p_mw", np.nan), rows.get("q_mvar", np.nan))]


def total_rating(net: Any) -> float:
    """The MW of all loads and generators together: a ceiling on any flow."""
    columns = [net[table].p_mw for table in ("load", "sgen", "gen", "storage")]
    columns += [net[table][f"p_{phase}_mw"] for table in ASYMMETRIC for phase in PHASES]
    return float(sum(np.nansum(np.abs(column.to_numpy(float))) for column in columns))


def unbalanced_share(net: Any) -> float:
    """The share of `total_rating` by which asymmetric elements' phases differ from their mean."""
    uneven = 0.0
    for table in ASYMMETRIC:
        if len(net[table]):
            rows = net[table][net[table].in_service.to_numpy(bool)]
            powers = rows[[f"p_{phase}_mw" for phase in PHASES]].to_numpy(float)
            uneven += np.nansum(np.abs(powers - powers.mean(axis=1, keepdims=True)))
    return uneven and uneven / total_rating(net)


def shunt_powers(net: Any) -> Array:
    """The complex power in MVA that each row of net.shunt takes at 1 p.u."""
    shunt = net.shunt
    power = (shunt.p_mw.to_numpy(float) + 1j * shunt.q_mvar.to_numpy(float)) * shunt.step.to_numpy()
    if "step_dependency_table" in shunt and (tabled := shunt.step_dependency_table.eq(True)).any():
        steps = net.shunt_characteristic_table.set_index(["id_characteristic", "step"])
        keys = zip(shunt.id_characteristic_table[tabled], shunt.step[tabled], strict=True)
        found = steps.reindex(list(keys)).fillna(0.0)
        power[tabled.to_numpy(bool)] = found.p_mw + 1j * found.q_mvar
    bus_kv = net.bus.vn_kv.to_numpy()[net.bus.index.get_indexer(shunt.bus)]
    ratio = np.nan_to_num(bus_kv / shunt.vn_kv.to_numpy(float), nan=1.0)
    return power * ratio**2 * shunt.in_service.to_numpy(bool)


def shunt_power_by_bus(net: Any) -> Array:
    """The complex power in MVA that shunts and ward impedances take at each bus at 1 p.u."""
    total = np.zeros(len(net.bus), complex)
    np.add.at(total, net.bus.index.get_indexer(net.shunt.bus), shunt_powers(net))
    for wards in (net.ward, net.xward):
        if not wards.empty:
            power = (wards.pz_mw + 1j * wards.qz_mvar) * wards.in_service
            np.add.at(total, net.bus.index.get_indexer(wards.bus), power.to_numpy(complex))
    return total

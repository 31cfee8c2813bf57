"""What is connected at the buses: sources of voltage, of power, and shunts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse
from cvxgsp.grid.draws import Draws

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
    "vsc_stacked": 1,
    "vsc_bipolar": 1,
    "dcline": 1,
}
ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")
_SCALED = ("load", "sgen", "gen", "storage", "motor", *ASYMMETRIC)
PHASES = ("a", "b", "c")
CHARGING_OF = "charging_of_trafo"  # a column of net.shunt: the transformer that a shunt is part of
SHIFTED = "_bus_numbers_shifted"  # a key of a net: its labels are a file's less one, by default
SHIFT_NOTE = (
    "bus labels are the MATPOWER file's numbers less one. To use the file's own, pass "
    "numbering='file' (--numbering file); to keep these, say so with 'index'"
)
INJECTOR_COLUMNS = ["table", "element", "bus", "scaling", "p_mw", "q_mvar"]


def voltage_sources(net: Any) -> dict[str, Array]:
    """The bus label, set points and slack flag of each ext_grid, gen and grid-forming converter."""
    on = [net[table].in_service.to_numpy(bool) for table in ("ext_grid", "gen")]
    forming = forming_converters(net)
    on.append(np.ones(len(forming), bool))

    def joined(dtype: type, *of_tables: Any) -> Array:
        parts = zip(of_tables, on, strict=True)
        return np.concatenate([np.broadcast_to(np.asarray(v, dtype), m.shape)[m] for v, m in parts])

    return {
        "bus": joined(int, net.ext_grid.bus, net.gen.bus, forming[:, 0]),
        "vm": joined(float, net.ext_grid.vm_pu, net.gen.vm_pu, forming[:, 1]),
        "va": np.radians(joined(float, net.ext_grid.va_degree, 0.0, 0.0)) * has_angles(net),
        "slack": joined(bool, True, net.gen.slack, True),
    }


def forming_converters(net: Any) -> Array:
    """A row of bus and voltage for each converter that is the slack of its AC side."""
    found = [np.zeros((0, 2))]
    for table in ("vsc", "vsc_stacked"):
        if len(rows := net.get(table, ())):
            rows = rows[rows.in_service.astype(bool) & (rows.control_mode_ac == "slack")]
            found.append(rows[["bus", "control_value_ac"]].to_numpy(float))
    return np.vstack(found)


def has_angles(net: Any) -> bool:
    """Whether `runpp` would apply phase shifts and the slack's angle."""
    return bool(net.get("user_pf_options", {}).get("calculate_voltage_angles", True))


def injectors(net: Any) -> pd.DataFrame:
    """Every element in service whose power is part of a bus reading.

    `bus` is a position in net.bus. Powers are the rated consumption, before `scaling`, and NaN
    where the power flow decides them.
    """
    parts = []
    for table, sign in POWER_SIGN.items():
        if not len(net.get(table, ())):
            continue
        rows = net[table][net[table].in_service.to_numpy(bool)]
        for bus, p_mw, q_mvar in _rated_powers(table, rows):
            numbers = (rows.scaling if table in _SCALED else 1.0, sign * p_mw, sign * q_mvar)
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
        sent, forward = rows.p_mw.abs(), rows.p_mw > 0
        received = sent * (1 - rows.loss_percent / 100) - rows.loss_mw
        at_from, at_to = sent.where(forward, -received), sent.mask(forward, -received)
        return [(rows.from_bus, at_from, np.nan), (rows.to_bus, at_to, np.nan)]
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
    if table in ("load", "sgen", "storage"):
        return [(rows.bus, rows.p_mw, rows.q_mvar)]
    # Converted nets bring columns such as an ext_grid's p_mw, which pandapower does not use.
    return [(rows.bus, np.nan, np.nan)]


def draws(net: Any, by_phase: bool) -> Draws:
    """With phases, each element has three legs: those of phase a come first, then b, then c."""
    whole = injectors(net)
    whole = whole.assign(label=net.bus.index[whole.bus])
    if not by_phase:
        return Draws.plain(whole)
    whole = whole.assign(is_link=False, is_uneven=whole.table.isin(ASYMMETRIC), share=1 / 3)
    for table in {"load", "sgen", *ASYMMETRIC}.intersection(whole.table):
        rows = whole.table == table
        whole.loc[rows, "is_link"] = is_delta(net[table].loc[whole.element[rows]])
    parts = []
    for number, phase in enumerate(PHASES):
        part = whole.assign(phase=number, p_mw=whole.p_mw / 3, q_mvar=whole.q_mvar / 3)
        part["to_phase"] = np.where(whole.is_link, (number + 1) % 3, -1)
        for table in ASYMMETRIC:
            rows = whole.table == table
            columns = [f"p_{phase}_mw", f"q_{phase}_mvar"]
            own = net[table].loc[whole.element[rows], columns].to_numpy(float)
            part.loc[rows, ["p_mw", "q_mvar"]] = POWER_SIGN[table] * own
        parts.append(part)
    legs = pd.concat(parts, ignore_index=True)
    return Draws(legs, legs, _onto_phases(whole.is_link.to_numpy(bool)))


def _onto_phases(in_delta: Array) -> Sparse:
    """At even voltages, a leg's power falls on its own phase and the next, turned by ∓30°."""
    turn = np.exp(1j * np.pi / 6) / np.sqrt(3)
    of_delta = turn.conjugate() * np.eye(3) + turn * np.roll(np.eye(3), 1, axis=0)
    mix = sp.kron(of_delta, sp.diags_array(1.0 * in_delta), "csr")
    mix = sp.csr_array(mix + sp.diags_array(1.0 * np.tile(~in_delta, 3)))
    mix.eliminate_zeros()
    return mix


def is_delta(rows: pd.DataFrame) -> Array:
    return np.array(
        [str(kind).strip().lower() == "delta" for kind in rows.get("type", rows.index)], bool
    )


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


def shunt_powers(net: Any, charging: bool = False) -> Array:
    """The complex power in MVA that each row of net.shunt takes at 1 p.u.

    Those that stand for a transformer's charging count only with `charging`, and then only they.
    """
    shunt = net.shunt
    power = (shunt.p_mw.to_numpy(float) + 1j * shunt.q_mvar.to_numpy(float)) * shunt.step.to_numpy()
    if "step_dependency_table" in shunt and (tabled := shunt.step_dependency_table.eq(True)).any():
        steps = net.shunt_characteristic_table.set_index(["id_characteristic", "step"])
        keys = zip(shunt.id_characteristic_table[tabled], shunt.step[tabled], strict=True)
        found = steps.reindex(list(keys)).fillna(0.0)
        power[tabled.to_numpy(bool)] = found.p_mw + 1j * found.q_mvar
    bus_kv = net.bus.vn_kv.to_numpy()[net.bus.index.get_indexer(shunt.bus)]
    ratio = np.nan_to_num(bus_kv / shunt.vn_kv.to_numpy(float), nan=1.0)
    counts = np.isfinite(np.asarray(shunt.get(CHARGING_OF, np.nan), float)) == charging
    return power * ratio**2 * (shunt.in_service.to_numpy(bool) & counts)


def shunt_power_by_bus(net: Any) -> Array:
    """The complex power in MVA that shunts and ward impedances take at each bus at 1 p.u."""
    total = np.zeros(len(net.bus), complex)
    np.add.at(total, net.bus.index.get_indexer(net.shunt.bus), shunt_powers(net))
    for wards in (net.ward, net.xward):
        if not wards.empty:
            power = (wards.pz_mw + 1j * wards.qz_mvar) * wards.in_service
            np.add.at(total, net.bus.index.get_indexer(wards.bus), power.to_numpy(complex))
    return total

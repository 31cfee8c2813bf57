"""Restating a net's transformers, where pandapower would model them wrongly and say nothing.

Each function gives the net new tables, and leaves the old ones as they are.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cvxgsp.errors import InputError, listing

_ID = "id_characteristic_table"
_NO_MAGNETISING = 1e14  # percent
_ZIGZAG = 1.1547  # pandapower's factor on a zigzag winding's zero-sequence admittance


def correct_taps(net: Any) -> None:
    _give_each_its_own_row(net)
    _correct_star_points(net)
    _require_shunt_steps(net)


def _give_each_its_own_row(net: Any) -> None:
    """pandapower looks a tap up by its table alone, and takes 1 for whatever is not there."""
    chosen: list[pd.DataFrame] = []
    for table in ("trafo", "trafo3w"):
        rows = net[table]
        if "tap_dependency_table" not in rows or not _is_true(rows.tap_dependency_table).any():
            continue
        is_tabled = _is_true(rows.tap_dependency_table)
        steps = _rows_at(net.get("trafo_characteristic_table"), rows[is_tabled], "tap_pos")
        _require(table, rows[is_tabled], steps, "tap_pos", "trafo_characteristic_table")
        steps["id_characteristic"] = sum(map(len, chosen)) + np.arange(len(steps))
        chosen.append(steps)
        net[table] = rows.assign(tap_dependency_table=rows.index.isin(steps.index))
        net[table][_ID] = steps.id_characteristic.reindex(rows.index).astype("Int64")
    if chosen:
        net["trafo_characteristic_table"] = pd.concat(chosen, ignore_index=True)


def _require_shunt_steps(net: Any) -> None:
    shunt = net.shunt
    if "step_dependency_table" in shunt and len(shunt):
        rows = shunt[_is_true(shunt.step_dependency_table) & (shunt.step != 0)]
        steps = _rows_at(net.get("shunt_characteristic_table"), rows, "step")
        _require("shunt", rows, steps, "step", "shunt_characteristic_table")


def _rows_at(characteristics: Any, elements: pd.DataFrame, position: str) -> pd.DataFrame:
    """For each element that has one, the row for its position."""
    keys = ["id_characteristic", "step"]
    if characteristics is None or _ID not in elements:
        return pd.DataFrame(columns=keys)
    wanted = elements[[_ID, position]].astype(float).set_axis(keys, axis=1).dropna()
    known = characteristics.astype(dict.fromkeys(keys, float)).drop_duplicates(keys, keep="last")
    return wanted.join(known.set_index(keys), on=keys, how="inner")


def _require(
    table: str, elements: pd.DataFrame, steps: pd.DataFrame, position: str, source: str
) -> None:
    lacking = elements[_is_true(elements.in_service) & ~elements.index.isin(steps.index)]
    if len(lacking):
        raise InputError(
            f"{table} {listing(lacking.index)} has the {position} {listing(lacking[position])}, "
            f"for which net.{source} has no row under its {_ID}; add that row, or correct the "
            f"{position}"
        )


def _correct_star_points(net: Any) -> None:
    """pandapower moves such a tap by a formula for ratios, which a missing angle turns to NaN."""
    rows = net.trafo3w
    if not len(rows) or "tap_changer_type" not in rows:
        return
    at_star = _is_true(rows.tap_at_star_point)
    is_tabled = _is_true(rows.get("tap_dependency_table", pd.Series(False, rows.index)))
    # A pure turn of phase acts the same at either end of its winding.
    is_turn = (rows.tap_changer_type == "Ideal") & ~is_tabled
    angle = rows.tap_step_degree.astype(float)
    net["trafo3w"] = rows.assign(
        tap_at_star_point=at_star & ~is_turn,
        tap_step_degree=angle.mask(at_star & angle.isna(), 0.0),
    )


def correct_zero_sequence(net: Any) -> None:
    """An earthing impedance lies in series with its winding, and carries three times its current.

    pandapower counts a third of it, and lets the magnetising branch bypass that. Its Yzn also grows
    stiffer with the net's base power. Seen from the low side, Dyn and Yzn are each one impedance to
    earth, so both are restated as a Dyn with that impedance and no magnetising branch.
    """
    needed = ["vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"]
    if not len(net.trafo) or not {"vector_group", *needed} <= set(net.trafo):
        return
    trafo = net.trafo.astype(dict.fromkeys(needed, float))
    earthing = trafo.reindex(columns=["rn_ohm", "xn_ohm"]).astype(float).fillna(0.0)
    is_earthed = earthing.any(axis=1)
    group = trafo.vector_group.astype(str).str.lower()
    if not (is_earthed | (group == "yzn")).any():
        return
    trafo[["rn_ohm", "xn_ohm"]] = 3 * earthing
    size = trafo.vk0_percent.where(trafo.vk0_percent != 0, trafo.vk_percent)
    resistance = trafo.vkr0_percent.where(trafo.vkr0_percent != 0, trafo.vkr_percent)
    leakage = resistance + 1j * np.sqrt(size**2 - resistance**2)
    of_high = trafo.si0_hv_partial * leakage
    of_low = leakage - of_high
    direction = (trafo.mag0_rx + 1j) / np.hypot(trafo.mag0_rx, 1)
    magnetising = size * trafo.mag0_percent / 100 * direction

    of_delta = of_low + of_high * magnetising / (of_high + magnetising)
    seen = of_delta.where(group == "dyn", (of_low + magnetising) / _ZIGZAG).to_numpy()
    is_restated = (group == "yzn") | ((group == "dyn") & is_earthed)
    trafo["vk0_percent"] = size.mask(is_restated, np.abs(seen))
    trafo["vkr0_percent"] = resistance.mask(is_restated, seen.real + 1e-7)  # 0 means "as vkr"
    trafo.loc[is_restated, ["vector_group", "mag0_percent"]] = "Dyn", _NO_MAGNETISING

    # A YNyn is earthed on its high side, so that side's share of the leakage grows.
    ohms = earthing.rn_ohm + 1j * earthing.xn_ohm
    added = 300 * ohms * trafo.sn_mva * trafo.parallel / trafo.vn_hv_kv**2
    share = 1 - (of_low / (leakage + added)).to_numpy().real
    trafo["si0_hv_partial"] = trafo.si0_hv_partial.mask((group == "ynyn") & is_earthed, share)
    net["trafo"] = trafo


def _is_true(flags: pd.Series) -> pd.Series:
    return flags.eq(True).fillna(False).astype(bool)

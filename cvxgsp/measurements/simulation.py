"""Noisy readings of a net's own power flow."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp import assumptions
from cvxgsp._arrays import Array, take
from cvxgsp._checks import one_of, positive, random_generator, whole
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.errors import InputError
from cvxgsp.grid.elements import PHASES
from cvxgsp.grid.model import Grid
from cvxgsp.grid.operating_point import ac_state, dc_state, typical_meter_error
from cvxgsp.grid.tables import ResultTables
from cvxgsp.measurements.kinds import KIND_NAMES, Kind
from cvxgsp.measurements.models import model_named
from cvxgsp.measurements.table import BRANCH_SIDES


@keeps_warning_filters
def simulate(
    net: Any,
    buses: int | Iterable[int] | None = None,
    *,
    model: str = "ac",
    std_dev: float | Mapping[str, float] | None = None,
    kinds: Iterable[str] | None = None,
    meters: str = "all",
    noise: bool = True,
    seed: int | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """Readings of the net's power flow with Gaussian noise, as pandapower's measurement table.

    Args:
        net: A pandapower net or a `Grid`.
        buses: The metered buses, or how many to draw at random; all by default. Buses joined by
            closed switches are metered together, since only their sum is an injection.
        model: "ac", "dc" or "3ph", the power flow that is read. "3ph" reads each `phase`.
        std_dev: The deviation of powers in MW and Mvar, or one per kind in the table's units, as
            in {"p": 1.0, "v": 0.004}. Defaults: 2% of the mean rated load or generator for
            powers, the matching current, 0.002 p.u. and 0.1°.
        kinds: Any of v, va, p, q, i, ia. By default v, p and q for AC, and p for DC.
        meters: "all" reads the bus and its end of every branch, "injection" the bus alone.
        noise: False gives exact values.
        seed: For the choice of buses and the noise.

    >>> import pandapower.networks as pn
    >>> simulate(pn.case14(), [7], model="dc").element_type.tolist()
    ['bus', 'trafo']
    """
    is_ac = model_named(model).is_ac
    one_of("meters", meters, ("all", "injection"))
    usual = ("v", "p", "q") if is_ac else ("p",)
    kinds = usual if kinds is None else [kinds] if isinstance(kinds, str) else list(kinds)
    for name in kinds:
        one_of("kinds", name, KIND_NAMES if is_ac else ("p", "va"))
    grid, rng = model_named(model).grid(net), random_generator(seed)
    metered = _metered_buses(grid, buses, rng)
    angle, magnitude = ac_state(grid) if is_ac else (dc_state(grid), np.ones(grid.n_nodes))
    results = ResultTables(grid, angle, magnitude if is_ac else None)

    places = [_at_buses(grid, metered, results, is_ac)]
    if meters == "all":
        places += _at_branch_ends(grid, metered, results.power, angle, magnitude * grid.level)
    rows: dict[str, list[Array]] = {}
    for place in places:
        for name in dict.fromkeys(kinds):
            if name in place:
                count = len(place["element"])
                deviation = meter_deviation(grid, std_dev, name, place["kv"])
                cells = (name, place["element_type"], place["element"], place[name], deviation)
                names = ("measurement_type", "element_type", "element", "value", "std_dev", "side")
                named = dict(zip(names, (*cells, place["side"]), strict=True))
                for column, cell in (
                    named | ({"phase": place["phase"]} if grid.phases > 1 else {})
                ).items():
                    dtype = None if isinstance(cell, np.ndarray | float) else object
                    rows.setdefault(column, []).append(np.full(count, cell, dtype))
    if not rows:
        raise InputError(f"kinds {list(kinds)} are not read by meters={meters!r}; add p, q or v")
    table = {column: np.concatenate(cells) for column, cells in rows.items()}
    if noise:
        table["value"] += table["std_dev"] * rng.standard_normal(len(table["value"]))
    readings = pd.DataFrame({"name": None} | table)
    readings.attrs["simulated"] = True  # so its bus labels are the net's own beyond doubt
    return readings


def _metered_buses(grid: Grid, buses: Any, rng: np.random.Generator) -> Array:
    """A mask over net.bus."""
    live = np.flatnonzero(grid.first_node >= 0)
    if buses is None:
        chosen = live
    elif isinstance(buses, Iterable):
        chosen = grid.positions("buses", buses)
    elif whole("buses", buses) <= len(live):
        chosen = rng.choice(live, buses, replace=False)
    else:
        raise InputError(f"buses is {buses}, but only {len(live)} are energised; ask for fewer")
    if not len(chosen):
        raise InputError("buses is empty; list at least one bus, or give a count")
    busbars = grid.busbar[grid.live_nodes("buses", chosen)]
    return np.isin(grid.by_bus(grid.busbar, -1), busbars)


def _phase_names(chosen: Array) -> Array:
    """For a mask over the three phases' elements."""
    return np.array(PHASES, object)[3 * np.flatnonzero(chosen) // len(chosen)]


def _at_buses(grid: Grid, metered: Array, results: ResultTables, is_ac: bool) -> dict[str, Any]:
    own = None
    if grid.bus_count.max() > 1:
        # Only the power flow's own table knows how the buses of one node share its power.
        solved = (grid.ac_power_flow if is_ac else grid.dc_power_flow)[
            "res_bus" + "_3ph" * (grid.phases > 1)
        ]
        own = np.nan_to_num([grid.column_of(solved, name) for name in ("p_mw", "q_mvar")])
        own -= [results.passive_power.real, results.passive_power.imag]
    power = results.bus_power(own)[metered]
    voltages = results.bus_voltages()
    return {
        "element_type": "bus",
        "element": grid.buses.to_numpy()[metered],
        "side": None,
        "phase": _phase_names(metered),
        "kv": grid.by_bus(grid.circuit.base_kv)[metered],
        "p": power.real,
        "q": power.imag,
        "v": voltages["vm_pu"][metered],
        "va": voltages["va_degree"][metered],
    }


def _at_branch_ends(
    grid: Grid, metered: Array, power: Array, angle: Array, magnitude: Array
) -> list[dict[str, Any]]:
    metered_node = np.zeros(grid.n_nodes, bool)
    metered_node[grid.circuit.node_of_bus[metered]] = True
    places = []
    for table, sides in BRANCH_SIDES.items():
        for side in sides:
            ends = grid.circuit.ends[table, side]
            here = take(metered_node, ends.node, False) & (
                take(grid.terminal_place, ends.terminal, -1) >= 0
            )
            if not here.any():
                continue
            node, flow = ends.node[here], power[ends.terminal[here]]
            kv = grid.circuit.base_kv[node]
            current = (flow / (np.sqrt(3) * kv * magnitude[node] * np.exp(1j * angle[node]))).conj()
            place = {
                "element_type": table,
                "element": np.tile(grid.net[table].index, grid.phases)[here],
            }
            place |= {
                "side": side,
                "phase": _phase_names(here),
                "kv": kv,
                "p": flow.real,
                "q": flow.imag,
            }
            places.append(place | {"i": np.abs(current), "ia": np.angle(current, deg=True)})
    return places


def meter_deviation(grid: Grid, std_dev: Any, name: str, kv: Array) -> Array | float:
    """Of one kind of reading, in the table's unit, from the `std_dev` that `simulate` takes."""
    given = dict(std_dev) if isinstance(std_dev, Mapping) else {"p": std_dev}
    for key in given:
        one_of("the keys of std_dev", key, KIND_NAMES)
    if given.get(name) is not None:
        return positive("std_dev", given[name])
    kind = Kind[name.upper()]
    if kind > Kind.I:
        return assumptions.VOLTMETER_ERROR if kind == Kind.V else assumptions.ANGLE_METER_ERROR
    power = typical_meter_error(grid) if given.get("p") is None else positive("std_dev", given["p"])
    return power / (np.sqrt(3) * kv) if kind == Kind.I else power

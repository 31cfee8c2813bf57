"""pandapower's measurement table: checking it, and finding where each meter sits."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array, take
from cvxgsp.errors import FAULTS_SHOWN, InputError, faults_error, listing, warn
from cvxgsp.grid.circuit import SIDES
from cvxgsp.grid.elements import ASYMMETRIC, POWER_SIGN
from cvxgsp.grid.labels import OPENDSS_CLASSES, is_named, positions_in
from cvxgsp.grid.model import Grid
from cvxgsp.measurements import units
from cvxgsp.measurements.conductors import Conductors
from cvxgsp.measurements.kinds import KIND_NAMES, Kind
from cvxgsp.measurements.magnitudes import unsigned_marks

COLUMNS = ["name", "measurement_type", "element_type", "element", "value", "std_dev", "side"]
BRANCH_SIDES = {
    table: [side for side in SIDES[table] if side != "internal"]
    for table in ("line", "trafo", "trafo3w", "impedance")
}
_READABLE_INJECTORS = ("load", "sgen", "gen", "ext_grid", "storage", "motor", *ASYMMETRIC)
_ELEMENT_TYPES = list(
    dict.fromkeys(["bus", *BRANCH_SIDES, *_READABLE_INJECTORS, *POWER_SIGN, "shunt", "switch"])
)
DEAD = "the element is out of service or cut off from any slack"
NO_VALUES = "no values"  # a key of a table's attrs: the header of a file that had no such column
_SIDE_NAMES = ["from", "to", "hv", "mv", "lv"]


@dataclass(frozen=True)
class Meters:
    """Where each row of a measurement table is read. Values play no part in this.

    Attributes:
        terminal: See `Circuit`. Negative for a row that cannot be used, as `note` explains.
        scale: Per unit (or radians) for each of the table's units, sign included.
        bus: The position in net.bus, for rows that are not on a branch.
        injector: The row of `Grid.injectors`, for a power read on one load or generator.
        leg: The row of `Grid.legs`, for the same.
        phase: 0, 1 or 2, or −1 for all. In a three-phase grid, those have the first one's places.
        between: Whether the row is a voltage between two phases, or the power of a link's element.
    """

    table: pd.DataFrame
    kind: Array
    terminal: Array
    scale: Array
    bus: Array
    injector: Array
    leg: Array
    note: Array
    phase: Array
    between: Array


def check_table(
    grid: Grid,
    measurements: Any,
    *,
    values: bool = True,
    weighted: bool = True,
    sentinels: bool = False,
) -> tuple[Meters, Array, Array]:
    """The meters, values and deviations of a table, or one error that lists all its faults.

    `values=False` ignores the value column, and `weighted=False` the std_dev column. With
    `sentinels`, a current such as -9999 passes, as a gross error for the caller to deal with.
    """
    table = _as_table(grid, measurements, ["value"] * values + ["std_dev"] * weighted)
    faults = _Faults(table)
    meters = _locate(grid, table, faults)
    value = _numbers(table, "value", faults) if values else np.zeros(len(table))
    std_dev = _numbers(table, "std_dev", faults) if weighted else np.ones(len(table))
    faults.add(np.isinf(value), "value", "is infinite; leave it empty for a missing reading")
    unweighted = ~(std_dev > 0) & ~np.isnan(value)
    faults.add(unweighted, "std_dev", "is not positive; give the meter's standard deviation")
    value = unsigned_marks(meters.kind == Kind.I, value) if sentinels else value
    signed = (meters.kind == Kind.I) & (value < -6 * np.abs(std_dev))
    faults.add(signed, "value", "is negative, but i is a magnitude; leave out the sign")
    faults.raise_if_any()
    return meters, value, std_dev


def element_labels(elements: pd.DataFrame, table: str, given: Any, source: str) -> pd.Index:
    """Index labels from indices, or else from names, whichever more of those given are."""
    if is_named(elements.index) and len(elements):
        positions = positions_in(elements.index, given)
        unknown = [repr(cell) for cell, at in zip(given, positions, strict=True) if at < 0]
        if unknown:
            raise InputError(
                f"{source}: {listing(unknown)} is not the name of a {table} in the circuit; "
                "correct or remove it"
            )
        return elements.index[positions]
    texts = [re.sub(r"(?<=\d)[.,]0+$", "", _folded(cell)) for cell in given]
    names = elements.name.map(_folded).drop_duplicates(keep=False)
    by_index = {str(label): label for label in elements.index}
    by_name = dict(zip(names, names.index, strict=True))
    # Where names are numbers too, the two may disagree, so one of them holds for all.
    first, second = sorted((by_index, by_name), key=lambda known: -sum(t in known for t in texts))
    is_doubtful = any(map(str.isdecimal, by_name))
    lookup = {
        t: label for t, label in second.items() if not (is_doubtful and t.isdecimal())
    } | first
    if unknown := [
        cell for cell, text in zip(given, texts, strict=True) if text not in lookup or not text
    ]:
        raise InputError(
            f"{source}: {listing([repr(cell) for cell in unknown])} is not an index or a unique "
            f"name in net.{table}; correct or remove it"
        )
    return pd.Index([lookup[text] for text in texts], dtype=int)


class _Faults:
    def __init__(self, table: pd.DataFrame) -> None:
        self._table = table
        self._found: list[tuple[int, str, str]] = []
        self._seen: dict[str, Array] = {}

    def add(self, rows: Array, column: str, problem: str) -> None:
        """Record a problem for the masked rows, unless their cell has one already."""
        if rows.any():
            seen = self._seen.setdefault(column, np.zeros(len(rows), bool))
            self._found += [(row, column, problem) for row in np.flatnonzero(rows & ~seen).tolist()]
            seen |= rows

    def raise_if_any(self) -> None:
        if not self._found:
            return
        lines = []
        for row, column, problem in sorted(self._found)[:FAULTS_SHOWN]:
            cell = self._table[column].iloc[row]
            shown = (
                repr(cell) if isinstance(cell, str) else "an empty cell" if _blank(cell) else cell
            )
            lines.append(f"row {self._table.index[row]}, column {column}: {shown} {problem}")
        source = self._table.attrs.get("source", "the measurement table")
        raise faults_error(source, lines, len(self._found))


def _as_table(grid: Grid, measurements: Any, numbers: list[str]) -> pd.DataFrame:
    table = grid.net.measurement if measurements is None else measurements
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"measurements must be a DataFrame like net.measurement; got {type(table).__name__}. "
            "cvxgsp.read_measurements reads one from a file"
        )
    if len(table) == 0:
        raise InputError("there are no readings; pass measurements, or fill net.measurement")
    if (
        "value" in numbers
        and NO_VALUES in table.attrs
        and table.filter(["value"]).isna().all(axis=None)
    ):
        raise InputError(
            f"{table.attrs['source']} has no column value; its header is {table.attrs[NO_VALUES]}. "
            "Add or rename the column"
        )
    needed = ["measurement_type", "element_type", "element", *numbers]
    if missing := [name for name in needed if list(table.columns).count(name) != 1]:
        raise InputError(
            f"the measurement table needs exactly one column {', '.join(missing)}; "
            f"its columns should be {', '.join(COLUMNS)}"
        )
    return table.copy() if "side" in table else table.assign(side=None)


def _locate(grid: Grid, table: pd.DataFrame, faults: _Faults) -> Meters:
    kind = np.minimum(_codes(table.measurement_type, [*KIND_NAMES, "angle"]), Kind.VA)
    faults.add(kind < 0, "measurement_type", f"is not one of {', '.join(KIND_NAMES)}")
    tables, elements = _in_table_terms(grid, table)
    element_type = _codes(tables, _ELEMENT_TYPES)
    faults.add(element_type < 0, "element_type", "is not bus, line, trafo, trafo3w, load, ...")
    terminal, bus, injector, leg = np.full((4, len(table)), -1)
    sign = np.ones(len(table))
    note = np.full(len(table), "", object)
    label = _as_float(table.element)
    side = _codes(table.side, _SIDE_NAMES)

    conductors = Conductors(grid, table, kind, faults.add)
    note[conductors.is_neutral] = "readings on a neutral conductor are not used"
    for code in np.flatnonzero(np.bincount(element_type + 1)[1:]):
        name = _ELEMENT_TYPES[code]
        rows = element_type == code
        element = _find_elements(grid, name, elements, label, rows, faults)
        if name in BRANCH_SIDES:
            faults.add(
                rows & (kind >= Kind.V), "measurement_type", "is read at a bus, not a branch"
            )
            at_side = _sides(grid, name, element, table.side, side, rows, faults)
            for option in BRANCH_SIDES[name]:
                here = rows & (at_side == _SIDE_NAMES.index(option))
                terminal[here] = conductors.at_side(here, element[here], name, option)
        elif name == "bus":
            is_current = (kind == Kind.I) | (kind == Kind.IA)
            faults.add(rows & is_current, "measurement_type", "is read on a branch, not at a bus")
            bus[rows], terminal[rows] = conductors.at_buses(rows, element[rows])
        elif name in _READABLE_INJECTORS:
            note[rows & (kind > Kind.Q)] = f"only p and q are used on a {name}"
            rows &= kind <= Kind.Q
            drawn = conductors.at_elements(rows, element[rows], name)
            terminal[rows], bus[rows], injector[rows], leg[rows] = drawn
            sign[rows] = POWER_SIGN[name]
        else:
            note[rows] = f"readings on a {name} are not modelled; give its bus's power instead"
    unplaced = np.flatnonzero(terminal < 0)
    note[unplaced[note[unplaced] == ""]] = DEAD

    kv = take(grid.circuit.base_kv, take(grid.terminal_node, terminal, -1))
    scale = np.select(
        [kind <= Kind.Q, kind == Kind.I, kind == Kind.V],
        [sign / grid.base_mva, np.sqrt(3) * kv / grid.base_mva, 1.0],
        np.pi / 180,
    )
    phase = conductors.phase
    between = conductors.between
    if (column := units.unit_column(table)) is not None:
        in_units = units.in_units(table[column], kind, scale, kv * grid.phases, phase, between)
        unfit = np.isnan(in_units) & (terminal >= 0) & (kind >= 0)
        if units.names_any(table[column]):
            faults.add(unfit, column, f"is not a unit of this reading; {units.ADVICE}")
            scale = in_units
        elif unfit.any():
            warn(f"the column {column} holds no unit, and is ignored; {units.ADVICE}")
    return Meters(table, kind, terminal, scale, bus, injector, leg, note, phase, between)


def _in_table_terms(grid: Grid, table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """The columns element_type and element, with OpenDSS's classes as the tables that hold them."""
    if not is_named(grid.net.bus.index):
        return table.element_type, table.element
    kinds = table.element_type.map(_folded).to_numpy(object)
    elements = table.element.to_numpy(object).copy()
    for kind, usual in OPENDSS_CLASSES.items():
        rows = np.flatnonzero(kinds == kind)
        # Where two classes share a name, the labels begin with the class.
        prefixed = np.array([f"{kind}.{_folded(cell)}" for cell in elements[rows]], object)
        for name in (usual, {"trafo": "trafo3w", "shunt": "impedance"}.get(usual, usual)):
            index = grid.net[name].index
            is_prefixed = index.get_indexer(prefixed) >= 0
            elements[rows[is_prefixed]] = prefixed[is_prefixed]
            is_there = positions_in(index, elements[rows]) >= 0
            kinds[rows[is_there | (name == usual)]] = name
    return pd.Series(kinds), pd.Series(elements)


def _find_elements(
    grid: Grid, name: str, cells: pd.Series, label: Array, rows: Array, faults: _Faults
) -> Array:
    """Positions in an element table, from index labels or from names."""
    elements = grid.net[name]
    position = np.full(len(rows), -1)
    if is_named(grid.net.bus.index):
        position[rows] = positions_in(elements.index, cells[rows])
        faults.add(rows & (position < 0), "element", f"is not the name of a {name} in the circuit")
        return position
    is_index = np.flatnonzero(rows & (label == np.round(label)) & (np.abs(label) < 2**62))
    position[is_index] = elements.index.get_indexer(label[is_index].astype(np.int64))
    if (rows & np.isnan(label)).any():
        names = pd.Series(np.arange(len(elements)), elements.name.map(_folded))
        names = names[names.index != ""]
        asked = cells.map(_folded)
        repeated = asked.isin(names.index[names.index.duplicated()]).to_numpy()
        faults.add(rows & repeated, "element", f"is the name of several in net.{name}; use indices")
        named = asked.map(names[~names.index.duplicated()]).fillna(-1).to_numpy(int)
        if (rows & np.isnan(label) & (named >= 0)).any():
            torn = (position >= 0) & (named >= 0) & (named != position)
            faults.add(torn, "element", f"is one {name}'s index and another's name; use indices")
            position = np.where(rows & (named >= 0), named, position)
    unknown = f"is not an index or a name in net.{name}{grid.numbering_note * (name == 'bus')}"
    faults.add(rows & (position < 0), "element", unknown)
    return position


def _sides(
    grid: Grid,
    name: str,
    element: Array,
    cells: pd.Series,
    side: Array,
    rows: Array,
    faults: _Faults,
) -> Array:
    """Each row's place among `_SIDE_NAMES`, from a side's name or from the bus at that end."""
    side = side.copy()
    unnamed = np.flatnonzero(rows & (side < 0) & (element >= 0))
    if len(unnamed):
        buses = grid.net.bus.index
        given = cells.iloc[unnamed]
        side_bus = positions_in(buses, given if is_named(buses) else _as_float(given))
        for option in BRANCH_SIDES[name]:
            end_bus = grid.net[name][f"{option}_bus"].to_numpy()[element[unnamed]]
            is_end = (side_bus >= 0) & (side_bus == buses.get_indexer(end_bus))
            side[unnamed[is_end]] = _SIDE_NAMES.index(option)
    is_known = np.isin(side, [_SIDE_NAMES.index(option) for option in BRANCH_SIDES[name]])
    options = ", ".join(BRANCH_SIDES[name])
    problem = f"is not a side of this {name}; use {options} or the bus at that end"
    faults.add(rows & (element >= 0) & ~is_known, "side", problem)
    return side


def _numbers(table: pd.DataFrame, column: str, faults: _Faults) -> Array:
    numbers = _as_float(table[column])
    if not pd.api.types.is_numeric_dtype(table[column]):
        written = ~table[column].map(_blank).to_numpy(bool)
        faults.add(np.isnan(numbers) & written, column, "is not a number; write it like 1.5")
    return numbers


def _as_float(cells: pd.Series) -> Array:
    numbers = cells if cells.dtype.kind in "fi" else pd.to_numeric(cells, errors="coerce")
    return numbers.to_numpy(float, na_value=np.nan, copy=True)


def _codes(cells: pd.Series, options: list[str]) -> Array:
    """Each cell's position among the options, whatever its case and padding; else −1."""
    codes, distinct = pd.factorize(cells.to_numpy(), size_hint=len(options))
    words = [_folded(word) for word in distinct]
    known = np.array([options.index(word) if word in options else -1 for word in words], int)
    return take(known, codes, -1)


def _folded(cell: Any) -> str:
    return "" if pd.isna(cell) else " ".join(str(cell).split()).casefold()


def _blank(cell: Any) -> bool:
    return _folded(cell) in ("", "nan")

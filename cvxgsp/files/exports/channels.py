"""Channels: what one meter reads in one direction, such as its export in kWh."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cvxgsp.errors import InputError, listing, warn
from cvxgsp.files.exports.meaning import Meaning, meaning_of
from cvxgsp.files.exports.stated import remedy
from cvxgsp.measurements import units

# The channels of Australian meters go by a letter and a number.
_CODES = {"e": "import", "b": "export", "q": "import reactive", "k": "export reactive"}


@dataclass(frozen=True)
class Channel:
    """What a file's values mean, for one column and one kind of row.

    Attributes:
        meter: The position of its row among the meters.
        name: How messages name it.
        heading: That of its column.
        direction: 1 for import, −1 for export, or 0 if its values have their own signs.
        part: What sets it apart from other channels that add up with it, such as a tariff.
        is_energy: Whether its values are energies, and not powers or other readings.
        is_counter: Whether they are cumulative, or None if only the values can tell.
        factor: Takes a value, per hour if it is an energy, to the meter's unit of power.
    """

    meter: int
    name: str
    heading: str
    direction: int
    part: str
    is_energy: bool
    is_counter: bool | None
    factor: float


class Source(NamedTuple):
    """The values of one column in one kind of row, before they are matched with a meter.

    Attributes:
        rows: The positions among the meters that its meter's name stands for.
        column: The meaning of its heading.
        cells: The meaning of the cells that name its channel.
    """

    name: str
    rows: list[int]
    heading: str
    column: Meaning
    cells: Meaning
    unit: str


def meaning_of_cells(path: Path, cells: list[tuple[str, str]]) -> Meaning:
    """The joint meaning of a row's cells in the columns of directions, each with its heading."""
    meanings = [_meaning_of_cell(cell) for _, cell in cells]
    senses = frozenset().union(*(meaning.senses for meaning in meanings))
    unit = next((meaning.unit for meaning in meanings if meaning.unit), "")
    joint = Meaning(senses, unit, " ".join(meaning.part for meaning in meanings).strip())
    is_told = joint.direction or senses & {"net", "counter", "reactive"} or joint.unit
    if cells and not is_told and any(cell for _, cell in cells):
        heading, cell = next(pair for pair in cells if pair[1])
        raise InputError(
            f"{path}: {cell!r} in the column {heading} is no known direction; say what it means, as "
            f"in {remedy(('import', f'{heading}={cell}'))}, or likewise with export or ignore"
        )
    return joint


def _meaning_of_cell(cell: str) -> Meaning:
    word = cell.casefold()
    if re.fullmatch(r"[ebqk]\d", word):
        return Meaning(frozenset(_CODES[word[0]].split()), "", word[1])
    short = {"in": "import", "+": "import", "out": "export", "-": "export"}
    return meaning_of(short.get(word, cell))


def channels_of(
    path: Path, sources: list[Source], kinds: list[str], listed_units: list[str], source: str
) -> list[Channel | None]:
    """The channel of each source, or None, with a warning, for one that is not used.

    Args:
        kinds: The measurement_type of each meter. `listed_units` has its unit, or "".
        source: How messages name the list of meters.
    """
    fits = [_best_row(one, kinds, listed_units) for one in sources]
    by_name: dict[str, list[int]] = defaultdict(list)
    by_row: dict[int, list[int]] = defaultdict(list)
    for k, (one, (row, fit)) in enumerate(zip(sources, fits, strict=True)):
        by_name[one.name].append(k)
        if fit:
            by_row[row].append(k)
    for members in by_name.values():
        if not any(fits[k][1] for k in members):
            one, row = sources[members[0]], fits[members[0]][0]
            raise InputError(
                f"{path} gives {one.name} of {source} in {one.unit or 'reactive power'}, which does "
                f"not suit its reading {kinds[row]} in {listed_units[row] or 'the default unit'}; "
                f"correct one, or pass {remedy(('unit', 'UNIT'))}"
            )
    channels: list[Channel | None] = [None] * len(sources)
    for row, members in by_row.items():
        best = max(fits[k][1] for k in members)
        suited = {k: sources[k] for k in members if fits[k][1] == best}
        for k, direction in _directions(path, suited).items():
            channels[k] = _channel(sources[k], row, direction, kinds[row], listed_units[row])
    unused = {
        _label(one): one for one, channel in zip(sources, channels, strict=True) if not channel
    }
    if unused:
        warn(
            f"{path}: the values of {listing(list(unused), 6)} are not used, since {source} has no "
            "such reading for their meter, or another column gives it better; to choose, pass "
            f"{remedy(('value', next(iter(unused.values())).heading))}"
        )
    return channels


def _label(one: Source) -> str:
    said = [
        *sorted(one.cells.senses & {"import", "export", "reactive"}),
        one.unit * (not one.column.unit),
    ]
    return " ".join(filter(None, [repr(one.heading), *said]))


def _best_row(one: Source, kinds: list[str], listed_units: list[str]) -> tuple[int, int]:
    """The row of its meter that a source suits best, and how well. Zero is not at all."""
    is_reactive = "reactive" in one.column.senses | one.cells.senses
    fits = [_fit(one.unit, is_reactive, kinds[row], listed_units[row]) for row in one.rows]
    return one.rows[fits.index(max(fits))], max(fits)


@lru_cache(maxsize=1024)
def _fit(unit: str, is_reactive: bool, kind: str, listed: str) -> int:
    """Files often give every power in kW, so that suits a q as well, though less than kvar does."""
    if unit and np.isnan(_factor(unit, listed, kind)):
        return 0
    if is_reactive or units.kind_of_power(unit) == "q":
        return 3 if kind == "q" or units.kind_of_power(listed) == "q" else 0
    if kind in ("p", "q"):
        is_apparent = unit.casefold().endswith("va")
        return 3 if kind == "p" and not is_apparent else 2
    return 3 if unit else 1


@lru_cache(maxsize=1024)
def _factor(unit: str, listed: str, kind: str) -> float:
    as_power = units.power_of_energy(listed) or listed
    return units.ratio(units.power_of_energy(unit) or unit, as_power, kind) if unit else 1.0


def _directions(path: Path, sources: dict[int, Source]) -> dict[int, int]:
    """Of one meter's sources, the direction of each that is used.

    Rows say their direction themselves. Among columns, import and export are what passes the meter,
    so they go before consumption and generation, which may not pass it.
    """
    columns = {one.heading: one.column for one in sources.values()}
    if any(meaning.senses & {"import", "export"} for meaning in columns.values()):
        behind = {"consumption", "generation"}
        has_way = {m.direction for m in columns.values() if m.senses & {"import", "export"}}
        columns = {
            heading: meaning
            for heading, meaning in columns.items()
            if meaning.senses & {"import", "export"}
            or not (meaning.senses & behind and meaning.direction in has_way)
        }
    ways = {meaning.direction for meaning in columns.values()}
    if {1, -1} <= ways:
        columns = {heading: meaning for heading, meaning in columns.items() if meaning.direction}
    elif any("net" in meaning.senses for meaning in columns.values()):
        columns = {
            heading: meaning for heading, meaning in columns.items() if "net" in meaning.senses
        }
    has_export = any(meaning.direction < 0 for meaning in columns.values())
    # Without an export beside it, a heading such as "consumption" only says where the values are.
    by_heading = {
        heading: (meaning.direction or 1) * has_export for heading, meaning in columns.items()
    }
    by_heading = _without_rivals(path, columns, by_heading)
    return {
        k: one.cells.direction or by_heading[one.heading]
        for k, one in sources.items()
        if one.heading in by_heading
    }


def _without_rivals(
    path: Path, columns: dict[str, Meaning], directions: dict[str, int]
) -> dict[str, int]:
    """Of the columns that give one quantity, the one whose heading is clearest. A tie is refused."""
    rivals: dict[tuple[int, str], list[str]] = defaultdict(list)
    for heading, meaning in columns.items():
        rivals[directions[heading], meaning.part].append(heading)

    def clarity(heading: str) -> tuple[bool, ...]:
        meaning = columns[heading]
        is_power = bool(meaning.unit) and units.power_of_energy(meaning.unit) is None
        is_understood = "unknown" not in meaning.senses
        return is_understood, "counter" not in meaning.senses, bool(meaning.direction), not is_power

    kept = {}
    for (direction, _), headings in rivals.items():
        best = [heading for heading in headings if clarity(heading) == max(map(clarity, headings))]
        if len(best) > 1:
            role = "export" if direction < 0 else "value"
            raise InputError(
                f"{path}: the columns {listing([*map(repr, best)])} seem to give the same reading; "
                f"choose one, as in {remedy((role, best[0]))}, or ignore the others"
            )
        kept[best[0]] = direction
    return kept


def _channel(one: Source, row: int, direction: int, kind: str, listed: str) -> Channel:
    senses = one.column.senses | one.cells.senses
    is_energy = units.power_of_energy(one.unit or listed) is not None
    is_counter = False if "energy" in senses else True if "counter" in senses else None
    part = f"{one.column.part} {one.cells.part}".strip()
    name = " ".join(filter(None, [one.name, {1: "import", -1: "export", 0: ""}[direction], part]))
    factor = _factor(one.unit, listed, kind)
    return Channel(row, name, one.heading, direction, part, is_energy, is_counter, factor)

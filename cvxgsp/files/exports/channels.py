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
from cvxgsp.files.exports.meaning import UNKNOWN, Meaning, meaning_of
from cvxgsp.files.exports.meter_list import MeterList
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
        is_net: Whether its values are the balance of both directions, and so may have either sign.
    """

    meter: int
    name: str
    heading: str
    direction: int
    part: str
    is_energy: bool
    is_counter: bool | None
    factor: float
    is_net: bool = False


class Source(NamedTuple):
    """The values of one column in one kind of row, before they are matched with a meter.

    Attributes:
        rows: The positions among the meters that its meter's name stands for.
        position: That of its column.
        column: The meaning of its heading.
        cells: The meaning of the cells that name its channel.
    """

    name: str
    rows: list[int]
    position: int
    heading: str
    column: Meaning
    cells: Meaning
    unit: str


@lru_cache(maxsize=1024)
def meaning_of_cells(path: Path, cells: tuple[tuple[str, str], ...]) -> Meaning:
    """The joint meaning of a row's cells in the columns of directions, each with its heading."""
    meanings = [_meaning_of_cell(cell) for _, cell in cells]
    senses = frozenset().union(*(meaning.senses for meaning in meanings))
    unit = next((meaning.unit for meaning in meanings if meaning.unit), "")
    joint = Meaning(senses, unit, " ".join(meaning.part for meaning in meanings).strip())
    is_told = joint.direction or senses & {"net", "counter", "reactive"} or joint.unit
    if cells and not is_told and any(cell for _, cell in cells):
        heading, cell = next(pair for pair in cells if pair[1])
        raise InputError(
            f"{path}: {cell!r} in the column {heading} is no known direction; say what it means, "
            f"as in {remedy(('import', f'{heading}={cell}'))}, or likewise with export or ignore"
        )
    return joint


def _meaning_of_cell(cell: str) -> Meaning:
    word = cell.casefold()
    if re.fullmatch(r"[ebqk]\d", word):
        return Meaning(frozenset(_CODES[word[0]].split()), "", word[1])
    short = {"in": "import", "+": "import", "out": "export", "-": "export"}
    return meaning_of(short.get(word, cell))


def channels_of(path: Path, sources: list[Source], meters: MeterList) -> list[Channel | None]:
    """The channel of each source, or None, with a warning, for one that is not used."""
    fits = [_best_row(one, meters) for one in sources]
    suited_names = {one.name for one, (_, fit) in zip(sources, fits, strict=True) if fit}
    by_row: dict[int, list[int]] = defaultdict(list)
    for number, (one, (row, fit)) in enumerate(zip(sources, fits, strict=True)):
        if one.name not in suited_names:
            raise InputError(
                f"{path} gives {one.name} of {meters.source} in {one.unit or 'reactive power'}, "
                f"which does not suit its reading {meters.kinds[row]} in "
                f"{meters.units[row] or 'the default unit'}; correct one, or pass "
                + f"{remedy(('unit', 'UNIT'))} or {remedy(('value', 'HEADING'))}"
            )
        if fit:
            by_row[row].append(number)
    channels: list[Channel | None] = [None] * len(sources)
    for row, numbers in by_row.items():
        best = max(fits[k][1] for k in numbers)
        suited = {k: sources[k] for k in numbers if fits[k][1] == best}
        for k, direction in _directions(path, suited, meters.is_on_branch[row]).items():
            channels[k] = _channel(path, sources[k], row, direction, meters)
    unused = [one for one, channel in zip(sources, channels, strict=True) if channel is None]
    if unused:
        warn(
            f"{path}: the values of {listing(dict.fromkeys(map(_label, unused)), 6)} are not used, "
            f"since {meters.source} has no such reading for their meter, or another column gives "
            f"it better; to choose, pass {remedy(('value', unused[0].heading))}"
        )
    return channels


def _label(one: Source) -> str:
    """Its heading, and what its rows say besides."""
    words = [repr(one.heading), *sorted(one.cells.senses & {"import", "export", "reactive"})]
    if one.unit != one.column.unit:
        words.append(f"in {one.unit}")
    return " ".join(words)


def _best_row(one: Source, meters: MeterList) -> tuple[int, int]:
    """The row of its meter that a source suits best, and how well. Zero is not at all."""
    is_reactive = "reactive" in one.column.senses | one.cells.senses
    fits = [_fit(one.unit, is_reactive, meters.kinds[row], meters.units[row]) for row in one.rows]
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


def _directions(path: Path, sources: dict[int, Source], is_on_branch: bool) -> dict[int, int]:
    """Of one meter's sources, the direction of each that is used."""
    if len(sources) == 1 and not any(
        one.column.direction or one.cells.senses for one in sources.values()
    ):
        return dict.fromkeys(sources, 0)
    columns = _worth_using({one.position: one.column for one in sources.values()})
    in_cells = [one.cells for one in sources.values()]
    if any(cells.direction for cells in in_cells) and not all(cells.senses for cells in in_cells):
        raise InputError(
            f"{path}: some rows of {next(iter(sources.values())).name} have no direction; fill it "
            f"in, or say what an empty cell means, as in {remedy(('import', 'HEADING='))}"
        )
    has_export = any(meaning.direction < 0 for meaning in columns.values())
    # On a branch, only the meter's side says which way a lone column counts.
    has_export &= len(columns) > 1 or not is_on_branch
    # Without an export beside it, a heading such as "consumption" only says where the values are.
    by_column = {k: (meaning.direction or 1) if has_export else 0 for k, meaning in columns.items()}
    headings = {one.position: one.heading for one in sources.values()}
    kept = _without_rivals(path, columns, by_column, headings)
    used = {number: one for number, one in sources.items() if one.position in kept}
    # A cell such as "Electric usage" in every row says no more than such a heading does.
    if (has_export and len(kept) > 1) or all("consumption" in cells.senses for cells in in_cells):
        return {number: by_column[one.position] for number, one in used.items()}
    return {n: one.cells.direction or by_column[one.position] for n, one in used.items()}


def _worth_using(columns: dict[int, Meaning]) -> dict[int, Meaning]:
    """Import and export pass the meter, so they go before consumption and generation, which may
    not. Both directions together go before a net value, and that goes before one direction."""
    if len(columns) == 1:
        return columns
    passing = {k for k, meaning in columns.items() if meaning.senses & {"import", "export"}}
    covered = {columns[k].direction for k in passing}
    columns = {
        k: meaning
        for k, meaning in columns.items()
        if k in passing or not meaning.direction or meaning.direction not in covered
    }
    if {1, -1} <= {meaning.direction for meaning in columns.values()}:
        return {k: meaning for k, meaning in columns.items() if meaning.direction}
    return {k: meaning for k, meaning in columns.items() if "net" in meaning.senses} or columns


def _without_rivals(
    path: Path, columns: dict[int, Meaning], directions: dict[int, int], headings: dict[int, str]
) -> set[int]:
    """Of the columns for one quantity, the one with the clearest heading. A tie is refused."""
    rivals: dict[tuple[int, str], list[int]] = defaultdict(list)
    for position, meaning in columns.items():
        rivals[directions[position], meaning.part].append(position)
    kept = set()
    for (direction, _), positions in rivals.items():
        clearest = max(_clarity(columns[k]) for k in positions)
        best = [k for k in positions if _clarity(columns[k]) == clearest]
        if len(best) > 1:
            argument = remedy(("export" if direction < 0 else "value", headings[best[0]]))
            if not direction:
                both = remedy(("import", headings[best[0]]), ("export", headings[best[1]]))
                argument += f". If they are the two directions, say which is which, as in {both}"
            raise InputError(
                f"{path}: the columns {listing([repr(headings[k]) for k in best])} seem to give "
                f"the same reading; remove all but one, or choose one, as in {argument}"
            )
        kept.add(best[0])
    return kept


@lru_cache(maxsize=1024)
def _clarity(heading: Meaning) -> tuple[bool, ...]:
    """An energy is clearer than a power, which may be the interval's peak."""
    is_power = bool(heading.unit) and units.power_of_energy(heading.unit) is None
    is_understood = UNKNOWN not in heading.senses
    return is_understood, "counter" not in heading.senses, bool(heading.direction), not is_power


def _channel(path: Path, one: Source, row: int, direction: int, meters: MeterList) -> Channel:
    listed = meters.units[row]
    senses = one.column.senses | one.cells.senses
    is_energy = units.power_of_energy(one.unit or listed) is not None
    is_counter = "energy" not in senses if senses & {"energy", "counter"} else None
    if is_counter and not is_energy:
        raise InputError(
            f"{path}: the column {one.heading} is a counter, but its unit is no energy; give one, "
            f"as in {remedy(('unit', 'kWh'))}"
        )
    is_net = "net" in senses
    # A net export counts the other way round. On a branch, the meter's side says which way.
    if is_net and senses & {"import", "export"} == {"export"} and not meters.is_on_branch[row]:
        direction = -1
    part = f"{one.column.part} {one.cells.part}".strip()
    name = " ".join(filter(None, [one.name, {1: "import", -1: "export", 0: ""}[direction], part]))
    factor = _factor(one.unit, listed, meters.kinds[row])
    return Channel(row, name, one.heading, direction, part, is_energy, is_counter, factor, is_net)

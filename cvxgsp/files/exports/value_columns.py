"""Which columns of an export hold its values, and what their headings say about those."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import NamedTuple

from cvxgsp.errors import InputError, listing, warn
from cvxgsp.files.exports.meaning import Meaning, meaning_of, split_unit, with_opposites_spelt_out
from cvxgsp.files.exports.meter_list import MeterList
from cvxgsp.files.exports.stated import VALUE_ROLES, Choices, remedy
from cvxgsp.files.measurements import index_column
from cvxgsp.files.numerals import MISSING_WORDS, is_numeral
from cvxgsp.files.sheets import Sheet

DIRECTED = frozenset({"import", "export", "consumption", "generation", "net"})
OF_QUALITY = frozenset({"quality", "valid", "invalid", "estimated"})
_OF_VALUES = DIRECTED | {"value", "counter"}
_WITH_VALUES = _OF_VALUES | {"reactive", "tariff", "period", "hour", "channel", "meter"}
_BREAK = re.compile(r"[\s_:/|(\[.-]+")


class ValueColumn(NamedTuple):
    """A column of numbers.

    Attributes:
        meter: The meter that its heading names, or None.
        meaning: That of the rest of its heading.
    """

    position: int
    meter: str | None
    meaning: Meaning


def is_value_heading(heading: str) -> bool:
    """Whether the heading says that its column holds readings."""
    meaning = meaning_of(heading)
    return bool(meaning.unit or (meaning.senses <= _WITH_VALUES and meaning.senses & _OF_VALUES))


def holds_numbers(sheet: Sheet, position: int) -> bool:
    """Whether some of a column's cells are numbers."""
    return any(map(is_numeral, sheet.sample(position)))


def meter_in_heading(heading: str, meters: MeterList) -> tuple[str, Meaning] | None:
    """For a heading such as "A1 export [kWh]", the meter's name and the meaning of the rest."""
    if meters.knows(heading):
        return heading, meaning_of("")
    bare, unit = split_unit(heading)
    if unit and meters.knows(bare):
        return bare, meaning_of(unit)
    name_first = [
        (heading[: gap.start()], heading[gap.start() :]) for gap in _BREAK.finditer(heading)
    ]
    name_last = [
        (bare[gap.end() :], f"{bare[: gap.end()]} {unit}") for gap in _BREAK.finditer(bare)
    ]
    # The longest name goes first, since "Pump 1" may be a meter as well as "Pump".
    for name, rest in [*reversed(name_first), *name_last]:
        meaning = meaning_of(rest)
        is_understood = meaning.senses <= _WITH_VALUES | OF_QUALITY
        if is_understood and (meaning.senses or meaning.unit) and meters.has_name(name):
            return name, meaning
    return None


def columns_of_meters(sheet: Sheet, meters: MeterList, positions: list[int]) -> list[ValueColumn]:
    """Those of these columns whose headings name meters. Some may hold a meter's flags."""
    columns = []
    for position in sorted(positions):
        named = sheet.header[position] and meter_in_heading(sheet.header[position], meters)
        if named:
            columns.append(ValueColumn(position, *named))
    rows = meters.rows([str(column.meter) for column in columns])
    return [column for column, known in zip(columns, rows, strict=True) if known]


def columns_of_values(
    choices: Choices, free: list[int], meters: MeterList | None
) -> list[ValueColumn]:
    """Those that the user has stated, or else those with fitting headings, or else the only one."""
    sheet = choices.sheet
    told = choices.columns(*VALUE_ROLES)
    told += [k for k in free if choices.traits.get(k) in ("counter", "energy")]
    headed = [k for k in free if is_value_heading(sheet.header[k]) and _may_be_numbers(sheet, k)]
    if told:
        # Only the other direction need not be stated too.
        ways = {as_stated(_column(sheet, k), choices).meaning.direction or 1 for k in told}
        headed = [k for k in headed if meaning_of(sheet.header[k]).direction not in {0, *ways}]
    positions = sorted({*told, *headed}) or [_only_numbers(sheet, free, meters)]
    headings = with_opposites_spelt_out([sheet.header[k] for k in positions])
    pairs = zip(positions, headings, strict=True)
    return [ValueColumn(position, None, meaning_of(heading)) for position, heading in pairs]


def as_stated(column: ValueColumn, choices: Choices) -> ValueColumn:
    """The column with the meaning that the user's role and trait give it."""
    role = choices.roles.get(column.position)
    trait = choices.traits.get(column.position)
    meaning = column.meaning
    if role in ("import", "export"):
        meaning = replace(meaning, senses=(meaning.senses - DIRECTED) | {role})
    if role is not None and len(choices.columns(role)) > 1 and column.meter is None:
        meaning = replace(meaning, part=choices.sheet.heading(column.position))
    if trait in ("counter", "energy"):
        meaning = replace(meaning, senses=(meaning.senses - {"counter"}) | {trait})
    return column._replace(meaning=meaning)


def _column(sheet: Sheet, position: int) -> ValueColumn:
    return ValueColumn(position, None, meaning_of(sheet.header[position]))


def _may_be_numbers(sheet: Sheet, position: int) -> bool:
    """Whether a column is empty, or has a cell that begins like a number or a formula."""
    cells = [cell for cell in sheet.sample(position) if cell.casefold() not in MISSING_WORDS]
    return not cells or any(re.match(r"=|[-+−']*[.,]?\d", cell) for cell in cells)


def _only_numbers(sheet: Sheet, free: list[int], meters: MeterList | None) -> int:
    """The one column whose numbers vary. It is refused if there are several, or none."""
    index = index_column(sheet)
    numeric = [k for k in free if k != index and holds_numbers(sheet, k)]
    varying = [k for k in numeric if len(sheet.sample(k)) > 1] or numeric
    if not varying:
        raise InputError(
            f"{sheet.path} has no column value, and no other with numbers; add one, or name it, "
            f"as in {remedy(('value', 'HEADING'))}"
        )
    headings = [sheet.heading(k) for k in varying]
    argument = remedy(("value", headings[0]))
    if len(varying) > 1:
        no_meter = "" if meters is None else f"{headings[0]!r} is no meter of {meters.source}, and "
        raise InputError(
            f"{sheet.path}: {no_meter}none of {listing([*map(repr, headings)], 6)} is known to "
            f"hold the values; rename them, or say which it is, as in {argument}"
            + ("" if meters is None else meters.advice)
        )
    warn(
        f"{sheet.path}: the column {headings[0]} is taken to hold the values, since no other "
        f"could; if that is right, say so with {argument}"
    )
    return varying[0]

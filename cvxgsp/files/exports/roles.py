"""The role of each column of an export: as the user states it, by its heading, or by its cells."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from cvxgsp.errors import InputError, listing, warn
from cvxgsp.files.exports.meaning import UNKNOWN, Meaning, meaning_of, split_unit
from cvxgsp.files.exports.meter_list import MeterList
from cvxgsp.files.exports.stated import VALUE_ROLES, WHEN_ROLES, Choices, remedy
from cvxgsp.files.exports.time_columns import TimeColumns, no_time_column, time_columns
from cvxgsp.files.measurements import index_column
from cvxgsp.files.numerals import MISSING_WORDS, is_numeral
from cvxgsp.files.sheets import Sheet
from cvxgsp.measurements import units

_DIRECTED = ("import", "export", "consumption", "generation", "net")
_OF_VALUES = ("value", "counter", *_DIRECTED)
_BESIDE_VALUES = ("reactive", "tariff", "period", "hour", "channel", "meter")
_OF_QUALITY = ("quality", "valid", "invalid", "estimated")
_BREAK = re.compile(r"[\s_:/|(\[.-]+")
_NOTHING = meaning_of("")


class ValueColumn(NamedTuple):
    """A column of numbers.

    Attributes:
        meter: The meter that its heading names, or None.
        meaning: That of the rest of its heading.
    """

    position: int
    meter: str | None
    meaning: Meaning


@dataclass(frozen=True)
class Roles:
    """Columns go by their positions.

    Attributes:
        quality: For each column of flags, the columns of values that it is about.
    """

    time: TimeColumns
    values: list[ValueColumn]
    meter: int | None
    unit: int | None
    multipliers: list[int]
    directions: list[int]
    quality: dict[int, list[int]]

    @property
    def is_wide(self) -> bool:
        """Whether the headings name the meters."""
        return self.values[0].meter is not None


def is_value_heading(heading: str) -> bool:
    """Whether the heading says that its column holds readings."""
    meaning = meaning_of(heading)
    if meaning.unit:
        return True
    return meaning.is_only(*_OF_VALUES, *_BESIDE_VALUES) and not meaning.senses.isdisjoint(
        _OF_VALUES
    )


def meter_in_heading(heading: str, meters: MeterList) -> tuple[str, Meaning] | None:
    """For a heading such as "A1 export [kWh]", the meter's name and the meaning of the rest."""
    if meters.knows(heading):
        return heading, _NOTHING
    name, unit = split_unit(heading)
    if unit and meters.knows(name):
        return name, meaning_of(unit)
    for gap in _BREAK.finditer(heading):
        before, after = heading[: gap.start()], heading[gap.end() :]
        for name, rest in (
            (before, heading[gap.start() :]),
            (after, before),
            (split_unit(after)[0], f"{before} {unit}"),
        ):
            meaning = meaning_of(rest)
            is_about_values = meaning.senses or meaning.unit
            if (
                is_about_values
                and meaning.senses <= {*_OF_VALUES, *_BESIDE_VALUES, *_OF_QUALITY}
                and meters.has_name(name)
            ):
                return name, meaning
    return None


def roles_of(choices: Choices, meters: MeterList | None, described: set[int]) -> Roles:
    """Give every column a role, and name in a warning those that get none.

    Args:
        meters: None for a measurement file, whose `described` columns say what each row reads.
    """
    sheet = choices.sheet
    free = [k for k in range(len(sheet.header)) if k not in choices.roles and k not in described]

    def take(positions: Iterable[int]) -> list[int]:
        taken = list(positions)
        free[:] = sorted({*free} - {*taken})
        return taken

    in_headings = {}
    if meters is not None and not choices.columns("meter"):
        in_headings = _meters_in_headings(
            sheet, meters, free + choices.columns(*VALUE_ROLES, "quality")
        )
        if _names_meters_by_row(sheet, meters, [k for k in free if k not in in_headings]):
            in_headings = {}
    take(in_headings)
    time = time_columns(sheet, free, {k: choices.roles[k] for k in choices.columns(*WHEN_ROLES)})
    if not time.has_times and in_headings and (0 in free or len(in_headings) > 1):
        time = time.or_first()
        in_headings.pop(0, None)
    if not time.has_times:
        raise no_time_column(sheet)
    take([*time.roles, *time.spare])

    meter = choices.columns("meter")
    if meters is not None and not meter and not in_headings:
        meter = take(_meter_column(sheet, meters, free))
    flags = choices.columns("quality") + take(k for k in free if _holds_flags(sheet, k))
    flags += [k for k, (_, meaning) in in_headings.items() if meaning.senses & {*_OF_QUALITY}]
    unit = choices.columns("unit") or take(_unit_column(sheet, free))
    multipliers = choices.columns("multiplier") or take(
        k for k in free if _holds_multipliers(sheet, k)
    )
    directions = choices.columns("direction") or take(
        k for k in free if _holds_directions(sheet, k)
    )

    values = [ValueColumn(k, *named) for k, named in in_headings.items() if k not in flags]
    values = [_as_stated(column, choices) for column in values or _value_columns(choices, free)]
    if not values:
        raise _no_values(sheet, meters, free)
    take(column.position for column in values)
    _warn_of_unused(sheet, free, meters if in_headings else None)
    return Roles(
        time=time,
        values=values,
        meter=next(iter(meter), None),
        unit=next(iter(unit), None),
        multipliers=multipliers,
        directions=directions,
        quality={k: _flagged_by(k, flags, values, in_headings) for k in flags},
    )


def _meters_in_headings(
    sheet: Sheet, meters: MeterList, positions: list[int]
) -> dict[int, tuple[str, Meaning]]:
    named = {k: meter_in_heading(sheet.header[k], meters) for k in positions if sheet.header[k]}
    pairs = {position: pair for position, pair in sorted(named.items()) if pair is not None}
    rows = meters.rows([name for name, _ in pairs.values()])
    return {position: pairs[position] for position, known in zip(pairs, rows, strict=True) if known}


def _names_meters_by_row(sheet: Sheet, meters: MeterList, positions: list[int]) -> bool:
    """Whether these columns have meters and values, so that another heading names a meter by chance."""
    headed = [k for k in positions if meaning_of(sheet.header[k]).is_only("meter", "id")]
    has_meters = any(any(map(meters.has_name, sheet.sample(k))) for k in headed)
    return has_meters and any(is_value_heading(sheet.header[k]) for k in positions)


def _holds_numbers(sheet: Sheet, position: int) -> bool:
    """Whether some cell is a number."""
    return any(map(is_numeral, sheet.sample(position)))


def _meter_column(sheet: Sheet, meters: MeterList, free: list[int]) -> list[int]:
    """A file may give both a meter's number and that of its connection, so the list decides."""
    headed = [k for k in free if meaning_of(sheet.header[k]).is_only("meter", "id")]

    def share(position: int) -> float:
        cells = sheet.sample(position)
        is_known = meters.knows if position in headed else meters.has_name
        return sum(map(is_known, cells)) / max(len(cells), 1)

    others = [k for k in free if k not in headed and not is_value_heading(sheet.header[k])]
    others = [k for k in others if k != index_column(sheet)]
    best = max([*reversed(headed), *others], key=share, default=None)
    if best is not None and share(best) > (0 if best in headed else 0.5):
        return [best]
    # Its names are then refused, unless it is only a number for each row.
    return [k for k in headed if 0 < len(sheet.sample(k, len(sheet))) < max(len(sheet), 2)][-1:]


def _unit_column(sheet: Sheet, free: list[int]) -> list[int]:
    """One that is headed so, or else one that holds units. A lone letter may be a flag or a phase."""
    for position in free:
        heading = meaning_of(sheet.header[position])
        is_headed = "unit" in heading.senses and heading.is_only("unit", "value", "channel")
        if is_headed and not _holds_numbers(sheet, position):
            return [position]
    for position in free:
        cells = sheet.sample(position)
        has_power = any(units.kind_of_power(cell) and len(cell) > 1 for cell in cells)
        if has_power and all(map(units.is_unit, cells)):
            return [position]
    return []


def _holds_multipliers(sheet: Sheet, position: int) -> bool:
    meaning = meaning_of(sheet.header[position])
    return "multiplier" in meaning.senses and meaning.is_only(
        "multiplier", "meter", "channel", "unit"
    )


def _holds_directions(sheet: Sheet, position: int) -> bool:
    """Under a heading that is not clear, the cells must name directions or counters."""
    cells = sheet.sample(position)
    meanings = [meaning_of(cell) for cell in cells]
    heading = meaning_of(sheet.header[position])
    telling = [
        meaning for meaning in meanings if meaning.senses & {*_DIRECTED, "counter", "reactive"}
    ]
    if "direction" in heading.senses and heading.is_only("direction", "value", "channel", "id"):
        return bool(telling) or len(cells) > 1
    if heading.senses & {"channel", "direction", "import", "export"} and not heading.unit:
        return bool(telling) or (
            bool(cells) and all(re.fullmatch(r"[EBQK]\d", cell) for cell in cells)
        )
    return (
        bool(cells) and len(telling) == len(cells) and all(UNKNOWN not in m.senses for m in telling)
    )


def _holds_flags(sheet: Sheet, position: int) -> bool:
    meaning = meaning_of(sheet.header[position])
    if meaning.unit:
        return False
    return bool(meaning.senses & {"quality", "valid"}) or meaning.is_only(*_OF_QUALITY, "id")


def _value_columns(choices: Choices, free: list[int]) -> list[ValueColumn]:
    """Those that the user has stated, or else those with fitting headings, or else the only one."""
    sheet = choices.sheet
    stated = {k: role for k, role in choices.roles.items() if role in VALUE_ROLES}
    told = [k for k in free if choices.traits.get(k) in ("counter", "energy")]
    headed = [k for k in free if is_value_heading(sheet.header[k]) and _is_numeric(sheet, k)]
    if stated or told:
        # The other direction need not be stated too.
        ways = {meaning_of(sheet.header[k]).direction for k in told}
        ways |= {-1 if role == "export" else 1 for role in stated.values()}
        headed = [k for k in headed if meaning_of(sheet.header[k]).direction not in {0, *ways}]
        positions = [*stated, *told, *(k for k in headed if k not in told)]
    else:
        positions = headed or _by_content(sheet, free)
    headings = _with_spanish_spelt_out([sheet.header[k] for k in sorted(positions)])
    pairs = zip(sorted(positions), headings, strict=True)
    return [ValueColumn(position, None, meaning_of(heading)) for position, heading in pairs]


def _with_spanish_spelt_out(headings: list[str]) -> list[str]:
    """AE is the energy that enters where it stands beside AS, and the export beside AI."""
    bare = [split_unit(heading)[0].upper() for heading in headings]
    for pair in (("AE", "AS"), ("AI", "AE")):
        if {*pair} <= {*bare}:
            ways = dict(zip(pair, ("import", "export"), strict=True))
            pairs = zip(bare, headings, strict=True)
            return [ways[name] + text[2:] if name in ways else text for name, text in pairs]
    return headings


def _is_numeric(sheet: Sheet, position: int) -> bool:
    cells = [cell for cell in sheet.sample(position) if cell.casefold() not in MISSING_WORDS]
    return not cells or any(re.match(r"[-+−=']*[.,]?\d", cell) for cell in cells)


def _by_content(sheet: Sheet, free: list[int]) -> list[int]:
    numeric = [k for k in free if k != index_column(sheet) and _holds_numbers(sheet, k)]
    varying = [k for k in numeric if len(sheet.sample(k)) > 1] or numeric
    if len(varying) != 1:
        return []
    heading = sheet.heading(varying[0])
    warn(
        f"{sheet.path}: the column {heading} is taken to hold the values, since no other could; "
        f"if that is right, say so with {remedy(('value', heading))}"
    )
    return varying


def _as_stated(column: ValueColumn, choices: Choices) -> ValueColumn:
    """The column with the meaning that the user's role and trait give it."""
    role = choices.roles.get(column.position)
    trait = choices.traits.get(column.position)
    meaning = column.meaning
    if role in ("import", "export"):
        meaning = replace(meaning, senses=meaning.senses - {*_DIRECTED} | {role})
    if role is not None and list(choices.roles.values()).count(role) > 1 and column.meter is None:
        meaning = replace(meaning, part=choices.sheet.heading(column.position))
    if trait in ("counter", "energy"):
        meaning = replace(meaning, senses=meaning.senses - {"counter"} | {trait})
    return column._replace(meaning=meaning)


def _flagged_by(
    position: int,
    flags: list[int],
    values: list[ValueColumn],
    in_headings: dict[int, tuple[str, Meaning]],
) -> list[int]:
    """The values of the meter that a column of flags names. Otherwise those since the last column
    of flags, if every run of values has its own, and else all."""
    if position in in_headings:
        name, meaning = in_headings[position]
        named = [column for column in values if column.meter == name]
        return [c.position for c in named if meaning.direction in (0, c.meaning.direction)]
    everywhere = [column.position for column in values]
    if not any(min(flags) < k < max(flags) for k in everywhere):
        return everywhere
    if min(flags) < min(everywhere):  # the flags stand before their values
        return [k for k in everywhere if max((f for f in flags if f < k), default=-1) == position]
    return [k for k in everywhere if min((f for f in flags if f > k), default=-1) == position]


def _no_values(sheet: Sheet, meters: MeterList | None, free: list[int]) -> InputError:
    numeric = [sheet.heading(k) for k in free if _holds_numbers(sheet, k)]
    if not numeric:
        return InputError(f"{sheet.path} has no column value, and no other with numbers; add one")
    as_meters = ""
    if meters is not None:
        as_meters = (
            f"column {listing([*map(repr, numeric[:1])])} is no meter of {meters.source}, and "
        )
    return InputError(
        f"{sheet.path}: {as_meters}none of {listing([*map(repr, numeric)], 6)} is known to hold the "
        f"values; rename them, or say which it is, as in {remedy(('value', numeric[0]))}"
    )


def _warn_of_unused(sheet: Sheet, free: list[int], meters: MeterList | None) -> None:
    """`meters` is given if the other headings name meters."""
    unused = [
        sheet.heading(k)
        for k in free
        if sheet.header[k] or sheet.cells[:, k].any()
        if k != index_column(sheet)
    ]
    if unused:
        no_meter = "" if meters is None else f" is no meter of {meters.source} and"
        warn(
            f"{sheet.path}: the column {listing([*map(repr, unused)], 30)}{no_meter} has no role, "
            f"so it is not used; give it one, or pass {remedy(('ignore', unused[0]))}"
        )

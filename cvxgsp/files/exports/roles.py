"""The role of each column of an export: as the user states it, by its heading, or by its cells."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass

from cvxgsp.errors import listing, warn
from cvxgsp.files.exports.meaning import UNKNOWN, meaning_of, with_opposites_spelt_out
from cvxgsp.files.exports.meter_list import MeterList
from cvxgsp.files.exports.quality import are_flags
from cvxgsp.files.exports.stated import VALUE_ROLES, WHEN_ROLES, Choices, remedy
from cvxgsp.files.exports.time_columns import TimeColumns, no_time_column, time_columns
from cvxgsp.files.exports.value_columns import (
    DIRECTED,
    OF_QUALITY,
    ValueColumn,
    as_stated,
    columns_of_meters,
    columns_of_values,
    holds_numbers,
    is_value_heading,
)
from cvxgsp.files.measurements import index_column
from cvxgsp.files.sheets import Sheet
from cvxgsp.measurements import units


@dataclass(frozen=True)
class Roles:
    """Columns go by their positions.

    Attributes:
        quality: For each column of flags, the columns of values that it is about.
        own_units: For each column of values, its column of units, if each has its own.
    """

    time: TimeColumns
    values: list[ValueColumn]
    meter: int | None
    unit: int | None
    multipliers: list[int]
    directions: list[int]
    quality: dict[int, list[int]]
    own_units: dict[int, int]

    @property
    def is_wide(self) -> bool:
        """Whether the headings name the meters."""
        return self.values[0].meter is not None


def roles_of(choices: Choices, meters: MeterList | None, described: set[int]) -> Roles:
    """Give every column a role, and name in a warning those that get none.

    Args:
        meters: None for a measurement file, whose `described` columns say what each row reads.
    """
    sheet = choices.sheet
    free = [k for k in range(len(sheet.header)) if k not in choices.roles and k not in described]

    def take(positions: list[int]) -> list[int]:
        free[:] = sorted({*free} - {*positions})
        return positions

    def take_those_that(holds: Callable[[Sheet, int], bool]) -> list[int]:
        return take([position for position in free if holds(sheet, position)])

    of_meters = [] if meters is None else _wide_columns(choices, meters, free)
    take([column.position for column in of_meters])
    time = time_columns(sheet, free, {k: choices.roles[k] for k in choices.columns(*WHEN_ROLES)})
    if not time.has_times and of_meters and (0 in free or len(of_meters) > 1):
        time = time.or_first()
        of_meters = [column for column in of_meters if column.position != 0]
    if not time.has_times:
        raise no_time_column(sheet)
    take([*time.roles, *time.spare])

    meter = choices.columns("meter")
    if meters is not None and not meter and not of_meters:
        meter = take(_meter_column(sheet, meters, free))
    flags = choices.columns("quality") + take_those_that(_holds_flags)
    flags += [column.position for column in of_meters if column.meaning.senses & OF_QUALITY]
    unit = choices.columns("unit") or take(_unit_column(sheet, free))
    multipliers = choices.columns("multiplier") or take_those_that(_holds_multipliers)
    directions = choices.columns("direction") or take_those_that(_holds_directions)
    values = [column for column in of_meters if column.position not in flags]
    values = values or columns_of_values(choices, free, meters)
    used = take([column.position for column in values])
    own_units = {} if choices.columns("unit") else _own_units(sheet, used, free + unit)
    take([*own_units.values()])
    without_meter = [k for k in choices.columns(*VALUE_ROLES) if k not in used]
    _warn_of_unused(sheet, free + without_meter, meters if of_meters else None)
    return Roles(
        time=time,
        values=[as_stated(column, choices) for column in values],
        meter=next(iter(meter), None),
        unit=next(iter(unit), None),
        multipliers=multipliers,
        directions=directions,
        quality={k: _flagged_by(k, flags, values, of_meters) for k in flags},
        own_units=own_units,
    )


def _wide_columns(choices: Choices, meters: MeterList, free: list[int]) -> list[ValueColumn]:
    """The columns that meters head. If the rows name the meters, a heading does so by chance."""
    sheet = choices.sheet
    if choices.columns("meter"):
        return []
    columns = columns_of_meters(sheet, meters, free + choices.columns(*VALUE_ROLES, "quality"))
    others = {*free} - {column.position for column in columns}
    names = [cell for k in others if _is_meter_heading(sheet, k) for cell in sheet.sample(k)]
    has_values = any(is_value_heading(sheet.header[k]) for k in others)
    return [] if has_values and any(map(meters.has_name, names)) else columns


def _is_meter_heading(sheet: Sheet, position: int) -> bool:
    return meaning_of(sheet.header[position]).is_only("meter", "id")


def _meter_column(sheet: Sheet, meters: MeterList, free: list[int]) -> list[int]:
    """A file may give both a meter's number and that of its connection, so the list decides."""
    index = index_column(sheet)
    headed = [k for k in free if _is_meter_heading(sheet, k)]
    others = [
        k for k in free if k not in [*headed, index] and not is_value_heading(sheet.header[k])
    ]

    def share_known(position: int) -> float:
        cells = sheet.sample(position)
        is_known = meters.knows if position in headed else meters.has_name
        return sum(map(is_known, cells)) / max(len(cells), 1)

    best = max([*reversed(headed), *others], key=share_known, default=None)
    if best is not None and share_known(best) > (0 if best in headed else 0.5):
        return [best]
    # Such a column's names will be refused. One that only numbers the rows names no meters.
    named = [k for k in headed if 0 < len(sheet.sample(k, len(sheet) + 1)) < max(len(sheet), 2)]
    return named[-1:]


def _unit_column(sheet: Sheet, free: list[int]) -> list[int]:
    """One that is headed so, or else one that holds units. A lone W may be a flag."""
    for position in free:
        heading = meaning_of(sheet.header[position])
        is_headed = "unit" in heading.senses and heading.is_only("unit", "value", "channel")
        if is_headed and not holds_numbers(sheet, position):
            return [position]
    for position in free:
        cells = sheet.sample(position)
        has_power = any(units.kind_of_power(cell) and len(cell) > 1 for cell in cells)
        if has_power and all(map(units.is_unit, cells)):
            return [position]
    return []


def _own_units(sheet: Sheet, values: list[int], free: list[int]) -> dict[int, int]:
    """For several columns of values, the column of units that follows each, if all have one."""
    following = {position: position + 1 for position in values}
    have_units = all(k in free and _unit_column(sheet, [k]) for k in following.values())
    return following if len(values) > 1 and have_units else {}


def _holds_multipliers(sheet: Sheet, position: int) -> bool:
    heading = meaning_of(sheet.header[position])
    is_about_meter = heading.is_only("multiplier", "exponent", "meter", "channel", "unit")
    return bool(heading.senses & {"multiplier", "exponent"}) and is_about_meter


def _holds_directions(sheet: Sheet, position: int) -> bool:
    """The less the heading says, the more of the cells must name a direction or a counter."""
    cells = sheet.sample(position)
    if not cells:
        return False
    heading = meaning_of(sheet.header[position])
    senses = [meaning_of(cell).senses for cell in with_opposites_spelt_out(cells)]
    telling = [said for said in senses if said & {*DIRECTED, "counter", "reactive"}]
    if "direction" in heading.senses and heading.is_only("direction", "value", "channel", "id"):
        return bool(telling) or len(cells) > 1
    if heading.senses & {"channel", "direction", "import", "export"} and not heading.unit:
        return bool(telling) or all(re.fullmatch(r"[EBQK]\d", cell) for cell in cells)
    is_spelt_out = all(len(cell) > 1 for cell in cells)
    return (
        is_spelt_out and len(telling) == len(cells) and not any(UNKNOWN in said for said in telling)
    )


def _holds_flags(sheet: Sheet, position: int) -> bool:
    heading = meaning_of(sheet.header[position])
    if heading.unit:
        return False
    is_headed = heading.senses & {"quality", "valid"} or heading.is_only(*OF_QUALITY)
    return bool(is_headed) or are_flags(sheet.sample(position))


def _flagged_by(
    position: int, flags: list[int], values: list[ValueColumn], of_meters: list[ValueColumn]
) -> list[int]:
    """The columns of values that a column of flags is about.

    Those are the values of the meter that it names. If columns of flags and of values alternate,
    they are its neighbours. Otherwise they are all.
    """
    for named in of_meters:
        if named.position == position:
            same = [column for column in values if column.meter == named.meter]
            return [c.position for c in same if named.meaning.direction in (0, c.meaning.direction)]
    everywhere = [column.position for column in values]
    if not any(min(flags) < k < max(flags) for k in everywhere):
        return everywhere
    if min(flags) < min(everywhere):
        following = min([k for k in flags if k > position], default=max(everywhere) + 1)
        return [k for k in everywhere if position < k < following]
    preceding = max([k for k in flags if k < position], default=-1)
    return [k for k in everywhere if preceding < k < position]


def _warn_of_unused(sheet: Sheet, free: list[int], meters: MeterList | None) -> None:
    """`meters` is given if the other headings name meters."""
    filled = [k for k in free if sheet.header[k] or sheet.cells[:, k].any()]
    index = index_column(sheet) if filled else None
    unused = [sheet.heading(k) for k in filled if k != index]
    if unused:
        no_meter = "" if meters is None else f" is no meter of {meters.source} and"
        warn(
            f"{sheet.path}: the column {listing([*map(repr, unused)], 30)}{no_meter} has no role, "
            f"so it is not used; give it one, or pass {remedy(('ignore', unused[0]))}"
        )

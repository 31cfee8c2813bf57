"""Whose values a sheet holds: the meter, the direction and the unit of each."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import FAULTS_SHOWN, InputError, faults_error, listing
from cvxgsp.files.archives import bare_name
from cvxgsp.files.exports import titles
from cvxgsp.files.exports.channels import Source, meaning_of_cells
from cvxgsp.files.exports.meaning import with_opposites_spelt_out, with_unit_symbols
from cvxgsp.files.exports.meter_list import MeterList
from cvxgsp.files.exports.roles import Roles
from cvxgsp.files.exports.stated import Choices, remedy
from cvxgsp.files.sheets import Sheet
from cvxgsp.files.times import distinct_rows
from cvxgsp.measurements import units


class Named(NamedTuple):
    """The meters that a sheet names.

    Attributes:
        of_row: Each row's position among the names. If the headings name the meters, it is zero,
            and there is a name for each column of values.
        rows: For each name, its positions in the table of meters.
    """

    of_row: Array
    names: list[str]
    rows: list[list[int]]


def named_meters(sheet: Sheet, roles: Roles, meters: MeterList) -> Named:
    """From the headings, from a column, or else for the whole file."""
    if roles.meter is not None:
        return _in_column(sheet, roles.meter, meters)
    of_row = np.zeros(len(sheet), np.int32)
    if roles.is_wide:
        names = [str(column.meter) for column in roles.values]
        return Named(of_row, names, meters.rows(names))
    name = titles.meter_in(sheet, meters)
    if name is not None:
        return Named(of_row, [name], meters.rows([name]))
    listed = meters.table.reindex(columns=["name"]).name.dropna().astype(str).unique()
    if len(listed) == 1:
        titles.warn_of_unlisted_meter(sheet, meters)
    if len(meters.table) == 1:
        return Named(of_row, [next(iter(listed), "the meter")], [[0]])
    if len(listed) == 1 and len(meters.rows([listed[0]])[0]) == len(meters.table):
        return Named(of_row, [listed[0]], meters.rows([listed[0]]))
    heading = sheet.heading(roles.values[0].position)
    argument = remedy(("meter", next(iter(listed), "NAME")))
    raise InputError(
        f"{sheet.path}: column {heading!r} is no meter of {meters.source}, and nothing says which "
        f"meter the file is of; give its name or its column, as in {argument}{meters.advice}"
    )


def sources_of(
    choices: Choices, roles: Roles, named: Named, meters: pd.DataFrame
) -> tuple[list[Source], Array]:
    """A source for each kind of row and each column of values, and each value's position there."""
    sheet = choices.sheet
    naming = [
        k for k in (roles.unit, *roles.own_units.values(), *roles.directions) if k is not None
    ]
    kind_of_row, first_rows = distinct_rows([named.of_row, *(sheet.cells[:, k] for k in naming)])
    firsts = sheet.take(first_rows)
    unit_cells = [""] * len(firsts) if roles.unit is None else list(firsts.texts(roles.unit))
    unit_cells = [with_unit_symbols(cell) for cell in unit_cells]
    own_cells = {position: list(firsts.texts(k)) for position, k in roles.own_units.items()}
    # Beside several columns of values, a column of units cannot be about them all.
    is_unit_first = len(roles.values) == 1 or roles.unit in choices.roles
    of_file = _unit_of_file(sheet, meters)
    is_power = meters.measurement_type.astype(str).str.casefold().isin(["p", "q"]).tolist()
    kinds = zip(
        named.of_row[first_rows], unit_cells, _direction_cells(choices, roles, firsts), strict=True
    )
    sources = []
    for kind, (of_row, shared_cell, direction_cells) in enumerate(kinds):
        cells = meaning_of_cells(sheet.path, direction_cells)
        for number, (position, _, column) in enumerate(roles.values):
            meter = number if roles.is_wide else of_row
            rows = named.rows[meter]
            unit_cell = with_unit_symbols(own_cells[position][kind]) if own_cells else shared_cell
            unit = cells.unit or column.unit or sheet.units[position] or unit_cell
            if is_unit_first and unit_cell:
                unit = unit_cell
            if not unit and is_power[rows[0]]:
                unit = of_file
            heading = sheet.heading(position)
            sources.append(Source(named.names[meter], rows, position, heading, column, cells, unit))
    width = len(roles.values)
    return sources, kind_of_row[:, None] * width + np.arange(width, dtype=np.int32)


def _in_column(sheet: Sheet, position: int, meters: MeterList) -> Named:
    cells = sheet.texts(position)
    heading = sheet.heading(position)
    names = cells.categories.tolist()
    if "" in names:
        lines = np.unique(sheet.lines[cells.codes == names.index("")])
        raise InputError(
            f"{sheet.path}: line {listing(lines)} names no meter; fill it in, or pass "
            + remedy(("ignore", f"{heading}="))
        )
    rows = meters.rows(names)
    unknown = [name for name, known in zip(names, rows, strict=True) if not known]
    faults = []
    for name in unknown[:FAULTS_SHOWN]:
        entry = ("meter", "HEADING") if unknown == names else ("ignore", f"{heading}={name}")
        faults.append(
            f"the name {name!r} is no meter of {meters.source}; add it there, or pass "
            + remedy(entry)
        )
    if faults:
        raise faults_error(str(sheet.path), faults, len(unknown))
    return Named(cells.codes, names, rows)


def _direction_cells(
    choices: Choices, roles: Roles, rows: Sheet
) -> list[tuple[tuple[str, str], ...]]:
    """For each of the `rows`, the heading and the cell of each column of directions."""
    if not roles.directions:
        is_export = len(roles.values) == 1 and titles.say_export(rows)
        return [(("the titles", "export"),) if is_export else ()] * len(rows)
    columns = []
    for position in roles.directions:
        stated = choices.directions.get(position, {})
        texts = rows.texts(position)
        cells = [stated.get(cell.casefold(), cell) for cell in texts.categories]
        cells = with_opposites_spelt_out(cells)
        columns.append([(rows.heading(position), cells[code]) for code in texts.codes])
    return list(zip(*columns, strict=True))


def _unit_of_file(sheet: Sheet, meters: pd.DataFrame) -> str:
    """That in its titles, or else in a name like june_kwh.csv if the meters have no units."""
    word = re.split(r"[\W_]+", bare_name(sheet.path).casefold())[-1]
    is_named = units.unit_column(meters) is None and units.kind_of_power(word)
    return titles.unit_in(sheet) or (word if is_named else "")

"""The numbers of an export, without its bad readings and in its meters' units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.errors import FAULTS_SHOWN, faults_error, listing, warn
from cvxgsp.files.exports.channels import Channel
from cvxgsp.files.exports.meaning import meaning_of
from cvxgsp.files.exports.quality import BAD
from cvxgsp.files.exports.roles import Roles
from cvxgsp.files.exports.stated import remedy
from cvxgsp.files.numerals import read_numbers
from cvxgsp.files.sheets import EMPTY, Sheet, cut_short
from cvxgsp.measurements.magnitudes import is_code, marks_as_written


def numbers_of(
    sheet: Sheet,
    roles: Roles,
    source: Array,
    channels: list[Channel | None],
    grade: Array,
    decimal: str | None,
) -> tuple[Array, list[Channel | None], Array | None]:
    """The values in a table of rows by columns, the scaled channels, and each row's multiplier.

    Args:
        source: For each value, the position of its channel. That is None if it is not used.
        grade: For each value. It becomes `BAD` for a mark such as −9999.
    """
    positions = [column.position for column in roles.values]
    # Only a row that names its meter may leave out an empty last cell.
    faults = [] if roles.meter is not None else cut_short(sheet, max(positions))
    numbers = read_numbers(
        _without_bad(sheet, positions, grade), [*positions, *roles.multipliers], decimal, faults
    )
    value = np.ascontiguousarray(numbers[: len(positions)].T)
    _leave_out_marks(sheet, value, source, channels, grade)
    factors = np.array([np.nan if channel is None else channel.factor for channel in channels])
    if (factors != 1).any():
        value *= factors[source]
    of_rows = np.ones(len(sheet))
    for position, cells in zip(roles.multipliers, numbers[len(positions) :], strict=True):
        has_value = ~np.isnan(value).all(axis=1)
        multiplier = _checked(sheet, position, cells, source[:, 0], has_value)[:, None]
        value *= multiplier
        of_rows *= multiplier[:, 0]
        of_source = np.ones(len(channels))
        of_source[source[has_value]] = multiplier[has_value]
        factors *= of_source
    pairs = zip(channels, factors.tolist(), strict=True)
    if roles.multipliers:
        channels = [channel and replace(channel, factor=factor) for channel, factor in pairs]
    return value, channels, of_rows if roles.multipliers else None


def _without_bad(sheet: Sheet, positions: list[int], grade: Array) -> Sheet:
    """A cell that is flagged as bad counts as empty, so it need not even be a number."""
    if not (grade == BAD).any():
        return sheet
    cells = sheet.cells.copy()
    cells[:, positions] = np.where(grade == BAD, EMPTY, cells[:, positions])
    return replace(sheet, cells=cells)


def _leave_out_marks(
    sheet: Sheet, value: Array, source: Array, channels: list[Channel | None], grade: Array
) -> None:
    """A mark must go before it is scaled, netted or averaged, since nothing shows it afterwards."""
    suspects = np.unique(source[is_code(value)])
    if not len(suspects):
        return
    cells = np.flatnonzero(np.isin(source, suspects))
    cells = cells[np.argsort(source.flat[cells], kind="stable")]
    marks = []
    names: dict[str, None] = {}
    for group in np.split(cells, np.searchsorted(source.flat[cells], suspects[1:])):
        channel = channels[source.flat[group[0]]]
        is_mark = marks_as_written(value.flat[group])
        if channel is not None and is_mark.any():
            marks.append(group[is_mark])
            names[channel.name] = None
    if marks:
        marked = np.sort(np.concatenate(marks))
        shown = listing([f"{mark:.10g}" for mark in np.unique(value.flat[marked])], 3)
        lines = listing(np.unique(sheet.lines[marked // value.shape[1]]), 3)
        warn(
            f"{sheet.path}: {shown} in line {lines} is far from the other values of "
            f"{listing(names, 3)}, and is taken as a mark for a missing reading"
        )
        value.flat[marked] = np.nan
        grade.flat[marked] = BAD


def _checked(
    sheet: Sheet, position: int, multiplier: Array, source: Array, has_value: Array
) -> Array:
    """A column of multipliers. An empty cell is 1, unless other rows of its meter have another."""
    if "exponent" in meaning_of(sheet.header[position]).senses:
        multiplier = 10.0**multiplier
    is_empty = np.isnan(multiplier)
    is_scaled = np.bincount(source, ~is_empty & (multiplier != 1))[source] > 0
    is_faulty = np.where(is_empty, is_scaled, (multiplier <= 0) | np.isinf(multiplier)) & has_value
    if is_faulty.any():
        heading = sheet.heading(position)
        faults = [
            f"line {line}, column {heading}: the multiplier must be a positive number; mend it, or "
            f"pass {remedy(('ignore', heading))}"
            for line in sheet.lines[is_faulty][:FAULTS_SHOWN]
        ]
        raise faults_error(str(sheet.path), faults, int(is_faulty.sum()))
    return np.where(is_empty, 1.0, multiplier)

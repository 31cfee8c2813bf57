"""The one table that every layout of an export becomes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.files.exports.channels import Channel
from cvxgsp.files.times import Stamps


@dataclass(frozen=True)
class Readings:
    """A table with a row for each reading. Its columns are arrays, which keeps a large one small.

    Attributes:
        channel: The position of its channel, which says what meter it is of.
        stamp: The position of its stamp, which bounds its interval.
        value: In its meter's unit of power, times an hour if it is an energy. NaN if it is missing.
        grade: `GOOD`, `ESTIMATED` or `BAD`. A bad reading is missing, and is known not to be zero.
        row: The position of the sheet's row that holds it.
        hours: The length of its interval, once that is known.
    """

    channel: Array
    stamp: Array
    value: Array
    grade: Array
    row: Array
    hours: Array | None = None

    def __len__(self) -> int:
        return len(self.value)

    def take(self, rows: Any) -> Readings:
        """These rows."""
        columns = {name: column for name, column in vars(self).items() if column is not None}
        return replace(self, **{name: column[rows] for name, column in columns.items()})

    def runs(self, chosen: Array) -> Iterator[tuple[int, slice]]:
        """In a table that is sorted by channel, the rows of each chosen channel."""
        channels = np.flatnonzero(chosen).astype(self.channel.dtype)
        starts = np.searchsorted(self.channel, channels, "left").tolist()
        ends = np.searchsorted(self.channel, channels, "right").tolist()
        for channel, start, end in zip(channels.tolist(), starts, ends, strict=True):
            yield channel, slice(start, end)


@dataclass(frozen=True)
class Export:
    """A file's readings, whatever its layout was.

    Attributes:
        meters: A measurement table, in whose rows the channels give positions.
        lines: The line of the file for each row of the sheet.
        row_labels: The label for each row of the sheet, if it describes its meters.
        std_dev: For each row of the sheet, if the file gives them and not the meters.
        multipliers: For each row of the sheet, if the file gives them. The values include them.
        layout: "wide" if a row is a snapshot, "long" if rows name their meters, or "described" if
            they say what they read and where.
    """

    path: Path
    layout: str
    meters: pd.DataFrame
    channels: list[Channel]
    stamps: Stamps
    readings: Readings
    lines: Array
    row_labels: pd.Index | None = None
    std_dev: Array | None = None
    multipliers: Array | None = None

    def of_channels(self, attribute: str, dtype: Any = None) -> Array:
        """An attribute of every channel."""
        return np.array([getattr(channel, attribute) for channel in self.channels], dtype)


def in_order(major: Array, minor: Array) -> Array:
    """The stable order by two columns of positions, of which the `major` counts first."""
    return np.argsort(
        major.astype(np.int64) * (int(minor.max(initial=0)) + 1) + minor, kind="stable"
    )


def ranks(times: Array) -> Array:
    """Each time's position among the distinct ones, from the earliest."""
    return np.unique(times, return_inverse=True)[1].astype(np.int32)


def begins_run(*columns: Array) -> Array:
    """For each row, whether it differs from the row above in any of these columns."""
    begins = np.zeros(len(columns[0]), bool)
    begins[:1] = True
    for column in columns:
        begins[1:] |= column[1:] != column[:-1]
    return begins

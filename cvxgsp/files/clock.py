"""Labels as times: the instant, which gives an age, and the local clock, which loads follow."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date, timezone
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp.files.spellings import has_dates, without_zone
from cvxgsp.files.times import read_stamps


@dataclass(frozen=True)
class Times:
    """Times in any order. Neither index has a zone.

    Attributes:
        instants: In UTC if the times are `zoned`, and otherwise as written.
        local: What the clock showed.
        zone: The zone, if it says how the clock stands at every other instant too.
    """

    instants: pd.DatetimeIndex
    local: pd.DatetimeIndex
    zoned: bool
    zone: Any = None

    @property
    def is_utc(self) -> bool:
        return self.zoned and self.instants.equals(self.local)

    @property
    def is_dated(self) -> bool:
        """False for bare times of day, such as 07:00."""
        return has_dates(self.local)

    def stamps(self) -> pd.Index:
        """Labels from which `times_of` gives these times again."""
        if not self.zoned:
            return self.local
        pairs = zip(self.local, self.local - self.instants, strict=True)
        return pd.Index([time.tz_localize(timezone(ahead)) for time, ahead in pairs], dtype=object)

    def take(self, rows: Any) -> Times:
        return Times(self.instants[rows], self.local[rows], self.zoned, self.zone)

    def on_clock_of(self, other: Times) -> Times:
        """The same times, as the clock that stamped `other` shows them.

        Where either has no zone, the two are taken to be on one clock already.
        """
        if not (self.zoned and other.zoned):
            return self
        if other.zone is not None:
            local = self.instants.tz_localize("UTC").tz_convert(other.zone).tz_localize(None)
            return Times(self.instants, local, True, other.zone)
        known = pd.Series(other.local - other.instants, other.instants).groupby(level=0).first()
        theirs = known.to_numpy()[known.index.get_indexer(self.instants, method="nearest")]
        # An offset does not say when the clocks change. One that is an hour off shows a change.
        ours = (self.local - self.instants).to_numpy()
        has_changed = np.abs(ours - theirs) == np.timedelta64(1, "h")
        has_changed &= ~self.instants.isin(known.index) & (not self.is_utc and not other.is_utc)
        return Times(self.instants, self.instants + np.where(has_changed, ours, theirs), True)


def times_of(labels: pd.Index) -> Times | None:
    """None unless every label is a time beyond doubt."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        if labels.hasnans:
            return None
        labels = labels.as_unit("ns")
        if labels.tz is None:
            return Times(labels, labels, False)
        is_offset = labels.tz.utcoffset(None) is not None
        zone = None if is_offset else labels.tz
        return Times(labels.tz_convert(None), labels.tz_localize(None), True, zone)
    if not len(labels) or not all(isinstance(label, str | date) for label in labels):
        return None
    texts = [str(label).strip() for label in labels]
    # A series names the zone only in the hour that comes twice.
    for spelling in (texts, map(without_zone, texts)):
        stamps = read_stamps({0: list(spelling)}, {0: "time"})
        if stamps.guess is not None and stamps.local is not None and not stamps.doubt:
            instants, local = (
                times.tz_localize(None).as_unit("ns")[stamps.of_row]
                for times in (stamps.guess, stamps.local)
            )
            return Times(instants, local, stamps.guess.tz is not None)
    return None

"""Stamps with an offset, such as +01:00, do not say when the clocks change after the last one."""

from __future__ import annotations

from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

import pandas as pd

from cvxgsp.errors import warn
from cvxgsp.files.clock import Times


def on_history_clock(times: Times, history: Times) -> Times:
    """It warns if the clocks change before one of the times in a zone that suits the history."""
    found = times.on_clock_of(history)
    if not (times.zoned and history.zoned) or history.zone is not None:
        return found
    # A time that is written on the history's clock shows by its own offset how that clock stands.
    is_guess = (found.local != times.local) | times.is_utc
    is_guess &= (times.instants < history.instants[0]) | (times.instants > history.instants[-1])
    if is_guess.any():
        instants, local = found.instants[is_guess].tz_localize("UTC"), found.local[is_guess]
        for zone in _zones(*((history.instants[k], history.local[k]) for k in (0, -1))):
            if (differs := instants.tz_convert(zone).tz_localize(None) != local).any():
                warn(
                    f"the clocks may have changed between the history and {instants[differs][0]}, "
                    "which would shift the day by an hour; give the time on the local clock, or "
                    'the history in a named zone, as in table.tz_convert("Europe/Zurich")'
                )
                break
    return found


@lru_cache(maxsize=8)
def _zones(*stamps: tuple[pd.Timestamp, pd.Timestamp]) -> list[ZoneInfo]:
    """Those whose clocks showed each local time at its instant."""
    pairs = [(at.tz_localize("UTC").to_pydatetime(warn=False), local - at) for at, local in stamps]
    zones = map(ZoneInfo, sorted(available_timezones()))
    return [z for z in zones if all(at.astimezone(z).utcoffset() == ahead for at, ahead in pairs)]

"""Which rows of a series file belong to the same snapshot."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import listing, warn
from cvxgsp.files.times import Stamps, interval_of, may_repeat

_CLOSE = np.timedelta64(60, "s")


def moments(path: Path, stamps: Stamps, interval: str | None) -> Array:
    """For each row, the stamp that stands for its instant or interval."""
    if interval is None and stamps.guess is None:
        return stamps.of_row
    # Whichever way a doubtful date is read, the same stamps are equal.
    exact = stamps.instants(path, "--interval") if interval else stamps.guess
    assert exact is not None
    rounded = exact if interval is None else exact.round(interval_of(interval))
    off_centre = pd.Series(np.abs(exact - rounded))
    return off_centre.groupby(rounded.asi8).transform("idxmin").to_numpy()[stamps.of_row]


def second_pass(path: Path, stamps: Stamps, moment: Array, meter: Array, value: Array) -> Array:
    """For the rows of a long file: whether each belongs to a time that came round again.

    Two meters may read one quantity, so a time is doubled only if it has twice the usual rows.
    """
    rows = pd.DataFrame({"moment": moment, "meter": meter, "value": value})
    by_cell = rows.groupby(["moment", "meter"], sort=False).value
    count = by_cell.transform("size").to_numpy()
    if count.max() == 1:
        return np.zeros(len(rows), bool)
    at_change = (
        np.zeros(len(rows), bool) if stamps.guess is None else may_repeat(stamps.guess)[moment]
    )
    repeat = by_cell.cumcount().to_numpy()
    ordinary = (repeat == 0) & ~at_change
    usual = pd.Series(count[ordinary]).groupby(meter[ordinary]).quantile(0.5, "lower")
    usual = usual.reindex(meter, fill_value=1).to_numpy()
    # An export that overlaps the last one repeats its rows exactly.
    twice = (count >= 2 * usual) & (at_change | (by_cell.transform("nunique").to_numpy() > usual))
    share = pd.Series(twice).groupby(moment).transform("mean").to_numpy()
    doubled = share > np.where(at_change, 0.0, 0.5)
    if len(odd := np.unique(moment[doubled & ~at_change])):
        warn(
            f"{path} has two sets of readings at {listing(stamps.labels[odd], 3)}, and each is a "
            "snapshot; if one corrects the other, delete the old one"
        )
    return doubled & (repeat >= usual)


def labels_of(stamps: Stamps, chosen: Array) -> pd.Index:
    """The stamps as written, with the zone column's text where only that tells two apart."""
    labels = pd.Series(stamps.labels[chosen])
    with_zone = (labels + " " + stamps.zones[chosen]).str.strip()
    return pd.Index(labels.mask(labels.duplicated(keep=False), with_zone).to_numpy(), name="time")


def warn_of_fragments(path: Path, stamps: Stamps, chosen: Array, values: Array) -> None:
    if stamps.guess is None or len(chosen) < 2:
        return
    order = np.argsort(stamps.guess.values[chosen])
    close = np.diff(stamps.guess.values[chosen][order]) < _CLOSE
    present = ~np.isnan(values)[order]
    if count := np.sum(close & ~(present[1:] & present[:-1]).any(axis=1) & present[1:].any(axis=1)):
        warn(
            f"{path}: {count} snapshots come seconds after another and hold other meters, so they "
            "look like fragments; gather them with --interval, as in --interval 1min"
        )

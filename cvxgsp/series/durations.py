"""How long each snapshot of a series lasts."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.files.clock import times_of

_GAP = 1.5  # times the steps on either side


def hours_of(labels: pd.Index) -> Array:
    """Each lasts until the next, but not across a gap. NaN if the labels are not several times."""
    times = times_of(labels)
    if times is None or times.instants.nunique() < 2:
        return np.full(len(labels), np.nan)
    elapsed = np.asarray((times.instants - times.instants.min()) / pd.Timedelta(hours=1))
    distinct, which, repeats = np.unique(elapsed, return_inverse=True, return_counts=True)
    steps = np.diff(distinct)
    around = np.pad(steps, 1, mode="reflect")
    usual = np.maximum(around[:-2], around[2:])
    steps = np.where(steps > _GAP * usual, usual, steps)
    return (np.append(steps, steps[-1]) / repeats)[which]

"""The power that a bus would have to draw, beyond its prior, for the readings to fit."""

from __future__ import annotations

import pandas as pd

from cvxgsp import tolerances
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.priors.power_term import power_term


def missing_powers(posterior: Posterior) -> pd.DataFrame:
    """For each bus that the readings see, the best `p_mw`, and the objective's `gain` from it.

    Both are those of the linearised problem. A bus that has no element is not tried.
    """
    term = power_term(posterior.problem)
    if term is None:
        return pd.DataFrame(columns=["p_mw", "gain"], dtype=float)
    buses, shifts = term.shifts_by_bus()
    rows = term.linearise(posterior.x)
    slope = shifts @ rows.offset
    whole = shifts.power(2).sum(axis=1)
    curvature = whole - posterior.variances(shifts @ rows.matrix)
    is_seen = curvature > tolerances.LEAST_REDUNDANCY * whole
    power = -slope[is_seen] / curvature[is_seen]
    return pd.DataFrame({"p_mw": power, "gain": -power * slope[is_seen]}, buses[is_seen])

"""Finding readings that the others contradict."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp import assumptions
from cvxgsp._checks import positive, whole
from cvxgsp.diagnostics.hints import explaining, find_hints, has_odd_units
from cvxgsp.diagnostics.screening import screen
from cvxgsp.errors import InputError
from cvxgsp.modelling.estimator import Estimator, pose_table
from cvxgsp.priors.prior import Prior


def find_bad_data(
    net: Any,
    measurements: pd.DataFrame | None = None,
    *,
    model: str = "ac",
    epsilon: float | Sequence[float] | None = None,
    mu: float | Sequence[float] | None = None,
    prior: Prior | None = None,
    zero_injection: str | Iterable[int] | None = "aux_bus",
    solver: str | None = "direct",
    alpha: float = assumptions.BAD_DATA_CHANCE,
    max_suspects: int = assumptions.MOST_SUSPECTS,
    angle_reference: str | None = None,
) -> pd.DataFrame:
    """The suspect rows of the table, worst first, under their own index.

    While the fit fails a χ² test, the reading with the largest normalised residual is named and
    left out. Readings that no grid could give, such as -9999, go first. Rows that are only used as
    a sum are named together. The other arguments are those of `estimate`; a bound that binds makes
    good readings look bad, so it is best left out.

    Args:
        alpha: The chance that clean readings raise an alarm.
        max_suspects: Stop, with a warning, after naming this many.

    Returns:
        The rows, with their `normalized_residual` and `tied_with`: other rows whose being wrong
        would explain the misfit as well. The table is empty if the readings pass.

    >>> import cvxgsp, pandapower.networks as pn
    >>> meters = cvxgsp.simulate(pn.case14(), 8)
    >>> meters.loc[30, "value"] += 30 * meters.std_dev[30]
    >>> find_bad_data(pn.case14(), meters).index.tolist()
    [30]
    """
    if positive("alpha", alpha) >= 1:
        raise InputError(f"alpha is a probability, such as 0.05; got {alpha}")
    whole("max_suspects", max_suspects)
    estimator = Estimator(
        model,
        epsilon,
        mu,
        prior,
        zero_injection=zero_injection,
        solver=solver,
        angle_reference=angle_reference,
    )
    problem = pose_table(estimator, net, measurements, sentinels=True)
    found = screen(estimator, problem, alpha, max_suspects)
    many_odd = len(found.suspects) > 1 and has_odd_units(problem)
    hints = find_hints(estimator, problem, None) if many_odd else []
    if hints or (found.posterior is None and (found.exhausted or not found.suspects)):
        with explaining(estimator, problem):  # a table in the wrong unit mostly ends here
            estimator.solve(problem)
        for hint in hints:
            warnings.warn(f"these suspects share a cause: {hint}", stacklevel=2)
    elif found.exhausted:
        warnings.warn(
            f"the fit is still implausible without {max_suspects} readings; the deviations may be "
            "too small, or a tap or a switch wrong (see find_model_errors). Raise max_suspects to "
            "go on",
            stacklevel=2,
        )

    table = problem.readings.meters.table
    named = [(row, suspect) for suspect in found.suspects for row in suspect.rows]
    ties = [table.index[[t for t in s.tied if t != row]].tolist() for row, s in named]
    return table.iloc[found.rows].assign(
        normalized_residual=np.array([suspect.size for _, suspect in named], float),
        tied_with=pd.Series(ties, dtype=object).to_numpy(),
    )

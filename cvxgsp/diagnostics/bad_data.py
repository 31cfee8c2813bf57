"""Finding readings that the others contradict."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from cvxgsp._checks import positive, whole
from cvxgsp.diagnostics.hints import solve_or_explain
from cvxgsp.errors import InputError
from cvxgsp.estimation.estimator import Estimator, pose_table
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.prior import Prior

_LEAST_REDUNDANCY = 1e-4  # below this, a normalised residual is rounding over rounding
_TIE = 1.0  # a difference in χ² too small to tell two explanations apart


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
    alpha: float = 0.05,
    max_suspects: int = 20,
) -> pd.DataFrame:
    """The suspect rows of the table, worst first, under their own index.

    While the fit fails a χ² test, the reading with the largest normalised residual is named and
    left out. Rows that are only used as a sum are named together. The other arguments are those
    of `estimate`; a bound that binds makes good readings look bad, so it is best left out.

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
    estimator = Estimator(model, epsilon, mu, prior, zero_injection=zero_injection, solver=solver)
    problem = pose_table(estimator, net, measurements)
    meters, std_dev = problem.readings.meters, problem.readings.table_std
    value = problem.readings.table_value.copy()

    rows: list[int] = []
    sizes: list[float] = []
    ties: list[list[Any]] = []
    for count in range(max_suspects + 1):
        normalised = _normalised_residuals(solve_or_explain(estimator, problem), alpha)
        if normalised is None:
            break
        if count == max_suspects:
            warnings.warn(
                f"the fit is still implausible without {max_suspects} readings; the deviations "
                "may be too small or the net wrong. Raise max_suspects to go on",
                stacklevel=2,
            )
            break
        worst, mix = int(np.abs(normalised).argmax()), problem.readings.mix
        named = mix[[worst]].indices.tolist()
        rivals = np.flatnonzero(normalised**2 > normalised[worst] ** 2 - _TIE)
        tied = sorted(set(mix[rivals].indices.tolist()))
        rows += named
        sizes += [abs(normalised[worst])] * len(named)
        ties += [meters.table.index[[t for t in tied if t != row]].tolist() for row in named]
        value[named] = np.nan
        if len(normalised) == 1:
            break
        problem = estimator.pose(problem.grid, meters, value.copy(), std_dev)
    tied_with = pd.Series(ties, dtype=object).to_numpy()
    return meters.table.iloc[rows].assign(normalized_residual=np.array(sizes), tied_with=tied_with)


def _normalised_residuals(posterior: Posterior, alpha: float) -> np.ndarray | None:
    """Each residual over its own deviation, or None if the fit passes the χ² test."""
    redundancy = posterior.redundancy()
    checked = redundancy > _LEAST_REDUNDANCY
    # The redundancies add up to the degrees of freedom, whole or not.
    if not checked.any() or chdtrc(max(redundancy.sum(), 1.0), posterior.chi_square) >= alpha:
        return None
    return checked * posterior.residual / np.sqrt(np.maximum(redundancy, _LEAST_REDUNDANCY))

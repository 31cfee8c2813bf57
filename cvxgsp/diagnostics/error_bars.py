"""Error bars that allow for the assumption behind an estimate being wrong.

Smoothness takes the flows for independent, while real loads add up along a feeder. Its own
deviations are therefore held against a second estimate's, and against the distance to it.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp._checks import one_of
from cvxgsp.diagnostics.limits import widest_errors
from cvxgsp.errors import InputError
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.grid.tables import Columns, table_with
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.priors.even import EvenLoad
from cvxgsp.priors.forecast import LoadForecast
from cvxgsp.priors.prior import Prior


class ErrorBars:
    def __init__(self, estimator: Estimator, posterior: Posterior) -> None:
        self._estimator, self._posterior = estimator, posterior
        self._tables: dict[str, Columns] = {}

    def column(self, element: str, column: str) -> Array:
        table = table_with(self._posterior.problem.grid, element, column)
        if table not in self._tables:
            one_of("column", column, self._posterior.tables.columns(table))
            self._tables[table] = self._work_out(table)
        one_of("column", column, self._tables[table])
        return self._tables[table][column].copy()

    @cached_property
    def _other(self) -> Posterior | None:
        return second_opinion(self._estimator, self._posterior)

    def _work_out(self, table: str) -> Columns:
        values = self._posterior.tables.columns(table)
        std = self._posterior.deviations.columns(table)
        if (other := self._other) is not None:
            their_values, their_std = other.tables.columns(table), other.deviations.columns(table)
            for name, value in values.items():
                theirs = their_values[name], their_std[name]
                std[name] = held_against(name, other.problem.is_ac, value, std[name], *theirs)
        for name, most in widest_errors(self._posterior.problem, table).items():
            if name in std:
                std[name] = np.fmin(std[name], most)
        return {name: np.where(np.isnan(values[name]), np.nan, std[name]) for name in values}


def held_against(
    column: str, is_ac: bool, value: Array, std: Array, their_value: Array, their_std: Array
) -> Array:
    """`std`, kept near the error that a second estimate expects of `value`."""
    with np.errstate(invalid="ignore"):
        apart = value - their_value
    if column.endswith("degree") and is_ac:
        apart = (apart + 180) % 360 - 180
    expected = np.hypot(their_std, apart)
    return np.fmax(np.fmin(std, assumptions.WIDEST_BARS * expected), expected)


def second_opinion(estimator: Estimator, posterior: Posterior) -> Posterior | None:
    """For an estimate that rests on smoothness or a penalty, one that knows that loads add up."""
    problem = posterior.problem
    if problem.smoothness.is_idle and all(term.is_squares for term in problem.terms):
        return None
    if problem.loss != "squares":
        set_aside = np.flatnonzero(np.abs(posterior.residual) > assumptions.STRAY)
        with suppress(InputError):
            problem = estimator.pose_without(problem, problem.readings.rows(set_aside))
    for prior in _priors(estimator, posterior):
        other = estimator.unstated(problem, prior, constrained=True)
        # Ratings that cannot fit readings which smoothness can are wrong.
        if other is not None and (other.fits() or not posterior.fits()):
            return other
    return None


def _priors(estimator: Estimator, posterior: Posterior) -> Iterator[Prior]:
    grid, smoothness = posterior.problem.grid, posterior.problem.smoothness
    with suppress(InputError):  # the net may have no ratings
        yield estimator.prior or LoadForecast(grid)
    # A stated mu is itself a statement of how rough states are.
    if smoothness.is_auto or not smoothness.mu.any():
        drawn = np.delete(posterior.tables.power[: grid.n_nodes], grid.references.angle_node)
        if len(drawn) and (typical := float(np.abs(drawn).mean())) > 0:
            yield EvenLoad(grid, typical)

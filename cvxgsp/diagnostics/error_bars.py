"""Error bars that allow for the assumption behind an estimate being wrong.

Smoothness takes the flows for independent, while real loads add up along a feeder. Its own
deviations are therefore held against a second estimate's, and against the distance to it.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp._checks import one_of
from cvxgsp.diagnostics.second_opinion import second_opinion
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.grid.tables import Columns, table_with
from cvxgsp.modelling.estimator import Estimator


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
                with np.errstate(invalid="ignore"):
                    apart = value - their_values[name]
                if name.endswith("degree") and other.problem.is_ac:
                    apart = (apart + 180) % 360 - 180
                theirs = np.hypot(their_std[name], apart)
                std[name] = np.fmax(np.fmin(std[name], assumptions.WIDEST_BARS * theirs), theirs)
        return {name: np.where(np.isnan(values[name]), np.nan, std[name]) for name in values}

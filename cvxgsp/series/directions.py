"""Whether a prior settles the direction of each lone ammeter's flow, for many snapshots at once.

Suppose that the prior and the other readings expect the active flow m ± σ, and the ammeter reads z. The
reversed flow then costs ((z + m)² − (z − m)²) / σ² = 4zm / σ² more.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import Array, scale_rows
from cvxgsp.diagnostics.verdict import open_direction
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.measurements.kinds import Kind
from cvxgsp.solvers.covariance import Covariance
from cvxgsp.solvers.least_squares import LeastSquares
from cvxgsp.solvers.subproblem import Affine


class Directions:
    """`is_other` flags the readings that are no lone ammeters."""

    def __init__(self, base: Posterior) -> None:
        problem = self._problem = base.problem
        readings, sub = problem.readings, base.linearised
        self._lone = problem.structure.lone_ammeters(0)
        self.is_other = ~np.isin(np.arange(len(readings.value)), self._lone)
        kinds = np.full(len(self._lone), Kind.P)
        self._active = problem.variables.function_of(kinds, readings.terminal[self._lone])
        others = Affine(scale_rows(sub.readings.matrix, self.is_other), 0 * sub.readings.offset)
        linear = LeastSquares()
        linear.use(replace(sub, readings=others), sub.mu)
        self._noise = readings.std[self._lone, None]
        whitened = Covariance(linear).variances(sub.readings.matrix[self._lone])
        self._variance = (whitened[:, None] + 1) * self._noise**2

    def judge(self, x: Array, expected: Array, weights: Array) -> tuple[Array, list[str]]:
        """For each column, whether its flows all run as expected, and any caution.

        `expected` are the estimates without the lone ammeters.
        """
        flow = self._flows(x)
        cost_of_reversal = 4 * flow * self._flows(expected) / self._variance
        has_direction = (2 * np.abs(flow) > 3 * self._noise) & (weights[self._lone] > 0)
        is_open = has_direction & (cost_of_reversal < assumptions.DECISIVE)
        patterns, which = np.unique(is_open.T, axis=0, return_inverse=True)
        texts = [". ".join(open_direction(self._problem, self._lone[one])) for one in patterns]
        is_as_expected = ~(has_direction & (cost_of_reversal < 0)).any(axis=0)
        return is_as_expected, [texts[k] for k in which.ravel()]

    def _flows(self, x: Array) -> Array:
        return self._active.values(self._problem.variables.state(x))

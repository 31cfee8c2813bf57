"""The offset of a clock that no reading checks.

Smoothness would choose it so that the slack stands idle. The net's ratings know better, so the
forecast's estimate of the offset becomes a term.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from cvxgsp._arrays import scale_rows, selection
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.term import AffineTerm, Term
from cvxgsp.measurements.readings import Readings
from cvxgsp.solvers.subproblem import Affine


class ClockOffsets(AffineTerm):
    """`rated` estimates some readings under the net's ratings, or gives None."""

    def __init__(
        self, problem: Problem, readings: Readings, rated: Callable[[Readings], Posterior | None]
    ) -> None:
        self._problem = problem
        self._readings = readings
        self._rated = rated

    def for_readings(self, readings: Readings) -> Term:
        return ClockOffsets(self._problem, readings, self._rated)

    @cached_property
    def rows(self) -> Affine:  # type: ignore[override]
        problem = self._problem
        width = len(problem.start)
        unchecked = np.isin(self._readings.clock_islands, problem.structure.unchecked_clocks)
        other = self._rated(self._readings) if unchecked.any() else None
        if other is None or not other.fits():
            return Affine.stack([], width)
        offsets = problem.variables.blocks["offsets"][np.flatnonzero(unchecked)]
        weight = other.variances(selection(offsets, len(other.x))) ** -0.5
        return Affine(scale_rows(selection(offsets, width), weight), -weight * other.x[offsets])

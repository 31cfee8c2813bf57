"""A solved problem, and the Gaussian picture of its errors that the diagnostics share."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse, scale_rows
from cvxgsp.errors import SolveError
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.deviations import DeviationTables
from cvxgsp.grid.phase_tables import deviation_tables, result_tables
from cvxgsp.grid.tables import ResultTables
from cvxgsp.solvers.covariance import Covariance
from cvxgsp.solvers.least_squares import LeastSquares
from cvxgsp.solvers.subproblem import Affine, Solution, Subproblem


class Iterate(NamedTuple):
    """A point on the way, how far it lies from the last, and the fraction of the step taken."""

    x: Array
    step: float
    fraction: float


@dataclass(frozen=True)
class Posterior:
    """The tuned problem, its answer x, and the last subproblem's solution.

    Attributes:
        rivals: Other local minima that fit about as well as x.
    """

    problem: Problem
    x: Array
    solution: Solution
    path: list[Iterate]
    rivals: tuple[Array, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        # Factorisations do not pickle, and a solved cvxpy problem holds one too.
        kept = {name: getattr(self, name) for name in ("problem", "x", "path", "rivals")}
        return kept | {"solution": replace(self.solution, problem=None, factorised=None)}

    @cached_property
    def state(self) -> Array:
        return self.problem.variables.state(self.x)

    @cached_property
    def residual(self) -> Array:
        return self.problem.residual(self.x)

    @property
    def chi_square(self) -> float:
        return float(self.residual @ self.residual)

    def fits(self) -> bool:
        """The χ² test. Bounds on its degrees of freedom settle most cases, and cost nothing."""
        problem, most = self.problem, len(self.residual)
        fewest = most - len(self.x) + len(problem.balances)
        is_possible = bool(noise_explains(self.chi_square, most))
        if is_possible and not noise_explains(self.chi_square, fewest):
            with suppress(SolveError):
                return bool(noise_explains(self.chi_square, self.freedom)) or self._fits_if_rougher
        return is_possible

    @cached_property
    def _fits_if_rougher(self) -> bool:
        """Real loads add up along a feeder, so on a long one even the best μ holds the state away
        from clean readings. That is no fault of theirs, and a weaker μ shows it."""
        problem, smoothness = self.problem, self.problem.smoothness
        is_plain = problem.loss == "squares" and len(problem.constraints) == 1
        if smoothness.is_stated or smoothness.is_idle or not is_plain:
            return False
        sub, linear = self.linearised, LeastSquares()
        linear.use(sub, assumptions.WEAKER_MU * sub.mu)
        left = sub.readings(linear.minimise(1e-3)[0])
        fixed = Covariance(linear).rough_variances(sub.readings.matrix).sum()
        return bool(noise_explains(left @ left, len(left) - fixed))

    @cached_property
    def freedom(self) -> float:
        """The χ² that clean readings give on average: their count, less the states they fix."""
        rows = self.linearised.readings.matrix
        fixed = float(self._covariance.rough_variances(rows).sum())
        return rows.shape[0] - fixed * (1 - assumptions.ROBUST_EXCESS.get(self.problem.loss, 0.0))

    @property
    def is_bound(self) -> bool:
        """Whether an ε binds."""
        return self.problem.smoothness.epsilon is not None and bool(self.solution.active.any())

    @cached_property
    def linearised(self) -> Subproblem:
        """The least-squares problem whose inverse gain is the covariance."""
        problem = self.problem
        sub = problem.linearise(self.x)
        if problem.loss != "squares":
            # A reading that the loss overrules adds nothing to the precision.
            weight = assumptions.OVERRULED / np.maximum(abs(self.residual), assumptions.OVERRULED)
            rows = Affine(scale_rows(sub.readings.matrix, weight), weight * sub.readings.offset)
            sub = replace(sub, readings=rows)
        for part in (*problem.terms, *problem.constraints):
            sub = part.for_error_bars(sub, self)
        return sub

    @cached_property
    def _least_squares(self) -> LeastSquares:
        linear = LeastSquares()
        linear.use(self.linearised, self.linearised.mu)
        return linear

    @cached_property
    def _covariance(self) -> Covariance:
        return Covariance(self._least_squares)

    def variances(self, rows: Sparse) -> Array:
        return self._covariance.variances(rows)

    def times_covariance(self, columns: Array) -> Array:
        return self._least_squares.apply_inverse(columns)

    def state_variances(self, rows: Sparse) -> Array:
        """For rows on the whole state."""
        rows = self.problem.variables.on_variables(rows)
        return self.variances(rows) + sum((rows @ error) ** 2 for error in self._further_errors)

    @cached_property
    def _further_errors(self) -> list[Array]:
        return [error for term in self.problem.terms for error in term.further_errors(self)]

    def left_after_refit(self, shifts: Array) -> Array:
        """For each column of changes to the residuals, what a new estimate would leave of them."""
        return (self.solution.factorised or self._least_squares).left_after_refit(shifts)

    @cached_property
    def redundancy(self) -> Array:
        """The expected square of each reading's residual: 0 if nothing checks it, at most 1."""
        return np.clip(1 - self.variances(self.linearised.readings.matrix), 0.0, 1.0)

    @cached_property
    def factors(self) -> Any:
        """The table of the variables that a term added, or None."""
        found = (term.factors(self.x, self.variances) for term in self.problem.terms)
        return next((table for table in found if table is not None), None)

    @cached_property
    def tables(self) -> ResultTables:
        grid, variables = self.problem.grid, self.problem.variables
        metered = self.problem.readings.bus_power(grid)
        return result_tables(grid, *variables.split(self.state), metered)

    @cached_property
    def deviations(self) -> DeviationTables:
        return deviation_tables(self.tables, self.state_variances)


def noise_explains(chi_square: Any, freedom: Any) -> Any:
    """Whether noise could give this fit, with so many degrees of freedom, whole or not."""
    return chdtrc(np.maximum(freedom, 1.0), chi_square) > assumptions.POOR_FIT_CHANCE

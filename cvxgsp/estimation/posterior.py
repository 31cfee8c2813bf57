"""A solved problem, and the Gaussian picture of its errors that the diagnostics share."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import chdtrc

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse
from cvxgsp.errors import SolveError
from cvxgsp.estimation.loop import Iterate
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.tuning import settled
from cvxgsp.grid.phase_tables import result_tables
from cvxgsp.grid.tables import ResultTables
from cvxgsp.solvers.covariance import Covariance
from cvxgsp.solvers.direct import DirectSolver
from cvxgsp.solvers.least_squares import LeastSquares
from cvxgsp.solvers.subproblem import Solution, Subproblem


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
        return self._fits

    @cached_property
    def _fits(self) -> bool:
        most = len(self.residual)
        fewest = most - len(self.x) + len(self.problem.balances)
        if noise_explains(self.chi_square, fewest):
            return True
        is_possible = bool(noise_explains(self.chi_square, most))
        if is_possible:
            with suppress(SolveError):
                return bool(noise_explains(self.noise_chi_square, self.freedom))
        return is_possible

    @cached_property
    def noise_chi_square(self) -> float:
        """The χ² without the pull of a μ that was chosen from the readings.

        Real loads add up along a feeder, so on a long one even the best μ holds the state away
        from clean readings. That is no fault of theirs. Fitting the residuals again takes that
        pull out of them, but never more than the 1 for each fitted state that μ is worth.
        """
        if not self.problem.smoothness.is_auto or self.is_bound:
            return self.chi_square
        left = self.residual
        with suppress(SolveError):  # a pull that is only rounding cannot be solved for
            for _ in range(assumptions.REFITS):
                left = self._least_squares.left_after_refit(left)
        n_fitted = len(left) - self.freedom
        return float(np.clip(left @ left, self.chi_square - n_fitted, self.chi_square))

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

    @property
    def linearised(self) -> Subproblem:
        """The least-squares problem whose inverse gain is the covariance."""
        return self._gaussian[0]

    @property
    def undetermined(self) -> Sparse:
        """Rows along which nothing determines the user's unknowns. `linearised` holds them."""
        return self._gaussian[1]

    @cached_property
    def _gaussian(self) -> tuple[Subproblem, Sparse]:
        problem = self.problem
        sub = problem.linearise(self.x)
        undetermined = sp.csr_array((0, len(self.x)))
        if problem.own is not None:
            sub, undetermined = problem.own.for_error_bars(
                sub, self.x, problem.readings, self.solution
            )
        if problem.loss != "squares":
            # A reading that the loss overrules adds nothing to the precision.
            size = np.maximum(abs(sub.readings.offset), assumptions.OVERRULED)
            sub = replace(sub, readings=sub.readings.times(assumptions.OVERRULED / size))
        return replace(sub, mu=self._mu_for_error_bars(sub)), undetermined

    def _mu_for_error_bars(self, sub: Subproblem) -> Array:
        """A slack bound or a penalty says nothing of how rough states are, but the readings do."""
        smoothness = self.problem.smoothness
        is_slack = ~self.solution.active
        if smoothness.epsilon is None:
            says_nothing = bool(smoothness.has_ties.any())
        else:
            says_nothing = smoothness.is_alone and not smoothness.is_auto
        if not says_nothing or not is_slack.any():
            return self.solution.mu
        chosen = settled(smoothness.from_scratch(), sub, self.x, DirectSolver()).mu
        return np.where(is_slack, chosen, self.solution.mu)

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

    def left_after_refit(self, shifts: Array) -> Array:
        """For each column of changes to the residuals, what a new estimate would leave of them."""
        return (self.solution.factorised or self._least_squares).left_after_refit(shifts)

    @cached_property
    def redundancy(self) -> Array:
        """The expected square of each reading's residual: 0 if nothing checks it, at most 1."""
        return np.clip(1 - self.variances(self.linearised.readings.matrix), 0.0, 1.0)

    @cached_property
    def tables(self) -> ResultTables:
        grid, variables = self.problem.grid, self.problem.variables
        metered = self.problem.readings.bus_power(grid)
        return result_tables(grid, *variables.split(self.state), metered)


def noise_explains(chi_square: Any, freedom: Any) -> Any:
    """Whether noise could give this fit, with so many degrees of freedom, whole or not."""
    return chdtrc(np.maximum(freedom, 1.0), chi_square) > assumptions.POOR_FIT_CHANCE

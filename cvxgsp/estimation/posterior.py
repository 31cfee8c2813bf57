"""A solved problem, and the Gaussian picture of its errors that the diagnostics share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import chdtrc

from cvxgsp._arrays import Array, Sparse, scale_rows
from cvxgsp.estimation.loop import Outcome
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.tuning import tune_mu
from cvxgsp.grid.deviations import DeviationTables
from cvxgsp.grid.phase_tables import deviation_tables, result_tables
from cvxgsp.grid.tables import ResultTables
from cvxgsp.solvers.covariance import Covariance
from cvxgsp.solvers.least_squares import LeastSquares
from cvxgsp.solvers.subproblem import Affine, Subproblem

_OVERRULED = 3.0  # deviations


@dataclass(frozen=True)
class Posterior:
    problem: Problem
    outcome: Outcome
    loss: str = "squares"

    def __getstate__(self) -> dict[str, Any]:
        # Factorisations do not pickle, and a solved cvxpy problem holds one too.
        outcome = replace(self.outcome, solution=replace(self.outcome.solution, problem=None))
        return {"problem": self.problem, "outcome": outcome, "loss": self.loss}

    @cached_property
    def state(self) -> Array:
        return self.problem.variables.state(self.outcome.x)

    @cached_property
    def residual(self) -> Array:
        return self.problem.residual(self.outcome.x)

    @property
    def chi_square(self) -> float:
        return float(self.residual @ self.residual)

    def fits(self) -> bool:
        return bool(noise_explains(self.chi_square, len(self.residual)))

    @cached_property
    def linearised(self) -> Subproblem:
        sub = self.problem.linearise(self.outcome.x)
        if self.loss == "squares":
            return sub
        # A reading that the loss overrules adds nothing to the precision.
        weight = np.minimum(_OVERRULED / np.maximum(np.abs(self.residual), 1e-300), 1.0)
        rows = Affine(scale_rows(sub.readings.matrix, weight), weight * sub.readings.offset)
        return replace(sub, readings=rows)

    @cached_property
    def _covariance(self) -> Covariance:
        problem, solution = self.problem, self.outcome.solution
        mu = solution.mu
        slack = ~solution.active & (self.outcome.smoothing.epsilon is not None)
        if problem.prior is None and slack.any():
            # A slack bound says nothing of how rough states usually are, but the readings do.
            mu = np.where(slack, tune_mu(problem, self.outcome.x, stay=True)[0], mu)
        linear = LeastSquares()
        linear.use(self.linearised, mu)
        return Covariance(linear)

    def variances(self, rows: Sparse) -> Array:
        return self._covariance.variances(rows)

    def state_variances(self, rows: Sparse) -> Array:
        """For rows on the whole state."""
        variables = self.problem.variables
        return self.variances(variables.widen(sp.csr_array(rows[:, variables.free])))

    @cached_property
    def redundancy(self) -> Array:
        """The expected square of each reading's residual: 0 if nothing checks it, at most 1."""
        return np.clip(1 - self.variances(self.linearised.readings.matrix), 0.0, 1.0)

    @cached_property
    def tables(self) -> ResultTables:
        grid, variables = self.problem.grid, self.problem.variables
        metered = self.problem.readings.bus_power(grid)
        return result_tables(grid, *variables.split(self.state), metered)

    @cached_property
    def deviations(self) -> DeviationTables:
        return deviation_tables(self.tables, self.state_variances)


def noise_explains(chi_square: Any, n_readings: Any) -> Any:
    """Whether noise could give this fit. It is generous: every reading counts as spare."""
    return chdtrc(n_readings, chi_square) > 1e-6

"""A solved problem, and the Gaussian picture of its errors that the diagnostics share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtrc

from cvxgsp._arrays import Array, Sparse, selection
from cvxgsp.estimation.loop import Outcome
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.tuning import tune_mu
from cvxgsp.solvers.covariance import Covariance
from cvxgsp.solvers.least_squares import LeastSquares
from cvxgsp.solvers.subproblem import Subproblem


@dataclass(frozen=True)
class Posterior:
    problem: Problem
    outcome: Outcome

    def __getstate__(self) -> dict[str, Any]:
        # Factorisations do not pickle, and a solved cvxpy problem holds one too.
        solution = replace(self.outcome.solution, problem=None)
        return {"problem": self.problem, "outcome": replace(self.outcome, solution=solution)}

    @cached_property
    def residual(self) -> Array:
        return self.problem.residual(self.outcome.x)

    @property
    def chi_square(self) -> float:
        return float(self.residual @ self.residual)

    def is_plausible(self) -> bool:
        """Whether noise could give this fit. It is generous: every reading counts as spare."""
        return bool(chdtrc(len(self.residual), self.chi_square) > 1e-6)

    @cached_property
    def linearised(self) -> Subproblem:
        return self.problem.linearise(self.outcome.x)

    @cached_property
    def _covariance(self) -> Covariance:
        problem, solution = self.problem, self.outcome.solution
        mu = solution.mu
        slack = ~solution.active & (self.outcome.smoothing.epsilon is not None)
        if problem.prior is None and slack.any():
            # A slack bound says nothing of how rough states usually are, but the readings do.
            mu = np.where(slack, tune_mu(problem, at=self.outcome.x)[0], mu)
        linear = LeastSquares()
        linear.use(self.linearised, mu)
        return Covariance(linear)

    def variances(self, rows: Sparse) -> Array:
        return self._covariance.variances(rows)

    def state_std(self) -> Array:
        problem = self.problem
        std = np.zeros(len(problem.variables.flat))
        states = selection(np.arange(len(problem.variables.free)), len(problem.start))
        std[problem.variables.free] = np.sqrt(self.variances(states))
        return std

    def redundancy(self) -> Array:
        """The expected square of each reading's residual: 0 if nothing checks it, at most 1."""
        return np.clip(1 - self.variances(self.linearised.readings.matrix), 0.0, 1.0)

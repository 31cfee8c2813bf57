"""What a problem is made of: terms of the objective, and constraints."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array, Sparse
from cvxgsp.solvers.subproblem import Affine, Solution, Subproblem

if TYPE_CHECKING:
    from cvxgsp.estimation.posterior import Posterior
    from cvxgsp.estimation.problem import Problem


class Part:
    """A term or a constraint."""

    def added_to(self, sub: Subproblem, x: Array) -> Subproblem:
        """The convex problem for a step from x, with this part in it."""
        raise NotImplementedError

    def priced(self, x: Array, solution: Solution) -> float:
        """Its true share of the Lagrangian at x, at the prices of a subproblem's solution."""
        raise NotImplementedError

    def pinned(self, x: Array) -> Sparse | None:
        """Rows along which it holds the state from both sides, if `Structure` cannot know them."""
        return None

    def guarantees(self, x: Array, after_step: Callable[[Affine], Any]) -> list[Any]:
        """cvxpy constraints that every true state meets, for a term that has hard limits too."""
        return []

    def for_error_bars(self, sub: Subproblem, posterior: Posterior) -> Subproblem:
        """The least-squares problem that gives the error bars, as this part needs it to be."""
        return sub

    def further_errors(self, posterior: Posterior) -> list[Array]:
        """Independent errors of the variables, each of one deviation, that this problem lacks."""
        return []


class Term(Part):
    """A term of the objective. Most are sums of squares of residuals in standard deviations, and
    need only `residual` and `linearise`. A term never changes: tuning makes a new one.

    Attributes:
        is_squares: Whether it is a sum of squares, which any solver can do.
        fills_gaps: Whether it determines every state that the readings leave open.
        tunable: Whether its `tuning`, such as μ, is still to be chosen from the readings.
    """

    is_squares = True
    fills_gaps = False
    tunable = False

    @property
    def tuning(self) -> Array:
        return np.zeros(0)

    def residual(self, x: Array) -> Array:
        """At the variables x, or at each column of them."""
        return np.zeros((0, *x.shape[1:]))

    def linearise(self, x: Array) -> Affine:
        return Affine.stack([], len(x))

    def pull_back(self, x: Array, cotangent: Array) -> Array:
        """Jᵀ · cotangent, for each column of both. This serves a term whose J is constant."""
        return self.linearise(x[:, 0]).matrix.T @ cotangent

    def added_to(self, sub: Subproblem, x: Array) -> Subproblem:
        return sub.with_rows(self.linearise(x))

    def priced(self, x: Array, solution: Solution) -> float:
        return float(np.sum(self.residual(x) ** 2))

    def for_readings(self, problem: Problem) -> Term:
        """The term for the same meters with other values."""
        return self

    def shift(self, x: Array, prior: Any) -> Array:
        """What its residuals would gain under another prior, which differs only in its mean."""
        return np.zeros(len(self.residual(x)))

    def tune(self, problem: Problem, x: Array) -> tuple[Array, Array]:
        """The tuning that suits the readings best, sought from x, and a point near the answer."""
        return self.tuning, x

    def pooled(self, tunings: Array) -> Array:
        """One tuning for a series, from a row for each snapshot of a sample."""
        return tunings.mean(axis=0)

    def under_constraints(self, problem: Problem, tuning: Array, x: Array) -> Array:
        """What `tune` gave, corrected for the user's constraints, which it did not see."""
        return tuning

    def with_tuning(self, tuning: Array) -> Term:
        return self

    def starts(self, problem: Problem) -> Iterable[Array]:
        """The points from which it suggests that the AC loop set out, best first."""
        return ()

    def rival_starts(self, posterior: Posterior) -> Iterable[Array]:
        """Points from which the loop may reach another local minimum that fits as well."""
        return ()

    def factors(self, x: Array, variances: Callable[[Sparse], Array]) -> pd.DataFrame | None:
        """The fitted values of the variables that the term added."""
        return None

    def cautions(self, problem: Problem) -> list[str]:
        """What its tuning shows that the user should know."""
        return []

    def shares(self, x: Array) -> dict[str, Array]:
        """The share of its rating that each named group draws, at x or at each of its columns."""
        return {}


class AffineTerm(Term):
    """Residuals that are affine in the variables."""

    rows: Affine

    def residual(self, x: Array) -> Array:
        return ((self.rows.matrix @ x).T + self.rows.offset).T

    def linearise(self, x: Array) -> Affine:
        return Affine(self.rows.matrix, self.rows(x))

"""What a problem is made of, besides the readings and the balances."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse
from cvxgsp.measurements.readings import Readings
from cvxgsp.solvers.covariance import Covariance
from cvxgsp.solvers.least_squares import LeastSquares
from cvxgsp.solvers.subproblem import Affine, Solution, Subproblem, Writer


class Term(ABC):
    """A sum of squares of residuals, which are in standard deviations. A term never changes.

    Attributes:
        fills_gaps: Whether it determines every state that the readings leave open.
    """

    fills_gaps = False

    @abstractmethod
    def residual(self, x: Array) -> Array:
        """At the variables x, or at each column of them."""

    @abstractmethod
    def linearise(self, x: Array) -> Affine:
        """The residuals after a step from x."""

    def pull_back(self, x: Array, cotangent: Array) -> Array:
        """Jᵀ · cotangent, for each column of both. This serves a term whose J is constant."""
        return self.linearise(x[:, 0]).matrix.T @ cotangent

    def added_to(self, sub: Subproblem, x: Array) -> Subproblem:
        return sub.with_rows(self.linearise(x))

    def for_readings(self, readings: Readings) -> Term:
        """The term for the same meters with other values."""
        return self


class AffineTerm(Term):
    """Residuals that are affine in the variables."""

    rows: Affine

    def residual(self, x: Array) -> Array:
        return ((self.rows.matrix @ x).T + self.rows.offset).T

    def linearise(self, x: Array) -> Affine:
        return Affine(self.rows.matrix, self.rows(x))


@dataclass(frozen=True)
class Trial:
    """One round of tuning: the linearisation at x, and its least-squares answer x + step.

    Attributes:
        number: How many rounds came before it.
        linear: The factorisation that found the step.
    """

    number: int
    x: Array
    sub: Subproblem
    step: Array
    linear: LeastSquares

    @property
    def is_large(self) -> bool:
        return len(self.x) > assumptions.LARGE_PROBLEM

    @cached_property
    def covariance(self) -> Covariance:
        return Covariance(self.linear)


class Tunable(ABC):
    """Something with variances that can be chosen from the readings, by `tuning.tuned`.

    Attributes:
        tunable: Whether its `tuning` is still to be chosen.
        has_usual_value: Whether its tuning is sensible even before that.
    """

    tunable: bool
    has_usual_value = True

    @property
    @abstractmethod
    def tuning(self) -> Array: ...

    @abstractmethod
    def with_tuning(self, tuning: Array) -> Self: ...

    @abstractmethod
    def added_to(self, sub: Subproblem, x: Array) -> Subproblem: ...

    @abstractmethod
    def retuned(self, trial: Trial) -> tuple[Array, bool]:
        """The tuning that suits this trial better, and whether it has settled.

        If it adds rows, they are the last of the trial's priors.
        """

    def pooled(self, tunings: Array) -> Array:
        """One tuning for a series, from a row for each snapshot of a sample."""
        return np.mean(tunings, axis=0)


class OwnParts(Protocol):
    """The user's own constraints, penalty and loss, which only cvxpy can solve."""

    @property
    def terms_without(self) -> dict[str, Term]:
        """What stands for the user's priors in a problem that lacks these parts.

        It keeps the user's unknowns determined.
        """

    @property
    def has_constraints(self) -> bool: ...

    @property
    def has_penalty(self) -> bool: ...

    def only_constraints(self) -> OwnParts: ...

    def writer(self, x: Array, readings: Readings) -> Writer:
        """For a step from x."""

    def loss(self, x: Array, readings: Readings, residual: Array) -> float: ...

    def priced(self, x: Array, solution: Solution) -> float:
        """The penalty at x, plus the constraints at the prices of a subproblem's solution."""

    def for_error_bars(
        self, sub: Subproblem, x: Array, readings: Readings, solution: Solution
    ) -> tuple[Subproblem, Sparse]:
        """The least-squares problem that has these parts' share in the error bars.

        Also rows along which nothing determines the user's unknowns.
        """

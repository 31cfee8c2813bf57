"""The one convex problem, as data. DC solves it once, and AC in a loop.

    minimise    loss(readings(s)) + ‖priors(s)‖² + Σ_k μ_k ‖roughness_k(s)‖² + penalty(s)
    subject to  ‖roughness_k(s)‖² ≤ ε_k,   balances(s) = 0,   constraints(s)

The penalty and the constraints are the user's own. All the rest is affine in the step s. There is
one k for the angles, and in AC one for the magnitudes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse, scale_rows
from cvxgsp.solvers.drops import Drops

OWN_LOSS = "own"  # the name of a loss that the user wrote


class Affine(NamedTuple):
    """s ↦ matrix @ s + offset, for an array or a cvxpy expression."""

    matrix: Sparse
    offset: Array

    def __call__(self, step: Any) -> Any:
        return self.matrix @ step + self.offset

    def times(self, factors: Array | float) -> Affine:
        """The rows, each multiplied by its factor."""
        each = np.broadcast_to(factors, self.offset.shape)
        return Affine(scale_rows(self.matrix, each), each * self.offset)

    def part(self, rows: Array | slice) -> Affine:
        return Affine(self.matrix[rows], self.offset[rows])

    @staticmethod
    def of(matrix: Sparse) -> Affine:
        """The rows with no offset."""
        return Affine(matrix, np.zeros(matrix.shape[0]))

    @staticmethod
    def stack(parts: list[Affine], width: int) -> Affine:
        parts = [part for part in parts if len(part.offset)]
        if len(parts) < 2:
            return parts[0] if parts else _no_rows(width)
        matrix = sp.vstack([part.matrix for part in parts], format="csr")
        return Affine(matrix, np.concatenate([part.offset for part in parts]))


@lru_cache
def _no_rows(width: int) -> Affine:
    return Affine(sp.csr_array((0, width)), np.zeros(0))


class Written(NamedTuple):
    """The user's own parts of one subproblem. `is_distant` marks limits with very much room."""

    constraints: list[Any]
    penalty: Any = None
    loss: Any = None
    is_distant: tuple[bool, ...] = ()


# From a function that turns rows into their cvxpy expression after the step, and the readings' rows
Writer = Callable[[Callable[[Affine], Any], Affine], Written]


@dataclass(frozen=True)
class Subproblem:
    """The residuals of `readings` and `priors` are in standard deviations.

    Attributes:
        drops: Gives the variables in which cvxpy's solvers see the step.
        own: Writes the user's own constraints, penalty and loss.
    """

    readings: Affine
    priors: Affine
    balances: Affine
    loss: str = "squares"
    roughness: tuple[Affine, ...] = ()
    mu: Array = field(default_factory=lambda: np.zeros(0))
    epsilon: Array | None = None
    drops: Callable[[], Drops] | None = None
    own: Writer | None = None

    @property
    def width(self) -> int:
        return self.readings.matrix.shape[1]

    @property
    def is_least_squares(self) -> bool:
        """Whether factorisations alone can solve it."""
        return self.loss == "squares" and self.own is None

    def energies(self, step: Array) -> Array:
        return np.array([np.sum(rough(step) ** 2) for rough in self.roughness])

    def with_rows(self, rows: Affine) -> Subproblem:
        return replace(self, priors=Affine.stack([self.priors, rows], self.width))


@dataclass(frozen=True)
class Solution:
    """The minimiser and its multipliers.

    Attributes:
        mu: The penalties under which the same step is the minimiser without any bound.
        active: Which bounds bind.
        prices: The multipliers λ of the balances, for a Lagrangian term λᵀ·balances.
        problem: The cvxpy problem, if one was solved.
        user_duals: For each of the user's constraints, the multipliers of each of its parts.
        user_values: For each of them, the values of its arguments.
        penalty: The value of the user's penalty and loss.
        factorised: The `LeastSquares` that found the step, if one did.
    """

    step: Array
    mu: Array
    active: Array
    prices: Array
    problem: Any = None
    user_duals: tuple[list[Array], ...] = ()
    user_values: tuple[list[Array], ...] = ()
    penalty: float = 0.0
    factorised: Any = None


class Solver(Protocol):
    def solve(self, sub: Subproblem, *, final: bool = True, nearby: bool = False) -> Solution:
        """A step that is not `final` need only be accurate relative to its own length.

        `nearby` says that the last subproblem was well determined, and almost the same.
        """


def loss_value(loss: str, residual: Array) -> float:
    """That of a built-in loss. The user's own counts with the penalty, so here it is 0."""
    if loss == OWN_LOSS:
        return 0.0
    size = np.abs(residual)
    if loss == "l1":
        return float(size.sum())
    clipped = np.minimum(size, assumptions.HUBER_THRESHOLD) if loss == "huber" else size
    return float(clipped @ (2 * size - clipped))


def robust_weights(residual: Array) -> Array:
    """Row weights under which squares have the gradient of the Huber loss at this residual."""
    return np.sqrt(
        assumptions.HUBER_THRESHOLD / np.maximum(np.abs(residual), assumptions.HUBER_THRESHOLD)
    )

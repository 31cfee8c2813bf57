"""Many snapshots on one factorisation: Gauss-Newton with exact gradients and a shared gain.

A fixed point has zero gradient whatever gain is used, so sharing one costs steps but no accuracy.
Where a prior or smoothness decides some states, precise rows turn with the state, and the shared
gain would take that for a large force. So the iteration runs on the augmented system

    λ = W r(x),    J(x)ᵀλ = 0,

whose multipliers λ stay small, and it converges as fast as a power flow's chord method does.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxgsp._arrays import Array, scale_rows
from cvxgsp.estimation.problem import Problem
from cvxgsp.measurements.table import Kind
from cvxgsp.series.own_rows import OwnRows
from cvxgsp.solvers.least_squares import LeastSquares
from cvxgsp.solvers.subproblem import Affine, Subproblem

_MAX_STEPS = 40
_DENSE_UP_TO = 600  # unknowns, for which one matrix product beats many sparse solves

Solve = Callable[[Array, Array], tuple[Array, Array]]


class Chord:
    """The gain at `base`, the solution of `problem`, for snapshots that are near it.

    Args:
        varying: The readings whose weights change from one snapshot to the next.
        count: How many snapshots are to come.
    """

    def __init__(
        self, problem: Problem, mu: Array, base: Array, varying: Array, count: int
    ) -> None:
        self._problem, self._mu, self._base = problem, mu, base
        self._lagged = problem.is_ac and (bool(problem.terms) or mu.any())
        # A current's row turns with the current, so each snapshot has its own.
        turning = (problem.readings.kind == Kind.I) & self._lagged
        sub = problem.linearise(base, damped=not self._lagged)
        shared = Affine(scale_rows(sub.readings.matrix, ~turning), sub.readings.offset * ~turning)
        self._solve = _factorised(replace(sub, readings=shared), mu, count)
        self._readings, self._priors = scale_rows(shared.matrix, problem.readings.std), sub.priors
        self._own = OwnRows(problem, base, self._readings, varying, turning, self._solve)

    def solve(self, readings: Array, weights: Array, tolerance: float) -> tuple[Array, Array]:
        """The variables for each column of `readings`, and its steps, or 0 if it did not settle.

        `weights` are the inverse variances, with one column or one for each snapshot.
        """
        problem, count = self._problem, readings.shape[1]
        sizes = (len(problem.balances), len(readings), len(self._priors.offset))
        x = np.repeat(self._base[:, None], count, axis=1)
        duals = [np.zeros((size, count)) for size in sizes]
        found, steps = x.copy(), np.zeros(count, int)
        going, last = np.arange(count), np.full((2, count), np.inf)
        for step in range(1, _MAX_STEPS + 1):
            with np.errstate(all="ignore"):
                change, duals = self._step(x, readings, weights, *duals)
            x += change
            length = np.abs(change).max(axis=0)
            # With steps that halve or better, what remains is no longer than the last one.
            halved = length <= np.maximum(0.5 * last[0], 1e-3 * tolerance)
            done = halved & (length <= tolerance)
            found[:, going[done]], steps[going[done]] = x[:, done], step
            kept = ~done & (length < np.maximum(last.max(axis=0), tolerance))
            last = np.array([length, last[0]])
            if not kept.all():
                going, weights = going[kept], weights[:, kept] if weights.shape[1] > 1 else weights
                x, readings, last, *duals = (part[:, kept] for part in (x, readings, last, *duals))
            if not len(going):
                break
        return found, steps

    def _step(
        self, x: Array, readings: Array, weights: Array, prices: Array, held: Array, prior: Array
    ) -> tuple[Array, list[Array]]:
        """The change of x, and the new multipliers of the balances, readings and prior's rows."""
        problem, term = self._problem, self._problem.term
        errors = problem.function.errors(problem.variables.state(x), problem.targets(x, readings))
        pull = weights * errors
        gradient = problem.pull_back(x, held if self._lagged else pull)
        if self._lagged:
            gradient += self._readings.T @ (pull - held)
        if term is not None:
            residual = term.residuals(x)
            gradient += term.pull_back(x, prior) + self._priors.matrix.T @ (residual - prior)
        for penalty, difference in zip(self._mu, problem.variables.differences, strict=True):
            if penalty:
                gradient += penalty * (difference.T @ (difference @ (x - problem.start[:, None])))
        if len(problem.balances):
            on_state = problem.balances.pull_back(x, prices)
            gradient[: len(on_state)] += on_state
        shared = self._solve(-gradient, -problem.balances.residual(x))
        change, price_change, turned = self._own.correct(x, weights, pull - held, *shared)
        if self._lagged:
            held = pull + weights * (self._readings @ change + turned)
        if term is not None:
            prior = residual + self._priors.matrix @ change
        return change, [prices + price_change, held, prior]


def _factorised(sub: Subproblem, mu: Array, count: int) -> Solve:
    linear = LeastSquares()
    linear.use(sub, mu)
    linear.minimise()
    assert linear.factor is not None
    width, size = sub.width, sub.width + len(sub.balances.offset)
    if size > min(_DENSE_UP_TO, 4 * count):
        return linear.factor.solve
    inverse = np.vstack(linear.factor.solve(*np.split(np.eye(size), [width])))

    def solve(g: Array, c: Array) -> tuple[Array, Array]:
        solved = inverse @ (np.vstack([g, c]) if len(c) else g)
        return solved[:width], solved[width:]

    return solve

"""Many snapshots on one factorisation: Gauss-Newton with exact gradients and a shared gain."""

from __future__ import annotations

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.estimation.problem import Problem
from cvxgsp.solvers.least_squares import LeastSquares

_MAX_STEPS = 20
_DENSE_UP_TO = 400  # variables, for which one matrix product beats many sparse solves


def solve_together(
    problem: Problem, mu: Array, base: Array, readings: Array, tolerance: float
) -> tuple[Array, Array]:
    """Minimise for each column of `readings`, starting from the nearby solution `base`.

    A fixed point has zero gradient whatever gain is used, so sharing the gain costs steps but no
    accuracy. Returns the variables, and for each column its steps, or 0 if it did not converge.
    """
    linear = LeastSquares()
    linear.use(problem.linearise(base, damped=True), mu)
    linear.minimise()
    assert linear.factor is not None
    solve, n_columns = linear.factor.solve, readings.shape[1]
    if len(base) <= min(_DENSE_UP_TO, n_columns) and not len(problem.balances):
        inverse = solve(np.eye(len(base)), np.zeros((0, len(base))))[0]

        def solve(g: Array, c: Array) -> tuple[Array, Array]:
            return inverse @ g, c

    x = np.repeat(base[:, None], n_columns, axis=1)
    prices = np.zeros((len(problem.balances.kind), n_columns))
    steps, previous = np.zeros(n_columns, int), np.full(n_columns, np.inf)
    going = np.arange(n_columns)
    for count in range(1, _MAX_STEPS + 1):
        with np.errstate(all="ignore"):
            defects = _defects(problem, mu, x[:, going], readings[:, going], prices[:, going])
            change, price_change = solve(*defects)
        x[:, going] += change
        prices[:, going] += price_change
        length = np.abs(change).max(axis=0)
        # With steps that halve or better, what remains is no longer than the last one.
        contracting = length <= np.maximum(0.5 * previous[going], 1e-3 * tolerance)
        steps[going[contracting & (length <= tolerance)]] = count
        previous[going] = length
        going = going[contracting & (length > tolerance)]
        if not len(going):
            break
    return x, steps


def _defects(
    problem: Problem, mu: Array, x: Array, readings: Array, prices: Array
) -> tuple[Array, Array]:
    """Minus the Lagrangian's half gradient, and minus the balances."""
    state, function = problem.variables.state(x), problem.function
    weighted = function.errors(state, readings) * problem.readings.std[:, None] ** -2
    gradient = function.pull_back(state, weighted)
    for penalty, difference in zip(mu, problem.variables.differences, strict=True):
        if penalty:
            gradient += penalty * (difference.T @ (difference @ (x - problem.start[:, None])))
    if len(problem.balances):
        gradient += problem.balances.pull_back(x, prices)
    return -gradient, -problem.balances.residual(x)

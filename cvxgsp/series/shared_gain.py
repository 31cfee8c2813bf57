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

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse, scale_rows
from cvxgsp.estimation.problem import Problem
from cvxgsp.measurements.kinds import Kind
from cvxgsp.solvers.least_squares import LeastSquares
from cvxgsp.solvers.subproblem import Affine, Subproblem

_DENSE_UP_TO = 600  # unknowns, for which one matrix product beats many sparse solves

Solve = Callable[[Array, Array], tuple[Array, Array]]


class SharedGain:
    """The gain at `base`, the solution of `problem`, for snapshots that are near it.

    Args:
        varying: The readings whose weights change from one snapshot to the next.
        count: How many snapshots are to come.
    """

    def __init__(self, problem: Problem, base: Array, varying: Array, count: int) -> None:
        self._problem, self._base, mu = problem, base, problem.smoothness.mu
        rows = problem.prior_rows(base)
        self._terms = [
            (term, rows[name]) for name, term in problem.terms.items() if len(term.residual(base))
        ]
        self._is_augmented = problem.is_ac and (bool(self._terms) or mu.any())
        # A current's row turns with the current, so each snapshot has its own.
        is_current = (problem.readings.kind == Kind.I) & self._is_augmented
        sub = problem.linearise(base, damped=not self._is_augmented)
        shared = Affine(
            scale_rows(sub.readings.matrix, ~is_current), sub.readings.offset * ~is_current
        )
        self._solve = _factorised(replace(sub, readings=shared), mu, count)
        self._readings, self._priors = scale_rows(shared.matrix, problem.readings.std), sub.priors
        self._own = _OwnRows(problem, base, self._readings, varying, is_current, self._solve)

    def solve(
        self, readings: Array, weights: Array, shifts: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """The variables for each column of `readings`, and its steps, or 0 if it did not settle.

        `weights` are the inverse variances, with one column or one for each snapshot. `shifts` are
        added to the terms' residuals, and so give each snapshot a prior mean of its own.
        """
        count = readings.shape[1]
        x, duals = self._start(readings)
        found, steps = x.copy(), np.zeros(count, int)
        going, last = np.arange(count), np.full((2, count), np.inf)
        for step in range(1, tolerances.SHARED_GAIN_STEPS + 1):
            with np.errstate(all="ignore"):
                change, duals = self._step(x, readings, weights, shifts, *duals)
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
                parts = x, readings, shifts, last, *duals
                x, readings, shifts, last, *duals = (part[:, kept] for part in parts)
            if not len(going):
                break
        return found, steps

    def first_step(self, readings: Array, weights: Array, shifts: Array) -> Array:
        """What `solve` would give if the problem were linear about the base."""
        x, duals = self._start(readings)
        return x + self._step(x, readings, weights, shifts, *duals)[0]

    def _start(self, readings: Array) -> tuple[Array, list[Array]]:
        count = readings.shape[1]
        sizes = (len(self._problem.balances), len(readings), len(self._priors.offset))
        x = np.repeat(self._base[:, None], count, axis=1)
        return x, [np.zeros((size, count)) for size in sizes]

    def _step(
        self, x: Array, readings: Array, weights: Array, shifts: Array, *duals: Array
    ) -> tuple[Array, list[Array]]:
        """The change of x, and the new multipliers of the balances, readings and prior's rows."""
        problem, (prices, last_pull, prior) = self._problem, duals
        errors = problem.function.errors(problem.variables.state(x), problem.targets(x, readings))
        pull = weights * errors
        gradient = problem.pull_back(x, last_pull if self._is_augmented else pull)
        if self._is_augmented:
            gradient += self._readings.T @ (pull - last_pull)
        if self._terms:
            residual = problem.prior_residual(x) + shifts
            gradient += self._priors.matrix.T @ (residual - prior)
            gradient += sum(term.pull_back(x, prior[rows]) for term, rows in self._terms)
        for penalty, difference in zip(
            problem.smoothness.mu, problem.variables.differences, strict=True
        ):
            if penalty:
                gradient += penalty * (difference.T @ (difference @ (x - problem.start[:, None])))
        if len(problem.balances):
            on_state = problem.balances.pull_back(x, prices)
            gradient[: len(on_state)] += on_state
        shared = self._solve(-gradient, -problem.balances.residual(x))
        change, price_change, turned = self._own.correct(x, weights, pull - last_pull, *shared)
        if self._is_augmented:
            last_pull = pull + weights * (self._readings @ change + turned)
        if self._terms:
            prior = residual + self._priors.matrix @ change
        return change, [prices + price_change, last_pull, prior]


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


MOST_ROWS = 200  # each snapshot solves a dense system of this size at each step


def nonzero_first(table: Array) -> Array:
    """For each row, the positions of its nonzero entries, and of zeros to make the rows equal."""
    most = np.count_nonzero(table, axis=1).max(initial=0)
    return np.argsort(table == 0, axis=1, kind="stable")[:, :most]


class _OwnRows:
    """Readings whose weights vary, and currents, whose rows mix two shared ones.

    |I| changes by the part of dI along I. The two rows are dI along and across the base's current.

    Args:
        jacobian: Of the readings at `base`, unweighted.
        solve: Applies the inverse of the shared gain, which leaves out the currents' rows.
    """

    def __init__(
        self,
        problem: Problem,
        base: Array,
        jacobian: Sparse,
        varying: Array,
        is_current: Array,
        solve: Callable[[Array, Array], tuple[Array, Array]],
    ) -> None:
        self._variables, readings = problem.variables, problem.readings
        plain, self._currents = np.flatnonzero(varying & ~is_current), np.flatnonzero(is_current)
        self._rows = np.append(plain, self._currents)
        if not len(self._rows):
            return
        self._shared_weight = (readings.std**-2 * ~is_current)[self._rows, None]
        self._basis = jacobian[plain].toarray()
        if count := len(self._currents):
            terminal, state = readings.terminal[is_current], self._variables.state(base)
            both = np.repeat([Kind.I, Kind.IA], count)
            function = self._variables.function_of(both, np.tile(terminal, 2))
            size, self._base_angle = function.values(state).reshape(2, -1)
            rows = function.linearise(state, np.zeros(2 * count), np.append(np.ones(count), size))
            self._basis = np.vstack([self._basis, self._variables.widen(rows[0]).toarray()])
            self._angle = self._variables.function_of(both[count:], terminal)
        no_balance = np.zeros((len(problem.balances), len(self._basis)))
        self._response, self._price_response = solve(self._basis.T, no_balance)
        self._coupling = self._basis @ self._response

    def correct(
        self, x: Array, weights: Array, force: Array, change: Array, price_change: Array
    ) -> tuple[Array, Array, Array | float]:
        """The step with these rows as they are, from the step that the shared gain gives.

        `force` is what the gradient still lacks on the currents' rows. Also returns how much the
        step changes each current, in the readings' order.
        """
        if not len(self._rows):
            return change, price_change, 0.0
        first, mix, count = len(self._rows) - len(self._currents), self._mixing(x), x.shape[1]
        extra = np.broadcast_to(
            (weights[self._rows] - self._shared_weight).T, (count, len(self._rows))
        )
        # Each snapshot has those of the plain rows that it weighs otherwise, and every current.
        plain = nonzero_first(extra[:, :first])
        of_rows, of_basis = (
            np.hstack([plain, np.tile(np.arange(first, end), (count, 1))])
            for end in (len(self._rows), len(self._basis))
        )
        extra = np.take_along_axis(extra, of_rows, axis=1)
        force = np.hstack([0.0 * plain, force[self._currents].T])
        coupling = self._coupling[of_basis[:, :, None], of_basis[:, None]]
        coupling = mix(mix(coupling).swapaxes(1, 2))
        unforced = mix(np.take_along_axis((self._basis @ change).T, of_basis, 1)[:, None])[:, 0]
        # The rows push with u = force + extra · (rows · step), and the step gives way to u.
        system = np.eye(of_rows.shape[1]) + extra[:, :, None] * coupling
        push = np.linalg.solve(system, (force + extra * unforced)[..., None])
        moved = np.zeros((len(weights), count))
        moved[self._currents] = (unforced - (coupling @ push)[..., 0]).T[plain.shape[1] :]
        on_basis = np.zeros((count, len(self._basis)))
        np.put_along_axis(on_basis, of_basis, mix.back(push[..., 0]), axis=1)
        return (
            change - self._response @ on_basis.T,
            price_change - self._price_response @ on_basis.T,
            moved,
        )

    def _mixing(self, x: Array) -> _Mixing:
        if not len(self._currents):
            return _Mixing(np.zeros((x.shape[1], 0)))
        return _Mixing(self._angle.values(self._variables.state(x)).T - self._base_angle)


class _Mixing:
    """From the basis to each snapshot's rows, along the last axis. Snapshots are the first."""

    def __init__(self, turn: Array) -> None:
        self._cos, self._sin, self._count = np.cos(turn), np.sin(turn), turn.shape[1]

    def __call__(self, values: Array) -> Array:
        if not self._count:
            return values
        plain, along, across = np.split(values, [-2 * self._count, -self._count], axis=-1)
        mixed = self._cos[:, None] * along + self._sin[:, None] * across
        return np.concatenate([plain, mixed], axis=-1)

    def back(self, values: Array) -> Array:
        plain, mixed = np.split(values, [values.shape[1] - self._count], axis=1)
        return np.hstack([plain, self._cos * mixed, self._sin * mixed])

"""Sequential convexification: linearise, solve the convex subproblem, search, repeat."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.errors import SolveError
from cvxgsp.estimation.constraints import Constraints, priced_violation, user_constraints
from cvxgsp.estimation.problem import Problem
from cvxgsp.solvers.anderson import Anderson
from cvxgsp.solvers.subproblem import Affine, Smoothing, Solution, Solver, Subproblem, loss_value

_SUFFICIENT_DECREASE = 0.1
_SHORTEST_FRACTION = 1e-6
_PATIENCE = 20  # iterations
_SHORT, _CHANCES = 0.02, 4  # rad or p.u.; iterations
_NEARBY = 0.2  # rad or p.u. moved since a factorisation, below which it is worth reusing


class Iterate(NamedTuple):
    """A point on the way, how far it lies from the last, and the fraction of the step taken."""

    x: Array
    step: float
    fraction: float


@dataclass(frozen=True)
class Outcome:
    """`rivals` are other local minima that fit about as well as x."""

    x: Array
    smoothing: Smoothing
    solution: Solution
    path: list[Iterate]
    rivals: tuple[Array, ...] = ()


@dataclass(frozen=True)
class Loop:
    """The settings of the loop. A DC problem is linear, so it ends after one step."""

    solver: Solver
    loss: str = "squares"
    constraints: Constraints | None = None
    tolerance: float = 1e-6
    max_iterations: int = 50

    def minimise(self, problem: Problem, smoothing: Smoothing, x: Array) -> Outcome:
        path: list[Iterate] = []
        history = Anderson(memory=5)
        # Where smoothness decides some states, old factors would hide errors in exactly those.
        reusable = problem.is_ac and not smoothing.mu.any() and not problem.terms
        watchdog = _Watchdog(self._is_sharp and problem.term is not None)
        for _ in range(self.max_iterations):
            sub = problem.linearise(x, damped=True)
            solve = partial(
                self.solver.solve,
                smoothing=smoothing,
                constrain=self.constraints
                and partial(user_constraints, self.constraints, problem, x),
                final=not problem.is_ac,
            )
            solution = solve(sub, nearby=reusable and bool(path) and path[-1].step < _NEARBY)
            length = float(np.abs(solution.step).max())
            if not problem.is_ac or self._settled(problem, x, sub, solution, path):
                path.append(Iterate(x + solution.step, length, 1.0))
                return Outcome(path[-1].x, smoothing, solution, path)
            history.record(solution.step, x + solution.step)
            if watchdog.trusts(length):
                new_x, fraction = _into_bounds(problem, smoothing, history.propose()), 1.0
            else:
                new_x, fraction = self._search(problem, smoothing, x, sub, solution, solve, history)
            path.append(Iterate(new_x, float(np.abs(new_x - x).max()), fraction))
            x = new_x
        raise SolveError(
            f"the AC loop did not converge in {self.max_iterations} iterations (the last step "
            f"was {length:.1e}); raise max_iterations, {_advice(smoothing, solution)}"
        )

    @property
    def _is_sharp(self) -> bool:
        return self.loss == "squares" and self.constraints is None

    def _settled(
        self, problem: Problem, x: Array, sub: Subproblem, solution: Solution, path: list[Iterate]
    ) -> bool:
        if problem.ignores_currents_at(x):
            return False
        length = np.abs(solution.step).max()
        if length <= max(self.tolerance, 3 * solution.noise):
            return True
        # In a flat valley (l1 losses and current magnitudes make them) steps need never shrink.
        # They stop mattering, though: a gain of 1e-4 in χ² is 1% of a standard deviation.
        # A prior's stiff rows can make the steps swing about the minimum, which is as little use.
        swinging = problem.term is not None and len(path) > 2 and length > path[-1].step / 2
        if (
            self._is_sharp and len(path) < _PATIENCE and not swinging
        ) or length**2 > self.tolerance:
            return False
        negligible = max(100, swinging * len(x)) * self.tolerance
        return self._promised(problem, x, sub, solution) <= negligible

    def _search(
        self,
        problem: Problem,
        smoothing: Smoothing,
        x: Array,
        sub: Subproblem,
        solution: Solution,
        solve: Callable[[Subproblem], Solution],
        history: Anderson,
    ) -> tuple[Array, float]:
        """The next iterate: a point at which the true Lagrangian falls as the model promised."""
        step = solution.step
        if problem.ignores_currents_at(x):
            history.forget()
            return x + step, 1.0
        merit = partial(self._merit, problem, solution)
        current = merit(x)
        promised = self._promised(problem, x, sub, solution)
        rounding = 1e-9 * (1 + abs(current))

        def good(value: float, fraction: float = 1.0) -> bool:
            return value <= current - _SUFFICIENT_DECREASE * fraction * promised + rounding

        at_full_step = merit(x + step)
        mixed = _into_bounds(problem, smoothing, history.propose())
        if good(at_mixed := merit(mixed)) and not at_full_step + rounding < at_mixed:
            return mixed, 1.0
        if good(at_full_step):
            return x + step, 1.0

        # Precise readings make a narrow, curved valley that a straight step leaves. Solving again
        # with the curvature met on the way bends the path back into it. The path mixes three
        # points within the bounds, so it stays within them.
        bend = solve(_corrected(problem, x, sub, step)).step - step
        fraction = 1.0
        while fraction >= _SHORTEST_FRACTION:
            for trial in (x + fraction * step + fraction**2 * bend, x + fraction * step):
                if good(merit(trial), fraction):
                    return trial, fraction
            fraction /= 2
        advice = _advice(smoothing, solution)
        raise SolveError(f"the AC loop stalled: no step improves the fit; {advice}")

    def _merit(self, problem: Problem, solution: Solution, x: Array) -> float:
        """The true objective, plus every constraint at the price that the subproblem put on it."""
        if problem.variables.state(x)[problem.grid.n_nodes :].min() <= 0:
            return np.inf
        value = loss_value(
            self.loss, problem.residual(x)
        ) + solution.prices @ problem.balances.residual(x)
        if solution.mu.any():
            value += solution.mu @ problem.energies(x)
        value += np.sum(problem.prior_residual(x) ** 2)
        if self.constraints is not None:
            value += priced_violation(self.constraints, problem, x, solution.user_duals)
        return float(value)

    def _promised(self, problem: Problem, x: Array, sub: Subproblem, solution: Solution) -> float:
        """How much the subproblem expects `_merit` to fall over the full step."""

        def model(step: Array) -> float:
            value = loss_value(self.loss, sub.readings(step)) + np.sum(sub.priors(step) ** 2)
            return value + solution.mu @ sub.energies(step) + solution.prices @ sub.balances(step)

        fall = model(np.zeros(len(x))) - model(solution.step)
        if self.constraints is not None:  # at the end of the step, their term is zero
            fall += priced_violation(self.constraints, problem, x, solution.user_duals)
        return max(float(fall), 0.0)


class _Watchdog:
    """Lets short steps pass untested for as long as they keep getting shorter.

    A prior's stiff rows act like constraints: a good step breaks them a little, which the next step
    mends, but a test of the objective in between would refuse it.
    """

    def __init__(self, wanted: bool) -> None:
        self._chances, self._shortest = _CHANCES * wanted, _SHORT

    def trusts(self, length: float) -> bool:
        if length < 0.9 * self._shortest and self._chances > 0:
            self._chances, self._shortest = _CHANCES, length
        elif self._shortest < _SHORT:
            self._chances -= 1
        return self._chances > 0 and length < _SHORT


def _advice(smoothing: Smoothing, solution: Solution) -> str:
    if smoothing.epsilon is not None and solution.active.all():
        remedy = "raise epsilon, which may leave no state that the grid can have"
    else:
        remedy = "smooth more (lower epsilon or higher mu)"
    return f"check the readings' units and signs, or {remedy}"


def _corrected(problem: Problem, x: Array, sub: Subproblem, step: Array) -> Subproblem:
    """The same subproblem, shifted so that it is exact at the end of the step."""

    def through(term: Affine, values: Array) -> Affine:
        offset = term.offset.copy()
        offset[: len(values)] = values - (term.matrix @ step)[: len(values)]
        return Affine(term.matrix, offset)

    end = x + step
    return replace(
        sub,
        readings=through(sub.readings, problem.residual(end)),
        priors=through(sub.priors, problem.prior_residual(end)),
        balances=through(sub.balances, problem.balances.residual(end)),
    )


def _into_bounds(problem: Problem, smoothing: Smoothing, x: Array) -> Array:
    """Flatten an extrapolated point just enough to meet the bounds."""
    if smoothing.epsilon is None:
        return x
    shrink = np.sqrt(smoothing.epsilon / np.maximum(problem.energies(x), smoothing.epsilon))
    if (shrink == 1).all():
        return x
    grid, state, flat = problem.grid, problem.variables.state(x), problem.variables.flat.copy()
    rise = (state - flat)[grid.n_nodes + grid.references.magnitude_node]
    flat[grid.n_nodes :] += rise[grid.references.island]
    state = flat + np.repeat(shrink, grid.n_nodes) * (state - flat)
    return problem.variables.at(state, x)

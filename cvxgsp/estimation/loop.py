"""Sequential convexification: linearise, solve the convex subproblem, search, repeat."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array
from cvxgsp.errors import SolveError
from cvxgsp.estimation.problem import Problem
from cvxgsp.solvers.anderson import Anderson
from cvxgsp.solvers.direct import DirectSolver
from cvxgsp.solvers.subproblem import Affine, Solution, Solver, Subproblem, loss_value


class Iterate(NamedTuple):
    """A point on the way, how far it lies from the last, and the fraction of the step taken."""

    x: Array
    step: float
    fraction: float


class Minimum(NamedTuple):
    """The answer x, the last subproblem's solution, and the way there."""

    x: Array
    solution: Solution
    path: list[Iterate]


@dataclass(frozen=True)
class Loop:
    """The settings of the loop. A DC problem is linear, so it ends after one step.

    Attributes:
        direct: The one direct solver for all of an estimate's steps and tuning, which so share the
            ordering of its factors. It is the `solver`, if that is direct.
    """

    solver: Solver
    tolerance: float = 1e-6
    max_iterations: int = 50
    direct: DirectSolver = field(default_factory=DirectSolver)

    def __post_init__(self) -> None:
        if isinstance(self.solver, DirectSolver):
            object.__setattr__(self, "direct", self.solver)

    def minimise(self, problem: Problem, x: Array) -> Minimum:
        """Where factorisations can take the steps, a cvxpy solver takes only the last one."""
        path: list[Iterate] = []
        if problem.is_ac and problem.is_least_squares and not self._is_direct:
            with suppress(SolveError):
                path = replace(self, solver=self.direct).minimise(problem, x).path[:-1]
        return self._iterate(problem, path[-1].x if path else x, path)

    @property
    def _is_direct(self) -> bool:
        return self.solver is self.direct

    def _iterate(self, problem: Problem, x: Array, path: list[Iterate]) -> Minimum:
        history = Anderson(memory=5)
        # The user's unknowns have units of their own, and each subproblem is exact in them.
        measured = np.delete(np.arange(len(x)), problem.variables.blocks["own"])
        for _ in range(self.max_iterations):
            sub = problem.linearise(x, damped=True)
            # Where a term decides some states, old factors would hide errors in exactly those.
            is_plain = not sub.mu.any() and not len(sub.priors.offset)
            nearby = is_plain and bool(path) and path[-1].step < tolerances.NEARBY
            solution = self.solver.solve(sub, final=not problem.is_ac, nearby=nearby)
            length = float(np.abs(solution.step[measured]).max(initial=0))
            is_patient = self._is_direct and len(path) < tolerances.PATIENCE
            if not problem.is_ac or self._settled(problem, x, sub, solution, length, is_patient):
                path.append(Iterate(x + solution.step, length, 1.0))
                return Minimum(path[-1].x, solution, path)
            history.record(solution.step[measured], x + solution.step)
            is_slow = bool(path) and length > tolerances.SLOW * path[-1].step
            mixed = history.propose() if is_slow else None
            new_x, fraction = self._search(problem, x, sub, solution, mixed)
            path.append(Iterate(new_x, float(np.abs(new_x - x)[measured].max()), fraction))
            x = new_x
        raise SolveError(
            f"the AC loop did not converge in {self.max_iterations} iterations (the last step "
            f"was {length:.1e})",
            f"raise max_iterations, {_advice(sub, solution)}",
        )

    def _settled(
        self,
        problem: Problem,
        x: Array,
        sub: Subproblem,
        solution: Solution,
        length: float,
        is_patient: bool,
    ) -> bool:
        if length <= self.tolerance:
            return True
        # In a flat valley (l1 losses and current magnitudes make them) steps need never shrink.
        # They stop mattering, though: a gain of 1e-4 in χ² is 1% of a standard deviation.
        if is_patient or length**2 > self.tolerance:
            return False
        return problem.lagrangian(x, solution) - _promised(sub, solution) <= 100 * self.tolerance

    def _search(
        self, problem: Problem, x: Array, sub: Subproblem, solution: Solution, mixed: Array | None
    ) -> tuple[Array, float]:
        """The next iterate: a point at which the true Lagrangian falls as the model promised."""

        def merit(at: Array) -> float:
            has_voltage = problem.variables.state(at)[problem.grid.n_nodes :].min() > 0
            return problem.lagrangian(at, solution) if has_voltage else np.inf

        step, current = solution.step, problem.lagrangian(x, solution)
        if not np.isfinite(current):  # x lies outside the domain of one of the user's functions
            return x + step, 1.0
        wanted = tolerances.SUFFICIENT_FALL * max(current - _promised(sub, solution), 0.0)
        rounding = 1e-9 * (1 + abs(current))

        def good(value: float, fraction: float = 1.0) -> bool:
            return value <= current - fraction * wanted + rounding

        at_full_step = merit(x + step)
        if mixed is not None:
            at_mixed = merit(mixed := _into_bounds(problem, mixed))
            if good(at_mixed) and not at_full_step + rounding < at_mixed:
                return mixed, 1.0
        if good(at_full_step):
            return x + step, 1.0

        # Precise readings make a narrow, curved valley that a straight step leaves. Solving again
        # with the curvature met on the way bends the path back into it. The path mixes three
        # points within the bounds, so it stays within them.
        bend = self.solver.solve(_corrected(problem, x, sub, step), final=False).step - step
        fraction = 1.0
        while fraction >= tolerances.SHORTEST_FRACTION:
            for trial in (x + fraction * step + fraction**2 * bend, x + fraction * step):
                if good(merit(trial), fraction):
                    return trial, fraction
            fraction /= 2
        raise SolveError("the AC loop stalled: no step improves the fit", _advice(sub, solution))


def rough_loop(solver: DirectSolver, x: Array) -> Loop:
    """One that ends near enough to the answer for tuning or a check to linearise there."""
    is_large = len(x) > assumptions.LARGE_PROBLEM
    tolerance = tolerances.ROUGH_STEP_IF_LARGE if is_large else tolerances.ROUGH_STEP
    return Loop(solver, tolerance)


def _promised(sub: Subproblem, solution: Solution) -> float:
    """The Lagrangian at the end of the step, as the subproblem has it. Constraints add nothing."""
    step = solution.step
    value = loss_value(sub.loss, sub.readings(step)) + np.sum(sub.priors(step) ** 2)
    value += solution.mu @ sub.energies(step) if solution.mu.any() else 0.0
    return value + solution.penalty + solution.prices @ sub.balances(step)


def _advice(sub: Subproblem, solution: Solution) -> str:
    if sub.epsilon is not None and solution.active.all():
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


def _into_bounds(problem: Problem, x: Array) -> Array:
    """Flatten an extrapolated point just enough to meet the bounds."""
    if (epsilon := problem.smoothness.epsilon) is None:
        return x
    shrink = np.sqrt(epsilon / np.maximum(problem.smoothness.energies(x), epsilon))
    if (shrink == 1).all():
        return x
    grid, state, flat = problem.grid, problem.variables.state(x), problem.variables.flat.copy()
    rise = (state - flat)[grid.n_nodes + grid.references.magnitude_node]
    flat[grid.n_nodes :] += rise[grid.references.island]
    state = flat + np.repeat(shrink, grid.n_nodes) * (state - flat)
    return problem.variables.at(state, x)

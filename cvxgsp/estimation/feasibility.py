"""Refusing a bound ε that the zero injections rule out, before the AC loop begins."""

from __future__ import annotations

import numpy as np

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import selection
from cvxgsp.errors import InfeasibleError
from cvxgsp.estimation.problem import Problem
from cvxgsp.solvers.least_squares import LeastSquares
from cvxgsp.solvers.subproblem import Affine, Subproblem


def require_feasible_bound(problem: Problem) -> None:
    """Taps and charging make even an empty grid rough. To meet a bound below that, the loop would
    spend all its steps on letting every voltage sink."""
    variables = problem.variables
    grid = problem.grid
    epsilon = problem.smoothness.epsilon
    if epsilon is None or not len(problem.balances.kind):
        return
    pick = selection(grid.n_nodes + grid.references.magnitude_node, len(variables.flat))
    levels = Affine.of(variables.on_variables(pick))
    exact = Affine.stack([problem.balances.linearise(problem.start), levels], len(variables))
    # Nothing else bears on the variables that are no part of the state, so these rows do.
    others = Affine.of(selection(np.arange(len(variables.free), len(variables)), len(variables)))
    sub = Subproblem(levels, others, exact, roughness=problem.smoothness.roughness(problem.start))
    linear = LeastSquares()
    weight = np.ones(2)
    for _ in range(tolerances.FEASIBILITY_ROUNDS):
        linear.use(sub, weight / epsilon)
        share = sub.energies(linear.minimise(1e-3)[0]) * assumptions.LOWEST_LEVEL**2 / epsilon
        if (share <= 1).all():
            return
        if weight @ share > weight.sum():  # no state has a lower weighted sum than this one
            raise InfeasibleError(
                "no state meets the bound and the zero injections", "raise epsilon"
            )
        weight = np.maximum(weight * share**2 / np.max(weight * share**2), 1e-6)

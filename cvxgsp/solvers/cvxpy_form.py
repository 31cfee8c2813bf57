"""The subproblem in cvxpy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp.solvers.subproblem import Subproblem

LOSSES = {
    "squares": cp.sum_squares,
    "huber": lambda residual: cp.sum(cp.huber(residual, assumptions.HUBER_THRESHOLD)),
    "l1": cp.norm1,
}


@dataclass(frozen=True)
class ConvexProblem:
    """A cvxpy problem and its named parts. The lists have an entry per smoothness term."""

    problem: cp.Problem
    step: cp.Variable
    fit: cp.Expression
    energies: list[cp.Expression]
    mu: list[cp.Parameter]
    epsilon: list[cp.Parameter]
    bounds: list[cp.Constraint]
    balances: list[cp.Constraint]
    stiffness: float
    user_constraints: list[cp.Constraint]
    penalty: cp.Expression | None

    def prices(self) -> Array:
        """After a solve: the multipliers of the balances."""
        return self.stiffness * self.balances[0].dual_value if self.balances else np.zeros(0)

    def multipliers(self) -> tuple[Array, Array]:
        """After a solve: the equivalent μ of each term, and whether its bound binds."""
        mu = np.array([float(penalty.value) for penalty in self.mu])
        if not self.bounds:
            return mu, mu > 0
        epsilon = np.array([float(bound.value) for bound in self.epsilon])
        dual = np.array([float(bound.dual_value) for bound in self.bounds])
        slack = np.array([-float(bound.expr.value) for bound in self.bounds])
        # An interior-point method leaves both slightly positive. The smaller is the zero.
        active = dual > slack
        # On the boundary, the gradient of ‖Dθ‖/√ε is that of ‖Dθ‖² divided by 2ε.
        return mu + active * dual / (2 * epsilon), active


def build(sub: Subproblem, tie_break: Callable[[int, float], float] | None = None) -> ConvexProblem:
    """Write the subproblem in cvxpy. It is DPP, so a new ε or μ needs no new compilation.

    Args:
        tie_break: In the ε form, gives term k's penalty for a bound. The penalties then follow ε.
    """
    step = cp.Variable(sub.width, name="step")
    roughness = [rough(step) for rough in sub.roughness]
    energies = [cp.sum_squares(rough) for rough in roughness]
    fit = LOSSES[sub.loss](sub.readings(step))

    mu = [cp.Parameter(nonneg=True, value=value, name="mu") for value in sub.mu]
    epsilon, bounds = [], []
    for k, value in enumerate(() if sub.epsilon is None else sub.epsilon):
        epsilon.append(cp.Parameter(pos=True, value=value, name="epsilon"))
        # A norm scaled to 1 solves accurately where sum_squares ≤ ε does not.
        bounds.append(_derived(_inverse_root, epsilon[k]) * cp.norm(roughness[k]) <= 1)
        if tie_break is not None:
            mu[k] = _derived(partial(tie_break, k), epsilon[k])

    objective = fit
    if sub.mu.any() or tie_break is not None:
        objective += sum(penalty * energy for penalty, energy in zip(mu, energies, strict=True))
    if len(sub.priors.offset):
        objective += cp.sum_squares(sub.priors(step))
    if (own_term := sub.penalty(step) if sub.penalty else None) is not None:
        objective += own_term
    # Solvers regularise equalities, which would make these softer than the stiffest reading.
    stiffness = 0.1 * max(
        np.abs(rows.matrix.data).max(initial=10) for rows in (sub.readings, sub.priors)
    )
    balances = [stiffness * sub.balances(step) == 0] if len(sub.balances.offset) else []
    further = sub.constrain(step) if sub.constrain else []
    problem = cp.Problem(cp.Minimize(objective), bounds + balances + further)
    return ConvexProblem(
        problem, step, fit, energies, mu, epsilon, bounds, balances, stiffness, further, own_term
    )


def _derived(function: Callable[[float], float], source: cp.Parameter) -> cp.Parameter:
    """A parameter that is always function(source), which DPP cannot express as an expression."""
    return cp.CallbackParam(partial(_evaluate, function, source), nonneg=True)


def _evaluate(function: Callable[[float], float], source: cp.Parameter) -> float:
    return function(float(source.value))


def _inverse_root(value: float) -> float:
    return value**-0.5

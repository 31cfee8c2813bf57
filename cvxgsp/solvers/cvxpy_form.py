"""The subproblem in cvxpy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import cvxpy as cp
import numpy as np

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array, Sparse, row_lengths, selection
from cvxgsp.solvers.drops import Drops
from cvxgsp.solvers.subproblem import Affine, Solution, Subproblem, Written

LOSSES = {
    "squares": cp.sum_squares,
    "huber": lambda residual: cp.sum(cp.huber(residual, assumptions.HUBER_THRESHOLD)),
    "l1": cp.norm1,
}


class Step:
    """The step as a cvxpy Variable, in the form of `Drops`.

    Args:
        last: An expression to stand for the step's last entries, in a form that has no drops.

    Attributes:
        links: The equalities that tie each drop to its voltages, and each stiff row to its own
            Variable. A problem in this step must include them.
    """

    def __init__(self, drops: Drops, last: cp.Expression | None = None) -> None:
        self.drops = drops
        self.variable = cp.Variable(len(drops) - (0 if last is None else last.size), name="step")
        if last is not None:
            self.variable = cp.hstack([self.variable, last])
        self._rewritten: dict[int, tuple[Sparse, Sparse]] = {}
        self.links: list[cp.Constraint] = []
        if drops.links.shape[0]:
            self.links.append((drops.links @ self.variable == 0).set_label("drops"))

    @property
    def value(self) -> Array:
        return self.drops.step(self.variable.value)

    def __call__(self, rows: Affine) -> cp.Expression:
        """The value of these rows after the step."""
        return self.rows(rows)(self.variable)

    def rows(self, rows: Affine) -> Affine:
        """Rows on the step, as rows on the Variable."""
        key = id(rows.matrix)
        if key not in self._rewritten:
            # Keeping the original too keeps its id from being used again.
            self._rewritten[key] = rows.matrix, self.drops.rewritten(rows.matrix)
        return Affine(self._rewritten[key][1], rows.offset)

    def residuals(self, rows: Affine) -> cp.Expression:
        """The same for rows in standard deviations.

        A nearly exact reading is a huge weight times a tiny error, just as a flow is a huge
        admittance times a tiny drop. So in a form with drops, it gets a variable too.
        """
        rows = self.rows(rows)
        length = row_lengths(rows.matrix)
        is_stiff = (length > tolerances.STIFF_ROW) & bool(self.links)
        if not is_stiff.any():
            return rows(self.variable)
        stiff = np.flatnonzero(is_stiff)
        own = cp.Variable(len(stiff), name="stiff residual")
        scaled = rows.part(stiff).times(1 / length[stiff])(self.variable)
        self.links.append((scaled == cp.multiply(1 / length[stiff], own)).set_label("stiff rows"))
        return rows.times(1.0 * ~is_stiff)(self.variable) + selection(stiff, len(length)).T @ own

    def equalities(self, rows: Affine) -> tuple[list[cp.Constraint], Array]:
        """rows = 0, and the weights that give each row unit length."""
        rows = self.rows(rows)
        length = row_lengths(rows.matrix)
        weight = 1 / np.where(length > 0, length, 1.0)
        if not len(weight):
            return [], weight
        return [(rows.times(weight)(self.variable) == 0).set_label("balances")], weight


@dataclass(frozen=True)
class ConvexProblem:
    """A cvxpy problem and its named parts.

    `energies`, `mu`, `epsilon` and `bounds` have an entry for each smoothness term. `penalty` is
    the sum of the user's own penalty and loss.
    """

    problem: cp.Problem
    step: Step
    residuals: cp.Expression
    fit: cp.Expression
    energies: list[cp.Expression]
    mu: list[cp.Parameter]
    epsilon: list[cp.Parameter]
    bounds: list[cp.Constraint]
    balances: list[cp.Constraint]
    balance_weight: Array
    user_constraints: list[cp.Constraint]
    distant: list[cp.Constraint]
    penalty: cp.Expression | None

    def without_distant(self) -> ConvexProblem:
        """The same, without the user's limits that have very much room. Their prices are 0."""
        for constraint in self.distant:
            constraint.save_dual_value(np.zeros(constraint.shape))
        left_out = set(map(id, self.distant))
        kept = [one for one in self.problem.constraints if id(one) not in left_out]
        return replace(self, problem=cp.Problem(self.problem.objective, kept))

    def solution(self) -> Solution:
        """What the last solve left."""
        mu, active = self.multipliers()
        prices = self.balance_weight * (_dual(self.balances[0]) if self.balances else 0.0)
        own = self.user_constraints
        with np.errstate(all="ignore"):
            return Solution(
                self.step.value,
                mu,
                active,
                prices,
                self.problem,
                user_duals=tuple([dual.value for dual in one.dual_variables] for one in own),
                user_values=tuple([side.value for side in one.args] for one in own),
                penalty=0.0 if self.penalty is None else float(self.penalty.value),
            )

    def multipliers(self) -> tuple[Array, Array]:
        """After a solve: the equivalent μ of each term, and whether its bound binds."""
        mu = np.array([float(penalty.value) for penalty in self.mu])
        if not self.bounds:
            return mu, mu > 0
        epsilon = np.array([float(bound.value) for bound in self.epsilon])
        dual = np.array([float(_dual(bound)) for bound in self.bounds])
        slack = np.array([-float(bound.expr.value) for bound in self.bounds])
        # An interior-point method leaves both slightly positive. The smaller is the zero.
        active = dual > slack
        # On the boundary, the gradient of ‖Dθ‖/√ε is that of ‖Dθ‖² divided by 2ε.
        return mu + active * dual / (2 * epsilon), active


def build(
    sub: Subproblem,
    tie_break: Callable[[int, float], float] | None = None,
    step: Step | None = None,
) -> ConvexProblem:
    """Write the subproblem in cvxpy. It is DPP, so a new ε or μ needs no new compilation.

    Args:
        tie_break: In the ε form, gives term k's penalty for a bound. The penalties then follow ε.
        step: By default, one in the subproblem's own drops.
    """
    assert sub.drops is not None
    step = step or Step(sub.drops())
    own = Written([]) if sub.own is None else sub.own(step, sub.readings)
    residuals = step.residuals(sub.readings)
    fit = LOSSES[sub.loss](residuals) if own.loss is None else own.loss
    mu = [cp.Parameter(nonneg=True, value=value, name="mu") for value in sub.mu]
    energies = []
    epsilon = []
    bounds = []
    for k, rough in enumerate(sub.roughness):
        # Inside a cone, a solver wants numbers near 1. So the energy is counted in a usual unit.
        unit = _usual_energy(sub, k)
        roughness = step.rows(rough).times(unit**-0.5)(step.variable)
        energies.append(unit * cp.sum_squares(roughness))
        if sub.epsilon is None:
            continue
        epsilon.append(cp.Parameter(pos=True, value=sub.epsilon[k], name="epsilon"))
        # A norm scaled to 1 solves accurately where sum_squares ≤ ε does not.
        scale = _derived(partial(_root_of_ratio, unit), epsilon[k])
        bounds.append((scale * cp.norm(roughness) <= 1).set_label("smoothness"))
        if tie_break is not None:
            mu[k] = _derived(partial(tie_break, k), epsilon[k])

    objective = fit
    if sub.mu.any() or tie_break is not None:
        objective += sum(weight * energy for weight, energy in zip(mu, energies, strict=True))
    if len(sub.priors.offset):
        objective += cp.sum_squares(step.residuals(sub.priors))
    if own.penalty is not None:
        objective += own.penalty
    own_terms = [term for term in (own.penalty, own.loss) if term is not None]
    balances, balance_weight = step.equalities(sub.balances)
    return ConvexProblem(
        problem=cp.Problem(
            cp.Minimize(objective), bounds + balances + own.constraints + step.links
        ),
        step=step,
        residuals=residuals,
        fit=fit,
        energies=energies,
        mu=mu,
        epsilon=epsilon,
        bounds=bounds,
        balances=balances,
        balance_weight=balance_weight,
        user_constraints=own.constraints,
        distant=list(compress(own.constraints, own.is_distant)),
        penalty=sum(own_terms) if own_terms else None,
    )


def _dual(constraint: cp.Constraint) -> Array | float:
    """It is 0 if the user has solved a problem that leaves the constraint out."""
    return 0.0 if constraint.dual_value is None else constraint.dual_value


def _derived(function: Callable[[float], float], source: cp.Parameter) -> cp.Parameter:
    """A parameter that is always function(source), which DPP cannot express as an expression."""
    return cp.CallbackParam(partial(_evaluate, function, source), nonneg=True)


def _evaluate(function: Callable[[float], float], source: cp.Parameter) -> float:
    return function(float(source.value))


def _root_of_ratio(numerator: float, denominator: float) -> float:
    return (numerator / denominator) ** 0.5


def _usual_energy(sub: Subproblem, k: int) -> float:
    if sub.epsilon is None:
        return float(1 / sub.mu[k]) if sub.mu[k] else 1.0
    # No estimate comes near a bound that would cost far more than all the readings.
    dearest = tolerances.FARTHEST_LIMIT * sub.width
    return float(sub.epsilon[k] / max(sub.mu[k] * sub.epsilon[k] / dearest, 1.0))

"""The DC problem as cvxpy objects, and sweeps over its bound."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import pandas as pd

from cvxgsp.errors import InputError
from cvxgsp.estimation.constraints import Constraints, State
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.smoothness import check_levels
from cvxgsp.measurements.models import MODELS
from cvxgsp.modelling.estimator import Estimator, pose_table
from cvxgsp.priors.prior import Prior
from cvxgsp.solvers.cvxpy_form import ConvexProblem, build
from cvxgsp.solvers.cvxpy_solver import CvxpySolver


@dataclass(frozen=True, repr=False)
class Formulation:
    """The unsolved DC problem.

    Attributes:
        problem: Minimises `fit` subject to `constraint`, or minimises `fit` + `mu` · `energy`.
        theta: The angle in radians of each row of net.bus (0 at a dead bus).
        fit: The loss of the readings.
        energy: θᵀLθ.
        constraint: ‖Dθ‖ / √ε ≤ 1, or None in the mu form.
        epsilon: The Parameter of the ε form, or None. Set its value and solve again.
        mu: The Parameter of the mu form, or None.
    """

    problem: cp.Problem
    theta: cp.Expression
    fit: cp.Expression
    energy: cp.Expression
    constraint: cp.Constraint | None
    epsilon: cp.Parameter | None
    mu: cp.Parameter | None
    _convex: ConvexProblem

    def equivalent_mu(self) -> float:
        """After a solve, the bound's dual as a penalty on the energy: 0 if the bound is slack."""
        if self.energy.value is None:
            raise InputError("there is no multiplier yet; call problem.solve() first")
        mu, active = self._convex.multipliers()
        return float(mu[0] * active[0])

    def __repr__(self) -> str:
        form = "mu" if self.constraint is None else "epsilon"
        return f"<Formulation: the {form} form in {self._convex.step.size} variables>"


def formulate(
    net: Any,
    measurements: pd.DataFrame | None = None,
    *,
    epsilon: float | None = None,
    mu: float | None = None,
    prior: Prior | None = None,
    loss: str = "squares",
    constraints: Constraints | None = None,
    zero_injection: str | Iterable[int] | None = "aux_bus",
    covariance: Any = None,
    angle_reference: str | None = None,
    around: Any = None,
) -> Formulation:
    """The problem that `estimate(..., model="dc")` solves, for you to read, extend and solve.

    The arguments are those of `estimate`. On an unobservable grid, the ε form's objective also
    has a faint penalty on the energy, which picks the smoothest best fit when the bound is slack.

    >>> import cvxgsp, pandapower.networks as pn
    >>> form = formulate(pn.case14(), cvxgsp.simulate(pn.case14(), 5), epsilon=0.1)
    >>> form.epsilon.value = 0.2
    >>> _ = form.problem.solve(solver="CLARABEL")
    >>> round(float(form.energy.value), 4)
    0.2
    """
    estimator = Estimator(
        "dc",
        epsilon,
        mu,
        prior,
        loss,
        constraints,
        zero_injection,
        covariance=covariance,
        angle_reference=angle_reference,
        around=around,
    )
    problem = _tuned(pose_table(estimator, net, measurements))
    convex = build(problem.linearise(problem.start), problem.smoothness.least_mu)
    bounded = epsilon is not None
    return Formulation(
        problem=convex.problem,
        theta=State(problem, problem.start, convex.step).theta,
        fit=convex.fit,
        energy=convex.energies[0],
        constraint=convex.bounds[0] if bounded else None,
        epsilon=convex.epsilon[0] if bounded else None,
        mu=None if bounded else convex.mu[0],
        _convex=convex,
    )


def tradeoff(
    net: Any,
    measurements: pd.DataFrame | None,
    epsilons: Iterable[float],
    *,
    prior: Prior | None = None,
    loss: str = "squares",
    constraints: Constraints | None = None,
    zero_injection: str | Iterable[int] | None = "aux_bus",
    solver: str | None = None,
    covariance: Any = None,
    model: str = "dc",
    angle_reference: str | None = None,
    around: Any = None,
) -> pd.DataFrame:
    """A row of epsilon, mu, fit, energy and active for each bound, from one compiled problem.

    The other arguments are those of `estimate`, and the model is DC. The slope of the fit against
    the energy is −mu.

    >>> import cvxgsp, pandapower.networks as pn
    >>> meters = cvxgsp.simulate(pn.case14(), 5)
    >>> tradeoff(pn.case14(), meters, [0.1, 10.0]).active.tolist()
    [True, False]
    """
    if model != "dc":
        raise InputError("tradeoff sweeps the DC problem; for AC, call estimate for each pair")
    bounds = list(epsilons) if isinstance(epsilons, Iterable) else []
    if not bounds or any(bound is None for bound in bounds):
        raise InputError("epsilons must be a list of at least one positive number")
    levels = [check_levels(MODELS["dc"], bound, None)[0] for bound in bounds]
    estimator = Estimator(
        "dc",
        max(bounds),
        None,
        prior,
        loss,
        constraints,
        zero_injection,
        solver,
        covariance,
        angle_reference=angle_reference,
        around=around,
    )
    problem = _tuned(pose_table(estimator, net, measurements))
    sub, smoothness = problem.linearise(problem.start), problem.smoothness
    convex, engine, rows = build(sub, smoothness.least_mu), estimator.new_solver(), []
    for level in levels:
        assert level is not None
        if isinstance(engine, CvxpySolver):
            convex.epsilon[0].value = level[0]
            solution = engine.solve_built(convex, sub)
        else:
            solution = engine.solve(replace(smoothness, epsilon=level).added_to(sub, problem.start))
        x = problem.start + solution.step
        mu, energy = smoothness.equivalent_mu(solution)[0], smoothness.energies(x)[0]
        rows.append((level[0], mu, problem.fit(x), energy, solution.active[0]))
    return pd.DataFrame(rows, columns=["epsilon", "mu", "fit", "energy", "active"])


def _tuned(problem: Problem) -> Problem:
    return problem.tuned(problem.start)[0]

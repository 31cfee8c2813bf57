"""The convex problem as cvxpy objects, and sweeps over its bound."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import cvxpy as cp
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError
from cvxgsp.estimation.known_state import KnownState
from cvxgsp.estimation.own_model import Constraints, Penalty
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.quantities import Quantities, Quantity
from cvxgsp.estimation.smoothness import check_levels
from cvxgsp.estimation.state import State
from cvxgsp.grid.operating_point import Pair
from cvxgsp.measurements.models import MODELS
from cvxgsp.modelling.estimator import Estimator, pose_table
from cvxgsp.priors.prior import Prior
from cvxgsp.solvers.cvxpy_form import ConvexProblem, build
from cvxgsp.solvers.cvxpy_solver import CvxpySolver


@dataclass(frozen=True, repr=False)
class Formulation:
    """An unsolved convex problem: the whole DC problem, or one step of the AC loop.

    `energy`, `constraint`, `epsilon` and `mu` are one object in DC, and a pair (angle, magnitude)
    in AC.

    Attributes:
        problem: Minimises `fit` subject to `constraint`, or minimises `fit` + `mu` · `energy`.
        theta: The angle in radians of each row of net.bus (0 at a dead bus).
        fit: The loss of the readings.
        energy: θᵀLθ, and vᵀLv.
        constraint: ‖Dθ‖ / √ε ≤ 1, or None in the mu form.
        epsilon: The Parameter of the ε form, or None. Set its value and solve again.
        mu: The Parameter of the mu form, or None.
        state: Every voltage, power and loading, as expressions of the problem's variable.
    """

    problem: cp.Problem
    theta: cp.Expression
    fit: cp.Expression
    energy: Any
    constraint: Any
    epsilon: Any
    mu: Any
    state: State
    _convex: ConvexProblem

    def equivalent_mu(self) -> Any:
        """After a solve, the bound's dual as a penalty on the energy: 0 if the bound is slack."""
        if self.fit.value is None:
            raise InputError("there is no multiplier yet; call problem.solve() first")
        mu, active = self._convex.multipliers()
        return _one_or_pair((mu * active).tolist())

    def __repr__(self) -> str:
        form = "mu" if self.constraint is None else "epsilon"
        return f"<Formulation: the {form} form in {self._convex.step.size} variables>"


def formulate(
    net: Any,
    measurements: pd.DataFrame | None = None,
    *,
    epsilon: float | Sequence[float] | None = None,
    mu: float | Sequence[float] | str | None = None,
    prior: Prior | Sequence[Prior] | None = None,
    loss: str = "squares",
    constraints: Constraints | None = None,
    zero_injection: str | Iterable[int] | None = "aux_bus",
    covariance: Any = None,
    angle_reference: str | None = None,
    around: Any = None,
    penalty: Penalty | None = None,
    model: str = "dc",
    at: Any = None,
) -> Formulation:
    """The convex problem that `estimate` solves, for you to read, extend and solve.

    The arguments not listed here are those of `estimate`. On an unobservable grid, the ε form's
    objective also has a faint penalty on the energy, which picks the smoothest best fit when the
    bound is slack.

    Args:
        model: "dc" gives the whole problem. "ac" and "3ph" give one step of the loop.
        at: Where that step is linearised: an `Estimate`, or a table like `net.res_bus`. By default
            no load, or the state given as `around`.

    >>> import cvxgsp, pandapower.networks as pn
    >>> form = formulate(pn.case14(), cvxgsp.simulate(pn.case14(), 5), epsilon=0.1)
    >>> form.epsilon.value = 0.2
    >>> _ = form.problem.solve(solver="CLARABEL")
    >>> round(float(form.energy.value), 4)
    0.2
    """
    estimator, grid = Estimator(
        model=model,
        epsilon=epsilon,
        mu=mu,
        prior=prior,
        loss=loss,
        zero_injection=zero_injection,
        covariance=covariance,
        angle_reference=angle_reference,
        around=around,
    ).on(net, constraints, penalty)
    problem = _tuned(pose_table(estimator, grid, measurements))
    x = problem.start if at is None else _point(problem, at)
    is_unloaded = at is None and not problem.variables.is_known
    sub = problem.linearise(x, damped=not is_unloaded, unloaded=is_unloaded)
    convex = build(sub, problem.smoothness.least_mu)

    def after_step(quantity: Quantity) -> cp.Expression:
        return Quantities(problem.variables, [quantity]).linearise(x)(convex.step)

    state = State(grid, problem.is_ac, after_step)
    return Formulation(
        problem=convex.problem,
        theta=state.theta,
        fit=convex.fit,
        energy=_one_or_pair(convex.energies),
        constraint=_one_or_pair(convex.bounds),
        epsilon=_one_or_pair(convex.epsilon),
        mu=None if convex.bounds else _one_or_pair(convex.mu),
        state=state,
        _convex=convex,
    )


def _point(problem: Problem, at: Any) -> Array:
    try:
        known = KnownState(at if isinstance(at, pd.DataFrame) else getattr(at, "bus", None))
        return problem.at(known.voltages(problem.grid, problem.variables.model)[0])
    except InputError as error:
        raise InputError("at" + str(error).removeprefix("around")) from None


def _one_or_pair(items: list[Any]) -> Any:
    return Pair(*items) if len(items) == 2 else next(iter(items), None)


def tradeoff(
    net: Any,
    measurements: pd.DataFrame | None,
    epsilons: Iterable[float],
    *,
    prior: Prior | Sequence[Prior] | None = None,
    loss: str = "squares",
    constraints: Constraints | None = None,
    zero_injection: str | Iterable[int] | None = "aux_bus",
    solver: str | None = None,
    covariance: Any = None,
    model: str = "dc",
    angle_reference: str | None = None,
    around: Any = None,
    penalty: Penalty | None = None,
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
        raise InputError(
            "tradeoff works only in the DC model; in AC, call estimate for each epsilon"
        )
    bounds = list(epsilons) if isinstance(epsilons, Iterable) else []
    if not bounds or any(bound is None for bound in bounds):
        raise InputError("epsilons must be a list of at least one positive number")
    levels = [check_levels(MODELS["dc"], bound, None)[0] for bound in bounds]
    estimator, grid = Estimator(
        model="dc",
        epsilon=max(bounds),
        prior=prior,
        loss=loss,
        zero_injection=zero_injection,
        solver=solver,
        covariance=covariance,
        angle_reference=angle_reference,
        around=around,
    ).on(net, constraints, penalty)
    problem = _tuned(pose_table(estimator, grid, measurements))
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
    """Tuned from the same start as `estimate`, wherever it is linearised afterwards."""
    if not problem.tunable or not problem.is_ac:
        return problem.tuned(problem.start)[0]
    return problem.tuned(next(chain(*(term.starts(problem) for term in problem.terms))))[0]

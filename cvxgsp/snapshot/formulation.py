"""The convex problem as cvxpy objects, and sweeps over its bound."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.diagnostics.review import Review
from cvxgsp.errors import InputError, warn
from cvxgsp.estimation.loop import Iterate
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.quantities import Quantities, Quantity
from cvxgsp.estimation.smoothness import check_levels
from cvxgsp.estimation.tuning import tuned
from cvxgsp.grid.operating_point import Pair
from cvxgsp.measurements.models import DC_IF_IT_CAN, MODELS, model_for
from cvxgsp.modelling.arguments import Arguments, warn_of_unused
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.modelling.solving import starting_points
from cvxgsp.own.model import OwnModel
from cvxgsp.own.parts import PRIOR, BoundModel
from cvxgsp.own.state import State
from cvxgsp.own.statement import Constraints, Loss, Penalty
from cvxgsp.own.unknowns import entries_of
from cvxgsp.priors.known_state import KnownState
from cvxgsp.priors.prior import Prior
from cvxgsp.snapshot.result import Estimate
from cvxgsp.solvers.cvxpy_form import ConvexProblem, Step, build
from cvxgsp.solvers.cvxpy_solver import CvxpySolver
from cvxgsp.solvers.direct import DirectSolver
from cvxgsp.solvers.drops import Drops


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
    _estimator: Estimator
    _problem: Problem
    _x: Array

    def equivalent_mu(self) -> Any:
        """After a solve, the bound's dual as a penalty on the energy: 0 if the bound is slack."""
        if self.fit.value is None:
            raise InputError("there is no multiplier yet; call problem.solve() first")
        mu, active = self._convex.multipliers()
        return _one_or_pair((mu * active).tolist())

    def result(self) -> Estimate:
        """An `Estimate` of the values that the last solve left, even if it was of a larger problem.

        It has error bars only if those values are what this problem gives alone, and in AC only
        once the steps have settled.
        """
        convex = self._convex
        if convex.step.variable.value is None:
            raise InputError(
                "there are no values yet; call problem.solve() first, and check that its status "
                "is optimal"
            )
        estimator = self._estimator
        if estimator.own is not None:
            estimator = replace(estimator, own=estimator.own.frozen())
        tuning = {name: part.tuning for name, part in self._problem.tunables.items()}
        problem = estimator.pose_without(self._problem, []).with_tuning(tuning)
        # The Parameters may have moved on from the arguments.
        solution = convex.solution()
        if convex.bounds:
            epsilon = np.array([float(parameter.value) for parameter in convex.epsilon])
            problem = problem.with_smoothness(epsilon=epsilon)
            estimator = replace(estimator, epsilon=epsilon)
        elif not np.array_equal(solution.mu, problem.smoothness.mu):
            problem = problem.with_smoothness(mu=solution.mu, is_auto=False)
            estimator = replace(estimator, mu=solution.mu)
        x = self._x + solution.step
        length = np.abs(solution.step[problem.variables.blocks["state"]]).max(initial=0)
        solution = replace(solution, problem=None)  # that problem is the user's, and may change
        posterior = Posterior(problem, x, solution, [Iterate(x, float(length), 1.0)])
        review = Review(estimator, posterior, is_foreign=True)
        result = Estimate(review)
        messages = result._warnings()
        # An early AC step is expected to fit badly. Its verdict and its summary still say so.
        for message in [] if review.is_unsettled and not posterior.fits() else messages:
            warn(message)
        return result

    def __repr__(self) -> str:
        form = "mu" if self.constraint is None else "epsilon"
        return f"<Formulation: the {form} form in {self._convex.step.variable.size} variables>"


@keeps_warning_filters
def formulate(
    net: Any,
    measurements: pd.DataFrame | None = None,
    *,
    epsilon: float | Sequence[float] | None = None,
    mu: float | Sequence[float] | str | None = None,
    prior: Prior | Sequence[Prior] | None = None,
    loss: Loss = "squares",
    constraints: Constraints | None = None,
    zero_injection: str | Iterable[int] | None = "aux_bus",
    covariance: Any = None,
    angle_reference: str | None = None,
    around: Any = None,
    penalty: Penalty | None = None,
    model: str = DC_IF_IT_CAN,
    at: Any = None,
) -> Formulation:
    """The convex problem that `estimate` solves, for you to read, extend and solve.

    The arguments not listed here are those of `estimate`. On an unobservable grid, the ε form's
    objective also has a faint penalty on the energy, which picks the smoothest best fit when the
    bound is slack. Your own Variables and Parameters stand in the problem themselves, so several
    calls can share them.

    Args:
        model: "dc", the default, gives the whole problem. "ac" and "3ph" give one step of the loop,
            and an OpenDSS circuit has only those.
        at: Where that step is linearised: an `Estimate`, or a table like `net.res_bus`. By default
            no load, or the state given as `around`.

    >>> import cvxgsp, pandapower.networks as pn
    >>> form = formulate(pn.case14(), cvxgsp.simulate(pn.case14(), 5), epsilon=0.1)
    >>> form.epsilon.value = 0.2
    >>> _ = form.problem.solve(solver="CLARABEL")
    >>> round(float(form.energy.value), 4)
    0.2
    """
    arguments = Arguments.of(
        model=model_for(net, model),
        epsilon=epsilon,
        mu=mu,
        prior=prior,
        loss=loss,
        zero_injection=zero_injection,
        covariance=covariance,
        angle_reference=angle_reference,
        around=around,
        constraints=constraints,
        penalty=penalty,
    )
    estimator, problem, statement = arguments.pose(net, measurements, keep_parameters=True)
    warn_of_unused(problem.readings)
    problem = _tuned(problem)
    x = problem.start if at is None else _point(problem, at)
    is_unloaded = at is None and not problem.variables.is_known
    live = problem if estimator.own is None else _with_live_priors(problem, estimator.own)
    sub = live.linearise(x, damped=not is_unloaded, unloaded=is_unloaded)
    # Users build problems of their own from `fit` and `energy`. Those would lack the equalities
    # that tie drops to voltages, so here the variables are the voltages' changes themselves.
    unknowns = [entries_of(variable) for variable in statement.variables] if statement else []
    step = Step(Drops.none(len(x)), cp.hstack(unknowns) if unknowns else None)
    convex = build(sub, problem.smoothness.least_mu, step)

    def after_step(quantity: Quantity) -> cp.Expression:
        return step(Quantities(problem.variables, [quantity]).linearise(x))

    centre = problem.variables.flat if problem.variables.is_known else None
    state = State(problem.grid, problem.is_ac, after_step, centre)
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
        _estimator=estimator,
        _problem=problem,
        _x=x,
    )


def _with_live_priors(problem: Problem, model: OwnModel) -> Problem:
    """A term's rows are numbers, so the user's priors are written out to keep their Parameters."""
    if not model.priors:
        return problem
    bound = BoundModel(model.with_priors_as_penalty(), problem.variables)
    return problem.without_terms(PRIOR).with_own(bound)


def _point(problem: Problem, at: Any) -> Array:
    known = KnownState(at if isinstance(at, pd.DataFrame) else getattr(at, "bus", None), "at")
    return problem.at(known.voltages(problem.grid, problem.variables.model)[0])


def _one_or_pair(items: list[Any]) -> Any:
    return Pair(*items) if len(items) == 2 else next(iter(items), None)


@keeps_warning_filters
def tradeoff(
    net: Any,
    measurements: pd.DataFrame | None,
    epsilons: Iterable[float],
    *,
    prior: Prior | Sequence[Prior] | None = None,
    loss: Loss = "squares",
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
    arguments = Arguments.of(
        model="dc",
        epsilon=max(bounds),
        prior=prior,
        loss=loss,
        zero_injection=zero_injection,
        solver=solver,
        covariance=covariance,
        angle_reference=angle_reference,
        around=around,
        constraints=constraints,
        penalty=penalty,
    )
    estimator, problem, _ = arguments.pose(net, measurements)
    warn_of_unused(problem.readings)
    problem = _tuned(problem)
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
    needs_start = problem.is_ac and problem.untuned
    start = next(starting_points(problem)) if needs_start else problem.start
    return tuned(problem, start, DirectSolver())[0]

"""The options of one estimate, checked once, and the problem that they state."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp._checks import one_of, positive, whole
from cvxgsp.errors import CvxgspError, InputError, listing, warn
from cvxgsp.estimation.ammeters import Directions, PowerFactors
from cvxgsp.estimation.balances import Balances
from cvxgsp.estimation.clocks import ClockOffsets
from cvxgsp.estimation.known_state import KnownState
from cvxgsp.estimation.loop import Loop
from cvxgsp.estimation.own_model import OwnModel
from cvxgsp.estimation.own_parts import OwnConstraints, OwnPenalty, OwnResiduals
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem, Tuning
from cvxgsp.estimation.smoothness import AUTO, Smoothness, check_levels
from cvxgsp.estimation.sources import SupplyUnbalance
from cvxgsp.estimation.starts import solve
from cvxgsp.estimation.term import Term
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.models import Model, model_named
from cvxgsp.measurements.readings import MISSING, NOT_DC, Readings, bind
from cvxgsp.measurements.table import Meters, check_table
from cvxgsp.priors.forecast import LoadForecast
from cvxgsp.priors.prior import Prior, sort_priors
from cvxgsp.solvers.choice import choose_solver
from cvxgsp.solvers.cvxpy_form import LOSSES
from cvxgsp.solvers.subproblem import Solver


@dataclass(frozen=True)
class Estimator:
    """See `estimate` for the meaning of the fields.

    Attributes:
        prior: The built-in prior. Those that the user wrote are moved to `own_priors`.
        own: The user's constraints and penalty, which `on` fills in.
        may_smooth: Smoothness fills any gaps that the user's own priors leave, unasked.
        tuning: What was tuned on other snapshots, and is kept.
    """

    model: str = "ac"
    epsilon: Any = None
    mu: Any = None
    prior: Any = None
    loss: str = "squares"
    zero_injection: Any = "aux_bus"
    solver: str | None = None
    covariance: Any = None
    tolerance: float = 1e-6
    max_iterations: int = 50
    angle_reference: str | None = None
    around: Any = None
    own_priors: tuple[Prior, ...] | None = None
    own: OwnModel | None = None
    may_smooth: bool = False
    tuning: Tuning = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.around is not None and not isinstance(self.around, KnownState):
            object.__setattr__(self, "around", KnownState(self.around))
        one_of("loss", self.loss, LOSSES)
        check_levels(self.physics, self.epsilon, self.mu)
        if self.angle_reference is not None:
            one_of("angle_reference", self.angle_reference, ("slack", "readings"))
        positive("tolerance", self.tolerance)
        whole("max_iterations", self.max_iterations)
        if self.own_priors is None:
            vars(self).update(zip(("prior", "own_priors"), sort_priors(self.prior), strict=True))
        self.new_solver()

    def on(self, net: Any, constraints: Any, penalty: Any) -> tuple[Estimator, Grid]:
        """The net's grid, and this estimator with the user's functions written on it."""
        grid = self.physics.grid(net)
        if constraints is None and penalty is None:
            return self, grid
        return replace(self, own=OwnModel(grid, self.physics.is_ac, constraints, penalty)), grid

    @property
    def physics(self) -> Model:
        return model_named(self.model)

    @property
    def is_constrained(self) -> bool:
        return self.own is not None and bool(self.own.constraints)

    @property
    def beyond_squares(self) -> str:
        """The first option that the direct solver cannot handle, or ""."""
        if self.own is not None:
            return "constraints" if self.own.penalty is None else "a penalty"
        return "" if self.loss == "squares" else f"loss={self.loss!r}"

    def new_solver(self) -> Solver:
        return choose_solver(self.solver, self.beyond_squares, bounded=self.epsilon is not None)

    def direct(self) -> Estimator:
        """The nearest estimator that the direct solver can do, for diagnostics."""
        nearest = replace(self, solver="direct", loss="squares", own=None)
        # The penalty or an equality may have been all that determined the state.
        rests_on_own = self.own is not None and self.epsilon is None and self._states_no_mu
        return nearest.unsmoothed() if rests_on_own else nearest

    @property
    def _states_no_mu(self) -> bool:
        mu = check_levels(self.physics, None, self.mu)[1]
        return mu is not None and not mu.any()

    def unsmoothed(self) -> Estimator:
        """`direct`, without a stated bound or penalty, which can make good readings look bad."""
        plain = replace(self, solver="direct", loss="squares", own=None)
        return replace(plain, epsilon=None, mu=None, may_smooth=True)

    def pose(self, grid: Grid, meters: Meters, value: Array, std_dev: Array) -> Problem:
        is_ac, own_clock = self.physics.is_ac, self.angle_reference == "readings"
        lumped = self.prior._lumped_buses(grid, self.physics) if self.prior else None
        readings = bind(
            grid, meters, value, std_dev, is_ac, self.covariance, own_clock=own_clock, lumped=lumped
        )
        return self._problem(grid, readings)

    def pose_without(self, problem: Problem, rows: list[int], why: str = MISSING) -> Problem:
        """A fresh problem for the same table, less the rows at these positions."""
        readings = problem.readings
        note, terminal = readings.meters.note.copy(), readings.meters.terminal.copy()
        note[rows], terminal[rows] = why, -1
        meters = replace(readings.meters, note=note, terminal=terminal)
        return self.pose(problem.grid, meters, readings.table_value, readings.table_std)

    def loop(self, solver: Solver | None = None) -> Loop:
        return Loop(solver or self.new_solver(), self.tolerance, self.max_iterations)

    def solve(
        self, problem: Problem, starts: Iterable[Array] = (), solver: Solver | None = None
    ) -> Posterior:
        return solve(problem, self.loop(solver), starts)

    def attempt(self, problem: Problem) -> Posterior | None:
        with suppress(CvxgspError):
            return self.solve(problem)
        return None

    def unconstrained(self, problem: Problem) -> Posterior | None:
        """The `direct` estimate of the same table, but for a robust loss, which it keeps."""
        solver = "direct" if self.loss == "squares" else self.solver
        return replace(self.direct(), loss=self.loss, solver=solver)._anew(problem)

    def unstated(
        self, problem: Problem, prior: Prior | None, *, constrained: bool = False
    ) -> Posterior | None:
        """The `unsmoothed` estimate of the same table, under this prior or else smoothness."""
        tuning = self.tuning if prior is self.prior else {}
        other = replace(self.unsmoothed(), prior=prior, tuning=tuning)
        if constrained and self.own is not None and self.is_constrained:
            other = replace(other, solver=self.solver, own=self.own.without_penalty())
        return other._anew(problem)

    def _anew(self, problem: Problem) -> Posterior | None:
        with suppress(CvxgspError):
            return self.solve(self.pose_without(problem, []))
        return None

    def _problem(self, grid: Grid, readings: Readings) -> Problem:
        """The one place that knows which terms there are."""
        model, prior, nothing = self.physics, self.prior, np.zeros(0, int)
        known = self.around and self.around.on(grid, model)
        if prior and known:
            prior = prior._around(grid, model, known)
        unknowns = prior._unknowns(model) if prior else nothing
        variables = Variables(grid, model, readings, unknowns, known and known.state)
        empty = prior._empty_nodes(grid, model) if prior else nothing
        balances = Balances(variables, readings, self.zero_injection, empty)
        problem = Problem(variables, readings, balances, self.loss)

        priors = [prior._bind(problem)] if prior else []
        if self.own_priors:
            priors.append(OwnResiduals([own.residuals for own in self.own_priors], problem))
        # Where no prior knows what the loads draw, the net's own powers settle what is left open.
        is_informed, terms = any(term.fills_gaps for term in priors), list[Term]()
        if problem.structure.has_lone_ammeters:
            terms.append((Directions if is_informed else PowerFactors)(problem))
        if len(readings.clock_islands) and not is_informed:
            terms.append(ClockOffsets(problem, self._under_ratings))
        problem = problem.with_parts([*terms, *priors])
        if model.by_phase:
            problem = problem.with_parts([SupplyUnbalance(problem)])
        if self.own is not None and self.own.penalty is not None:
            problem = problem.with_parts([OwnPenalty(self.own, problem)])
        if self.own is not None and self.own.constraints:
            problem = problem.with_parts([], [OwnConstraints(self.own, problem)])
        has_prior = is_informed if self.may_smooth else bool(priors)
        smoothness = Smoothness.of(problem, *self._levels(has_prior))
        return problem.with_parts([smoothness]).with_tuning(self.tuning)

    def _levels(self, has_prior: bool) -> tuple[Array | None, Array | None]:
        """epsilon, and mu or None for "auto"."""
        # A change since a known state is small beside the voltmeters' noise, so in AC the best
        # fit within a loose bound on it would be mostly noise.
        is_change = self.around is not None and self.physics.is_ac
        default = AUTO if not has_prior and (self.epsilon is None or is_change) else 0
        return check_levels(self.physics, self.epsilon, default if self.mu is None else self.mu)

    def _under_ratings(self, problem: Problem) -> Posterior | None:
        with suppress(InputError):  # the net may have no ratings
            rated = replace(self.unsmoothed(), prior=LoadForecast(problem.grid), tuning={})
            return rated.attempt(rated._problem(problem.grid, problem.readings))
        return None


def pose_table(
    estimator: Estimator,
    net: Any,
    measurements: pd.DataFrame | None,
    *,
    quiet: bool = False,
    sentinels: bool = False,
) -> Problem:
    """The problem for a user's net and table, with a warning for readings that it cannot use."""
    grid = estimator.physics.grid(net)
    weighted, sentinels = estimator.covariance is None, sentinels or estimator.loss != "squares"
    located = check_table(grid, measurements, weighted=weighted, sentinels=sentinels)
    problem = estimator.pose(grid, *located)
    if not quiet:
        warn_of_unused(problem.readings)
    return problem


def warn_of_unused(readings: Readings) -> None:
    for why, rows in readings.unused().items():
        if why not in (MISSING, NOT_DC):  # those are expected, and only counted in the summary
            message = f"{len(rows)} readings were left out (rows {listing(rows)}): {why}"
            warn(message)

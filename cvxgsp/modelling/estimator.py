"""The options of one estimate, checked once, and the problem that they state."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp._checks import one_of, positive, whole
from cvxgsp.errors import CvxgspError, InputError, listing
from cvxgsp.estimation.ammeters import Directions, PowerFactors
from cvxgsp.estimation.balances import Balances
from cvxgsp.estimation.clocks import ClockOffsets
from cvxgsp.estimation.constraints import Constraints, OwnConstraints
from cvxgsp.estimation.known_state import KnownState
from cvxgsp.estimation.loop import Loop
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem, Tuning
from cvxgsp.estimation.smoothness import Smoothness, check_levels
from cvxgsp.estimation.starts import solve
from cvxgsp.estimation.term import Term
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.models import Model, model_named
from cvxgsp.measurements.readings import MISSING, NOT_DC, Readings, bind
from cvxgsp.measurements.table import Meters, check_table
from cvxgsp.priors.forecast import LoadForecast
from cvxgsp.priors.prior import Prior
from cvxgsp.solvers.choice import choose_solver
from cvxgsp.solvers.cvxpy_form import LOSSES
from cvxgsp.solvers.subproblem import Solver


@dataclass(frozen=True)
class Estimator:
    """See `estimate` for the meaning of the fields.

    Attributes:
        tuning: What was tuned on other snapshots, and is kept.
    """

    model: str = "ac"
    epsilon: Any = None
    mu: Any = None
    prior: Prior | None = None
    loss: str = "squares"
    constraints: Constraints | None = None
    zero_injection: Any = "aux_bus"
    solver: str | None = None
    covariance: Any = None
    tolerance: float = 1e-6
    max_iterations: int = 50
    angle_reference: str | None = None
    around: Any = None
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
        if self.prior is not None and not isinstance(self.prior, Prior):
            raise InputError("prior must be a cvxgsp.LoadForecast, LoadHistory or StatePrior")
        if self.constraints is not None and not callable(self.constraints):
            raise InputError(
                "constraints must be a function, as in lambda state: [state.vm_pu <= 1.1]"
            )
        self.new_solver()

    @property
    def physics(self) -> Model:
        return model_named(self.model)

    def new_solver(self) -> Solver:
        constrained, bounded = self.constraints is not None, self.epsilon is not None
        return choose_solver(self.solver, self.loss, constrained=constrained, bounded=bounded)

    def direct(self) -> Estimator:
        """The nearest estimator that the direct solver can do, for diagnostics."""
        return replace(self, solver="direct", loss="squares", constraints=None)

    def unsmoothed(self) -> Estimator:
        """`direct`, without a stated bound or penalty, which can make good readings look bad."""
        return replace(self.direct(), epsilon=None, mu=None)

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

    def unstated(self, problem: Problem, prior: Prior | None) -> Posterior | None:
        """The `unsmoothed` estimate of the same table, under this prior or else smoothness."""
        tuning = self.tuning if prior is self.prior else {}
        other = replace(self.unsmoothed(), prior=prior, tuning=tuning)
        with suppress(CvxgspError):
            return other.solve(other.pose_without(problem, []))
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

        own = [prior._bind(problem)] if prior else []
        # Where no prior knows what the loads draw, the net's own powers settle what is left open.
        is_informed, terms = any(term.fills_gaps for term in own), list[Term]()
        if problem.structure.has_lone_ammeters:
            terms.append((Directions if is_informed else PowerFactors)(problem))
        if len(readings.clock_islands) and not is_informed:
            terms.append(ClockOffsets(problem, self._under_ratings))
        constraints = [OwnConstraints(self.constraints, problem)] if self.constraints else []
        problem = problem.with_parts([*terms, *own], constraints)
        smoothness = Smoothness.of(problem, *self._levels())
        return problem.with_parts([smoothness]).with_tuning(self.tuning)

    def _levels(self) -> tuple[Array | None, Array | None]:
        """epsilon, and mu or None for "auto"."""
        # A change since a known state is small beside the voltmeters' noise, so in AC the best
        # fit within a loose bound on it would be mostly noise.
        is_change = self.around is not None and self.physics.is_ac
        is_auto = self.prior is None and (self.epsilon is None or is_change)
        mu = self.mu if self.mu is not None else "auto" if is_auto else 0
        return check_levels(self.physics, self.epsilon, mu)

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
    warn: bool = True,
    sentinels: bool = False,
) -> Problem:
    """The problem for a user's net and table, with a warning for readings that it cannot use."""
    grid = estimator.physics.grid(net)
    weighted, sentinels = estimator.covariance is None, sentinels or estimator.loss != "squares"
    located = check_table(grid, measurements, weighted=weighted, sentinels=sentinels)
    problem = estimator.pose(grid, *located)
    if warn:
        warn_of_unused(problem.readings, stacklevel=4)
    return problem


def warn_of_unused(readings: Readings, stacklevel: int) -> None:
    for why, rows in readings.unused().items():
        if why not in (MISSING, NOT_DC):  # those are expected, and only counted in the summary
            message = f"{len(rows)} readings were left out (rows {listing(rows)}): {why}"
            warnings.warn(message, stacklevel=stacklevel)

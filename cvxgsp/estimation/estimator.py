"""The options of one estimate, checked once, and the steps that carry it out."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp._checks import one_of, positive, whole
from cvxgsp.errors import InputError, SolveError, listing
from cvxgsp.estimation.constraints import Constraints
from cvxgsp.estimation.epsilon_mu import check_levels, stated_smoothing
from cvxgsp.estimation.known_state import KnownState
from cvxgsp.estimation.loop import Loop, Outcome
from cvxgsp.estimation.prior import Prior
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.tuning import steadied, tune_deviations, tune_mu
from cvxgsp.estimation.valleys import best_valley, has_valleys, sane_valley
from cvxgsp.estimation.warm_start import start_from_flows
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.models import Model, model_named
from cvxgsp.measurements.readings import MISSING, NOT_DC, Readings, bind
from cvxgsp.measurements.table import Meters, check_table
from cvxgsp.solvers.choice import choose_solver
from cvxgsp.solvers.cvxpy_form import LOSSES
from cvxgsp.solvers.subproblem import Smoothing, Solver

_TIGHT = 0.02  # of a known state's own energy: no change within such a bound can be far wrong


@dataclass(frozen=True)
class Estimator:
    """See `estimate` for the meaning of the fields.

    Attributes:
        tuned: What `tune_once` found on other snapshots: μ, or the squares of a prior's spreads.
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
    tuned: Array | None = None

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
        known = self.around and self.around.on(grid, self.physics)
        problem = Problem(grid, readings, self.physics, self.zero_injection, self.prior, known)
        if self.tuned is not None and problem.term is not None:
            problem.term.tune(self.tuned)
        return problem

    def pose_without(self, problem: Problem, rows: list[int], why: str = MISSING) -> Problem:
        """A fresh problem for the same table, less the rows at these positions."""
        readings = problem.readings
        note, terminal = readings.meters.note.copy(), readings.meters.terminal.copy()
        note[rows], terminal[rows] = why, -1
        meters = replace(readings.meters, note=note, terminal=terminal)
        return self.pose(problem.grid, meters, readings.table_value, readings.table_std)

    def stated_smoothing(self, problem: Problem) -> Smoothing | None:
        stated = stated_smoothing(problem, *check_levels(self.physics, self.epsilon, self.mu))
        if stated is not None and self.caps_only and self.tuned is not None:
            return replace(stated, mu=np.maximum(stated.mu, self.tuned))
        return stated

    def prepare(
        self, problem: Problem, start: Array | None = None, *, afresh: bool = True
    ) -> tuple[Smoothing, Array]:
        """Tune whatever is left to the data. Returns the smoothing and a point to start from.

        Tuning sets out from no load if `afresh`, so that `start` cannot change its result.
        """
        smoothing = self.stated_smoothing(problem)
        origin = problem.start if start is None or afresh else start
        if smoothing is None:
            if self.tuned is None:
                mu, start = tune_mu(problem, origin)
                return Smoothing(mu), start
            smoothing = Smoothing(self.tuned)
        elif self.tunes(problem):
            return smoothing, tune_deviations([problem], smoothing, [origin])[0]
        if start is not None:
            return smoothing, start
        is_plain = smoothing.epsilon is None and not smoothing.mu.any() and self.prior is None
        if is_plain and problem.is_ac and self.loss == "squares" and self.around is None:
            return smoothing, start_from_flows(problem)
        if problem.is_ac and problem.term is not None:
            return smoothing, steadied(problem, problem.start)
        return smoothing, problem.start

    def tunes(self, problem: Problem) -> bool:
        """Whether μ, or a prior's spreads, are still to be chosen from the readings."""
        if self.tuned is not None:
            return False
        return problem.term.tunable if problem.term else self.stated_smoothing(problem) is None

    def loop(self, solver: Solver | None = None) -> Loop:
        solver = solver or self.new_solver()
        return Loop(solver, self.loss, self.constraints, self.tolerance, self.max_iterations)

    def solve(
        self, problem: Problem, start: Array | None = None, solver: Solver | None = None
    ) -> Outcome:
        if not len(problem.start):
            raise InputError(
                "every bus is a reference, so there is nothing to estimate; add a branch"
            )
        if self.caps_only and self.tuned is None:
            return self._within_caps(problem, start, solver)
        loop = self.loop(solver)
        if has_valleys(problem):
            return best_valley(problem, loop, partial(self.prepare, problem, afresh=False))
        if problem.is_ac and problem.term is not None:
            return sane_valley(problem, loop, partial(self.prepare, problem), start)
        return loop.minimise(problem, *self.prepare(problem, start))

    @property
    def caps_only(self) -> bool:
        """Whether μ comes from the data where a bound is slack.

        A change is small beside the voltmeters' noise, so the best fit within a loose bound would
        be mostly noise.
        """
        is_around = self.around is not None and self.prior is None
        return is_around and self.epsilon is not None and self.physics.is_ac

    def mu_of(self, outcome: Outcome) -> Array:
        """The penalties to report."""
        return outcome.solution.mu if self.caps_only else outcome.solution.binding_mu

    def _within_caps(self, problem: Problem, start: Array | None, solver: Solver | None) -> Outcome:
        grid = problem.grid
        angle, magnitude = np.split(problem.variables.flat, 2)
        own = np.sum((grid.difference @ np.array([angle - grid.no_load_angle, magnitude]).T) ** 2)
        if np.sum(self.epsilon) < _TIGHT * own:
            with suppress(SolveError):
                plain = replace(self, tuned=np.zeros(2)).solve(problem, start, solver)
                if plain.solution.active.all():
                    return plain
        return replace(self, tuned=tune_mu(problem, problem.start)[0]).solve(problem, start, solver)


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

"""The options of one estimate, checked once, and the problem that they state."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp._checks import one_of, positive, whole
from cvxgsp.errors import CvxgspError, InputError
from cvxgsp.estimation.balances import Balances
from cvxgsp.estimation.gaps import fills_all_gaps
from cvxgsp.estimation.loop import Loop
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem, Tuning
from cvxgsp.estimation.smoothness import AUTO, check_levels
from cvxgsp.estimation.term import Term
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.models import Model, model_named
from cvxgsp.measurements.readings import MISSING, Readings, bind
from cvxgsp.measurements.table import Meters
from cvxgsp.modelling.observable import with_smoothness
from cvxgsp.modelling.solving import solve
from cvxgsp.own.model import OwnModel
from cvxgsp.own.parts import PRIOR, BoundModel, OwnResiduals
from cvxgsp.priors.forecast import RatedPowers
from cvxgsp.priors.known_state import KnownState
from cvxgsp.priors.prior import Prior
from cvxgsp.solvers.choice import choose_solver
from cvxgsp.solvers.subproblem import OWN_LOSS, Solver
from cvxgsp.terms.ammeters import PowerFactors
from cvxgsp.terms.clocks import ClockOffsets
from cvxgsp.terms.supply import SupplyUnbalance


@dataclass(frozen=True)
class Estimator:
    """See `estimate` for the meaning of the fields. It holds nothing that the user can change.

    Attributes:
        prior: The built-in prior.
        own: The user's own priors, constraints, penalty and loss.
        may_smooth: Smoothness fills any gaps that the user's own priors leave, unasked.
        tuning: What was tuned on other snapshots, and is kept.
    """

    model: str = "ac"
    epsilon: Any = None
    mu: Any = None
    prior: Prior | None = None
    loss: str = "squares"
    zero_injection: Any = "aux_bus"
    solver: str | None = None
    covariance: Any = None
    tolerance: float = 1e-6
    max_iterations: int = 50
    angle_reference: str | None = None
    around: KnownState | None = None
    own: OwnModel | None = None
    may_smooth: bool = False
    tuning: Tuning = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_levels(self.physics, self.epsilon, self.mu)
        if self.angle_reference is not None:
            one_of("angle_reference", self.angle_reference, ("slack", "readings"))
        positive("tolerance", self.tolerance)
        whole("max_iterations", self.max_iterations)
        self.new_solver()

    @staticmethod
    def of(**options: Any) -> Estimator:
        """From a user's options, whose lists and arrays are copied."""
        buses = options.get("zero_injection")
        if isinstance(buses, Iterable) and not isinstance(buses, str):
            options["zero_injection"] = list(buses)
        for name in options.keys() & {"epsilon", "mu", "covariance"}:
            options[name] = copy.deepcopy(options[name])
        return Estimator(**options)

    @property
    def physics(self) -> Model:
        return model_named(self.model)

    @property
    def is_constrained(self) -> bool:
        return self.own is not None and bool(self.own.constraints)

    @property
    def beyond_squares(self) -> str:
        """The first option that the direct solver cannot handle, or ""."""
        if self.own is not None and self.own.beyond_squares:
            return self.own.beyond_squares
        return "" if self.loss in ("squares", OWN_LOSS) else f"loss={self.loss!r}"

    def new_solver(self) -> Solver:
        return choose_solver(self.solver, self.beyond_squares, bounded=self.epsilon is not None)

    def direct(self) -> Estimator:
        """The nearest estimator that the direct solver can do."""
        if self.own is not None and self.own.beyond_squares:
            return self.plain()  # the user's parts may have been all that determined the state
        return replace(self, solver="direct", loss="squares")

    def plain(self) -> Estimator:
        """Least squares with no stated bound, weight, constraint or penalty.

        The checks use it, because any of those can make good readings look bad.
        """
        return replace(
            self,
            solver="direct",
            loss="squares",
            own=self.own and self.own.only_priors(),
            epsilon=None,
            mu=None,
            may_smooth=True,
        )

    def pose(self, grid: Grid, meters: Meters, value: Array, std_dev: Array) -> Problem:
        readings = bind(
            grid,
            meters,
            value,
            std_dev,
            self.physics.is_ac,
            self.covariance,
            own_clock=self.angle_reference == "readings",
            lumped=self.prior._lumped_buses(grid, self.physics) if self.prior else None,
        )
        return self._problem(grid, readings)

    def pose_without(self, problem: Problem, rows: list[int], why: str = MISSING) -> Problem:
        """A fresh problem for the same table, less the rows at these positions."""
        readings = problem.readings
        note = readings.meters.note.copy()
        note[rows] = why
        terminal = readings.meters.terminal.copy()
        terminal[rows] = -1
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

    def attempt_table(self, problem: Problem, without: Iterable[int] = ()) -> Posterior | None:
        """This estimator's answer for another problem's table, less some rows."""
        with suppress(CvxgspError):
            return self.solve(self.pose_without(problem, list(without)))
        return None

    def _problem(self, grid: Grid, readings: Readings) -> Problem:
        """The one place that knows which terms there are."""
        model = self.physics
        known = self.around and self.around.on(grid, model)
        prior = self.prior
        if prior and known:
            prior = prior._around(grid, model, known)
        added = {
            "factors": prior._unknowns(model) if prior else np.zeros(0),
            "own": np.zeros(len(self.own.symbols.unknown_entries) if self.own else 0),
        }
        units = self.own.units[self.own.symbols.unknown_entries] if self.own else 1.0
        variables = Variables(grid, model, readings, added, known.state if known else None, units)
        empty = prior._empty_nodes(grid, model) if prior else np.zeros(0, int)
        balances = Balances(variables, readings, self.zero_injection, empty)
        problem = Problem(variables, readings, balances, self.loss)
        if prior:
            problem = problem.with_terms({"prior": prior._bind(problem)})
        if self.own is not None:
            problem = _with_own_model(problem, self.own)
        is_informed = any(term.fills_gaps for term in problem.terms.values())
        if not is_informed:
            problem = problem.with_terms(self._terms_from_the_net(problem))
        if grid.phases > 1:
            problem = problem.with_terms({"supply": SupplyUnbalance(problem)})
        has_prior = prior is not None or bool(self.own and self.own.priors)
        epsilon, mu = self._levels(is_informed if self.may_smooth else has_prior)
        return with_smoothness(problem, epsilon, mu).with_tuning(self.tuning)

    def _terms_from_the_net(self, problem: Problem) -> dict[str, Term]:
        """Where no prior knows what the loads draw, the net's own powers settle what is open."""
        terms: dict[str, Term] = {}
        readings = problem.readings
        if problem.structure.has_lone_ammeters:
            lone = problem.structure.lone_ammeters(0)
            terms["ammeters"] = PowerFactors(problem.variables, readings, lone)
        if len(readings.clock_islands):
            rated = partial(self._under_ratings, problem.grid)
            terms["clocks"] = ClockOffsets(problem, readings, rated)
        return terms

    def _levels(self, has_prior: bool) -> tuple[Array | None, Array | None]:
        """epsilon, and mu or None for "auto"."""
        # A change since a known state is small beside the voltmeters' noise, so in AC the best
        # fit within a loose bound on it would be mostly noise.
        is_change = self.around is not None and self.physics.is_ac
        default = AUTO if not has_prior and (self.epsilon is None or is_change) else 0
        return check_levels(self.physics, self.epsilon, default if self.mu is None else self.mu)

    def _under_ratings(self, grid: Grid, readings: Readings) -> Posterior | None:
        with suppress(InputError):  # the net may have no ratings
            rated = replace(self.plain(), prior=RatedPowers(grid), tuning={})
            return rated.attempt(rated._problem(grid, readings))
        return None


def _with_own_model(problem: Problem, model: OwnModel) -> Problem:
    bound = BoundModel(model, problem.variables)
    if bound.terms_without:
        alone = bound.terms_without[PRIOR]
        rows = alone.linearise(problem.start).matrix
        alone.fills_gaps = bool(model.priors) and fills_all_gaps(problem, rows)
        as_written = OwnResiduals(model.prior_rows, bound.y, alone.fills_gaps)
        problem = problem.with_terms({PRIOR: as_written if model.beyond_squares else alone})
    return problem.with_own(bound) if model.beyond_squares else problem

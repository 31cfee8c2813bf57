"""An estimate, in pandapower's labels and units."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp._checks import workers
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.diagnostics import limits, verdict
from cvxgsp.diagnostics.assets import (
    ProvedRanges,
    assets,
    limited_columns,
    tally,
    warn_of_none_safe,
)
from cvxgsp.diagnostics.doubt import Doubt
from cvxgsp.diagnostics.error_bars import ErrorBars
from cvxgsp.diagnostics.hints import find_hints
from cvxgsp.diagnostics.review import Review
from cvxgsp.diagnostics.verdict import cautions_of_meters, unknown_directions
from cvxgsp.diagnostics.violations import Limit, Lookup, limits_of, violations
from cvxgsp.errors import InputError, SolveError
from cvxgsp.grid.operating_point import Pair
from cvxgsp.grid.tables import ELEMENT, ESTIMATED, VOLTAGES, table_with
from cvxgsp.measurements.rank import observable_buses
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.modelling.ratings import RatedLimits
from cvxgsp.own.model import OwnModel
from cvxgsp.own.question import Question
from cvxgsp.own.statement import Constraints
from cvxgsp.priors.power_term import power_term
from cvxgsp.ranges.allowed_states import AllowedStates, Work
from cvxgsp.ranges.asking import PROVED, allowed_states, hard_estimator, warn_of_no_proof
from cvxgsp.ranges.columns import column_ends, wanted_positions
from cvxgsp.ranges.expressions import entry_positions, expression_ends
from cvxgsp.snapshot.summary import Findings, summary


def _table(name: str) -> Any:
    def build(self: Estimate) -> pd.DataFrame:
        table = self._posterior.tables.frame(name)
        table.attrs[ELEMENT], smoothness = name, self._problem.smoothness
        if name == "bus" and not (smoothness.is_idle and smoothness.is_alone):
            table.attrs[ESTIMATED] = True  # so that `around=` does not take it for exact
        return table

    build.__doc__ = f"The estimate in the index, columns, units and signs of `net.res_{name}`."
    return cached_property(build)


class Estimate:
    """What `estimate` returns. Tables and error bars are computed on first use.

    It keeps the values that your Parameters and Variables had at the solve. Reading, printing or
    pickling it never touches those objects, and printing it solves nothing.

    `epsilon`, `mu`, `energy` and `active` are one value in DC, and a pair (angle, magnitude) in AC.

    Attributes:
        model: "ac", "dc" or "3ph", whose tables are like `res_bus_3ph` and its siblings.
        epsilon: The bound that was given, or None.
        mu: The penalty: given, chosen from the data, or equivalent to the bound (0 if slack).
            Passed as `mu`, it gives the same state.
        energy: The estimate's θᵀLθ, and vᵀLv.
        active: Whether the bound binds. Without a bound, whether mu is positive.
        fit: The loss of the readings, in standard deviations; for squares, χ².
        status: "optimal". A solve that fails raises instead. See also `plausible`.
    """

    bus = _table("bus")
    line = _table("line")
    trafo = _table("trafo")
    trafo3w = _table("trafo3w")
    impedance = _table("impedance")
    switch = _table("switch")
    shunt = _table("shunt")

    def __init__(self, review: Review) -> None:
        estimator = review.estimator
        posterior = review.posterior
        self._estimator, self._posterior = estimator, posterior
        self._problem, self._grid = posterior.problem, posterior.problem.grid
        self.model = "3ph" if self._grid.phases > 1 else estimator.model
        smoothness = posterior.problem.smoothness
        self.epsilon = None if smoothness.epsilon is None else self._shaped(smoothness.epsilon)
        weights = smoothness.reported_mu(posterior.solution)
        self.mu = Pair(*weights) if self._problem.is_ac else weights[0]
        self.energy = self._shaped(smoothness.energies(posterior.x))
        self.active = self._shaped(posterior.solution.active)
        self.fit = posterior.problem.fit(posterior.x)
        self.status = "optimal"
        self._review = review
        self._fits = posterior.fits()

    @property
    def problem(self) -> Any:
        """The last cvxpy problem. None from the direct solver, and after pickling."""
        return self._posterior.solution.problem

    @cached_property
    def measurements(self) -> pd.DataFrame:
        """The input with `fitted`, `residual` (value less fitted), `used` and a `note` if not."""
        readings = self._problem.readings
        errors = self._problem.errors(self._posterior.x)
        fitted = readings.fitted(readings.value + errors)
        residual = pd.to_numeric(readings.meters.table.value, errors="coerce") - fitted
        return readings.meters.table.assign(
            fitted=fitted, residual=residual, used=readings.note == "", note=readings.note
        )

    @cached_property
    def observable(self) -> pd.Series:
        """For each bus, whether the readings alone determine its voltage."""
        return observable_buses(self._grid, self._problem.structure.determined)

    @cached_property
    def std(self) -> pd.DataFrame:
        """The standard deviation of `vm_pu` and `va_degree` at each bus."""
        names = self._posterior.tables.columns(VOLTAGES)
        return pd.DataFrame({name: self.std_of("bus", name) for name in names})

    def value_of(self, what: Any) -> Array:
        """The estimate of one of your cvxpy Variables, or of an expression.

        Args:
            what: A Variable of your model, an expression of such Variables, or a function from a
                `State` to an expression, as in `lambda state: cp.sum(state.p_mw[1:])`.
        """
        question = self._question(what, self._estimator.own)
        return question.value(self._problem.variables, self._posterior.x)

    @keeps_warning_filters
    def std_of(self, element: Any, column: str | None = None) -> Any:
        """The standard deviation of any result column, as in `std_of("line", "p_from_mw")`.

        Given one argument like that of `value_of`, it gives an array of the same shape. That is
        infinite where nothing determines a Variable.
        """
        if column is None:
            return self._error_bars.of(self._question(element, self._estimator.own))
        std = self._error_bars.column(element, column)
        return pd.Series(std, self._grid.net[element].index.copy(), name=column)

    @keeps_warning_filters
    def violations(self, vm_pu: Any = None, loading_percent: Any = None) -> pd.DataFrame:
        """The voltages and the loadings of lines and transformers that may be beyond their limits.

        There is a row for each, with its `element_type`, `element` and `column`, the estimated
        `value` and its `std`, the `limit`, and the `probability` that the true value is beyond it.
        Probabilities under 1% are left out. The surest come first, and among those the largest.

        Args:
            vm_pu: The lowest and the highest voltage allowed, as in (0.95, 1.05). By default each
                bus's `min_vm_pu` and `max_vm_pu`, or else 0.9 and 1.1. DC has no voltages to check.
            loading_percent: By default each branch's `max_loading_percent`, or else 100. A dict
                such as {"line": 80, "trafo": 120} gives each table its own.
        """
        return self._violations(self.std_of, vm_pu, loading_percent)

    @keeps_warning_filters
    def assets(
        self,
        vm_pu: Any = None,
        loading_percent: Any = None,
        *,
        constraints: Constraints | None = None,
    ) -> pd.DataFrame:
        """A verdict on each bus, line and transformer, worst first.

        `worst` is the estimate that has the least room to its `limit`, and `guaranteed` is the end
        of the proved range on that side, or NaN. The `verdict` is "safe" if the proved range is
        within the limits. Otherwise it is "likely safe", "at risk" or "beyond", by probability. It
        is "unknown" for an element that is dead or has no rating.

        The limits are those of `violations`, and `constraints` are those of `range_of`.
        """
        limits = limits_of(self._grid, self._problem.is_ac, vm_pu, loading_percent)
        return self._assets(limits, self._proved_ranges(limits, constraints))

    def _assets(self, limits: list[Limit], ranges: ProvedRanges) -> pd.DataFrame:
        return assets(self._grid.net, limits, self._column, self.std_of, ranges)

    def _proved_ranges(
        self, limits: list[Limit], constraints: Any, confidence: float = 0.99
    ) -> ProvedRanges:
        hard = hard_estimator(self._estimator, self._grid, constraints)
        try:
            obstacle = self._allowed_states(hard, confidence, constraints).obstacle
            if not obstacle:
                options = {"confidence": confidence, "constraints": constraints}
                return {key: self.range_of(*key, **options) for key in limited_columns(limits)}
        except SolveError as error:
            obstacle = str(error)
        if hard.is_constrained:
            warn_of_none_safe(obstacle)
        return {}

    @cached_property
    def binding(self) -> pd.DataFrame:
        """A row for each entry of a constraint that binds, dearest first.

        `constraint` is its name or number, and `position` is the entry within it. `dual` is the
        fall in the objective for each unit by which that entry is loosened. For an equality
        that means raising its right side, so its dual may be negative.
        """
        return limits.binding(self._posterior).drop(columns=["number", "entry"])

    @keeps_warning_filters
    def range_of(
        self,
        element: Any,
        column: str | None = None,
        *,
        elements: Iterable[int] | int | None = None,
        confidence: float = 0.99,
        n_jobs: int | None = None,
        progress: bool = True,
        constraints: Constraints | None = None,
    ) -> pd.DataFrame:
        """The `low` and `high` of a column, over every state that the hard statements allow.

        Those states meet ε, the constraints and the zero injections, and fit the readings as well
        as the truth does. Priors and penalties play no part. A side that nothing limits is
        infinite.

        The table's `attrs["proved"]` says whether every end is proved. All proved ranges hold the
        truth at once with the probability `confidence`. In AC, a proof needs a limit or a meter on
        every bus's power, and without one there is a warning.

        Args:
            element: "bus", "line", "trafo", "trafo3w" or "impedance". Or, with no column, what
                `value_of` takes. The table then has a row for each entry.
            column: A voltage, power, loss, current or loading of that result table.
            elements: The labels wanted. By default all of them.
            n_jobs: The number of joblib workers; −1 is one per core.
            progress: Show a progress bar on long runs.
            constraints: The limits for this range, in place of the estimate's own.
        """
        workers(n_jobs)
        work = Work(n_jobs, progress)
        hard = hard_estimator(self._estimator, self._grid, constraints)
        if column is None:
            question = self._question(element, hard.own)
            wanted = entry_positions(question, elements)
            allowed = self._allowed_states(hard, confidence, constraints)
            ends = expression_ends(allowed, question, wanted, work)
            index = pd.Index(wanted)
        else:
            wanted = wanted_positions(self._grid, self._problem.is_ac, element, column, elements)
            allowed = self._allowed_states(hard, confidence, constraints)
            ends = column_ends(allowed, element, column, wanted, work)
            index = self._grid.net[element].index[wanted]
        if allowed.obstacle:
            warn_of_no_proof(allowed.obstacle)
        table = pd.DataFrame(ends.T, index, ["low", "high"])
        table.attrs[PROVED] = not allowed.obstacle
        return table

    @property
    def plausible(self) -> bool:
        """False when noise cannot explain the fit, or the state cannot be real."""
        return self._doubt is None

    @cached_property
    def history(self) -> pd.DataFrame:
        """For each iteration: the fit, the energies, the step's length and the fraction taken."""
        names = ["energy_angle", "energy_magnitude"] if self._problem.is_ac else ["energy"]
        fit, energies = self._problem.fit, self._problem.smoothness.energies
        rows = [(fit(x), *energies(x), *rest) for x, *rest in self._posterior.path]
        index = pd.RangeIndex(1, len(rows) + 1, name="iteration")
        return pd.DataFrame(rows, index, ["fit", *names, "step", "fraction"])

    @cached_property
    def factors(self) -> pd.DataFrame | None:
        """With a `LoadForecast`: each group's fitted factor, its error, and its deviation."""
        term = power_term(self._problem)
        if term is None:
            return None
        table = term.factors(self._posterior.x, self._posterior.variances)
        if table is not None and not self._review.is_own_optimum:
            table.loc[:, table.columns.str.endswith("factor_std")] = np.nan
        return table

    @cached_property
    def hints(self) -> list[str]:
        """The common mistake that seems to have been made, such as a wrong unit, if any."""
        if self._review.is_unsettled:
            return []
        return find_hints(self._estimator, self._problem, self._posterior)

    def write_to(self, net: Any) -> None:
        """Fill `net.res_bus_est` and its siblings, as pandapower's estimator does."""
        if not isinstance(net, dict):
            raise InputError(f"write_to needs a pandapower net; got {type(net).__name__}")
        tables = {name: getattr(self, name) for name in self._grid.tables}
        for name, table in tables.items():
            if name not in net or set(net[name].index) != set(table.index):
                raise InputError(f"net.{name} differs from the estimated net's; pass that net")
        suffix = "_3ph" * (self._grid.phases > 1)
        for name, table in tables.items():
            net[f"res_{name}{suffix}_est"] = table.reindex(net[name].index)

    def __repr__(self) -> str:
        return self._summary(self._violations(self._error_bars.known))

    def _summary(
        self,
        violated: pd.DataFrame,
        verdicts: pd.DataFrame | None = None,
        doubt: Doubt | None = None,
    ) -> str:
        """`doubt` is one about the way to the estimate, which it cannot know of."""
        return summary(
            self._posterior,
            Findings(self._fits, doubt or self._doubt, self.hints, self._cautions),
            vars(self).get("factors"),
            violated,
            [] if verdicts is None or verdicts.empty else [tally(verdicts)],
        )

    def _column(self, element: str, column: str) -> Array:
        return self._posterior.tables.columns(table_with(self._grid, element, column))[column]

    def _violations(
        self, std_of: Lookup, vm_pu: Any = None, loading_percent: Any = None
    ) -> pd.DataFrame:
        limits = limits_of(self._grid, self._problem.is_ac, vm_pu, loading_percent)
        return violations(self._grid.net, limits, self._column, std_of)

    def _allowed_states(self, hard: Estimator, confidence: float, given: Any) -> AllowedStates:
        """The last set is kept, since its proof takes a while. A user's function may change."""
        last = vars(self).get("_last_set")
        if last is not None and last[:2] == (confidence, given):
            return last[2]
        allowed = allowed_states(hard, self._problem, self._posterior.state, confidence)
        if given is None or isinstance(given, RatedLimits):
            self._last_set = confidence, given, allowed
        return allowed

    def _question(self, what: Any, model: OwnModel | None) -> Question:
        if isinstance(what, str):
            raise InputError(f"name a column of {what!r} too, as in ('line', 'p_from_mw')")
        return Question(what, model, self._problem.variables)

    def __getstate__(self) -> dict[str, Any]:
        unpickled = ("_error_bars", "_last_set")  # they hold factorisations
        return {name: value for name, value in vars(self).items() if name not in unpickled}

    def _warnings(self) -> list[str]:
        if self._doubt is None:
            return self._cautions + self.hints
        return [*self._cautions, verdict.warning(self._doubt, self.hints)]

    @cached_property
    def _cautions(self) -> list[str]:
        of_meters = cautions_of_meters(self._estimator, self._problem)
        of_terms = verdict.cautions_of_terms(self._problem)
        read = self._problem.readings
        outages = verdict.false_outages(read.meters, read.table_value, read.table_std)
        of_state = unknown_directions(self._posterior) + verdict.absurd_ratings(self._posterior)
        return of_meters + outages + of_terms + of_state

    @cached_property
    def _doubt(self) -> Doubt | None:
        return verdict.doubt(self._review)

    @cached_property
    def _error_bars(self) -> ErrorBars:
        return ErrorBars(self._review)

    def _shaped(self, values: Array) -> Any:
        return Pair(*values.tolist()) if self._problem.is_ac else values.item()

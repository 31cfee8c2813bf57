"""An estimate, in pandapower's labels and units."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.diagnostics import limits, verdict
from cvxgsp.diagnostics.error_bars import ErrorBars
from cvxgsp.diagnostics.hints import find_hints
from cvxgsp.diagnostics.observability import islands
from cvxgsp.diagnostics.verdict import cautions_of_meters, unknown_directions
from cvxgsp.diagnostics.violations import limits_of, violations, worst_of
from cvxgsp.errors import InputError
from cvxgsp.estimation.known_state import ESTIMATED
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.grid.operating_point import Pair
from cvxgsp.grid.tables import ELEMENT, VOLTAGES
from cvxgsp.measurements.rank import observable_buses
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.snapshot.allowed_states import AllowedStates
from cvxgsp.snapshot.ranges import ranges
from cvxgsp.solvers.subproblem import loss_value

_DEAREST = 5  # binding constraints in the summary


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

    `epsilon`, `mu`, `energy` and `active` are one value in DC, and a pair (angle, magnitude) in AC.

    Attributes:
        model: "ac", "dc" or "3ph", whose tables are like `res_bus_3ph` and its siblings.
        epsilon: The bound that was given, or None.
        mu: The penalty: given, chosen from the data, or equivalent to the bound (0 if slack).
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

    def __init__(self, estimator: Estimator, posterior: Posterior) -> None:
        self._estimator, self._posterior = estimator, posterior
        self._problem, self._grid = posterior.problem, posterior.problem.grid
        self.model, smoothness = estimator.model, posterior.problem.smoothness
        self.epsilon = None if smoothness.epsilon is None else self._shaped(smoothness.epsilon)
        self.mu = self._shaped(smoothness.equivalent_mu(posterior.solution))
        self.energy = self._shaped(smoothness.energies(posterior.x))
        self.active = self._shaped(posterior.solution.active)
        self.fit = loss_value(estimator.loss, posterior.residual)
        self.status = "optimal"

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

    def std_of(self, element: str, column: str) -> pd.Series:
        """The standard deviation of any result column, as in `std_of("line", "p_from_mw")`."""
        std = self._error_bars.column(element, column)
        return pd.Series(std, self._grid.net[element].index.copy(), name=column)

    def violations(self, vm_pu: Any = None, loading_percent: float | None = None) -> pd.DataFrame:
        """The voltages and the loadings of lines and transformers that may be beyond their limits.

        There is a row for each, with its `element_type`, `element` and `column`, the estimated
        `value` and its `std`, the `limit`, and the `probability` that the true value is beyond it.
        Probabilities under 1% are left out. The surest come first, and among those the largest.

        Args:
            vm_pu: The lowest and the highest voltage allowed, as in (0.95, 1.05). By default each
                bus's `min_vm_pu` and `max_vm_pu`, or else 0.9 and 1.1. DC has no voltages to check.
            loading_percent: By default each branch's `max_loading_percent`, or else 100.
        """
        found = limits_of(self._grid, self._problem.is_ac, vm_pu, loading_percent)

        def value_of(element: str, column: str) -> pd.Series:
            return getattr(self, element)[column]

        return violations(self._grid.net, found, value_of, self.std_of)

    @cached_property
    def binding(self) -> pd.DataFrame:
        """A row for each entry of a constraint that binds, dearest first.

        `constraint` is its name or number, and `position` is the entry within it. `dual` is the
        fall in the objective for each unit by which that entry is loosened.
        """
        return limits.binding(self._posterior).drop(columns=["number", "entry"])

    def range_of(
        self,
        element: str,
        column: str,
        *,
        elements: Iterable[int] | int | None = None,
        confidence: float = 0.99,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """The `low` and `high` of a column, over every state that the hard statements allow.

        Those states meet ε, the constraints and the zero injections, and fit the readings as well
        as the truth does with the probability `confidence`. Priors and penalties play no part. A
        side that nothing limits is infinite. In AC, the range of a loading or a current is an
        outer bound, and may be wider than any one state reaches.

        Args:
            element: "bus", "line", "trafo", "trafo3w" or "impedance".
            column: A voltage, power, current or loading of that result table.
            elements: The labels wanted. By default all of them.
            n_jobs: The number of joblib workers; −1 is one per core.
            progress: Show a progress bar on long runs.
        """
        allowed = AllowedStates(self._estimator, self._posterior, confidence)
        return ranges(allowed, element, column, elements, n_jobs, progress)

    @property
    def plausible(self) -> bool:
        """False when noise cannot explain the fit, or the state cannot be real."""
        return not self._doubt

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
        return self._posterior.factors

    @cached_property
    def hints(self) -> list[str]:
        """The common mistake that seems to have been made, such as a wrong unit, if any."""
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
        return self._summary(self.violations())

    def _summary(self, violated: pd.DataFrame) -> str:
        readings, steps = self._problem.readings, len(self._posterior.path)
        title = f"{self.model.upper().replace('3PH', 'Three-phase')} estimate, {self.status}"
        lines = [
            f"{title} after {steps} iteration{'s' * (steps > 1)}" if self._problem.is_ac else title
        ]

        def add(label: str, text: str) -> None:
            lines.append(f"  {label:<18}{text}")

        add("observable buses", self._observable_text())
        add("readings", f"{np.sum(readings.note == '')} used of {len(readings.note)}")
        for why, rows in readings.unused().items():
            add("", f"{len(rows)} left out: {why}")
        fits = self._posterior.fits()
        add("fit", f"{self.fit:.4g}{'' if fits else ', too large for noise alone'}")
        for k, term in enumerate(Pair._fields[: np.size(self.energy)]):
            add(f"{term} energy", self._energy_text(k))
        if self.factors is not None:
            for group, row in self.factors.iterrows():
                add("factor", f"{row.factor:.3f} +/- {row.factor_std:.3f} for {group}")
        if self._estimator.is_constrained:
            for count, text in enumerate(self._binding_texts()):
                add("" if count else "binding", text)
        for count, text in enumerate(worst_of(self._grid.net, violated) if len(violated) else []):
            add("" if count else "violations", text)
        if not self.plausible:
            add("implausible", self._doubt.partition("; ")[0] if self.hints else self._doubt)
        elif idle := verdict.idle_remark(self._posterior):
            add("note", idle)
        for hint in self.hints:
            add("hint", hint)
        for caution in self._cautions:
            add("note", caution)
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_error_bars"}

    def _warnings(self) -> list[str]:
        if self.plausible:
            return self._cautions + self.hints
        return [*self._cautions, verdict.warning(self._doubt, self.hints)]

    @cached_property
    def _cautions(self) -> list[str]:
        of_meters = cautions_of_meters(self._estimator, self._problem)
        of_terms = verdict.cautions_of_terms(self._problem)
        read = self._problem.readings
        outages = verdict.false_outages(read.meters, read.table_value, read.table_std)
        return of_meters + outages + of_terms + unknown_directions(self._posterior)

    @cached_property
    def _doubt(self) -> str:
        return verdict.doubt(self._estimator, self._posterior)

    @cached_property
    def _error_bars(self) -> ErrorBars:
        return ErrorBars(self._estimator, self._posterior)

    def _observable_text(self) -> str:
        node = self._grid.circuit.node_of_bus
        text = f"{self.observable.sum()} of {np.sum(node >= 0) // self._grid.phases}"
        largest = max(map(len, islands(self._problem)))
        if largest > max(2 * self.observable.sum(), 1):
            text += f" from the reference, but {largest} relative to each other"
        return text

    def _binding_texts(self) -> list[str]:
        entries = limits.binding(self._posterior)
        names = limits.describe(self._problem, self._posterior.x, entries[:_DEAREST])
        texts = [
            f"{name}, dual {dual:.4g}" for name, dual in zip(names, entries.dual, strict=False)
        ]
        if len(entries) > _DEAREST:
            texts.append(f"and {len(entries) - _DEAREST} more, which result.binding lists")
        return texts or ["no constraint binds"]

    def _energy_text(self, k: int) -> str:
        energy, mu, active = (np.atleast_1d(v)[k] for v in (self.energy, self.mu, self.active))
        if self.epsilon is None:
            tuned = self._problem.smoothness.is_auto
            return f"{energy:.4g}, mu {mu:.4g}{' (chosen from the data)' * tuned}"
        bound = f"epsilon {np.atleast_1d(self.epsilon)[k]:.4g} ({'active' if active else 'slack'})"
        if self._problem.smoothness.is_auto and not active:
            return f"{energy:.4g} of {bound}, mu {mu:.4g} (chosen from the data)"
        return f"{energy:.4g} of {bound}, equivalent mu {mu:.4g}"

    def _shaped(self, values: Array) -> Any:
        return Pair(*values.tolist()) if self._problem.is_ac else values.item()

"""An estimate, in pandapower's labels and units."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.diagnostics.hints import find_hints
from cvxgsp.errors import InputError
from cvxgsp.estimation.estimator import Estimator
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.grid.operating_point import Pair
from cvxgsp.grid.tables import TABLES, ResultTables
from cvxgsp.measurements.rank import observable_buses
from cvxgsp.solvers.subproblem import loss_value


def _table(name: str) -> Any:
    def build(self: Estimate) -> pd.DataFrame:
        return self._tables.frame(name)

    build.__doc__ = f"The estimate in the index, columns, units and signs of `net.res_{name}`."
    return cached_property(build)


class Estimate:
    """What `estimate` returns. Tables and error bars are computed on first use.

    `epsilon`, `mu`, `energy` and `active` are one value in DC, and a pair (angle, magnitude) in AC.

    Attributes:
        model: "ac" or "dc".
        epsilon: The bound that was given, or None.
        mu: The penalty: given, chosen from the data, or equivalent to the bound (0 if slack).
        energy: The estimate's θᵀLθ, and vᵀLv.
        active: Whether the bound binds. Without a bound, whether mu is positive.
        fit: The loss of the readings, in standard deviations; for squares, χ².
        status: "optimal". A solve that fails raises instead.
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
        self._problem, outcome = posterior.problem, posterior.outcome
        self._grid, self._state = self._problem.grid, self._problem.variables.state(outcome.x)
        self.model = estimator.model
        bound = outcome.smoothing.epsilon
        self.epsilon = None if bound is None else self._shaped(bound)
        self.mu = self._shaped(outcome.solution.binding_mu)
        self.energy = self._shaped(self._problem.energies(outcome.x))
        self.active = self._shaped(outcome.solution.active)
        self.fit = loss_value(estimator.loss, posterior.residual)
        self.status = "optimal"

    @property
    def problem(self) -> Any:
        """The last cvxpy problem. None from the direct solver, and after pickling."""
        return self._posterior.outcome.solution.problem

    @cached_property
    def measurements(self) -> pd.DataFrame:
        """The input with `fitted`, `residual` (value less fitted), `used` and a `note` if not."""
        readings = self._problem.readings
        errors = self._problem.function.errors(self._state, readings.value)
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
        """The posterior standard deviation of `vm_pu` and `va_degree` at each bus."""
        angle, magnitude = self._problem.variables.split(self._posterior.state_std())
        vm_pu = np.nan if magnitude is None else self._grid.by_bus(magnitude)
        columns = {"vm_pu": vm_pu, "va_degree": np.degrees(self._grid.by_bus(angle))}
        return pd.DataFrame(columns, self._grid.buses.copy())

    @cached_property
    def history(self) -> pd.DataFrame:
        """For each iteration: the fit, the energies, the step's length and the fraction taken."""
        names = ["energy_angle", "energy_magnitude"] if self._problem.is_ac else ["energy"]
        rows = [
            (
                loss_value(self._estimator.loss, self._problem.residual(x)),
                *self._problem.energies(x),
                *rest,
            )
            for x, *rest in self._posterior.outcome.path
        ]
        index = pd.RangeIndex(1, len(rows) + 1, name="iteration")
        return pd.DataFrame(rows, index, ["fit", *names, "step", "fraction"])

    @cached_property
    def factors(self) -> pd.DataFrame | None:
        """With a `LoadForecast`: each group's fitted factor, its error, and its deviation."""
        term, posterior = self._problem.term, self._posterior
        return None if term is None else term.factors(posterior.outcome.x, posterior.variances)

    @cached_property
    def hints(self) -> list[str]:
        """If the fit is implausible, the common mistake whose correction would mend it."""
        return find_hints(self._estimator, self._problem, self._posterior)

    def write_to(self, net: Any) -> None:
        """Fill `net.res_bus_est` and its siblings, as pandapower's estimator does."""
        if not isinstance(net, dict):
            raise InputError(f"write_to needs a pandapower net; got {type(net).__name__}")
        tables = {name: getattr(self, name) for name in TABLES}
        for name, table in tables.items():
            if name not in net or set(net[name].index) != set(table.index):
                raise InputError(f"net.{name} differs from the estimated net's; pass that net")
        for name, table in tables.items():
            net[f"res_{name}_est"] = table.reindex(net[name].index)

    def __repr__(self) -> str:
        readings, outcome = self._problem.readings, self._posterior.outcome
        steps = len(outcome.path)
        title = f"{self.model.upper()} estimate, {self.status}"
        lines = [
            f"{title} after {steps} iteration{'s' * (steps > 1)}" if self._problem.is_ac else title
        ]

        def add(label: str, text: str) -> None:
            lines.append(f"  {label:<18}{text}")

        n_live = np.sum(self._grid.circuit.node_of_bus >= 0)
        add("observable buses", f"{self.observable.sum()} of {n_live}")
        add("readings", f"{np.sum(readings.note == '')} used of {len(readings.note)}")
        for why, rows in readings.unused().items():
            add("", f"{len(rows)} left out: {why}")
        plausible = self._posterior.is_plausible()
        add("fit", f"{self.fit:.4g}{'' if plausible else ', too large for noise alone'}")
        for k, term in enumerate(Pair._fields[: np.size(self.energy)]):
            add(f"{term} energy", self._energy_text(k))
        if self.factors is not None:
            for group, row in self.factors.iterrows():
                add("factor", f"{row.factor:.3f} +/- {row.factor_std:.3f} for {group}")
        for hint in self.hints:
            add("hint", hint)
        return "\n".join(lines)

    @cached_property
    def _tables(self) -> ResultTables:
        metered = self._problem.readings.bus_power(self._grid)
        return ResultTables(self._grid, *self._problem.variables.split(self._state), metered)

    def _energy_text(self, k: int) -> str:
        energy, mu, active = (np.atleast_1d(v)[k] for v in (self.energy, self.mu, self.active))
        if self.epsilon is None:
            tuned = self._estimator.mu is None and self._estimator.prior is None
            return f"{energy:.4g}, mu {mu:.4g}{' (chosen from the data)' * tuned}"
        bound = f"epsilon {np.atleast_1d(self.epsilon)[k]:.4g} ({'active' if active else 'slack'})"
        return f"{energy:.4g} of {bound}, equivalent mu {mu:.4g}"

    def _shaped(self, values: Array) -> Any:
        return Pair(*values.tolist()) if self._problem.is_ac else values.item()

"""A plan, and what it predicts."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from cvxgsp import tolerances
from cvxgsp.errors import SolveError, listing
from cvxgsp.grid.deviations import std_of_size
from cvxgsp.grid.elements import PHASES
from cvxgsp.grid.operating_point import Pair
from cvxgsp.grid.phases import phase_column
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.rank import coverage, observable_buses
from cvxgsp.placement.covariance import covariance
from cvxgsp.placement.design import Design
from cvxgsp.placement.searches.budget import BudgetSearch
from cvxgsp.placement.targets import (
    UNITS,
    Column,
    column_named,
    covered,
    criterion_unit,
    labels,
    lacks,
    stacked,
)


class Placement:
    """What `place` returns.

    Attributes:
        buses: The buses that get a new meter; for unpolished greedy, in the order picked.
        kinds: The kind of meter that each of them gets, as a Series by bus.
        objective: With a budget, the criterion at those buses and the existing meters, in the
            target's unit squared (rad² for angles). With an accuracy, the cost.
        cost: What they cost together.
        weights: The relaxation's fractional weight for each candidate bus; None for other methods.
            With several kinds of meter, it is by bus and kind.
        greedy: With an accuracy, greedy's plan for it if it found one; otherwise None.
        method: As given to `place`, but "exact" for the cheapest plan for an accuracy.
        criterion: As given.
        mu: The value used, given or default. So is `std_dev`, that of powers.
    """

    def __init__(
        self,
        design: Design,
        sites: list[int],
        method: str,
        bound: BudgetSearch | float,
        limits: dict[Column, float] | None = None,
    ) -> None:
        """`bound` is the search that can find one for a budget, or else the bound itself."""
        self._design, self._sites, self._bound, self._limits = design, sites, bound, limits
        self.method, self.criterion = method, getattr(bound, "criterion", "a-optimal")
        self.mu, self.std_dev = design.space.mu, design.meters.deviation(Kind.P)
        self.buses: list[int] = design.labels[sites].tolist()
        self.kinds = pd.Series(design.site_kinds[sites], self.buses, object, "kind")
        self.cost = float(design.costs[sites].sum())
        self.objective = self.cost
        if limits is None:
            self.objective = covariance(design, sites, self.criterion).value
        self._costs = design.costs[sites]
        self.weights: pd.Series | None = None
        self.greedy: Placement | None = None
        self._predicted: dict[Column, pd.Series] = {}

    @property
    def lower_bound(self) -> float:
        """No plan within the budget or the accuracy, and the constraints, has a lower objective.

        With a budget it is searched for on first use, until it is within 0.1% of the best plan or
        `time_limit` has passed. The "crb" criterion has no useful bound but 0.
        """
        if not isinstance(self._bound, BudgetSearch):
            return checked_bound(self._bound, self.objective)
        if self.criterion == "crb":
            return 0.0
        return checked_bound(self._bound.prove(self._sites)[1], self.objective)

    @property
    def relaxation_bound(self) -> float | None:
        """The plain Boolean relaxation's bound, which is quick to find but weaker.

        It is None for an accuracy, for "crb", and on a grid that is too large for the relaxation.
        """
        if isinstance(self._bound, BudgetSearch) and self.criterion != "crb":
            bound = self._bound.relaxation_bound
            return None if bound is None else checked_bound(bound, self.objective)
        return None

    @cached_property
    def observable(self) -> pd.Series:
        """For each bus, whether the new and existing meters determine its angle."""
        design, grid = self._design, self._design.grid
        both = (design.existing_channels, design.channels(self._sites))
        known = np.append(grid.inner_nodes, design.meters.empty)
        kind = np.concatenate([*(part.kind for part in both), np.full(len(known), Kind.P)])
        terminal = grid.terminal_place[np.concatenate([*(part.terminal for part in both), known])]
        counts = (kind == Kind.P) | (kind == Kind.VA)
        found = coverage(
            grid, terminal[counts], kind[counts] == Kind.VA, grid.references.angle_node
        )
        return observable_buses(grid, found.determined)

    @cached_property
    def measurements(self) -> pd.DataFrame:
        """The existing and the new meters as a measurement table. Fill in its values."""
        design = self._design
        positions = design.grid.positions("buses", self.buses)
        by_kind = [
            kind.table(positions[self.kinds.to_numpy() == name])
            for name, kind in design.kinds.items()
        ]
        new = pd.concat([part for part in by_kind if len(part)] or by_kind[:1], ignore_index=True)
        parts = [
            part.dropna(axis=1, how="all") for part in (design.existing_table, new) if len(part)
        ]
        table = pd.concat(parts, ignore_index=True) if parts else new
        table = table.reindex(columns=new.columns.union(table.columns, sort=False))
        texts = {
            name: table[name].astype(object).where(table[name].notna(), None)
            for name in table.columns.intersection(["name", "side", "phase"])
        }
        return table.assign(**texts)

    @cached_property
    def std(self) -> pd.DataFrame:
        """The predicted standard deviation of `vm_pu` and `va_degree` at each bus, by phase."""
        if self._design.grid.phases > 1:
            names = [phase_column(name, at) for at in PHASES for name in ("vm_pu", "va_degree")]
            return pd.DataFrame({name: self.std_of("bus", name) for name in names})
        angle = self.std_of("bus", "va_degree")
        magnitude = self.std_of("bus", "vm_pu") if self._design.meters.is_ac else np.nan * angle
        return pd.DataFrame({"vm_pu": magnitude, "va_degree": angle})

    def std_of(self, element: str, column: str) -> pd.Series:
        """The predicted standard deviation of any column that `target` can name.

        In three phases that is the largest of the three, and a column such as "vm_a_pu" gives one.
        """
        design = self._design
        for number, phase in enumerate(PHASES if design.grid.phases > 1 else ()):
            if (plain := column.replace(f"_{phase}_", "_")) != column:
                std = predicted_std(
                    design, self._sites, column_named("std_of", (element, plain), True)
                )
                return std.iloc[np.split(np.arange(len(std)), 3)[number]].rename(column)
        key = column_named("std_of", (element, column), design.meters.is_ac)
        return worst_phase(self._predicted_std(key))

    def _predicted_std(self, key: Column) -> pd.Series:
        if key not in self._predicted:
            self._predicted[key] = predicted_std(self._design, self._sites, key)
        return self._predicted[key]

    def _covered_std(self, key: Column) -> pd.Series:
        design = self._design
        return self._predicted_std(key).iloc[covered(design.grid, key, design.chosen)]

    def _with_summary(self) -> Placement:
        """Work out what the summary shows, so that printing solves nothing."""
        for key in [self._design.column] if self._limits is None else self._limits:
            self._predicted_std(key)
        return self

    def _size_and_cost(self) -> str:
        return f"{len(self.buses)} meter{'s' * (len(self.buses) != 1)}, at cost {self.cost:g}"

    def __repr__(self) -> str:
        readings = f"power meters with a standard deviation of {self.std_dev:.3g} MW"
        mu = " and ".join(
            f"{mu:.4g}" for mu in (self.mu if isinstance(self.mu, Pair) else [self.mu])
        )
        nothing = "none are new" if self._limits is None else "none: the existing meters suffice"
        buses: list[object] = [*self.buses]
        if self._design.has_kinds:
            buses = [f"{bus} ({kind})" for bus, kind in self.kinds.items()]
        facts = {
            "buses": listing(buses, len(buses)) or nothing,
            "assuming": f"{f'mu {mu}' if np.any(self.mu) else 'the prior'}, and {readings}",
            "observable buses": f"{self.observable.sum()} of {len(self.observable)}",
        }
        if self._limits is not None:
            facts |= self._accuracy_facts(self._limits)
        else:
            facts |= self._budget_facts()
        title = f"{self.method} placement of {self._size_and_cost()}"
        if self._limits is None and not self.buses:
            title = "the existing meters alone"
        return "\n".join([title, *(f"  {label:<17} {text}" for label, text in facts.items())])

    def _budget_facts(self) -> dict[str, str]:
        key, search = self._design.column, self._bound
        std = self._covered_std(key)
        of = "" if key[1] == "va_degree" else f" in {key[1]}"
        facts = {
            key[1]: f"{rms(std):.3g} {UNITS[key]} RMS, and {std.max():.3g} at worst",
            self.criterion: f"{self.objective:.5g} {criterion_unit(key)}^2{of}",
        }
        if isinstance(search, BudgetSearch) and self.criterion != "crb" and search.rules.budget:
            facts["lower bound"] = self._bound_text(search)
        return facts

    def _bound_text(self, search: BudgetSearch) -> str:
        if not search.has_bound:
            return "not sought yet (read lower_bound, or pass --bound)"
        bound = checked_bound(search.known_bound(), self.objective)
        if bound >= self.objective * (1 - tolerances.PROOF_TOLERANCE):
            return f"{bound:.5g}, so proved optimal"
        ratio = np.ceil(1e3 * self.objective / bound) / 1e3
        gap = 1 - bound / self.objective
        text = f"{bound:.5g}, so within {ratio:.4g} times the best, a gap of {100 * gap:.3g}%"
        if search.proof is None:
            text += f"\n{'':20}(read lower_bound, or pass --bound, for a stronger one)"
        return text

    def _accuracy_facts(self, limits: dict[Column, float]) -> dict[str, str]:
        facts = {}
        for key, limit in limits.items():
            std = self._covered_std(key)
            if std.empty:
                continue
            label = key[1] if key[0] != "trafo" else ".".join(key)
            facts[label] = f"{std.max():.3g} {UNITS[key]} at worst, of {limit:g} allowed"
        if self.greedy is not None:
            facts["greedy"] = self.greedy._size_and_cost()
        if self.method == "exact":
            facts["lower bound"] = f"{self.lower_bound:g}, so proved optimal"
            if self.lower_bound < self.cost * (1 - tolerances.PROOF_TOLERANCE):
                gap = 1 - self.lower_bound / self.cost
                facts["lower bound"] = f"{self.lower_bound:g} at the time limit, a gap of {gap:.0%}"
        return facts


def checked_bound(bound: float, objective: float) -> float:
    """A bound may pass a plan's value by rounding alone. Any more shows that it proves nothing."""
    if bound > objective * (1 + tolerances.PROOF_TOLERANCE):
        raise SolveError(
            f"the lower bound {bound:.9g} is above the plan's own {objective:.9g}, so it is wrong. "
            "If the meters are extremely precise, raise std_dev; otherwise please report this"
        )
    return float(min(bound, objective))


def rms(values: pd.Series) -> float:
    return float(np.sqrt((values**2).mean()))


def predicted_std(design: Design, sites: list[int], key: Column) -> pd.Series:
    """For each element and, in three phases, each phase."""
    blocks = design.space.derivatives(*key)
    parts = covariance(design.aimed_at(stacked(blocks)), sites).variances.reshape(len(blocks), -1)
    parts = parts.clip(0)
    std = std_of_size(design.space.loadings(key[0]), *parts) if len(parts) > 1 else parts[0] ** 0.5
    std = np.where(lacks(design.grid, key), np.nan, std)
    return pd.Series(std, labels(design.grid, key), name=key[1])


def worst_phase(std: pd.Series) -> pd.Series:
    return std.groupby(level=0, sort=False).max()

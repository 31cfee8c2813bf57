"""`place`: from a network and a budget to buses."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp._checks import one_of, random_generator
from cvxgsp.errors import listing
from cvxgsp.grid.model import as_grid
from cvxgsp.measurements.rank import coverage, observable_buses
from cvxgsp.placement.baselines import e_design
from cvxgsp.placement.bounds import coverage_bound
from cvxgsp.placement.criteria import CRITERIA, Selection
from cvxgsp.placement.design import Design
from cvxgsp.placement.greedy import greedy
from cvxgsp.placement.relaxation import Relaxation, relax
from cvxgsp.placement.rounding import best_polished, buy_in_order, roundings
from cvxgsp.placement.sites import build_design, terminals_of

METHODS = ("relaxed", "greedy", "e-design", "random")


class Planner:
    """One design and budget, and the convex problems that all its methods share."""

    def __init__(self, design: Design, budget: Any, criterion: str, progress: bool) -> None:
        self.design, self.criterion, self.progress = design, criterion, progress
        self.budget = design.checked_budget(budget)

    @cached_property
    def relaxation(self) -> Relaxation:
        return relax(self.design, self.budget, self.progress)

    @cached_property
    def covering(self) -> tuple[float, Array]:
        return coverage_bound(self.design, self.budget)

    @property
    def lower_bound(self) -> float:
        """On tr(C), for every affordable placement."""
        return max(self.relaxation.lower_bound, self.covering[0])

    def starts(self, method: str, rng: np.random.Generator) -> list[list[int]]:
        """The method's answer, and for the relaxed method its other roundings after that."""
        design, budget = self.design, self.budget
        if method == "relaxed":
            guides = [self.relaxation.weights, self.covering[1]]
            return roundings(design, self.criterion, budget, guides, rng)
        if method == "greedy":
            return [greedy(design, self.criterion, budget, self.progress).sites]
        if method == "e-design":
            return [e_design(design, budget, self.progress)]
        return [buy_in_order(design, rng.permutation(design.n_sites), budget)]

    def finish(self, method: str, starts: list[list[int]], polish: bool) -> Placement:
        design, sites = self.design, starts[0]
        if polish:
            best = best_polished(design, self.criterion, self.budget, starts, self.progress)
            sites = sorted(best.sites)
        return Placement(self, method, Selection(design, self.criterion, sites))


class Placement:
    """What `place` returns.

    Attributes:
        buses: The buses that get a new meter; for unpolished greedy, in the order picked.
        objective: The criterion at those buses, with the existing meters, in rad².
        cost: What they cost together.
        weights: The relaxation's fractional weight for each candidate bus; None for other methods.
        method: As given to `place`. So is `criterion`.
        mu: The value used, given or default. So is `std_dev`.
    """

    def __init__(self, planner: Planner, method: str, chosen: Selection) -> None:
        self._planner, self._sites, design = planner, chosen.sites, planner.design
        self._values = {criterion: chosen.value(criterion) for criterion in CRITERIA}
        self.method, self.criterion = method, planner.criterion
        self.mu, self.std_dev = design.mu, design.std_dev
        self.buses: list[int] = design.labels[chosen.sites].tolist()
        self.objective = self._values[self.criterion]
        self.cost = float(design.costs[chosen.sites].sum())
        self.weights: pd.Series | None = None
        if method == "relaxed":
            self.weights = pd.Series(planner.relaxation.weights, design.labels, name="weight")

    @property
    def lower_bound(self) -> float:
        """No affordable placement has a lower objective. Computed on first use.

        The "crb" criterion is not convex and has no useful bound, so there it is 0.
        """
        if self.criterion == "crb":
            return 0.0
        return min(self._planner.lower_bound, self.objective)

    @cached_property
    def observable(self) -> pd.Series:
        """For each bus, whether the new and existing meters determine its angle."""
        design = self._planner.design
        grid = design.grid
        new, _ = terminals_of(grid, design.site_nodes[self._sites], design.meters)
        terminals = np.concatenate([design.existing_terminals, new, grid.inner_nodes])
        is_angle = np.zeros(len(terminals), bool)
        is_angle[: len(design.existing_terminals)] = design.existing_is_angle
        determined = coverage(grid, terminals, is_angle, grid.references.angle_node).determined
        return observable_buses(grid, determined)

    def __repr__(self) -> str:
        facts = {
            "buses": listing(self.buses, len(self.buses)),
            "assuming": f"mu {self.mu:.4g} and readings good to {self.std_dev:.3g} MW",
            "observable buses": f"{self.observable.sum()} of {len(self.observable)}",
            self.criterion: f"{self.objective:.5g} rad^2",
        }
        if self.criterion != "crb":
            gap = self.objective / self.lower_bound
            facts["lower bound"] = f"{self.lower_bound:.5g}, so within {gap:.3g} times the best"
        title = f"{self.method} placement of {len(self.buses)} meters, at cost {self.cost:g}"
        return "\n".join([title, *(f"  {label:<18}{text}" for label, text in facts.items())])


def place(
    net: Any,
    budget: float,
    *,
    method: str = "relaxed",
    criterion: str = "a-optimal",
    meters: str = "all",
    mu: float | None = None,
    std_dev: float | None = None,
    polish: bool = True,
    existing: Iterable[int] | pd.DataFrame = (),
    candidates: Iterable[int] | None = None,
    costs: Any = None,
    seed: int | None = 0,
    progress: bool = True,
) -> Placement:
    """Choose buses for meters, so that the DC estimate's error is small. Up to 3,000 nodes.

    With F the meters' Fisher information and C = (F + μL)⁻¹, the criteria are tr(C), the expected
    squared error of the angles, and the paper's tr(C F C), which leaves out the bias.

    Args:
        net: A pandapower net or a `Grid`.
        budget: The number of new meters or, with `costs`, the money for them.
        method: "relaxed" rounds the Boolean relaxation of tr(C). "greedy" adds the best bus in
            turn. "e-design" and "random" are the paper's baselines.
        criterion: "a-optimal" for tr(C), or "crb" for tr(C F C).
        meters: "all" reads a bus's injection and its end of every branch; "injection" only that.
        mu: The smoothness penalty; by default (N − 1) / the angle energy of the net's power flow.
        std_dev: A reading's deviation in MW; by default 2% of the mean rated load or generator.
        polish: Swap buses until no swap helps. Turn it off for a method as the paper has it.
        existing: The meters already there: buses, or a measurement table.
        candidates: The buses that may get a meter; all by default.
        costs: A cost per bus: a dict, a Series, or an array in the order of net.bus.
        seed: For random roundings and the random method.
        progress: Show progress bars on long runs.

    >>> import pandapower.networks as pn
    >>> placement = place(pn.case14(), 4)
    >>> len(placement.buses), placement.lower_bound <= placement.objective
    (4, True)
    """
    one_of("method", method, METHODS)
    check_criterion(criterion, meters)
    rng = random_generator(seed)
    design = build_design(as_grid(net), meters, mu, std_dev, existing, candidates, costs)
    planner = Planner(design, budget, criterion, progress)
    return planner.finish(method, planner.starts(method, rng), polish)


def check_criterion(criterion: str, meters: str) -> None:
    one_of("criterion", criterion, CRITERIA)
    if criterion == "crb" and meters == "all":
        warnings.warn(
            "criterion='crb' counts only variance, so with meters='all' it rewards learning "
            "nothing and can do worse than chance; use 'a-optimal', or meters='injection'",
            stacklevel=3,
        )

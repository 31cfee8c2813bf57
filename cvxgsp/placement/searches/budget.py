"""The best plan within a budget, by each of the methods."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp._checks import one_of
from cvxgsp.errors import InputError
from cvxgsp.placement import _numbers
from cvxgsp.placement.bounds.coverage import coverage_bound
from cvxgsp.placement.bounds.relaxation import relax
from cvxgsp.placement.covariance import covariance
from cvxgsp.placement.design import Design
from cvxgsp.placement.result import Placement
from cvxgsp.placement.searches.baselines import e_design
from cvxgsp.placement.searches.greedy import best_polished, greedy, roundings

METHODS = ("relaxed", "greedy", "e-design", "random")


class BudgetSearch:
    """One design and budget, and the convex problems that all its methods share."""

    def __init__(self, design: Design, budget: Any, criterion: str, progress: bool) -> None:
        self.design, self.criterion, self.progress = design, criterion, progress
        self.budget = design.checked_budget(budget)
        if criterion == "crb" and design.target is not None:
            raise InputError("criterion='crb' is the paper's, for DC angles under smoothness alone")

    @cached_property
    def relaxation(self) -> tuple[Array, float]:
        return relax(self.design, self.budget, self.progress)

    @cached_property
    def covering(self) -> tuple[Array, float]:
        if self.design.target is not None:  # those bounds are for the angles under smoothness
            return np.zeros(0), 0.0
        return coverage_bound(self.design, self.budget)

    def lower_bound(self) -> float:
        """On the A-optimal criterion, for every affordable placement."""
        if self.design.grid.n_nodes > _numbers.PLACEMENT_NODES:  # the relaxation is dense
            everywhere = covariance(self.design, range(self.design.n_sites))
            return max(everywhere.value, self.covering[1])
        return max(self.relaxation[1], self.covering[1])

    def starts(self, method: str, rng: np.random.Generator) -> list[list[int]]:
        """The method's answer, and for the relaxed method its other roundings after that."""
        design, budget = self.design, self.budget
        if method == "relaxed":
            guides = [w for w in (self.relaxation[0], self.covering[0]) if len(w)]
            return roundings(design, self.criterion, budget, guides, rng)
        if method == "greedy":
            return [greedy(design, self.criterion, budget, self.progress)]
        if method == "e-design":
            return [e_design(design, budget, self.progress)]
        return [design.buy_in_order(rng.permutation(design.n_sites), budget)]

    def finish(self, method: str, starts: list[list[int]], polish: bool) -> Placement:
        design, sites = self.design, starts[0]
        if polish:
            sites = best_polished(design, self.criterion, self.budget, starts, self.progress)
        bound = float if self.criterion == "crb" else self.lower_bound
        placement = Placement(design, sites, method, self.criterion, bound)
        if method == "relaxed":
            placement.weights = pd.Series(self.relaxation[0], design.labels, name="weight")
        return placement


def check_criterion(criterion: str, meters: str) -> None:
    one_of("criterion", criterion, ("a-optimal", "crb"))
    if criterion == "crb" and meters == "all":
        warnings.warn(
            "criterion='crb' counts only variance, so with meters='all' it rewards learning "
            "nothing and can do worse than chance; use 'a-optimal', or meters='injection'",
            stacklevel=3,
        )

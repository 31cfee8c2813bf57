"""An accuracy: limits on deviations, and whether a set of sites meets them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cvxgsp import tolerances
from cvxgsp._arrays import Array, selection
from cvxgsp._checks import positive
from cvxgsp.errors import InputError
from cvxgsp.placement.covariance import Dense
from cvxgsp.placement.design import Design
from cvxgsp.placement.targets import (
    UNITS,
    Column,
    aimed_rows,
    column_named,
    covered,
    labels,
    stacked,
)

MET = 1 + tolerances.PLAN_TIE


def check_limits(accuracy: Any, is_ac: bool) -> dict[Column, float]:
    if not isinstance(accuracy, Mapping) or not accuracy:
        raise InputError(
            "accuracy must give the largest standard deviation of some result columns, as in "
            "{'vm_pu': 0.003, 'loading_percent': 5}, or be 'observable' for PMUs"
        )
    return {
        column_named("accuracy", key, is_ac): positive("accuracy", limit)
        for key, limit in accuracy.items()
    }


class Accuracy:
    """A quantity is one element's column. Its ratio is its variance over the largest allowed."""

    def __init__(self, design: Design, limits: dict[Column, float], spare: int) -> None:
        self.limits, self.spare = limits, spare
        self._names: list[tuple[Column, Any]] = []
        blocks, owners = [], []
        for key, limit in limits.items():
            wanted = covered(design.grid, key, design.chosen)
            if key[0] in design.chosen and not len(wanted):
                continue
            for block in aimed_rows("accuracy", design.space, key, design.chosen):
                blocks.append(block / limit)
                owners.append(len(self._names) + np.arange(block.shape[0]))
            self._names += [(key, label) for label in labels(design.grid, key)[wanted]]
        self.design, self._owner = design.aimed_at(stacked(blocks)), np.concatenate(owners)
        self.design.gram = design.gram  # so that the design of each quantity shares it
        self.adding = selection(self._owner, len(self._names)).T.tocsr()  # rows into quantities

    def of(self, quantity: int) -> Design:
        """The design whose criterion is this quantity's ratio."""
        return self.design.aimed_at(self.design.target[self._owner == quantity])

    def ratios(self, plan: Dense) -> Array:
        return self.adding @ plan.variances

    def ratios_with_one_more(self, plan: Dense) -> Array:
        """A row for each site."""
        return (plan.variances - plan.falls()) @ self.adding.T

    def failures(self, sites: list[int]) -> Iterator[tuple[list[int], Array]]:
        """The sets that fail, with their ratios: the sites, or with a spare all but one of them."""
        plan = Dense(self.design, sites)
        if (ratios := self.ratios(plan)).max(initial=0) > MET:
            yield sites, ratios
            return
        for lost in sites * self.spare:
            if (ratios := self.adding @ plan.variances_after(lost)).max() > MET:
                yield [site for site in sites if site != lost], ratios

    def is_met(self, sites: list[int]) -> bool:
        return next(self.failures(sites), None) is None

    def refuse_if_out_of_reach(self) -> None:
        everything = list(range(self.design.n_sites))
        if failure := max(self.failures(everything), key=lambda f: f[1].max(), default=None):
            sites, ratios = failure
            key, label = self._names[int(ratios.argmax())]
            lost = "".join(
                f", if that at bus {self.design.labels[s]} fails" for s in {*everything} - {*sites}
            )
            raise InputError(
                f"the accuracy is out of reach: with a meter at every candidate bus{lost}, "
                f"{key[1]} of {key[0]} {label} still has a deviation of "
                f"{self.limits[key] * ratios.max() ** 0.5:.3g} {UNITS[key]}, over the limit of "
                f"{self.limits[key]:g}. Raise the limit, add candidates, or use better meters"
            )

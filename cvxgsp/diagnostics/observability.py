"""Which voltages the readings determine on their own."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._threads import keeps_warning_filters
from cvxgsp.estimation.problem import Problem
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.models import model_named
from cvxgsp.measurements.rank import observable_buses
from cvxgsp.measurements.table import check_table
from cvxgsp.modelling.arguments import warn_of_unused
from cvxgsp.modelling.estimator import Estimator


class Observability:
    """What `observability` returns.

    Attributes:
        model: The model that was analysed, "ac" or "dc".
        observable: For each bus, whether its voltage is determined. A dead bus's is not.
        islands: Lists of buses whose voltages are determined relative to each other. The list
            that is tied to the references comes first, and then the rest by size.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, grid = problem, problem.grid
        self.model = problem.variables.model.name
        self.observable = observable_buses(grid, problem.structure.determined)
        self.islands = islands(problem)

    @cached_property
    def critical(self) -> pd.DataFrame:
        """The rows of the table that no other reading backs up: an error in one cannot be seen."""
        readings, flags = self._problem.readings, self._problem.structure.critical()
        rows = set(readings.mix[np.flatnonzero(flags)].indices)
        rows -= {row for parts in readings.sums for part in parts if len(part) > 1 for row in part}
        return readings.meters.table.iloc[sorted(rows)]

    def __repr__(self) -> str:
        return (
            f"{self.model.upper()} observability: {self.observable.sum()} of "
            f"{len(self.observable)} buses, {len(self.islands)} observable island(s), "
            f"{len(self.critical)} critical reading(s)"
        )


def islands(problem: Problem) -> list[list[int]]:
    grid = problem.grid
    nodes = grid.circuit.node_of_bus.reshape(grid.phases, -1)
    live = grid.first_node >= 0
    nodes = np.where(nodes < 0, grid.first_node, nodes)
    groups = [part.group[own[live]] for part in problem.structure.coverage for own in nodes]
    members: dict[tuple[int, ...], list[int]] = {}
    for bus, key in zip(grid.net.bus.index[live], zip(*groups, strict=True), strict=True):
        members.setdefault(key, []).append(bus)
    return [members[key] for key in sorted(members, key=lambda k: (any(k), -len(members[k])))]


@keeps_warning_filters
def observability(
    net: Any,
    measurements: pd.DataFrame | None = None,
    *,
    model: str | None = None,
    zero_injection: str | Iterable[int] | None = "aux_bus",
    angle_reference: str | None = None,
) -> Observability:
    """Find the observable buses and islands, and the critical readings, by an exact rank test.

    Angles rest on p and va readings; magnitudes, in AC, on q and v. A current counts only where
    both i and ia are read. Values do not matter, except that a missing one is no reading.

    Args:
        model: "ac", "dc" or "3ph", which counts each phase on its own. By default DC if the table
            has only p and va, and otherwise AC.

    >>> import cvxgsp, pandapower.networks as pn
    >>> observability(pn.case14(), cvxgsp.simulate(pn.case14(), [0])).islands[0]
    [0, 1, 4]
    """
    grid = model_named(model or "ac").grid(net)
    meters, value, std_dev = check_table(grid, measurements)
    if model is None:
        model = "dc" if np.isin(meters.kind, [Kind.P, Kind.VA]).all() else "ac"
    estimator = Estimator(model, zero_injection=zero_injection, angle_reference=angle_reference)
    problem = estimator.pose(grid, meters, value, std_dev)
    warn_of_unused(problem.readings)
    return Observability(problem)

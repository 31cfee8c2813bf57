"""The classic PMU cover: every bus has a PMU, or a neighbour whose PMU reads the branch to it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse
from cvxgsp.errors import InputError, listing
from cvxgsp.measurements.kinds import Kind
from cvxgsp.placement.design import Design
from cvxgsp.placement.meters import Channels
from cvxgsp.placement.rules import Rules
from cvxgsp.placement.searches.cheapest import cheaper, hitting_set


class Cover:
    """Each bus is a core, so all the cores are known from the start."""

    def __init__(self, rules: Rules, spare: int) -> None:
        self._rules, self._cores = rules, _cores(rules.design, spare)

    def greedy(self) -> list[int] | None:
        design, sites = self._rules.design, self._rules.cheapest()
        while (lacking := self._cores @ design.indicator(sites) < 1).any():
            if not (worth := lacking @ self._cores * self._rules.additions(sites, True)).any():
                return None
            sites.append(int(np.argmax(worth / design.costs)))
        return sorted(sites)

    def exact(
        self, best: list[int] | None, deadline: float, progress: bool
    ) -> tuple[list[int] | None, float]:
        found, bound = hitting_set(self._cores, self._rules, deadline)
        return cheaper(self._rules, found, best), bound


def _cores(design: Design, spare: int) -> Sparse:
    """A row for each node that the existing PMUs do not see, with a share for its sites."""
    grid = design.grid
    node, site = _seen(design, design.channels(np.arange(design.n_sites)))
    sees = sp.csr_array((np.ones(len(node)), (node, site)), shape=(grid.n_nodes, design.n_sites))
    wanted = np.setdiff1d(
        np.flatnonzero(grid.bus_count), _seen(design, design.existing_channels)[0]
    )
    if len(hidden := wanted[np.diff(sees.indptr)[wanted] <= spare]):
        buses = listing(grid.buses[np.isin(grid.circuit.node_of_bus, hidden)])
        raise InputError(
            f"the accuracy is out of reach: too few candidates see bus {buses}; add that bus or "
            "its neighbours to candidates"
        )
    return sees[wanted].sign() / (1 + spare)


def _seen(design: Design, channels: Channels) -> tuple[Array, Array]:
    """The nodes whose angle is read, or follows from one across a branch, and by which meter."""
    grid, n_branches = design.grid, len(design.grid.susceptance)
    near, is_angle = grid.terminal_node[channels.terminal], channels.kind == Kind.VA
    place = grid.terminal_place[channels.terminal]
    across = (place >= grid.n_nodes) & np.isin(near, near[is_angle])
    across &= np.isin(channels.kind, (Kind.P, Kind.IA))
    far = grid.n_nodes + (place[across] - grid.n_nodes + n_branches) % (2 * n_branches)
    owner = np.append(channels.owner[is_angle], channels.owner[across])
    return np.append(near[is_angle], grid.terminal_node[far]), owner

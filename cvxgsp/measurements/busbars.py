"""Readings of single buses and elements, which add up to the power at a busbar."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse
from cvxgsp.grid.model import Grid
from cvxgsp.grid.sequence_grid import as_phase_grid
from cvxgsp.measurements.table import Meters

# The table rows that read one bus, or one element. The parts of a busbar add up to its power.
Part = list[int]
_Parts = dict[tuple[int, int], Part]  # by bus and injector, which is −1 for the bus itself


class Partial(NamedTuple):
    """Readings that add up to only a part of the power at these nodes' ports."""

    parts: list[Part]
    nodes: Array


def read_by_element(grid: Grid, meters: Meters, usable: Array) -> Array:
    """A mask of the element readings on the busbars where they are complete and include a link's.

    An element that is rated in some phases only is taken not to be wired to the others.
    """
    rows = usable & (meters.injector >= 0) & (meters.phase >= 0)
    if not (rows & meters.between).any():
        return np.zeros(len(rows), bool)
    legs = as_phase_grid(grid).legs
    is_read = np.zeros((2, len(legs)), bool)
    is_read[meters.kind[rows], meters.leg[rows]] = True
    is_rated = (legs.p_mw != 0) | (legs.q_mvar != 0)
    has_rating = is_rated.groupby([legs.table, legs.element]).transform("any")
    is_wired = (is_rated | ~has_rating).to_numpy() | is_read.any(axis=0)
    lacking = grid.busbar[legs.node[is_wired & ~is_read.all(axis=0)]]
    busbar = grid.busbar[grid.terminal_node[meters.terminal]]
    return rows & np.isin(busbar, np.setdiff1d(busbar[rows & meters.between], lacking))


def whole_sums(grid: Grid, meters: Meters, rows: Array) -> tuple[list[list[Part]], list[_Parts]]:
    """Sets of bus and element powers that each cover everything at a place, and what is left.

    The place is a node, or for totals of all phases a busbar. An element's first row of
    `Grid.injectors` then stands for the whole of it.
    """
    if not len(rows):
        return [], []
    injectors = grid.injectors
    is_total = (meters.phase < 0) & (grid.phases > 1)
    node = grid.terminal_node[meters.terminal]
    place = np.where(is_total, grid.busbar[node], node)
    bus = meters.bus % len(grid.net.bus)
    by_place: dict[tuple[int, int, bool], _Parts] = defaultdict(dict)
    for row in rows.tolist():
        parts = by_place[meters.kind[row], place[row], is_total[row]]
        parts.setdefault((bus[row], meters.injector[row]), []).append(row)

    whole = injectors.drop_duplicates(["table", "element", "bus"][: 3 if grid.phases == 1 else 2])
    at_place = {
        False: injectors.index.groupby(injectors.node),
        True: whole.index.groupby(grid.busbar[whole.node.to_numpy(int)]),
    }
    bus_of = injectors.bus.to_numpy() % len(grid.net.bus)
    sums = []
    for (_, here, of_totals), parts in by_place.items():
        members = [(bus_of[injector], injector) for injector in at_place[of_totals].get(here, ())]
        # Bus readings go first; element readings that are left may cover the place once more.
        while parts:
            cover = [key for key in parts if key[1] < 0]
            cover += [key for key in members if (key[0], -1) not in parts]
            if not all(key in parts for key in cover):
                break
            sums.append([parts.pop(key) for key in cover])
    return sums, list(by_place.values())


def partial_sums(
    grid: Grid, meters: Meters, left_over: list[_Parts], lumped: set[int]
) -> list[Partial]:
    """Those of what is left. `lumped` are the positions of buses whose elements do not count.

    A node's P or Q is split only once, so a total gives way to the readings of single phases.
    """
    of_phases = []
    of_totals = []
    for parts in left_over:
        counted = [
            part
            for (bus, injector), part in parts.items()
            if injector < 0 or ((bus, -1) not in parts and bus not in lumped)
        ]
        rows = np.array([part[0] for part in counted], int)
        if not counted:
            continue
        if grid.phases == 1 or meters.phase[rows[0]] >= 0:
            of_phases.append(Partial(counted, grid.terminal_node[meters.terminal[rows[:1]]]))
        elif (meters.injector[rows] >= 0).all():
            is_read = np.isin(grid.element_number, grid.element_number[meters.injector[rows]])
            of_totals.append(Partial(counted, np.unique(grid.injectors.node[is_read])))

    def splits(partial: Partial) -> set[tuple[int, int]]:
        return {(meters.kind[partial.parts[0][0]], node) for node in partial.nodes}

    taken = set().union(*map(splits, of_phases))
    # The port of a neutral has no real power, so a sum with it is not the element's.
    return of_phases + [
        one
        for one in of_totals
        if taken.isdisjoint(splits(one)) and grid.bus_count[one.nodes].all()
    ]


def adding_matrix(sums: list[list[Part]], scale: Array, std_dev: Array) -> Sparse:
    """Average the repeated readings of each part by their precision, and add the parts."""
    matrix = sp.dok_array((len(sums), len(scale)))
    for row, parts in enumerate(sums):
        for part in parts:
            precision = (std_dev[part] * scale[part]) ** -2.0
            for column, weight in zip(part, precision / precision.sum(), strict=True):
                matrix[row, column] = scale[column] * weight
    return matrix.tocsr()

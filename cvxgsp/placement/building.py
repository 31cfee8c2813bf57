"""From a planner's arguments to a `Design`."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse
from cvxgsp._checks import one_of
from cvxgsp.errors import InputError
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.models import MODELS
from cvxgsp.measurements.table import Kind
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.placement.design import Design
from cvxgsp.placement.linearised import of_dc_smoothness, of_estimator
from cvxgsp.placement.meters import Channels, MeterKind
from cvxgsp.placement.sites import find_sites
from cvxgsp.placement.targets import column_named, criterion_rows, stacked

MAX_NODES, MAX_NODES_GREEDY, MAX_NODES_DENSE = 3000, 10_000, 1500


def build_design(
    grid: Grid,
    meters: str,
    mu: Any,
    std_dev: Any,
    existing: Any,
    candidates: Any,
    costs: Any,
    *,
    model: str = "dc",
    prior: Any = None,
    target: Any = "va_degree",
    max_nodes: int = MAX_NODES,
) -> Design:
    """See `place` for the arguments."""
    one_of("model", model, ("dc", "ac"))
    physics = Estimator(model, prior=prior).physics
    column, is_sparse = (
        column_named("target", target, physics.is_ac),
        model == "dc" and prior is None,
    )
    _check_size(grid, max_nodes if is_sparse else min(max_nodes, MAX_NODES_DENSE))
    empty = prior._empty_nodes(grid, MODELS[model]) if prior else np.zeros(0, int)
    kind = MeterKind(grid, meters, physics.is_ac, std_dev, empty)

    table, buses = _existing(kind, existing)
    space = (
        of_dc_smoothness(grid, mu, table)
        if is_sparse
        else of_estimator(grid, physics, prior, mu, table)
    )
    if (readings := space.readings) is None:
        taken = np.unique(grid.circuit.node_of_bus[buses])
        there = kind.channels(taken)
    else:
        there = Channels(readings.kind, readings.terminal, readings.std, readings.offset)
        taken = _fully_read(kind, there)
    sites = find_sites(grid, candidates, costs, taken)
    channels = kind.channels(sites.node.to_numpy())
    starts = np.searchsorted(channels.owner, np.arange(len(sites) + 1))
    return Design(
        space=space,
        meters=kind,
        column=column,
        target=criterion_rows(space, column),
        existing=stacked([space.existing, space.rows(there)]) if len(buses) else space.existing,
        blocks=_blocks(sp.csr_array(space.rows(channels)), starts),
        site_nodes=sites.node.to_numpy(),
        labels=sites.label.to_numpy(),
        costs=sites.cost.to_numpy(),
        has_costs=costs is not None,
        existing_channels=there,
        existing_table=existing.copy() if table is not None else kind.table(buses),
    )


def _check_size(grid: Grid, limit: int) -> None:
    if grid.n_nodes > limit:
        remedy = "Place meters in one area at a time"
        if grid.n_nodes <= MAX_NODES_GREEDY:
            remedy += ", or use method='greedy' with a budget, the DC model and no prior"
        raise InputError(
            f"the grid has {grid.n_nodes:,} nodes, and here the limit is {limit:,}. {remedy}"
        )


def _existing(kind: MeterKind, existing: Any) -> tuple[pd.DataFrame | None, Array]:
    """A table of meters, or else the positions of one bus in each metered node."""
    grid = kind.grid
    if isinstance(existing, pd.DataFrame) and len(existing):
        # Only positions and deviations matter here, and a meter without one gets the usual.
        words = existing.get("measurement_type", pd.Series("p", existing.index))
        usual = {"v": kind.deviation(Kind.V), "va": kind.deviation(Kind.VA)}
        usual_std = words.map(usual).fillna(kind.deviation(Kind.P))
        std_dev = existing.get("std_dev", usual_std).fillna(usual_std)
        return existing.assign(value=10 * std_dev, std_dev=std_dev), np.zeros(0, int)
    labels = () if existing is None or isinstance(existing, pd.DataFrame) else existing
    buses = grid.positions("existing", labels)
    return None, buses[np.unique(grid.live_nodes("existing", buses), return_index=True)[1]]


def _fully_read(kind: MeterKind, there: Channels) -> Array:
    """The nodes at which a new meter would read nothing new."""
    nodes = np.arange(kind.grid.n_nodes)
    wanted = kind.channels(nodes)
    keys = [channels.terminal * len(Kind) + channels.kind for channels in (wanted, there)]
    return np.setdiff1d(nodes, wanted.owner[~np.isin(*keys)])


def _blocks(rows: Sparse, starts: Array) -> list[tuple[Array, Array]]:
    """Each site's information in as few rows as it needs: its injection repeats its flows."""
    row_of = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    negligible = 1e-12 * np.abs(rows.data).max(initial=0)
    blocks = []
    for first, last in pairwise(starts):
        span = slice(rows.indptr[first], rows.indptr[last])
        support, local = np.unique(rows.indices[span], return_inverse=True)
        block = np.zeros((last - first, len(support)))
        block[row_of[span] - first, local] = rows.data[span]
        _, strength, axes = np.linalg.svd(block, full_matrices=False)
        blocks.append((support, (strength[:, None] * axes)[strength > negligible]))
    return blocks

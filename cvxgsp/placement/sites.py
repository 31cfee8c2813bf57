"""From a planner's arguments to a `Design`: the sites, their costs and the existing meters."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, selection
from cvxgsp._checks import one_of, positive
from cvxgsp.errors import InputError, SolveError, listing
from cvxgsp.estimation.energy import smoothness
from cvxgsp.estimation.estimator import Estimator, pose_table
from cvxgsp.grid.model import Grid
from cvxgsp.grid.operating_point import typical_meter_error
from cvxgsp.measurements.dc import DcFunction
from cvxgsp.measurements.table import Kind
from cvxgsp.placement.design import Design

MAX_NODES = 3000


def build_design(
    grid: Grid, meters: str, mu: Any, std_dev: Any, existing: Any, candidates: Any, costs: Any
) -> Design:
    """See `place` for the arguments."""
    one_of("meters", meters, ("all", "injection"))
    if grid.n_nodes > MAX_NODES:
        raise InputError(
            f"the grid has {grid.n_nodes:,} nodes; placement works with a dense covariance, so "
            f"the limit is {MAX_NODES:,}. Place meters in one area at a time"
        )
    std_dev = typical_meter_error(grid) if std_dev is None else positive("std_dev", std_dev)
    variable_nodes, basis = _basis(grid)

    def whitened(terminals: Array, is_angle: Array, std: Array | float) -> Sparse:
        function = DcFunction(
            grid, np.where(is_angle, Kind.VA, Kind.P), terminals, np.arange(grid.n_nodes)
        )
        unit = np.ones(len(terminals))
        return function.linearise(grid.no_load_angle, unit, unit / std)[0] @ basis

    terminals, is_angle, std, taken = _existing(grid, existing, meters, std_dev / grid.base_mva)
    sites = _sites(grid, candidates, costs, taken)
    site_terminals, owner = terminals_of(grid, sites.node.to_numpy(), meters)
    rows = whitened(site_terminals, np.zeros(len(owner), bool), std_dev / grid.base_mva)
    mu = _nominal_mu(grid, len(variable_nodes)) if mu is None else positive("mu", mu)
    return Design(
        grid=grid,
        mu=mu,
        std_dev=std_dev,
        meters=meters,
        prior=np.sqrt(mu) * grid.difference @ basis,
        existing=whitened(terminals, is_angle, std),
        blocks=_blocks(rows, np.searchsorted(owner, np.arange(len(sites) + 1))),
        site_nodes=sites.node.to_numpy(),
        labels=sites.label.to_numpy(),
        costs=sites.cost.to_numpy(),
        has_costs=costs is not None,
        variable_nodes=variable_nodes,
        existing_terminals=terminals,
        existing_is_angle=is_angle,
    )


def terminals_of(grid: Grid, nodes: Array, meters: str) -> tuple[Array, Array]:
    """The terminals that meters at the nodes read, and the position of each one's node."""
    owner = np.full(grid.n_nodes, -1)
    owner[nodes] = np.arange(len(nodes))
    owner = owner[grid.terminal_node]
    if meters == "injection":
        owner[grid.n_nodes :] = -1
    for table, side in (("xward", "bus"), ("switch", "from"), ("switch", "to")):
        unreadable = grid.circuit.ends[table, side].terminal
        owner[unreadable[unreadable >= 0]] = -1
    terminals = np.flatnonzero(owner >= 0)
    terminals = terminals[np.argsort(owner[terminals], kind="stable")]
    return terminals, owner[terminals]


def _basis(grid: Grid) -> tuple[Array, Sparse]:
    """The variables' nodes, and the matrix from the variables to every node's angle."""
    inner = grid.inner_nodes
    free = np.setdiff1d(np.arange(grid.n_nodes), [*inner, *grid.references.angle_node])
    if not len(free):
        raise InputError("every bus is a reference, so there is nothing for meters to find")
    basis = selection(free, grid.n_nodes).T.tocsr()
    if len(inner):
        balance = grid.dc_power[0][inner]
        follow = np.linalg.solve(balance[:, inner].toarray(), -balance[:, free].toarray())
        basis = basis + selection(inner, grid.n_nodes).T @ sp.csr_array(follow)
    return free, sp.csr_array(basis)


def _existing(
    grid: Grid, existing: Any, meters: str, std: float
) -> tuple[Array, Array, Array, Array]:
    """The terminals, angle flags and deviations of existing meters, and the nodes they fill."""
    if isinstance(existing, pd.DataFrame) and len(existing):
        # Only positions and deviations matter here, and a meter without one gets the usual.
        deviation = existing.get("std_dev", pd.Series(np.nan, existing.index))
        table = existing.assign(value=0.0, std_dev=deviation.fillna(std * grid.base_mva))
        readings = pose_table(Estimator("dc"), grid, table).readings
        is_angle = readings.kind == Kind.VA
        nodes = np.arange(grid.n_nodes)
        terminals, owner = terminals_of(grid, nodes, meters)
        unread = owner[~np.isin(terminals, readings.terminal[~is_angle])]
        return readings.terminal, is_angle, readings.std, np.setdiff1d(nodes, unread)
    buses = () if existing is None or isinstance(existing, pd.DataFrame) else existing
    nodes = np.unique(grid.live_nodes("existing", grid.positions("existing", buses)))
    terminals, _ = terminals_of(grid, nodes, meters)
    return terminals, np.zeros(len(terminals), bool), np.full(len(terminals), std), nodes


def _sites(grid: Grid, candidates: Any, costs: Any, taken: Array) -> pd.DataFrame:
    """The cheapest candidate bus of each node that has no meter yet."""
    if candidates is None:
        positions = np.flatnonzero(grid.circuit.node_of_bus >= 0)
    else:
        positions = np.unique(grid.positions("candidates", candidates))
    sites = pd.DataFrame(
        {"label": grid.buses[positions], "node": grid.live_nodes("candidates", positions)}
    )
    sites = sites[~sites.node.isin(taken)]
    if sites.empty:
        raise InputError("no candidate bus is left without a meter; widen candidates")
    sites = sites.assign(cost=1.0 if costs is None else _costs(grid, costs, sites.label))
    return sites.sort_values("cost", kind="stable").drop_duplicates("node").sort_index()


def _costs(grid: Grid, costs: Any, labels: pd.Series) -> Array:
    if isinstance(costs, Mapping | pd.Series):
        costs = pd.Series(costs)
        grid.positions("costs", costs.index)
    elif isinstance(costs, Real) or np.shape(costs) == (len(grid.buses),):
        costs = pd.Series(costs, grid.buses)
    else:
        raise InputError("costs must be a dict or Series by bus, or have one number for each bus")
    if not costs.index.is_unique:
        raise InputError(f"costs names bus {listing(costs.index[costs.index.duplicated()])} twice")
    values = pd.to_numeric(costs, errors="coerce").reindex(labels).to_numpy(float)
    if (unpriced := ~(np.isfinite(values) & (values > 0))).any():
        raise InputError(
            f"costs has no positive cost for bus {listing(labels[unpriced])}; give one, leave the "
            "bus out of candidates, or list it under existing if it is free"
        )
    return values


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


def _nominal_mu(grid: Grid, n_variables: int) -> float:
    """The penalty whose prior expects the energy of the net's own power flow."""
    try:
        energy = smoothness(grid).angle
    except SolveError as error:
        raise InputError(f"give mu: its default needs a power flow, and {error}") from None
    if energy < 1e-14:
        raise InputError("give mu: its default comes from the power flow, and the net has no load")
    return n_variables / energy

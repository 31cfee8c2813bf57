"""The placement problem as data: what a meter at each site would tell, and what it costs."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse, selection, spans
from cvxgsp.errors import InputError, listing
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.kinds import Kind
from cvxgsp.modelling.arguments import Arguments
from cvxgsp.placement.elements import chosen_elements
from cvxgsp.placement.linearised import Linearised, of_dc_smoothness, of_estimator
from cvxgsp.placement.meters import Channels, MeterKind, prices_of
from cvxgsp.placement.targets import column_named, criterion_rows, stacked

# The largest grids that time and memory allow.
MOST_NODES_SPARSE = 10_000  # where sparse matrices are enough
MOST_NODES = 3000  # where the covariance is dense, or each phase counts as a node
MOST_NODES_DENSE = 1500  # in AC, with a prior or for an accuracy, where the rows are dense too
MOST_READINGS = 3000  # of all the candidates and existing meters, on a grid of any size
_FEW_NODES = 400  # up to which the whole state is as quick as its visible part


@dataclass
class Design:
    """With meters of weight w, the covariance of the variables is C = M(w)⁻¹, where

        M(w) = prior + F_existing + Σ_i w_i H_iᵀH_i

    A site is a node and a kind of meter that it may get. The criterion is tr(W C Wᵀ).

    Attributes:
        target: W for the result `column`, or None for the identity.
        existing: The whitened rows of the meters that are there already.
        blocks: Each site's H_i, as the columns that it involves and a dense block on those.
        labels: The bus that stands for each site.
        kinds: By name. `site_kinds` has each site's.
        chosen: For each table that `elements` limits, its flags.
    """

    space: Linearised
    kinds: dict[str, MeterKind]
    chosen: dict[str, Array]
    column: tuple[str, str]
    target: Any
    existing: Any
    blocks: list[tuple[Array, Array]]
    site_nodes: Array
    site_kinds: Array
    labels: Array
    costs: Array
    has_costs: bool
    existing_channels: Channels
    existing_table: pd.DataFrame

    def __post_init__(self) -> None:
        self.grid, self.is_sparse = self.space.grid, self.space.variable_nodes is not None
        self.meters = next(iter(self.kinds.values()))  # for what all the kinds share
        self.has_kinds = len(self.kinds) > 1
        self.place_of_site, self.place_nodes = pd.factorize(self.site_nodes)
        self.n_sites, self.width = len(self.labels), self.space.prior.shape[1]
        # Site i's rows are those from starts[i] up to starts[i + 1].
        self.starts = np.cumsum([0, *(len(block) for _, block in self.blocks)])
        self.row_site = np.repeat(np.arange(self.n_sites), np.diff(self.starts))
        self.by_site = selection(self.row_site, self.n_sites).T  # adds up each site's rows

    def on_target(self, responses: Array) -> Array:
        """responses @ Wᵀ."""
        return responses if self.target is None else (self.target @ responses.T).T

    def aimed_at(self, target: Any) -> Design:
        """The same design with another W."""
        other = copy.copy(self)
        other.target = target
        return other

    @cached_property
    def base(self) -> Any:
        """M(0)."""
        return self.space.prior.T @ self.space.prior + self.existing.T @ self.existing

    @cached_property
    def gram(self) -> Array:
        """Σ_i H_iᵀH_i."""
        return dense(self.rows.T @ self.rows)

    @cached_property
    def batches(self) -> list[tuple[Array, Array]]:
        """Sites with equally many rows, stacked: their numbers, and the positions of their rows."""
        sizes = np.diff(self.starts)
        alike = (np.flatnonzero(sizes == size) for size in np.unique(sizes[sizes > 0]))
        return [(sites, self.rows_of(sites).reshape(len(sites), -1)) for sites in alike]

    @cached_property
    def rows(self) -> Any:
        """Every site's H_i, one below another: dense, unless the design `is_sparse`."""
        data = np.concatenate([[], *(block.ravel() for _, block in self.blocks)])
        columns = np.concatenate([[], *(np.tile(at, len(block)) for at, block in self.blocks)])
        starts = np.cumsum([0, *(len(at) for at, block in self.blocks for _ in block)])
        rows = sp.csr_array((data, columns.astype(int), starts), (len(starts) - 1, self.width))
        return rows if self.is_sparse else rows.toarray()

    def rows_of(self, sites: Any) -> Array:
        """The positions of these sites' rows."""
        sites = np.asarray(sites, int)
        return spans(self.starts[sites], self.starts[sites + 1] - self.starts[sites])

    def metered_rows(self, sites: Any) -> Any:
        """The rows of the existing meters and of these sites."""
        return stacked([self.existing, self.rows[self.rows_of(sites)]])

    def root_rows(self, weights: Array) -> Array:
        """Dense rows whose Gram matrix is M(w). Those of the sites come first."""
        used = np.flatnonzero(weights[self.row_site])
        rows = dense(self.rows[used]) * np.sqrt(weights[self.row_site[used]])[:, None]
        return np.vstack([rows, dense(self.existing), dense(self.space.prior)])

    def information(self, weights: Array) -> Array:
        """M(w), dense."""
        if not self.is_sparse:
            used = np.flatnonzero(weights[self.row_site])
            rows = self.rows[used] * np.sqrt(weights[self.row_site[used]])[:, None]
            return rows.T @ rows + self.base
        places, values, counts = self.entries
        weighted = values * np.repeat([1.0, *weights], counts)
        return np.bincount(places, weighted, self.width**2).reshape(self.width, self.width)

    @cached_property
    def entries(self) -> tuple[Array, Array, list[int]]:
        """Those of M(0) and then of each H_iᵀH_i: their flat positions, values and counts."""
        base = sp.coo_array(self.base)
        places = [base.row.astype(int) * self.width + base.col]
        places += [
            np.add.outer(support * self.width, support).ravel() for support, _ in self.blocks
        ]
        values = [base.data, *((block.T @ block).ravel() for _, block in self.blocks)]
        return np.concatenate(places), np.concatenate(values), [*map(len, values)]

    def indicator(self, sites: Any) -> Array:
        return np.bincount(np.asarray(sites, int), minlength=self.n_sites).astype(float)

    def even_weights(self, budget: float) -> Array:
        """The same fraction of a meter at every site, as large as the budget allows."""
        return np.full(self.n_sites, min(budget / self.costs.sum(), 1.0))

    @property
    def site_index(self) -> pd.Index:
        if self.has_kinds:
            return pd.MultiIndex.from_arrays([self.labels, self.site_kinds], names=["bus", "kind"])
        return pd.Index(self.labels)

    def places_of(self, argument: str, buses: Any) -> Array:
        """For each bus, its position in `place_nodes`, or −1 if it can get no meter."""
        nodes = self.grid.first_node[self.grid.positions(argument, buses)]
        return pd.Index(self.place_nodes).get_indexer(nodes)

    def sites_of(self, argument: str, buses: Any) -> Array:
        """The site at each bus, or −1 where there is none. A mapping gives each bus's kind."""
        if isinstance(buses, Mapping | pd.Series) and self.has_kinds:
            kinds = [kind for _, kind in buses.items()]
            buses = list(buses.keys())
        elif self.has_kinds:
            raise InputError(f"{argument} must give each bus's kind, as in {{3: 'voltage'}}")
        else:
            kinds = [self.meters.name] * len(buses)
        sites = pd.MultiIndex.from_arrays([self.place_of_site, self.site_kinds])
        places = self.places_of(argument, list(buses))
        return sites.get_indexer(pd.MultiIndex.from_arrays([places, kinds]))

    def channels(self, sites: Any) -> Channels:
        """Their owners are positions in `sites`."""
        sites = np.asarray(sites, int)
        return _channels(self.kinds, self.site_nodes[sites], self.site_kinds[sites])


def _channels(kinds: dict[str, MeterKind], nodes: Array, names: Array) -> Channels:
    parts = []
    for name, kind in kinds.items():
        owners = np.flatnonzero(names == name)
        own = kind.channels(nodes[owners])
        parts.append(own._replace(owner=owners[own.owner]))
    joined = Channels.joined(parts)
    order = np.argsort(joined.owner, kind="stable")
    return Channels(*(part[order] for part in joined))


def build_design(
    grid: Grid,
    model: str = "dc",
    prior: Any = None,
    target: Any = "va_degree",
    meters: Any = "all",
    mu: Any = None,
    std_dev: Any = None,
    existing: Any = (),
    candidates: Any = None,
    costs: Any = None,
    max_nodes: int = MOST_NODES,
    elements: Any = None,
    limited: Collection[tuple[str, str]] = (),
) -> Design:
    """See `place` for the arguments. `limited` are the columns of an accuracy, if there is one."""
    estimator = Arguments.of(model=model, prior=prior).estimator
    is_sparse = model == "dc" and prior is None
    physics = estimator.physics
    column = column_named("target", target, physics.is_ac)
    grid = physics.grid(grid)
    if isinstance(candidates, Iterator):  # they are read more than once
        candidates = list(candidates)
    empty = estimator.prior._empty_nodes(grid, physics) if estimator.prior else np.zeros(0, int)
    prices = prices_of(meters)
    kinds = {name: MeterKind(grid, name, physics.is_ac, std_dev, empty) for name in prices}
    chosen = chosen_elements(grid, elements, [table for table, _ in limited or [column]])

    kind = kinds[max(prices, key=prices.__getitem__)]
    table, buses = _existing(kind, existing)
    there = kind.channels(np.unique(grid.first_node[buses]))
    if is_sparse:
        _check_size(grid, max_nodes)
        space = of_dc_smoothness(grid, mu, table)
    else:
        few = _few_readings(kinds, candidates, there, table)
        if few is None:
            _check_size(grid, min(max_nodes, MOST_NODES_DENSE), may_be_fewer=True)
        space = of_estimator(grid, physics, prior, mu, table, few)
    if (readings := space.readings) is None:
        taken = dict.fromkeys(kinds, np.unique(grid.first_node[buses]))
    else:
        read = (readings.kind, readings.terminal, readings.std, readings.offset)
        there = Channels(*(np.delete(part, readings.totals) for part in read))
        taken = {name: _fully_read(each, there) for name, each in kinds.items()}
    if len(buses):
        space = replace(space, existing=stacked([space.existing, space.rows(there)]))
    by_kind = [_sites(grid, candidates, costs, taken[name], name, prices[name]) for name in kinds]
    sites = pd.concat(by_kind).sort_index(kind="stable")
    channels = _channels(kinds, sites.node.to_numpy(), sites.kind.to_numpy())
    starts = np.searchsorted(channels.owner, np.arange(len(sites) + 1))
    return Design(
        space=space,
        kinds=kinds,
        chosen=chosen,
        column=column,
        target=criterion_rows(space, column, {} if limited else chosen),
        existing=space.existing,
        blocks=_blocks(sp.csr_array(space.rows(channels)), starts),
        site_kinds=sites.kind.to_numpy(),
        site_nodes=sites.node.to_numpy(),
        labels=sites.label.to_numpy(),
        costs=sites.cost.to_numpy(),
        has_costs=costs is not None or isinstance(meters, Mapping),
        existing_channels=there,
        existing_table=existing.copy() if table is not None else kind.table(buses),
    )


def _few_readings(
    kinds: dict[str, MeterKind], candidates: Any, there: Channels, table: pd.DataFrame | None
) -> Channels | None:
    """All that meters at buses could read, if that is little beside the size of the grid."""
    grid = next(iter(kinds.values())).grid
    if candidates is None or grid.n_nodes <= _FEW_NODES:
        return None
    nodes = np.unique(grid.live_nodes("candidates", grid.positions("candidates", candidates)))
    every = Channels.joined([there, *(kind.channels(nodes) for kind in kinds.values())])
    _, distinct = np.unique(every.terminal * len(Kind) + every.kind, return_index=True)
    count = len(distinct) + (0 if table is None else len(table))
    is_few = 0 < count <= min(MOST_READINGS, grid.n_nodes)
    return Channels(*(part[distinct] for part in every)) if is_few else None


def _check_size(grid: Grid, limit: int, may_be_fewer: bool = False) -> None:
    nodes = "nodes"
    if grid.phases > 1:  # most of them are empty, which leaves few variables
        limit, nodes = MOST_NODES, "nodes in its three phases"
    if grid.n_nodes > limit:
        remedy = "Place meters in one area at a time"
        if may_be_fewer:
            most = min(MOST_READINGS, grid.n_nodes)
            remedy += f", or name candidates that have up to {most:,} readings together"
        if grid.n_nodes <= MOST_NODES_SPARSE and grid.phases == 1:
            remedy += ", or use method='greedy' with a budget, the DC model and no prior"
        raise InputError(
            f"the grid has {grid.n_nodes:,} {nodes}, and here the limit is {limit:,}. {remedy}"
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
    """The nodes at which all that a new meter would read is already read at least as well."""
    grid = kind.grid
    nodes = np.unique(grid.first_node[grid.first_node >= 0])
    size = len(grid.terminal_node) * len(Kind)
    wanted = kind.channels(nodes)
    keys, held = (channels.terminal * len(Kind) + channels.kind for channels in (wanted, there))
    precision = np.bincount(held, there.std**-2.0, size)[keys] * wanted.std**2
    return np.delete(nodes, wanted.owner[precision < 1 - tolerances.PROOF_TOLERANCE])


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


def _sites(
    grid: Grid, candidates: Any, costs: Any, taken: Array, kind: str, price: float
) -> pd.DataFrame:
    """The cheapest candidate bus of each node that has no meter yet."""
    if candidates is None:
        positions = np.flatnonzero(grid.first_node >= 0)
    else:
        positions = np.unique(grid.positions("candidates", candidates))
    sites = pd.DataFrame(
        {"label": grid.buses[positions], "node": grid.live_nodes("candidates", positions)}
    )
    sites = sites[~sites.node.isin(taken)]
    cost = (price or 1.0) if costs is None else _costs(grid, costs, sites.label, price)
    sites = sites.assign(kind=kind, cost=cost)
    return sites.sort_values("cost", kind="stable").drop_duplicates("node").sort_index()


def _costs(grid: Grid, costs: Any, labels: pd.Series, price: float) -> Array:
    """Of the site and its meter together."""
    if isinstance(costs, Mapping | pd.Series):
        costs = pd.Series(costs)
        costs = costs.set_axis(grid.buses[grid.positions("costs", costs.index)])
    elif isinstance(costs, Real) or np.shape(costs) == (len(grid.net.bus),):
        costs = pd.Series(costs, grid.net.bus.index)
    else:
        raise InputError("costs must be a dict or Series by bus, or have one number for each bus")
    if not costs.index.is_unique:
        raise InputError(f"costs names bus {listing(costs.index[costs.index.duplicated()])} twice")
    values = pd.to_numeric(costs, errors="coerce").reindex(labels).to_numpy(float)
    if (unpriced := ~(np.isfinite(values) & (values >= 0) & (values + price > 0))).any():
        raise InputError(
            f"costs has no positive cost for bus {listing(labels[unpriced])}; give one, leave the "
            "bus out of candidates, or list it under existing if it is free"
        )
    return values + price


def dense(matrix: Any) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else matrix

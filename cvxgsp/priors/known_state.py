"""`around`: a state that is known from before, such as the last good one.

What lasts from one time to the next is what the buses draw. The old voltages stand only while they
still give those powers. After a switch, a tap or a shunt has moved, a power flow gives new ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from cvxgsp import assumptions
from cvxgsp._arrays import Array, selection
from cvxgsp.errors import InputError, listing, warn
from cvxgsp.grid.model import Grid
from cvxgsp.grid.operating_point import continuous_angles, from_references
from cvxgsp.grid.phasors import phasors_of
from cvxgsp.grid.sequence_grid import as_phase_grid
from cvxgsp.grid.tables import ESTIMATED, ResultTables
from cvxgsp.measurements.models import MODELS, Model
from cvxgsp.measurements.power_flows import power_flows
from cvxgsp.priors.known_powers import (
    POWERS,
    before_switching,
    check_conventions,
    without_marks,
)
from cvxgsp.solvers.laplacian import solve_grounded


@dataclass(frozen=True)
class Known:
    """The state on a grid's nodes, the MW and Mvar that they draw, and the variances of those.

    A variance is infinite where the power is not known, and NaN for an estimate without error bars.
    """

    state: Array
    power: Array
    variance: Array


def further_columns(estimate: Any) -> pd.DataFrame:
    """What an estimate's bus table lacks to stand in for it: for each power, the standard
    deviation, and the part that shunts drew."""
    grid, names = estimate._grid, estimate.bus.filter(regex=r"^[pq]_").columns
    columns = {f"{name}_std": estimate.std_of("bus", name) for name in names}
    if len(grid.net.shunt) and grid.lists_legs:
        passive = estimate._posterior.tables.passive_power.reshape(grid.phases, -1)
        for name in names:
            own = passive["abc".index(name[2]) if grid.phases > 1 else 0]
            columns[f"{name}_shunt"] = own.real if name[0] == "p" else own.imag
    return pd.DataFrame(columns, estimate.bus.index)


class KnownState:
    """It keeps a table only, so that each estimate does not hold on to all those before it.

    Args:
        argument: The name under which the user passed it.
    """

    def __init__(self, given: Any, argument: str = "around") -> None:
        self._argument = argument
        if hasattr(given, "std_of") and isinstance(getattr(given, "bus", None), pd.DataFrame):
            given = given.bus.join(further_columns(given))
        if not isinstance(given, pd.DataFrame) or not given.index.is_unique:
            raise InputError(
                f"{argument} must be an Estimate, or a table like net.res_bus with a row for each "
                "bus"
            )
        self._table = given.apply(pd.to_numeric, errors="coerce")
        self._unstated = np.nan if given.attrs.get(ESTIMATED) else 0.0
        self._last: tuple[Grid, str, Known] | None = None

    def on(self, grid: Grid, model: Model) -> Known:
        if self._last is None or self._last[0] is not grid or self._last[1] != model.name:
            self._last = grid, model.name, self._bound(grid, model)
        return self._last[2]

    def _bound(self, grid: Grid, model: Model) -> Known:
        state, was_dead = self.voltages(grid, model)
        # An AC state's angles give its powers only in AC, so that is where it is checked.
        own = MODELS["ac"] if not model.is_ac and self._has_ac_flow(grid) else model
        old = state if own is model else self.voltages(grid, own)[0]
        given, implied = self._powers(grid, old)
        is_free, kinds = _is_free(grid), slice(1 + own.is_ac)
        # A table with no powers at all leaves only the voltages to go by.
        is_absent = (np.isnan(given) | is_free | (grid.bus_count == 0)).all(axis=1)
        if lacking := [
            POWERS[k] for k in np.flatnonzero((is_absent & ~is_free.all(axis=1))[kinds])
        ]:
            warn(
                f"the known state has no {' or '.join(lacking)}, so its voltages stand in. That is "
                "far off if they are rounded, or if a switch, tap or shunt has moved since; add "
                "the buses' powers, as in res_bus"
            )
        given[is_absent] = implied[is_absent]
        given = np.where(is_free | was_dead, np.nan, given)
        implied = self._best_implied(grid, own, given, implied)
        if not _agree(grid, own, given, implied):
            check_conventions(grid, given[kinds], implied[kinds])
            given[kinds] = without_marks(grid, given[kinds], implied[kinds])
        if own.is_ac and grid.phases == 1 and "q_mvar_shunt" not in self._table:
            given[1] = before_switching(grid, given, old[grid.n_nodes :])
        power, is_unknown = np.where(np.isnan(given), implied, given), was_dead
        if was_dead.any() or not _agree(grid, own, given, implied):
            is_unknown = np.isnan(given) & ~is_free
            power = _with_guesses(grid, given, is_unknown)
            new = _carrying(grid, own, old, power)
            power = np.where(is_free, _node_powers(grid, _tables(grid, new)), power)
            state = new[: len(state)]
        return Known(state, power, np.where(is_unknown, np.inf, self._variances(grid)))

    def _column(self, grid: Grid, name: str, ending: str = "") -> Array:
        own = self._table.filter(regex=f"{ending}$")
        return grid.column_of(own.rename(columns=lambda text: str(text).removesuffix(ending)), name)

    def _has_ac_flow(self, grid: Grid) -> bool:
        magnitude, reactive = (self._column(grid, name) for name in ("vm_pu", "q_mvar"))
        is_live = np.isfinite(self._column(grid, "va_degree"))
        is_whole = (np.abs(magnitude - 1) < 0.5) & np.isfinite(reactive)
        return bool(is_live.any() and is_whole[is_live].all() and reactive[is_live].any())

    def _best_implied(self, grid: Grid, model: Model, given: Array, implied: Array) -> Array:
        """The angles of pandapower's `rundcpp` give their powers only under its susceptances."""
        if model.is_ac or _agree(grid, model, given, implied):
            return implied
        theirs = Grid(
            grid, reference_bus=grid._options["reference_bus"], dc_susceptance="reactance"
        )
        other = self._powers(theirs, self.voltages(theirs, model)[0])[1]
        return other if _agree(theirs, model, given, other) else implied

    def voltages(self, grid: Grid, model: Model) -> tuple[Array, Array]:
        """The state, and the nodes that were dead. Those stand at no load."""
        angle = np.radians(self._at_nodes(grid, "va_degree"))
        was_dead, level = np.isnan(angle), grid.references.magnitude[grid.references.island]
        angle = np.where(was_dead, grid.no_load_angle, angle)
        if not model.is_ac:
            matrix, offset = grid.dc_power
            return from_references(grid, _with_inner_nodes(grid, matrix, angle, offset)), was_dead
        magnitude = np.where(was_dead, level, self._at_nodes(grid, "vm_pu") / grid.level)
        if not (np.abs(magnitude[grid.bus_count > 0] - 1) < 0.5).all():
            raise InputError(
                f"{self._argument}: vm_pu must be per unit, near 1; divide by the bus's vn_kv"
            )
        drawn = grid.terminals.current[grid.port]
        voltage = _with_inner_nodes(
            grid, drawn.matrix, magnitude * np.exp(1j * angle), drawn.offset
        )
        angle, magnitude = continuous_angles(grid, np.angle(voltage)), np.abs(voltage)
        _set_ward_sources(grid, angle, magnitude)
        return np.append(angle, magnitude), was_dead

    def _at_nodes(self, grid: Grid, column: str) -> Array:
        """NaN at a node whose buses were all dead: they have a row, but no voltage and no power."""
        values, node = self._column(grid, column), grid.circuit.node_of_bus
        power, angle = self._column(grid, "p_mw"), self._column(grid, "va_degree")
        was_dead = grid.buses.isin(self._table.index) & np.isnan(angle) & ~(np.abs(power) > 0)
        was_dead &= np.isfinite(power + angle).any()
        if (lacking := (node >= 0) & ~np.isfinite(values) & ~was_dead).any():
            raise InputError(
                f"{self._argument} has no {column} for bus {listing(grid.buses[lacking].unique())}"
                "; give a solved state of this net, like net.res_bus"
            )
        at_nodes, is_live = np.where(grid.bus_count > 0, np.nan, 0.0), (node >= 0) & ~was_dead
        at_nodes[node[is_live]] = values[is_live]
        return at_nodes

    def _powers(self, grid: Grid, state: Array) -> tuple[Array, Array]:
        """What the table says that the nodes drew, and what its voltages give on this grid.

        The table's own powers come first, as rounded voltages give wild ones on short lines.
        """
        tables = _tables(grid, state)
        implied = _node_powers(grid, tables)
        members = selection(grid.circuit.node_of_bus, grid.n_nodes).T
        was_dead, power = np.isnan(self._column(grid, "va_degree")), np.empty(implied.shape)
        for k, passive in enumerate((tables.passive_power.real, tables.passive_power.imag)):
            then = self._column(grid, POWERS[k], "_shunt")
            given = self._column(grid, POWERS[k]) - np.where(np.isnan(then), passive, then)
            given = members @ np.where(was_dead & ~np.isnan(given).all(), 0.0, given)
            if grid.phases > 1 and grid.lists_legs:
                given = _on_phases(grid, given, implied[k])
            # Where nothing but a shunt is connected, all that the bus drew was the shunt's.
            is_bare = np.isin(np.arange(grid.n_nodes), grid.injectors.node, invert=True)
            is_bare &= members @ grid.buses.isin(grid.net.shunt.bus) > 0
            given[is_bare & np.isnan(then).all() & ~np.isnan(given)] = 0.0
            power[k] = given
        return _on_ports(grid, power, state), implied

    def _variances(self, grid: Grid) -> Array:
        node, variance = grid.circuit.node_of_bus, np.zeros((2, grid.n_nodes))
        for k, name in enumerate(POWERS):
            std = self._column(grid, name, "_std")
            std = (
                np.nan_to_num(std) if np.isfinite(std).any() else np.full(len(std), self._unstated)
            )
            with np.errstate(invalid="ignore"):
                np.maximum.at(variance[k], node[node >= 0], std[node >= 0] ** 2)
        if grid.phases > 1:  # a port's error may be that of all the conductors behind it
            variance = (np.sqrt(variance) @ as_phase_grid(grid).wiring.nodes.paths) ** 2
        return variance


def _tables(grid: Grid, state: Array) -> ResultTables:
    angle, magnitude = np.split(state, [grid.n_nodes])
    return ResultTables(grid, angle, magnitude if len(magnitude) else None)


def _node_powers(grid: Grid, tables: ResultTables) -> Array:
    drawn = tables.port_power
    return np.array([drawn.real, drawn.imag])


def _is_free(grid: Grid) -> Array:
    """For P and Q at each node, whether the power flow decides it."""
    is_free, known = np.zeros((2, grid.n_nodes), bool), grid.injectors
    for k, name in enumerate(POWERS):
        is_free[k, known.node[known[name].isna()]] = True
    is_free[0, grid.references.angle_node] = is_free[1, grid.references.magnitude_node] = True
    source = grid.circuit.ends["xward", "internal"]
    is_free[1, source.node[source.terminal >= 0]] = True
    return is_free


def _agree(grid: Grid, model: Model, given: Array, implied: Array) -> bool:
    mismatch = np.nan_to_num(given - implied)[: 1 + model.is_ac]
    largest = np.abs(np.where(_is_free(grid), implied, np.nan_to_num(given))).max()
    return bool(np.abs(mismatch).max() <= assumptions.SAME_POWERS * largest)


def _with_guesses(grid: Grid, power: Array, is_unknown: Array) -> Array:
    """Where a power is unknown, the node draws the same share of its rating as the others did."""
    known = grid.injectors
    rated = np.array(
        [np.bincount(known.node, known[name].fillna(0), grid.n_nodes) for name in POWERS]
    )
    others = ~np.isnan(power[0])
    share = (
        power[0, others] @ np.sign(rated[0, others]) / (np.abs(rated[0, others]).sum() or np.inf)
    )
    return np.where(is_unknown, share * rated, power)


def _carrying(grid: Grid, model: Model, old: Array, power: Array) -> Array:
    """The state in which the nodes draw these powers. Where one is NaN, the old voltage stays."""
    if not model.is_ac:
        matrix, offset = (part[: grid.n_nodes] for part in grid.dc_power)
        missing = np.nan_to_num(power[0] / grid.base_mva - matrix @ old - offset)
        return old + solve_grounded(matrix, np.flatnonzero(np.isnan(power[0])), missing)
    flat = np.append(grid.no_load_angle, grid.references.magnitude[grid.references.island])
    for start in (old, np.where(np.isnan(power.ravel()), old, flat)):
        state = next(power_flows(grid, model, power[..., None] / grid.base_mva, start))[:, 0]
        if (np.abs(state[grid.n_nodes :] - 1) < 0.5).all():
            return state
    raise InputError(
        "around has powers that this net cannot carry; check that p_mw and q_mvar are in MW and "
        "Mvar, not kW and kvar, and that it is a state of this net"
    )


def _on_phases(grid: Grid, given: Array, from_voltages: Array) -> Array:
    """A table has a delta element's powers between phases, so only their sum is taken from it."""
    has_delta = np.isin(np.arange(grid.n_nodes), grid.injectors.node[grid.injectors.is_link])
    missing = (np.bincount(grid.busbar, given - from_voltages) / 3)[grid.busbar]
    return np.where(has_delta, from_voltages + missing, given)


def _on_ports(grid: Grid, power: Array, state: Array) -> Array:
    """From P and Q in each conductor to those at the ports. An unused port has none."""
    special = np.flatnonzero(grid.port >= grid.n_nodes)
    if not len(special):
        return power
    nodes = as_phase_grid(grid).wiring.nodes
    phasors = phasors_of(state)
    voltage = np.where(nodes.is_low, np.inf, nodes.voltage(phasors))
    current = ((power[0] + 1j * power[1]) / voltage) @ nodes.paths
    drawn = grid.terminals.voltage[grid.port[special]](phasors) * current[special]
    # The table's own power in a neutral is too small to tell its current.
    drawn = np.where(nodes.is_low[special], np.nan, drawn)
    drawn = np.where(np.isin(special, grid.injectors.node), drawn, 0.0)
    power = power.copy()
    power[:, special] = drawn.real, drawn.imag
    return power


def _with_inner_nodes(grid: Grid, matrix: Any, values: Array, offset: Array) -> Array:
    """Points inside elements draw nothing, which gives their voltages."""
    if len(inner := np.flatnonzero(grid.bus_count == 0)):
        values[inner] = 0
        pull = matrix[inner] @ values + offset[inner]
        values[inner] = spsolve(sp.csc_array(matrix[inner][:, inner]), -pull)
    return values


def _set_ward_sources(grid: Grid, angle: Array, magnitude: Array) -> None:
    """The source inside an extended ward holds its voltage, and supplies no active power."""
    outer, inner = (grid.circuit.ends["xward", side] for side in ("bus", "internal"))
    if (on := inner.terminal >= 0).any():
        bus, source = outer.node[on], inner.node[on]
        turn = np.angle(grid.circuit.impedance[outer.terminal[on] - grid.n_nodes])
        magnitude[source] = grid.net.xward.vm_pu.to_numpy(float)[on]
        cosine = np.minimum(np.cos(turn) * magnitude[source] / magnitude[bus], 1.0)
        angle[source] = angle[bus] - turn + np.arccos(cosine)

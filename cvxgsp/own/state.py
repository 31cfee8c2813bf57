"""`State`: the grid as cvxpy expressions, named like pandapower's result columns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgsp._arrays import Array, take, wrap
from cvxgsp._checks import one_of
from cvxgsp.errors import InputError, listing
from cvxgsp.estimation.quantities import Quantity
from cvxgsp.grid.elements import PHASES
from cvxgsp.grid.labels import positions_in
from cvxgsp.grid.loadings import ka_per_mva, percent_per_mva, rating_of
from cvxgsp.grid.model import Grid
from cvxgsp.grid.operating_point import Pair
from cvxgsp.grid.phases import PhaseGrid, phase_column, phase_in, without_phase
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.table import BRANCH_SIDES

_BUS_COLUMNS = ("vm_pu", "va_degree", "theta", "p_mw", "q_mvar")


class State:
    """What constraints, penalties and priors are written on.

    `theta`, `va_degree`, `vm_pu`, `p_mw` and `q_mvar` have an entry for each row of net.bus.
    Powers are those of a bus reading: consumption, without shunts, and for buses joined by closed
    switches their sum. A dead bus has the constants 0 rad, 1 p.u. and no power, and a limit on it
    alone is ignored. `line`, `trafo`,
    `trafo3w` and `impedance` have the branches' columns, as in `state.line.p_from_mw`.

    In AC the powers are linearised at each step, and exact once the loop has converged. The
    three-phase model has the entries of phase a, then b, then c, and `vm_a_pu` has phase a's. A
    phase that a bus lacks counts as dead. An OpenDSS circuit also has `vm_ab_pu` and the like.
    """

    def __init__(
        self,
        grid: Grid,
        is_ac: bool,
        write: Callable[[Quantity], cp.Expression],
        centre: Array | None = None,
    ) -> None:
        self._grid = grid
        self._is_ac = is_ac
        self._write = write
        self._centre = centre
        self._written: dict[tuple[str, str], cp.Expression] = {}

    def at(self, buses: Any, phase: str | None = None) -> Any:
        """The position of a bus label, or positions of several: `state.vm_pu[state.at(7)]`.

        In the three-phase model, those of one `phase`, or else of all three.
        """
        positions = self._grid.in_every_phase(self._grid.positions("state.at", buses))
        return _of_phase(self._grid, positions, phase, np.isscalar(buses))

    @property
    def theta(self) -> cp.Expression:
        """Voltage angles in radians, which run on past ±π behind phase shifts."""
        return self._at_buses("theta", Kind.VA)

    @property
    def va_degree(self) -> cp.Expression:
        """Voltage angles in degrees, as the result tables have them."""
        angle = self._at_buses("va_degree", Kind.VA, np.degrees(1.0))
        return angle - self._whole_turns(self._grid.circuit.node_of_bus)

    @property
    def vm_pu(self) -> cp.Expression:
        """Voltage magnitudes, per unit. AC only."""
        return self._at_buses("vm_pu", Kind.V) + (self._grid.circuit.node_of_bus < 0)

    @property
    def p_mw(self) -> cp.Expression:
        """Active power consumed."""
        return self._at_buses("p_mw", Kind.P, self._grid.base_mva)

    @property
    def q_mvar(self) -> cp.Expression:
        """Reactive power consumed. AC only."""
        return self._at_buses("q_mvar", Kind.Q, self._grid.base_mva)

    @cached_property
    def energy(self) -> Any:
        """θᵀLθ in DC, and otherwise the pair of θᵀLθ and vᵀLv, as `Estimate.energy` has them.

        They are convex, so `state.energy <= epsilon` is the paper's bound.
        """
        grid = self._grid
        nodes = np.arange(grid.n_nodes)
        centre = np.append(grid.no_load_angle, np.zeros(grid.n_nodes))
        centre = centre if self._centre is None else self._centre
        terminals = grid.phasor_terminal
        energies = []
        for k, kind in enumerate([Kind.VA, Kind.V][: 1 + self._is_ac]):
            voltages = self._expression(Quantity("node", kind.name.lower(), kind, terminals))
            if kind == Kind.V and (grid.level != 1).any():
                voltages = cp.multiply(1 / grid.level, voltages)
            deviation = voltages - centre[k * grid.n_nodes + nodes]
            energies.append(cp.sum_squares(grid.difference @ deviation))
        return Pair(*energies) if self._is_ac else energies[0]

    @cached_property
    def line(self) -> Branches:
        """The columns of `net.res_line`."""
        return Branches(self, "line")

    @cached_property
    def trafo(self) -> Branches:
        """The columns of `net.res_trafo`."""
        return Branches(self, "trafo")

    @cached_property
    def trafo3w(self) -> Branches:
        """The columns of `net.res_trafo3w`."""
        return Branches(self, "trafo3w")

    @cached_property
    def impedance(self) -> Branches:
        """The columns of `net.res_impedance`."""
        return Branches(self, "impedance")

    def __getattr__(self, name: str) -> cp.Expression:
        if name.startswith("_"):
            raise AttributeError(name)
        whole, phase = without_phase(name)
        if phase is not None and whole in _BUS_COLUMNS and self._grid.phases > 1:
            count = len(self._grid.net.bus)
            return getattr(self, whole)[phase * count : (phase + 1) * count]
        grid = self._grid
        if isinstance(grid, PhaseGrid) and name in [f"vm_{p}_pu" for p in grid.further_voltages]:
            terminal = grid.voltage_terminals(phase_in(name))
            return self._expression(Quantity("bus", name, Kind.V, terminal)) + (terminal < 0)
        raise _UnknownColumn(
            f"state has no {name}; the buses' columns are {listing(_BUS_COLUMNS)}, as in "
            "state.vm_pu, and the branches' are like state.line.p_from_mw"
        )

    def _at_ports(self, name: str, kind: Kind, node: Array) -> cp.Expression:
        """The power that loads and generators draw at these nodes, with an entry for each."""
        port = take(self._grid.port, node, -1)
        is_usual = np.array_equal(port, self._grid.circuit.node_of_bus)
        quantity = Quantity("bus", name if is_usual else f"drawn_{name}", kind, port)
        return self._expression(replace(quantity, scale=self._grid.base_mva))

    def _whole_turns(self, node: Array) -> Array:
        """The degrees by which the AC result tables bring each no-load angle within ±180°."""
        at_no_load = take(self._grid.no_load_angle, node, 0.0)
        return np.degrees(at_no_load - wrap(at_no_load)) * self._is_ac

    def _at_buses(self, name: str, kind: Kind, scale: float = 1.0) -> cp.Expression:
        return self._expression(Quantity("bus", name, kind, self._grid.circuit.node_of_bus, scale))

    def _expression(self, quantity: Quantity) -> cp.Expression:
        key = quantity.table, quantity.name
        if quantity.kind in (Kind.Q, Kind.V) and not self._is_ac:
            name = ".".join(key).removeprefix("bus.")
            raise InputError(f"state.{name} does not exist in the DC model; use model='ac'")
        if not len(quantity.terminal):
            return cp.Constant(np.zeros(0))
        if key not in self._written:
            self._written[key] = self._write(quantity)
        return self._written[key]


class Branches:
    """The result columns of one table, as attributes, with an entry for each of its rows.

    Powers and voltages are affine. Currents and loadings are convex, so they can be limited from
    above or penalised. A branch that is out of service or has no rating has a loading of 0.

    In three phases, `p_a_from_mw` is phase a's power, and `p_from_mw` has the entries of phase a,
    then b, then c. `loading_percent` is that of the most loaded phase.
    """

    def __init__(self, state: State, table: str) -> None:
        grid, sides = state._grid, BRANCH_SIDES[table]
        one_of("a three-phase state's table", table, grid.tables)
        self._state, self._grid, self._table, self._sides = state, grid, table, sides
        columns: dict[str, Callable[[], cp.Expression]] = {}
        for side in sides:
            columns |= {
                f"p_{side}_mw": partial(self._power, Kind.P, side),
                f"q_{side}_mvar": partial(self._power, Kind.Q, side),
                f"vm_{side}_pu": partial(self._voltage, Kind.V, side),
                f"va_{side}_degree": partial(self._voltage, Kind.VA, side),
            }
        columns |= {"pl_mw": partial(self._loss, Kind.P), "ql_mvar": partial(self._loss, Kind.Q)}
        sizes = [f"i_{side}_ka" for side in sides] + ["i_ka"] * (table == "line")
        sizes += ["loading_percent"] * (table != "impedance")
        columns |= {name: partial(self._largest_size, name) for name in sizes}
        self._columns = columns if grid.phases == 1 else _with_phases(columns)

    def __getattr__(self, name: str) -> cp.Expression:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._columns:
            raise _UnknownColumn(
                f"state.{self._table} has no {name}; use one of {listing(self._columns, 20)}"
            )
        return self._columns[name]()

    def __dir__(self) -> list[str]:
        return ["at", *self._columns]

    def at(self, elements: Any, phase: str | None = None) -> Any:
        """The position of an element's label, or positions of several: `state.line.at(7)`.

        With a `phase`, the positions among the entries of all three phases.
        """
        index, is_one = self._grid.net[self._table].index, np.isscalar(elements)
        labels = [elements] if is_one else list(elements)
        if ((positions := positions_in(index, labels)) < 0).any():
            unknown = [label for label, at in zip(labels, positions, strict=True) if at < 0]
            raise InputError(
                f"unknown {self._table} {listing(unknown)}; use labels of net.{self._table}.index"
            )
        if phase is not None:
            positions = np.add.outer(len(index) * np.arange(self._grid.phases), positions).ravel()
        return _of_phase(self._grid, positions, phase, is_one)

    def _power(self, kind: Kind, side: str, per_voltage: bool = False) -> cp.Expression:
        name = f"p_{side}_mw" if kind == Kind.P else f"q_{side}_mvar"
        terminal = self._grid.circuit.ends[self._table, side].terminal
        per_voltage &= self._state._is_ac
        name += "_per_vm" * per_voltage
        return self._state._expression(
            Quantity(self._table, name, kind, terminal, self._grid.base_mva, per_voltage)
        )

    def _voltage(self, kind: Kind, side: str) -> cp.Expression:
        node = self._grid.circuit.ends[self._table, side].node
        if kind == Kind.VA:
            angle = Quantity(self._table, f"va_{side}_degree", kind, node, np.degrees(1.0))
            return self._state._expression(angle) - self._state._whole_turns(node)
        magnitude = Quantity(self._table, f"vm_{side}_pu", kind, node)
        return self._state._expression(magnitude) + (node < 0)

    def _loss(self, kind: Kind) -> cp.Expression:
        return reduce(lambda a, b: a + b, (self._power(kind, side) for side in self._sides))

    def _size_parts(self, name: str) -> list[tuple[str, Array, bool]]:
        """A current or a loading is the largest of these: a side, a scale, and `per_voltage`.

        A scale is 0 where the rating gives no number.
        """
        sides = [side for side in self._sides if name == f"i_{side}_ka"] or self._sides
        grid = self._grid
        parts = []
        for side in sides:
            if name == "loading_percent":
                scale = percent_per_mva(grid.net, grid.circuit, self._table, side)
                per_voltage = rating_of(grid.net, self._table, side, grid.phases).is_current
            else:
                scale = np.nan_to_num(ka_per_mva(grid.circuit, self._table, side))
                per_voltage = True
            parts.append((side, scale, per_voltage))
        return parts

    def _largest_size(self, name: str) -> cp.Expression:
        sizes = [self._size(*part) for part in self._size_parts(name)]
        return _largest(sizes) if len(sizes) > 1 else sizes[0]

    def _size(self, side: str, scale: Array, per_voltage: bool) -> cp.Expression:
        """`scale` times |S| / |V| or |S|, in MVA."""
        if not len(scale):
            return cp.Constant(np.zeros(0))
        # Scaled inside the norm, each cone is in the user's unit, which suits the solver.
        active = cp.multiply(scale, self._power(Kind.P, side, per_voltage))
        if not self._state._is_ac:
            return cp.abs(active)
        reactive = cp.multiply(scale, self._power(Kind.Q, side, per_voltage))
        return cp.norm(cp.vstack([active, reactive]), axis=0)


class _UnknownColumn(InputError, AttributeError):
    """An AttributeError too, so that `hasattr` works."""


def _with_phases(stacked: dict[str, Callable[[], cp.Expression]]) -> dict[str, Callable[[], Any]]:
    def one_phase(name: str, k: int) -> cp.Expression:
        count = (whole := stacked[name]()).size // 3
        return whole[k * count : (k + 1) * count] if count else whole

    def highest() -> cp.Expression:
        return _largest([one_phase("loading_percent", k) for k in range(3)])

    phases = {
        phase_column(name, phase): partial(one_phase, name, k)
        for name in stacked
        for k, phase in enumerate(PHASES)
    }
    return phases | stacked | ({"loading_percent": highest} if "loading_percent" in stacked else {})


def _largest(parts: list[cp.Expression]) -> cp.Expression:
    return cp.maximum(*parts) if parts[0].size else parts[0]


def _of_phase(grid: Grid, positions: Array, phase: str | None, is_one: bool) -> Any:
    if phase is not None:
        one_of("phase", phase, PHASES if grid.phases > 1 else ["None, in a balanced model"])
        positions = np.split(positions, 3)[PHASES.index(phase)]
    return int(positions[0]) if is_one and len(positions) == 1 else positions

"""Bounding the error of the linearisation, where every power is limited.

One assumption starts it: each voltage lies within `VOLTAGE_REACH` of the linearisation's own. That
bounds the currents and so the remainders. The linear set, loosened by those, bounds the voltages
more tightly, which shrinks the remainders, and so on. Every round's bounds are true.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array, Sparse, scale_rows
from cvxgsp.grid.names import named_buses
from cvxgsp.grid.phasors import PhasorMap, phasors_of
from cvxgsp.measurements.kinds import Kind
from cvxgsp.ranges.linear_set import Certificate, Extent
from cvxgsp.ranges.linearised import Linearised
from cvxgsp.ranges.remainders import UNBOUNDED, Reach
from cvxgsp.ranges.statements import Statements
from cvxgsp.terms.supply import supply_of

_BLOCK = 2_000_000  # entries of one block of multipliers
_MOST_KEPT = 12_000_000  # entries, up to which the certificates of one round serve the next


def obstacle(statements: Statements) -> str:
    """Why an AC linearisation's error cannot be bounded, or ""."""
    problem = statements.problem
    grid = problem.grid
    powers = statements.powers
    is_free = ~np.isfinite(statements.power_ends(statements.known)).all(axis=0)
    for kind, name in ((Kind.P, "active"), (Kind.Q, "reactive")):
        nodes = grid.terminal_node[powers.terminal[is_free & (powers.kind == kind)]]
        if len(nodes):
            buses = grid.buses[np.isin(grid.circuit.node_of_bus, nodes)].unique()
            which = named_buses(grid.net.bus, buses, 3)
            where = f"at bus {which}" if len(buses) else "inside an element"
            return f"the {name} power {where} has no meter of its own, and lacks a limit"
    supply = supply_of(problem)
    if supply is not None and supply.rows.on_currents.nnz:
        return "an element on an ext_grid's own bus draws a current that the state does not show"
    if len(problem.readings.by_element):
        return "a delta element is read between its phases"
    if not np.array_equal(grid.references.angle_node, grid.references.magnitude_node):
        return "the reference bus is not the one that holds the voltage"
    return ""


class Proof:
    """The equations are linearised at `centre`. The readings' weights come from `nominal`."""

    def __init__(self, centre: Linearised, nominal: Linearised) -> None:
        self._centre = centre
        self._nominal = nominal
        self._statements = centre.statements
        self._variables = centre.statements.variables
        self._grid = self._variables.grid

    @cached_property
    def reach(self) -> Reach | None:
        """None if the bounds do not close in."""
        grid = self._grid
        voltage = self._voltages(self._centre)
        if np.abs(voltage).min() <= 2 * assumptions.VOLTAGE_REACH:
            return None
        assumed = np.full(grid.n_nodes, assumptions.VOLTAGE_REACH)
        unknown = np.full(len(grid.terminal_node), UNBOUNDED)
        reach = self._with_known_currents(Reach(grid, voltage, assumed, assumed, unknown))
        terminals = np.unique(np.concatenate([part.terminals for part in self._statements.parts]))
        sizes = _Sizes(self._centre, self._nominal, *self._watched(terminals))
        for _ in range(tolerances.PROOF_ROUNDS):
            before = reach
            most = sizes.within(self._extent(reach))
            across, along, currents = np.split(most, [grid.n_nodes, 2 * grid.n_nodes])
            reach = replace(
                reach,
                along=np.minimum(reach.along, along),
                across=np.minimum(reach.across, across * np.abs(voltage)),
            )
            reach = self._with_known_currents(_with_currents(reach, terminals, currents))
            if _has_settled(before, reach):
                break
        return reach if reach.size.max() < assumptions.VOLTAGE_REACH else None

    def with_currents_at(self, terminals: Array) -> Reach:
        """The reach, with bounds on the currents at these terminals too."""
        assert self.reach is not None
        terminals = np.unique(terminals)
        centre, nominal = (self.current_rows(at)[terminals] for at in self._points)
        most = self.phasor_sizes(centre, nominal)
        current = self.reach.current.copy()
        current[terminals] = np.minimum(current[terminals], most)
        return replace(self.reach, current=current)

    def phasor_sizes(self, rows: Sparse, nominal_rows: Sparse, freedom: int = 1) -> Array:
        """The most that the sizes of some complex rows on the step can be."""
        assert self.reach is not None
        sizes = _Sizes(self._centre, self._nominal, _both_parts(rows), _both_parts(nominal_rows))
        return np.hypot(*np.split(sizes.within(self._extent(self.reach, freedom)), 2))

    def sizes_of(self, phasors: PhasorMap) -> Array:
        """The same for changes of phasors whose weights may depend on the readings in any way."""
        centre, nominal = (self._rows(phasors, at) for at in self._points)
        return self.phasor_sizes(centre, nominal, len(self._statements.problem.readings.kind))

    def current_rows(self, at: Linearised) -> Sparse:
        """δI at each terminal, measured from the direction of the voltage there."""
        terminals = self._grid.terminals
        direction = np.angle(self._voltages(at))[self._grid.terminal_node]
        return scale_rows(self._rows(terminals.current, at), np.exp(-1j * direction))

    def _rows(self, phasors: PhasorMap, at: Linearised) -> Sparse:
        """Their changes, as complex rows on the step."""
        return self._variables.on_variables(phasors.derivative(self._variables.state(at.x)))

    @property
    def _points(self) -> tuple[Linearised, Linearised]:
        return self._centre, self._nominal

    def _voltages(self, at: Linearised) -> Array:
        return phasors_of(self._variables.state(at.x))

    def _watched(self, terminals: Array) -> Iterator[Sparse]:
        """At each point, the rows of the whole state and of the currents at these terminals."""
        state = self._variables.on_variables(sp.eye_array(len(self._variables.flat), format="csr"))
        for at in self._points:
            yield sp.vstack([state, _both_parts(self.current_rows(at)[terminals])], "csr")

    def _extent(self, reach: Reach, freedom: int = 1) -> Extent:
        return with_noise(self._centre.extent(reach), self._statements.noise.fixed(freedom))

    def _with_known_currents(self, reach: Reach) -> Reach:
        """Where the power is limited or read, δS = V·conj(δI) + δV·conj(Î) bounds the current."""
        grid = self._grid
        known = self._statements.known
        swing = reach.at_terminals
        power = grid.terminals.power(reach.voltage)
        active = np.abs(known[:, Kind.P] - power.real).max(axis=0)
        reactive = np.abs(known[:, Kind.Q] - power.imag).max(axis=0)
        moved = reach.base_current * swing.size
        of_power = (np.hypot(active, reactive) + moved) / swing.lowest
        of_ammeter = known[1, Kind.I] + reach.base_current
        return replace(reach, current=np.min([reach.current, of_power, of_ammeter], axis=0))


def with_noise(extent: Extent, radius: float) -> Extent:
    """The extent for multipliers that were fixed beforehand. The readings' ball is the first."""
    return extent._replace(radii=np.append(radius, extent.radii[1:]))


class _Sizes:
    """The largest sizes of some rows, by the limits alone and by the ridge fit's multipliers."""

    def __init__(
        self, centre: Linearised, nominal: Linearised, rows: Sparse, nominal_rows: Sparse
    ) -> None:
        self._centre = centre
        self._nominal = nominal
        self._rows = rows
        self._nominal_rows = nominal_rows
        height = sum(centre.frame.rows.shape)
        count = max(_BLOCK // height, 1)
        self._blocks = [slice(first, first + count) for first in range(0, rows.shape[0], count)]
        self._is_small = rows.shape[0] * height <= _MOST_KEPT
        self._kept: dict[int, list[Certificate]] = {}

    def within(self, extent: Extent) -> Array:
        sizes = [np.zeros(0)]
        for number, block in enumerate(self._blocks):
            certificates = self._kept.get(number) or self._certificates(block)
            if self._is_small:
                self._kept[number] = certificates
            high = np.min([one.high(extent) for one in certificates], axis=0)
            low = np.max([one.low(extent) for one in certificates], axis=0)
            sizes.append(np.minimum(np.maximum(np.abs(high), np.abs(low)), UNBOUNDED))
        return np.concatenate(sizes)

    def _certificates(self, block: slice) -> list[Certificate]:
        frame = self._centre.frame
        slopes = self._rows[block].toarray().T
        gain = self._nominal.gain(self._nominal_rows[block].toarray().T)
        return [Certificate(frame, slopes, 0 * gain), Certificate(frame, slopes, gain)]


def _both_parts(rows: Sparse) -> Sparse:
    return sp.vstack([rows.real, rows.imag], "csr")


def _with_currents(reach: Reach, terminals: Array, parts: Array) -> Reach:
    current = reach.current.copy()
    current[terminals] = np.minimum(current[terminals], np.hypot(*np.split(parts, 2)))
    return replace(reach, current=current)


def _has_settled(before: Reach, after: Reach) -> bool:
    pairs = ((before.along, after.along), (before.across, after.across))
    # Until there is a proof, even a slight gain may lead to one.
    gain = tolerances.PROOF_GAINS[int(after.size.max() < assumptions.VOLTAGE_REACH)]
    is_same = all(np.all(new >= (1 - gain) * old - 1e-6) for old, new in pairs)
    return is_same and np.array_equal(before.current < UNBOUNDED, after.current < UNBOUNDED)

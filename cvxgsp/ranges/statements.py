"""What is known for certain of the state, as rows whose values lie in intervals or in balls."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array, Sparse, selection
from cvxgsp.estimation.phase_equations import PhasorRows
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.quantities import Quantities, Quantity
from cvxgsp.grid.sequence_grid import as_phase_grid
from cvxgsp.measurements.kinds import Kind
from cvxgsp.own.model import OwnModel
from cvxgsp.own.rows import implied_box
from cvxgsp.own.values import Values
from cvxgsp.ranges.noise import Noise
from cvxgsp.ranges.remainders import UNBOUNDED, Reach, through
from cvxgsp.ranges.user_cones import UserCones, user_cones
from cvxgsp.solvers.subproblem import Affine
from cvxgsp.terms.supply import supply_of

_NO_LIMITS = np.array([[-np.inf], [np.inf]])


@dataclass(frozen=True)
class Rows:
    """Values that lie within `ends`, plus a vector whose length in each ball is at most a radius.

    Attributes:
        linearise: Gives the values after a step from some variables.
        remainder: Bounds what that leaves out.
        ball: For each row, which of the `radii` it shares with others.
        terminals: Those whose currents the remainder depends on.
        is_stated: Whether it is known before the readings are.
        is_limit: Whether it comes from the user's constraints.
    """

    linearise: Callable[[Array], Affine]
    remainder: Callable[[Reach | None], Array]
    ends: Array
    terminals: Array
    ball: Array | None = None
    radii: Array | None = None
    is_stated: bool = True
    is_limit: bool = False

    def __len__(self) -> int:
        return self.ends.shape[1]


class Statements:
    """The readings, the zero injections, ε and the user's constraints. No prior plays a part.

    The *coordinates* are as many values as there are variables, and determine them: the nodes'
    powers, the voltages at the references, and the variables that are no part of the state.

    Attributes:
        stated: By end, kind and terminal, the interval in p.u. that the limits give a quantity.
        known: The same, narrowed by the readings of that very quantity.
    """

    def __init__(self, problem: Problem, model: OwnModel | None, noise: Noise) -> None:
        self.problem = problem
        self.noise = noise
        self.variables = problem.variables
        self._grid = problem.grid
        self._model = model if model is not None and model.constraints else None
        self._y = None if self._model is None else Values(self._model.symbols, self.variables)
        self.stated = self._stated_intervals()
        self.known = self._narrowed_by_readings(self.stated)

    # Coordinates

    @cached_property
    def powers(self) -> Quantities:
        """The coordinates that are powers."""
        ports = [np.delete(self._grid.port, held) for held in self._source_nodes]
        kinds = (Kind.P, Kind.Q)
        pairs = zip(kinds, ports, strict=False)
        return Quantities(self.variables, [Quantity("node", "", *pair) for pair in pairs])

    @cached_property
    def source_entries(self) -> Array:
        """The coordinates that are voltages, as positions among the variables."""
        entries = [k * self._grid.n_nodes + nodes for k, nodes in enumerate(self._source_nodes)]
        return np.flatnonzero(np.isin(self.variables.free, np.concatenate(entries)))

    def coordinates(self, x: Array) -> Affine:
        """The powers after a step from x, and then the step's own entries."""
        others = np.arange(len(self.variables.free), len(x))
        entries = selection(np.append(self.source_entries, others), len(x))
        return Affine.stack([self.powers.linearise(x), Affine.of(entries)], len(x))

    @cached_property
    def usual_power(self) -> float:
        """In p.u. It comes from the limits, the ratings and the meters, but from no value read."""
        readings = self.problem.readings
        sizes = np.abs(self.power_ends(self.stated))
        sizes = np.append(sizes[sizes < tolerances.FARTHEST_LIMIT], np.abs(self._grid.ratings.load))
        sizes = np.append(sizes, readings.std[readings.kind <= Kind.I])
        return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0

    def power_ends(self, intervals: Array) -> Array:
        return intervals[:, self.powers.kind, self.powers.terminal]

    @property
    def _source_nodes(self) -> list[Array]:
        """For P and in AC for Q, the nodes at which the rest of the grid decides that power."""
        references = self._grid.references
        nodes = [references.angle_node, references.magnitude_node][: 1 + self.problem.is_ac]
        if self._grid.phases == 1:
            return nodes
        floating = as_phase_grid(self._grid).wiring.supplies.floating
        return [np.union1d(part, floating.indices[floating.indptr[:-1]]) for part in nodes]

    # All other rows

    @cached_property
    def parts(self) -> list[Rows]:
        """The readings come first, and the rows of the user's `cones` last."""
        parts = [
            self._readings_together(),
            *self._readings_one_by_one(),
            *self._ammeters(),
            self._other_intervals(),
            *self._energies(),
            *self._phases(),
            *self._own_limits(),
        ]
        return [part for part in parts if len(part)]

    @cached_property
    def cones(self) -> UserCones | None:
        return None if self._model is None else user_cones(self._model)

    def linearise(self, x: Array) -> Affine:
        return Affine.stack([part.linearise(x) for part in self.parts], len(x))

    def reading_remainder(self, reach: Reach | None) -> Array:
        """Without a proof it is 0, except that an ammeter's current may have any direction."""
        readings = self.problem.readings
        if reach is not None:
            return reach.of_readings(readings)
        has_angle = np.isin(readings.terminal, readings.terminal[readings.kind == Kind.IA])
        is_lone = (readings.kind == Kind.I) & ~has_angle
        return np.array([np.zeros(len(is_lone)), UNBOUNDED * is_lone])

    def remainder(self, reach: Reach | None) -> Array:
        """That of all the parts' rows."""
        return np.hstack([part.remainder(reach) for part in self.parts])

    def _errors(self, x: Array) -> Affine:
        """The readings' residuals, each in its own standard deviation."""
        return self._uncorrelated.linearise(x).readings

    @cached_property
    def _uncorrelated(self) -> Problem:
        bare = self.problem.without_terms(*self.problem.terms).with_own(None)
        return bare.with_readings(replace(self.problem.readings, whitener=None))

    def _readings_together(self) -> Rows:
        readings = self.problem.readings
        count = len(readings.kind)
        whitener = readings.whitener
        whitener = sp.eye_array(count, format="csr") if whitener is None else whitener
        return _Mixed(whitener, self._errors, self.reading_remainder).rows(
            np.zeros((2, count)),
            self._terminals_read,
            ball=np.zeros(count, int),
            radii=np.array([self.noise.whole]),
            is_stated=False,
        )

    def _readings_one_by_one(self) -> Iterator[Rows]:
        """Those of coordinates are in `known` already."""
        readings = self.problem.readings
        is_coordinate = self._is_direct & self._is_coordinate[readings.kind, readings.terminal]
        chosen = np.flatnonzero(~is_coordinate)
        if self.noise.risk:
            pick = selection(chosen, len(readings.kind))
            ends = np.outer([-1, 1], np.full(len(chosen), self.noise.single))
            mixed = _Mixed(pick, self._errors, self.reading_remainder)
            yield mixed.rows(ends, self._terminals_read, is_stated=False)

    def _ammeters(self) -> Iterator[Rows]:
        """A current lies within the circle that its reading allows, whatever its direction."""
        terminal = np.flatnonzero(np.isfinite(self.known[1, Kind.I]))
        if len(terminal):
            parts = [
                Quantity("", "", kind, terminal, per_voltage=True) for kind in (Kind.P, Kind.Q)
            ]
            rows = self._of_quantities(Quantities(self.variables, parts), np.zeros((2, 1)))
            ball = np.tile(np.arange(len(terminal)), 2)
            yield replace(rows, ball=ball, radii=self.known[1, Kind.I, terminal], is_stated=False)

    def _other_intervals(self) -> Rows:
        is_limited = np.isfinite(self.stated).any(axis=0) & ~self._is_coordinate
        parts = [Quantity("", "", kind, np.flatnonzero(is_limited[kind])) for kind in Kind]
        quantities = Quantities(self.variables, parts)
        ends = self.stated[:, quantities.kind, quantities.terminal]
        return replace(self._of_quantities(quantities, ends), is_limit=True)

    def _energies(self) -> Iterator[Rows]:
        smoothness = self.problem.smoothness
        nodes = np.arange(self._grid.n_nodes)
        difference = self._grid.difference
        count = difference.shape[0]
        for k, epsilon in enumerate(() if smoothness.epsilon is None else smoothness.epsilon):
            kind = (Kind.VA, Kind.V)[k]
            centre = difference @ self.variables.flat[k * len(nodes) + nodes]
            voltages = Quantities(
                self.variables, [Quantity("", "", kind, self._grid.phasor_terminal)]
            )
            per_level = sp.diags_array(1 / self._grid.level if k else np.ones(len(nodes)))
            mixed = _Mixed(
                sp.csr_array(difference @ per_level), voltages.linearise, _remainder_of(voltages)
            )
            yield mixed.rows(
                np.array([centre, centre]),
                nodes[:0],
                ball=np.zeros(count, int),
                radii=np.sqrt([epsilon]),
            )

    def _phases(self) -> Iterator[Rows]:
        """The negative sequence is within its legal limit, and the loads' doubt within three."""
        supply = supply_of(self.problem)
        equations = self.problem.balances.phases
        if supply is None or equations is None:
            return
        yield _of_phasor_rows(equations, np.zeros(len(equations)))
        count = supply.n_sources
        doubt = 3 * supply.doubt
        negative, zero = np.split(np.arange(len(doubt)), [2 * count])
        yield _of_phasor_rows(supply.rows.mixed(selection(zero, len(doubt))), doubt[zero])
        rows = _of_phasor_rows(supply.rows.mixed(selection(negative, len(doubt))), 0 * negative)
        radii = assumptions.MOST_UNBALANCE + doubt[:count]
        yield replace(rows, ball=np.tile(np.arange(count), 2), radii=radii)

    def _own_limits(self) -> Iterator[Rows]:
        if self._model is None or self._y is None:
            return
        limits = self._model.intervals
        others = np.flatnonzero(self._entry_of(limits.rows) < 0)
        ends = np.array([limits.low, limits.high])[:, others]
        yield self._of_model(limits.rows[others], ends)
        if self.cones is not None:
            entries = selection(self.cones.entries, self._model.symbols.size)
            yield replace(self._of_model(entries, np.zeros((2, entries.shape[0]))), is_stated=False)

    def _of_model(self, rows: Sparse, ends: Array) -> Rows:
        assert self._y is not None
        quantities = self._y.quantities
        used = np.unique(rows.indices[rows.indices < len(quantities.kind)])
        terminals = quantities.terminal[used[quantities.kind[used] <= Kind.Q]]
        mixed = _Mixed(rows, self._y.linearise, _remainder_of(quantities, rows.shape[1]))
        return mixed.rows(ends, terminals[terminals >= 0], is_limit=True)

    def _of_quantities(self, quantities: Quantities, ends: Array) -> Rows:
        ends = np.broadcast_to(ends, (2, len(quantities.kind)))
        terminals = quantities.terminal[quantities.kind <= Kind.Q]
        return Rows(quantities.linearise, _remainder_of(quantities), ends, terminals)

    # Intervals of single quantities

    def _stated_intervals(self) -> Array:
        shape = (len(Kind), len(self._grid.terminal_node))
        intervals = _NO_LIMITS[:, :, None] * np.ones(shape)
        balances = self.problem.balances
        ports = self._grid.port[balances.node]
        _narrow(intervals, balances.kind, ports, balances.value, balances.value)
        if self._model is not None and self._y is not None:
            quantities = self._y.quantities
            entry = np.flatnonzero(~quantities.per_voltage & (quantities.terminal >= 0))
            low, high = implied_box(self._model.intervals)[:, entry] / quantities.scale[entry]
            _narrow(intervals, quantities.kind[entry], quantities.terminal[entry], low, high)
        return intervals

    def _narrowed_by_readings(self, stated: Array) -> Array:
        readings = self.problem.readings
        # An angle may be read a whole turn away.
        direct = np.flatnonzero(self._is_direct & ~np.isin(readings.kind, (Kind.VA, Kind.IA)))
        value = readings.value[direct]
        reach = self.noise.single * readings.std[direct]
        known = stated.copy()
        _narrow(
            known, readings.kind[direct], readings.terminal[direct], value - reach, value + reach
        )
        return known

    def _entry_of(self, rows: Sparse) -> Array:
        """For each row on y, the plain quantity that it is, or −1."""
        assert self._y is not None
        quantities = self._y.quantities
        is_plain = np.zeros(rows.shape[1], bool)
        is_plain[: len(quantities.kind)] = ~quantities.per_voltage & (quantities.terminal >= 0)
        first = rows.indices[rows.indptr[:-1]]
        return np.where((np.diff(rows.indptr) == 1) & is_plain[first], first, -1)

    @cached_property
    def _is_direct(self) -> Array:
        """For each reading, whether it is of one quantity at one terminal."""
        readings = self.problem.readings
        is_direct = readings.offset < 0
        is_direct[readings.totals] = False
        return is_direct

    @cached_property
    def _is_coordinate(self) -> Array:
        flags = np.zeros((len(Kind), len(self._grid.terminal_node)), bool)
        flags[self.powers.kind, self.powers.terminal] = True
        return flags

    @cached_property
    def _terminals_read(self) -> Array:
        readings = self.problem.readings
        return readings.parts.terminal[readings.kind[readings.parts.owner] < Kind.V]


@dataclass(frozen=True)
class _Mixed:
    """Sums of some values, from the functions that give those values' own rows and remainder."""

    mix: Sparse
    inner_rows: Callable[[Array], Affine]
    inner_remainder: Callable[[Reach | None], Array]

    def rows(self, ends: Array, terminals: Array, **more: object) -> Rows:
        return Rows(self._linearise, self._remainder, ends, terminals, **more)  # type: ignore[arg-type]

    def _linearise(self, x: Array) -> Affine:
        inner = self.inner_rows(x)
        return Affine(sp.csr_array(self.mix @ inner.matrix), self.mix @ inner.offset)

    def _remainder(self, reach: Reach | None) -> Array:
        return through(self.mix, self.inner_remainder(reach))


def _remainder_of(quantities: Quantities, width: int = 0) -> Callable[[Reach | None], Array]:
    return partial(remainder_of, quantities, max(width, len(quantities.kind)))


def remainder_of(quantities: Quantities, width: int, reach: Reach | None) -> Array:
    """For a vector that begins with these quantities, and is linear after them."""
    remainder = np.zeros((2, width))
    if reach is not None:
        remainder[:, : len(quantities.kind)] = reach.of_quantities(quantities)
    return remainder


def _of_phasor_rows(rows: PhasorRows, half_width: Array) -> Rows:
    remainder = partial(_phasor_remainder, rows)
    return Rows(rows.linearise, remainder, np.outer([-1.0, 1.0], half_width), np.zeros(0, int))


def _phasor_remainder(rows: PhasorRows, reach: Reach | None) -> Array:
    return np.zeros((2, len(rows))) if reach is None else reach.of_phasor_rows(rows)


def _narrow(intervals: Array, kind: Array, terminal: Array, low: Array, high: Array) -> None:
    np.maximum.at(intervals[0], (kind, terminal), low)
    np.minimum.at(intervals[1], (kind, terminal), high)

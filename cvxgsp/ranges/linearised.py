"""The statements, linearised at one point."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array, row_lengths
from cvxgsp.measurements.kinds import Kind
from cvxgsp.ranges.linear_set import Extent, Frame
from cvxgsp.ranges.remainders import UNBOUNDED, Reach
from cvxgsp.ranges.ridge import Ridge
from cvxgsp.ranges.statements import Statements, remainder_of


class Linearised:
    """`coordinates` and `rows` give the statements' values after a step from x."""

    def __init__(self, statements: Statements, x: Array) -> None:
        self.statements = statements
        self.x = x
        self.coordinates = statements.coordinates(x)
        self.rows = statements.linearise(x)
        self._n_powers = len(statements.powers.kind)
        self._n_readings = len(statements.problem.readings.kind)

    @cached_property
    def frame(self) -> Frame:
        balls = []
        first = 0
        for part in self.statements.parts:
            balls.append(np.full(len(part), -1) if part.ball is None else first + part.ball)
            first += 0 if part.radii is None else len(part.radii)
        return Frame(self.coordinates.matrix, self._unit, self.rows.matrix, np.concatenate(balls))

    def extent(self, reach: Reach | None) -> Extent:
        """How far a step's coordinates and rows can go, with what the linearisation leaves out."""
        statements = self.statements
        box = np.outer([-1.0, 1.0], np.full(len(self.x), np.inf))
        powers = statements.power_ends(statements.known)
        box[:, : self._n_powers] = (
            powers - remainder_of(statements.powers, self._n_powers, reach)[::-1]
        )
        if reach is not None:
            sources = statements.variables.free[statements.source_entries]
            most = np.append(reach.across / np.abs(reach.voltage), reach.along)[sources]
            box[:, self._n_powers + np.arange(len(sources))] = -most, most
        ends = self._ends - statements.remainder(reach)[::-1] - self.rows.offset
        return Extent(
            box - self.coordinates.offset, np.clip(ends, -UNBOUNDED, UNBOUNDED), self._radii
        )

    def errors_at(self, step: Array) -> Array:
        """What the linearisation leaves out of the coordinates and then the rows, after a step."""
        statements = self.statements
        powers = statements.powers.values(self.x + step) - self.coordinates(step)[: self._n_powers]
        rows = statements.linearise(self.x + step).offset - self.rows(step)
        return np.concatenate([powers, np.zeros(len(step) - self._n_powers), rows])

    # The ridge fit

    def step_to_middle(self, *, with_readings: bool) -> Array:
        """Towards the middle of the limits. A coordinate that has none stays where it is."""
        weight = self._weights_without_limits
        if not with_readings:
            weight = weight.copy()
            weight[len(self.x) : len(self.x) + self._n_readings] = 0.0
        ends = np.hstack([self._stated_box, self._ends])
        middle = np.where(np.isfinite(ends).all(axis=0), np.nan_to_num(ends).mean(axis=0), np.nan)
        wanted = np.nan_to_num(middle - np.append(self.coordinates.offset, self.rows.offset))
        return Ridge(self._stacked, weight).step(wanted)

    def gain(self, slopes: Array) -> Array:
        """Multipliers of the rows. They depend on x and the limits, but on no reading's value."""
        return self._ridge.gain(slopes)[len(self.x) :]

    def gain_of_all(self, slopes: Array) -> Array:
        """The same, with the user's limits, which can stand in for a coordinate's own."""
        return self._whole_ridge.gain(slopes)[len(self.x) :]

    @cached_property
    def _ridge(self) -> Ridge:
        return Ridge(self._stacked, self._weights_without_limits)

    @cached_property
    def _weights_without_limits(self) -> Array:
        """A slack limit would shift the middle, and get a multiplier that costs its whole width."""
        parts = self.statements.parts
        is_limit = np.concatenate([np.full(len(part), part.is_limit) for part in parts])
        is_slack = is_limit & (self._ends[0] < self._ends[1])
        return self._weights * np.append(np.ones(len(self.x)), ~is_slack)

    @cached_property
    def _whole_ridge(self) -> Ridge:
        return Ridge(self._stacked, self._weights)

    @cached_property
    def _stacked(self) -> sp.csr_array:
        return sp.vstack([self.coordinates.matrix, self.rows.matrix], "csr")

    @cached_property
    def _weights(self) -> Array:
        """Those of the coordinates, and then of the rows."""
        statements = self.statements
        half = np.diff(self._stated_box, axis=0)[0] / 2
        half = np.clip(half, self._unit / tolerances.RIDGE_SPAN, self._unit * tolerances.RIDGE_SPAN)
        half[self._n_powers : self._n_powers + len(statements.source_entries)] = (
            assumptions.VOLTAGE_REACH
        )
        length = row_lengths(self.rows.matrix)
        width = np.diff(self._ends, axis=0)[0] / 2
        width += np.append(self._radii, 0.0)[self.frame.ball]
        of_rows = 1 / (width + tolerances.ROUNDING * length + 1e-100)
        of_rows *= np.concatenate([np.full(len(part), part.is_stated) for part in statements.parts])
        # The size and the angle of a current turn with the flow, which the readings would show.
        readings = statements.problem.readings
        turns = 1.0 * np.isin(readings.kind, (Kind.I, Kind.IA))
        turns = turns if readings.whitener is None else abs(readings.whitener) @ turns
        of_rows[: self._n_readings] = (turns == 0) / tolerances.RIDGE_NOISE
        return np.append(1 / half, of_rows * (length > 0))

    @cached_property
    def _stated_box(self) -> Array:
        box = np.outer([-1.0, 1.0], np.full(len(self.x), np.inf))
        box[:, : self._n_powers] = self.statements.power_ends(self.statements.stated)
        return box

    @cached_property
    def _unit(self) -> Array:
        unit = np.ones(len(self.x))
        unit[: self._n_powers] = self.statements.usual_power
        n_voltages = len(self.statements.source_entries)
        unit[self._n_powers : self._n_powers + n_voltages] = assumptions.TYPICAL_DROP
        return unit

    @cached_property
    def _ends(self) -> Array:
        return np.hstack([part.ends for part in self.statements.parts])

    @cached_property
    def _radii(self) -> Array:
        radii = [part.radii for part in self.statements.parts if part.radii is not None]
        return np.concatenate(radii)

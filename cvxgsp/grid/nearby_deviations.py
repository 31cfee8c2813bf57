"""The deviations at many states, from the covariance at one state near them all."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, scale_rows, take
from cvxgsp.grid.deviations import DeviationTables, std_of_size
from cvxgsp.grid.phase_tables import PhaseDeviations, PhaseTables
from cvxgsp.grid.tables import ResultTables


def nearby_deviations(
    anchor: ResultTables, states: ResultTables, variances: Callable[[Sparse], Array]
) -> DeviationTables:
    """`variances` is for rows at the `anchor`. It may give a row for each of the `states`."""
    tables = (_NearbyPhases if isinstance(anchor, PhaseTables) else _Nearby)(anchor, variances)
    tables.states = states
    return tables


class _Nearby(DeviationTables):
    """The errors of powers and voltages hardly depend on the state, since readings and priors are
    of those. A current's error does: it is the power's error along that power, which turns. So
    does an angle's, since the angle that a flow opens falls with the voltage level squared."""

    states: ResultTables

    @cached_property
    def _node_std(self) -> tuple[Array, Array]:
        if not self._is_ac:
            return super()._node_std
        references = self._grid.references
        level = references.magnitude_node[references.island]
        by_angle = sp.eye_array(*self._by_magnitude.shape, format="csr")
        errors = [by_angle, self._by_magnitude, by_angle + self._by_magnitude[level]]
        angle, magnitude, of_sum = np.square(self._std(errors))
        share, of_level = (
            -2 * (self.states._angle - self._angle) / self._vm[level],
            magnitude[:, level],
        )
        angle = angle + share * (of_sum - angle - of_level) + share**2 * of_level
        return np.degrees(np.sqrt(np.maximum(angle, 0.0))), np.sqrt(magnitude)

    def _current_std(self, terminal: Array) -> Array:
        node = take(self._grid.terminal_node, terminal, -1)
        power, powers = (take(tables.power, terminal, 0.0) for tables in (self, self.states))
        vm, vms = (take(tables._vm, node, 1.0) for tables in (self, self.states))
        current, currents = np.abs(power) / vm, np.abs(powers) / vms
        scale = np.maximum(current, currents.max(axis=0)) + 1e-100

        # Three errors at the anchor: of the current's size, across its power, and of its voltage.
        by_power = self._pick(self._by_power, terminal)
        by_power = scale_rows(by_power, np.exp(-1j * np.angle(power)) / vm)
        by_level = scale_rows(self._pick(self._by_magnitude, node), scale / vm)
        errors = [by_power.real - scale_rows(by_level, current / scale), by_power.imag, by_level]
        pairs = list(combinations(range(3), 2))
        squares = np.square(self._std(errors + [errors[j] + errors[k] for j, k in pairs]))

        def variance(*shares: Array) -> Array:
            total = sum(share**2 * square for share, square in zip(shares, squares, strict=False))
            for (j, k), of_sum in zip(pairs, squares[3:], strict=True):
                total += shares[j] * shares[k] * (of_sum - squares[j] - squares[k])
            return np.maximum(total, 0.0) * (vm / vms) ** 2

        turn = np.angle(powers) - np.angle(power)
        cos, sin = np.cos(turn), np.sin(turn)
        along = variance(cos, sin, (cos * current - currents) / scale)
        return std_of_size(currents, along, variance(-sin, cos, -sin * current / scale))


class _NearbyPhases(PhaseDeviations, _Nearby):
    pass

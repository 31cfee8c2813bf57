"""The net's own power flow: its state, its smoothness and the size of its powers."""

from __future__ import annotations

from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import Array, wrap
from cvxgsp.grid.model import Grid
from cvxgsp.solvers.laplacian import solve_grounded

T = TypeVar("T")


class Pair(NamedTuple, Generic[T]):
    """One value for the voltage angles and one for the magnitudes."""

    angle: T
    magnitude: T

    def __mul__(self, factor: Any) -> Pair[Any]:
        """Both values times a number, as in `1.2 * smoothness(net)`."""
        return Pair(self.angle * factor, self.magnitude * factor)

    def __rmul__(self, factor: Any) -> Pair[Any]:
        return self * factor

    def __truediv__(self, divisor: Any) -> Pair[Any]:
        return self * (1 / divisor)


def ac_state(grid: Grid) -> tuple[Array, Array]:
    """The angle and magnitude at each node in the AC power flow."""
    angle, magnitude = grid.solved_voltages()
    return continuous_angles(grid, angle), magnitude


def continuous_angles(grid: Grid, angle: Array) -> Array:
    """Node angles from a result table, turned to the grid's references and without whole turns."""
    angle = from_references(grid, angle)
    deviation = wrap(angle - grid.no_load_angle)
    if np.abs(deviation).max() > np.pi / 2:
        # pandapower wraps angles, which can tear a wide grid's profile; drops have no such tear.
        root = np.sqrt(np.abs(grid.susceptance))
        drops = root * wrap(grid.difference @ deviation / root)
        deviation = solve_grounded(
            grid.laplacian, grid.references.angle_node, grid.difference.T @ drops
        )
    return grid.no_load_angle + deviation


def suggested_state(grid: Grid) -> tuple[Array, Array]:
    """The power flow's angles and magnitudes, or if there is none, those of a small even load."""
    even_load = 1.0 * grid.is_plain[: grid.n_nodes]
    drop = solve_grounded(grid.laplacian, grid.references.angle_node, even_load)
    drop /= max(drop.max(), 1e-300)
    if grid.has_power_flow:
        angle, magnitude = ac_state(grid)
        # A trace of the even load gives a direction to the branches that carry nothing.
        return angle - 1e-6 * drop, magnitude - 1e-6 * drop
    level = grid.references.magnitude[grid.references.island]
    return grid.no_load_angle - 0.01 * drop, level - 0.01 * drop


def dc_state(grid: Grid) -> Array:
    """The angles at which this grid's DC model carries the bus powers of `rundcpp`."""
    solved = grid.dc_power_flow
    live = grid.circuit.node_of_bus >= 0
    consumed = solved.res_bus.p_mw.reindex(grid.buses).to_numpy() - grid.shunt_power.real
    consumed += grid.link_power  # which res_bus leaves out
    by_node = np.bincount(grid.circuit.node_of_bus[live], consumed[live], grid.n_nodes)
    matrix, offset = grid.dc_power
    at_no_load = (matrix @ grid.no_load_angle + offset)[: grid.n_nodes]
    missing = by_node / grid.base_mva - at_no_load
    return grid.no_load_angle + solve_grounded(
        matrix[: grid.n_nodes], grid.references.angle_node, missing
    )


def typical_meter_error(grid: Grid) -> float:
    """The default deviation of a power reading in MW: 2% of the mean rated load or generator."""
    rated = np.abs(grid.injectors.p_mw.to_numpy())
    rated = rated[rated > 0]
    return assumptions.POWER_METER_ERROR * (float(rated.mean()) if len(rated) else 1.0)


def from_references(grid: Grid, angle: Array) -> Array:
    if not grid.turns_to_reference:
        return angle
    references = grid.references
    turn = references.angle - angle[references.angle_node]
    if grid.phases > 1:  # the phases turn together
        together = np.zeros(len(turn), complex)
        np.add.at(together, references.leader, np.exp(1j * turn))
        turn = np.angle(together)[references.leader]
    return angle + turn[references.island]

"""The standard deviation of each column of the result tables, to first order in the state."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, scale_rows, selection, take
from cvxgsp.grid.elements import shunt_powers
from cvxgsp.grid.loadings import LOADED_SIDES, percent_per_mva
from cvxgsp.grid.tables import Columns, ResultTables


class DeviationTables(ResultTables):
    """Deviations in place of the values of `results`.

    Only powers, currents and voltages are worked out here. Loadings and switch currents follow
    from those by the rules that give their values.

    Args:
        variances: Gives diag(M C Mᵀ) for rows M on the state, whose covariance is C.
    """

    def __init__(self, results: ResultTables, variances: Callable[[Sparse], Array]) -> None:
        vars(self).update(vars(results))
        self._variances = variances

    def bus_voltages(self) -> Columns:
        angle, magnitude = (self._grid.by_bus(std) for std in self._node_std)
        return {"vm_pu": magnitude if self._is_ac else magnitude * np.nan, "va_degree": angle}

    def derivatives(self, element: str, column: str) -> list[Sparse]:
        """A row per element. A loading in AC has two such blocks: along and across its current."""
        grid = self._grid
        if element == "bus":
            by_angle = np.degrees(1) * sp.eye_array(*self._by_magnitude.shape, format="csr")
            by_node = self._by_magnitude if column == "vm_pu" else by_angle
            return [self._pick(by_node, grid.circuit.node_of_bus)]
        if column != "loading_percent":
            first = grid.circuit.ends[element, LOADED_SIDES[element][0]].terminal
            power = self._pick(self._by_power, first)
            return [power.real if column[0] == "p" else power.imag]
        terminal, scale = self._fullest_side(element)
        current = scale_rows(self._pick(self._by_current, terminal), scale)
        if not self._is_ac:
            return [current.real]
        turned = scale_rows(current, np.exp(-1j * np.angle(take(self._current, terminal, 0.0))))
        return [turned.real, turned.imag]

    def loadings(self, element: str) -> Array:
        """The values themselves, for the rows of `derivatives`."""
        terminal, scale = self._fullest_side(element)
        return scale * np.abs(take(self._current, terminal, 0.0))

    def _fullest_side(self, element: str) -> tuple[Array, Array]:
        """Its terminal, and its loading for each MVA."""
        grid, sides = self._grid, LOADED_SIDES[element]
        ends = [grid.circuit.ends[element, side].terminal for side in sides]
        scales = [percent_per_mva(grid.net, grid.circuit, element, side) for side in sides]
        sizes = [np.abs(take(self._current, terminal, 0.0)) for terminal in ends]
        fullest = np.argmax(np.multiply(scales, sizes), axis=0)
        return np.choose(fullest, ends), np.choose(fullest, scales)

    def _bus(self) -> Columns:
        grid, node = self._grid, self._grid.circuit.node_of_bus
        # Each bus with elements has all of its busbar's error, and that of how the power divides.
        active = np.isin(np.arange(len(node)), grid.injectors.bus)
        active |= ~np.isin(node, grid.injectors.node)
        rows = self._pick(self._by_power, np.where(active, node, -1))
        passive = np.nan_to_num(2 * grid.shunt_power * grid.by_bus(self._vm))
        rows = rows + scale_rows(self._pick(self._by_magnitude, node), passive)
        if len(xward := self._net.xward):
            at_bus = selection(grid.buses.get_indexer(xward.bus), len(node)).T
            terminal = grid.circuit.ends["xward", "bus"].terminal
            rows = rows + at_bus @ self._pick(self._by_power, terminal)
        p_mw, q_mvar = map(np.hypot, self._std([rows.real, rows.imag]), self._division_std())
        return self.bus_voltages() | {"p_mw": p_mw, "q_mvar": q_mvar * self._is_ac}

    def _division_std(self) -> Array:
        """Of P and Q, where unmetered buses share a busbar, and the state knows only their sum.

        Each is taken to lie anywhere between zero and its rating.
        """
        grid, members = self._grid, self._grid.injectors
        if grid.bus_count.max() == 1:
            return np.zeros((2, len(grid.buses)))
        rated = np.abs(members[["p_mw", "q_mvar"]].to_numpy(float))
        rated = np.nan_to_num(rated, nan=100 * np.nansum(rated))  # a slack takes any rest
        variance = (selection(members.bus.to_numpy(), len(grid.buses)).T @ rated**2 / 12).T
        if self._metered is not None:
            variance *= np.isnan(self._metered[:2])
        total = grid.by_bus(variance @ selection(grid.circuit.node_of_bus, grid.n_nodes), 0.0)
        return np.sqrt(variance * np.maximum(total - variance, 0) / (total + 1e-300))

    def _shunt(self) -> Columns:
        grid = self._grid
        node = grid.circuit.node_of_bus[grid.buses.get_indexer(self._net.shunt.bus)]
        vm = take(self._node_std[1], node, 0.0)
        power = 2 * shunt_powers(self._net) * take(self._vm, node, 0.0) * vm
        return {"p_mw": np.abs(power.real), "q_mvar": np.abs(power.imag), "vm_pu": vm}

    def _flows(self, table: str, sides: tuple[str, ...]) -> Columns:
        grid, rows = self._grid, dict[str, Sparse]()
        terminals = {side: grid.circuit.ends[table, side].terminal for side in sides}
        powers = {side: self._pick(self._by_power, at) for side, at in terminals.items()}
        for side, power in powers.items():
            rows |= {f"p_{side}_mw": power.real, f"q_{side}_mvar": power.imag}
        loss = sp.csr_array(sum(powers.values()))
        rows |= {"pl_mw": loss.real, "ql_mvar": loss.imag}
        columns = dict(zip(rows, self._std(list(rows.values())), strict=True))
        for side, terminal in terminals.items():
            kv = take(grid.circuit.base_kv, grid.circuit.ends[table, side].node)
            columns[f"i_{side}_ka"] = self._current_std(terminal) / (np.sqrt(3) * kv)
        return columns

    def _voltages(self, table: str, sides: tuple[str, ...]) -> Columns:
        columns, (angle, magnitude) = {}, self._node_std
        for side in sides:
            node = self._grid.circuit.ends[table, side].node
            columns[f"vm_{side}_pu"] = take(magnitude, node)
            columns[f"va_{side}_degree"] = take(angle, node)
        return columns

    def _current_std(self, terminal: Array) -> Array:
        return self._size_std(
            take(self._current, terminal, 0.0), self._pick(self._by_current, terminal)
        )

    def _size_std(self, phasor: Array, derivative: Sparse) -> Array:
        turned = scale_rows(derivative, np.exp(-1j * np.angle(phasor)))
        return std_of_size(np.abs(phasor), *np.square(self._std([turned.real, turned.imag])))

    def _std(self, blocks: list[Sparse]) -> list[Array]:
        rows = sp.vstack(blocks, format="csr", dtype=float)
        return np.split(np.sqrt(self._variances(rows)), len(blocks), axis=-1)

    @staticmethod
    def _pick(matrix: Sparse, rows: Array) -> Sparse:
        return sp.csr_array(selection(rows, matrix.shape[0]) @ matrix)

    @cached_property
    def _node_std(self) -> tuple[Array, Array]:
        """In degrees, and in p.u."""
        n_nodes = self._grid.n_nodes
        std = np.sqrt(self._variances(sp.eye_array(n_nodes * (1 + self._is_ac), format="csr")))
        angle, magnitude = np.split(std, [n_nodes], axis=-1)
        return np.degrees(angle), magnitude * self._grid.level if self._is_ac else 0 * angle

    # Derivatives by the state. Powers are in MVA, and currents in MVA for each p.u. of voltage.

    @cached_property
    def _by_magnitude(self) -> Sparse:
        n_nodes = self._grid.n_nodes
        rows = sp.eye_array(n_nodes, n_nodes * (1 + self._is_ac), k=n_nodes, format="csr")
        return scale_rows(rows, self._grid.level)

    @property
    def _state(self) -> Array:
        return np.append(self._angle, self._magnitude)

    @cached_property
    def _current(self) -> Array:
        if not self._is_ac:
            return self.power
        return self._grid.terminals.current(self._phasors) * self._grid.base_mva

    @cached_property
    def _by_current(self) -> Sparse:
        grid = self._grid
        if not self._is_ac:
            return sp.csr_array(grid.dc_power[0] * complex(grid.base_mva))
        return grid.terminals.current.derivative(self._state) * grid.base_mva

    @cached_property
    def _by_power(self) -> Sparse:
        if not self._is_ac:
            return self._by_current
        return self._grid.terminals.power_derivative(self._state) * self._grid.base_mva


def std_of_size(size: Array, along: Array, across: Array) -> Array:
    """Of a phasor's size, from two variances. Near zero, an error across it adds to it as well."""
    return np.sqrt(along + share_across(size, across) * across)


def share_across(size: Array, across: Array) -> Array:
    """How much of the variance across a phasor counts towards that of its size."""
    return across / (across + 4 / 3 * size**2 + 1e-300)

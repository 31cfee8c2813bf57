"""The terminals of a network of any conductors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, scale_rows, selection, take
from cvxgsp.grid.phasors import PhasorMap, Terminals
from cvxgsp.grid.wiring import NEUTRAL, Wiring


class _Block(NamedTuple):
    """Some terminals. See `Layout` for the arrays."""

    voltage: PhasorMap
    current: PhasorMap
    node: Array
    place: Array
    group: Array
    is_plain: Array


class Layout:
    """After the nodes and the branches' ends come the other pins, the ports, and pairs of nodes.

    Attributes:
        node: For each terminal, the node that it lies at.
        place: For each terminal, the node or the branch's end that stands for it on the graph. It
            is −1 for the end of an open conductor.
        group: A number that the conductors of one busbar share, or of one side of an element. It is
            −1 for any other terminal.
        is_plain: Whether its voltage is a positive multiple of its node's phasor.
        of_pin: The terminal of each pin.
        port: The terminal of each node's port.
        of_phasor: For each node, a terminal whose voltage is plain.
        to_next_phase: For each node, the terminal with its voltage ab, bc or ca over √3, or −1.
        to_neutral: For each node, the terminal with its voltage to the neutral, or else to earth.
    """

    def __init__(self, wiring: Wiring, following: Array, neutral: Array) -> None:
        """`following` and `neutral` are the nodes of each node's next phase and neutral, or −1."""
        self._wiring = wiring
        self._blocks: list[_Block] = []
        nodes = wiring.nodes
        at_pins = selection(wiring.pins.node, len(nodes))
        self._entering = nodes.voltage.mixed(wiring.pins.admittance @ at_pins)
        self._drawn = self._entering.mixed(-at_pins.T)

        every = np.arange(len(nodes))
        self._add(_Block(nodes.voltage, self._drawn, every, every, nodes.busbar, ~nodes.is_low))
        self.of_pin = self._add_pins()
        self.port = self._add_ports()
        self.of_phasor = self._add_phasors()
        is_phase = (nodes.phase >= 0) & (nodes.phase < NEUTRAL)
        self.to_next_phase = self._add_pairs(following, 1 / np.sqrt(3), has_current=False)
        to_neutral = self._add_pairs(np.where(is_phase, neutral, -1), 1.0, has_current=True)
        self.to_neutral = np.where(to_neutral < 0, every, to_neutral)

        voltage, current, *arrays = zip(*vars(self).pop("_blocks"), strict=True)
        self.terminals = Terminals.of(PhasorMap.stack(voltage), PhasorMap.stack(current))
        self.node, self.place, self.group, self.is_plain = map(np.concatenate, arrays)
        del self._entering, self._drawn

    def _add(self, block: _Block) -> Array:
        """The new terminals' numbers."""
        first = sum(len(earlier.node) for earlier in self._blocks)
        self._blocks.append(block)
        return first + np.arange(len(block.node))

    def _add_pins(self) -> Array:
        nodes = self._wiring.nodes
        pins = self._wiring.pins
        branches = self._wiring.branches
        at_ends = np.append(branches.from_pin, branches.to_pin)
        others = np.setdiff1d(np.flatnonzero(pins.side >= 0), at_ends)
        pin = np.append(at_ends, others)
        node = np.concatenate([branches.from_node, branches.to_node, pins.node[others]])
        terminal = len(nodes) + np.arange(len(pin))

        # A pin may be the end of several branches. The first of them is its terminal.
        of_pin = np.full(len(pins.node) + 1, -1)
        of_pin[pin[::-1]] = terminal[::-1]
        of_pin = of_pin[:-1]
        is_first = take(of_pin, pin, -1) == terminal
        side = take(pins.side, pin, -1)
        group = np.where(is_first, len(nodes) + side, -1)

        # A winding between two phases has one branch, which stands for both of its pins.
        of_side = np.full(pins.side.max(initial=0) + 2, -1)
        of_side[side[: len(at_ends)]] = terminal[: len(at_ends)]
        place = np.append(terminal[: len(at_ends)], of_side[pins.side[others]])
        is_plain = ~nodes.is_low[node]
        voltage = nodes.voltage[node]
        self._add(_Block(voltage, self._entering.picked(pin), node, place, group, is_plain))
        return of_pin

    def _add_ports(self) -> Array:
        """A port carries the currents of all the nodes that reach earth through it."""
        nodes = self._wiring.nodes
        port = np.arange(len(nodes))
        node = np.flatnonzero(nodes.is_return | (nodes.parent >= 0) | np.isin(port, nodes.parent))
        is_return = nodes.is_return[node]
        across = selection(node, len(nodes)) - selection(nodes.parent[node], len(nodes))
        real = nodes.voltage.mixed(scale_rows(across, 1.0 * ~is_return))
        voltage = PhasorMap(real.matrix, real.offset + is_return)
        carried = nodes.paths + nodes.paths @ selection(nodes.pool, len(nodes))
        current = self._drawn.mixed(sp.csr_array(carried.T)[node])
        port[node] = self._add_at_nodes(voltage, current, node, is_plain=False)
        return port

    def _add_phasors(self) -> Array:
        nodes = self._wiring.nodes
        terminal = np.arange(len(nodes))
        low = np.flatnonzero(nodes.is_low)
        voltage = PhasorMap.linear(selection(low, len(nodes)))
        no_current = self._drawn.picked(np.full(len(low), -1))
        terminal[low] = self._add_at_nodes(voltage, no_current, low, is_plain=True)
        return terminal

    def _add_pairs(self, other: Array, scale: float, *, has_current: bool) -> Array:
        voltages = self._wiring.nodes.voltage
        node = np.flatnonzero(other >= 0)
        between = selection(node, len(other)) - selection(other[node], len(other))
        current = self._drawn.picked(node if has_current else np.full(len(node), -1))
        terminal = np.full(len(other), -1)
        voltage = voltages.mixed(scale * between)
        terminal[node] = self._add_at_nodes(voltage, current, node, is_plain=False)
        return terminal

    def _add_at_nodes(
        self, voltage: PhasorMap, current: PhasorMap, node: Array, *, is_plain: bool
    ) -> Array:
        no_group = np.full(len(node), -1)
        return self._add(
            _Block(voltage, current, node, node, no_group, np.full(len(node), is_plain))
        )

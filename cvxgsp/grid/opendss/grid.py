"""The grid of an OpenDSS circuit."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp._checks import one_of
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.errors import InputError
from cvxgsp.grid.draws import Draws
from cvxgsp.grid.elements import PHASES
from cvxgsp.grid.model import Grid
from cvxgsp.grid.opendss import ports
from cvxgsp.grid.opendss.feeder import Feeder
from cvxgsp.grid.opendss.network import Network
from cvxgsp.grid.opendss.reading import is_circuit, read_circuit
from cvxgsp.grid.opendss.wiring import Wirer
from cvxgsp.grid.phases import PAIRS, TO_NEUTRAL, PhaseGrid


def is_feeder(net: Any) -> bool:
    return isinstance(net, Feeder | FeederGrid) or is_circuit(net)


class FeederGrid(PhaseGrid):
    """Its state is measured from the voltages at no load, with the taps and capacitors as set."""

    tables = ("bus", "line", "trafo", "trafo3w", "impedance")
    lists_legs = False
    lists_every_load = True
    turns_to_reference = False
    _network: Network
    _legs: Any
    _draws: Draws

    @keeps_warning_filters
    def __init__(
        self, net: Any, *, reference_bus: Any = None, dc_susceptance: str = "series"
    ) -> None:
        one_of("dc_susceptance", dc_susceptance, ("series", "reactance"))
        if reference_bus is not None:
            raise InputError(
                "an OpenDSS circuit takes its angles from its Vsource; leave out reference_bus"
            )
        feeder = net.net if isinstance(net, Grid) else net
        network = Network(feeder if isinstance(feeder, Feeder) else read_circuit(feeder))
        legs = ports.working_legs(network)
        chosen = ports.choose_ports(network, legs)
        wirer = Wirer(network, chosen)
        feeder = Feeder(network.feeder)
        feeder["bus"] = feeder.bus.assign(vn_kv=np.sqrt(3) * network.bus_volts / 1000)
        vars(self).update(
            _network=network,
            _legs=legs,
            _draws=ports.draws(network, legs, chosen.parent),
            no_load_angle=wirer.angle,
            ignored_taps=[],
        )
        self._wire(feeder, wirer.wiring())

    def __repr__(self) -> str:
        counts = {"buses": "bus", "lines": "line", "transformers": "trafo", "loads": "load"}
        sizes = ", ".join(f"{len(self.net[table])} {word}" for word, table in counts.items())
        return f"<Grid of an OpenDSS circuit: {sizes}>"

    def rebuilt(self, net: Any) -> Grid:
        return FeederGrid(Feeder(net, wires=replace(net.wires, solved=None)))

    def draws(self, by_phase: bool) -> Draws:
        return self._draws

    @cached_property
    def ac_power_flow(self) -> Array:
        """The voltages in V of the feeder's nodes: OpenDSS's own, or else at constant powers."""
        network = self._network
        if network.feeder.wires.solved is not None:
            return network.as_solved(network.feeder.wires.solved)
        legs = self._legs[network.is_live[self._legs.node] & self._legs.p_mw.notna()]
        rated = legs.p_mw + 1j * legs.q_mvar.fillna(0.0)
        return network.power_flow(legs.assign(va=1e6 * rated * legs.scaling))

    def solved_voltages(self) -> tuple[Array, Array]:
        network = self._network
        nodes = self.wiring.nodes
        per_unit = (self.ac_power_flow / network.base_volts)[network.is_live]
        phasors = (per_unit - nodes.offset) / nodes.level
        return np.angle(phasors), np.abs(phasors)

    @cached_property
    def stiffness(self) -> Array:
        """No branch shows the admittance of a star point, or of a floating winding to earth."""
        stiffness = super().stiffness
        roots = self.always_empty
        if len(roots):
            stiffness[roots] = abs(self.admittance[self.port[roots]]).max(axis=1).toarray().ravel()
        return stiffness

    @cached_property
    def always_empty(self) -> Array:
        return np.setdiff1d(np.flatnonzero(self.wiring.nodes.is_return), self.injectors.node)

    @property
    def further_voltages(self) -> tuple[str, ...]:
        return PAIRS + TO_NEUTRAL * self.has_neutrals

    @cached_property
    def nominal_supply(self) -> Array:  # type: ignore[override]
        """A high-leg delta of 240 V has 120, 120 and 208 V to earth, and any may set its base."""
        lowest, is_lopsided = self._lowest_level
        unloaded = 2 * lowest / np.sqrt(3)
        choices = np.array([2 / 3, 1, 2 / np.sqrt(3)])
        nearest = choices[np.abs(unloaded[:, None] - choices).argmin(axis=1)]
        return np.where(is_lopsided & (self._network.floating_part < 0), nearest, 1.0)

    @property
    def _lowest_level(self) -> tuple[Array, Array]:
        """For each bus at no load: its lowest phase to earth, and whether another is far above."""
        nodes = self.circuit.node_of_bus.reshape(3, -1)
        level = np.ma.masked_array(self.level[nodes], nodes < 0)
        lowest = level.min(axis=0).filled(1.0)
        return lowest, level.max(axis=0).filled(1.0) > assumptions.LOPSIDED * lowest

    @cached_property
    def supply_voltages(self) -> dict[str, Array]:
        """To the neutral if there is one, between phases if earth is no guide, or else to earth."""
        nodes = self.circuit.node_of_bus.reshape(3, -1)
        _, is_lopsided = self._lowest_level
        has_neutral = self.neutral_terminals("bus") >= 0
        is_floating = (self._network.floating_part >= 0) & ((nodes >= 0).sum(axis=0) > 1)
        between = is_floating | is_lopsided
        chosen = dict.fromkeys(PHASES, ~between & ~has_neutral) | dict.fromkeys(PAIRS, between)
        chosen |= dict.fromkeys(TO_NEUTRAL, ~between & has_neutral)
        return {name: buses for name, buses in chosen.items() if buses.any()}

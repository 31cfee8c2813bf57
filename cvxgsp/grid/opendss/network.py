"""A feeder's admittances under its settings, and its voltages when no load draws power."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, splu

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse, scale_rows, selection, take
from cvxgsp.errors import InputError, SolveError, listing, warn
from cvxgsp.grid.opendss.feeder import EARTH, Feeder
from cvxgsp.grid.wiring import NEUTRAL

_MOST_ROUNDS = 300
_SETTLED = 1e-10


class Network:
    """Arrays are by the feeder's nodes, energised or not.

    Attributes:
        admittance: Between the feeder's pins, in S.
        is_live: Whether a node is coupled to a source.
        unloaded: The voltages at no load, in V.
    """

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        wires = feeder.wires
        if not wires.sources:
            raise InputError("the circuit has no Vsource that is enabled; enable one")
        self.n_nodes = len(wires.nodes)
        self.source_nodes = np.concatenate([source.node for source in wires.sources])
        others = np.concatenate([source.other for source in wires.sources])
        across = self.across(self.source_nodes, others)
        behind = sp.block_diag([source.admittance for source in wires.sources], "csr")
        self._fed = across.T @ (behind @ np.concatenate([one.voltage for one in wires.sources]))

        as_read = _with_settings(feeder)
        self.admittance = scale_rows(as_read, _softening(feeder, as_read))
        at_pins = selection(wires.pins.node.to_numpy(), self.n_nodes)
        self._taken_off = sp.csr_array(at_pins.T @ (as_read - self.admittance) @ at_pins)
        elements = at_pins.T @ self.admittance @ at_pins
        self._whole = sp.csr_array(elements + across.T @ behind @ across)
        part = csgraph.connected_components(abs(self._whole), directed=False)[1]
        self.is_live = np.isin(part, part[self.source_nodes])
        self.unloaded = self._voltages(self._factors(), self._fed)

    def across(self, node: Array, other: Array) -> Sparse:
        """From the nodes' voltages to those between pairs of them."""
        return selection(node, self.n_nodes) - selection(other, self.n_nodes)

    @cached_property
    def bus_volts(self) -> Array:
        """Each bus's base, from a phase to earth. Without one, its highest voltage stands in."""
        feeder = self.feeder
        stated = 1000 * feeder.bus.vn_kv.to_numpy() / np.sqrt(3)
        highest = np.zeros(len(stated))
        np.maximum.at(highest, feeder.wires.nodes.bus, np.abs(self.unloaded))
        is_guessed = (stated == 0) & (highest > 1)
        if is_guessed.any():
            warn(
                f"bus {listing(feeder.bus.index[is_guessed])} has no base voltage, so 1 p.u. is "
                "its voltage at no load; end the script with Set VoltageBases=[...] and "
                "CalcVoltageBases"
            )
        return np.where(stated > 0, stated, np.where(is_guessed, highest, 1000.0))

    @cached_property
    def base_volts(self) -> Array:
        return self.bus_volts[self.feeder.wires.nodes.bus]

    @cached_property
    def is_high(self) -> Array:
        """Whether a node is energised, and not near earth potential."""
        return np.abs(self.unloaded) > assumptions.NEUTRAL_LEVEL * self.base_volts

    @cached_property
    def is_low(self) -> Array:
        """Whether it is near earth potential. A dead node is, if its number is not a phase's."""
        return np.where(self.is_live, ~self.is_high, self.feeder.wires.nodes.number > 3)

    @cached_property
    def phase(self) -> Array:
        """As in `Nodes`, but a dead node has the phase of its number."""
        nodes = self.feeder.wires.nodes
        number = nodes.number.to_numpy()
        phase = np.where((number <= 3) & ~self.is_low, number - 1, -1)
        neutrals = nodes[self.is_low & (number > 3)].sort_values("number").drop_duplicates("bus")
        phase[neutrals.index] = NEUTRAL
        return phase

    @cached_property
    def floating_part(self) -> Array:
        """A number that the buses share which lines join, or −1 if they have earth or a neutral."""
        feeder = self.feeder
        pins = feeder.wires.pins
        # A delta winding has a spare conductor, which is on earth but carries nothing.
        is_conducting = np.diff(self.admittance.indptr) > 1
        on_earth = pins[(pins.node == EARTH) & is_conducting & pins.side.isin(["hv", "mv", "lv"])]
        earthed = [
            feeder.ext_grid.bus,
            feeder.bus.index[feeder.wires.nodes.bus[self.phase == NEUTRAL]],
        ]
        for (table, side), own in on_earth.groupby(["table", "side"]):
            earthed.append(feeder[table][f"{side}_bus"].iloc[own.position])
        closed = [feeder[table][feeder[table].in_service] for table in ("line", "impedance")]
        tails, heads = (
            np.concatenate([feeder.bus.index.get_indexer(rows[column]) for rows in closed])
            for column in ("from_bus", "to_bus")
        )
        joined = sp.csr_array((np.ones(len(tails)), (tails, heads)), (len(feeder.bus),) * 2)
        part = csgraph.connected_components(joined, directed=False)[1]
        is_earthed = np.isin(part, part[feeder.bus.index.get_indexer(np.concatenate(earthed))])
        return np.where(is_earthed, -1, part)

    def as_solved(self, voltage: Array) -> Array:
        """OpenDSS's voltages, with the drops that the same currents give across softened lines."""
        if not self._taken_off.nnz:
            return voltage
        return voltage + self._voltages(self._factors(), self._taken_off @ voltage)

    def power_flow(self, legs: pd.DataFrame) -> Array:
        """The voltages in V, if these legs draw the constant powers in their column `va`."""
        across = self.across(legs.node.to_numpy(), legs.other.to_numpy())
        factors = self._factors()
        voltage = self.unloaded
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ROUNDS):
                drawn = across.T @ np.conj(legs.va.to_numpy() / (across @ voltage))
                before = voltage
                voltage = self._voltages(factors, self._fed - drawn)
                if (
                    np.abs(across @ (voltage - before) / (across @ before)).max(initial=0)
                    < _SETTLED
                ):
                    return voltage
        raise SolveError(
            "the circuit's own power flow did not converge; check its loads, and solve it in "
            "OpenDSS before you pass it"
        )

    def _factors(self) -> SuperLU:
        live = np.flatnonzero(self.is_live)
        try:
            return splu(sp.csc_array(self._whole[live][:, live]))
        except RuntimeError:
            raise InputError(
                "a part of the circuit has no path to earth at all, which leaves its voltages "
                "open; give its transformer a ppm_antifloat above 0"
            ) from None

    def _voltages(self, factors: SuperLU, currents: Array) -> Array:
        voltage = np.zeros(self.n_nodes, complex)
        voltage[self.is_live] = factors.solve(currents[self.is_live])
        return voltage


def _with_settings(feeder: Feeder) -> Sparse:
    wires = feeder.wires
    pins = wires.pins
    is_on = feeder.of_pins("in_service", 1.0)
    state = (is_on * feeder.of_pins("step", 1.0))[wires.entries.row]
    _refuse_unread(feeder, is_on)
    entries = wires.entries[(wires.entries.least <= state) & (state <= wires.entries.most)]
    admittance = sp.csr_array((entries.value, (entries.row, entries.column)), (len(pins),) * 2)

    middle, step, position = (
        feeder.of_pins(column, np.nan) for column in ("tap_middle", "tap_step", "tap_pos")
    )
    ratio = np.nan_to_num(pins.tap.to_numpy(float) / (middle + step * position), nan=1.0)
    ratio[np.abs(ratio - 1) < 1e-10] = 1.0
    if (ratio == 1).all():
        return admittance
    # A tap scales the winding, but not what earths it. That is the sum along the winding's pins.
    is_tapped = pins.tap.notna().to_numpy()
    earthing = is_tapped * (admittance @ is_tapped)
    scaled = scale_rows(admittance, ratio) @ sp.diags_array(ratio)
    return sp.csr_array(scaled + sp.diags_array(earthing * (1 - ratio**2)))


def _softening(feeder: Feeder, admittance: Sparse) -> Array:
    """For each pin, the factor that brings a switch's admittance down to `STIFFEST_LINE`."""
    pins = feeder.wires.pins
    kv = take(feeder.bus.vn_kv.to_numpy()[feeder.wires.nodes.bus], pins.node.to_numpy(), 0.0)
    per_unit = pd.Series(np.abs(admittance.diagonal()) * kv**2 / 3 * pins.side.isin(["from", "to"]))
    stiffest = per_unit.groupby([pins.table, pins.position]).transform("max").to_numpy()
    return 1 / np.maximum(stiffest / assumptions.STIFFEST_LINE, 1.0)


def _refuse_unread(feeder: Feeder, is_on: Array) -> None:
    """OpenDSS gives no admittances for most elements that are disabled."""
    wires = feeder.wires
    is_read = np.zeros(len(wires.pins), bool)
    is_read[wires.entries.row[wires.entries.most > 0]] = True
    pins = wires.pins.assign(is_read=is_read)[is_on > 0]
    pins = pins[feeder.of_pins("step", 1.0)[pins.index] > 0]
    is_known = pins.groupby(["table", "position"]).is_read.any()
    names = [feeder.name_of(*key) for key in is_known.index[~is_known.to_numpy(bool)]]
    if names:
        raise InputError(
            f"{listing(names)} is disabled in the circuit, so its admittances are unknown; enable "
            "it there, and take it out of service in the settings"
        )

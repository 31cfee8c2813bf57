"""Reading the elements that are admittances: lines, transformers, capacitors and reactors."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.grid.loadings import LOADED_SIDES
from cvxgsp.grid.opendss.collecting import Collector
from cvxgsp.grid.opendss.feeder import EARTH, NOWHERE

# By OpenDSS's codes: no unit, mile, 1000 ft, km, m, ft, inch, cm and mm.
_KM = (np.nan, 1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6)


def read_line(collector: Collector, name: str) -> None:
    """One that is open in every conductor counts as out of service."""
    element = collector.element
    lines = collector.circuit.Lines
    lines.Name = name
    terminals = collector.terminals()
    count = len(terminals[0])
    admittance = collector.admittance() if element.Enabled else np.zeros((2 * count, 2 * count))
    is_closed = bool(admittance.diagonal(count).any())
    from_bus, to_bus = collector.buses()
    rated_ka = _rating(element.NormalAmps)
    position = collector.add_row(
        "line",
        "Line",
        name,
        in_service=is_closed,
        from_bus=from_bus,
        to_bus=to_bus,
        length_km=0.0 if lines.IsSwitch else lines.Length * _km_per_unit(collector),
        normal_from_ka=rated_ka,
        normal_to_ka=rated_ka,
    )
    collector.add_pins("line", position, terminals, ["from", "to"])
    if is_closed:
        collector.add_block(admittance)
        return
    collector.add_block(admittance, 0, 0)
    # OpenDSS works out a geometry's matrices only for a line that is enabled.
    has_matrices = element.Enabled or not (lines.Geometry or lines.Spacing)
    if has_matrices and _exist(terminals):
        collector.add_block(_closed_line(collector, count))


def _km_per_unit(collector: Collector) -> float:
    """A line that names no unit has that of its code."""
    circuit = collector.circuit
    if circuit.Lines.Units or not circuit.Lines.LineCode:
        return _KM[circuit.Lines.Units]
    circuit.LineCodes.Name = circuit.Lines.LineCode
    return _KM[circuit.LineCodes.Units]


def _closed_line(collector: Collector, count: int) -> Array:
    lines = collector.circuit.Lines
    impedance = np.ravel(lines.Rmatrix) + 1j * np.ravel(lines.Xmatrix)
    series = np.linalg.pinv(impedance.reshape(count, count) * lines.Length)
    nanofarad = np.reshape(lines.Cmatrix, (count, count)) * lines.Length
    half = 1j * np.pi * collector.circuit.Solution.Frequency * nanofarad * 1e-9
    return np.block([[series + half, -series], [-series, series + half]])


def read_transformer(collector: Collector, name: str) -> None:
    """Its sides are its buses, the highest voltage first. So a centre-tapped service has two."""
    element = collector.element
    transformers = collector.circuit.Transformers
    transformers.Name = name
    buses = collector.buses()
    kv, kva, tap = np.zeros((3, len(buses)))
    was_active = transformers.Wdg
    for winding in range(len(buses)):
        transformers.Wdg = winding + 1
        kv[winding] = transformers.kV
        kva[winding] = transformers.kVA
        tap[winding] = transformers.Tap

    # The first winding of each side. Only the third and later ones can join an earlier side.
    leading = [w if w < 2 else buses.index(buses[w], 1) for w in range(len(buses))]
    firsts = sorted(set(leading), key=lambda winding: (-kv[winding], winding))
    if len(firsts) > 3:
        collector.refuse("has windings at more than three buses; replace it by several")
        return
    table = "trafo" if len(firsts) == 2 else "trafo3w"
    side_of = dict(zip(firsts, LOADED_SIDES[table], strict=True))
    amps = element.NormalAmps * (kva / kva[0]) * (kv[0] / kv)
    cells: dict[str, Any] = {f"{side}_bus": buses[winding] for winding, side in side_of.items()}
    cells |= {f"normal_{side}_ka": _rating(amps[winding]) for winding, side in side_of.items()}

    tapped = _tapped_winding(collector, tap)
    transformers.Name = name
    transformers.Wdg = tapped + 1
    cells |= _tap_changer(collector, tap[tapped])
    transformers.Wdg = was_active
    position = collector.add_row(table, "Transformer", name, in_service=element.Enabled, **cells)
    taps = np.where(np.arange(len(buses)) == tapped, tap, np.nan).tolist()
    sides = [side_of[winding] for winding in leading]
    collector.add_pins(table, position, collector.terminals(), sides, taps)
    if element.Enabled:
        collector.add_block(collector.admittance())


def _tapped_winding(collector: Collector, tap: Array) -> int:
    """The one that a RegControl moves, or else the one that is off its ratio, or the second."""
    element = collector.element
    controllers = [element.Controller(k + 1) for k in range(element.NumControls)]
    for controller in controllers:
        kind, _, name = controller.partition(".")
        if kind.lower() == "regcontrol":
            collector.circuit.RegControls.Name = name
            return collector.circuit.RegControls.TapWinding - 1
    return 0 if tap[0] != 1 and tap[1] == 1 else 1


def _tap_changer(collector: Collector, tap: float) -> dict[str, float]:
    """Positions count steps from the middle of the range, as a RegControl's TapNum does."""
    transformers = collector.circuit.Transformers
    count = transformers.NumTaps
    middle = (transformers.MaxTap + transformers.MinTap) / 2
    step = (transformers.MaxTap - transformers.MinTap) / count if count else 0.0
    if step <= 0:
        return {}
    position = round((tap - middle) / step, 9)
    return {
        "tap_pos": position,
        "tap_min": min(-count / 2, position),
        "tap_max": max(count / 2, position),
        "tap_middle": middle,
        "tap_step": step,
    }


def read_reactor(collector: Collector, name: str) -> None:
    is_on = collector.element.Enabled
    _add_shunt_or_series(collector, "Reactor", name, is_on, step=1, max_step=1)
    if is_on:
        collector.add_block(collector.admittance())


def read_capacitor(collector: Collector, name: str) -> None:
    """Its `step` is the number of closed steps."""
    element = collector.element
    steps, is_closed = _steps(collector)
    if element.Enabled:
        present = collector.admittance()
        size = np.abs(np.sum(steps, axis=0)).max()
        closed = np.sum([0 * present, *steps[is_closed]], axis=0)
        if np.abs(present).max() < 1e-6 * size:
            is_closed[:] = False
        elif np.abs(present - closed).max() > 1e-6 * size:  # it has a matrix, or an open phase
            steps = present[None]
            is_closed = np.ones(1, bool)
    table = _add_shunt_or_series(
        collector, "Capacitor", name, element.Enabled, step=is_closed.sum(), max_step=len(steps)
    )
    if table == "impedance":
        collector.add_block(present if element.Enabled else np.sum(steps, axis=0))
    elif _exist(collector.terminals()):
        for count, step in enumerate(np.argsort(~is_closed, kind="stable"), 1):
            collector.add_block(steps[step], count)


def _steps(collector: Collector) -> tuple[Array, Array]:
    """The admittance block of each step, and whether it is closed."""
    element = collector.element
    microfarad, resistance, reactance, states = (
        np.array(re.findall(r"[-+.\deE]+", collector.property(name)), float)
        for name in ("cuf", "r", "xl", "states")
    )
    susceptance = 2e-6 * np.pi * collector.circuit.Solution.Frequency * microfarad
    admittance = 1j * susceptance / (1 + 1j * susceptance * (resistance + 1j * reactance))
    count = element.NumConductors
    phase = np.arange(element.NumPhases)
    other = (phase + 1) % count if element.NumTerminals == 1 else phase + count
    pins = np.eye(count * element.NumTerminals)
    across = pins[phase] - pins[other]
    return admittance[:, None, None] * (across.T @ across), states > 0


def _add_shunt_or_series(
    collector: Collector, kind: str, name: str, is_on: bool, **of_shunt: int
) -> str:
    """The table that it goes into."""
    buses = collector.buses()
    terminals = collector.terminals()
    if len(set(buses)) == 1 or all(node == EARTH for node, _ in terminals[1]):
        position = collector.add_row(
            "shunt", kind, name, in_service=is_on, bus=buses[0], **of_shunt
        )
        collector.add_pins("shunt", position, terminals, [""] * len(terminals))
        return "shunt"
    position = collector.add_row(
        "impedance", kind, name, in_service=is_on, from_bus=buses[0], to_bus=buses[1]
    )
    collector.add_pins("impedance", position, terminals, ["from", "to"])
    return "impedance"


def _exist(terminals: list[list[tuple[int, int]]]) -> bool:
    return all(node != NOWHERE for terminal in terminals for node, _ in terminal)


def _rating(amps: float) -> float:
    """In kA. Zero means that there is none."""
    return amps / 1000 if amps > 0 else np.nan

"""Reading the elements that draw or supply power: loads, generators, storage and sources.

As in pandapower, `p_mw` is a rating, and `scaling` is the share of it that flows at present.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxgsp.grid.opendss.collecting import Collector, as_complex
from cvxgsp.grid.opendss.feeder import Source

_CONSTANT_POWER = 1
_HOLDS_VOLTAGE = 3  # a generator's model


def read_load(collector: Collector, name: str) -> None:
    loads = collector.circuit.Loads
    loads.Name = name
    is_delta = loads.IsDelta
    if collector.element.Enabled and not is_delta and loads.Rneut >= 0:
        is_earthed = collector.terminals()[0][-1][1] == 0
        if not is_earthed:
            collector.refuse("is earthed through Rneut; use a Reactor from its neutral to earth")
    usual = collector.circuit.Solution.LoadMult
    scaling = _share(_drawn(collector, usual * loads.kW).real, loads.kW)
    # Above its Vmaxpu, even a load of constant power becomes an impedance.
    follows_voltage = loads.Model != _CONSTANT_POWER or scaling > 1.001 * usual
    cells = {"const_z_p_percent": 100.0 * follows_voltage, "class": loads.Class}
    cells |= {"daily": loads.daily, "yearly": loads.Yearly}
    _add(collector, "load", "Load", name, loads.kW + 1j * loads.kvar, scaling, is_delta, **cells)


def read_generator(collector: Collector, name: str) -> None:
    generators = collector.circuit.Generators
    generators.Name = name
    rated = complex(generators.kW, generators.kvar)
    scaling = _share(-_drawn(collector, -rated).real, rated.real)
    if generators.Model == _HOLDS_VOLTAGE:
        rated = complex(rated.real, np.nan)
    is_delta = _is_delta(collector)
    _add(collector, "sgen", "Generator", name, rated, scaling, is_delta, type="generator")


def read_pv_system(collector: Collector, name: str) -> None:
    systems = collector.circuit.PVSystems
    systems.Name = name
    kva = systems.kVArated
    peak = min(systems.Pmpp, kva)
    present = -_drawn(collector, -complex(systems.kW, systems.kvar))
    cells = {"type": "pvsystem", "sn_mva": kva / 1000}
    rated = _rated(peak, present)
    scaling = _share(present.real, peak)
    _add(collector, "sgen", "PVSystem", name, rated, scaling, _is_delta(collector), **cells)


def read_storage(collector: Collector, name: str) -> None:
    """Its rating has the sign of its present power."""
    kw, kvar, rated_kw, kva = (
        float(collector.property(key)) for key in ("kw", "kvar", "kwrated", "kva")
    )
    present = _drawn(collector, -complex(kw, kvar))
    rated = _rated(np.copysign(rated_kw, present.real), present)
    scaling = _share(present.real, rated.real)
    cells = {"sn_mva": max(kva, rated_kw) / 1000}
    _add(collector, "storage", "Storage", name, rated, scaling, _is_delta(collector), **cells)


def read_source(collector: Collector, name: str) -> None:
    element = collector.element
    if not element.Enabled:
        return
    sources = collector.circuit.Vsources
    sources.Name = name
    count = element.NumPhases
    sequence = collector.property("sequence").lower()
    if count > 3 or sequence.startswith("z"):
        collector.refuse("has more than three phases, or only a zero sequence; replace it")
    if not np.isclose(sources.Frequency, collector.circuit.Solution.Frequency):
        collector.refuse("has another frequency than the circuit; set DefaultBaseFrequency first")
    way = 1 if sequence.startswith("n") else -1
    angles = np.radians(sources.AngleDeg) + way * 2 * np.pi * np.arange(count) / count
    volts = 1000 * sources.pu * sources.BasekV / (2 * np.sin(np.pi / count) if count > 1 else 1)
    node, other = np.array(collector.terminals())[..., 0]
    admittance = collector.admittance()[:count, :count]
    collector.sources.append(Source(node, other, volts * np.exp(1j * angles), admittance))
    cells = {"bus": collector.buses()[0], "scaling": 1.0, "vm_pu": sources.pu}
    position = collector.add_row("ext_grid", "Vsource", name, in_service=True, **cells)
    collector.add_legs("ext_grid", position, list(zip(node, other, strict=True)), volts)


def _add(
    collector: Collector,
    table: str,
    kind: str,
    name: str,
    rated_kva: complex,
    scaling: float,
    is_delta: bool,
    **cells: Any,
) -> None:
    element = collector.element
    cells |= {"p_mw": rated_kva.real / 1000, "q_mvar": rated_kva.imag / 1000, "scaling": scaling}
    is_on = element.Enabled and not _is_open(collector)
    position = collector.add_row(
        table, kind, name, in_service=is_on, bus=collector.buses()[0], **cells
    )
    if is_on:
        nodes = [node for node, _ in collector.terminals()[0]]
        phases = range(element.NumPhases)
        others = [nodes[(k + 1) % len(nodes)] if is_delta else nodes[-1] for k in phases]
        volts = 1000 * float(collector.property("kv"))
        volts /= 1 if is_delta or len(phases) == 1 else np.sqrt(3)
        collector.add_legs(table, position, list(zip(nodes, others, strict=False)), volts)


def _is_open(collector: Collector) -> bool:
    element = collector.element
    if not element.IsOpen(1, 0):
        return False
    if not all(element.IsOpen(1, phase + 1) for phase in range(element.NumPhases)):
        collector.refuse("is open in only some of its phases; define one element for each phase")
    return True


def _drawn(collector: Collector, unsolved: complex) -> complex:
    """In kVA. Without a solution, it is taken to be as given."""
    if collector.is_solved and collector.element.Enabled:
        return complex(as_complex(collector.element.TotalPowers)[0])
    return unsolved


def _rated(rated_kw: float, present: complex) -> complex:
    """With the present power factor, unless too little flows to show one."""
    is_running = abs(present.real) > 0.05 * abs(rated_kw)
    return complex(rated_kw, rated_kw * present.imag / present.real if is_running else present.imag)


def _share(present: float, rated: float) -> float:
    return present / rated if rated else 1.0


def _is_delta(collector: Collector) -> bool:
    return collector.property("conn").lower() in ("delta", "ll")

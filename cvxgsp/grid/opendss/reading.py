"""Reading a circuit that OpenDSS has compiled. Nothing in it is changed, and nothing is solved."""

from __future__ import annotations

from collections import Counter
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, faults_error, listing
from cvxgsp.grid.opendss import branches, converters
from cvxgsp.grid.opendss.collecting import Collector, as_complex
from cvxgsp.grid.opendss.feeder import Feeder

_READERS = {
    "vsource": converters.read_source,
    "line": branches.read_line,
    "transformer": branches.read_transformer,
    "capacitor": branches.read_capacitor,
    "reactor": branches.read_reactor,
    "load": converters.read_load,
    "generator": converters.read_generator,
    "pvsystem": converters.read_pv_system,
    "storage": converters.read_storage,
}
# They carry no current. What they have done to the others is read from those.
_WATCHERS = {
    *("regcontrol", "capcontrol", "swtcontrol", "invcontrol", "expcontrol", "espvlcontrol"),
    *("storagecontroller", "gendispatcher", "upfccontrol", "relay", "recloser", "fuse"),
    *("monitor", "energymeter", "sensor"),
}
_WHOLE_MATRIX = 2


def is_circuit(given: Any) -> bool:
    """Whether it is an engine or a circuit of dss-python, or of OpenDSSDirect.py."""
    module = given.__name__ if isinstance(given, ModuleType) else type(given).__module__
    return module.partition(".")[0] in ("dss", "opendssdirect", "altdss")


def read_circuit(given: Any) -> Feeder:
    circuit = _circuit_of(given)
    try:
        return _read(circuit)
    except InputError:
        raise
    except Exception as error:
        if type(error).__name__ != "DSSException":
            raise
        raise InputError(
            f"OpenDSS cannot describe the circuit ({error}); compile and solve it first"
        ) from None


def _circuit_of(given: Any) -> Any:
    if hasattr(given, "to_dss_python"):
        given = given.to_dss_python()
    elif type(given).__module__ == "opendssdirect.Circuit":
        from dss import IDSS

        given = IDSS._get_instance(ctx=given._api_util.ctx, api_util=given._api_util)
    circuit = getattr(given, "ActiveCircuit", given)
    if not hasattr(circuit, "ActiveCktElement"):
        raise InputError(
            f"a {type(given).__name__} is no OpenDSS circuit; pass the engine or its ActiveCircuit"
        )
    return circuit


def _read(circuit: Any) -> Feeder:
    solution = circuit.Solution
    is_solved = solution.Converged and not solution.SystemYChanged
    if solution.SystemYChanged:
        solution.BuildYMatrix(_WHOLE_MATRIX, 1)  # as a solve would, so that no matrix is stale
    was_active = circuit.ActiveCktElement.Name
    collector = Collector(circuit, _buses(circuit), is_solved)
    unknown = []
    for name in circuit.AllElementNames:
        kind, _, label = name.partition(".")
        if kind.lower() in _WATCHERS:
            continue
        circuit.SetActiveElement(name)
        if kind.lower() in _READERS:
            _READERS[kind.lower()](collector, label.lower())
        elif circuit.ActiveCktElement.Enabled:
            unknown.append(name)
    circuit.SetActiveElement(was_active)
    faults = [*_of_unknown_kinds(unknown), *collector.faults]
    if faults:
        raise faults_error("the circuit", faults)
    return collector.feeder(as_complex(circuit.YNodeVarray) if is_solved else None)


def _of_unknown_kinds(names: list[str]) -> list[str]:
    kinds = Counter(name.partition(".")[0] for name in names)
    return [
        f"{listing([name for name in names if name.startswith(f'{kind}.')])} is of the class "
        f"{kind}, which cvxgsp does not model; disable it, or replace it by lines, transformers, "
        "reactors, capacitors, loads, generators, PV systems or storage"
        for kind in kinds
    ]


def _buses(circuit: Any) -> pd.DataFrame:
    names = [name.lower() for name in circuit.AllBusNames]
    bus = circuit.ActiveBus
    base_kv: Array = np.zeros(len(names))
    points = []
    for position in range(len(names)):
        circuit.SetActiveBusi(position)
        base_kv[position] = bus.kVBase
        points.append({"coordinates": (bus.x, bus.y)} if bus.Coorddefined else None)
    columns = {"name": names, "vn_kv": np.sqrt(3) * base_kv, "in_service": True, "geo": points}
    return pd.DataFrame(columns, pd.Index(names, dtype=object))

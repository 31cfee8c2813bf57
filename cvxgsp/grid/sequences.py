"""pandapower's three sequence networks, as `runpp_3ph` builds them. Like `adapter`, it uses
pandapower's internals, and only ever changes copies."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import _add_pf_options, _add_ppc_options
from pandapower.build_bus import _add_ext_grid_sc_impedance
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_bus
from pandapower.pypower.makeYbus import branch_vectors

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, SolveError, faults_error, listing, warn
from cvxgsp.grid import elements
from cvxgsp.grid.adapter import circuit_of, private_copy, quiet
from cvxgsp.grid.circuit import Circuit
from cvxgsp.grid.corrections import correct_taps, correct_zero_sequence
from cvxgsp.grid.wiring import TO_PHASES

_NEEDED = {
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": (
        "vector_group",
        "vk0_percent",
        "vkr0_percent",
        "mag0_percent",
        "mag0_rx",
        "si0_hv_partial",
    ),
    "impedance": ("rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu"),
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
}
_VECTOR_GROUPS = ("dyn", "ynyn", "yzn")
_NOT_MODELLED = ("trafo3w", "xward", "svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "dcline")


class Sequences(NamedTuple):
    """Arrays are by sequence first. Per unit, with `sn_mva` as the base of one phase's power.

    Attributes:
        circuit: The positive sequence.
        source: The admittance of the external grid at each node, which is no part of `shunt`.
    """

    circuit: Circuit
    two_port: Array
    shunt: Array
    source: Array


def compile_sequences(net: Any) -> Sequences:
    _refuse_unusable(net)
    scratch = _prepared(net)
    try:
        with quiet():
            scratch._options = {}
            _set_options(scratch)
            whole, positive = _pd2ppc(scratch, sequence=1)
            circuit = circuit_of(scratch, whole, positive)
            negative = _pd2ppc(scratch, sequence=2)[1]
            own = _shunts(negative)
            _add_ext_grid_sc_impedance(scratch, negative)
            zero = _pd2ppc(scratch, sequence=0)[1]
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"pandapower cannot build a three-phase model of this net ({type(error).__name__}: "
            f"{error}); it must be one that runpp_3ph takes"
        ) from error
    ports = [
        branch_vectors(ppc["branch"], len(ppc["branch"])) for ppc in (zero, positive, negative)
    ]
    # pandapower keeps an external grid's admittance among the shunts of its node.
    source = np.array([_shunts(zero) - own, 0 * own, _shunts(negative) - own])
    source *= _shunts(negative) != own
    shunt = np.array([_shunts(zero) - source[0], _shunts(positive), own])
    return Sequences(circuit, np.array(ports)[:, [1, 2, 3, 0]], shunt, source)


def run_power_flow_3ph(net: Any) -> Any:
    solved = _prepared(net)
    for table in ("load", "sgen", *elements.ASYMMETRIC, "storage", "motor", "ward"):
        rows = net[table][net[table].in_service.to_numpy(bool)]
        is_taken = table not in ("storage", "motor", "ward") and rows.type.isin(["wye", "delta"])
        if len(left_out := rows.index[~np.broadcast_to(is_taken, len(rows))]):
            warn(
                f"runpp_3ph leaves out {table} {listing(left_out)}; it takes only loads and static "
                "generators whose type is wye or delta"
            )
    try:
        with quiet():
            pp.runpp_3ph(solved, numba=False, max_iteration=100)
    except Exception as error:
        raise SolveError(
            f"the net's own three-phase power flow failed ({error}); check its loads"
        ) from error
    # It also reports convergence where every voltage has become NaN.
    voltages = solved.res_bus_3ph.vm_a_pu[solved.res_bus_3ph.index.isin(solved.ext_grid.bus)]
    if not solved.converged or voltages.isna().all():
        raise SolveError("the net's own three-phase power flow did not converge; check its loads")
    return solved


def phase_voltages(solved: Any, n_nodes: int) -> Array:
    """The phasors that `run_power_flow_3ph` found, by phase and node."""
    buses = np.array([solved[f"_ppc{sequence}"]["bus"][:n_nodes].real for sequence in range(3)])
    return TO_PHASES @ (buses[..., idx_bus.VM] * np.exp(1j * np.radians(buses[..., idx_bus.VA])))


def _set_options(net: Any) -> None:
    chosen = net.user_pf_options
    _add_ppc_options(
        net,
        calculate_voltage_angles=elements.has_angles(net),
        trafo_model="t",
        check_connectivity=True,
        mode="pf_3ph",
        switch_rx_ratio=chosen.get("switch_rx_ratio", 2.0),
        init_vm_pu="flat",
        init_va_degree="flat",
        enforce_p_lims=False,
        enforce_q_lims=False,
        recycle=None,
        voltage_depend_loads=False,
        neglect_open_switch_branches=chosen.get("neglect_open_switch_branches", False),
        consider_line_temperature=chosen.get("consider_line_temperature", False),
    )
    _add_pf_options(net, 1e-8, "current", False, True, "nr", 30)


def _prepared(net: Any) -> Any:
    own = private_copy(net)
    for table in own.keys() & _NOT_MODELLED:
        own[table] = own[table].iloc[:0]
    if "vector_group" in own.trafo:
        own.trafo["vector_group"] = _vector_groups(own.trafo).windings
    correct_taps(own)
    correct_zero_sequence(own)
    return own


def _vector_groups(trafo: pd.DataFrame) -> pd.DataFrame:
    """Dyn5 as the `windings` Dyn and the `clock` 5. Either is NaN where it is not given."""
    groups = trafo.reindex(columns=["vector_group"]).vector_group.dropna().astype(str)
    parts = groups.str.extract(r"(?s)^\s*(?P<windings>.*?)[\s-]*(?P<clock>[0-9]*)\s*$")
    return parts.assign(clock=pd.to_numeric(parts.clock, errors="coerce")).reindex(trafo.index)


def _shunts(ppc: dict[str, Any]) -> Array:
    return (ppc["bus"][:, idx_bus.GS] + 1j * ppc["bus"][:, idx_bus.BS]) / ppc["baseMVA"]


def _refuse_unusable(net: Any) -> None:
    def in_service(table: str) -> pd.DataFrame:
        return net[table][net[table].in_service.to_numpy(bool)]

    faults = []
    for table, needed in _NEEDED.items():
        lacking = in_service(table).reindex(columns=needed).isna()
        if lacking.any(axis=None):
            which, columns = lacking.index[lacking.any(axis=1)], lacking.columns[lacking.any()]
            faults.append(f"{table} {listing(which)} has no {listing(columns)}; fill them in")
    trafo = in_service("trafo")
    groups = _vector_groups(trafo)
    others = groups.windings.dropna()
    if len(others := others[~others.astype(str).str.lower().isin(_VECTOR_GROUPS)]):
        faults.append(
            f"trafo {listing(others.index)} has the vector_group {listing(others.unique())}; the "
            "model takes Dyn, YNyn and Yzn, with or without a clock number"
        )
    apart = (trafo.shift_degree - 30 * groups.clock + 180) % 360 - 180
    faults += [
        f"trafo {label} has the vector_group {trafo.vector_group[label]}, which shifts by "
        f"{30 * groups.clock[label]:g} degrees, but its shift_degree is "
        f"{trafo.shift_degree[label]:g}; correct one of them"
        for label in trafo.index[apart.abs() > 1e-3]
    ]
    faults += [
        f"{table} {listing(in_service(table).index)} has no three-phase model; replace it"
        for table in _NOT_MODELLED
        if table in net and len(in_service(table))
    ]
    if not len(in_service("ext_grid")):
        faults.append("no ext_grid is in service; add one, with its short-circuit data")
    if faults:
        raise faults_error("for model='3ph', the net", faults)

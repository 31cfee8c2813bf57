"""The balanced model, through pandapower's internals. It only ever changes copies."""

from __future__ import annotations

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import _init_runse_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import branch_vectors

from cvxgsp._arrays import Array, take
from cvxgsp.errors import InputError, SolveError, listing, warn
from cvxgsp.grid import elements
from cvxgsp.grid.circuit import SIDES, Circuit, Ends
from cvxgsp.grid.corrections import correct_taps

_MODEL_OPTIONS = (
    *("trafo_model", "trafo3w_losses", "switch_rx_ratio"),
    *("consider_line_temperature", "neglect_open_switch_branches"),
)
# Their controls are unknown to an estimator, so they count as unknown bus powers.
_CONVERTERS = ("svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")
_KNOWN_TABLES = {*SIDES, *elements.POWER_SIGN, "shunt", "tcsc"}


def private_copy(net: Any) -> Any:
    """A net with its own tables, so that neither side sees the other's later changes."""
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(
            f"net must be a pandapower net or a Grid; got {type(net).__name__}. "
            "cvxgsp.load_network reads a file or a case name"
        )
    own = copy.copy(net)
    for name, content in net.items():
        if isinstance(content, pd.DataFrame):
            # Controllers hold user objects, which need not pickle.
            rows = content.iloc[:0] if name == "controller" else content
            own[name] = rows.copy(deep=len(rows) > 0)  # most tables are empty, and slow to copy
    for name in ("profiles", "output_writer"):
        own.pop(name, None)
    own["user_pf_options"] = dict(net.get("user_pf_options", {}))
    own["_pd2ppc_lookups"] = dict.fromkeys(net.get("_pd2ppc_lookups") or ())
    own["_ppc"] = None
    return own


def compile_circuit(net: Any, extra_slack: int | None) -> Circuit:
    """Have pandapower build its per-unit model. `extra_slack` is a bus to count as energised."""
    _refuse_unusable(net)
    scratch = copy.copy(net)
    correct_taps(scratch)
    scratch["_pd2ppc_lookups"] = dict(net["_pd2ppc_lookups"])
    for name in net.keys() & _CONVERTERS:
        scratch[name] = net[name].iloc[:0]
    slacks = elements.forming_converters(net).tolist() + [[extra_slack, 1]] * (
        extra_slack is not None
    )
    for bus, vm_pu in slacks:
        scratch["ext_grid"] = scratch.ext_grid.copy()
        pp.create_ext_grid(scratch, int(bus), vm_pu)
    try:
        with quiet():
            _init_runse_options(scratch, "flat", "flat", elements.has_angles(net))
            chosen = {key: net.user_pf_options.get(key) for key in _MODEL_OPTIONS}
            scratch._options.update({k: v for k, v in chosen.items() if v is not None}, numba=False)
            whole, live = _pd2ppc(scratch)
    except Exception as error:
        raise InputError(
            f"pandapower cannot build a model of this net ({type(error).__name__}: {error}); "
            "pandapower.diagnostic helps to find the element at fault"
        ) from error
    return _with_charging(net, circuit_of(scratch, whole, live))


def _with_charging(net: Any, circuit: Circuit) -> Circuit:
    """Move the shunts that stand for a transformer's charging from its nodes into its branch."""
    if elements.CHARGING_OF in net.shunt:
        admittance = elements.shunt_powers(net, charging=True).conj() / net.sn_mva
        trafo = net.trafo.index.get_indexer(net.shunt[elements.CHARGING_OF])
        for side, entry in (("hv", 0), ("lv", 3)):
            ends, bus = circuit.ends["trafo", side], net.trafo[f"{side}_bus"].to_numpy()
            here = (take(bus, trafo) == net.shunt.bus) & (take(ends.terminal, trafo, -1) >= 0)
            branch = (ends.terminal[trafo[here]] - len(circuit.shunt)) % len(circuit.tap)
            np.add.at(circuit.two_port[entry], branch, admittance[here])
            np.add.at(circuit.shunt, ends.node[trafo[here]], -admittance[here])
    return circuit


def run_power_flow(net: Any, model: str) -> Any:
    """A copy of the net with its power flow solved."""
    solved = private_copy(net)
    correct_taps(solved)
    try:
        with quiet():
            if model == "dc":
                pp.rundcpp(solved, numba=False)
            else:
                _run_ac(solved)
    except Exception as error:
        raise SolveError(
            f"the net's own power flow failed ({error}); check its loads and generators, or "
            "pandapower.diagnostic"
        ) from error
    return solved


def _run_ac(net: Any) -> None:
    run = partial(pp.runpp, net, calculate_voltage_angles=True, numba=False, max_iteration=30)
    stored = net.res_bus.reindex(net.bus.index)
    try:
        run()
    except pp.LoadflowNotConverged:
        # Very wide grids converge only from nearby, and their files bring such a start.
        if stored.vm_pu.isna().all():
            raise
        run(init_vm_pu=stored.vm_pu.fillna(1.0), init_va_degree=stored.va_degree.fillna(0.0))


def solved_voltages(solved: Any, circuit: Circuit) -> tuple[Array, Array]:
    """The angle and magnitude that `run_power_flow` found at each node of the circuit."""
    # The power flow numbers its nodes in its own way, so match them by bus and by branch end.
    lookups, bus = solved._pd2ppc_lookups, solved._ppc["bus"]
    theirs = np.zeros(len(circuit.base_kv) + 1, int)
    theirs[circuit.node_of_bus] = lookups["bus"][solved.bus.index.to_numpy()]
    for table in ("line", "trafo", "trafo3w", "xward"):
        first, _ = lookups["branch"].get(table, (0, 0))
        for side, (winding, end) in SIDES[table].items():
            rows = first + winding * len(solved[table]) + np.arange(len(solved[table]))
            theirs[circuit.ends[table, side].node] = solved._ppc["branch"][rows, end].real
    return np.radians(bus[theirs[:-1], idx_bus.VA]), bus[theirs[:-1], idx_bus.VM]


@contextmanager
def quiet() -> Iterator[None]:
    """Hide notices about pandapower's own code, formats and speed, which users need not act on."""

    def is_not_about_numba(record: logging.LogRecord) -> bool:
        return "numba" not in str(record.msg)  # rundcpp advertises it even with numba=False

    logger = logging.getLogger("pandapower.auxiliary")
    logger.addFilter(is_not_about_numba)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.simplefilter("ignore", FutureWarning)
            yield
    finally:
        logger.removeFilter(is_not_about_numba)


def _refuse_unusable(net: Any) -> None:
    if net.bus.empty or not net.bus.index.is_unique:
        raise InputError("net.bus must have at least one bus, and no index twice")
    for name, table in net.items():
        is_other = isinstance(table, pd.DataFrame) and len(table) and name not in _KNOWN_TABLES
        if is_other and _is_connected(table) and not name.startswith(("_", "res_")):
            raise InputError(
                f"net.{name} has elements in service of a kind that cvxgsp does not know; replace "
                "them by loads, generators or impedances, or take the table out of the net"
            )
    if net.user_pf_options.get("tdpf"):
        warn(
            "the option tdpf makes resistances follow the currents, which the estimate does not; "
            "set the lines' temperatures, and consider_line_temperature"
        )
    if net.tcsc.in_service.any():
        raise InputError(
            f"tcsc {listing(net.tcsc.index[net.tcsc.in_service])} has a reactance that its "
            "control sets; replace it by an impedance element with the present value"
        )


def _is_connected(table: pd.DataFrame) -> bool:
    at_buses = not {"bus", "from_bus", "hv_bus"}.isdisjoint(table.columns)
    return at_buses and "in_service" in table and bool(table.in_service.any())


def circuit_of(net: Any, whole: dict[str, Any], live: dict[str, Any]) -> Circuit:
    bus, branch = live["bus"], live["branch"]
    n_nodes, n_branches = len(bus), len(branch)
    energised = live["internal"]["branch_is"]
    live_branch = np.where(energised, np.cumsum(energised) - 1, -1)
    end_nodes = whole["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int)
    end_nodes[end_nodes >= n_nodes] = -1
    impedance = whole["branch"][:, idx_brch.BR_R] + 1j * whole["branch"][:, idx_brch.BR_X]
    unusable = energised & ~(np.isfinite(whole["branch"][:, :5]).all(axis=1) & (impedance != 0))

    ends = {}
    for table, sides in SIDES.items():
        first, last = net._pd2ppc_lookups["branch"].get(table, (0, 0))
        for side, (winding, end) in sides.items():
            rows = first + winding * len(net[table]) + np.arange(len(net[table]))
            if table == "switch":  # only closed bus switches with an impedance are branches
                rows[:] = -1
                rows[np.flatnonzero(net._impedance_bb_switches)] = np.arange(first, last)
            if (faulty := take(unusable, rows, False)).any():
                raise InputError(
                    f"{table} {listing(net[table].index[faulty])} has a zero or missing "
                    "impedance; fill in its parameters, or replace it by a closed bus switch"
                )
            position = take(live_branch, rows, -1)
            terminal = np.where(position < 0, -1, n_nodes + end * n_branches + position)
            ends[table, side] = Ends(take(end_nodes[:, end], rows, -1), terminal)

    node_of_bus = net._pd2ppc_lookups["bus"][net.bus.index.to_numpy()]
    y_tt, y_ff, y_ft, y_tf = branch_vectors(branch, n_branches)
    tap = branch[:, idx_brch.TAP].real
    return Circuit(
        node_of_bus=np.where(node_of_bus < n_nodes, node_of_bus, -1),
        base_kv=bus[:, idx_bus.BASE_KV].copy(),
        shunt=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / net.sn_mva,
        from_node=end_nodes[energised, 0],
        to_node=end_nodes[energised, 1],
        impedance=impedance[energised],
        tap=np.where(tap == 0, 1.0, tap),
        shift=np.radians(branch[:, idx_brch.SHIFT].real),
        two_port=np.array([y_ff, y_ft, y_tf, y_tt]),
        ends=ends,
    )

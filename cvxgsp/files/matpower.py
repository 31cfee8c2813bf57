"""MATPOWER case files, read as data. No statement in them is ever run."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
import scipy.io
from pandapower.converter.pypower import from_ppc
from pandapower.pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BASE_KV, BUS_I, BUS_TYPE, NONE, PQ, PV, REF, VA, VM
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, VG

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, listing
from cvxgsp.files.matlab import NEEDED, read_script
from cvxgsp.grid.elements import CHARGING_OF, SHIFTED


def read_matpower(path: Path, numbering: str | None) -> Any:
    """The voltages stored in the file are in `res_bus`, as a start for the power flow."""
    case = read_script(path) if path.suffix.lower() == ".m" else _read_workspace(path)
    bus, gen, branch = (np.array(case[name], float, ndmin=2) for name in NEEDED[1:])
    ends = _rows_of(path, bus, branch[:, [F_BUS, T_BUS]], "branch")
    _settle_bus_types(bus, gen, branch, _rows_of(path, bus, gen[:, GEN_BUS], "gen"), ends)
    if numbering != "file":
        bus[:, BUS_I] -= 1
        gen[:, GEN_BUS] -= 1
        branch[:, [F_BUS, T_BUS]] -= 1
    branch[branch[:, TAP] == 0, TAP] = 1
    # Old cases leave the voltage level out. Per-unit results do not depend on it.
    bus[bus[:, BASE_KV] == 0, BASE_KV] = 1
    # pandapower has a bus's first generator hold the voltage, and MATPOWER takes the setpoint of
    # the last one that is running.
    gen = gen[np.argsort(gen[:, GEN_STATUS] <= 0, kind="stable")]
    running = gen[: np.count_nonzero(gen[:, GEN_STATUS] > 0)]
    running[:, VG] = pd.Series(running[:, VG]).groupby(running[:, GEN_BUS]).transform("last")

    base_mva = float(np.squeeze(case["baseMVA"]))
    is_trafo = (branch[:, TAP] != 1) | (branch[:, SHIFT] != 0)
    kv = bus[ends, BASE_KV]
    _turn_round(branch, is_trafo & (kv[:, 0] < kv[:, 1]))
    trafos = branch[is_trafo]
    branch[is_trafo & (branch[:, BR_B] > 0), BR_B] = 0
    net = from_ppc({"version": "2", "baseMVA": base_mva, "bus": bus, "gen": gen, "branch": branch})
    _add_charging(net, trafos)
    net.impedance["in_service"] = branch[~is_trafo & (kv[:, 0] != kv[:, 1]), BR_STATUS] > 0
    net.user_pf_options["trafo_model"] = "pi"
    stored = pd.DataFrame({"vm_pu": bus[:, VM], "va_degree": bus[:, VA]}, net.bus.index)
    net.res_bus = stored.reindex(columns=net.res_bus.columns)
    if np.size(names := case.get("bus_name", [])) == len(bus):
        net.bus["name"] = [str(name) for name in np.ravel(names)]
    net[SHIFTED] = numbering is None
    return net


def _rows_of(path: Path, bus: Array, numbers: Array, table: str) -> Array:
    known = pd.Index(bus[:, BUS_I])
    if not known.is_unique:
        twice = listing(known[known.duplicated()].astype(int))
        raise InputError(f"{path}: mpc.bus has bus {twice} twice; give each its own number")
    rows = known.get_indexer(numbers.ravel())
    if (rows < 0).any():
        unknown = listing([f"{number:g}" for number in np.unique(numbers.ravel()[rows < 0])])
        raise InputError(f"{path}: mpc.{table} names bus {unknown}, which mpc.bus lacks; add it")
    return rows.reshape(numbers.shape)


def _settle_bus_types(bus: Array, gen: Array, branch: Array, at: Array, ends: Array) -> None:
    """As MATPOWER's ext2int and bustypes do."""
    kind = bus[:, BUS_TYPE]
    gen[kind[at] == NONE, GEN_STATUS] = 0
    branch[(kind[ends] == NONE).any(axis=1), BR_STATUS] = 0
    running = np.isin(np.arange(len(bus)), at[gen[:, GEN_STATUS] > 0])
    kind[(kind == REF) & ~running] = PQ
    if not (kind == REF).any():
        kind[np.flatnonzero((kind == PV) & running)[:1]] = REF


def _add_charging(net: Any, trafos: Array) -> None:
    """pandapower's transformers can only be inductive, so it gets marked shunts at their ends."""
    rows = np.flatnonzero((trafos[:, BR_B] > 0) & (trafos[:, BR_STATUS] > 0))
    if len(rows):
        half = trafos[rows, BR_B] / 2 * net.sn_mva
        buses = trafos[rows][:, [F_BUS, T_BUS]].T.ravel().astype(int)
        added = pp.create_shunts(net, buses, -np.append(half / trafos[rows, TAP] ** 2, half))
        net.shunt[CHARGING_OF] = pd.Series(np.tile(net.trafo.index[rows], 2), added, float)


def _turn_round(branch: Array, rows: Array) -> None:
    """The same two-ports from their other end, as pandapower puts every tap on the high side."""
    tap = branch[rows, TAP]
    branch[rows, :2] = branch[rows, 1::-1]
    for column, factor in {BR_R: tap**2, BR_X: tap**2, BR_B: tap**-2, TAP: tap**-2}.items():
        branch[rows, column] *= factor
    branch[rows, SHIFT] *= -1


def _read_workspace(path: Path) -> dict[str, Any]:
    variables = scipy.io.loadmat(path, simplify_cells=True)
    for candidate in (variables, *variables.values()):
        if isinstance(candidate, dict) and {*NEEDED} <= candidate.keys():
            return candidate
    raise InputError(f"{path} holds no struct with baseMVA, bus, gen and branch; use savecase")

"""MATPOWER case files, read as data. No statement in them is ever run."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
from pandapower.converter.pypower import from_ppc
from pandapower.pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_I, VA, VM
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError
from cvxgsp.files.text import decode

_MATRICES = ("bus", "gen", "branch")


def read_matpower(path: Path) -> Any:
    """A net whose bus labels are the file's bus numbers less one, as pandapower has them.

    The voltages stored in the file are in `res_bus`, as a start for the power flow.
    """
    case = _read_script(path) if path.suffix.lower() == ".m" else _read_workspace(path)
    bus, gen, branch = (np.array(case[name], float, ndmin=2) for name in _MATRICES)
    bus[:, BUS_I] -= 1
    gen[:, GEN_BUS] -= 1
    branch[:, [F_BUS, T_BUS]] -= 1
    branch[branch[:, TAP] == 0, TAP] = 1
    # Old cases leave the voltage level out. Per-unit results do not depend on it.
    bus[bus[:, BASE_KV] == 0, BASE_KV] = 1
    # Only the first generator listed at a bus gets to hold its voltage.
    gen = gen[np.argsort(gen[:, GEN_STATUS] <= 0, kind="stable")]
    base_mva = float(case["baseMVA"])
    ends = pd.Index(bus[:, BUS_I]).get_indexer(branch[:, :2].ravel()).reshape(-1, 2)
    is_trafo = (branch[:, TAP] != 1) | (branch[:, SHIFT] != 0)
    _charging_to_shunts(bus, branch, ends, is_trafo, base_mva)
    kv = bus[ends, BASE_KV]
    _turn_round(branch, is_trafo & (kv[:, 0] < kv[:, 1]))

    net = from_ppc({"version": "2", "baseMVA": base_mva, "bus": bus, "gen": gen, "branch": branch})
    net.impedance["in_service"] = branch[~is_trafo & (kv[:, 0] != kv[:, 1]), BR_STATUS] > 0
    net.user_pf_options["trafo_model"] = "pi"
    stored = pd.DataFrame({"vm_pu": bus[:, VM], "va_degree": bus[:, VA]}, net.bus.index)
    net.res_bus = stored.reindex(columns=net.res_bus.columns)
    return net


def _charging_to_shunts(
    bus: Array, branch: Array, ends: Array, is_trafo: Array, base_mva: float
) -> None:
    """pandapower's transformers can only be inductive."""
    rows = is_trafo & (branch[:, BR_B] > 0)
    half = branch[rows, BR_B] / 2 * base_mva * (branch[rows, BR_STATUS] > 0)
    np.add.at(bus[:, BS], ends[rows], np.column_stack([half / branch[rows, TAP] ** 2, half]))
    branch[rows, BR_B] = 0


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
        if isinstance(candidate, dict) and {"baseMVA", *_MATRICES} <= candidate.keys():
            return candidate
    raise InputError(f"{path} holds no struct with baseMVA, bus, gen and branch; use savecase")


def _read_script(path: Path) -> dict[str, Any]:
    code = re.sub(r"%[^\n]*", "", decode(path))
    code = re.sub(r"\.\.\.[^\n]*\n", " ", code)
    if changed := re.search(r"^[ \t]*\w+\.(bus|gen|branch)\s*\([^=\n]*=", code, re.MULTILINE):
        raise InputError(
            f"{path} changes its {changed[1]} matrix by MATLAB statements, which are not run; "
            "load it in MATPOWER and write it out with savecase"
        )
    base = re.search(r"\bbaseMVA\s*=\s*([-+.\deE]+)\s*[;\r\n]", code)
    if base is None:
        raise InputError(f"{path} sets no plain number as mpc.baseMVA; is it a MATPOWER case?")
    return {"baseMVA": base[1]} | {name: _matrix(path, code, name) for name in _MATRICES}


def _matrix(path: Path, code: str, name: str) -> Array:
    found = re.search(rf"\b{name}\s*=\s*\[([^\]]*)\]", code)
    if found is None:
        raise InputError(f"{path} has no complete mpc.{name} matrix; is it a MATPOWER case?")
    rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", found[1])]
    try:
        return np.array([row for row in rows if row], float)
    except ValueError as error:
        raise InputError(
            f"{path}: mpc.{name} is not a plain matrix of numbers ({error}); "
            "write the case out with MATPOWER's savecase"
        ) from None

"""MATPOWER case files, read as data. No statement in them is ever run."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from pandapower.converter.pypower import from_ppc

from cvxgsp._arrays import Array
from cvxgsp._text import decode
from cvxgsp.errors import InputError

_MATRICES = ("bus", "gen", "branch")
_BASE_KV, _TAP = 9, 8


def read_matpower(path: Path) -> Any:
    """A net whose bus labels are the file's bus numbers less one, as pandapower has them."""
    case = _read_script(path) if path.suffix.lower() == ".m" else _read_workspace(path)
    bus, gen, branch = (np.array(case[name], float, ndmin=2) for name in _MATRICES)
    bus[:, 0] -= 1
    gen[:, 0] -= 1
    branch[:, :2] -= 1
    branch[branch[:, _TAP] == 0, _TAP] = 1
    # Old cases leave the voltage level out. Per-unit results do not depend on it.
    bus[bus[:, _BASE_KV] == 0, _BASE_KV] = 1
    base_mva = float(case["baseMVA"])
    return from_ppc({"version": "2", "baseMVA": base_mva, "bus": bus, "gen": gen, "branch": branch})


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

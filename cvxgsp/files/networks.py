"""Networks from case names and files."""

from __future__ import annotations

import difflib
import inspect
import json
import os
from pathlib import Path
from typing import Any

import pandapower as pp
import pandapower.networks
import pandas as pd

from cvxgsp._checks import readable_file
from cvxgsp.errors import InputError, listing
from cvxgsp.files.matpower import read_matpower
from cvxgsp.files.text import decode
from cvxgsp.grid.adapter import net_from_sheets, quiet

MAX_FILE_MB = 500
_FORMATS = "pandapower JSON (.json) or Excel (.xlsx), or MATPOWER (.m, .mat)"
_CONTAINERS = {
    ("pandapower.auxiliary", "pandapowerNet"),
    ("pandas", "DataFrame"),
    ("pandas", "Series"),
    ("pandas.core.frame", "DataFrame"),
    ("pandas.core.series", "Series"),
}
_PLAIN_VALUES = {
    *(("numpy", name) for name in ("array", "bool", "float32", "float64", "int32", "int64")),
    *(("builtins", name) for name in ("complex", "frozenset", "set", "tuple")),
}
_NEEDED_COLUMNS = {
    "bus": ("vn_kv", "in_service"),
    "line": ("from_bus", "to_bus", "in_service"),
    "trafo": ("hv_bus", "lv_bus", "in_service"),
    "switch": ("bus", "element", "et", "closed"),
    "ext_grid": ("bus", "vm_pu", "va_degree", "in_service"),
    "gen": ("bus", "p_mw", "vm_pu", "in_service"),
    **dict.fromkeys(("load", "sgen", "shunt"), ("bus", "p_mw", "q_mvar", "in_service")),
}
_OBJECT_COLUMNS = ["object", "recycle", "q_max_characteristic", "q_min_characteristic"]


def load_network(name_or_path: str | os.PathLike[str]) -> Any:
    """A pandapower net from a built-in case name, pandapower JSON or Excel, or a MATPOWER file.

    Only data is read. Python objects stored in a file, such as controllers, are left out, and
    pickles are refused.

    >>> len(load_network("case14").bus)
    14
    """
    if not isinstance(name_or_path, str | os.PathLike):
        raise InputError(f"expected a case name or a path; got {type(name_or_path).__name__}")
    path = Path(name_or_path)
    if not path.suffix and not path.is_file():
        return _built_in(str(name_or_path))
    readers = {".json": _read_json, ".xlsx": _read_excel, ".m": read_matpower}
    reader = (readers | {".mat": read_matpower}).get(path.suffix.lower())
    if path.suffix.lower() in (".p", ".pkl", ".pickle"):
        raise InputError(f"{path} is a pickle, which could run code; save it with pp.to_json")
    if reader is None:
        raise InputError(f"{path} has an unknown ending; a network file is {_FORMATS}")
    readable_file(path, MAX_FILE_MB)
    try:
        with quiet():
            net = reader(path)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as a network ({type(error).__name__}: {error}); "
            f"save it again as {_FORMATS}"
        ) from error
    if not isinstance(net, pp.pandapowerNet) or net.bus.empty:
        raise InputError(f"{path} holds no network with buses; a network file is {_FORMATS}")
    _check_layout(net, path)
    return net


def _check_layout(net: Any, path: Path) -> None:
    """Refuse tables that have lost their headings or labels, as edited workbooks do."""
    for name, needed in _NEEDED_COLUMNS.items():
        if not len(table := net[name]):
            continue
        if missing := [column for column in needed if column not in table]:
            raise InputError(
                f"the {name} table of {path} has no column {listing(missing)}; it needs "
                "pandapower's headings in its first row, and the index first"
            )
        if table.index.map(_whole).inferred_type != "integer":
            raise InputError(
                f"the {name} table of {path} has an index that is not whole numbers; give every "
                "row one, in the first column"
            )


def _built_in(name: str) -> Any:
    cases = {
        case: function
        for case, function in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks") and _needs_no_argument(function)
    }
    if name in cases:
        with quiet():
            net = cases[name]()
        if isinstance(net, pp.pandapowerNet):
            return net
    close = difflib.get_close_matches(name, cases.keys() - {name}) or ["case118"]
    raise InputError(
        f"{name!r} is neither a file nor a case of pandapower.networks; try {' or '.join(close)}"
    )


def _needs_no_argument(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return False
    return True


def _read_json(path: Path) -> Any:
    content = _data_only(json.loads(decode(path)))
    if not isinstance(content, dict) or not {"_class", "bus"} & content.keys():
        return None
    return pp.from_json_string(json.dumps(content), convert=True)


def _read_excel(path: Path) -> Any:
    sheets = pd.read_excel(path, sheet_name=None, index_col=0, engine="openpyxl")
    if "bus" not in sheets:
        return None
    for name, sheet in sheets.items():
        if (is_blank := sheet.index.isna() & sheet.isna().all(axis=1)).any():
            # The blank rows have turned whole-number labels into floats.
            sheets[name] = sheet = sheet[~is_blank].rename(index=_whole).copy()
        for column in sheet.columns.intersection([*_OBJECT_COLUMNS, "geo"]):
            sheet[column] = [
                _data_only_text(cell) if isinstance(cell, str) else cell for cell in sheet[column]
            ]
    return net_from_sheets(sheets)


def _whole(label: Any) -> Any:
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _data_only(content: Any) -> Any:
    """Decoded JSON without the objects for which pandapower would import what the file names."""
    if isinstance(content, list):
        return [_data_only(item) if isinstance(item, list | dict) else item for item in content]
    if not isinstance(content, dict):
        return content
    content = {key: _data_only(value) for key, value in content.items()}
    if "_module" not in content:
        return content
    kind = (content["_module"], content.get("_class"))
    if kind in _CONTAINERS and isinstance(content.get("_object"), str):
        content["_object"] = _data_only_text(content["_object"])
    return content if kind in _CONTAINERS | _PLAIN_VALUES else None


def _data_only_text(text: str) -> str:
    return json.dumps(_data_only(json.loads(text)))

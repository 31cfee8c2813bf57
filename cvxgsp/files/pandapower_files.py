"""pandapower's JSON and Excel files of any version, read as data. Nothing they name is imported."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control.util import characteristic

from cvxgsp.files.text import decode
from cvxgsp.grid.adapter import net_from_sheets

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
_OBJECT_COLUMNS = ["object", "recycle", "q_max_characteristic", "q_min_characteristic"]
_CURVES = ("Characteristic", "SplineCharacteristic", "LogSplineCharacteristic")
_CURVE = "curve_of_kind"


def read_json(path: Path) -> Any:
    content = _data_only(json.loads(decode(path)))
    if not isinstance(content, dict) or not {"_class", "bus"} & content.keys():
        return None
    return _up_to_date(pp.from_json_string(json.dumps(content), convert=False))


def read_excel(path: Path) -> Any:
    sheets = pd.read_excel(path, sheet_name=None, index_col=0, engine="openpyxl")
    if "bus" not in sheets:
        return None
    for name, sheet in sheets.items():
        if (is_blank := sheet.index.isna() & sheet.isna().all(axis=1)).any():
            # The blank rows have turned whole-number labels into floats.
            sheets[name] = sheet = sheet[~is_blank].rename(index=whole_label).copy()
        for column in sheet.columns.intersection([*_OBJECT_COLUMNS, "geo"]):
            sheet[column] = [
                _data_only_text(cell) if isinstance(cell, str) else cell for cell in sheet[column]
            ]
    return _up_to_date(net_from_sheets(sheets))


def _up_to_date(net: Any) -> Any:
    """pandapower's conversion of old formats, which would stumble over the missing objects."""
    if not isinstance(net, pp.pandapowerNet):
        return None
    if isinstance(net.get("controller"), pd.DataFrame):
        net["controller"] = net.controller.iloc[:0].copy()
    for table in net.values():
        for column in (
            table.columns.intersection(_OBJECT_COLUMNS) if hasattr(table, "columns") else ()
        ):
            table[column] = pd.Series([_curve(cell) for cell in table[column]], table.index, object)
    return pp.convert_format(net)


def _curve(stored: Any) -> Any:
    """A characteristic, such as a tap's impedance, built anew from its stored numbers."""
    if not isinstance(stored, dict) or stored.get(_CURVE) not in _CURVES:
        return stored
    kind = getattr(characteristic, stored[_CURVE])
    curve = kind.__new__(kind)
    for name in stored.keys() & {"x_vals", "y_vals", "_x_vals", "_y_vals"}:
        vars(curve)[name] = np.array(stored[name], float)
    options = stored.get("kwargs") or stored
    vars(curve).update(
        index=stored.get("index"),
        interpolator_kind=stored.get("interpolator_kind", "interp1d"),
        kwargs={
            name: tuple(value) if isinstance(value, list) else value
            for name, value in options.items()
            if name in ("kind", "fill_value", "bounds_error", "extrapolate")
        },
        _interpolator=None,
    )
    return curve


def whole_label(label: Any) -> Any:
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
    if kind[1] in _CURVES:
        fields = content.get("_object")
        fields = _data_only(json.loads(fields)) if isinstance(fields, str) else fields
        return fields | {_CURVE: kind[1]} if isinstance(fields, dict) else None
    return content if kind in _CONTAINERS | _PLAIN_VALUES else None


def _data_only_text(text: str) -> str:
    return json.dumps(_data_only(json.loads(text)))

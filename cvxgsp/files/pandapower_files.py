"""pandapower's JSON and Excel files of any version, read as data. Nothing they name is imported."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd
from pandapower.io_utils import restore_all_dtypes

from cvxgsp.errors import InputError
from cvxgsp.files.pandapower_objects import build, built_cells, plain_dtype
from cvxgsp.files.text import decode

_JSON_COLUMNS = ["object", "recycle", "q_max_characteristic", "q_min_characteristic", "geo"]
_FROM_POWER_GRID_MODEL = (
    "is in power-grid-model's format, and that project converts only from pandapower, not to it. "
    "Read it with power_grid_model.utils.json_deserialize, pass its nodes, lines, transformers, "
    "sources and loads to pandapower's create functions in kV, MW and nF, and save the net with "
    "pandapower.to_json. A source's impedance is lost, and the sensors need a measurement file"
)


def read_json(path: Path) -> Any:
    content = build(json.loads(decode(path)))
    if not isinstance(content, dict):
        return None
    if "bus" not in content:
        if "node" in content or {"type", "is_batch", "data"} <= content.keys():
            raise InputError(f"{path} {_FROM_POWER_GRID_MODEL}")
        return None
    # Before version 1.6, a net was a plain dictionary of columns.
    is_net = isinstance(content, pp.pandapowerNet)
    return _up_to_date(content if is_net else pp.from_json_dict(content), path)


def read_excel(path: Path) -> Any:
    """As pandapower.from_excel, which cannot be used because it imports what the cells name."""
    sheets = pd.read_excel(path, sheet_name=None, index_col=0, engine="openpyxl")
    if "bus" not in sheets:
        return None
    net, dtypes = pp.create_empty_network(), sheets.pop("dtypes", None)
    for name, sheet in sheets.items():
        if (is_blank := sheet.index.isna() & sheet.isna().all(axis=1)).any():
            # The blank rows have turned whole-number labels into floats.
            sheet = sheet[~is_blank].rename(index=whole_label).copy()
        _add_sheet(net, name, sheet.rename_axis(None))
    if dtypes is not None:
        restore_all_dtypes(net, dtypes.assign(dtype=dtypes["dtype"].map(plain_dtype)))
    return _up_to_date(net, path)


def _add_sheet(net: Any, name: str, sheet: pd.DataFrame) -> None:
    if name == "parameters":  # a row, or in old versions a column
        net.update(sheet["parameter"].dropna().to_dict() if "parameter" in sheet else _row(sheet))
    elif name == "user_pf_options":
        net[name] = _row(sheet)
    elif name.endswith("_std_types"):
        net.std_types[name.removesuffix("_std_types")] = {
            kind: {key: _from_text(value, "[") for key, value in row.dropna().items()}
            for kind, row in sheet.iterrows()
        }
    elif name.endswith("_profiles"):
        net.setdefault("profiles", {})[name.removesuffix("_profiles")] = sheet
    elif name == "line_geodata":  # before version 3, with the columns x0, y0, x1, y1 and so on
        points = (row.dropna().to_numpy() for _, row in sheet.filter(regex=r"^[xy]\d").iterrows())
        coords = pd.Series([row.reshape(-1, 2).tolist() for row in points], sheet.index, object)
        net[name] = coords.to_frame("coords")
    else:
        for column in sheet.columns.intersection(_JSON_COLUMNS):
            sheet[column] = built_cells(sheet[column].map(_from_text))
        net[name] = sheet.set_axis(sheet.index.astype("int64")) if not len(sheet) else sheet


def _row(sheet: pd.DataFrame) -> dict[str, Any]:
    return {
        key: values[0] for key, values in sheet.dropna(axis=1).to_dict("list").items() if values
    }


def _from_text(cell: Any, start: str = "") -> Any:
    return json.loads(cell) if isinstance(cell, str) and cell.startswith(start) else cell


def _up_to_date(net: Any, path: Path) -> Any:
    """pandapower's conversion of old formats, which would stumble over the missing controllers."""
    for name, content in net.items():
        if content is None and f"res_{name}" in net:
            raise InputError(
                f"the {name} table of {path} is of a class that is not read; make it a pandas "
                "DataFrame, and save the net again"
            )
    if isinstance(net.get("controller"), pd.DataFrame):
        net["controller"] = net.controller.iloc[:0].copy()
    return pp.convert_format(net)


def whole_label(label: Any) -> Any:
    return int(label) if isinstance(label, float) and label.is_integer() else label

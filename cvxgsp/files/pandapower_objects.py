"""The objects in pandapower's JSON, built from a fixed list of classes.

pandapower stores an object as {"_module": ..., "_class": ..., "_object": ...}, and its decoder
imports the module. No part of a file may ever reach that decoder. Here the two names are only a
key into `_BUILDERS`, so it does not matter how an entry is nested or spelt.
"""

from __future__ import annotations

import ast
import io
import json
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control.util.characteristic import (
    Characteristic,
    LogSplineCharacteristic,
    SplineCharacteristic,
)

Entry = dict[str, Any]
_PLAIN_DTYPE = re.compile(
    r"(u?int|U?Int|float|Float|complex)\d*|bool|boolean|string|category"
    r"|(datetime|timedelta)64\[\w+(, [A-Z][\w/+:-]*)?\]"
)


def build(stored: Any) -> Any:
    """Parsed JSON with its objects built. An object of a class that is not listed becomes None."""
    if isinstance(stored, list):
        return [build(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    if "_module" not in stored or "_class" not in stored:
        return {key: build(value) for key, value in stored.items()}
    package = str(stored["_module"]).partition(".")[0]
    builder = _BUILDERS.get((package, str(stored["_class"])))
    return builder(stored) if builder and "_object" in stored else None


def plain_dtype(name: Any) -> str:
    """A column's type, or "object" for one such as "string[pyarrow]" that pandas would import."""
    return name if _PLAIN_DTYPE.fullmatch(str(name)) else "object"


def _fields(entry: Entry) -> Entry:
    """An object's attributes, which some classes and versions store as JSON within a string."""
    fields = entry["_object"]
    fields = build(json.loads(fields) if isinstance(fields, str) else fields)
    if not isinstance(fields, dict):
        raise ValueError(f"a {entry['_class']} is stored without the names of its parts")
    return fields


def _net(entry: Entry) -> Any:
    net = pp.create_empty_network()
    net.update(_fields(entry))
    return net


def _table(entry: Entry) -> pd.DataFrame | pd.Series:
    is_series, dtype = entry["_class"] == "Series", entry.get("dtype")
    if isinstance(dtype, dict):
        dtype = {column: plain_dtype(name) for column, name in dtype.items()}
    elif dtype is not None:
        dtype = plain_dtype(dtype)
    # With orient="table" the text has types of its own, whose time zones can name files to open.
    if entry.get("orient") not in (None, "split", "columns", "index", "records", "values"):
        raise ValueError(
            f"a table has the orient {entry['orient']!r}, which pandapower never writes"
        )
    # The entry's other keys are not passed on, since some of pandas' options import or open things.
    table = pd.read_json(
        io.StringIO(entry["_object"]),
        typ="series" if is_series else "frame",
        orient=entry.get("orient"),
        dtype=dtype,
        convert_axes=is_series,
        precise_float=True,
    )
    table.index = _labels(table.index, entry, "index")
    if is_series:
        return built_cells(table)
    table.columns = _labels(table.columns, entry, "column")
    for position in np.flatnonzero(table.dtypes == "object"):
        table.isetitem(position, built_cells(table.iloc[:, position]))
    return table


def _labels(labels: pd.Index, entry: Entry, axis: str) -> pd.Index:
    """A table's index or columns. As the keys of a JSON object, they were stored as text."""
    if entry.get(f"is_multi{axis}") and len(labels):
        try:
            names = build(entry.get(f"{axis}_names"))
            return pd.MultiIndex.from_tuples(map(ast.literal_eval, labels), names=names)
        except (ValueError, SyntaxError, TypeError):
            return labels  # such as time stamps, which pandapower leaves as text too
    are_keys = entry.get("orient") == "columns" or (axis == "index" and labels.empty)
    if are_keys and all(str(label).isdecimal() for label in labels):
        labels = labels.astype(np.int64)
    return labels.rename(build(entry.get(f"{axis}_name")))


def built_cells(column: pd.Series) -> pd.Series:
    """A column with the objects in its cells built, and None in its empty cells."""
    if column.dtype != object:
        return column
    cells = [None if gap else build(cell) for cell, gap in zip(column, column.isna(), strict=True)]
    return pd.Series(cells, column.index, object, column.name)


def _table_without_shapes(entry: Entry) -> pd.DataFrame:
    rows = {int(row["id"]): row["properties"] for row in _fields(entry)["features"]}
    return pd.DataFrame(list(rows.values()), list(rows), build(entry.get("columns")))


def _curve(kind: Any, entry: Entry) -> Any:
    """A characteristic, such as a tap's impedance, from its numbers and known options alone."""
    fields, curve = _fields(entry), kind.__new__(kind)
    for name in fields.keys() & {"x_vals", "y_vals", "_x_vals", "_y_vals"}:
        vars(curve)[name] = np.array(fields[name], float)
    options = fields.get("kwargs") or fields
    vars(curve).update(
        index=fields.get("index"),
        interpolator_kind=fields.get("interpolator_kind", "interp1d"),
        kwargs={
            name: tuple(value) if isinstance(value, list) else value
            for name, value in options.items()
            if name in ("kind", "fill_value", "bounds_error", "extrapolate")
        },
        _interpolator=None,
    )
    return curve


def _value(kind: Callable[[Any], Any], entry: Entry) -> Any:
    return kind(build(entry["_object"]))


_NUMBERS = {np.dtype(code).type for code in np.typecodes["AllInteger"] + np.typecodes["Float"]}
_BUILDERS: dict[tuple[str, str], Callable[[Entry], Any]] = {
    ("pandapower", "pandapowerNet"): _net,
    **{
        ("pandapower", kind.__name__): partial(_curve, kind)
        for kind in (Characteristic, SplineCharacteristic, LogSplineCharacteristic)
    },
    ("pandas", "DataFrame"): _table,
    ("pandas", "Series"): _table,
    **{
        ("pandas", name): partial(_value, pd.Index)
        for name in ("Index", "RangeIndex", "Int64Index", "Float64Index")
    },
    ("geopandas", "GeoDataFrame"): _table_without_shapes,
    ("numpy", "array"): partial(_value, np.array),
    **{("numpy", kind.__name__): partial(_value, kind) for kind in _NUMBERS},
    **{
        ("numpy", name): lambda entry: entry["_object"] in ("true", True)
        for name in ("bool", "bool_")
    },
    **{
        ("builtins", kind.__name__): partial(_value, kind)
        for kind in (complex, tuple, set, frozenset)
    },
}

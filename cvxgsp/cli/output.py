"""The end of every command: writing its tables and its figure, all of them or none."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp.errors import InputError
from cvxgsp.files.sheets import FORMULA_START
from cvxgsp.grid.labels import is_named
from cvxgsp.grid.tables import TABLES

Writer = Callable[[Path], None]

_REPORTS = (
    "accuracies|assets|bad_data|binding|comparison|factors|measurements|meters|model_errors|"
    "observable|placement|predicted_std|status|std|unexplained|violations|weights"
)
_OF_ELEMENTS = rf"({'|'.join(TABLES)})(_(std|names|ranges|p_\w+|loading_\w+))?"
_OF_VOLTAGES = r"(vm|va|unbalance)_\w*(pu|degree|percent)(_std|_low|_high)?"
_RESULT = re.compile(
    rf"({_REPORTS}|{_OF_ELEMENTS}|{_OF_VOLTAGES})\.csv|(estimate|series|place)\.png"
)


def series_title(element: str, column: str) -> str:
    """The name of the file that holds one column of a series."""
    return column if element == "bus" else f"{element}_{column}"


def table_writer(table: pd.DataFrame, index: str | None) -> Writer:
    """Writes CSV, or by the file's ending TSV or xlsx. `index` heads the index column."""
    return partial(_write_table, inert(table.rename_axis(index=index)), index is not None)


def inert(table: pd.DataFrame) -> pd.DataFrame:
    """The table with an apostrophe before any text that a spreadsheet would run as a formula."""

    def escaped(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_START) else cell

    table = table.rename(index=escaped, columns=escaped)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = pd.Series([escaped(cell) for cell in table[name]], table.index, object)
    return table


def check_destinations(folder: Path | None, files: Iterable[Path]) -> None:
    """Refuse, before any long work, a place that cannot take the output."""
    for wanted in [*(file.parent for file in files), *([folder] if folder else [])]:
        nearest = next(path for path in (wanted, *wanted.absolute().parents) if path.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(f"cannot write in {wanted}: {nearest} is not a writable folder")


def write_all(writers: dict[Path, Writer], inputs: Iterable[Path]) -> None:
    """Write every file under a temporary name first, and only then put them in place."""
    kept = {path.resolve() for path in inputs}
    for path in writers:
        if path.resolve() in kept or path.is_dir():
            what = "a folder" if path.is_dir() else "one of the inputs"
            raise InputError(f"{path} is {what}, and would be overwritten; choose another --out")
    drafts = {path: path.with_name(f".{os.getpid()}.{path.name}") for path in writers}
    created = {folder for path in writers for folder in path.parents if not folder.exists()}
    try:
        for path, write in writers.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            write(drafts[path])
        for path, draft in drafts.items():
            draft.replace(path)
    except BaseException:
        for leftover in (*drafts.values(), *sorted(created, reverse=True)):
            with suppress(OSError):
                leftover.rmdir() if leftover in created else leftover.unlink()
        raise


def earlier_results(folder: Path, current: Iterable[Path]) -> list[str]:
    """The other files in the folder that have a name which a command writes."""
    known = {path.resolve() for path in current}
    paths = (path for path in folder.iterdir() if _RESULT.fullmatch(path.name))
    return sorted(path.name for path in paths if path.resolve() not in known)


def _write_table(table: pd.DataFrame, index: bool, path: Path) -> None:
    if path.suffix.lower() == ".xlsx":
        table.to_excel(path, index=index, engine="openpyxl")
    else:
        table.to_csv(path, index=index, sep="\t" if path.suffix.lower() == ".tsv" else ",")


_BY_BUS = ("std", "predicted_std", "observable", "weights")


def with_names(net: Any, title: str, table: pd.DataFrame) -> pd.DataFrame:
    """The table that will be written under this title, with a last column of names if it can."""
    if title == "assets":  # it has its names
        return table
    if {"element_type", "element"} <= {*table.columns} and "element_name" not in table:
        names = np.full(len(table), None, object)
        for kind, rows in table.groupby("element_type").indices.items():
            cells = table.element.iloc[rows]
            labels = pd.to_numeric(cells, errors="coerce")
            if is_named(net.bus.index):  # the labels are the names
                labels = pd.Series(np.nan, cells.index)
            known = net[kind].name.reindex(labels).to_numpy(object) if kind in net else None
            names[rows] = np.where(labels.isna(), cells.to_numpy(object), known)
        return table.assign(element_name=names)
    element = "bus" if title in _BY_BUS else re.sub("_(std|names|ranges)$", "", title)
    return table.assign(name=net[element].name) if element in TABLES else table

"""Inputs that may be several files or folders, whose names say what they hold."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from cvxgsp._checks import as_path
from cvxgsp.errors import InputError
from cvxgsp.files.archives import ARCHIVE_ENDINGS, TABLE_ENDINGS
from cvxgsp.files.sheets import words


def files_among(paths: Any) -> list[Path]:
    """From a path or a list of them. A folder stands for the files in it."""
    listed = paths if isinstance(paths, list | tuple) else [paths]
    given = [as_path("paths", path) for path in listed]
    return [file for path in given for file in (_within(path) if path.is_dir() else [path])]


def named_in_path(name: re.Pattern[str], path: Path) -> re.Match[str] | None:
    """pandapower's own output is a folder res_load with a file p_mw, so the folder counts too."""
    return name.search(words(path.stem)) or name.search(words(f"{path.parent.name} {path.stem}"))


def _within(folder: Path) -> list[Path]:
    """An archive counts unless what it packs seems to lie unpacked beside it."""
    visible = [path for path in folder.rglob("*") if path.name[0] not in ".~" and path.is_file()]
    tables = [path for path in visible if path.suffix.lower() in TABLE_ENDINGS]
    unpacked = {*tables, *(path.with_suffix("") for path in tables), *(p.parent for p in tables)}
    archives = [
        path
        for path in visible
        if path.suffix.lower() in ARCHIVE_ENDINGS and path.with_suffix("") not in unpacked
    ]
    if not tables and not archives:
        raise InputError(f"{folder} holds no CSV, TSV, xlsx or Parquet file; check the path")
    return sorted(tables + archives)

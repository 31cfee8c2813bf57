"""Inputs that may be several files or folders, whose names say what they hold."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from cvxgsp._checks import as_path
from cvxgsp.errors import InputError
from cvxgsp.files.wide import words

_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx")


def files_among(paths: Any) -> list[Path]:
    """From a path or a list of them. A folder stands for the files in it."""

    def within(folder: Path) -> list[Path]:
        found = [
            p for p in folder.rglob("*") if p.suffix.lower() in _ENDINGS and p.name[0] not in ".~"
        ]
        if not found:
            raise InputError(f"{folder} holds no CSV, TSV or xlsx file; check the path")
        return sorted(found)

    listed = paths if isinstance(paths, list | tuple) else [paths]
    given = [as_path("paths", path) for path in listed]
    return [file for path in given for file in (within(path) if path.is_dir() else [path])]


def named_in_path(name: re.Pattern[str], path: Path) -> re.Match[str] | None:
    """pandapower's own output is a folder res_load with a file p_mw, so the folder counts too."""
    return name.search(words(path.stem)) or name.search(words(f"{path.parent.name} {path.stem}"))

"""The end of every command: its tables and its figure."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

import cvxgsp
from cvxgsp.cli import inputs
from cvxgsp.cli.output import Writer, earlier_results, table_writer, with_names, write_all
from cvxgsp.errors import listing, warn


def in_folder(
    args: Namespace, grid: cvxgsp.Grid, tables: dict[str, pd.DataFrame]
) -> dict[Path, Writer]:
    if args.out is None:
        return {}
    return {
        args.out / f"{name}.csv": table_writer(
            with_names(grid.net, name, table), table.index.name or "index"
        )
        for name, table in tables.items()
    }


def finish(args: Namespace, files: dict[Path, Writer], draw: Callable[[Any], Any]) -> None:
    if args.plot:
        figure = draw(import_module("cvxgsp.cli.figures"))
        files[args.plot] = lambda path: figure.savefig(path, dpi=130)
    write_all(files, inputs.paths(args))
    if files and not (args.command == "simulate" and args.out is None):
        print(f"wrote {listing(files, 20)}")
    if args.command in ("estimate", "series", "place") and args.out is not None:
        stale = earlier_results(args.out, [*files, *inputs.paths(args)])
        if stale:
            warn(
                f"{args.out} also holds {listing(stale, len(stale))} from an earlier run, which "
                "do not belong to these results; delete them, or choose another --out"
            )

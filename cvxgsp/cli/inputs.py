"""From a command's arguments to the grid, the prior and the known state."""

from __future__ import annotations

import logging
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import cvxgsp
from cvxgsp.cli.output import check_destinations
from cvxgsp.errors import InputError, listing, warn
from cvxgsp.files.exports.stated import ROLES, Stated
from cvxgsp.files.folders import files_among
from cvxgsp.files.states import read_state
from cvxgsp.grid.elements import SHIFT_NOTE, SHIFTED

_FIGURE_ENDINGS = (".png", ".svg", ".pdf")
_NEXT_ROLE = re.compile(rf",\s*(?=(?:{'|'.join(ROLES)})=)")


def load_grid(args: Namespace, folder: Path | None) -> cvxgsp.Grid:
    """Check where the output goes, and then load the grid."""
    if args.plot is True:
        args.plot = (folder or Path()) / f"{args.command}.png"
    if args.plot and args.plot.suffix.lower() not in _FIGURE_ENDINGS:
        raise InputError(f"--plot {args.plot} must end in {listing(_FIGURE_ENDINGS)}")
    check_destinations(folder, [args.plot] if args.plot else [])
    logging.getLogger("pandapower.converter").setLevel(logging.CRITICAL)
    net = cvxgsp.load_network(args.grid, args.numbering, args.trusted)
    if isinstance(net, cvxgsp.Grid):  # an OpenDSS circuit, whose AC model is by phase
        args.model = "dc" if args.model == "dc" else "3ph"
        reference_bus = getattr(args, "reference_bus", None)
        return net if reference_bus is None else cvxgsp.Grid(net, reference_bus=reference_bus)
    names_buses = args.command == "place" or any(map(vars(args).get, ("at", "reference_bus")))
    if net.get(SHIFTED) and names_buses:
        warn(SHIFT_NOTE)
    return cvxgsp.Grid(net, reference_bus=getattr(args, "reference_bus", None))


def prior(args: Namespace, grid: cvxgsp.Grid) -> Any:
    time, known_at = getattr(args, "time", None), getattr(args, "known_at", None)
    if (time, known_at) != (None, None) and not args.history:
        raise InputError(
            "--time and --known-at need --history, which says how loads change in time"
        )
    if known_at is not None and not args.around:
        raise InputError("--known-at is the time of a known state; give that state with --around")
    if not args.history and getattr(
        args, "history_columns" if args.command == "series" else "columns", None
    ):
        raise InputError("those columns describe a history; give its files with --history")
    if args.history:
        spelling = args.encoding, args.decimal, getattr(args, "interval", None)
        profiles = cvxgsp.read_history(
            args.history,
            grid,
            *spelling,
            meters=args.meter_list or _own_meter_list(args),
            stamps=getattr(args, "history_stamps", None) or args.stamps,
            columns=_history_columns(args),
        )
        return cvxgsp.LoadHistory(grid, profiles).at(time, known_at)
    return cvxgsp.LoadForecast(grid) if getattr(args, "forecast", False) else None


def roles(pairs: list[str] | None) -> dict[str, list[str]]:
    """The argument `columns` from ROLE=HEADING pairs, which commas may separate too."""
    columns: dict[str, list[str]] = {}
    for pair in (part for text in pairs or [] for part in _NEXT_ROLE.split(text)):
        role, has_heading, heading = pair.partition("=")
        if not has_heading:
            raise InputError(
                f"--columns takes pairs such as time=Zeitstempel; got {pair!r}. Put quotes round a "
                "heading with spaces, and give the files before this flag"
            )
        columns.setdefault(role, []).append(heading)
    return columns


def _history_columns(args: Namespace) -> Any:
    """A series' --columns is about its readings, and serves the history only where it fits."""
    if args.command != "series":
        return roles(args.columns)
    if args.history_columns:
        return roles(args.history_columns)
    return Stated(roles(args.columns), is_optional=True)


def _own_meter_list(args: Namespace) -> Path | None:
    """MEASUREMENTS, unless that has a row for each time."""
    is_timed = args.command == "series" and args.values is None
    return None if is_timed else getattr(args, "measurements", None)


def around(args: Namespace, grid: cvxgsp.Grid) -> pd.DataFrame | None:
    return args.around and read_state(args.around, grid, args.encoding, args.decimal)


def readings(args: Namespace, path: Path) -> pd.DataFrame:
    return cvxgsp.read_measurements(path, encoding=args.encoding, decimal=args.decimal)


def paths(args: Namespace) -> list[Path]:
    """Every file that the command reads, and so must not write."""
    names = ("grid", "measurements", "values", "costs", "around", "meter_list")
    given = [Path(path) for name in names if (path := getattr(args, name, None))]
    several = [path for name in ("history", "settings") for path in getattr(args, name, None) or []]
    return given + files_among(several)

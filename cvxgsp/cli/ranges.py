"""What --ranges prints and writes."""

from __future__ import annotations

from argparse import Namespace
from collections import defaultdict

import numpy as np
import pandas as pd

import cvxgsp
from cvxgsp.cli.output import series_title
from cvxgsp.diagnostics.violations import limits_of
from cvxgsp.grid.elements import PHASES
from cvxgsp.grid.phases import phase_column
from cvxgsp.grid.sequence_grid import as_phase_grid
from cvxgsp.own.statement import Constraints
from cvxgsp.ranges.asking import PROVED
from cvxgsp.ranges.columns import wanted_positions
from cvxgsp.ranges.noise import check_confidence
from cvxgsp.series.snapshots import Column


def columns(args: Namespace, grid: cvxgsp.Grid) -> list[Column]:
    """Those that the user named, or the usual ones. A wrong one is refused."""
    check_confidence(args.confidence)
    if args.ranges is None:
        return []
    usual = [("bus", "va_degree" if args.model == "dc" else "vm_pu"), ("line", "p_from_mw")]
    if args.model == "3ph":
        grid = as_phase_grid(grid)
        usual = [
            ("bus", phase_column("vm_pu", phase))
            for phase in dict.fromkeys([*PHASES, *grid.supply_voltages])
        ]
    usual += [(name, "loading_percent") for name in ("line", "trafo", "trafo3w")]
    usual = [key for key in usual if key[0] in grid.tables and len(grid.net[key[0]])]
    named = [name.partition(".")[::2] for name in args.ranges]
    for element, column in named:
        wanted_positions(grid, args.model != "dc", element, column, None)
    return list(dict.fromkeys(named or usual))


def of_estimate(
    args: Namespace, result: cvxgsp.Estimate, wanted: list[Column]
) -> dict[str, pd.DataFrame]:
    """A table for each kind of element, with a low and a high column for each column asked for."""
    limits = _limits(args, result._grid)
    by_file = defaultdict[str, list[pd.DataFrame]](list)
    for element, column in wanted:
        ends = result.range_of(
            element, column, confidence=args.confidence, n_jobs=args.jobs, constraints=limits
        )
        _report(element, column, ends)
        by_file[f"{element}_ranges"].append(ends.add_prefix(f"{column}_"))
    return {name: pd.concat(parts, axis=1) for name, parts in by_file.items()}


def of_series(
    args: Namespace, result: cvxgsp.EstimateSeries, wanted: list[Column]
) -> dict[str, pd.DataFrame]:
    """A table for each end of each column."""
    limits = _limits(args, result._grid)
    tables: dict[str, pd.DataFrame] = {}
    for key, ends in result._ranges(dict.fromkeys(wanted), limits, args.confidence).items():
        n_solved = ends.notna().any(axis=1).sum()
        _report(*key, ends, f" in {n_solved} of {len(ends)} snapshots")
        tables |= {f"{series_title(*key)}_{end}": ends[end] for end in ("low", "high")}
    return tables


def assets(
    args: Namespace, result: cvxgsp.Estimate | cvxgsp.EstimateSeries, may_prove: bool = True
) -> pd.DataFrame:
    """Ranges take long, so an asset can be safe only if the user asked for them."""
    limits = limits_of(result._grid, result.model != "dc", args.vm_pu, args.loading_percent)
    if not may_prove or (args.ranges is None and args.limit_ranges is None):
        return result._assets(limits, {})
    proved = result._proved_ranges(limits, _limits(args, result._grid), args.confidence)
    return result._assets(limits, proved)


def _limits(args: Namespace, grid: cvxgsp.Grid) -> Constraints | None:
    return None if args.limit_ranges is None else cvxgsp.within_ratings(grid, args.limit_ranges)


def _report(element: str, column: str, ends: pd.DataFrame, when: str = "") -> None:
    values = ends.to_numpy()
    if np.isnan(values).all():
        return
    extent = f"between {np.nanmin(values):.4g} and {np.nanmax(values):.4g}{when}"
    print(f"{element}.{column} lies {extent} ({'proved' if ends.attrs[PROVED] else 'not proved'})")
    if np.isinf(values).any():
        print("  some ranges are infinite; --within-ratings, --epsilon or more meters limit them")

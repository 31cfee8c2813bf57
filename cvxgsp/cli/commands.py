"""What each command does."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

import cvxgsp
from cvxgsp.cli import inputs
from cvxgsp.cli.names import with_names
from cvxgsp.cli.output import Writer, inert, table_writer, write_all
from cvxgsp.errors import InputError, listing
from cvxgsp.files.costs import read_costs
from cvxgsp.files.series import read_long, read_wide
from cvxgsp.grid.tables import TABLES

_SNAPSHOTS_FAILED = 3
_SHARED_WITH_CHECKS = ("model", "prior", "zero_injection", "angle_reference")


def estimate(args: Namespace) -> None:
    grid = inputs.load_grid(args, args.out)
    readings = grid.net.measurement
    if args.measurements:
        readings = inputs.readings(args, args.measurements)
    options, extra = _estimator_options(args, grid), {}
    # Without the user's bound, which would make good readings look bad wherever it binds.
    shared = {name: options[name] for name in _SHARED_WITH_CHECKS}
    if args.find_model_errors:
        extra["model_errors"] = changes = cvxgsp.find_model_errors(grid, readings, **shared)
        print(f"found {len(changes)} likely wrong tap(s) or switch(es); the net is left as it is")
        if len(changes):
            print(changes.to_string(index=False, float_format="{:.4g}".format))
    if args.drop_bad_data:
        extra["bad_data"] = suspects = cvxgsp.find_bad_data(grid, readings, **shared)
        readings = readings.assign(value=readings.value.mask(readings.index.isin(suspects.index)))
        print(f"dropped {len(suspects)} suspect reading(s)")
        if len(suspects):
            print(suspects.drop(columns="std_dev").to_string())
    result = cvxgsp.estimate(grid, readings, **options)
    print(result)

    report = result.measurements
    if args.drop_bad_data:
        report.loc[suspects.index, ["value", "note"]] = suspects.assign(note="dropped as bad data")
    if result.factors is not None:
        extra["factors"] = result.factors
    tables = {name: getattr(result, name) for name in TABLES if len(grid.net[name])}
    if args.std:
        extra["std"] = result.std
        for name, table in tables.items():
            columns = {column: result.std_of(name, column) for column in table}
            extra[f"{name}_std"] = pd.DataFrame(columns)
    tables |= {"observable": result.observable.to_frame(), "measurements": report, **extra}
    _finish(args, _in_folder(args, grid, tables), lambda figures: figures.estimate(grid, result))


def series(args: Namespace) -> int:
    grid, std_dev = inputs.load_grid(args, args.out), None
    spelling = args.encoding, args.decimal, args.interval
    if args.values is None:
        meters, values, std_dev = read_long(args.measurements, *spelling)
    else:
        meters, values = read_wide(args.measurements, args.values, *spelling)
    options = _estimator_options(args, grid)
    options |= {"n_jobs": args.jobs, "drop_bad_data": args.drop_bad_data, "tune": args.tune}
    result = cvxgsp.estimate_series(grid, meters, values, std_dev=std_dev, **options)
    if not result.status.ok.any():
        raise cvxgsp.SolveError(
            f"every snapshot failed, the first as {result.status.reason.iloc[0]}"
        )
    print(result)
    keys = {"va_degree": ("bus", "va_degree")}
    if args.model == "ac":
        keys["vm_pu"] = ("bus", "vm_pu")
    if len(grid.net.line):
        keys |= {f"line_{name}": ("line", name) for name in ("p_from_mw", "loading_percent")}
    tables = {"status": result.status} | {name: result.table(*key) for name, key in keys.items()}
    if args.std:
        names = [f"{name}_std" for name in keys]
        tables |= dict(zip(names, result._std_of(list(keys.values())), strict=True))
    for name in dict.fromkeys(element for element, _ in keys.values()):
        tables[f"{name}_names"] = grid.net[name][[]]
    _finish(args, _in_folder(args, grid, tables), lambda figures: figures.series(result))
    return 0 if result.status.ok.all() else _SNAPSHOTS_FAILED


def place(args: Namespace) -> None:
    grid = inputs.load_grid(args, args.out)
    names = ("criterion", "meters", "mu", "std_dev", "candidates", "seed")
    options = {name: getattr(args, name) for name in names}
    costs = args.costs and read_costs(args.costs, args.encoding, args.decimal)
    options |= {"existing": _existing(args), "costs": costs}
    budgets = [int(budget) if budget.is_integer() else budget for budget in args.budget]
    if args.compare or len(budgets) > 1:
        if args.method:
            options["methods"] = [args.method]
        table = cvxgsp.compare_placements(grid, budgets, **options)
        print(_comparison_text(table))
        files = _in_folder(args, grid, {"comparison": table.set_index("budget")})
        _finish(args, files, lambda figures: figures.comparison(table))
        return
    method = args.method or "relaxed"
    chosen = cvxgsp.place(grid, budgets[0], method=method, polish=not args.no_polish, **options)
    print(chosen)
    tables = {"placement": grid.net.bus.loc[chosen.buses, ["name", "vn_kv"]].rename_axis("bus")}
    if chosen.weights is not None:
        tables["weights"] = chosen.weights.rename_axis("bus").to_frame()
    _finish(args, _in_folder(args, grid, tables), lambda figures: figures.placement(grid, chosen))


def simulate(args: Namespace) -> None:
    if args.out and args.out.suffix.lower() not in (".csv", ".tsv", ".xlsx"):
        raise InputError(f"--out {args.out} must end in .csv, .tsv or .xlsx")
    grid = inputs.load_grid(args, args.out and args.out.parent)
    options = {
        name: getattr(args, name) for name in ("model", "std_dev", "kinds", "meters", "seed")
    }
    table = cvxgsp.simulate(grid, args.at or args.buses, **options)
    table = with_names(grid.net, "measurements", table)
    if args.out is None:
        print(inert(table).to_csv(index=False, lineterminator="\n"), end="")
    files = {args.out: table_writer(table, None)} if args.out else {}
    _finish(args, files, lambda figures: figures.meters(grid, table))


def smoothness(args: Namespace) -> None:
    grid = inputs.load_grid(args, None)
    options = {"around": inputs.around(args, grid), "model": args.model}
    history = inputs.prior(args, grid)
    found = (
        history.epsilon(args.share, **options) if history else cvxgsp.smoothness(grid, **options)
    )
    for name, energy in found._asdict().items():
        print(f"{name + ' energy':<18}{energy:.6g}")
    _finish(args, {}, lambda figures: figures.spectra(grid))


def _estimator_options(args: Namespace, grid: cvxgsp.Grid) -> dict[str, Any]:
    names = ("model", "epsilon", "mu", "loss", "solver", "max_iterations", "angle_reference")
    return {name: getattr(args, name) for name in names} | {
        "prior": inputs.prior(args, grid),
        "around": inputs.around(args, grid),
        "zero_injection": None if args.zero_injection == "none" else args.zero_injection,
    }


def _existing(args: Namespace) -> Any:
    words = args.existing or []
    if all(word.isdecimal() for word in words):
        return [int(word) for word in words]
    if len(words) > 1:
        raise InputError(f"--existing takes bus indices or one file; got {listing(words)}")
    args.measurements = Path(words[0])
    return inputs.readings(args, args.measurements)


def _comparison_text(table: pd.DataFrame) -> str:
    shown = table[["budget", "method"]].assign(lower_bound=table.lower_bound.map("{:.4g}".format))
    for name, spec in (
        ("a_optimal", ".4g"),
        ("crb", ".3g"),
        ("mse", ".3g"),
        ("observable", "d"),
        ("seconds", ".2f"),
    ):
        pairs = zip(table[f"{name}_unpolished"], table[name], strict=True)
        shown[name] = [f"{before:{spec}} > {after:{spec}}" for before, after in pairs]
    return f"before polishing > after; errors in rad^2\n{shown.to_string(index=False)}"


def _in_folder(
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


def _finish(args: Namespace, files: dict[Path, Writer], draw: Callable[[Any], Any]) -> None:
    if args.plot:
        figure = draw(import_module("cvxgsp.cli.figures"))
        files[args.plot] = lambda path: figure.savefig(path, dpi=130)
    write_all(files, inputs.paths(args))
    if files and not (args.command == "simulate" and args.out is None):
        print(f"wrote {listing(files, 20)}")

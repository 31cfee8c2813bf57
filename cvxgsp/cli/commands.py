"""What each command does."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import pandas as pd

import cvxgsp
from cvxgsp.cli import inputs, ranges
from cvxgsp.cli.finishing import finish, in_folder
from cvxgsp.cli.output import inert, series_title, table_writer, with_names
from cvxgsp.cli.planning import place
from cvxgsp.diagnostics.bad_data import PRIOR_DOUBT
from cvxgsp.diagnostics.violations import limits_of
from cvxgsp.errors import InputError
from cvxgsp.grid.names import named_buses
from cvxgsp.priors.known_state import further_columns

__all__ = ["estimate", "place", "series", "simulate", "smoothness"]

_SNAPSHOTS_FAILED = 3
_SHARED_WITH_CHECKS = ("model", "prior", "zero_injection", "angle_reference")


def estimate(args: Namespace) -> None:
    grid = inputs.load_grid(args, args.out)
    ranged = ranges.columns(args, grid)
    readings = grid.net.measurement
    if args.measurements:
        readings = inputs.readings(args, args.measurements)
    options, extra = _estimator_options(args, grid), {}
    # Without the user's bound, which would make good readings look bad wherever it binds.
    shared = {name: options[name] for name in _SHARED_WITH_CHECKS}
    if args.find_model_errors:
        extra["model_errors"] = changes = cvxgsp.find_model_errors(grid, readings, **shared)
        print(f"found {len(changes)} likely error(s) in the net, which is left as it is")
        if len(changes):
            print(changes.to_string(index=False, float_format="{:.4g}".format))
    if args.drop_bad_data:
        extra["bad_data"] = suspects = cvxgsp.find_bad_data(grid, readings, **shared)
        readings = readings.assign(value=readings.value.mask(readings.index.isin(suspects.index)))
        print(f"dropped {len(suspects)} suspect reading(s)")
        if len(suspects):
            print(suspects.drop(columns="std_dev").to_string())
    result = cvxgsp.estimate(grid, readings, **options)
    extra["violations"] = result.violations(args.vm_pu, args.loading_percent)
    if result.factors is not None:
        extra["factors"] = result.factors
    doubt = suspects.attrs.get(PRIOR_DOUBT) if args.drop_bad_data else None
    extra["assets"] = ranges.assets(args, result, may_prove=doubt is None)
    print(result._summary(extra["violations"], extra["assets"], doubt))

    report = result.measurements
    if args.drop_bad_data:
        report.loc[suspects.index, ["value", "note"]] = suspects.assign(note="dropped as bad data")
    tables = {name: getattr(result, name) for name in result._grid.tables if len(grid.net[name])}
    if args.std:
        extra["std"] = result.std
        for name, table in tables.items():
            columns = {column: result.std_of(name, column) for column in table}
            extra[f"{name}_std"] = pd.DataFrame(columns)
    if args.within_ratings is not None:
        at_bus = grid.net.bus.index[result.binding.position.to_numpy(int) % len(grid.net.bus)]
        extra["binding"] = result.binding.assign(element_type="bus", element=at_bus)
    if ranged:
        extra |= ranges.of_estimate(args, result, ranged)
    # After the names, where the columns of earlier releases end.
    tables["bus"] = with_names(grid.net, "bus", result.bus).join(further_columns(result))
    tables |= {"observable": result.observable.to_frame(), "measurements": report, **extra}
    finish(
        args,
        in_folder(args, grid, tables),
        lambda figures: figures.estimate(
            grid, result, extra["violations"], args.vm_pu, extra.get("bus_ranges")
        ),
    )


def series(args: Namespace) -> int:
    grid = inputs.load_grid(args, args.out)
    limits = {"vm_pu": args.vm_pu, "loading_percent": args.loading_percent}
    limits_of(grid, True, **limits)  # so that a wrong limit is refused before the long work
    ranged = ranges.columns(args, grid)
    if args.unexplained and not (args.history or args.forecast):
        raise InputError("--unexplained needs a prior; add --history or --forecast")
    spelling = {"encoding": args.encoding, "decimal": args.decimal}
    files = (args.values, args.measurements) if args.values else (args.measurements,)
    meters, values, std_dev = cvxgsp.read_series(
        *files,
        stamps=args.stamps,
        interval=args.interval,
        columns=inputs.roles(args.columns),
        **spelling,
    )
    options = _estimator_options(args, grid)
    options |= {"n_jobs": args.jobs, "drop_bad_data": args.drop_bad_data, "tune": args.tune}
    options["settings"] = args.settings and cvxgsp.read_settings(args.settings, **spelling)
    result = cvxgsp.estimate_series(grid, meters, values, std_dev=std_dev, **options)
    if not result.status.ok.any():
        raise cvxgsp.SolveError(
            f"every snapshot failed. At the first, {result.status.reason.iloc[0]}"
        )
    violations = result.violations(**limits)
    assets = ranges.assets(args, result)
    print(result._summary(violations, assets))
    columns = result._usual_columns() + [("bus", "unbalance_percent")] * (args.model == "3ph")
    keys = {series_title(*column): column for column in columns}
    tables = {"status": result.status, "violations": violations, "assets": assets}
    if args.unexplained:
        parts = result.unexplained()
        tables["unexplained"] = parts.assign(buses=[" ".join(map(str, b)) for b in parts.buses])
        print(f"the prior does not explain the power of {len(parts)} part(s) of the grid")
        for part in parts.itertuples():
            size = f"{abs(part.mean_mw):.3g} +/- {part.std:.2g} MW"
            way = "drawn" if part.mean_mw > 0 else "supplied"
            print(f"  {size} more is {way} at bus {named_buses(grid.net.bus, part.buses)}")
    tables |= {name: result.table(*key) for name, key in keys.items()}
    if args.std:
        tables |= {f"{name}_std": result.std_of(*key) for name, key in keys.items()}
    if ranged:
        tables |= ranges.of_series(args, result, ranged)
    for name in dict.fromkeys(element for element, _ in [*columns, *ranged]):
        tables[f"{name}_names"] = grid.net[name][[]]
    finish(args, in_folder(args, grid, tables), lambda figures: figures.series(result, limits))
    return 0 if result.status.ok.all() else _SNAPSHOTS_FAILED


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
    finish(args, files, lambda figures: figures.meters(grid, table))


def smoothness(args: Namespace) -> None:
    grid = inputs.load_grid(args, None)
    if args.plot and grid.phases > 1:
        raise InputError("--plot draws a balanced grid's spectra; leave it out for this circuit")
    options = {"around": inputs.around(args, grid), "model": args.model}
    history = inputs.prior(args, grid)
    found = (
        history.epsilon(args.share, **options) if history else cvxgsp.smoothness(grid, **options)
    )
    for name, energy in found._asdict().items():
        print(f"{name + ' energy':<18}{energy:.6g}")
    finish(args, {}, lambda figures: figures.spectra(grid))


def _estimator_options(args: Namespace, grid: cvxgsp.Grid) -> dict[str, Any]:
    names = ("model", "epsilon", "loss", "max_iterations", "angle_reference")
    options = {name: getattr(args, name) for name in names} | {
        "mu": "auto" if args.mu and set(args.mu) == {"auto"} else args.mu,
        "prior": inputs.prior(args, grid),
        "around": inputs.around(args, grid),
        "zero_injection": None if args.zero_injection == "none" else args.zero_injection,
    }
    if args.within_ratings is not None:
        options["constraints"] = cvxgsp.within_ratings(grid, args.within_ratings)
    return options | ({"solver": args.solver} if args.solver else {})

"""The command `place`."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import cvxgsp
from cvxgsp.cli import inputs
from cvxgsp.cli.finishing import finish, in_folder
from cvxgsp.errors import InputError
from cvxgsp.files.costs import read_costs

_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx")


def place(args: Namespace) -> None:
    grid = inputs.load_grid(args, args.out)
    names = ("criterion", "meters", "mu", "std_dev", "candidates", "seed", "model", "target")
    options = {name: getattr(args, name) for name in names}
    if args.mu_magnitude is not None:
        options["mu"] = args.mu, args.mu_magnitude
    costs = args.costs and read_costs(args.costs, args.encoding, args.decimal)
    options |= {"existing": _existing(args), "costs": costs, "prior": inputs.prior(args, grid)}
    budgets = [int(budget) if budget.is_integer() else budget for budget in args.budget or ()]
    if budgets and (args.compare or len(budgets) > 1) and not args.spare:
        _compare(args, grid, budgets, options)
        return
    options |= {"method": args.method or "relaxed", "polish": not args.no_polish}
    options |= {"spare": args.spare, "time_limit": args.time_limit}
    goals = [{"accuracy": _accuracy(words)} for words in args.accuracy or ()] or [
        {"budget": budgets[0]}
    ]
    plans = [cvxgsp.place(grid, **goal, **options) for goal in goals]
    print(*plans, sep="\n")
    if len(plans) > 1:
        rows = [(p.cost, p.lower_bound, (p.greedy or p).cost, p.buses) for p in plans]
        labels = pd.Index(map(" ".join, args.accuracy), name="accuracy")
        table = pd.DataFrame(rows, labels, ["cost", "lower_bound", "greedy_cost", "buses"])
        finish(args, in_folder(args, grid, {"accuracies": table}), lambda f: f.accuracies(plans))
        return
    (chosen,) = plans
    tables = {"placement": grid.net.bus.loc[chosen.buses, ["name", "vn_kv"]].rename_axis("bus")}
    if chosen.weights is not None:
        tables["weights"] = chosen.weights.rename_axis("bus").to_frame()
    if args.out:
        tables |= {"meters": chosen.measurements, "predicted_std": chosen.std}
    finish(args, in_folder(args, grid, tables), lambda figures: figures.placement(chosen))


def _compare(
    args: Namespace, grid: cvxgsp.Grid, budgets: list[float], options: dict[str, Any]
) -> None:
    methods: dict[str, Any] = {"methods": [args.method]} if args.method else {}
    table = cvxgsp.compare_placements(grid, budgets, **options, **methods)
    print(_comparison_text(table))
    files = in_folder(args, grid, {"comparison": table.set_index("budget")})
    finish(args, files, lambda figures: figures.comparison(table))


def _accuracy(words: list[str]) -> Any:
    if words == ["observable"]:
        return words[0]
    try:
        return {column: float(limit) for column, limit in (word.split("=") for word in words)}
    except ValueError:
        raise InputError(
            f"--accuracy takes limits such as vm_pu=0.003, or observable; got {' '.join(words)}"
        ) from None


def _existing(args: Namespace) -> Any:
    buses = args.existing or []
    if len(buses) == 1 and isinstance(buses[0], str):
        path = Path(buses[0])
        if path.is_file() or path.suffix.lower() in _TABLE_ENDINGS:
            args.measurements = path
            return inputs.readings(args, path)
    return buses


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
    heading = f"before polishing > after; errors in {table.attrs['unit']}^2"
    return f"{heading}\n{shown.to_string(index=False)}"

"""The command `place`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy as cp
import pandas as pd

import cvxgsp
from cvxgsp._checks import whole
from cvxgsp.cli import inputs
from cvxgsp.cli.finishing import finish, in_folder
from cvxgsp.errors import InputError, listing
from cvxgsp.files.costs import read_costs
from cvxgsp.measurements.models import DC_IF_IT_CAN
from cvxgsp.placement.searches.budget import BudgetSearch

_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx")


def place(args: Namespace) -> None:
    grid = inputs.load_grid(args, args.out)
    names = ("criterion", "meters", "mu", "std_dev", "candidates", "seed", "model", "target")
    options = {name: getattr(args, name) for name in (*names, "elements")}
    options["model"] = args.model or DC_IF_IT_CAN
    if args.mu_magnitude is not None:
        options["mu"] = args.mu, args.mu_magnitude
    if args.time_limit is not None:
        options["time_limit"] = args.time_limit
    costs = args.costs and read_costs(args.costs, args.encoding, args.decimal)
    options |= {"existing": _existing(args), "prior": inputs.prior(args, grid)}
    options["costs"] = None if costs is None else costs.cost
    if args.at_most is not None:
        options["constraints"] = _at_most(grid, costs, whole("--at-most", args.at_most, 0))
    budgets = [int(budget) if budget.is_integer() else budget for budget in args.budget or ()]
    if args.plan and (not budgets or args.spare):
        raise InputError(
            "--plan is compared with the methods' plans, so it needs --budget and no --spare"
        )
    if args.plan and isinstance(args.meters, dict) and len(args.meters) > 1:
        raise InputError(
            "--plan names no kinds, so it needs one kind in --meters; in Python, "
            "compare_placements takes a dict from bus to kind"
        )
    if budgets and (args.compare or args.plan or len(budgets) > 1) and not args.spare:
        _compare(args, grid, budgets, options)
        return
    options |= {"method": args.method or "relaxed", "polish": not args.no_polish}
    options["spare"] = args.spare
    goals = [{"accuracy": _accuracy(words)} for words in args.accuracy or ()] or [
        {"budget": budgets[0]}
    ]
    plans = [cvxgsp.place(grid, **goal, **options) for goal in goals]
    for plan in plans:
        # The summary shows the best bound found so far.
        if args.bound:
            _ = plan.lower_bound
        elif isinstance(plan._bound, BudgetSearch) and plan.criterion != "crb":
            plan._bound.known_bound()
        print(plan)
    if len(plans) > 1:
        rows = [(p.cost, p.lower_bound, (p.greedy or p).cost, p.buses) for p in plans]
        labels = pd.Index(map(" ".join, args.accuracy), name="accuracy")
        table = pd.DataFrame(rows, labels, ["cost", "lower_bound", "greedy_cost", "buses"])
        finish(args, in_folder(args, grid, {"accuracies": table}), lambda f: f.accuracies(plans))
        return
    (chosen,) = plans
    buses = grid.net.bus.loc[chosen.buses, ["name", "vn_kv"]].rename_axis("bus")
    tables = {"placement": buses.assign(cost=chosen._costs)}
    if chosen._design.has_kinds:
        tables["placement"]["kind"] = chosen.kinds
    if costs is not None and "group" in costs:
        tables["placement"]["group"] = _groups(grid, costs)
    if chosen.weights is not None:
        tables["weights"] = (
            chosen.weights.groupby(level=0, sort=False).sum().rename_axis("bus").to_frame()
        )
    if args.out:
        tables |= {"meters": chosen.measurements, "predicted_std": chosen.std}
    finish(args, in_folder(args, grid, tables), lambda figures: figures.placement(chosen))


def _compare(
    args: Namespace, grid: cvxgsp.Grid, budgets: list[float], options: dict[str, Any]
) -> None:
    more: dict[str, Any] = {"methods": [args.method]} if args.method else {}
    more["plans"] = {f"plan {k + 1}": buses for k, buses in enumerate(args.plan or ())}
    table = cvxgsp.compare_placements(grid, budgets, **options, **more)
    print(_comparison_text(table, args.target))
    is_mapped = table.method.isin([args.method] if args.method else ["relaxed", "greedy"])
    mapped = table[(is_mapped & (table.budget == max(budgets))) | (table.method == "plan 1")]
    mapped = mapped.drop_duplicates("method")

    def draw(figures: Any) -> Any:
        # The maps show the table's own plans, which a second search might not find again.
        unruled = {name: value for name, value in options.items() if name != "constraints"}
        design = cvxgsp.place(grid, 0, **unruled)._design
        plans = []
        for row in mapped.itertuples():
            buses = pd.Series(row.kinds, row.buses) if design.has_kinds else row.buses
            sites = design.sites_of("buses", buses).tolist()
            plans.append(cvxgsp.Placement(design, sites, row.method, 0.0))
        return figures.comparison(table, plans)

    finish(args, in_folder(args, grid, {"comparison": table.set_index("budget")}), draw)


def _groups(grid: cvxgsp.Grid, costs: pd.DataFrame) -> pd.Series:
    """By the buses' indices."""
    return costs.group.set_axis(grid.buses[grid.positions("costs", costs.index)])


def _at_most(grid: cvxgsp.Grid, costs: pd.DataFrame | None, count: int) -> Callable[[Any], Any]:
    if costs is None or "group" not in costs or not costs.group.any():
        raise InputError("--at-most needs a --costs file with a column group, such as the feeder")

    def rules(plan: Any) -> list[cp.Constraint]:
        groups = _groups(grid, costs).str.casefold()[plan.buses].to_numpy()
        return [cp.sum(plan.chosen[groups == name]) <= count for name in sorted({*groups} - {""})]

    return rules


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


def _comparison_text(table: pd.DataFrame, target: str) -> str:
    shown = table[["budget", "method"]].assign(
        rms=table.rms.map("{:.3g}".format),
        worst=table.worst.map("{:.3g}".format),
        gap=table.gap.map("{:.1%}".format),
        seconds=table.seconds.map("{:.2f}".format),
        buses=[listing(buses) or "none" for buses in table.buses],
    )
    return (
        f"rms and worst are the predicted deviations of {target}, in "
        f"{table.attrs['deviation_unit']}.\nNo plan within the budget can cut the mean square by "
        f"more than the gap.\n{shown.to_string(index=False)}"
    )

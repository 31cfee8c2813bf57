"""Error bars, warnings and errors in the net, at hours that the estimator has not seen."""

import copy
import warnings
from collections import defaultdict
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandapower as pp
from hours import balanced, load, other_hour
from measuring import in_parallel, run_parts, show

import cvxgsp

GRIDS = [
    *("case30", "case39", "case118", "iceland", "GBreducednetwork", "case_illinois200"),
    *("CIGRE MV", "case33bw", "mv_oberrhein", "1-MV-comm--0-sw", "CIGRE LV", "European LV"),
]
SHARES, DRAWS = (0.1, 0.2, 0.4), 20
COLUMNS = {
    "angles": ("bus", "va_degree"),
    "magnitudes": ("bus", "vm_pu"),
    "flows": ("line", "p_from_mw"),
}


def told(net: Any, ratings: str, rng: np.random.Generator) -> Any:
    """The net as the estimator gets it."""
    net = copy.deepcopy(net)
    for table in ("load", "asymmetric_load", "sgen", "gen") if ratings != "right" else ():
        factor = np.exp(rng.normal(0, 1, len(net[table]))) * (ratings == "wrong")
        for column in net[table].filter(regex="^(p_.*mw|q_.*mvar)$"):
            net[table][column] *= factor
    return net


def error_bars(
    name: str, ratings: str = "right", draws: int = DRAWS, smoothness: bool = True
) -> list[dict[str, Any]]:
    net, rng = balanced(load(name)), np.random.default_rng(1)
    grid = cvxgsp.Grid(told(net, ratings, rng))
    priors = ({"smoothness": None} if smoothness else {}) | (
        {} if ratings == "absent" else {"forecast": cvxgsp.LoadForecast(grid)}
    )
    found, warned = defaultdict(list), defaultdict(list)
    for share in np.repeat(SHARES, draws):
        actual = other_hour(net, rng)
        readings = cvxgsp.simulate(actual, max(round(share * len(net.bus)), 2), seed=rng)
        for prior in priors:
            with warnings.catch_warnings(
                record=True, action="always", category=UserWarning
            ) as caught:
                try:
                    result = cvxgsp.estimate(grid, readings, prior=priors[prior], solver="direct")
                except cvxgsp.SolveError as error:
                    print(f"{name}, {prior}: {error}")
                    continue
            warned[prior].append(any(w.category is UserWarning for w in caught))
            for label, (table, column) in COLUMNS.items():
                error = getattr(result, table)[column] - actual[f"res_{table}"][column]
                error = (error + 180) % 360 - 180 if label == "angles" else error
                std = result.std_of(table, column)
                known = ~(std > 1e-7 * std.max())  # a reference, or a line that carries nothing
                found[prior, label].append(np.array([error[~known], std[~known]]))
    rows = []
    for prior in priors:
        row = {"grid": name, "prior": prior}
        for label in COLUMNS:
            error, std = np.hstack(found[prior, label])
            row[f"{label} held"] = np.mean(np.abs(error) <= 1.96 * std)
            row[f"{label} width"] = np.sqrt(np.mean(std**2) / np.mean(error**2))
        rows.append(
            row
            | {
                "flow RMSE": np.sqrt(np.mean(error**2)),
                "warned": sum(warned[prior]),
                "of": len(warned[prior]),
            }
        )
    return rows


def coverage(ratings: str, draws: int) -> None:
    rows = in_parallel(partial(error_bars, ratings=ratings, draws=draws), GRIDS)
    title = (
        f"With {ratings} ratings: the share that 95% intervals hold, and RMS deviation / RMS error"
    )
    show(title, [row for pair in rows for row in pair])


def wrong_forecast() -> None:
    names = ("case30", "case39", "case118", "CIGRE MV", "case33bw", "CIGRE LV")
    rows = [error_bars(name, "wrong", 5, smoothness=False)[0] for name in names]
    show("The forecast with wrong ratings", rows)


def with_one_fault(net: Any, kind: str, rng: np.random.Generator) -> tuple[Any, tuple[str, int]]:
    """Another hour with a tap two steps off, a shunt one, or a switch or a line the other way."""
    while True:
        changed = copy.deepcopy(net)
        element = int(rng.choice(net[kind].index))
        if kind == "trafo":
            changed.trafo.loc[element, "tap_pos"] += rng.choice([-2, 2])
        elif kind == "shunt":
            changed.shunt.loc[element, "step"] += rng.choice([-1, 1])
        else:
            is_on = net[kind][column := "closed" if kind == "switch" else "in_service"]
            if rng.random() < 0.5 and not is_on.all():
                element = int(rng.choice(is_on.index[~is_on]))
            changed[kind].loc[element, column] = not is_on[element]
        if not pp.topology.unsupplied_buses(changed):
            with suppress(RuntimeError):  # the grid may not survive this fault
                return other_hour(changed, rng), (kind, element)


def culprits(name: str, kind: str) -> dict[str, Any]:
    net, rng = load(name), np.random.default_rng(2)
    net.shunt["max_step"] = 2
    if kind == "trafo" and net.trafo.tap_pos.isna().all():  # CIGRE's model has no tap changers
        tap = {"pos": 0, "neutral": 0, "min": -9, "max": 9, "step_percent": 1.25, "side": "hv"}
        net.trafo = net.trafo.assign(**{f"tap_{key}": value for key, value in tap.items()})
    net.trafo["tap_changer_type"] = "Ratio"
    grid, spoilt, named = cvxgsp.Grid(net), 0, 0
    for draw in range(20):
        actual, fault = with_one_fault(net, kind, rng)
        at_transformers = [*net.trafo.hv_bus, *net.trafo.lv_bus]
        buses = [*at_transformers, *rng.choice(net.bus.index, round(0.4 * len(net.bus)), False)]
        readings = cvxgsp.simulate(actual, buses, seed=rng)
        options = {"prior": cvxgsp.LoadForecast(grid) if draw % 2 else None, "solver": "direct"}
        with warnings.catch_warnings(action="ignore"):
            try:
                if "too large for noise" not in str(cvxgsp.estimate(grid, readings, **options)):
                    continue
            except cvxgsp.SolveError:
                pass
            first = cvxgsp.find_model_errors(grid, readings, **options).iloc[:1]
        spoilt += 1
        names = [fault]
        if kind == "switch" and net.switch.et[fault[1]] == "l":  # or its line, out of service
            names.append(("line", net.switch.element[fault[1]]))
        named += any(name in names for name in zip(first.element_type, first.element, strict=True))
    return {
        "grid": name,
        "wrong": kind,
        "draws": draw + 1,
        "fit spoilt": spoilt,
        "named first": named,
    }


def model_errors() -> None:
    cases = [*product(["CIGRE MV", "mv_oberrhein", "1-MV-semiurb--0-sw"], ["trafo", "switch"])]
    cases += [("case33bw", "line"), ("case30", "line"), ("case57", "shunt")]
    show("One error in the net", in_parallel(culprits, *zip(*cases, strict=True)))


if __name__ == "__main__":
    run_parts(
        __doc__,
        {
            "coverage": partial(coverage, "right", DRAWS),
            "wrong-ratings": partial(coverage, "wrong", DRAWS // 2),
            "wrong-forecast": wrong_forecast,
            "no-ratings": partial(coverage, "absent", DRAWS // 2),
            "model-errors": model_errors,
        },
    )

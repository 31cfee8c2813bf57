"""Make every figure of the paper, and print the numbers behind its claims."""

import argparse
from pathlib import Path

import experiments
import numpy as np
import pandas as pd
from experiments import VARIANCE, Point
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cvxgsp import graph, plot

BUDGETS = [20, 30, 40, 48, 60, 72, 80, 90, 100, 118]
VARIANCES = [1.0, 0.1, VARIANCE, 0.001, 0.0001]
NOISE_BUDGET = 48
LOOKS = {
    "random": {"color": "#CC79A7", "marker": "s"},
    "E-design": {"color": "#009E73", "marker": "^"},
    "Algorithm 1": {"color": "#D55E00", "marker": "x"},
    "relaxed": {"color": "#0072B2", "marker": "o"},
    "GSP-WLS": {"linestyle": "-"},
    "pm-WLS": {"linestyle": "--", "markerfacecolor": "white"},
    "epsilon form": {"linestyle": ":", "color": "black"},
}
ERRORS = {
    "angle": "squared error of the angles (rad²)",
    "magnitude": "squared error of the magnitudes (p.u.²)",
    "power": "squared error of the unmetered powers (p.u.²)",
}


def spectra() -> Figure:
    case, figure = experiments.system(), Figure((10, 7.5), layout="constrained")
    injections = case.powers.query("measurement_type == 'p' and element_type == 'bus'")
    signals = {
        "va_degree": case.va_degree - case.va_degree[0],
        "vm_pu": case.vm_pu,
        "p_mw": -injections.value.to_numpy(),
    }
    for (name, values), pair in zip(signals.items(), figure.subplots(3, 2), strict=True):
        plot.spectrum(case.grid, pd.Series(values, name=name), ax=pair)
        whole, centred = (
            np.sum(graph.gft(case.grid, signal)[:12] ** 2) / (signal @ signal)
            for signal in (values, values - values.mean())
        )
        print(f"{name}: {whole:.2%} is in the 12 lowest frequencies; less its mean, {centred:.2%}")
    return figure


def observability(share: pd.Series) -> Figure:
    figure, ax = _blank((6, 3.6))
    ax.plot(share.index, share, "o-", color="#0072B2")
    ax.set(xlabel="metered buses, chosen at random", ylabel="probability of observability")
    return figure


def errors(table: pd.DataFrame, column: str, against: str) -> Figure:
    figure, ax = _blank((8.6, 4.4))
    for (policy, estimator), rows in table.groupby(["policy", "estimator"], sort=False):
        rows = rows[rows[column] > 0].sort_values(against)
        at = rows.buses if against == "buses" else 1 / rows.variance
        looks = LOOKS[policy] | LOOKS[estimator]
        ax.semilogy(at, rows[column], label=f"{estimator}, {policy}", markersize=5, **looks)
    ax.set(xlabel="metered buses", ylabel=ERRORS[column])
    if against == "variance":
        ax.set(xlabel="1/σ² (1/p.u.²)", xscale="log")
    figure.legend(loc="outside right center", frameon=False, handlelength=3)
    return figure


def _blank(size: tuple[float, float]) -> tuple[Figure, Axes]:
    figure = Figure(size, layout="constrained")
    ax = figure.subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return figure, ax


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError("must be a whole number above 0")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--trials", type=_count, default=1000, help="for DC (default: the paper's 1,000)")
    add("--ac-trials", type=_count, help="for AC (default: --trials, up to 200)")
    add("--buses", type=_count, nargs="+", default=BUDGETS, help="the numbers of metered buses")
    add("--variances", type=float, nargs="+", default=VARIANCES, help="the noise levels, in p.u.²")
    add("--seed", type=int, default=0)
    add("--jobs", type=int, default=-1, help="joblib workers (default: one per core)")
    add("--out", type=Path, default=Path("results/paper"))
    args = parser.parse_args()
    if max(args.buses) > experiments.N_BUSES or min(args.variances) <= 0:
        parser.error(f"--buses goes up to {experiments.N_BUSES}, and --variances must be positive")
    args.out.mkdir(parents=True, exist_ok=True)

    points = [Point(model, buses) for model in ("dc", "ac") for buses in args.buses]
    points += [Point("dc", NOISE_BUDGET, variance) for variance in args.variances]
    trials = {"dc": args.trials, "ac": args.ac_trials or min(args.trials, 200)}
    table = experiments.mean_errors(list(dict.fromkeys(points)), trials, args.seed, args.jobs)
    share = experiments.observable_share(
        [*range(60, 118, 4), 118], args.trials, args.seed, args.jobs
    )
    table.to_csv(args.out / "errors.csv", index=False, float_format="%.5g")

    dc, ac = (table[(table.model == m) & (table.variance == VARIANCE)] for m in ("dc", "ac"))
    by_noise = table[(table.model == "dc") & (table.buses == NOISE_BUDGET)]
    for name, figure in {
        "spectra": spectra(),
        "observability": observability(share),
        "dc_buses": errors(dc, "angle", "buses"),
        "dc_noise": errors(by_noise, "angle", "variance"),
        "dc_powers": errors(dc, "power", "buses"),
        "ac_angles": errors(ac, "angle", "buses"),
        "ac_magnitudes": errors(ac, "magnitude", "buses"),
    }.items():
        figure.savefig(args.out / f"{name}.png", dpi=100)

    print(f"\nshare of random choices that are observable\n{share.to_string()}\n")
    for policy in ("E-design", "Algorithm 1"):
        print(f"{policy} is observable from {experiments.first_observable(policy)} buses")
    shown = table[(table.buses == NOISE_BUDGET) & (table.variance == VARIANCE)]
    print(f"\n{shown.to_string(index=False, float_format='{:.4g}'.format, na_rep='')}")
    print(f"\n{table.failed.sum()} of {table.trials.sum()} runs did not converge")
    if len(failed := table[table.failed > 0]):
        print(failed[[*Point._fields, "policy", "estimator", "failed"]].to_string(index=False))
    print(f"wrote the figures and errors.csv to {args.out}")


if __name__ == "__main__":
    main()

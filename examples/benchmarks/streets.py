"""Three phases with measured households: an unbalanced supply, and houses on the wrong phase.

The households are a CSV file with the time in its first column, and then a column of kWh per
quarter-hour for each. docs/benchmarks-three-phase.md names their source.
"""

import argparse
import copy
import random
import warnings
from collections import Counter
from typing import Any
from unittest import mock

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from households import reported_households
from measuring import quieten, show

import cvxgsp
from cvxgsp import assumptions
from cvxgsp.terms.supply import SupplyUnbalance

VM = [f"vm_{phase}_pu" for phase in "abc"]
POWERS = [f"{kind}_{p}_{unit}" for kind, unit in (("p", "mw"), ("q", "mvar")) for p in "abc"]
RATING_MW, TAN_PHI, METER_MW = 0.003, 0.2, 5e-5
FEEDERS = {
    "European LV": pn.ieee_european_lv_asymmetric,
    "Kerber village": pn.create_kerber_dorfnetz,
    "Kerber rural": pn.create_kerber_landnetz_kabel_2,
    "Kerber suburb": pn.create_kerber_vorstadtnetz_kabel_1,
    "Dickert cable": lambda: pn.create_dickert_lv_network("middle", "cable", "multiple", "good"),
}


class Street:
    """A feeder whose houses each hang on one phase, and have the same rating."""

    def __init__(self, name: str, households_mw: np.ndarray) -> None:
        random.seed(0)  # Kerber's nets draw their service cables
        self.rng, self.households = np.random.default_rng(0), households_mw
        self.net = net = FEEDERS[name]()
        if len(net.load):
            _add_phases(net, self.rng)
        self.phase = net.asymmetric_load[POWERS[:3]].to_numpy().argmax(axis=1)

    def with_powers(self, mw: Any, phase: np.ndarray, tan_phi: Any = TAN_PHI) -> Any:
        net, wired = copy.deepcopy(self.net), np.eye(3)[phase].T
        net.asymmetric_load[POWERS] = np.vstack([wired * mw, wired * mw * tan_phi]).T
        return net

    def at_some_time(self, unbalance: float = 0.0) -> Any:
        """The solved net for households and a quarter-hour drawn at random."""
        rng, count = self.rng, len(self.phase)
        mw = rng.choice(rng.choice(self.households), count, replace=False)
        net = self.with_powers(mw, self.phase, rng.uniform(0, 2 * TAN_PHI, count))
        # runpp_3ph has no unbalanced source, but a load between two of its phases makes it so.
        source = net.ext_grid.iloc[0]
        power = unbalance * source.s_sc_max_mva / 1.1 * np.exp(2j * np.pi * rng.random())
        pp.create_asymmetric_load(
            net, source.bus, p_a_mw=power.real, q_a_mvar=power.imag, type="delta"
        )
        try:
            pp.runpp_3ph(net, numba=False, max_iteration=100)
        except pp.LoadflowNotConverged:  # there is then no truth to compare with
            return self.at_some_time(unbalance)
        return net

    def readings(self, actual: Any, houses: np.ndarray, recorded: np.ndarray) -> pd.DataFrame:
        """The substation reads v, p and q in each phase, and each of these houses in its own."""
        bus = self.net.asymmetric_load.bus.to_numpy()
        true, said = (np.array([*"abc"])[p] for p in (self.phase, recorded))
        places = [("bus", bus[k], None, true[k], said[k], "vpq") for k in houses]
        for phase in "abc":
            places += [("bus", actual.trafo.lv_bus[0], None, phase, phase, "v")]
            places += [("trafo", 0, "lv", phase, phase, "pq")]
        rows = []
        for table, element, side, phase, label, kinds in places:
            for kind in kinds:
                name, unit = {"v": ("vm", "pu"), "p": ("p", "mw"), "q": ("q", "mvar")}[kind]
                column = "_".join(filter(None, (name, phase, side, unit)))
                std_dev = 0.002 if kind == "v" else METER_MW
                value = self.rng.normal(actual[f"res_{table}_3ph"].at[element, column], std_dev)
                rows.append((kind, table, element, side, label, value, std_dev))
        columns = ["measurement_type", "element_type", "element", "side", "phase"]
        return pd.DataFrame(rows, columns=[*columns, "value", "std_dev"])


def _add_phases(net: Any, rng: np.random.Generator) -> None:
    """Zero-sequence data typical of four-core cables and a Dyn transformer, and a phase a house."""
    line, trafo = net.line, net.trafo
    line["r0_ohm_per_km"], line["x0_ohm_per_km"] = 4 * line.r_ohm_per_km, 4 * line.x_ohm_per_km
    line["c0_nf_per_km"] = line.c_nf_per_km
    trafo["vk0_percent"], trafo["vkr0_percent"] = trafo.vk_percent, trafo.vkr_percent
    trafo[["vector_group", "mag0_percent", "mag0_rx", "si0_hv_partial"]] = "Dyn", 100, 0, 0.9
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = 100, 0.1, 1, 0.1
    for bus, phase in zip(net.load.bus, rng.permutation(len(net.load)) % 3, strict=True):
        pp.create_asymmetric_load(net, bus, **{POWERS[phase]: RATING_MW})
    net.load = net.load.iloc[:0]


def always_held(term: SupplyUnbalance, _: Any) -> tuple[np.ndarray, bool]:
    return np.full(len(term.tuning), assumptions.HELD_UNBALANCE), True


def with_supply(name: str, households_mw: np.ndarray, draws: int, most: float) -> dict[str, Any]:
    """A tenth, a fifth or a third of the houses are metered. The unbalance is up to `most`."""
    street, found = Street(name, households_mw), []
    grid, count = cvxgsp.Grid(street.with_powers(RATING_MW, street.phase)), len(street.phase)
    options = {"model": "3ph", "prior": cvxgsp.LoadForecast(grid), "solver": "direct"}
    source = street.net.ext_grid.bus[0]
    for draw in range(draws):
        actual = street.at_some_time(most * street.rng.random())
        metered = street.rng.choice(count, round(count / (10, 5, 3)[draw % 3]), replace=False)
        readings = street.readings(actual, metered, street.phase)
        result, truth = cvxgsp.estimate(grid, readings, **options), actual.res_bus_3ph
        with mock.patch.object(SupplyUnbalance, "retuned", always_held):
            as_balanced = cvxgsp.estimate(grid, readings, **options)
        error, other = ((r.bus[VM] - truth[VM]).drop(source) for r in (result, as_balanced))
        miss = (result.bus.unbalance_percent - truth.unbalance_percent)[source]
        found.append(
            {
                "RMSE": np.mean(error**2),
                "supply held": np.mean(other**2),
                "hold": np.mean(error.abs() <= 1.96 * result.std[VM].drop(source)),
                "unbalance holds": abs(miss)
                <= 1.96 * result.std_of("bus", "unbalance_percent")[source],
            }
        )
    table = pd.DataFrame(found)
    row = table.mean() ** [0.5, 0.5, 1, 1]
    return {"feeder": name, "houses": count, **row, "error of hold": table.hold.sem()}


def with_wrong_phases(
    name: str, households_mw: np.ndarray, draws: int, share: float, wrong: int
) -> dict[str, Any]:
    """This share of the houses is metered, and `wrong` of those are recorded on another phase."""
    street, counts = Street(name, households_mw), Counter[str]()
    count, labels, rng = len(street.phase), street.net.asymmetric_load.index, street.rng
    for _ in range(draws):
        actual = street.at_some_time(0.01 * rng.random())
        metered, recorded = rng.choice(count, round(share * count), False), street.phase.copy()
        recorded[metered[:wrong]] = (recorded[metered[:wrong]] + rng.integers(1, 3, wrong)) % 3
        net = street.with_powers(RATING_MW, recorded)
        readings = street.readings(actual, metered, recorded)
        found = cvxgsp.find_model_errors(net, readings, model="3ph", prior=cvxgsp.LoadForecast(net))
        named = [*zip(found.element, found.value, strict=True)]
        truth = {(labels[k], "abc"[street.phase[k]]) for k in metered[:wrong]}
        counts["found"] += len(truth.intersection(named))
        counts["first right"] += bool(named) and named[0] in truth
        counts["first wrong"] += bool(named) and named[0] not in truth
        counts["other rows"] += len({*named} - truth)
    return {"feeder": name, "metered": share, "wrong houses": wrong * draws, **counts}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("households", help="the CSV file of measured households")
    parser.add_argument("part", choices=["balanced", "unbalanced", "wrong-phase"])
    parser.add_argument("--draws", type=int, default=45)
    parser.add_argument("--feeders", nargs="+", choices=FEEDERS, default=list(FEEDERS))
    args = parser.parse_args()
    quieten()
    warnings.simplefilter("ignore")
    given = 4e-3 * reported_households(args.households).to_numpy(), args.draws
    for name in args.feeders:
        if args.part == "wrong-phase":
            cases = [(0.3, 0), (0.3, 1), (1.0, 0), (1.0, 1), (1.0, 3)]
            show("Houses on a wrong phase", [with_wrong_phases(name, *given, *c) for c in cases])
        else:
            most = 0.02 * (args.part == "unbalanced")
            show("Phase voltages in p.u.", [with_supply(name, *given, most)])


if __name__ == "__main__":
    main()

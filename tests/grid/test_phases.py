"""The three-phase model, against pandapower's runpp_3ph."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from by_phase import add_transformer, phasors, solved
from support import assert_same_voltages, case

import cvxgsp
from cvxgsp.cli import main
from cvxgsp.modelling.arguments import Arguments


def feeder(seed, even=False):
    """A weak source, a transformer, and a few cables with loads of every kind."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network(sn_mva=[1, 10][seed % 2])
    top, *low = pp.create_buses(net, 7, [20] + [0.4] * 6, index=rng.permutation(30)[:7])
    pp.create_ext_grid(net, top, 1.02, 10, s_sc_max_mva=20, rx_max=0.3, x0x_max=2, r0x0_max=0.2)
    add_transformer(net, top, low[0])
    tails = [rng.choice(low[:k]) for k in range(1, 5)] + [low[1]]
    pp.create_lines_from_parameters(
        net, tails, [*low[1:5], low[4]], rng.uniform(0.03, 0.1, 5), 0.3, 0.08, 250, 0.2,
        r0_ohm_per_km=1.0, x0_ohm_per_km=0.3, c0_nf_per_km=150,
    )  # fmt: skip
    pp.create_switch(net, low[4], 4, "l", closed=seed % 3 == 0)
    pp.create_switch(net, low[2], low[5], "b")
    pp.create_load(net, low[1], 0.02, 0.005)
    pp.create_sgen(net, low[3], 0.006, type="wye")
    for k, bus in enumerate(low[2:]):
        p = np.full(3, 0.004 + 0.001 * k) if even else rng.uniform(0.001, 0.012, 3)
        pp.create_asymmetric_load(net, bus, *p, *(0.3 * p), type=["wye", "delta"][k % 2])
    return solved(net)


def full_readings(net):
    """From pandapower's tables. Its powers at the source are not those of its own voltages."""
    rows, low = [], net.bus.index.drop(net.ext_grid.bus)
    places = [("bus", None, "v", "vm_{}_pu", net.bus.index)]
    for kind, unit in (("p", "mw"), ("q", "mvar")):
        places += [
            ("line", side, kind, f"{kind}_{{}}_{side}_{unit}", net.line.index)
            for side in ("from", "to")
        ]
        places += [("trafo", "lv", kind, f"{kind}_{{}}_lv_{unit}", net.trafo.index)]
        places += [("bus", None, kind, f"{kind}_{{}}_{unit}", low)]
    for table, side, kind, column, labels in places:
        for phase, name in zip("abc", ("a", "B", "L3"), strict=True):
            values = net[f"res_{table}_3ph"].loc[labels, column.format(phase)]
            rows += [(kind, table, at, value, 1e-3, side, name) for at, value in values.items()]
    return pd.DataFrame(
        rows,
        columns=[
            "measurement_type",
            "element_type",
            "element",
            "value",
            "std_dev",
            "side",
            "phase",
        ],
    )


@pytest.mark.parametrize("scenario", ["on_peak_566", "off_peak_1", "off_peak_1440"])
def test_the_european_feeder(scenario):
    net = solved(pn.ieee_european_lv_asymmetric(scenario))
    result = cvxgsp.estimate(net, full_readings(net), model="3ph", mu=0, solver="direct")
    np.testing.assert_allclose(phasors(result.bus), phasors(net.res_bus_3ph), atol=1e-5)


@functools.cache
def sparse_case():
    """Ratings that are the same for every phase, an uneven truth, and readings of every sort."""
    actual = feeder(4)
    readings = cvxgsp.simulate(
        actual, actual.bus.index[[1, 3]], model="3ph", kinds=["v", "p", "q", "i"], std_dev=2e-4
    )
    far = cvxgsp.simulate(
        actual, actual.bus.index[[4]], model="3ph", meters="injection", noise=False
    )
    totals = far.groupby(
        ["measurement_type", "element_type", "element"], as_index=False
    ).value.sum()
    totals["value"] /= np.where(totals.measurement_type == "v", 3, 1)
    return (
        feeder(4, even=True),
        actual,
        pd.concat([readings, totals.assign(std_dev=5e-4)], ignore_index=True),
    )


def test_jacobians_match_finite_differences():
    net, _, readings = sparse_case()
    problem = Arguments.of(model="3ph", prior=cvxgsp.LoadForecast(net)).pose(net, readings).problem
    rng = np.random.default_rng(0)
    x, step = (
        problem.start + rng.normal(0, 0.01, len(problem.start)),
        rng.normal(0, 1e-7, len(problem.start)),
    )
    sub = problem.linearise(x)
    for rows, exact in (
        (sub.readings, problem.residual),
        (sub.priors, problem.prior_residual),
        (sub.balances, problem.balances.residual),
    ):
        change = (exact(x + step) - exact(x - step)) / 2
        np.testing.assert_allclose(
            rows.matrix @ step, change, rtol=1e-5, atol=1e-7 * np.abs(change).max()
        )


def test_a_balanced_net_gives_the_balanced_estimate():
    net = feeder(2, even=True)
    readings = cvxgsp.simulate(net, net.bus.index[[1, 3]])
    balanced = cvxgsp.estimate(net, readings, mu=(50, 50))
    # Three readings of a third, each √3 times as rough, tell as much as the one.
    third = np.where(readings.measurement_type == "v", 1, 1 / 3)
    one = readings.assign(value=third * readings.value, std_dev=3**0.5 * third * readings.std_dev)
    each = pd.concat([one.assign(phase=phase) for phase in "abc"], ignore_index=True)
    result = cvxgsp.estimate(net, each, model="3ph", mu=(50, 50))
    assert_same_voltages(
        result.bus.rename(columns=lambda name: name.replace("_a_", "_")),
        balanced.bus,
        vm=1e-5,
        va=1e-3,
    )
    assert result.energy == pytest.approx(balanced.energy, rel=1e-3)


def history_of(net):
    rng = np.random.default_rng(0)
    columns = [
        f"{kind}_{phase}_{unit}" for kind, unit in (("p", "mw"), ("q", "mvar")) for phase in "abc"
    ]
    past = {
        ("asymmetric_load", name): pd.DataFrame(
            rng.normal(1, 0.5, (60, 4)) * net.asymmetric_load[name].to_numpy()
        )
        for name in columns
    }
    return cvxgsp.LoadHistory(
        net, past | {("bus", "p_mw"): pd.DataFrame({net.load.bus[0]: rng.normal(0.02, 0.002, 60)})}
    )


OPTIONS = {
    "default": lambda net, actual: {},
    "epsilon": lambda net, actual: {"epsilon": cvxgsp.smoothness(actual, model="3ph")},
    "history's epsilon": lambda net, actual: {"epsilon": history_of(actual).epsilon(model="3ph")},
    "huber": lambda net, actual: {"loss": "huber"},
    "forecast": lambda net, actual: {"prior": cvxgsp.LoadForecast(net, factors=1, deviation=0.6)},
    "history": lambda net, actual: {"prior": history_of(net)},
    "around": lambda net, actual: {"around": net.res_bus_3ph},
    "history around": lambda net, actual: {"around": net.res_bus_3ph, "prior": history_of(net)},
    "constraints": lambda net, actual: {
        "constraints": lambda s: [s.vm_pu[s.at(net.bus.index[2], "b")] <= 1.1]
    },
}


@pytest.mark.filterwarnings("ignore:.*(about zero|follow the meters)")
@pytest.mark.parametrize("name", OPTIONS)
def test_every_way_to_estimate_holds_the_truth(name):
    net, actual, readings = sparse_case()
    options = OPTIONS[name](net, actual)
    result = cvxgsp.estimate(net, readings, model="3ph", **options)
    for column in ("vm_a_pu", "vm_b_pu", "vm_c_pu", "unbalance_percent"):
        error = result.bus[column] - actual.res_bus_3ph[column]
        assert (error.abs() <= 4 * result.std_of("bus", column)).all()
    assert 0 < result.std.vm_b_pu.max() < 0.01
    if "loss" not in options and "constraints" not in options:
        direct = cvxgsp.estimate(net, readings, model="3ph", solver="direct", **options)
        np.testing.assert_allclose(phasors(direct.bus), phasors(result.bus), atol=1e-4)


def test_houses_that_no_meter_sees_are_taken_to_scatter_widely():
    net = feeder(4, even=True)
    net.load["in_service"] = net.sgen["in_service"] = False
    readings = cvxgsp.simulate(net, net.trafo.lv_bus, model="3ph", noise=False)
    totals = readings.query("element_type == 'trafo' and measurement_type != 'v'")
    totals = totals.groupby(["measurement_type", "element_type", "element", "side"], as_index=False)
    totals = totals[["value", "std_dev"]].sum()
    found = [
        cvxgsp.estimate(net, totals, model="3ph", solver="direct", prior=prior).factors.iloc[0]
        for prior in (cvxgsp.LoadForecast(net, groups=None, factors=f) for f in (None, 1))
    ]
    assert found[0].factor > 0.5
    # The usual spread counts as four readings, for which Student's 95% quantile is 2.776.
    assert found[0].deviation == pytest.approx(2.776 / 1.96 * found[0].factor, rel=0.1)
    assert found[1].deviation == pytest.approx(0.1, rel=0.1)


def test_series_observability_and_bad_data():
    net, _, readings = sparse_case()
    options = {"model": "3ph", "prior": cvxgsp.LoadForecast(net, factors=1, deviation=0.6)}
    values = np.random.default_rng(0).normal(
        readings.value, 0.3 * readings.std_dev, (6, len(readings))
    )
    series = cvxgsp.estimate_series(net, readings, values, **options)
    alone = cvxgsp.estimate(net, readings.assign(value=values[5]), solver="direct", **options)
    np.testing.assert_allclose(series.vm_pu["c"].iloc[5], alone.bus.vm_c_pu, atol=1e-5)
    np.testing.assert_allclose(series.table("line", "i_n_ka").iloc[5], alone.line.i_n_ka, atol=1e-4)
    seen = cvxgsp.observability(net, readings, model="3ph").observable
    assert seen.iloc[:2].all() and not seen.all()
    row = readings.query("element_type == 'line' and phase == 'b'").index[0]
    wrong = readings.assign(value=readings.value + 0.02 * (readings.index == row))
    assert cvxgsp.find_bad_data(net, wrong, **options).index[0] == row


def test_one_message_names_what_the_net_lacks():
    net = copy.deepcopy(sparse_case()[0])
    net.line.loc[[1, 3], "r0_ohm_per_km"], net.trafo["vector_group"] = np.nan, "Yd"
    with pytest.raises(
        cvxgsp.InputError,
        match=r"(?s)line 1, 3 has no r0_.*trafo 0 has .* Yd",
    ):
        cvxgsp.simulate(net, model="3ph")
    with pytest.raises(cvxgsp.InputError, match="ext_grid 0 has no s_sc_max_mva"):
        cvxgsp.simulate(case("case14"), model="3ph")


@pytest.mark.filterwarnings("ignore:.*implausible")
def test_phases_that_do_not_suit_the_model():
    net, _, readings = sparse_case()
    with pytest.warns(UserWarning, match="single phases.*--model 3ph"):
        cvxgsp.estimate(net, readings.query("measurement_type == 'v'"), mu=(1, 1))
    with pytest.raises(cvxgsp.InputError, match="'N' is not a, b, c"):
        cvxgsp.estimate(net, readings.replace({"phase": {"c": "N"}}), model="3ph")
    with pytest.raises(cvxgsp.InputError, match="'i' belongs to one phase"):
        cvxgsp.estimate(net, readings.drop(columns="phase"), model="3ph")


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(net := sparse_case()[1], "net.json")
    assert main(["simulate", "net.json", "--model", "3ph", "--out", "r.csv"]) == 0
    assert (
        main(
            [
                "estimate",
                "net.json",
                "r.csv",
                "--model",
                "3ph",
                "--mu",
                "0",
                "--std",
                "--out",
                "one",
                "--plot",
            ]
        )
        == 0
    )
    pd.concat(pd.read_csv("r.csv").assign(time=time) for time in (1, 2)).to_csv(
        "day.csv", index=False
    )
    assert (
        main(
            [
                "series",
                "net.json",
                "day.csv",
                "--model",
                "3ph",
                "--around",
                "one/bus.csv",
                "--out",
                "day",
                "--plot",
            ]
        )
        == 0
    )
    last = pd.read_csv("day/vm_b_pu.csv", index_col=0).iloc[-1]
    np.testing.assert_allclose(last, net.res_bus_3ph.vm_b_pu[net.bus.index], atol=3e-3)

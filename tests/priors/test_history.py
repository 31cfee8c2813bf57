import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import assert_same_voltages, case, dense_dc, per_unit_net, solve, table

import cvxgsp
from cvxgsp.cli import main


def made_up(net, times=200, seed=0):
    """Two daily patterns that the loads mix in their own way, and 3% of each one's own."""
    rng, hour = np.random.default_rng(seed), np.arange(times)[:, None] * np.pi / 12
    mix = np.random.default_rng(1).uniform(0, 1, (3, len(net.load)))
    share = 0.2 + 0.4 * mix[0] + 0.15 * (mix[1] * np.sin(hour) + mix[2] * np.cos(2 * hour))
    share *= rng.normal(1, 0.03, share.shape)
    return {
        ("load", name): pd.DataFrame(share, columns=net.load.index) * net.load[name]
        for name in ("p_mw", "q_mvar")
    }


def at_time(net, profiles, time):
    actual = copy.deepcopy(net)
    for (name, column), frame in profiles.items():
        actual[name][column] = frame.iloc[time]
    return solve(actual)


def flow_error(result, actual):
    return np.sqrt(np.mean((result.line.p_from_mw - actual.res_line.p_from_mw) ** 2))


@pytest.fixture(scope="module")
def feeder():
    net = case("case33bw")
    actual = at_time(net, made_up(net, seed=5), 7)
    return net, made_up(net), actual, cvxgsp.simulate(actual, [0, 8, 26])


def test_a_history_beats_the_ratings_and_knows_its_error(feeder):
    net, profiles, actual, readings = feeder
    result = cvxgsp.estimate(net, readings, prior=cvxgsp.LoadHistory(net, profiles))
    rated = cvxgsp.estimate(net, readings, prior=cvxgsp.LoadForecast(net))
    assert flow_error(result, actual) < 0.3 * flow_error(rated, actual)
    predicted = np.sqrt(np.mean(result.std_of("line", "p_from_mw") ** 2))
    assert 1 / 3 < flow_error(result, actual) / predicted < 2


def test_one_reading_gives_the_regression_on_the_past():
    net, rng = per_unit_net([(0, 1, 0, 0.1), (1, 2, 0, 0.1)]), np.random.default_rng(0)
    pp.create_loads(net, [1, 2], 0.5)  # the seasons' drift, a share of this, stays small
    past = 0.5 + 0.1 * rng.normal(size=(2000, 2)) @ [[1, 0.8], [0, 0.6]]
    history = cvxgsp.LoadHistory(net, {("load", "p_mw"): pd.DataFrame(past)})
    reading = table([("p", "bus", 1, 0.6, 1e-4, None)])
    slope, level = np.polyfit(*past.T, 1)
    for solver in ("direct", "clarabel"):
        result = cvxgsp.estimate(net, reading, model="dc", prior=history, solver=solver)
        assert result.bus.p_mw[2] == pytest.approx(level + 0.6 * slope, abs=0.005)
    form = cvxgsp.formulate(net, reading, prior=history)
    form.problem.solve(solver="CLARABEL")
    np.testing.assert_allclose(-dense_dc(net)[0] @ form.theta.value, result.bus.p_mw, atol=1e-5)


@pytest.mark.parametrize("form", ["by bus", "by name", "gaps", "no q", "some loads", "other times"])
def test_other_forms_of_the_same_history(feeder, form):
    net, profiles, actual, readings = feeder
    net, rng = copy.deepcopy(net), np.random.default_rng(0)
    net.load["name"] = [f"House {k}" for k in net.load.index]
    (p, active), (q, reactive) = profiles.items()
    given = {
        "by bus": {("bus", k[1]): f.rename(columns=net.load.bus) for k, f in profiles.items()},
        "by name": {k: f.rename(columns=net.load.name) for k, f in profiles.items()},
        "gaps": {k: f.mask(rng.random(f.shape) < 0.3) for k, f in profiles.items()},
        "no q": {p: active},
        "some loads": {k: f.iloc[:, 2:] for k, f in profiles.items()},
        "other times": {p: active[10:], q: reactive[:-10][::-1]},
    }[form]
    result = cvxgsp.estimate(net, readings, prior=cvxgsp.LoadHistory(net, given), solver="direct")
    rated = cvxgsp.estimate(net, readings, prior=cvxgsp.LoadForecast(net), solver="direct")
    assert flow_error(result, actual) < 0.4 * flow_error(rated, actual)
    assert (result.factors is None) == (form != "some loads")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f[:10], "only 10 times"),
        (lambda f: f.rename(columns={3: 77}), "77 is not an index"),
        (lambda f: 1000 * f, "in kW"),
        (lambda f: f / 1000, "give it in MW"),
        (lambda f: f.mask(f == f.iloc[3, 4], -9999), "-9999 for load 4"),
        (lambda f: f.mask(f == f.iloc[3, 4], -9.999), "-9.999 for load 4"),
        (lambda f: f.mask((f.index < 20)[:, None] & (f.columns == 4), 9999), "9999 for load 4"),
        (lambda f: -f, "opposite sign"),
        (lambda f: f * np.where(f.columns == 4, 1000, 1), "times the rating of load 4"),
        (lambda f: f.mask(f.eq(f[4], axis=0), f.cumsum()), "rises for load 4"),
        (lambda f: f.groupby(f.index // 24).cumsum(), "as an energy counter does"),
        (lambda f: f.assign(when="noon"), "must hold numbers"),
    ],
)
def test_a_faulty_history_is_refused(feeder, change, message):
    with pytest.raises(cvxgsp.InputError, match=message):
        cvxgsp.LoadHistory(feeder[0], {("load", "p_mw"): change(feeder[1]["load", "p_mw"])})


@pytest.mark.parametrize(("factor", "message"), [(-1, "opposite sign"), (1e-3, "unit of the")])
def test_one_doubtful_column_is_named(feeder, factor, message):
    past = feeder[1]["load", "p_mw"]
    with pytest.warns(UserWarning, match=f"load 4.*{message}|{message}.*load 4"):
        cvxgsp.LoadHistory(
            feeder[0], {("load", "p_mw"): past * np.where(past.columns == 4, factor, 1)}
        )


def test_a_daily_counter_within_the_ratings_is_named(feeder):
    past = feeder[1]["load", "p_mw"] / 24
    with pytest.warns(UserWarning, match="as an energy counter does"):
        cvxgsp.LoadHistory(feeder[0], {("load", "p_mw"): past.groupby(past.index // 24).cumsum()})


@pytest.mark.filterwarnings("error")
def test_a_reversed_reactive_table_is_named_but_not_a_few_capacitive_loads(feeder):
    net, profiles, key = *feeder[:2], ("load", "q_mvar")
    cvxgsp.LoadHistory(net, profiles | {key: profiles[key] * np.where(net.load.index < 5, -1, 1)})
    with pytest.warns(UserWarning, match="opposite sign to the rated q_mvar"):
        cvxgsp.LoadHistory(net, profiles | {key: -profiles[key]})


@pytest.mark.parametrize("dead", [["p_mw"], ["q_mvar"], ["p_mw", "q_mvar"]])
def test_a_dead_meter_counts_as_no_history(feeder, dead):
    net, profiles, _, readings = feeder
    zeros = {k: f * (f.columns != 4) if k[1] in dead else f for k, f in profiles.items()}
    left_out = {k: f.drop(columns=4) if k[1] >= dead[0] else f for k, f in profiles.items()}
    with pytest.warns(UserWarning, match="always zero for load 4"):
        histories = [cvxgsp.LoadHistory(net, given) for given in (zeros, left_out)]
    results = [cvxgsp.estimate(net, readings, prior=h, solver="direct").bus for h in histories]
    pd.testing.assert_frame_equal(*results)


@pytest.mark.filterwarnings("ignore:the history of bus 9 seems to include its shunts")
@pytest.mark.parametrize("like_res_bus", [True, False])
def test_a_shunt_counts_once(like_res_bus):
    net = copy.deepcopy(case("case33bw"))
    pp.create_shunt(net, 9, q_mvar=-0.6)
    actual, rng = solve(copy.deepcopy(net)), np.random.default_rng(0)
    drawn = actual.res_bus[["p_mw", "q_mvar"]].copy()
    drawn.loc[9, "q_mvar"] -= (not like_res_bus) * actual.res_shunt.q_mvar[0]
    past = {("bus", c): pd.DataFrame(rng.normal(drawn[c], 0.002, (48, 33))) for c in drawn}
    prior = cvxgsp.LoadHistory(net, past)
    result = cvxgsp.estimate(net, cvxgsp.simulate(actual, [0]), prior=prior, solver="direct")
    assert result.bus.q_mvar[9] == pytest.approx(actual.res_bus.q_mvar[9], abs=0.01)


@pytest.mark.parametrize("name", ["case33bw", "case14"])
def test_epsilon_is_a_quantile_of_pandapowers_power_flows(name):
    net = case(name)
    profiles = made_up(net, 5)
    states = [at_time(net, profiles, time) for time in range(5)]
    history = cvxgsp.LoadHistory(
        net, {key: pd.concat(5 * [f], ignore_index=True) for key, f in profiles.items()}
    )
    for around in (None, net.res_bus):
        energies = np.sort([cvxgsp.smoothness(state, around=around) for state in states], axis=0)
        for share, rank in ((0.3, 1), (0.5, 2), (1, 4)):
            np.testing.assert_allclose(history.epsilon(share, around), energies[rank], rtol=1e-5)


def test_a_series_and_the_bad_data_test_take_a_history(feeder):
    net, profiles, _, readings = feeder
    history, values = cvxgsp.LoadHistory(net, profiles), np.tile(readings.value, (5, 1))
    alone = cvxgsp.estimate(net, readings, prior=history, solver="direct")
    series = cvxgsp.estimate_series(net, readings, values, prior=history, tune="once")
    np.testing.assert_allclose(series.vm_pu.iloc[-1], alone.bus.vm_pu, atol=1e-4)
    wrong = readings.assign(value=readings.value.mask(readings.index == 4, 0.5))
    assert cvxgsp.find_bad_data(net, wrong, prior=history).index[0] == 4


@pytest.mark.parametrize("layout", ["folder", "kW", "long"])
def test_the_command_reads_a_history_and_a_known_state(feeder, tmp_path, monkeypatch, layout):
    net, profiles, actual, readings = feeder
    monkeypatch.chdir(tmp_path)
    (tmp_path / "past").mkdir()
    stamps = pd.date_range("2026-01-01", periods=200, freq="h", name="time")
    for (_, column), frame in profiles.items():
        frame = frame.set_axis(stamps)
        if layout == "long":
            rows = (1e3 * frame).melt(var_name="element", ignore_index=False)
            rows = rows.assign(measurement_type=column[0], element_type="load", unit="kW")
            rows.to_csv(f"past/{column[0]} export.csv")
        elif layout == "kW":
            (1e3 * frame).to_csv(
                f"past/Load {column.replace('_m', ' k')}.csv", sep=";", decimal=","
            )
        else:
            frame.to_csv(f"past/load_{column}.csv")
    readings.to_csv("readings.csv", index=False)
    command = "estimate case33bw readings.csv --history past --solver direct"
    assert main(f"{command} --out one".split()) == 0
    assert main(f"{command} --around one/bus.csv --out two".split()) == 0
    history = cvxgsp.LoadHistory(net, profiles)
    first = cvxgsp.estimate(net, readings, prior=history, solver="direct")
    second = cvxgsp.estimate(net, readings, prior=history, around=first, solver="direct")
    for folder, expected in {"one": first, "two": second}.items():
        assert_same_voltages(pd.read_csv(f"{folder}/bus.csv", index_col=0), expected.bus, vm=1e-5)
    assert flow_error(second, actual) < 2 * flow_error(first, actual)


def test_a_house_may_export_but_most_of_them_seldom_do():
    net = per_unit_net([(0, 1, 0.01, 0.01), (1, 2, 0.01, 0.01)])
    pp.create_loads(net, [1, 2], 0.005)
    powers = pd.DataFrame(np.random.default_rng(0).uniform(0, 0.005, (48, 2)))
    powers.loc[7] = -0.001
    with pytest.warns(UserWarning, match="has -0.001 for load"):
        cvxgsp.LoadHistory(net, {("load", "p_mw"): powers})
    with pytest.warns(UserWarning, match="on average the opposite sign to the rated p_mw"):
        cvxgsp.LoadHistory(net, {("load", "p_mw"): 0.0002 - powers})

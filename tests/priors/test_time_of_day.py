import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import per_unit_net, table

import cvxgsp
from cvxgsp.cli import main
from cvxgsp.files.history import read_history
from cvxgsp.measurements.models import MODELS
from cvxgsp.priors import learning
from cvxgsp.series.shared_gain import SharedGain

LOADS, MEMORY, HOURS = 12, 0.8, 35 * 24
ZONE = "Europe/Zurich"
NOTHING = table([("p", "bus", 0, 0.0, 1e3, None)])  # a reading that leaves the prior as it is


def level(hour):
    return 0.3 + 0.3 * np.exp(-0.5 * ((hour - 18) / 2) ** 2)


@pytest.fixture(scope="module")
def street():
    """Loads that peak at 18:00 on the clock, across a clock change, and wander by a fifth."""
    net = per_unit_net([(0, bus, 0.001, 0.01) for bus in range(1, LOADS + 1)])
    pp.create_loads(net, range(1, LOADS + 1), 1.0)
    rng, own = np.random.default_rng(0), np.zeros((HOURS, LOADS))
    for k in range(1, HOURS):
        own[k] = MEMORY * own[k - 1] + np.sqrt(1 - MEMORY**2) * rng.standard_normal(LOADS)
    stamps = pd.date_range("2026-03-15", periods=HOURS, freq="h", tz=ZONE)
    powers = pd.DataFrame(level(stamps.hour.to_numpy())[:, None] * (1 + 0.2 * own), stamps)
    grid = cvxgsp.Grid(net)
    return grid, powers, cvxgsp.LoadHistory(grid, {("load", "p_mw"): powers[: 28 * 24]})


def expected(grid, prior, readings=NOTHING, **options):
    result = cvxgsp.estimate(grid, readings, model="dc", prior=prior, solver="direct", **options)
    return result.bus.p_mw[1:].to_numpy(), result.std_of("bus", "p_mw")[1:].to_numpy(), result


def state(drawn):
    angle = np.degrees(-np.append(0, drawn) * (0.001**2 + 0.01**2) / 0.01)
    return pd.DataFrame({"va_degree": angle, "p_mw": np.append(-drawn.sum(), drawn)})


@pytest.mark.parametrize("hour", [4, 19])
def test_the_mean_and_the_spread_follow_the_clock(street, hour):
    grid, _, history = street
    mean, std, _ = expected(grid, history.at(f"2026-04-14 {hour:02}:00"))
    assert mean.mean() == pytest.approx(level(hour), rel=0.06)
    assert std.mean() == pytest.approx(np.hypot(0.2 * level(hour), 0.08), rel=0.15)


def test_zones_and_spellings_do_not_shift_the_day(street, tmp_path):
    grid, powers, history = street
    past, time = powers[: 28 * 24], pd.Timestamp("2026-04-14 16:00", tz=ZONE)
    past.rename_axis("time").to_csv(tmp_path / "load_p_mw.csv")
    forms = [
        {("load", "p_mw"): past.set_axis(past.index.astype(str))},
        read_history([tmp_path], grid.net, None, None),
    ]
    right = history.at(time)._powers(MODELS["dc"]).mean
    for other in (history, *(cvxgsp.LoadHistory(grid, form) for form in forms)):
        for when in (time.tz_convert("UTC"), time.tz_convert("Asia/Tokyo"), "2026-04-14 16:00"):
            np.testing.assert_allclose(other.at(when)._powers(MODELS["dc"]).mean, right)


@pytest.mark.filterwarnings("error")
def test_a_clock_change_that_offsets_cannot_show_is_named(street):
    grid, powers, named = street
    winter = powers[: 13 * 24]
    offsets = cvxgsp.LoadHistory(grid, {("load", "p_mw"): winter.set_axis(winter.index.map(str))})
    summer = pd.Timestamp("2026-04-02 16:00", tz="UTC")
    with pytest.warns(UserWarning, match="clocks may have changed"):
        offsets.at(summer)
    for history, time in [
        (named, summer + pd.Timedelta(weeks=30)),
        (offsets, summer.tz_convert(ZONE)),
        (offsets, "2026-03-28 16:00+00:00"),
    ]:
        history.at(time)


@pytest.mark.parametrize("tune", ["each", "once"])
def test_an_older_history_has_wider_error_bars(street, tune):
    grid, _, history = street
    times = pd.Timestamp("2026-04-14 18:00") + pd.to_timedelta([0, 28, 700, 1400], "D")
    values = pd.DataFrame(0.0, times, NOTHING.index)
    series = cvxgsp.estimate_series(grid, NOTHING, values, model="dc", prior=history, tune=tune)
    std = series.std_of("bus", "p_mw")[1].to_numpy()
    assert std[1] == pytest.approx(expected(grid, history.at(times[1]))[1][0], rel=0.01)
    assert 1.2 * std[0] < std[1] < std[2] < 2 * std[0]
    assert std[3] == pytest.approx(std[2], rel=0.01)


@pytest.mark.parametrize("age", [1, 3, 24])
def test_a_known_state_fades_as_the_loads_forget(street, age):
    grid, powers, history = street
    time, departure = powers.index[30 * 24 + 8], 0.06 * (-1.0) ** np.arange(LOADS)
    known_at = time - pd.Timedelta(hours=age)
    usual, alone, _ = expected(grid, history.at(time))
    before = expected(grid, history.at(known_at))[0] + departure
    mean, std, _ = expected(grid, history.at(time, known_at), around=state(before))
    assert np.mean((mean - usual) / departure) == pytest.approx(MEMORY**age, abs=0.08)
    assert (std.mean() < 0.6 * alone.mean()) == (age == 1)


def test_a_chain_of_estimates_or_their_tables_stays_honest(street):
    grid, powers, history = street
    last, held = {"estimate": None, "table": None}, {"estimate": [], "table": []}
    for time, drawn in powers[28 * 24 :: 3][:24].iterrows():
        readings = table([("p", "bus", 0, -drawn.sum(), 0.01, None)])
        prior = history.at(time, time - pd.Timedelta(hours=3))
        for name, around in last.items():
            mean, std, result = expected(grid, prior, readings, around=around)
            last[name] = result.bus if name == "table" else result
            held[name] += list(abs(mean - drawn) < 1.96 * std)
    for name in held:
        assert 0.92 < np.mean(held[name]) < 0.985


def test_a_series_takes_each_snapshots_own_time_on_few_factorisations(street, monkeypatch):
    grid, powers, history = street
    meters = table([("p", "line", 0, 0.0, 0.01, "from"), ("v", "bus", 0, 1.0, 0.01, None)])
    # Readings of just what is expected leave the spreads as they are, so tuning plays no part.
    times, steps, solve = powers.index[28 * 24 :][:48], [], SharedGain.solve
    usual = [history.at(time)._powers(MODELS["ac"]).mean[0, 0] for time in times]
    values = pd.DataFrame({0: usual, 1: 1.0}, times)

    def counted(*arguments):
        steps.append((found := solve(*arguments))[1])
        return found

    monkeypatch.setattr(SharedGain, "solve", counted)
    series = cvxgsp.estimate_series(grid, meters, values, prior=history, tune="once")
    assert len(steps) == 8 and np.count_nonzero(np.concatenate(steps)) == 48
    for time in times[[4, 17, 43]]:
        readings = meters.assign(value=values.loc[time].to_numpy())
        alone = cvxgsp.estimate(grid, readings, prior=history.at(time), solver="direct")
        flows = series.table("line", "p_from_mw").loc[time]
        np.testing.assert_allclose(flows, alone.line.p_from_mw, atol=1e-4)


def test_the_command_takes_the_times_and_its_own_error_bars(street, tmp_path, monkeypatch):
    grid, powers, history = street
    monkeypatch.chdir(tmp_path)
    pp.to_json(grid.net, "net.json")
    powers[: 28 * 24].rename_axis("time").to_csv("load_p_mw.csv")
    readings = table([("p", "line", 0, 0.5, 0.01, "from")])
    readings.to_csv("readings.csv", index=False)
    command = "estimate net.json readings.csv --model dc --solver direct --history load_p_mw.csv"
    then, now = "2026-04-14T16:00", "2026-04-14T18:00"
    assert main(f"{command} --time {then} --out one".split()) == 0
    (tmp_path / "one/bus.csv").rename("last.csv")
    assert main(f"{command} --time {now} --known-at {then} --around last.csv --out .".split()) == 0
    first = expected(grid, history.at(then), readings)[2]
    mean, std, _ = expected(grid, history.at(now, then), readings, around=first)
    np.testing.assert_allclose(
        pd.read_csv("bus.csv")[["p_mw", "p_mw_std"]][1:].T, [mean, std], 1e-5
    )
    assert main(f"{command} --interval often".replace("estimate", "series").split()) != 0


def test_times_that_cannot_be_used_are_refused(street):
    grid, powers, history = street
    unstamped = cvxgsp.LoadHistory(grid, {("load", "p_mw"): powers.reset_index(drop=True)})
    for prior, times, message in [
        (unstamped, ["2026-04-14 18:00"], "needs a history with time stamps"),
        (history, ["03/04/2026 18:00"], "must be a time"),
        (history, [18], "must be a time"),
        (history, ["2026-04-14 18:00", "2026-04-14 19:00"], "is after the time"),
    ]:
        with pytest.raises(cvxgsp.InputError, match=message):
            prior.at(*times)


@settings(max_examples=6, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([0, 2, 5]))
def test_the_learned_covariance_beats_the_sample_covariance(seed, rank):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(60, rank))
    series = loadings @ rng.normal(size=(rank, 400)) + rng.normal(size=(60, 400))
    found = learning.scatter_of(series, series, np.zeros(400, int), 60)
    model = found.loadings @ found.loadings.T + np.diag(found.rest)
    model *= np.outer(found.scale[:, 0], found.scale[:, 0])
    true = np.linalg.inv(loadings @ loadings.T + np.eye(60))
    ours, sample = (np.linalg.norm(np.linalg.inv(c) - true) for c in (model, np.cov(series)))
    assert ours < 0.7 * sample


def test_odd_but_valid_columns_are_taken_and_a_dead_meter_is_named():
    net = per_unit_net([(0, 1, 0.01, 0.01), (1, 2, 0.01, 0.01)])
    pp.create_loads(net, [1, 2, 2, 2], [0.5, 0.5, 0.5, 0.0])
    pp.create_storage(net, 2, 0.001, 2.0)
    usual = np.random.default_rng(0).uniform(0.1, 0.5, 48)
    rare = np.where(np.arange(48) == 5, 0.3, 0.001)
    profiles = {
        ("load", "p_mw"): pd.DataFrame({0: usual, 1: 0.0, 2: np.nan, 3: rare}),
        ("load", "q_mvar"): pd.DataFrame({2: usual / 4}),
        ("storage", "p_mw"): pd.DataFrame({0: usual - 0.3}),
    }
    with pytest.warns(UserWarning, match="always zero for load 1|load 2 has under 24") as caught:
        history = cvxgsp.LoadHistory(net, profiles)
    assert len(caught) == 2
    readings = table([("p", "line", 0, 0.5, 0.01, "from")])
    assert cvxgsp.estimate(net, readings, prior=history).line.p_from_mw[0] == pytest.approx(
        0.5, abs=0.01
    )


def test_a_bare_clock_time_has_no_age(street):
    grid, _, history = street
    bare, dated = (expected(grid, history.at(time)) for time in ("18:00", "2026-04-13 18:00"))
    np.testing.assert_allclose(bare[:2], dated[:2])


def test_a_series_says_when_it_cannot_use_the_time_of_day(street):
    grid, powers, history = street
    values, last = (
        pd.DataFrame(0.0, powers.index[-3:], NOTHING.index),
        state(powers.iloc[-4].values),
    )
    with pytest.warns(UserWarning, match="time of day is not used.*known_at"):
        cvxgsp.estimate_series(grid, NOTHING, values, model="dc", prior=history, around=last)
    values.index = ["03/04/2026 10:00", "03/04/2026 11:00", "03/04/2026 12:00"]
    with pytest.warns(UserWarning, match="not clearly times"):
        cvxgsp.estimate_series(grid, NOTHING, values, model="dc", prior=history)


def houses(rating):
    """A low-voltage cable with 20 houses, whose powers are exponential with a mean of 1.5 kW."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_buses(net, 21, 0.4)[0])
    pp.create_lines(net, range(20), range(1, 21), 0.02, "NAYY 4x150 SE")
    pp.create_loads(net, range(1, 21), rating)
    return cvxgsp.Grid(net), pd.DataFrame(np.random.default_rng(0).exponential(1.5e-3, (430, 20)))


@pytest.mark.parametrize(
    ("rating", "history_share"), [(0.01, 1), (0.01, 0.4), (0.01, None), (0.001, None)]
)
def test_error_bars_follow_the_load_that_the_head_of_a_street_shows(rating, history_share):
    grid, powers = houses(rating)
    prior, held = cvxgsp.LoadForecast(grid), []
    if history_share:
        prior = cvxgsp.LoadHistory(grid, {("load", "p_mw"): history_share * powers[:400]})
    for drawn in powers[400:].to_numpy():
        head = table([("p", "line", 0, drawn.sum(), 1e-4, "from")])
        mean, std, _ = expected(grid, prior, head)
        held += list(abs(mean - drawn) < 1.96 * std)
    assert 0.88 < np.mean(held) < 0.99

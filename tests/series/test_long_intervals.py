"""Means over intervals that cover several snapshots."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import cvxgsp
from cvxgsp.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*(energy became|taken as the mean):UserWarning")

COLUMNS = ["name", "measurement_type", "element_type", "element", "side", "std_dev", "unit"]
METERS = pd.DataFrame(
    [
        ("U", "v", "bus", 0, None, 0.002, "p.u."),
        ("P", "p", "line", 0, "from", 0.02, "MW"),
        ("Q", "q", "line", 0, "from", 0.02, "Mvar"),
        ("far", "p", "load", 1, None, 20.0, "kWh"),
    ],
    columns=COLUMNS,
)


def chain(count):
    net = pp.create_empty_network()
    buses = pp.create_buses(net, count + 1, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, buses[:-1], buses[1:], 1.0, 0.02, 0.12, 0, 0.5)
    pp.create_loads(net, buses[1:], 2.0, 0.0)
    return net


def steady(periods=32, start="2026-06-01", zone=None):
    """The far load takes 1.9 of 2.4 MW, and its energy is read each hour."""
    times = pd.date_range(start, periods=periods, freq="15min", name="time", tz=zone)
    far = np.where(times.minute == 0, 1900.0, np.nan)
    return pd.DataFrame({"U": 1.0, "P": 2.4, "Q": 0.0, "far": far}, times)


def read(folder, values, meters=METERS, **options):
    values.to_csv(folder / "values.csv")
    return cvxgsp.read_series(folder / "values.csv", meters, **options)


def estimated(meters, values, std_dev=None, **options):
    net = chain(2)
    prior = cvxgsp.LoadForecast(net)
    return cvxgsp.estimate_series(
        net, meters, values, std_dev=std_dev, prior=prior, tune="once", **options
    )


def far_flow(result):
    return result.table("line", "p_from_mw")[1].to_numpy()


@pytest.mark.parametrize("way", ["straight", "shuffled", "read", "ends", "part", "command"])
def test_an_hour_counts_in_each_of_its_quarters(tmp_path, monkeypatch, way):
    values = steady()
    if way == "straight":
        flow = far_flow(estimated(METERS, values))
    elif way == "shuffled":
        flow = far_flow(estimated(METERS, values.sample(frac=1, random_state=0)))
    elif way == "read":
        flow = far_flow(estimated(*read(tmp_path, values)))
    elif way == "ends":
        values["far"] = values.far.shift(3)
        flow = far_flow(estimated(*read(tmp_path, values.shift(freq="15min"), stamps="end")))
    elif way == "part":
        meters, powers, _ = read(tmp_path, values)
        flow = far_flow(estimated(meters, powers[2:11]))
    else:
        monkeypatch.chdir(tmp_path)
        pp.to_json(chain(2), "net.json")
        values.to_csv("values.csv")
        METERS.to_csv("meters.csv", index=False)
        command = "series net.json meters.csv values.csv --forecast --tune once --out day"
        assert main(command.split()) == 0
        flow = pd.read_csv("day/line_p_from_mw.csv")["1"]
    np.testing.assert_allclose(flow, 1.9, atol=0.05)


def test_a_missing_hour_stays_a_gap(tmp_path):
    values = steady()
    values.iloc[8, 3] = np.nan
    is_gap = values.index.hour == 2
    np.testing.assert_array_equal(read(tmp_path, values).values[3].isna(), is_gap)
    std = estimated(METERS, values).std_of("line", "p_from_mw")[1]
    assert std[is_gap].min() > 3 * std[~is_gap].max()


def test_meters_of_one_interval_are_left_as_they_are(tmp_path):
    values = steady().assign(far=475.0)
    values.iloc[5:7, 3] = np.nan
    meters, powers, _ = read(tmp_path, values)
    assert "interval_hours" not in meters
    np.testing.assert_allclose(powers[3], 4 * values.far)


def test_a_power_of_an_instant_is_not_spread(tmp_path):
    meters = METERS.replace("kWh", "kW")
    assert read(tmp_path, steady(), meters).values[3].count() == 8
    assert read(tmp_path, steady(), meters, stamps="start").values[3].count() == 32


@pytest.mark.parametrize("zone", ["Europe/Berlin", None])
def test_the_hour_that_comes_twice_keeps_both_energies(tmp_path, zone):
    values = steady(start="2026-10-25", zone="Europe/Berlin")
    hourly = np.array([1900, 1890, 1880, 1910, 1900, 1890, 1900, 1910.0])
    values.iloc[::4, 3] = hourly
    values = values if zone else values.tz_localize(None)
    np.testing.assert_allclose(read(tmp_path, values).values[3], hourly.repeat(4))
    by_hour = far_flow(estimated(METERS, values)).reshape(8, 4)
    assert np.ptp(by_hour, axis=1).max() < 0.1 * (by_hour[3, 0] - by_hour[2, 0])


def test_a_few_daily_energies_cover_their_days(tmp_path):
    values = steady(3 * 96).assign(far=np.nan)
    values.iloc[::96, 3] = [24_000, 48_000, 36_000]
    np.testing.assert_allclose(read(tmp_path, values).values[3], np.repeat([1e3, 2e3, 1.5e3], 96))


def test_ranges_allow_a_power_that_is_far_from_its_hours_mean():
    """The far load may take all 2.4 MW for one quarter-hour, and less in the next."""
    result = estimated(METERS, steady(8))
    limits = cvxgsp.within_ratings(chain(2), 1.5)
    ends = result.range_of("line", "p_from_mw", elements=1, constraints=limits)
    assert (ends["high"][1] > 2.35).all()
    assert (ends["low"][1] < 0.4).all()


def test_a_covariance_is_refused(tmp_path):
    meters, values, _ = read(tmp_path, steady())
    with pytest.raises(cvxgsp.InputError, match="means over several snapshots"):
        estimated(meters, values, covariance=np.eye(4))


def wandering_loads(count, times):
    """Each has its own daily cycle, a deviation that lasts for hours, and a brief one."""
    rng = np.random.default_rng(0)
    hour = (times.hour + times.minute / 60).to_numpy()[:, None]
    cycle = 0.3 * np.sin(2 * np.pi * (hour / 24 + rng.uniform(size=count)))
    slow = np.zeros(cycle.shape)
    for row in range(1, len(times)):
        slow[row] = 0.95 * slow[row - 1] + rng.normal(0, 0.06, count)
    return pd.DataFrame(1 + cycle + slow + rng.normal(0, 0.1, cycle.shape), times)


@pytest.mark.parametrize(
    ("history", "interval", "on", "most"),
    [
        ("15min", "1h", "load", 0.75),
        ("15min", "1h", "bus", 0.75),
        ("15min", "1D", "load", 1.0),
        ("1h", "1h", "load", 0.75),
        (None, "1h", "load", 0.75),
    ],
)
@pytest.mark.filterwarnings("ignore:.*snapshots are implausible")
def test_energies_lower_the_error_and_the_error_bars_hold(history, interval, on, most):
    net = chain(8)
    loads = wandering_loads(8, pd.date_range("2026-06-01", periods=32 * 96, freq="15min"))
    past, now = loads[: 28 * 96], loads[28 * 96 :]
    flows = now.to_numpy()[:, ::-1].cumsum(axis=1)[:, ::-1]
    prior = cvxgsp.LoadForecast(net)
    if history:
        prior = cvxgsp.LoadHistory(net, {("load", "p_mw"): past.resample(history).mean()})
    smart = [(f"E{k}", "p", on, k + (on == "bus"), None, 5.0, "kWh") for k in range(8)]
    meters = pd.DataFrame([("P", "p", "line", 0, "from", 0.02, "MW"), *smart], columns=COLUMNS)
    energies = (250 * now.resample(interval).sum()).reindex(now.index)
    values = pd.DataFrame(np.column_stack([flows[:, 0], energies]), now.index)

    def errors(count):
        given = meters[:count], values.iloc[:, :count]
        result = cvxgsp.estimate_series(net, *given, model="dc", prior=prior, tune="once")
        assert result.status.plausible.mean() > 0.98
        error = result.table("line", "p_from_mw") - flows
        return error.to_numpy()[:, 1:], result.std_of("line", "p_from_mw").to_numpy()[:, 1:]

    without, (error, std) = errors(1)[0], errors(9)
    assert np.linalg.norm(error) < most * np.linalg.norm(without)
    assert 0.9 < np.mean(np.abs(error) < 1.96 * std) < 0.995


@pytest.mark.parametrize("model", ["ac", "3ph"])
def test_a_generators_daily_energy_follows_its_usual_day(model):
    net = chain(2)
    net.load["p_mw"] = 0.0
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 0.06, 0.36, 0.0
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = 1000.0, 0.1, 1.0, 0.1
    pp.create_sgen(net, 2, 2.0)
    times = pd.date_range("2026-06-01", periods=30 * 24, freq="h")
    by_day = np.random.default_rng(0).uniform(0.7, 1.3, 30).repeat(24)
    output = pd.DataFrame(by_day + 0.6 * np.sin(np.pi * times.hour.to_numpy() / 12), times)
    past, now = output[:-48], output[0][-48:]
    meters = pd.DataFrame([METERS.loc[0], METERS.loc[3]]).replace({"load": "sgen", 1: 0})
    meters["phase"] = ["a" if model == "3ph" else None, None]
    values = pd.DataFrame({"U": 1.0, "far": 1e3 * now.resample("1D").sum()}, now.index)
    prior = cvxgsp.LoadHistory(net, {("sgen", "p_mw"): past})
    result = cvxgsp.estimate_series(net, meters, values, model=model, prior=prior, tune="once")
    columns = ["p_to_mw"] if model == "ac" else [f"p_{phase}_to_mw" for phase in "abc"]
    flow = sum(result.table("line", column)[1] for column in columns)
    np.testing.assert_allclose(flow, now, atol=0.05)

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import feeder_with_taps, full_readings, grid, may_misfit, solve

import cvxgsp

TIMES = pd.date_range("2026-06-01 08:00", periods=12, freq="15min")
KEYS = ["measurement_type", "element_type", "element", "side"]


@pytest.fixture(scope="module")
def day():
    """A net, its settings, its meters, their exact readings, and each time's power flow."""
    net = feeder_with_taps()
    pp.create_shunt(net, 5, -0.3, step=0, max_step=3)
    settings = {
        ("trafo", "tap_pos"): pd.DataFrame({0: [0] * 5 + [-2] * 7}, TIMES),
        ("switch", "closed"): pd.DataFrame({4: [False] * 9 + [True] + [False] * 2}, TIMES),
        ("line", "in_service"): pd.DataFrame({11: [True] * 9 + [False] * 2 + [True]}, TIMES),
        ("shunt", "step"): pd.DataFrame({0: [0] * 5 + [2] * 7}, TIMES),
    }
    meters, truths, values = full_readings(solve(net)).fillna({"side": ""}), [], []
    for k, time in enumerate(TIMES):
        now = copy.deepcopy(net)
        now.load["scaling"] = 0.6 + 0.03 * k
        for (table, column), frame in settings.items():
            now[table].loc[frame.columns, column] = frame.loc[time]
        truths.append(solve(now))
        values.append(meters[KEYS].merge(full_readings(now).fillna({"side": ""}), "left").value)
    return net, settings, meters, pd.DataFrame(values, TIMES), truths


def assert_power_flows(series, truths):
    for element, column in (("bus", "vm_pu"), ("line", "p_from_mw"), ("trafo", "loading_percent")):
        expected = [truth[f"res_{element}"][column] for truth in truths]
        np.testing.assert_allclose(series.table(element, column), expected, atol=1e-4)


def test_exact_readings_give_each_times_power_flow_on_few_grids(day, monkeypatch):
    net, settings, meters, values, truths = day
    built, rebuilt = [], cvxgsp.Grid.rebuilt
    monkeypatch.setattr(cvxgsp.Grid, "rebuilt", lambda *a: built.append(1) or rebuilt(*a))
    series = cvxgsp.estimate_series(net, meters, values, mu=0, settings=settings)
    assert len(built) == 3 and series.status.plausible.all()
    assert_power_flows(series, truths)
    # At one time, line 11 is out while the tie is open, and so bus 14 is dead.
    is_dead = series.std_of("bus", "vm_pu").isna()
    assert is_dead.equals(series.vm_pu.isna()) and is_dead.sum().sum() == 1
    assert net.trafo.tap_pos[0] == 0


def test_a_log_of_changes_holds_until_its_next_entry(day):
    net, settings, meters, values, truths = day
    log = {}
    for key, frame in settings.items():
        changes = frame[frame.ne(frame.shift()).any(axis=1)].iloc[:0:-1]
        earlier = (changes.index - pd.Timedelta("7min")).tz_localize("Europe/Zurich")
        log[key] = changes.set_axis(earlier.tz_convert("UTC").astype(str))
    local = values.tz_localize("Europe/Zurich")
    assert_power_flows(cvxgsp.estimate_series(net, meters, local, mu=0, settings=log), truths)


@may_misfit
def test_without_its_settings_the_day_is_implausible_and_tuning_once_spans_the_grids(day):
    net, settings, meters, values, _ = day
    options = {"prior": cvxgsp.LoadForecast(net), "tune": "once"}
    blind = cvxgsp.estimate_series(net, meters, values, **options)
    assert blind.status.plausible.tolist() == [True] * 5 + [False] * 7
    told = cvxgsp.estimate_series(net, meters, values, settings=settings, **options)
    assert told.status.plausible.all()


@pytest.mark.parametrize(
    ("key", "cells", "times", "message"),
    [
        (("load", "p_mw"), {0: 1}, TIMES, "is not one of"),
        (("trafo", "tap_pos"), {7: 1}, TIMES, "7 is not an index"),
        (("trafo", "tap_pos"), {0: 12}, TIMES, "allows only -9 to 9"),
        (("trafo", "tap2_pos"), {0: 1}, TIMES, "has no tap2_pos"),
        (("switch", "closed"), {0: 2}, TIMES, "True or False"),
        (("switch", "closed"), {0: 1}, ["noon"], "cannot be put in order"),
    ],
)
def test_bad_settings(day, key, cells, times, message):
    net, _, meters, values, _ = day
    with pytest.raises(cvxgsp.InputError, match=message):
        cvxgsp.estimate_series(net, meters, values, settings={key: pd.DataFrame(cells, times)})


def test_a_word_in_a_log_is_about_service_and_never_a_tap(day, tmp_path):
    net, _, meters, values, _ = day
    log, lines = tmp_path / "log.csv", ["time,element_type,element,value"]
    lines += ["2026-06-01 08:00,trafo,0,-2", "2026-06-01 08:20,shunt,0,off"]
    lines += ["2026-06-01 08:40,trafo,1,out", f"2026-06-01 08:50,trafo,{net.trafo.name[0]},0"]
    log.write_text("\n".join(lines))
    settings = cvxgsp.read_settings(log)
    assert settings["trafo", "in_service"].to_dict("list") == {"1": [0]}
    assert settings["shunt", "in_service"].to_dict("list") == {"0": [0]}
    # The log names one transformer by its index and by its name.
    taps = {("trafo", "tap_pos"): settings["trafo", "tap_pos"]}
    with pytest.warns(UserWarning, match="4 of 5 snapshots are implausible"):
        series = cvxgsp.estimate_series(net, meters, values[:5], mu=0, settings=taps)
    assert series.status.plausible.iloc[-1]
    log.write_text("time,element_type,element,column,value\n2026-06-01 08:00,trafo,0,tap_pos,off")
    with pytest.raises(cvxgsp.InputError, match="line 2: 'off' is no value of tap_pos"):
        cvxgsp.read_settings(log)


def test_a_setting_lasts_through_the_hour_that_comes_twice(day):
    net, _, meters, values, truths = day
    times = pd.date_range("2026-10-25 01:15", periods=9, freq="15min", tz="Europe/Zurich")
    settings = {
        key: pd.DataFrame({0: [value]}, ["2026-10-25 02:30"])
        for key, value in ((("trafo", "tap_pos"), -2), (("shunt", "step"), 2))
    }
    on_the_clock = values[:9].set_axis(times.tz_localize(None))
    series = cvxgsp.estimate_series(net, meters, on_the_clock, mu=0, settings=settings)
    assert_power_flows(series, truths[:9])


@may_misfit
def test_power_on_an_element_that_is_said_to_be_out_is_named(day):
    net, _, meters, values, _ = day
    settings = {("line", "in_service"): pd.DataFrame({11: [False]}, TIMES[2:3])}
    with pytest.warns(UserWarning, match="reads far from zero .* first at 2026-06-01 08:30"):
        cvxgsp.estimate_series(net, meters, values[:4], mu=0, settings=settings)
    net = copy.deepcopy(net)
    net.line.loc[11, "in_service"] = False
    with pytest.warns(UserWarning, match="reads far from zero on an element that the net has out"):
        cvxgsp.estimate(net, meters, mu=0)


def test_a_named_zone_puts_a_setting_at_its_instant():
    meters = cvxgsp.simulate(grid("cigre"), [1])
    times = ["2026-06-01 18:00 CDT", "2026-06-01 19:00 CDT"]
    values = pd.DataFrame(np.tile(meters.value, (2, 1)), times)
    settings = {("line", "in_service"): pd.DataFrame({11: [False]}, ["2026-06-01 23:30+00:00"])}
    prior = cvxgsp.LoadForecast(grid("cigre"))
    day = cvxgsp.estimate_series(grid("cigre"), meters, values, prior=prior, settings=settings)
    assert day.vm_pu.isna().any(axis=1).tolist() == [False, True]

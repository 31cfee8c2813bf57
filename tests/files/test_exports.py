"""Files as meter systems export them. Every meter here draws 2 kW, 4 kW, 6 kW and so on in turn."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from support import case, grid

import cvxgsp
from cvxgsp.cli import main

LIST = "name,measurement_type,element_type,element,std_dev,unit\n0047,p,load,0,0.05,{0}\n"
LIST += "DE2,q,load,1,0.05,{1}\n"
STARTS = pd.date_range("2026-06-01 20:00", periods=16, freq="15min")
ENDS = STARTS + pd.Timedelta("15min")
KW = 2.0 + 2 * (np.arange(200) % 5)
said = pytest.mark.filterwarnings("ignore:.*each energy became")


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(lines, units=("kWh", "kvarh"), name="values.csv", **options):
        (tmp_path / "meters.csv").write_text(LIST.format(*units))
        (tmp_path / name).write_text("\n".join(lines), "utf-8")
        return cvxgsp.read_series(name, "meters.csv", **options)

    return read


def rows(stamps, hours=0.25):
    return [f"{stamp},{e},{e}" for stamp, e in zip(stamps, KW[: len(stamps)] * hours, strict=True)]


def assert_powers(found, starts=STARTS):
    assert found.measurements.unit.tolist() == ["kW", "kvar"]
    assert pd.to_datetime(found.values.index.str[:16]).tolist() == list(starts)
    np.testing.assert_allclose(found.values.T, [KW[: len(starts)]] * 2)


SPANS = [f"{a:%Y-%m-%d %H:%M}-{b:%H:%M}" for a, b in zip(STARTS, ENDS, strict=True)]
TO_24 = [*ENDS[:-1].strftime("%Y-%m-%d %H:%M"), "2026-06-01 24:00"]
BOTH = [f"{a},{b}" for a, b in zip(STARTS, ENDS, strict=True)]


@pytest.mark.parametrize(
    ("heading", "stamps", "assumed"),
    [
        ("time", STARTS, "are taken to start"),
        ("Interval start", STARTS, "stamps start"),
        ("Interval end", ENDS, "stamps end"),
        ("time", TO_24, "stamps end"),
        ("time", SPANS, "stamps start"),
        ("time", [both.replace(",", " - ") for both in BOTH], "stamps start"),
        ("From,To", BOTH, "stamps start"),
    ],
)
def test_energy_becomes_power_and_the_stamps_meaning_is_said(read, heading, stamps, assumed):
    with pytest.warns(UserWarning, match=f"over 15 minutes.*{assumed}"):
        found = read([f"{heading},0047,DE2", *rows(stamps)])
    assert_powers(found)
    np.testing.assert_allclose(found.measurements.std_dev, 0.2)


@pytest.mark.filterwarnings("error")
def test_the_user_chooses_what_a_stamp_marks(read):
    assert_powers(read(["time,0047,DE2", *rows(ENDS)], stamps="end"))
    assert_powers(read(["Interval end,47,DE2", *rows(STARTS)], stamps="start"))
    assert_powers(read(["time,0047,DE2", *rows(ENDS, 1)], ("kW", "kvar"), stamps="end"))


@said
def test_a_files_own_units_count(read):
    listed = ("kW", "kvar")
    for header in (["time,0047 [Wh],DE2 (varh)"], ["time,0047,DE2", ",Wh,varh"]):
        found = read([*header, *rows(STARTS, 250)], listed)
        assert_powers(found)
        np.testing.assert_allclose(found.measurements.std_dev, 0.05)
    with pytest.raises(cvxgsp.InputError, match="in kV, which does not suit"):
        read(["time,0047 [kV],DE2", *rows(STARTS)])


@said
def test_a_row_for_each_reading_with_its_meter(read):
    lines = [f"{m};{t};{kw / 4}" for m in ("0047", "DE2") for t, kw in zip(ENDS, KW, strict=False)]
    found = read(["Meter ID;Period end;kWh", *(line.replace(".", ",") for line in lines)])
    assert_powers(found)
    np.testing.assert_allclose(found.std_dev, 0.2)
    with pytest.raises(cvxgsp.InputError, match="'DE3' is no meter"):
        read(["meter;time;value", *lines, f"DE3;{ENDS[0]};1"])


@said
@pytest.mark.parametrize("day", ["2026-03-29", "2026-10-25"])
@pytest.mark.parametrize("zoned", [False, True])
def test_gaps_and_clock_changes_do_not_lengthen_an_interval(read, day, zoned):
    times = pd.date_range(day, periods=90, freq="15min", tz="Europe/Berlin").delete(
        [40, 41, 60, 62]
    )
    found = read(["time,0047,DE2", *rows(times if zoned else times.tz_localize(None))])
    np.testing.assert_allclose(found.values.iloc[:, 0], KW[: len(times)])


@said
@pytest.mark.parametrize("marks", ["start", "end"])
@pytest.mark.filterwarnings("ignore:.*further apart for a while")
def test_a_meter_may_change_its_interval(read, marks):
    hours = np.repeat([1.0, 0.25], 40)
    ends = pd.Timestamp("2026-06-01") + pd.to_timedelta(hours.cumsum(), "h")
    starts = ends - pd.to_timedelta(hours, "h")
    found = read(
        ["time,0047,DE2", *rows(starts if marks == "start" else ends, hours)], stamps=marks
    )
    assert_powers(found, starts)
    np.testing.assert_allclose(found.std_dev.iloc[:, 0], 0.05 / hours)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (rows(STARTS[:1]), "only one time"),
        (rows(["peak", "night"]), "energy needs their instants"),
    ],
)
def test_energy_whose_power_is_unknown_is_refused(read, lines, cause):
    with pytest.raises(cvxgsp.InputError, match=cause):
        read(["time,0047,DE2", *lines])


@said
def test_every_layout_of_a_history_gives_the_same_profiles(read, tmp_path):
    read(["time,0047,DE2", *rows(ENDS)], name="by_meter.csv")
    for name, column in (("load_p_kwh", 0), ("load_q_kvarh", 1)):
        (tmp_path / "past").mkdir(exist_ok=True)
        pd.DataFrame({column: KW[:16] / 4}, ENDS).to_csv(f"past/{name}.csv", index_label="time")
    meters = cvxgsp.read_measurements("meters.csv")
    assert meters.value.isna().all()
    pd.concat(meters.assign(time=t, value=kw / 4) for t, kw in zip(ENDS, KW, strict=False)).to_csv(
        "long.csv", index=False
    )
    for paths in ("by_meter.csv", "past", ["long.csv"]):
        found = cvxgsp.read_history(paths, grid("case9"), meters=meters, stamps="end")
        for key, element in (("p_mw", 0), ("q_mvar", 1)):
            assert found["load", key].index.tolist() == STARTS.tolist()
            np.testing.assert_allclose(found["load", key][element], KW[:16] / 1000)
    with pytest.raises(cvxgsp.InputError, match=r"'0047', 'DE2'.*--meter-list"):
        cvxgsp.read_history("by_meter.csv", grid("case9"))
    with pytest.raises(cvxgsp.InputError, match="has no column value"):
        cvxgsp.estimate(grid("case9"), meters)


def test_pandapowers_own_results_are_a_history(tmp_path):
    net = case("case9")
    for name, values in (("res_load/p_mw", net.load.p_mw), ("res_bus/vm_pu", net.res_bus.vm_pu)):
        (path := tmp_path / f"{name}.csv").parent.mkdir()
        pd.DataFrame(np.outer(KW[:30], values)).to_csv(path, sep=";")
    (found,) = cvxgsp.read_history(tmp_path, net).values()
    np.testing.assert_allclose(found, np.outer(KW[:30], net.load.p_mw))


def test_a_series_takes_energies_as_they_are():
    meters = cvxgsp.simulate(grid("case9"), model="dc", noise=False).query(
        "measurement_type == 'p'"
    )
    in_kwh = meters.assign(unit="kWh", std_dev=250 * meters.std_dev)
    values = pd.DataFrame(np.outer(KW[:16] / 10, meters.value), STARTS, meters.index)
    expected, found = (
        cvxgsp.estimate_series(grid("case9"), *given, model="dc", mu=0)
        for given in ((meters, values), (in_kwh, 250 * values))
    )
    pd.testing.assert_frame_equal(found.va_degree, expected.va_degree)
    pd.testing.assert_frame_equal(*(one.std_of("bus", "va_degree") for one in (found, expected)))


def test_both_layouts_of_settings(tmp_path):
    (tmp_path / "log.csv").write_text(
        "Time;Element type;Element;Value\n01.06.2026 08:00;switch;S1;Closed\n"
        "01.06.2026 08:00;trafo;1;-2\n01.06.2026 09:30;switch;S1;open\n"
    )
    (tmp_path / "line_in_service.csv").write_text("time,3,Cable 7\n08:00,True,off\n09:00,FALSE,\n")
    found = cvxgsp.read_settings(tmp_path)
    assert found["switch", "closed"].S1.to_dict() == {"01.06.2026 08:00": 1, "01.06.2026 09:30": 0}
    assert found["trafo", "tap_pos"].to_dict("list") == {"1": [-2]}
    np.testing.assert_array_equal(found["line", "in_service"], [[1, 0], [0, np.nan]])
    (tmp_path / "log.csv").write_text("time,element_type,element,value\n08:00,load,1,2\n")
    with pytest.raises(cvxgsp.InputError, match="line 2: 'load'"):
        cvxgsp.read_settings(tmp_path)


def test_a_header_that_does_not_fit_is_quoted(tmp_path, capsys):
    (path := tmp_path / "costs.csv").write_text("Costs of 2026\nNode;Price\n1;900\n")
    assert main(["place", "case9", "--budget", "900", "--costs", str(path)]) == 1
    assert "'Node', 'Price'" in capsys.readouterr().err


def test_columns_for_both_ends_give_the_length_whatever_is_missing_or_said(read):
    for stamps in (None, "end"):
        found = read(["from,to,0047,DE2", *rows(BOTH[::2])], stamps=stamps)
        assert_powers(found, STARTS[::2])
    inclusive = [f"{a},{b - pd.Timedelta('1s')}" for a, b in zip(STARTS, ENDS, strict=True)]
    assert_powers(read(["from,to,0047,DE2", *rows(inclusive[:1])]), STARTS[:1])


def test_both_ends_on_the_local_clock_keep_their_length_when_it_changes(read):
    times = pd.date_range("2026-03-29 01:00", periods=9, freq="15min", tz="Europe/Zurich")
    clock = times.tz_localize(None)
    both = [f"{a},{b}" for a, b in pairwise(clock)]
    assert_powers(read(["from,to,0047,DE2", *rows(both)]), clock[:-1])


@said
def test_midnight_under_the_old_date_closes_that_day(read):
    starts = pd.date_range("2026-06-01 23:00", periods=8, freq="15min")
    stamps = [f"{t:%Y-%m-%d},{t + pd.Timedelta('15min'):%H:%M}" for t in starts]
    assert_powers(read(["date,time,0047,DE2", *rows(stamps)]), starts)


def test_a_spreadsheets_day_numbers_are_times(read):
    days = (ENDS - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    assert_powers(read(["time,0047,DE2", *rows(np.round(days, 8))], stamps="end"))


def in_layout(layout, energies):
    if layout == "long":
        energies = energies.stack().rename_axis(["time", "meter"]).rename("value")
        return energies.to_csv().splitlines()
    return energies.rename_axis("time").to_csv().splitlines()


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_each_meters_end_stamps_move_back_by_its_own_interval(read, layout):
    quarters = pd.Series(KW[:24], pd.date_range("2026-06-01", periods=24, freq="15min"))
    hours = quarters.resample("h").mean()
    at_ends = {"0047": quarters.shift(freq="15min") / 4, "DE2": hours.shift(freq="1h")}
    found = read(in_layout(layout, pd.DataFrame(at_ends)), stamps="end").values
    found = found.set_axis(pd.to_datetime(found.index)).sort_index()
    np.testing.assert_allclose(found, pd.concat([quarters, hours], axis=1).ffill(limit=3))


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize(("stamps", "times"), [("start", STARTS), ("end", ENDS)])
def test_a_longer_interval_has_the_mean_of_those_within_it(read, layout, stamps, times):
    energies = pd.DataFrame({"0047": KW[:16] / 4, "DE2": KW[:16] / 4}, times)
    found = read(in_layout(layout, energies), stamps=stamps, interval="1h").values
    assert pd.to_datetime(found.index).tolist() == list(STARTS[::4])
    np.testing.assert_allclose(found.T, [KW[:16].reshape(4, 4).mean(axis=1)] * 2)


def test_flags_and_a_changed_interval_are_not_passed_over_in_silence(read):
    flagged = [f"{line},{'bad' if k == 3 else 'ok'}" for k, line in enumerate(rows(STARTS))]
    with pytest.warns(UserWarning, match="the column Status holds 'bad', 'ok'"):
        read(["time,0047,DE2,Status", *flagged], stamps="start")
    times = pd.date_range("2026-06-01", periods=120, freq="15min").delete(slice(41, None, 2))
    with pytest.warns(UserWarning, match="lie further apart for a while"):
        read(["time,0047,DE2", *rows(times)], stamps="start")

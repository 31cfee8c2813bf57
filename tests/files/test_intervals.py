"""Each interval has its own start and length, also where rows repeat and clocks change."""

import numpy as np
import pandas as pd
import pytest
from exporting import KWH, LONG, TIMES, WIDE, meter_list, read
from numpy.testing import assert_allclose

import cvxgsp

IN_KW = meter_list(unit="kW")


def steady(edges):
    """The kWh of 1 kW between the edges."""
    return ((edges[1:] - edges[:-1]) / pd.Timedelta("1h")).to_numpy()


@pytest.mark.parametrize("count", [3, 12, 40])
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("marks", ["start", "end"])
def test_each_month_has_its_own_days(tmp_path, count, zone, marks):
    edges = pd.date_range("2025-11-01", periods=count + 1, freq="MS", tz=zone)
    table = pd.DataFrame(
        {"time": edges[:-1] if marks == "start" else edges[1:], "A1": steady(edges)}
    )
    result = read(tmp_path, table, stamps=marks)
    assert_allclose(result.kw, 1)
    assert [label[:10] for label in result.kw.index] == list(edges[:-1].strftime("%Y-%m-%d"))


def test_months_in_other_spellings_and_with_a_gap(tmp_path):
    edges = pd.date_range("2026-01-01", periods=13, freq="MS")
    firsts, lasts = edges[:-1], edges[1:] - pd.Timedelta("1D")
    for columns in (
        {"month": firsts.strftime("%Y-%m")},
        {"year": firsts.year, "month": firsts.month},
        {"date": lasts},
        {"from": firsts, "to": lasts},
        {"from": firsts, "to": edges[1:]},
    ):
        table = pd.DataFrame(columns | {"A1": steady(edges)}).drop(index=4)
        assert_allclose(read(tmp_path, table).kw, 1)


@pytest.mark.parametrize("first", ["2026-03-25", "2026-10-20"])
@pytest.mark.parametrize("step", ["1D", "6h"])
def test_days_of_23_and_25_hours(tmp_path, first, step):
    edges = pd.date_range(first, periods=31, freq=step).tz_localize("Europe/Berlin")
    clock = edges.tz_localize(None)
    for columns in (
        {"time": edges[:-1]},
        {"time": edges[:-1].tz_convert("UTC")},
        {"from": edges[:-1], "to": edges[1:]},
        {"time": clock[:-1], "timezone": "Europe/Berlin"},
        {"from": clock[:-1], "to": clock[1:], "timezone": "Europe/Berlin"},
    ):
        assert_allclose(read(tmp_path, pd.DataFrame(columns | {"A1": steady(edges)})).kw, 1)


@pytest.mark.parametrize(
    "stamps",
    [{"Interval end": TIMES.shift(1)}, {"from": TIMES, "to": TIMES.shift(1)}, {"Start": TIMES}],
)
@pytest.mark.parametrize("interval", [None, "1h"])
def test_mean_powers_get_the_times_of_energies(tmp_path, stamps, interval):
    energies = read(tmp_path, pd.DataFrame(stamps | {"A1": KWH}), interval=interval).kw
    powers = read(tmp_path, pd.DataFrame(stamps | {"A1": 4 * KWH}), IN_KW, interval=interval).kw
    pd.testing.assert_series_equal(powers, energies)
    expected = pd.Series(4 * KWH, TIMES).resample(interval or "15min").mean()
    assert_allclose(powers, expected)
    assert pd.to_datetime(powers.index).tolist() == expected.index.tolist()


def test_whole_days_of_powers_that_end_at_midnight_are_pointed_out(tmp_path):
    assert "stamps='end'" in read(tmp_path, WIDE.assign(time=TIMES.shift(1)), IN_KW).said


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize("zoned", [False, True])
def test_gathering_keeps_the_repeated_hour_apart_and_its_day_whole(tmp_path, layout, zoned):
    times = pd.date_range("2026-10-25", periods=100, freq="15min", tz="Europe/Berlin")
    energies = np.arange(100) % 7 + 1.0
    table = pd.DataFrame({"time": times if zoned else times.tz_localize(None), "A1": energies})
    if layout == "long":
        table = table.melt("time", var_name="meter")
    assert_allclose(read(tmp_path, table, interval="1h").kw, energies.reshape(25, 4).sum(axis=1))
    assert_allclose(read(tmp_path, table, interval="1D").kw, [energies.sum() / 25])


@pytest.mark.parametrize("table", [LONG, WIDE])
@pytest.mark.parametrize("again", [slice(40, 50), slice(None)])
def test_rows_that_a_second_download_repeats_count_once(tmp_path, table, again):
    result = read(tmp_path, pd.concat([table, table[again]]))
    assert_allclose(result.kw, 4 * KWH)
    assert "line 98, 99, 100 and" in result.said


def test_a_later_download_may_fill_a_gap_or_replace_an_estimate(tmp_path):
    first = LONG.assign(
        value=np.append(KWH[:-2], [9, np.nan]), status=["actual"] * 94 + ["estimated", ""]
    )
    assert_allclose(
        read(tmp_path, pd.concat([first, LONG[90:].assign(status="actual")])).kw, 4 * KWH
    )


def test_two_values_for_one_time_are_refused_with_their_lines(tmp_path):
    table = pd.concat([LONG, LONG.assign(meter="A2"), LONG[3:4].assign(value=9)])
    with pytest.raises(cvxgsp.InputError, match="meter A1, as in lines 5, 194"):
        read(tmp_path, table, meter_list(["A1", "A2"]))


def test_an_idle_meter_keeps_both_passes_of_the_repeated_hour(tmp_path):
    times = pd.date_range("2026-10-25", periods=100, freq="15min", tz="Europe/Berlin")
    table = pd.DataFrame({"time": times.tz_localize(None), "A1": 0.0})
    assert len(read(tmp_path, table).kw) == len(read(tmp_path, pd.concat([table, table])).kw) == 100


@pytest.mark.parametrize(
    "headings",
    [
        TIMES.strftime("%H:%M"),
        TIMES.shift(1).strftime("%H:%M"),
        [*TIMES[1:].strftime("%H:%M"), "24:00"],
        [f"{a:%H:%M} - {b:%H:%M}" for a, b in zip(TIMES, TIMES.shift(1), strict=True)],
        [f"Q{number}" for number in range(1, 97)],
        [f"qh_{number}" for number in range(96)],
    ],
)
@pytest.mark.parametrize("days", [1, 3])
def test_a_row_for_each_day(tmp_path, headings, days):
    starts = pd.date_range("2026-01-15", periods=96 * days, freq="15min")
    energies = np.outer(np.arange(days) + 1, KWH)
    table = pd.DataFrame(energies, columns=headings).assign(Total=energies.sum(axis=1))
    table.insert(0, "Datum", starts[::96].strftime("%d.%m.%Y"))
    result = read(tmp_path, table.assign(Zähler="A1"))
    assert_allclose(result.kw, 4 * energies.ravel())
    assert pd.to_datetime(result.kw.index).tolist() == starts.tolist()
    assert "'Total'" in result.said


def test_dates_that_read_two_ways_follow_the_evidence_or_the_user(tmp_path):
    times = pd.date_range("2026-02-03", periods=96, freq="30min")
    for spelling in ("%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"):
        result = read(tmp_path, WIDE.assign(time=times.strftime(spelling)))
        assert pd.to_datetime(result.kw.index).tolist() == times.tolist()
        assert "are read with the" in result.said
    one_day = WIDE.assign(time=TIMES.strftime("03/02/2026 %H:%M"))
    assert (
        read(tmp_path, one_day, columns={"month_first": "time"}).kw.index[0] == "2026-03-02 00:00"
    )


def test_a_zone_is_understood_or_named(tmp_path):
    rows = "time,A1\n2026-11-01 01:00 CDT,1\n2026-11-01 01:00 CST,2\n2026-11-01 02:00 CST,3"
    result = read(tmp_path, rows, stamps="end")
    assert result.kw.to_dict() == {
        "2026-11-01 00:00-05:00": 1,
        "2026-11-01 01:00-05:00": 2,
        "2026-11-01 01:00-06:00": 3,
    }
    unknown = read(tmp_path, "time,A1\n2026-06-01 01:00 WAT,1\n2026-06-01 02:00 WAT,2")
    assert "time zone WAT is unknown" in unknown.said


@pytest.mark.parametrize(
    "columns",
    [
        {"time": TIMES.strftime("%d. Jän. %Y %H:%M Uhr")},
        {"time": TIMES.strftime("%d janvier %Y %Hh%M")},
        {"time": TIMES.strftime("%d.%m.%Y klo %H.%M")},
        {"time": TIMES.strftime("%Y-%m-%dT%H:%M/") + TIMES.shift(1).strftime("%Y-%m-%dT%H:%M")},
        {"MTU": TIMES.strftime("%d.%m.%Y %H:%M - ") + TIMES.shift(1).strftime("%d.%m.%Y %H:%M")},
        {"date": TIMES.strftime("%Y%m%d"), "time": 100 * TIMES.hour + TIMES.minute},
        {"Date": TIMES.strftime("%d/%m/%Y"), "Heure": TIMES.strftime("%Hh%M")},
    ],
)
def test_further_spellings_of_the_time(tmp_path, columns):
    hourly = read(tmp_path, pd.DataFrame(columns | {"A1": KWH}), interval="1h").kw
    assert_allclose(hourly, KWH.reshape(24, 4).sum(axis=1))
    assert pd.to_datetime(hourly.index).tolist() == TIMES[::4].tolist()


def test_a_stamp_that_is_no_time_is_found(tmp_path):
    times = np.where(WIDE.index == 9, "2026-13-45 02:15", TIMES.astype(str))
    with pytest.raises(cvxgsp.InputError, match="'2026-13-45 02:15' in line 11"):
        read(tmp_path, WIDE.assign(time=times))


def test_energies_whose_stamps_lack_their_minutes_are_refused(tmp_path):
    with pytest.raises(cvxgsp.InputError, match="two readings at one time"):
        read(tmp_path, WIDE.assign(time=TIMES.floor("h")))


def test_a_file_may_fill_the_hour_that_its_zone_skips(tmp_path):
    table = WIDE.assign(time=pd.date_range("2026-03-29", periods=96, freq="15min"))
    assert_allclose(read(tmp_path, table, columns={"zone": "Europe/Berlin"}).kw, 4 * KWH)


@pytest.mark.parametrize("marks", ["start", "end"])
@pytest.mark.parametrize("first", [0, 1])
def test_numbered_periods_leave_no_choice_of_their_ends(tmp_path, marks, first):
    table = pd.DataFrame({"date": "2026-01-15", "period": first + np.arange(96), "A1": KWH})
    assert pd.to_datetime(read(tmp_path, table, stamps=marks).kw.index).tolist() == TIMES.tolist()

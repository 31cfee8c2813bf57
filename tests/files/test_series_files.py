import numpy as np
import pandas as pd
import pytest

import cvxgsp
from cvxgsp.files.times import read_stamps

METERS = "name,measurement_type,element_type,element,std_dev"
ROWS = {"a": "Bus 1-2 V,v,bus,1,0.01", "b": "b,v,bus,2,0.01"}


@pytest.fixture
def long(tmp_path):
    """Reads rows of (stamp, meter), whose values count up from 0."""

    def read(rows, heading="time", interval=None):
        lines = [f"{stamp},{ROWS[meter]},{k}" for k, (stamp, meter) in enumerate(rows)]
        (tmp_path / "long.csv").write_text("\n".join([f"{heading},{METERS},value", *lines]))
        return cvxgsp.read_series(tmp_path / "long.csv", interval=interval).values

    return read


@pytest.fixture
def wide(tmp_path):
    def read(*lines, interval=None):
        (tmp_path / "meters.csv").write_text("\n".join([METERS, *ROWS.values()]))
        (tmp_path / "wide.csv").write_text("\n".join(lines))
        return cvxgsp.read_series(
            tmp_path / "wide.csv", tmp_path / "meters.csv", interval=interval
        ).values

    return read


def both(*stamps):
    return [(stamp, meter) for stamp in stamps for meter in "ab"]


@pytest.mark.parametrize(
    "text",
    [
        *("2026-06-13 18:00", "2026-06-13T18:00:00.000", "2026/06/13 18:00", "20260613T1800"),
        *("13.06.2026 18:00", "13/06/2026 18:00", "6/13/2026 6:00 PM", "13 Jun 2026 18:00"),
        *("2026-06-13T18:00Z", "2026-06-13 20:00+02:00", "13.06.26 20:00 CEST", "1781373600"),
        "2026-06-13 12:30-0530",
    ],
)
def test_spellings_of_one_instant(text):
    stamps = read_stamps({0: [text]}, {0: "time"})
    assert not stamps.doubt
    assert stamps.guess.values[0] == np.datetime64("2026-06-13T18:00")


@pytest.mark.parametrize(
    "order", [both("A", "B", "B", "C"), sorted(both("A", "B", "B", "C"), key=lambda r: r[1])]
)
def test_the_repeated_hour_gives_two_snapshots(long, order):
    hours = {"A": "2026-10-25 01:00", "B": "2026-10-25 02:00", "C": "2026-10-25 03:00"}
    values = long([(hours[key], meter) for key, meter in order])
    assert values.index.tolist() == [hours[key] for key in "ABBC"]
    assert values.shape == (4, 2) and values.notna().all(axis=None)
    assert values.iloc[:, 0].is_monotonic_increasing


def test_two_meters_on_one_quantity_stay_in_one_snapshot(long):
    stamps = [f"2026-10-25 0{hour}:00" for hour in (2, 2, 5, 5, 6, 6)]
    assert long(both(*stamps)).shape == (3, 4)


def test_another_doubled_time_is_kept_apart_with_a_warning(long):
    with pytest.warns(UserWarning, match="two sets of readings at 2"):
        assert long(both(1, 2, 2, 3)).shape == (4, 2)


@pytest.mark.parametrize(
    ("heading", "stamps"),
    [
        ("time,utc_offset", ["2026-10-25 02:00,+02:00", "2026-10-25 02:00,+01:00"]),
        ("date,hour", ["2026-06-01,03", "2026-06-01,24"]),
        ("Date,Time", ["01.06.2026,03:00", "01.06.2026,24:00"]),
        ("year,month,day,hour", ["2026,6,1,3", "2026,6,1,4"]),
        ("time", ["peak", "night"]),
        ("time", ["01/02/2026", "02/01/2026"]),
    ],
)
def test_stamps_in_several_columns_and_labels(long, wide, heading, stamps):
    from_wide = wide(f"{heading},Bus 1-2 V,b", f"{stamps[0]},0,1", f"{stamps[1]},2,3")
    pd.testing.assert_frame_equal(long(both(*stamps), heading), from_wide)
    assert from_wide.index.is_unique
    assert from_wide.to_numpy().tolist() == [[0, 1], [2, 3]]


def test_one_instant_in_two_zones(long):
    values = long([("2026-06-01T16:00Z", "a"), ("2026-06-01T18:00+02:00", "b")])
    assert values.to_dict("index") == {"2026-06-01T16:00Z": {0: 0, 1: 1}}


def test_stamps_that_differ_by_seconds(long, wide):
    times = [f"2026-06-01 {time}" for time in ("02:59:58", "03:00:01", "03:15:00", "03:15:02")]
    rows = list(zip(times, "abab", strict=True))
    with pytest.warns(UserWarning, match="fragments.*--interval"):
        assert len(long(rows)) == 4
    lines = [f"{time},{cells}" for time, cells in zip(times, ("0,", ",1", "2,", ",3"), strict=True)]
    for values in (long(rows, interval="15min"), wide("time,0,1", *lines, interval="15min")):
        assert values.to_numpy().tolist() == [[0, 1], [2, 3]]


@pytest.mark.parametrize(
    ("stamp", "cause"), [("peak", "not all times"), ("01/02/2026", "month first")]
)
def test_an_interval_needs_instants(long, stamp, cause):
    with pytest.raises(cvxgsp.InputError, match=f"{cause}.*write them like"):
        long(both(stamp), interval="1h")


def test_headings_match_whatever_their_punctuation_or_are_named(wide):
    assert wide("time,B,bus 1 2 v", "1,5,6").to_dict("list") == {1: [5], 0: [6]}
    with pytest.raises(cvxgsp.InputError, match=r"'first' is no meter"):
        wide("time,first,second", "1,5,6")

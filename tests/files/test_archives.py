"""Packed files and Parquet give what the plain file gives, within the limit on their size."""

import gzip
import sys
import zipfile

import pandas as pd
import pytest
from exporting import KWH, LONG, WIDE, meter_list, read
from numpy.testing import assert_allclose
from support import grid

import cvxgsp
from cvxgsp.files import archives, sheets


def zipped(path, **members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, table in members.items():
            archive.writestr(f"{name}.csv", table.to_csv(index=False))
        archive.writestr("__MACOSX/._day.csv", b"\0\5")
        archive.writestr("readme.txt", "Your download")


def test_gzip_and_zip_are_unpacked(tmp_path):
    LONG.to_csv(tmp_path / "day.csv.gz", index=False)
    zipped(tmp_path / "day.zip", day=LONG)
    for name in ("day.csv.gz", "day.zip"):
        assert_allclose(read(tmp_path, None, name=name).kw, 4 * KWH)
    WIDE.to_csv(tmp_path / "day_kwh.csv.gz", index=False)
    in_mw = read(tmp_path, None, meter_list().drop(columns="unit"), "day_kwh.csv.gz")
    assert_allclose(in_mw.kw, 4 * KWH / 1000)


def test_a_zip_of_several_tables_is_a_folder_for_a_history(tmp_path):
    by_element = WIDE.rename(columns={"A1": "0"})
    zipped(tmp_path / "past.zip", load_p_kwh=by_element, load_q_kvar=by_element)
    history = cvxgsp.read_history(tmp_path, grid("case9"), stamps="start")
    assert_allclose(history["load", "p_mw"][0], 4 * KWH / 1000)
    assert_allclose(history["load", "q_mvar"][0], KWH / 1000)
    with pytest.raises(cvxgsp.InputError, match=r"several tables, load_p_kwh\.csv.*unpack"):
        read(tmp_path, None, name="past.zip")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"0" * 1_000_001), "over the limit of 1 MB once it is unpacked"),
        (gzip.compress(LONG.to_csv().encode())[:-30], "cannot be unpacked"),
        (gzip.compress(gzip.compress(b"time,A1")), "compressed twice"),
        (b"BZh91AY&SY", "unpack it"),
    ],
    ids=["large", "cut", "twice", "bzip2"],
)
def test_an_archive_that_cannot_be_used_is_refused(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(archives, "MAX_FILE_MB", 1)
    (tmp_path / "day.gz").write_bytes(content)
    with pytest.raises(cvxgsp.InputError, match=message):
        read(tmp_path, None, name="day.gz")


def test_parquet(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    zoned = LONG.assign(time=LONG.time.dt.tz_localize("Europe/Berlin"))
    tables = [
        zoned.astype({"meter": "category", "value": "float32"}),
        WIDE.set_index("time").rename_axis(None),
    ]
    for table in tables:
        table.to_parquet(tmp_path / "day.parquet")
        result = read(tmp_path, None, name="day.parquet")
        assert_allclose(result.kw, 4 * KWH)
        assert result.kw.index[1].startswith("2026-01-15 00:15")
    pd.DataFrame({"A1": [0] * 300_000}).to_parquet(tmp_path / "large.parquet")
    monkeypatch.setattr(archives, "MAX_FILE_MB", 1)
    with pytest.raises(cvxgsp.InputError, match="over the limit"):
        read(tmp_path, None, name="large.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(cvxgsp.InputError, match="needs pyarrow"):
        read(tmp_path, None, name="day.parquet")


def test_a_workbook_with_dates_and_times_in_cells_of_their_own(tmp_path):
    table = pd.DataFrame({"Datum": LONG.time.dt.normalize(), "Von": LONG.time.dt.time, "A1": KWH})
    table.to_excel(tmp_path / "day.xlsx", index=False)
    result = read(tmp_path, None, name="day.xlsx")
    assert_allclose(result.kw, 4 * KWH)
    assert pd.to_datetime(result.kw.index).tolist() == LONG.time.tolist()


def test_a_file_too_large_for_one_pool_of_cells_reads_the_same(tmp_path, monkeypatch):
    names = [f"A{number}" for number in range(12)]
    table = pd.concat(LONG.assign(meter=name, unit="kWh", note="") for name in names)
    whole = read(tmp_path, table, meter_list(names))
    monkeypatch.setattr(sheets, "_MOST_RECENT", 10)
    in_parts = read(tmp_path, table, meter_list(names))
    pd.testing.assert_frame_equal(in_parts.values, whole.values)
    assert in_parts.said == whole.said

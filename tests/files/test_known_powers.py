"""Awkward exports give the powers from which they were written, or say what is in doubt."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cvxgsp

TIMES = pd.date_range("2026-06-13", periods=8, freq="15min")
DRAWN = np.array([1.6, 0.4, 2.8, 1.2, 0.8, 2.0, 0.4, 3.2])
FED = np.array([0.0, 1.2, 0.4, 2.0, 0.0, 0.8, 1.6, 0.0])


def lines(header: str, *columns: Iterable[object]) -> list[str]:
    """A header and a row for each quarter-hour."""
    rows = zip(TIMES, *columns, strict=True)
    return [header, *(";".join(map(str, row)) for row in rows)]


def meter_list(folder: Path, names: Sequence[str] = ("A1",), kind: str = "load") -> Path:
    rows = [f"{name},p,{kind},{index},0.1,kW" for index, name in enumerate(names)]
    path = folder / "meters.csv"
    path.write_text("\n".join(["name,measurement_type,element_type,element,std_dev,unit", *rows]))
    return path


def read(
    folder: Path,
    rows: Sequence[str],
    names: Sequence[str] = ("A1",),
    *,
    kind: str = "load",
    file: str = "values.csv",
    **options: Any,
) -> tuple[pd.DataFrame, str]:
    """The powers in kW, and the text of the warnings."""
    path = folder / file
    path.write_text("\n".join(rows), encoding="utf-8")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values = cvxgsp.read_series(path, meter_list(folder, names, kind), **options).values
    return values, "\n".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("heading", "factor"),
    [
        ("Usage(Real energy in kilowatt-hours)", 0.25),
        ("Value (kW·h)", 0.25),
        ("A1 (kW h)", 0.25),
        ("Value (kW-hr)", 0.25),
        ("kwhs", 0.25),
        ("Energie (kWu)", 0.25),
        ("Usage (watt-hours)", 250),
        ("A1 (Watt)", 1000),
        ("kW hourly mean", 1),
    ],
)
def test_a_unit_may_be_spelt_out(tmp_path: Path, heading: str, factor: float) -> None:
    values, _ = read(tmp_path, lines(f"time;{heading}", DRAWN * factor))
    assert_allclose(values.iloc[:, 0], DRAWN)


@pytest.mark.parametrize(
    ("title", "factor"),
    [("Unit: kilowatt hours", 0.25), ("Einheit;Kilowattstunden", 0.25), ("For James Watt", 1)],
)
def test_a_title_may_spell_the_unit_out(tmp_path: Path, title: str, factor: float) -> None:
    values, _ = read(tmp_path, [title, *lines("time;value", DRAWN * factor)])
    assert_allclose(values.iloc[:, 0], DRAWN)


def test_a_cell_may_spell_the_unit_out(tmp_path: Path) -> None:
    values, _ = read(tmp_path, lines("time;value;unit", DRAWN / 4, ["Kilowatt-hours"] * 8))
    assert_allclose(values.iloc[:, 0], DRAWN)


@pytest.mark.parametrize("zone", ["Europe/Helsinki", "Europe/Lisbon", "Europe/Madrid"])
@pytest.mark.parametrize("first_day", ["2026-03-28", "2026-10-24"])
def test_counted_hours_follow_the_region(tmp_path: Path, zone: str, first_day: str) -> None:
    end = pd.Timestamp(first_day) + pd.Timedelta(days=3)
    times = pd.date_range(first_day, end, freq="h", tz=zone)[:-1]
    powers = pd.Series(np.resize(DRAWN, len(times)), times)
    hours = powers.groupby(times.date).cumcount() + 1
    rows = [f"{t:%Y-%m-%d};{h};{p}" for t, h, p in zip(times, hours, powers, strict=True)]
    values, _ = read(tmp_path, ["Date;Hour;kWh", *rows], columns={"zone": zone})
    assert_allclose(values.iloc[:, 0], powers)
    assert list(values.index) == list(times.strftime("%Y-%m-%d %H:%M"))


@pytest.mark.parametrize("fed", [FED, 0 * FED])
@pytest.mark.parametrize(("kind", "sign"), [("load", 1), ("sgen", -1)])
def test_a_net_export_counts_outwards(tmp_path: Path, fed: Any, kind: str, sign: int) -> None:
    values, _ = read(tmp_path, lines("time;Net export (kW)", fed - DRAWN), kind=kind)
    assert_allclose(values.iloc[:, 0], sign * (DRAWN - fed))


def test_a_net_export_is_not_added_to_its_parts(tmp_path: Path) -> None:
    rows = ["time;Direction;kW"]
    for direction, powers in {"Import": DRAWN, "Export": FED, "Net export": FED - DRAWN}.items():
        rows += lines("", [direction] * 8, powers)[1:]
    assert_allclose(read(tmp_path, rows)[0].iloc[:, 0], DRAWN - FED)


@pytest.mark.parametrize("is_reset", [False, True])
def test_a_net_register_may_seldom_run_backwards(tmp_path: Path, is_reset: bool) -> None:
    powers = np.array([1.6, 0.4, -0.8, 1.2, 0.8, 2.0, 0.4])
    stands = 5000 + np.cumsum([0, *powers / 4])
    if is_reset:
        stands[6:] -= stands[6]
        powers[5] = np.nan
    values, _ = read(tmp_path, lines("time;Net register kWh", stands))
    assert_allclose(values.iloc[:, 0], powers)


def test_a_counter_that_changes_its_multiplier_loses_one_interval(tmp_path: Path) -> None:
    stands = 6 + np.cumsum([0, *DRAWN[:-1] / 4])
    rows = lines("Zeit;Zählerstand kWh;Wandlerfaktor", stands, [40] * 4 + [50] * 4)
    values, said = read(tmp_path, rows)
    assert_allclose(values.iloc[:, 0], DRAWN[:-1] * [40, 40, 40, np.nan, 50, 50, 50])
    assert "changes its multiplier" in said


def test_each_column_of_values_may_have_a_column_of_units(tmp_path: Path) -> None:
    columns = (DRAWN / 4, ["kWh"] * 8, FED * 250, ["Wh"] * 8)
    values, _ = read(tmp_path, lines("time;Import;Unit;Export;Unit", *columns))
    assert_allclose(values.iloc[:, 0], DRAWN - FED)
    values, _ = read(tmp_path, lines("time;A1;Unit;A2;Unit", *columns), ["A1", "A2"])
    assert_allclose(values, np.column_stack([DRAWN, FED]))


@pytest.mark.parametrize("form", ["%d/%m/%Y %Hh%M", "%Y-%m-%d %H.%M.%S", "%d.%m.%Y klo %H.%M"])
def test_a_heading_marks_ends_whose_clocks_have_no_colon(tmp_path: Path, form: str) -> None:
    ends = (TIMES + pd.Timedelta("15min")).strftime(form)
    rows = [f"{end};{power / 4}" for end, power in zip(ends, DRAWN, strict=True)]
    values, _ = read(tmp_path, ["Interval end;kWh", *rows])
    assert list(pd.to_datetime(values.index)) == list(TIMES)


def test_a_flag_in_a_row_for_each_day_is_about_its_own_interval(tmp_path: Path) -> None:
    header = "Date;" + ";".join(f"{hour:02}:00;Status" for hour in range(24))
    powers = np.resize(DRAWN, 24)
    cells = [f"{power};{'bad' if hour == 3 else 'ok'}" for hour, power in enumerate(powers)]
    values, _ = read(tmp_path, [header, ";".join(["2026-06-13", *cells])])
    powers[3] = np.nan
    assert_allclose(values.iloc[:, 0], powers)


def test_a_row_that_runs_past_midnight_is_refused(tmp_path: Path) -> None:
    header = "Date;" + ";".join(f"{hour % 24:02}:00" for hour in range(6, 30))
    with pytest.raises(cvxgsp.InputError, match="past midnight"):
        read(tmp_path, [header, "2026-06-13" + ";1.5" * 24])


@pytest.mark.parametrize("unit", ["(0.1 kWh)", "(Wh x10)", "[1000 kWh]"])
def test_a_number_in_a_unit_gets_a_warning(tmp_path: Path, unit: str) -> None:
    assert "--columns multiplier=" in read(tmp_path, lines(f"time;Value {unit}", DRAWN))[1]


def test_a_row_of_multipliers_gets_a_warning(tmp_path: Path) -> None:
    rows = ["time;A1;A2", "Unit;kW;kW", *lines("Multiplier;40;2", DRAWN, FED)]
    assert "multipliers of 40, 2" in read(tmp_path, rows, ["A1", "A2"])[1]


@pytest.mark.parametrize("shift", ["0h", "1h"])
def test_other_stamps_side_by_side_get_a_warning(tmp_path: Path, shift: str) -> None:
    rows = lines("time;A1;time;A2", DRAWN, TIMES + pd.Timedelta(shift), FED)
    assert ("column 3 differ" in read(tmp_path, rows, ["A1", "A2"])[1]) == (shift == "1h")


def test_a_direction_in_the_name_of_a_file_gets_a_warning(tmp_path: Path) -> None:
    rows = lines("time;kW", FED)
    assert "direction=export" in read(tmp_path, rows, file="A1_Einspeisung.csv")[1]
    assert not read(tmp_path, rows, file="A1_export.csv")[1]
    values, _ = read(tmp_path, rows, file="A1_Einspeisung.csv", columns={"direction": "export"})
    assert_allclose(values.iloc[:, 0], -FED)


@pytest.mark.parametrize(
    ("first", "second", "sign"),
    [
        ("Usage", "Return", -1),
        ("Purchased", "Sold", -1),
        ("Osto", "Myynti", -1),
        ("Købt", "Solgt", -1),
        ("Consumption", "Surplus Generation", -1),
        ("Heures pleines", "Heures creuses", 1),
    ],
)
def test_pairs_of_headings(tmp_path: Path, first: str, second: str, sign: int) -> None:
    values, _ = read(tmp_path, lines(f"time;{first} (kW);{second} (kW)", DRAWN, FED))
    assert_allclose(values.iloc[:, 0], DRAWN + sign * FED)


def test_rival_columns_may_be_two_directions(tmp_path: Path) -> None:
    with pytest.raises(cvxgsp.InputError, match='import="Odber kW" export="Dodavka kW"'):
        read(tmp_path, lines("time;Odber kW;Dodavka kW", DRAWN, FED))


@pytest.mark.parametrize("top", [["100,NEM12,202606150000,MDA,RET"], []])
def test_a_nem12_file_is_refused_by_name(tmp_path: Path, top: list[str]) -> None:
    day = "300,20260613" + ",0.5" * 48 + ",A,,,20260615000000,"
    with pytest.raises(cvxgsp.InputError, match="NEM12 or NEM13 file"):
        read(tmp_path, [*top, "200,6001234567,E1,E1,E1,N1,01009,kWh,30,", day, "900"])


def test_the_elements_of_an_opendss_grid_go_by_name(tmp_path: Path) -> None:
    pytest.importorskip("dss")
    script = Path(__file__).parents[2] / "examples" / "data" / "village.dss"
    grid = cvxgsp.load_network(script, trusted=True)
    meters = pd.DataFrame({"name": ["A1", "A2"], "element": ["School", "baker"]})
    meters = meters.assign(measurement_type="p", element_type="load", std_dev=1.0, unit="kW")
    by_meter = tmp_path / "values.csv"
    by_meter.write_text("\n".join(lines("time;A1;A2", DRAWN, FED)))
    by_element = tmp_path / "load_p_kw.csv"
    by_element.write_text("\n".join(lines("time;School;baker", DRAWN, FED)))
    expected = np.column_stack([DRAWN, FED])
    for path, listed in ((by_meter, meters), (by_element, None)):
        powers = cvxgsp.read_history(path, grid, meters=listed)["load", "p_mw"]
        assert_allclose(powers[["school", "baker"]], expected / 1000)
    series = cvxgsp.read_series(by_meter, meters)
    assert list(series.measurements.element) == ["School", "baker"]
    assert_allclose(series.values, expected)


def test_a_region_leaves_the_stamps_of_the_repeated_hour_alone(tmp_path: Path) -> None:
    times = pd.date_range("2026-10-25", periods=8, freq="h", tz="Europe/Berlin")
    stamps = list(times.strftime("%Y-%m-%d %H:%M"))
    rows = [f"{stamp};{power}" for stamp, power in zip(stamps, DRAWN, strict=True)]
    values, _ = read(tmp_path, ["time;kWh", *rows], columns={"zone": "Europe/Berlin"})
    assert list(values.index) == stamps
    assert_allclose(values.iloc[:, 0], DRAWN)


def test_an_ambiguous_number_shows_both_decimal_marks(tmp_path: Path) -> None:
    rows = lines("time;W", [f"{1000 * (power + 1):,.0f}" for power in DRAWN])
    with pytest.raises(cvxgsp.InputError, match=r"decimal='\.' for thousands"):
        read(tmp_path, rows)
    assert_allclose(read(tmp_path, rows, decimal=".")[0].iloc[:, 0], DRAWN + 1)


def test_a_title_that_names_another_meter_gets_a_warning(tmp_path: Path) -> None:
    rows = ["Zählpunkt;B77", *lines("time;kW", DRAWN)]
    assert "the meter 'B77'" in read(tmp_path, rows)[1]
    assert not read(tmp_path, rows, columns={"meter": "A1"})[1]


@pytest.mark.parametrize(
    ("title", "factor"),
    [("Customer: W. Smith", 1), ("For W.H. Smith", 1), ("W Main Street", 1), ("Power in W", 1000)],
)
def test_an_initial_in_a_title_is_no_watt(tmp_path: Path, title: str, factor: float) -> None:
    values, _ = read(tmp_path, [title, *lines("time;value", DRAWN * factor)])
    assert_allclose(values.iloc[:, 0], DRAWN)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_export_to_the_dutch_net_is_no_balance(tmp_path: Path, sign: int) -> None:
    values, _ = read(tmp_path, lines("time;Teruglevering aan net (kW)", sign * FED))
    assert_allclose(values.iloc[:, 0], -FED)


@pytest.mark.parametrize("mark", ["/", "."])
def test_a_month_may_be_written_before_its_year(tmp_path: Path, mark: str) -> None:
    rows = [f"{month:02}{mark}2026;{48 * days}" for month, days in enumerate([31, 28, 31], 1)]
    values, _ = read(tmp_path, ["Month;kWh", *rows])
    assert_allclose(values.iloc[:, 0], [2, 2, 2])

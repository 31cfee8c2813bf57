"""Every column has a role or is named, and `columns=` settles the rest."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from exporting import IS_SUNNY, KWH, LONG, TIMES, WIDE, meter_list, read
from numpy.testing import assert_allclose
from support import grid

import cvxgsp

KW = 4 * KWH
SIGN = np.where(IS_SUNNY, -1, 1)
FED = 0.5 * IS_SUNNY


@pytest.mark.parametrize(
    "headings",
    [
        "Zeitstempel|Zählpunkt|Wert",
        "Zeitstempel|Za\u0308hlernummer|Verbrauch in kWh",
        "read_time|meter_id|kwh",
        "readingDateTime|meterSerialNumber|consumptionKWh",
        "Horodate|Identifiant PRM|Valeur",
        "Data odczytu|Numer PPE|Zużycie",
        "Tidpunkt|Anläggnings-ID|Förbrukning",
        "when|which|kWh",
    ],
)
def test_usual_headings_need_no_help(tmp_path, headings):
    result = read(tmp_path, LONG.set_axis(headings.split("|"), axis=1))
    assert_allclose(result.kw, KW)
    assert not result.said


@pytest.mark.parametrize(
    ("table", "kw"),
    [
        (LONG.assign(value=1000 * KWH, UOM="Wh"), KW),
        (LONG.assign(value=KW, Einheit="kW"), KW),
        (LONG.assign(value=KW, x="kW"), KW),
        (
            LONG.assign(
                value=np.where(IS_SUNNY, 1000, 1) * KWH, unit=np.where(IS_SUNNY, "Wh", "kWh")
            ),
            KW,
        ),
        (LONG.assign(value=KWH / 40, multiplier=40), KW),
        (LONG.assign(value=KWH / 400, **{"CT ratio": 40, "VT ratio": 10}), KW),
        (WIDE.assign(A1=KWH / 40, Faktor=40), KW),
        (LONG.assign(value=1000 * KWH, powerOfTenMultiplier=-3), KW),
        (LONG.assign(direction=np.where(IS_SUNNY, "export", "import")), KW * SIGN),
        (LONG.assign(value=KWH * SIGN, direction=np.where(IS_SUNNY, "out", "in")), KW * SIGN),
        (LONG.rename(columns={"value": "consumption"}).assign(generation=FED), KW - 4 * FED),
        (LONG.rename(columns={"value": "import"}).assign(export=-FED), KW - 4 * FED),
        (LONG.rename(columns={"value": "Einspeisung"}), -KW),
        (
            pd.concat([LONG.assign(OBIS="1-1:1.29.0"), LONG.assign(value=FED, OBIS="1-1:2.29.0")]),
            KW - 4 * FED,
        ),
        (WIDE.assign(**{"A1 export": FED}), KW - 4 * FED),
        (LONG.drop(columns="value").assign(**{"Bezug HT": KWH - FED, "Bezug NT": FED}), KW),
    ],
)
def test_units_multipliers_and_directions_count(tmp_path, table, kw):
    result = read(tmp_path, table)
    assert_allclose(result.kw, kw, atol=1e-12)
    assert not result.said


def test_a_generators_export_is_positive(tmp_path):
    meters = meter_list(element_type="sgen")
    both = LONG.rename(columns={"value": "export"}).assign(**{"import": FED})
    assert_allclose(read(tmp_path, both, meters).kw, KW - 4 * FED)
    for heading in ("consumption", "production"):
        assert_allclose(read(tmp_path, LONG.rename(columns={"value": heading}), meters).kw, KW)


def test_what_passes_the_meter_goes_before_what_happens_behind_it(tmp_path):
    columns = {"Consumption": KWH + 1, "Generation": FED + 1, "Import": KWH, "Export": FED}
    result = read(tmp_path, LONG.drop(columns="value").assign(**columns))
    assert_allclose(result.kw, KW - 4 * FED)
    assert "'Consumption', 'Generation' are not used" in result.said


def test_a_meters_name_may_stand_for_its_p_and_its_q(tmp_path):
    table = LONG.drop(columns="value").assign(kvarh=KWH / 3, kWh=KWH, **{"Voltage (V)": 230})
    meters = meter_list(["A1", "A1"], measurement_type=["p", "q"], unit=["kW", "kvar"])
    result = read(tmp_path, table, meters)
    assert_allclose(result.values[[0, 1]].T, [KW, KW / 3])
    assert "'Voltage (V)' are not used" in result.said
    assert_allclose(read(tmp_path, table).kw, KW)
    with pytest.raises(cvxgsp.InputError, match="in kvarh, which does not suit"):
        read(tmp_path, LONG.assign(unit="kvarh"))


def test_a_gap_in_one_channel_is_a_gap_unless_the_file_omits_zeros(tmp_path):
    both = LONG.rename(columns={"value": "import"}).assign(export=FED)
    result = read(tmp_path, both.assign(export=both.export.mask(both.index == 50)))
    assert_allclose(result.kw, np.where(both.index == 50, np.nan, KW - 4 * FED))
    assert "A1 export has gaps" in result.said
    result = read(tmp_path, both.assign(export=both.export.where(IS_SUNNY)))
    assert_allclose(result.kw, KW - 4 * FED)
    assert "A1 export is often empty" in result.said


@pytest.mark.parametrize("table", [LONG, WIDE])
def test_a_column_without_a_role_is_named_until_it_is_ignored(tmp_path, table):
    table = table.assign(Temperatur=KWH / 7, Bemerkung="geprüft", **{"Power factor": 0.9})
    result = read(tmp_path, table)
    assert_allclose(result.kw, KW)
    assert "'Temperatur', 'Bemerkung', 'Power factor'" in result.said
    assert not read(tmp_path, table, columns={"ignore": list(table)[-3:]}).said


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("Status", "OK", "invalid"),
        ("Qualität", "Wahrer Wert", "gestört"),
        ("Quality flag", "", "not valid"),
        ("is_valid", "true", "false"),
        ("error", 0, 1),
    ],
)
def test_a_reading_that_is_flagged_as_bad_is_missing(tmp_path, heading, good, bad):
    is_bad = np.isin(np.arange(96), (5, 40))
    table = LONG.assign(value=np.where(is_bad, 0, KWH), **{heading: np.where(is_bad, bad, good)})
    result = read(tmp_path, table)
    assert_allclose(result.kw, np.where(is_bad, np.nan, KW))
    assert "2 of 96 rows are flagged" in result.said
    assert_allclose(read(tmp_path, table, columns={"ignore": heading}).kw, KW * ~is_bad)


def test_each_meter_may_have_its_own_flags(tmp_path):
    flags = np.where(IS_SUNNY, "bad", "ok")
    table = WIDE.assign(**{"A1 status": "ok", "A2": KWH, "A2 status": flags})
    values = read(tmp_path, table, meter_list(["A1", "A2"])).values
    assert_allclose(values.T, [KW, np.where(IS_SUNNY, np.nan, KW)])


def test_an_unknown_flag_is_named_and_can_be_left_out(tmp_path):
    table = LONG.assign(Status=np.where(LONG.index == 7, "F", "W"))
    result = read(tmp_path, table)
    assert_allclose(result.kw, KW)
    assert "columns={'ignore': 'Status=F'}" in result.said
    assert_allclose(read(tmp_path, table, columns={"ignore": "Status=F"}).kw, np.delete(KW, 7))


@pytest.mark.parametrize(
    ("table", "kw"),
    [
        (LONG.rename(columns={"value": "x"}).assign(y=KWH + 1), KW),
        (LONG.rename(columns={"value": "Wert"}).assign(Messwert=KWH + 1), KW),
        (LONG.drop(columns="meter"), KW),
        (LONG.assign(direction=np.where(IS_SUNNY, "export", "D")), KW * SIGN),
        (LONG.assign(multiplier=0), KW),
        (LONG.assign(time=TIMES.strftime("03/02/2026 %H:%M")), KW),
        (pd.concat([LONG, LONG[:3].assign(meter="gas")]), KW),
        (pd.concat([LONG, LONG[:1].assign(time="Total")]), KW),
    ],
)
def test_a_refusal_shows_the_argument_that_mends_it(tmp_path, table, kw):
    meters = meter_list(["A1", "A2"])
    with pytest.raises(cvxgsp.InputError, match=r"export\.csv(.|\n)*--columns") as refusal:
        read(tmp_path, table, meters)
    columns = ast.literal_eval(re.search(r"columns=(\{.*?\})", str(refusal.value))[1])
    assert_allclose(read(tmp_path, table, meters, columns=columns).kw, kw)


def test_stated_roles_overrule_headings(tmp_path):
    table = pd.DataFrame(
        {"time": TIMES[::-1], "a": TIMES, "b": "A1", "value": 7, "c": KWH / 2, "d": FED / 2}
    )
    columns = {
        "time": "a",
        "meter": "b",
        "import": "c",
        "export": "d",
        "multiplier": 2,
        "unit": "kW",
    }
    result = read(tmp_path, table, columns=columns)
    assert_allclose(result.kw, KWH - FED)
    assert result.kw.index.tolist() == TIMES.astype(str).tolist()
    assert "'value' has no role" in result.said


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"value": "Wert"}, "'Wert' for value, which is no heading.*'time', 'meter', 'value'"),
        ({"Wert": "value"}, "role 'Wert'.*roles are"),
        ({"unit": "Einheit"}, "neither a unit nor a heading"),
        ({"meter": "Zähler"}, "'Zähler' is no meter"),
        ({"time": "value", "value": "value"}, "both the role"),
        (["time"], "must be a dict"),
    ],
)
def test_a_wrong_entry_is_refused(tmp_path, columns, message):
    with pytest.raises(cvxgsp.InputError, match=message):
        read(tmp_path, LONG, columns=columns)


def test_columns_serve_those_files_of_a_history_that_have_them(tmp_path):
    odd = LONG.rename(columns={"value": "x"}).assign(y=1 + KWH)
    odd.to_csv(tmp_path / "first.csv", index=False)
    WIDE.rename(columns={"A1": "A2"}).to_csv(tmp_path / "second.csv", index=False)
    options = {"meters": meter_list(["A1", "A2"]), "stamps": "start"}
    history = cvxgsp.read_history(
        tmp_path, grid("case9"), columns={"value": "x", "ignore": "y"}, **options
    )
    assert_allclose(history["load", "p_mw"].T, [KW / 1000] * 2)


def test_titles_and_the_files_name_may_give_the_meter_and_the_unit(tmp_path):
    meters = meter_list(["A1", "A2"])
    rows = LONG.drop(columns="meter").to_csv(index=False)
    result = read(tmp_path, "Meter,A2\nUnit: kW\nWandlerfaktor,40\n\n" + rows, meters)
    assert_allclose(result.values[1], KWH)
    assert "columns={'multiplier': '40'}" in result.said
    assert_allclose(read(tmp_path, rows, meters, name="usage_A2_january.csv").values[1], KW)


@pytest.mark.parametrize("mark", [-9999, -999.9, 65535, 999999])
def test_a_mark_is_missing_before_it_is_scaled_or_averaged(tmp_path, mark):
    result = read(tmp_path, WIDE.assign(A1=np.where(WIDE.index == 2, mark, KWH)), interval="1h")
    assert_allclose(result.kw[:2], [KW[[0, 1, 3]].mean(), KW[4:8].mean()])
    assert f"{mark} in line 4" in result.said


def test_a_true_value_that_looks_like_a_mark_stays(tmp_path):
    watts = np.where(WIDE.index == 2, 9999, 3000 * KWH)
    result = read(tmp_path, WIDE.assign(A1=watts), meter_list(unit="W"))
    assert_allclose(result.kw, watts)
    assert not result.said


def test_a_history_nets_an_import_and_an_export_that_come_in_two_files(tmp_path):
    LONG.to_csv(tmp_path / "drawn.csv", index=False)
    LONG.drop(columns="value").assign(Einspeisung=FED).to_csv(tmp_path / "fed.csv", index=False)
    WIDE.rename(columns={"A1": "A2"}).to_csv(tmp_path / "other.csv", index=False)
    meters = meter_list(["A1", "A2"])
    with pytest.warns(UserWarning, match="element 0 has its import and its export apart"):
        history = cvxgsp.read_history(tmp_path, grid("case9"), meters=meters, stamps="start")
    assert_allclose(1000 * history["load", "p_mw"].T, [KW - 4 * FED, KW])


@pytest.mark.parametrize("ways", [("I", "E"), ("AI", "AE"), ("AE", "AS"), ("Bezug", "Lieferung")])
def test_words_that_give_a_direction_only_as_a_pair(tmp_path, ways):
    rows = pd.concat([LONG.assign(channel=ways[0]), LONG.assign(channel=ways[1], value=FED)])
    columns = pd.DataFrame({"time": TIMES, f"{ways[0]}_kWh": KWH, f"{ways[1]}_kWh": FED})
    for table in (rows, columns):
        assert_allclose(read(tmp_path, table).kw, KW - 4 * FED)


def test_headings_in_several_rows_and_a_note_at_the_end(tmp_path):
    titles = "Zählpunkt;A1;;A2\nOBIS;1-1:1.29.0;1-1:2.29.0;1-1:1.29.0\nZeit;kW;kW;W\n"
    rows = pd.DataFrame([KWH, FED, 1000 * KWH], columns=TIMES).T.to_csv(sep=";", header=False)
    result = read(
        tmp_path, f"{titles}{rows}Ende des Berichts", meter_list(["A1", "A2"]), decimal="."
    )
    assert_allclose(result.values.T, [KWH - FED, KWH])
    assert "line 100 is a note" in result.said


def test_a_stated_time_keeps_what_its_heading_says_of_the_interval(tmp_path):
    table = pd.DataFrame({"Ende der Messperiode": TIMES.shift(1), "A1": KWH, "x": FED})
    result = read(tmp_path, table, columns={"time": "Ende der Messperiode", "export": "x"})
    assert pd.to_datetime(result.kw.index).tolist() == TIMES.tolist()
    assert "'x' is no meter" in result.said

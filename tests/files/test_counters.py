"""Cumulative counters are differenced, and nothing else is."""

import numpy as np
import pandas as pd
import pytest
from exporting import IS_SUNNY, KWH, LONG, TIMES, WIDE, meter_list, read
from numpy.testing import assert_allclose
from support import grid

import cvxgsp

STAND = 45678 + np.cumsum(KWH)
KW = 4 * KWH[1:]


@pytest.mark.parametrize(
    "counter",
    [
        STAND,
        45678 + np.cumsum(KWH * IS_SUNNY),
        np.round(45678 + np.cumsum(KWH / 20)),
        100 + np.cumsum(KWH),
        np.cumsum(KWH),
    ],
)
def test_a_counter_gives_the_power_until_its_next_reading(tmp_path, counter):
    result = read(tmp_path, WIDE.assign(A1=counter))
    assert_allclose(result.kw, 4 * np.diff(counter), atol=1e-9)
    assert result.kw.index.tolist() == TIMES[:-1].astype(str).tolist()
    assert "cumulative counter" in result.said


@pytest.mark.parametrize(
    "energies",
    [
        np.linspace(1, 3, 96).round(2),
        np.full(96, 500.0),
        np.repeat([10.0, 12.0], 48),
        1.0 + TIMES.hour,
    ],
)
def test_a_load_that_only_rises_is_no_counter(tmp_path, energies):
    assert_allclose(read(tmp_path, WIDE.assign(A1=energies)).kw, 4 * energies)


def test_the_user_or_a_heading_settles_what_the_values_cannot(tmp_path):
    steady = 2.0 * np.arange(96)
    result = read(tmp_path, LONG.assign(value=steady))
    assert "columns={'counter': 'value'}" in result.said
    assert_allclose(read(tmp_path, LONG.assign(value=steady), columns={"counter": "value"}).kw, 8)
    assert_allclose(read(tmp_path, LONG.drop(columns="value").assign(Zählerstand=steady)).kw, 8)
    assert_allclose(read(tmp_path, WIDE.assign(A1=STAND), columns={"energy": "A1"}).kw, 4 * STAND)


def test_an_idle_register_beside_a_counter_is_one_too(tmp_path):
    table = LONG.drop(columns="value").assign(**{"import": STAND, "export": 321.5})
    assert_allclose(read(tmp_path, table).kw, KW)


def test_another_meters_steady_load_beside_a_counter_is_only_named(tmp_path):
    table = WIDE.assign(A1=STAND, A2=1.0, A3=45678.0)
    result = read(tmp_path, table, meter_list(["A1", "A2", "A3"]))
    assert_allclose(result.values[:-1].T, [KW, np.full(95, 4), np.zeros(95)])
    assert "A2 never falls" in result.said


def test_a_few_close_readings_are_no_counter(tmp_path):
    energies = np.array([3000.0, 3000.1, 3000.3])
    assert_allclose(read(tmp_path, WIDE[:3].assign(A1=energies)).kw, 4 * energies)


@pytest.mark.parametrize("multiplier", [1, 40])
def test_a_roll_over_is_allowed_for_and_named(tmp_path, multiplier):
    table = LONG.assign(value=(99900 + np.cumsum(KWH)) % 1e5, multiplier=multiplier)
    result = read(tmp_path, table)
    assert_allclose(result.kw, multiplier * KW)
    assert f"rolls over for A1 at {TIMES[np.argmin(table.value)]}" in result.said


@pytest.mark.parametrize(
    ("counter", "lost", "named"),
    [
        (STAND - (WIDE.index >= 50) * STAND[50], [49], "is reset"),
        (STAND + (WIDE.index >= 50) * 30000, [49], "jumps"),
        (STAND * (WIDE.index != 50), [49, 50], "is reset"),
        (STAND * ~WIDE.index.isin([50, 51, 70]), [49, 50, 51, 69, 70], "jumps"),
        (STAND + (WIDE.index == 50) * 5000, [49, 50], "jumps"),
    ],
)
def test_a_break_costs_its_interval_and_is_named(tmp_path, counter, lost, named):
    result = read(tmp_path, WIDE.assign(A1=counter))
    assert_allclose(result.kw, np.where(np.isin(np.arange(95), lost), np.nan, KW))
    assert f"{named} for A1 at 2026-01-15" in result.said


def test_a_missing_reading_lengthens_the_interval_before_it(tmp_path):
    result = read(tmp_path, WIDE.assign(A1=STAND).drop(index=11))
    assert_allclose(result.kw.iloc[9:12], [KW[9], KW[10:12].mean(), KW[12]])


def test_a_net_register_may_run_backwards(tmp_path):
    net = KWH * np.where(IS_SUNNY, -1, 1)
    table = WIDE.assign(A1=5000 + np.cumsum(net))
    assert_allclose(read(tmp_path, table, columns={"counter": "A1"}).kw, 4 * net[1:])


def test_a_counter_beside_both_ends_was_read_at_the_end(tmp_path):
    table = pd.DataFrame({"from": TIMES, "to": TIMES.shift(1), "A1": STAND})
    result = read(tmp_path, table)
    assert_allclose(result.kw, KW)
    assert pd.to_datetime(result.kw.index).equals(TIMES[1:])


def test_a_counter_in_a_unit_of_power_is_refused(tmp_path):
    with pytest.raises(cvxgsp.InputError, match=r"is a counter.*'unit': 'kWh'"):
        read(tmp_path, LONG.rename(columns={"value": "Zählerstand"}), meter_list(unit="kW"))


@pytest.mark.parametrize(
    ("counter", "unit", "remedy"),
    [(STAND, "kW", "'unit': 'kWh'"), (np.full(96, 45678.0), "kWh", "'counter': 'A1'")],
)
def test_what_may_be_a_counter_is_named_with_the_remedy(tmp_path, counter, unit, remedy):
    assert remedy in read(tmp_path, WIDE.assign(A1=counter), meter_list(unit=unit)).said


def test_a_series_refuses_a_counter_that_it_is_given_directly():
    values = pd.DataFrame({0: STAND}, TIMES)
    with pytest.raises(cvxgsp.InputError, match=r"only rises.*read_series"):
        cvxgsp.estimate_series(grid("case9"), meter_list(), values)

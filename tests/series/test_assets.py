import numpy as np
import pandas as pd
import pytest
from star_feeders import DAY, SUN, day_of, head_meters, star

import cvxgsp
from cvxgsp.cli import main
from cvxgsp.series.durations import hours_of

NET = star(2)
NET.line["max_i_ka"] = [0.03, 0.1, 0.1, 0.1, 0.1, 0.0115]
METERS = head_meters(NET)
RATED = cvxgsp.within_ratings(NET, 1.2)


def series(values, **more):
    prior = cvxgsp.LoadForecast(NET)
    return cvxgsp.estimate_series(NET, METERS, values, prior=prior, tune="once", **more)


@pytest.fixture(scope="module")
def day():
    values, truth = day_of(NET, METERS, level=0.3 + 0.5 * SUN**4)
    return series(values), values, truth


def lines(table):
    return table[table.element_type == "line"].set_index("element").sort_index()


def test_each_verdict_agrees_with_the_power_flow(day):
    result, _, truth = day
    table = result.assets(constraints=RATED)
    assert len(table) == len(NET.bus) + len(NET.line)
    assert list(table.verdict.unique()) == ["beyond", "at risk", "safe"]
    ours, loading = lines(table), truth.loading_percent.unstack()
    assert ours.verdict.tolist() == ["beyond", "safe", "safe", "safe", "safe", "at risk"]
    assert ours.name.equals(NET.line.name.rename_axis("element"))
    assert ours.time[0] == loading[0].idxmax()
    assert ours.hours_beyond[0] == 2 * np.sum(loading[0] > 100) > 0
    assert (abs(ours.worst - loading.max()) < 3 * ours["std"]).all()
    assert (ours.guaranteed > loading.max()).all()
    assert ours.loss_mwh[0] == pytest.approx(2 * truth.pl_mw.unstack()[0].sum(), rel=0.02)


def test_nothing_is_safe_without_a_proof(day):
    table = day[0].assets()
    assert table.guaranteed.isna().all()
    assert "safe" not in set(table.verdict)
    with pytest.warns(UserWarning, match="no asset is called safe"):
        table = day[0].assets(constraints=cvxgsp.within_ratings(NET, 0.01))
    assert "safe" not in set(table.verdict)


def test_a_failed_snapshot_may_be_the_worst(day):
    values = day[1].copy()
    values.iloc[6, 1] = np.inf
    with pytest.warns(UserWarning) as caught:
        table = series(values).assets(constraints=RATED)
    assert "safe" not in set(table.verdict)
    assert any("verdicts may miss" in str(warning.message) for warning in caught)


def test_one_estimate_with_a_limit_for_each_table():
    net = cvxgsp.load_network("examples/data/feeder.json")
    net.line.loc[14, "max_i_ka"] = np.nan
    result = cvxgsp.estimate(net, cvxgsp.simulate(net, std_dev=0.002))
    limits = {"line": 30, "trafo": 120}
    table = result.assets((0.95, 1.05), limits)
    assert table.groupby("element_type").limit.max().to_dict() == limits | {"bus": 1.05}
    assert lines(table).verdict[14] == "unknown"
    sure = result.violations((0.95, 1.05), limits).query("probability > 0.95")
    beyond = table[table.verdict == "beyond"]
    assert len(sure) == len(beyond) > 0
    assert set(sure.value) == set(beyond.worst)
    with pytest.raises(cvxgsp.InputError, match="a key of loading_percent"):
        result.assets(loading_percent={"lines": 80})


def test_a_bus_is_judged_by_its_worst_phase():
    grid = cvxgsp.load_network("examples/data/village.dss", trusted=True)
    readings = cvxgsp.read_measurements("examples/data/village_readings.csv")
    result = cvxgsp.estimate(grid, readings, prior=cvxgsp.LoadForecast(grid))
    table = result.assets((0.95, 1.05), constraints=cvxgsp.within_ratings(grid))
    buses = table[table.element_type == "bus"].set_index("element")
    assert buses.loc["camp", ["column", "verdict"]].tolist() == ["vm_c_pu", "beyond"]
    assert buses.verdict["substation"] == "safe"
    assert buses.guaranteed["camp"] < buses.worst["camp"]


@pytest.mark.parametrize(
    ("stamps", "hours"),
    [
        (["01:00", "00:00", "00:15", "00:30", "00:45"], [0.25] * 5),
        (["00:00", "01:00", "09:00", "10:00"], [1] * 4),
        (["00:00", "01:00", "02:00", "02:15", "02:30"], [1, 1, 0.25, 0.25, 0.25]),
        (["00:00"], [np.nan]),
    ],
)
def test_a_snapshot_lasts_until_the_next_but_not_across_a_gap(stamps, hours):
    times = pd.to_datetime([f"2026-01-01 {stamp}" for stamp in stamps])
    np.testing.assert_allclose(hours_of(times), hours)


def test_the_command_writes_and_counts_them(tmp_path, capsys):
    files = ["examples/data/feeder.json", "examples/data/feeder_readings.csv"]
    flags = ["--forecast", "--limit-ranges", "--loading-percent", "line=80,trafo=120"]
    assert not main(["estimate", *files, *flags, "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "assets.csv")
    assert f"{np.sum(table.verdict == 'safe')} safe" in capsys.readouterr().out
    assert set(table.limit[table.element_type == "trafo"]) == {120}


def test_snapshots_without_times_have_no_hours(day):
    table = series(day[1].to_numpy()).assets()
    assert table.hours_beyond.isna().all()
    assert table.loss_mwh.isna().all()
    assert table.time[0] == DAY.get_loc(day[0].assets().time[0])

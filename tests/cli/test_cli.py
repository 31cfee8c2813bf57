import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from joblib import delayed
from support import READINGS_118, ROOT, case, grid

import cvxgsp
from cvxgsp._progress import in_parallel
from cvxgsp.cli import main, output


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        assert main(command.split()) == status
        return capsys.readouterr()

    return run


@pytest.fixture
def meters(run):
    readings = cvxgsp.simulate(grid("case14"), 8)
    readings.to_csv("meters.csv", index=False)
    return readings


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cvxgsp", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "estimate" in done.stdout
    assert not any(name in done.stderr for name in ("pandapower", "cvxpy", "numpy"))


def test_estimate_writes_the_tables_and_a_figure(run, tmp_path):
    (tmp_path / "meters.csv").write_bytes(READINGS_118.read_bytes())
    printed = run("estimate case118 meters.csv --model dc --epsilon 5 --out out --std --plot").out
    assert "equivalent mu 57.71" in printed
    expected = pd.read_csv(ROOT / "tests/data/case118_estimates.csv").dc_epsilon_5_va_degree
    np.testing.assert_allclose(pd.read_csv("out/bus.csv").va_degree, expected, atol=1e-3)
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written >= {"line.csv", "trafo.csv", "measurements.csv", "std.csv", "estimate.png"}


@pytest.mark.parametrize("name", ["m.csv", "m.tsv", "m.xlsx"])
def test_simulate_then_estimate_with_a_forecast(run, name):
    pp.to_json(case("case33bw"), "net.json")
    run(f"simulate net.json --at 0 5 12 --out {name}")
    assert "for load" in run(f"estimate net.json {name} --forecast --out out").out
    assert pd.read_csv("out/factors.csv").factor[0] == pytest.approx(1, abs=0.05)


def test_smoothness(run, tmp_path):
    assert "6.8222" in run("smoothness case118 --plot s.svg").out
    assert (tmp_path / "s.svg").stat().st_size > 1000


def test_drop_bad_data_lists_what_it_dropped(run, meters):
    meters.loc[30, ["name", "value"]] = ["broken", 500.0]
    meters.to_csv("meters.csv", index=False)
    assert "broken" in run("estimate case14 meters.csv --drop-bad-data --out out").out
    assert pd.read_csv("out/bad_data.csv")["index"].tolist() == [30]
    row = pd.read_csv("out/measurements.csv").loc[30]
    assert (row.value, row.used, row.note) == (500, False, "dropped as bad data")


def test_names_stay_text(run, meters, tmp_path):
    meters.assign(name="=1+1", **{"@x": "-2+3"}).to_csv("meters.csv", index=False)
    run("estimate case14 meters.csv --out out")
    written = pd.read_csv("out/measurements.csv")
    assert (written.name[0], written["'@x"][0]) == ("'=1+1", "'-2+3")
    assert cvxgsp.read_measurements("out/measurements.csv").name[0] == "=1+1"
    output.table_writer(pd.DataFrame({"name": ["=1+1"]}), None)(tmp_path / "t.xlsx")
    assert openpyxl.load_workbook("t.xlsx").active["A2"].data_type == "s"


def test_place_with_costs_and_existing_meters(run, meters, tmp_path):
    costs = {bus: 1.5 + bus % 3 for bus in range(14)}
    (tmp_path / "costs.csv").write_text(
        pd.Series(costs, name="Cost").to_csv(sep=";", decimal=",", index_label="Bus")
    )
    assert (
        "lower bound"
        in run(
            "place case14 --budget 5 --costs costs.csv --existing meters.csv --out out --plot"
        ).out
    )
    expected = cvxgsp.place(grid("case14"), 5, costs=costs, existing=meters)
    assert pd.read_csv("out/placement.csv").bus.tolist() == expected.buses
    assert "e-design" in run("place case14 --budget 2 4 --time-limit 1e-9 --out out --plot").out
    assert len(pd.read_csv("out/comparison.csv")) == 8


def test_series_from_a_long_file_and_a_wide_one(run, meters):
    times = ["01/02/2025 00:00", "01/02/2025 00:15", "01/02/2025 00:30"]
    meters["name"] = [f"M{row}" for row in meters.index]
    values = pd.DataFrame(
        np.outer([1.0, 0.99, 1.01], meters.value), pd.Index(times, name="Time"), meters.name
    )
    values.iloc[1, 9] = np.nan
    pd.concat(
        meters.assign(Timestamp=t, value=row.to_numpy()).dropna(subset="value")
        for t, row in values.iterrows()
    ).to_csv("long.csv", index=False)
    meters.drop(columns="value").to_csv("meters.csv", index=False)
    values.iloc[:, ::-1].assign(remarks="checked").to_csv("wide.csv", sep=";", decimal=",")
    expected = cvxgsp.estimate_series(grid("case14"), meters, values, mu=(1, 1)).vm_pu
    for files in ("long.csv", "meters.csv wide.csv"):
        run(f"series case14 {files} --mu 1 1 --out out --plot")
        found = pd.read_csv("out/vm_pu.csv", index_col=0)
        assert found.index.tolist() == times
        np.testing.assert_allclose(found, expected, atol=1e-9)

    values.rename({times[2]: "Total"}).to_csv("wide.csv")
    assert "line 4: 'Total' is not a time" in run("series case14 meters.csv wide.csv", status=1).err

    values.iloc[2] = np.nan
    values.to_csv("wide.csv")
    assert "00:30 failed" in run("series case14 meters.csv wide.csv --out out", status=3).out
    assert pd.read_csv("out/status.csv").ok.tolist() == [True, True, False]


def test_columns_name_the_roles_of_an_export(run, meters):
    meters["name"] = [f"M{row}" for row in meters.index]
    meters.drop(columns="value").to_csv("meters.csv", index=False)
    export = pd.DataFrame({"x 1": meters.value, "x 2": 2 * meters.value, "who": meters.name})
    export.assign(when="2026-06-01 18:00").to_csv("export.csv", index=False)
    command = "series case14 meters.csv export.csv --mu 1 1 --out out"
    assert '--columns value="x 1"' in run(command, status=1).err
    assert "takes pairs such as" in run(f"{command} --columns x1", status=1).err
    assert "'x 2' has no role" in run(f"{command} --columns value=x1,meter=who time=when").err
    expected = cvxgsp.estimate(grid("case14"), meters, mu=(1, 1)).bus.vm_pu
    np.testing.assert_allclose(pd.read_csv("out/vm_pu.csv", index_col=0).iloc[0], expected, 1e-6)


def test_a_group_is_one_however_its_accents_are_written(run):
    Path("costs.csv").write_text("bus,cost,group\n3,1,S\u00fcd\n5,1,Su\u0308d\n8,1,Nord\n", "utf-8")
    run("place case14 --budget 3 --candidates 3 5 8 --costs costs.csv --at-most 1 --out out")
    assert len({3, 5} & {*pd.read_csv("out/placement.csv").bus}) == 1


@pytest.mark.parametrize(
    ("command", "spoilt", "message"),
    [
        ("estimate case14 meters.csv", {"element": 99}, "meters.csv (whose first"),
        ("estimate case14 meters.csv", {"std_dev": 0}, "column std_dev"),
        ("estimate case14 meters.csv --epsilon -1 1", {}, "epsilon must"),
        ("estimate case14 meters.csv --plot figure.doc", {}, "must end in"),
        ("estimate case14 meters.csv --mu 0", {"measurement_type": "p"}, "plain WLS"),
        ("estimate case14", {}, "no readings"),
        ("estimate case14 absent.csv", {}, "absent.csv does not exist"),
        ("estimate absent.json meters.csv", {}, "absent.json does not exist"),
        ("series case14 meters.csv", {}, "no time column"),
        ("place case14 --budget 99", {}, "cannot be met"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(
    run, meters, tmp_path, command, spoilt, message
):
    meters.assign(**spoilt).to_csv("meters.csv", index=False)
    printed = run(f"{command} --out out", status=1).err
    assert message in printed and printed.count("cvxgsp: error") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["meters.csv"]


def test_an_input_is_never_overwritten(run, meters, tmp_path):
    (tmp_path / "meters.csv").rename("measurements.csv")
    assert "one of the inputs" in run("estimate case14 measurements.csv --out .", status=1).err
    assert [path.name for path in tmp_path.iterdir()] == ["measurements.csv"]


def test_a_failure_while_writing_leaves_nothing(tmp_path):
    def full_disk(path):
        raise OSError("no space")

    files = {
        tmp_path / "out/a.csv": lambda path: path.write_text("a"),
        tmp_path / "out/b.csv": full_disk,
    }
    with pytest.raises(OSError, match="no space"):
        output.write_all(files, [])
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("always:.*implausible")
def test_a_wrong_switch_is_listed_and_every_table_gets_error_bars(run):
    actual = case("cigre")
    pp.to_json(actual, "net.json")
    actual.switch.loc[4, "closed"] = True
    cvxgsp.simulate(actual, std_dev=0.01).to_csv("meters.csv", index=False)
    printed = run("estimate net.json meters.csv --find-model-errors --std --out out")
    assert "implausible" in printed.err
    assert pd.read_csv("out/model_errors.csv").iloc[0, 1:5].tolist() == [
        "switch",
        4,
        "closed",
        True,
    ]
    assert (pd.read_csv("out/line_std.csv").loading_percent[:12] > 0).all()


def test_limits_and_ranges_are_those_of_python(run):
    meters = cvxgsp.simulate(grid("case14"), 8, model="dc")
    meters.to_csv("meters.csv", index=False)
    flags = "--model dc --epsilon 1 --mu auto --within-ratings 1.1 --ranges line.p_from_mw"
    assert "binding" in run(f"estimate case14 meters.csv {flags} --out out").out
    limits = cvxgsp.within_ratings(grid("case14"), 1.1)
    options = {"model": "dc", "epsilon": 1, "mu": "auto", "constraints": limits}
    result = cvxgsp.estimate(grid("case14"), meters, **options)
    written = pd.read_csv("out/line_ranges.csv")[["p_from_mw_low", "p_from_mw_high"]]
    np.testing.assert_allclose(written, result.range_of("line", "p_from_mw"), atol=1e-4)
    assert set(pd.read_csv("out/binding.csv").element) == set(result.binding.position)
    assert "must be one of" in run("estimate case14 meters.csv --ranges flows", status=1).err


def test_tables_of_an_earlier_run_are_named_and_kept(tmp_path, capsys):
    data = ROOT / "examples/data"
    command = ["estimate", str(data / "feeder.json"), str(data / "feeder_readings.csv")]
    command += ["--out", str(tmp_path), "--forecast"]
    (tmp_path / "notes.csv").write_text("mine")
    assert main([*command, "--std"]) == 0
    assert "earlier run" not in capsys.readouterr().err
    assert main(command) == 0
    warning = capsys.readouterr().err
    assert "bus_std.csv, line_std.csv, std.csv, switch_std.csv, trafo_std.csv from an" in warning
    assert "notes.csv" not in warning
    assert (tmp_path / "std.csv").exists()


def test_a_worker_that_dies_ends_in_a_plain_error():
    with pytest.raises(cvxgsp.SolveError, match=r"worker process died.*--jobs"):
        list(in_parallel([delayed(os._exit)(1)], n_jobs=2))

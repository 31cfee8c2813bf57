import subprocess
import sys

import pandas as pd
import pytest
from support import ROOT


def script(name, *arguments):
    command = [sys.executable, ROOT / "examples/paper" / name, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_all_of_table_one_matches():
    *rows, verdict = script("smoothness_table.py").splitlines()[1:]
    assert verdict == "15 of 15 entries match"
    assert [row.split()[-2] for row in rows] == [row.split()[-1] for row in rows]


def test_a_quick_run_makes_every_figure_and_keeps_the_orderings(tmp_path):
    options = ["--trials", "20", "--ac-trials", "8", "--buses", "48", "--variances", "0.01"]
    assert "runs did not converge" in script(
        "figures.py", *options, "--jobs", "1", "--out", tmp_path
    )
    assert len(list(tmp_path.glob("*.png"))) == 7

    table = pd.read_csv(tmp_path / "errors.csv")
    for _, rows in table.groupby("model"):
        error = rows.pivot(index="policy", columns="estimator", values="angle")
        papers = error.drop("relaxed")
        assert (papers["GSP-WLS"] < papers["pm-WLS"]).all()
        assert papers["GSP-WLS"].idxmin() == papers["pm-WLS"].idxmin() == "Algorithm 1"
    # A separate dense implementation gives 0.035 rad², over many more trials.
    dc = table.query("model == 'dc' and policy == 'Algorithm 1' and estimator == 'GSP-WLS'")
    assert dc.angle.item() == pytest.approx(0.035, rel=0.5)

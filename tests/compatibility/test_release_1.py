"""Programs, commands and files of the first release keep working."""

import inspect
import json
import runpy
import shutil
from operator import attrgetter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvxgsp
from cvxgsp.cli import main

RELEASE = Path(__file__).parent / "release_1"
pytestmark = pytest.mark.filterwarnings("ignore:the estimate is implausible")


@pytest.fixture(autouse=True)
def beside_the_inputs(tmp_path, monkeypatch):
    shutil.copytree(RELEASE / "inputs", tmp_path / "inputs")
    monkeypatch.chdir(tmp_path)


def test_the_program_gives_the_same_answers():
    found = runpy.run_path(RELEASE / "program.py")["answers"]
    for name, stored in json.loads((RELEASE / "answers.json").read_text()).items():
        np.testing.assert_allclose(
            np.ravel(found[name]).astype(float), stored, rtol=1e-4, atol=1e-7, err_msg=name
        )


@pytest.mark.parametrize("command", (RELEASE / "commands.txt").read_text().splitlines())
def test_a_command_writes_the_same_columns_first(command):
    assert main(command.split()) == 0
    stored = RELEASE / command.split()[-1]
    for path in sorted(stored.iterdir()) if stored.is_dir() else [stored]:
        old = pd.read_csv(path)
        new = pd.read_csv(path.relative_to(RELEASE)).iloc[:, : old.shape[1]]
        old, new = (table.drop(columns="iterations", errors="ignore") for table in (old, new))
        pd.testing.assert_frame_equal(new, old, rtol=1e-3, atol=1e-3, obj=path.name)


def test_a_written_table_of_readings_still_gives_its_estimate():
    readings = cvxgsp.read_measurements(RELEASE / "written/wls/measurements.csv")
    result = cvxgsp.estimate(cvxgsp.load_network("case14"), readings, mu=0)
    stored = pd.read_csv(RELEASE / "written/wls/bus.csv", index_col=0)
    np.testing.assert_allclose(result.bus, stored, atol=1e-4)


def test_arguments_keep_their_places_and_defaults():
    for name, stored in json.loads((RELEASE / "signatures.json").read_text()).items():
        now = inspect.signature(attrgetter(name)(cvxgsp)).parameters
        for place, (argument, by_position, default) in enumerate(stored):
            assert not by_position or list(now)[place] == argument, name
            assert default is None or repr(now[argument].default) == default, name
        added = now.keys() - {argument for argument, _, _ in stored}
        assert all(now[argument].default is not inspect.Parameter.empty for argument in added), name

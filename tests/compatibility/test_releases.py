"""Programs, commands and files of earlier releases keep working."""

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

RELEASES = [Path(__file__).parent / f"release_{number}" for number in (1, 2, 3)]
FIRST, SECOND, THIRD = RELEASES
COMMANDS = [
    pytest.param(release, command, id=f"{release.name}-{command.split('/')[-1]}")
    for release in RELEASES
    for command in (release / "commands.txt").read_text().splitlines()
]
each_release = pytest.mark.parametrize("release", RELEASES, ids=attrgetter("name"))
pytestmark = pytest.mark.filterwarnings("ignore:the estimate is implausible")


@pytest.fixture(autouse=True)
def beside_the_inputs(release, tmp_path, monkeypatch):
    shutil.copytree(release / "inputs", tmp_path / "inputs")
    monkeypatch.chdir(tmp_path)


def stored_in(path):
    return json.loads(path.read_text()).items() if path.exists() else ()


@each_release
def test_the_program_gives_the_same_answers(release):
    found = runpy.run_path(release / "program.py")
    if release == FIRST:  # `lower_bound` has become stronger, and the stored one has a new name
        plan = found["plan"]
        assert plan.relaxation_bound <= plan.lower_bound <= plan.objective
        found["answers"]["plan"][5] = plan.relaxation_bound
    for name, stored in stored_in(release / "answers.json"):
        answer = np.ravel(found["answers"][name]).astype(float)
        np.testing.assert_allclose(answer, stored, rtol=1e-4, atol=1e-7, err_msg=name)
    for name, (stored, std) in stored_in(release / "tuned.json"):
        np.testing.assert_array_less(abs(found["tuned"][name][0] - stored), np.add(std, 1e-7), name)
    for name, stored in stored_in(release / "ranges.json"):
        assert_near_ranges(found["ranges"][name].to_numpy().T, np.array(stored))


def assert_near_ranges(ends, stored):
    """A range may narrow or be corrected, but no end moves by more than the old width."""
    width = stored[1] - stored[0]
    # The range of a flow into an open line was nothing but a solver's tolerance.
    assert (abs(ends - stored) <= np.maximum(width, 1e-5 * width.max()) + 1e-6).all()


def in_fixed_order(table):
    """Violations are ranked, and rounding decides between those that tie."""
    keys = table.columns.intersection(["time", "element_type", "element", "column", "limit"])
    return table.drop(columns="index").sort_values(list(keys), ignore_index=True)


@pytest.mark.parametrize(("release", "command"), COMMANDS)
def test_a_command_writes_the_same_columns_first(release, command):
    assert main(command.split()) == 0
    stored = release / command.split()[-1]
    for path in sorted(stored.iterdir()) if stored.is_dir() else [stored]:
        old = pd.read_csv(path)
        new = pd.read_csv(path.relative_to(release)).iloc[:, : old.shape[1]]
        old, new = (table.drop(columns="iterations", errors="ignore") for table in (old, new))
        if path.stem == "violations":
            old, new = in_fixed_order(old), in_fixed_order(new)
        if path.stem == "binding":  # the price of an equality has gained its sign
            new["dual"] = new.dual.abs()
        if path.stem.endswith("_ranges"):
            assert new.columns.tolist() == old.columns.tolist()
            assert_near_ranges(*(table.iloc[:, 1:3].to_numpy().T for table in (new, old)))
            continue
        if not stored.name.startswith("tuned"):
            pd.testing.assert_frame_equal(new, old, rtol=1e-3, atol=1e-3, obj=path.name)
            continue
        assert new.columns.tolist() == old.columns.tolist()
        if path.stem in ("bus", "line", "trafo"):
            std = pd.read_csv(path.with_stem(f"{path.stem}_std")).filter(regex=r"^(p|vm)_")
            assert ((new[std.columns] - old[std.columns]).abs() <= std + 1e-6).all(axis=None)


@pytest.mark.parametrize(
    ("release", "folder", "net", "model"),
    [(FIRST, "wls", "case14", "ac"), (SECOND, "phases", "inputs/street.json", "3ph")],
    ids=["balanced", "by phase"],
)
def test_a_written_table_of_readings_still_gives_its_estimate(release, folder, net, model):
    readings = cvxgsp.read_measurements(release / "written" / folder / "measurements.csv")
    result = cvxgsp.estimate(cvxgsp.load_network(net), readings, model=model, mu=0)
    stored = pd.read_csv(release / "written" / folder / "bus.csv", index_col=0)
    np.testing.assert_allclose(result.bus, stored[result.bus.columns], atol=1e-4)


@each_release
def test_arguments_keep_their_places_and_defaults(release):
    for name, stored in stored_in(release / "signatures.json"):
        now = inspect.signature(attrgetter(name)(cvxgsp)).parameters
        for place, (argument, by_position, default) in enumerate(stored):
            assert not by_position or list(now)[place] == argument, name
            assert default is None or repr(now[argument].default) == default, name
        added = now.keys() - {argument for argument, _, _ in stored}
        assert all(now[argument].default is not inspect.Parameter.empty for argument in added), name

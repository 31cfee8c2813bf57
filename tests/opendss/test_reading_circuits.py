"""Running scripts, taking compiled circuits, and refusing what is not modelled."""

import os
import pickle
import sys

import opendssdirect
import pytest
from circuits import FEEDER, compiled, solved, voltages
from dss import dss

import cvxgsp

START = "new circuit.c basekv=12.47 bus1=s\nnew line.l bus1=s bus2=b\nnew load.x bus1=b kw=90\n"
BASES = "\nset voltagebases=[12.47 0.48]\ncalcvoltagebases\n"


def levels(grid):
    return cvxgsp.simulate(grid, kinds="v", noise=False).set_index(["element", "phase"]).value


@pytest.mark.parametrize("trusted", [False, "no"])
def test_a_script_runs_only_if_it_is_trusted(tmp_path, trusted):
    (tmp_path / "grid.dss").write_text(START + BASES + "solve\nexport voltages")
    with pytest.raises(cvxgsp.InputError, match=r"can write files.*trusted=True .--trusted"):
        cvxgsp.load_network(tmp_path / "grid.dss", trusted=trusted)
    assert os.listdir(tmp_path) == ["grid.dss"]


def test_a_trusted_script_leaves_the_process_as_it_was(tmp_path):
    folder = tmp_path / "a folder's [name]"
    folder.mkdir()
    (folder / "loads.txt").write_text("new load.y bus1=b kw=10")
    (folder / "Master.DSS").write_text(START + "redirect loads.txt" + BASES + "solve\nshow taps")
    before = os.getcwd(), dss.AllowChangeDir, dss.AllowEditor, dss.NumCircuits
    grid = cvxgsp.load_network(folder / "Master.DSS", trusted=True)
    assert grid.net.load.index.tolist() == ["x", "y"]
    assert (os.getcwd(), dss.AllowChangeDir, dss.AllowEditor, dss.NumCircuits) == before


def test_shell_commands_stay_off(tmp_path):
    (tmp_path / "grid.dss").write_text(f"{START}doscmd echo > {tmp_path / 'made'}")
    with pytest.raises(cvxgsp.InputError, match="DOScmd"):
        cvxgsp.load_network(tmp_path / "grid.dss", trusted=True)
    assert not (tmp_path / "made").exists()


def test_the_regulators_stand_where_their_controls_put_them(tmp_path):
    control = "\nnew regcontrol.a transformer=rega winding=2 vreg=125 ptratio=60\n"
    (tmp_path / "grid.dss").write_text(FEEDER.read_text() + control)
    engine = compiled(tmp_path / "grid.dss")
    grid = cvxgsp.load_network(tmp_path / "grid.dss", trusted=True)
    assert grid.net.trafo.tap_pos["rega"] == engine.ActiveCircuit.RegControls.TapNumber != 4
    assert levels(grid)["dairy", "a"] == pytest.approx(voltages(engine).vm_a_pu["dairy"], abs=1e-7)


def test_every_kind_of_engine_gives_the_same_grid():
    engine = compiled(FEEDER)
    direct = opendssdirect.dss.NewContext()
    direct.Text.Commands(FEEDER.read_text() + "set tolerance=1e-9 maxiterations=99\nsolve")
    advanced = compiled(FEEDER)
    advanced.AdvancedTypes = True
    try:
        grids = [cvxgsp.Grid(advanced)]
    finally:
        advanced.AdvancedTypes = False
    grids += map(cvxgsp.Grid, [engine.ActiveCircuit, direct, direct.Circuit, grids[0]])
    for grid in [*grids, pickle.loads(pickle.dumps(grids[0]))]:
        assert levels(grid).to_numpy() == pytest.approx(levels(cvxgsp.Grid(engine)), abs=1e-8)


def test_a_circuit_is_taken_as_it_stands_and_left_so():
    engine = compiled(FEEDER)
    before = voltages(engine)
    grid = cvxgsp.Grid(engine)
    assert voltages(engine).equals(before)
    engine.Text.Command = "edit transformer.rega wdg=2 tap=1.05"
    assert cvxgsp.Grid(engine).net.trafo.tap_pos["rega"] == 8
    solved(engine)
    assert levels(grid)["dairy", "a"] == pytest.approx(before.vm_a_pu["dairy"])


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("new isource.i bus1=b amps=3", "Isource.i is of the class Isource"),
        ("new fault.f bus1=b.1", "Fault.f is of the class Fault"),
        ("new load.n bus1=b.1.2.3.4 rneut=5", "Load.n is earthed through Rneut"),
        ("open load.x 1 2", "Load.x is open in only some"),
        ("new line.m bus1=b bus2=c.4.5.6\nnew load.h bus1=c.4.5.6", "Load.h has a phase on a node"),
        (
            "new load.p phases=1 bus1=b.1.4 kv=7.2\nnew load.q phases=1 bus1=b.2.4 kv=7.2",
            "Load.p, Load.q meet at a node",
        ),
        (
            "new transformer.t phases=1 buses=[b.1 low.1] kvs=[7.2 0.048]\n"
            "new load.low phases=1 bus1=low.1 kv=0.048 kw=1",
            "Load.low is on a bus whose voltage is far below its base",
        ),
        ("edit vsource.source frequency=50", "Vsource.source has another frequency"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(more, message):
    with pytest.raises(cvxgsp.InputError, match=message):
        cvxgsp.Grid(compiled(START + more + BASES, solve=False))


def test_a_disabled_element_of_any_class_is_passed_over():
    more = "new fault.f bus1=b.1 enabled=no\nnew line.m bus1=b bus2=gone enabled=no"
    grid = cvxgsp.Grid(compiled(START + more + BASES))
    assert grid.net.line.in_service.to_dict() == {"l": True, "m": False}


@pytest.mark.parametrize(
    ("text", "message"),
    [("! nothing", "defines no circuit"), (START + "new line.m colour=red", "colour.*line: 4")],
)
def test_a_script_that_fails_is_named(tmp_path, text, message):
    (tmp_path / "grid.dss").write_text(text)
    with pytest.raises(cvxgsp.InputError, match=f"grid.dss.*{message}"):
        cvxgsp.load_network(tmp_path / "grid.dss", trusted=True)


def test_buses_without_a_base_are_named():
    with pytest.warns(UserWarning, match="bus s, b has no base voltage"):
        grid = cvxgsp.Grid(compiled(START))
    assert levels(grid).to_numpy() == pytest.approx(1, abs=0.01)


def test_the_extra_is_named_where_it_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "dss", None)
    with pytest.raises(cvxgsp.InputError, match=r"pip install .*\[opendss\]"):
        cvxgsp.load_network(FEEDER, trusted=True)

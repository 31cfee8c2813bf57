import json
import sys

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.control.util.characteristic import Characteristic, SplineCharacteristic
from support import assert_same_voltages, case, full_readings, solve

import cvxgsp


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json(tmp_path, encoding):
    net = case("example_multivoltage")
    ConstControl(net, "load", "p_mw", [0])
    (tmp_path / "net.json").write_text(pp.to_json(net), encoding)
    assert_same_voltages(solve(cvxgsp.load_network(tmp_path / "net.json")).res_bus, net.res_bus)


def test_excel(tmp_path):
    from pandapower.io_utils import to_dict_of_dfs

    net = case("case14")
    with pd.ExcelWriter(tmp_path / "net.xlsx") as workbook:
        for name, sheet in to_dict_of_dfs(net).items():
            sheet.to_excel(workbook, sheet_name=name)
    assert_same_voltages(solve(cvxgsp.load_network(tmp_path / "net.xlsx")).res_bus, net.res_bus)

    edited = openpyxl.load_workbook(tmp_path / "net.xlsx")
    for name in ("bus", "line", "load"):
        edited[name].insert_rows(3)
    edited.save(tmp_path / "net.xlsx")
    loaded = cvxgsp.load_network(tmp_path / "net.xlsx")
    assert cvxgsp.smoothness(loaded) == pytest.approx(cvxgsp.smoothness(net))

    edited["bus"].insert_rows(1)
    edited["bus"]["A1"] = "Buses"
    edited.save(tmp_path / "net.xlsx")
    with pytest.raises(cvxgsp.InputError, match=r"bus table of .*net\.xlsx has no column vn_kv"):
        cvxgsp.load_network(tmp_path / "net.xlsx")


@pytest.mark.parametrize("version", ["2.14.0", "3.1.0"])
def test_an_older_file_with_a_controller(tmp_path, version):
    net = case("example_simple")
    ConstControl(net, "load", "p_mw", [0])
    net.version = net.format_version = version
    pp.to_json(net, str(tmp_path / "old.json"))
    loaded = cvxgsp.load_network(tmp_path / "old.json")
    assert loaded.controller.empty
    assert_same_voltages(solve(loaded).res_bus, net.res_bus)


@pytest.mark.parametrize("kind", [Characteristic, SplineCharacteristic])
def test_a_tap_keeps_its_impedance_characteristic(tmp_path, kind):
    net = case("example_simple")
    plain = net.res_bus.copy()
    curve = kind(net, [-9, 0, 9], [14, 18, 19])
    net.trafo = net.trafo.drop(columns="tap_dependency_table").assign(
        tap_dependent_impedance=True, vk_percent_characteristic=curve.index, tap_pos=3
    )
    pp.to_json(solve(net), str(tmp_path / "tap.json"))
    loaded = cvxgsp.load_network(tmp_path / "tap.json")
    assert_same_voltages(cvxgsp.estimate(loaded, full_readings(net), mu=0).bus, net.res_bus)
    assert not np.allclose(plain.va_degree, net.res_bus.va_degree)


def test_running_out_of_memory_is_a_message(tmp_path, monkeypatch):
    def exhaust(*_):
        raise MemoryError

    monkeypatch.setattr("pathlib.Path.read_bytes", exhaust)
    for name, reader in {"a.json": cvxgsp.load_network, "a.csv": cvxgsp.read_measurements}.items():
        (tmp_path / name).write_text("x")
        with pytest.raises(cvxgsp.InputError, match=f"{name} needs more memory"):
            reader(tmp_path / name)


@pytest.mark.parametrize("inside_a_table", [False, True])
def test_modules_named_in_a_file_are_not_imported(tmp_path, monkeypatch, inside_a_table):
    (tmp_path / "planted.py").write_text("def thing(): pass")
    monkeypatch.syspath_prepend(tmp_path)
    content = json.loads(pp.to_json(case("case14")))
    planted = {"_module": "planted", "_class": "function", "_object": "thing"}
    if inside_a_table:
        buses = json.loads(content["_object"]["bus"]["_object"])
        buses["data"][0][buses["columns"].index("name")] = planted
        content["_object"]["bus"]["_object"] = json.dumps(buses)
    else:
        content["_object"]["extra"] = planted
    (tmp_path / "net.json").write_text(json.dumps(content))
    assert len(cvxgsp.load_network(tmp_path / "net.json").bus) == 14
    assert "planted" not in sys.modules


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("net.p", b"x", "pickle"),
        ("net.txt", b"x", "unknown ending"),
        ("net.json", b"{", "cannot be read"),
        ("net.json", b"[1]", "no network"),
        ("net.xlsx", b"x", "cannot be read"),
        ("net.m", b"x = 1;", "MATPOWER case"),
        ("net.mat", b"x", "cannot be read"),
        ("net.json", None, "does not exist"),
    ],
)
def test_unreadable_files(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(cvxgsp.InputError, match=message) as raised:
        cvxgsp.load_network(tmp_path / name)
    assert name in str(raised.value)


def test_a_misspelt_case_gets_a_suggestion():
    with pytest.raises(cvxgsp.InputError, match="case118"):
        cvxgsp.load_network("case_118")

import json

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.control.util.characteristic import (
    Characteristic,
    LogSplineCharacteristic,
    SplineCharacteristic,
)
from pandapower.io_utils import to_dict_of_dfs
from support import assert_same_voltages, case, full_readings, solve

import cvxgsp


def save(net, path):
    if path.suffix == ".xlsx":  # pp.to_excel needs xlsxwriter
        return save_sheets(to_dict_of_dfs(net), path)
    path.write_text(pp.to_json(net))
    return path


def save_sheets(sheets, path):
    with pd.ExcelWriter(path) as workbook:
        for name, sheet in sheets.items():
            sheet.to_excel(workbook, sheet_name=name)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json(tmp_path, encoding):
    net = case("example_multivoltage")
    ConstControl(net, "load", "p_mw", [0])
    (tmp_path / "net.json").write_text(pp.to_json(net), encoding)
    assert_same_voltages(solve(cvxgsp.load_network(tmp_path / "net.json")).res_bus, net.res_bus)


def test_excel(tmp_path):
    net = case("case14")
    save(net, tmp_path / "net.xlsx")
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


@pytest.mark.parametrize("ending", ["json", "xlsx"])
def test_curves_built_from_arrays_keep_their_values(tmp_path, ending):
    net, x, y = case("example_simple"), np.array([1.0, 2.0, 4.0]), np.array([3, 5, 6], np.uint8)
    curves = [
        Characteristic(net, x, y),
        Characteristic(net, pd.Series(x), tuple(y)),
        SplineCharacteristic(net, x, y, kind="linear", fill_value=(y[0], y[-1])),
        SplineCharacteristic(net, pd.Index(x), y, "Pchip", extrapolate=np.True_),
        LogSplineCharacteristic(net, x, y.astype(float)),
    ]
    loaded = cvxgsp.load_network(save(net, tmp_path / f"net.{ending}"))
    for curve, read in zip(curves, loaded.characteristic.object, strict=True):
        np.testing.assert_allclose(read([0.5, 1.5, 3, 5]), curve([0.5, 1.5, 3, 5]))


@pytest.mark.parametrize("ending", ["json", "xlsx"])
def test_every_table_is_what_pandapower_reads(tmp_path, ending):
    net = case("example_multivoltage")
    pp.create_group(net, ["bus", "line"], [[1, 2], [0]])
    pp.set_user_pf_options(net, trafo_model="pi", tolerance_mva=1e-7)
    net.profiles = {"load": pd.DataFrame({0: [1.5, 2.5], 3: [0.5, 0.25]})}
    path = str(save(net, tmp_path / f"net.{ending}"))
    ours, theirs = (
        cvxgsp.load_network(path),
        (pp.from_json if ending == "json" else pp.from_excel)(path),
    )
    assert ours.keys() == theirs.keys()
    for name, content in theirs.items():
        if name == "profiles":
            pd.testing.assert_frame_equal(ours[name]["load"], content["load"])
        elif isinstance(content, pd.DataFrame):
            pd.testing.assert_frame_equal(ours[name], content, check_exact=True)
        else:
            assert ours[name] == content


def test_plain_values_come_back_as_they_were(tmp_path):
    net = case("example_simple")
    values = [np.False_, np.True_, np.int16(-3), np.float32(0.5), (1, (2, 3)), {4}, frozenset([5])]
    pairs = pd.MultiIndex.from_tuples([(0, "a"), (1, "b")], names=["bus", "phase"])
    net.notes = {"values": values, "table": pd.DataFrame([[1.5, 2.5], [3.5, 4.5]], pairs, pairs)}
    notes = cvxgsp.load_network(save(net, tmp_path / "net.json")).notes
    assert notes["values"] == values
    pd.testing.assert_frame_equal(notes["table"], net.notes["table"])


def test_the_layouts_of_version_1_and_of_geopandas(tmp_path):
    net = case("example_simple")
    stored = json.loads(pp.to_json(net))
    rows = [{"id": str(k), "properties": row.to_dict()} for k, row in net.load.iterrows()]
    stored["_object"]["load"] = {
        "_module": "geopandas.geodataframe",
        "_class": "GeoDataFrame",
        "_object": json.dumps({"type": "FeatureCollection", "features": rows}),
        "columns": {"_module": "pandas", "_class": "Index", "_object": list(net.load)},
    }
    within_a_string = stored | {"_object": json.dumps(stored["_object"])}
    tables = ("bus", "line", "trafo", "switch", "ext_grid", "gen", "sgen", "load", "shunt")
    columns_alone = {name: json.loads(net[name].to_json()) for name in tables}
    for content in (within_a_string, columns_alone):
        (tmp_path / "net.json").write_text(json.dumps(content))
        loaded = cvxgsp.load_network(tmp_path / "net.json")
        assert loaded.load.p_mw.tolist() == [2]
        assert cvxgsp.Grid(loaded).admittance.toarray() == pytest.approx(
            cvxgsp.Grid(net).admittance.toarray()
        )


def test_a_workbook_of_version_2(tmp_path):
    net = case("example_simple")
    sheets = to_dict_of_dfs(net, include_empty_tables=False)
    sheets["parameters"] = pd.DataFrame({"parameter": {"version": "2.2.0", "f_hz": 60}})
    sheets["bus_geodata"] = pd.DataFrame({"x": [1.0], "y": [2.0], "coords": None})
    sheets["line_geodata"] = pd.DataFrame([[1, 2, 3, 4]], columns=["x0", "y0", "x1", "y1"])
    loaded = cvxgsp.load_network(save_sheets(sheets, tmp_path / "old.xlsx"))
    assert loaded.f_hz == 60
    assert json.loads(loaded.bus.geo[0])["coordinates"] == [1, 2]
    assert json.loads(loaded.line.geo[0])["coordinates"] == [[1, 2], [3, 4]]


def test_pandapower_does_not_advertise_numba(monkeypatch, caplog):
    monkeypatch.setattr("pandapower.auxiliary.NUMBA_INSTALLED", False)
    cvxgsp.simulate(cvxgsp.load_network("mv_oberrhein"), model="dc")
    assert "numba" not in caplog.text
    pp.rundcpp(case("case14"))
    assert "numba" in caplog.text  # the user's own calls are left as they were


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("net.p", b"x", "pickle"),
        ("net.dss", b"New Circuit.a", "trusted=True"),
        ("net.RAW", b"0, 100.0, 33", "psse2mpc.*are lost"),
        ("net.json", b'{"type": "input", "is_batch": false, "data": {}}', "deserialize.*is lost"),
        ("net.json", b'{"node": [{"id": 1, "u_rated": 400}]}', "power-grid-model"),
        ("net.uct", b"x", "no block of nodes"),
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

"""A file may name a module anywhere and in any spelling, and nothing is imported.

The module that the files name does nothing but leave an empty file behind.
"""

import contextlib
import copy
import functools
import json
import random
import sys

import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from support import case, seeds

import cvxgsp

MARKER = "cvxgsp_test_marker"
CURVES = "pandapower.control.util.characteristic"


@pytest.fixture
def was_imported(tmp_path, monkeypatch):
    (tmp_path / f"{MARKER}.py").write_text("open(__file__ + '.ran', 'w').close()\nthing = dict")
    monkeypatch.syspath_prepend(tmp_path)
    empty = pp.create_empty_network()  # slow to build, and every example needs some
    monkeypatch.setattr(pp, "create_empty_network", lambda: copy.deepcopy(empty))
    yield lambda: MARKER in sys.modules or (tmp_path / f"{MARKER}.py.ran").exists()
    sys.modules.pop(MARKER, None)


@functools.cache
def saved_net():
    stored = json.loads(pp.to_json(case("example_simple")))
    kept = {name: stored["_object"][name] for name in ("bus", "version", "format_version")}
    return json.dumps(stored | {"_object": kept})


def entry(module, kind, content, **options):
    return {"_module": module, "_class": kind, "_object": content, **options}


def table(cell, column="name"):
    content = json.dumps({"columns": [column], "index": [0], "data": [[cell]]})
    return entry("pandas.core.frame", "DataFrame", content, orient="split")


def curve(kind, inner):
    numbers = dict.fromkeys(("x_vals", "y_vals", "_x_vals", "_y_vals"), (1, 2, 3))
    return entry(CURVES, kind, json.dumps(numbers | {"index": inner, "kwargs": {"kind": inner}}))


WRAPPERS = [
    lambda inner: [inner],
    lambda inner: {"key": inner},
    json.dumps,
    table,
    lambda inner: table(inner, "geo"),
    lambda inner: table(inner, "object"),
    lambda inner: table(1) | {"index_name": inner},
    lambda inner: table(1) | {"dtype": {"name": inner}},
    lambda inner: entry("pandas", "Series", json.dumps({"0": inner}), orient="index", typ="series"),
    lambda inner: entry("numpy", "array", [inner]),
    lambda inner: entry("builtins", "tuple", [inner]),
    lambda inner: entry("pandapower.auxiliary", "pandapowerNet", {"extra": inner}),
    lambda inner: entry("pandapower.auxiliary", "pandapowerNet", json.dumps({"extra": inner})),
    lambda inner: entry("pandapower.control", "ConstControl", json.dumps({"source": inner})),
    lambda inner: curve("Characteristic", inner),
    lambda inner: curve("SplineCharacteristic", inner),
    lambda inner: curve("LogSplineCharacteristic", inner),
    lambda inner: {"_module": "builtins", "_class": "tuple", "_state": inner},
]


def disguised(rng):
    kind = rng.choice(["function", "thing", "DataFrame", "Characteristic", "pandapowerNet"])
    named = entry(rng.choice([MARKER, f"{MARKER}.pandas"]), kind, "thing")
    if rng.random() < 0.2:  # pandas' parser drops a lone surrogate, and Python's keeps it
        named = table({f"{key}\ud800": value for key, value in named.items()})
    elif rng.random() < 0.2:  # pairs become a dictionary, and an array decodes its items again
        pairs = entry("pandapower.auxiliary", "pandapowerNet", list(named.items()))
        named = entry("numpy", "array", [pairs])
    for wrap in rng.choices(WRAPPERS, k=rng.randint(0, 3)):
        named = wrap(named)
    return named


def spelt(rng, content):
    """JSON in which the key "_module" may be escaped, or given twice."""
    spellings = ['"_module"', r'"\u005fmodule"', '"_module": "numpy", "_module"']
    return json.dumps(content).replace('"_module"', rng.choice(spellings))


def write_json(path, named, rng):
    stored = json.loads(saved_net())
    place = rng.choice(["extra", "name", "controller", "characteristic", "std_types"])
    stored["_object"][place] = table(named, "object") if place.startswith("c") else named
    path.write_text(spelt(rng, stored))


def write_workbook(path, named, rng):
    sheets = {"bus": case("example_simple").bus}
    name, column = rng.choice(
        [
            ("bus", "geo"),
            ("bus", "object"),
            ("controller", "object"),
            ("controller", "recycle"),
            ("characteristic", "object"),
            ("q_capability_characteristic", "q_max_characteristic"),
            ("q_capability_characteristic", "q_min_characteristic"),
            ("line_std_types", "type"),
            ("parameters", "name"),
        ]
    )
    sheets[name] = sheets.get(name, pd.DataFrame(index=[0])).assign(**{column: spelt(rng, named)})
    with pd.ExcelWriter(path) as workbook:
        for name, sheet in sheets.items():
            sheet.to_excel(workbook, sheet_name=name)


FORMATS = {"net.json": write_json, "net.xlsx": write_workbook}


@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=60)
@given(seed=seeds)
def test_a_disguised_module_is_not_imported(tmp_path, was_imported, name, seed):
    rng = random.Random(seed)
    FORMATS[name](tmp_path / name, disguised(rng), rng)
    with contextlib.suppress(cvxgsp.InputError):
        assert len(cvxgsp.load_network(tmp_path / name).bus) == 7
    assert not was_imported()


@pytest.mark.parametrize("name", FORMATS)
def test_an_unknown_object_is_left_out_where_pandapower_imports_it(tmp_path, was_imported, name):
    FORMATS[name](tmp_path / name, entry(MARKER, "function", "thing"), random.Random(0))
    assert len(cvxgsp.load_network(tmp_path / name).bus) == 7
    assert not was_imported()
    with contextlib.suppress(Exception):
        (pp.from_json if name == "net.json" else pp.from_excel)(str(tmp_path / name))
    assert was_imported()


def load_with(tmp_path, **parts):
    stored = json.loads(saved_net())
    stored["_object"] |= parts
    (tmp_path / "net.json").write_text(json.dumps(stored))
    return cvxgsp.load_network(tmp_path / "net.json")


def test_a_table_cannot_choose_a_library_or_another_file(tmp_path):
    options = {"engine": "pyarrow", "lines": True, "dtype": {"name": "string[pyarrow]"}}
    assert load_with(tmp_path, extra=table("a") | options).extra.name.dtype == object
    (tmp_path / "other.json").write_text(table("a")["_object"])
    with pytest.raises(cvxgsp.InputError, match="cannot be read"):
        load_with(tmp_path, extra=table("a") | {"_object": str(tmp_path / "other.json")})


def test_a_table_of_elements_is_never_left_out(tmp_path):
    with pytest.raises(cvxgsp.InputError, match=r"load table of .*net\.json is of a class"):
        load_with(tmp_path, load=entry(MARKER, "Table", "{}"))


def test_a_table_cannot_name_a_file_as_its_time_zone(tmp_path):
    field = {"name": "t", "type": "datetime", "tz": f"dateutil/{tmp_path / 'other.txt'}"}
    content = json.dumps({"schema": {"fields": [field]}, "data": [{"t": "2026-01-01T00:00:00Z"}]})
    stored = json.loads(saved_net())
    stored["_object"]["extra"] = entry("pandas.core.frame", "DataFrame", content, orient="table")
    (tmp_path / "net.json").write_text(json.dumps(stored))
    with pytest.raises(cvxgsp.InputError, match="orient 'table'"):
        cvxgsp.load_network(tmp_path / "net.json")

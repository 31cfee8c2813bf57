"""Networks from case names and files."""

from __future__ import annotations

import difflib
import inspect
import os
from functools import partial
from pathlib import Path
from typing import Any

import pandapower as pp
import pandapower.networks

from cvxgsp._checks import one_of, readable_file, within_memory
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.errors import InputError, listing
from cvxgsp.files.cgmes import read_cgmes
from cvxgsp.files.matpower import read_matpower
from cvxgsp.files.opendss import read_opendss
from cvxgsp.files.pandapower_files import read_excel, read_json, whole_label
from cvxgsp.files.ucte import read_ucte
from cvxgsp.grid.adapter import quiet

MAX_FILE_MB = 500
_FORMATS = (
    "pandapower JSON (.json) or Excel (.xlsx), MATPOWER (.m, .mat), CGMES (.zip), UCTE (.uct) or "
    "OpenDSS (.dss)"
)
_NOT_READ = {
    **dict.fromkeys(
        (".p", ".pkl", ".pickle"), "is a pickle, which could run code; save it with pp.to_json"
    ),
    ".raw": (
        "is a PSS/E file. Convert it with MATPOWER's psse2mpc('grid.raw', 'grid.m'), which also "
        "runs in Octave, and load grid.m. FACTS devices and DC lines are lost, switched shunts "
        "are fixed, and every load becomes a constant power"
    ),
}
_NEEDED_COLUMNS = {
    "bus": ("vn_kv", "in_service"),
    "line": ("from_bus", "to_bus", "in_service"),
    "trafo": ("hv_bus", "lv_bus", "in_service"),
    "switch": ("bus", "element", "et", "closed"),
    "ext_grid": ("bus", "vm_pu", "va_degree", "in_service"),
    "gen": ("bus", "p_mw", "vm_pu", "in_service"),
    **dict.fromkeys(("load", "sgen", "shunt"), ("bus", "p_mw", "q_mvar", "in_service")),
}


@keeps_warning_filters
def load_network(
    name_or_path: str | os.PathLike[str], numbering: str | None = None, trusted: bool = False
) -> Any:
    """A pandapower net from a case name, or a pandapower, MATPOWER, CGMES or UCTE file.

    Only data is read. Python objects stored in a file, such as controllers, are left out, and
    pickles are refused. CGMES is a zip archive, or a folder of archives and XML files.

    An OpenDSS script is run and solved, and gives a `Grid`.

    Args:
        numbering: The bus labels of a MATPOWER file: "file" for its own numbers, or "index" for
            those less one. The default is "index", with a warning where that could mislead.
        trusted: Allow an OpenDSS script to run. It can write files and load libraries.

    >>> len(load_network("case14").bus)
    14
    """
    if not isinstance(name_or_path, str | os.PathLike):
        raise InputError(f"expected a case name or a path; got {type(name_or_path).__name__}")
    path = Path(name_or_path)
    if numbering is not None:
        one_of("numbering", numbering, ("file", "index"))
    if numbering == "file" and not path.is_file() and not path.suffix:
        raise InputError(f"numbering='file' needs a MATPOWER file; {path} keeps its own labels")
    is_folder = path.is_dir() and any(p.suffix.lower() in (".xml", ".zip") for p in path.iterdir())
    if not path.suffix and not path.is_file() and not is_folder:
        return _built_in(str(name_or_path))
    if path.suffix.lower() == ".dss":
        readable_file(path, MAX_FILE_MB)
        return read_opendss(path, trusted=trusted is True)
    matpower, cgmes = partial(read_matpower, numbering=numbering), partial(read_cgmes, MAX_FILE_MB)
    readers = {".json": read_json, ".xlsx": read_excel, ".m": matpower, ".mat": matpower}
    readers |= {".zip": cgmes, ".uct": read_ucte, ".ucte": read_ucte}
    reader: Any = cgmes if is_folder else readers.get(path.suffix.lower())
    if reader is None:
        unknown = f"has an unknown ending; a network file is {_FORMATS}"
        raise InputError(f"{path} {_NOT_READ.get(path.suffix.lower(), unknown)}")
    if not is_folder:
        readable_file(path, MAX_FILE_MB)
    try:
        with quiet(), within_memory(path):
            net = reader(path)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as a network ({type(error).__name__}: {error}); "
            f"save it again as {_FORMATS}"
        ) from error
    if not isinstance(net, pp.pandapowerNet) or net.bus.empty:
        raise InputError(f"{path} holds no network with buses; a network file is {_FORMATS}")
    _check_layout(net, path)
    return net


def _check_layout(net: Any, path: Path) -> None:
    """Refuse tables that have lost their headings or labels, as edited workbooks do."""
    for name, needed in _NEEDED_COLUMNS.items():
        if not len(table := net[name]):
            continue
        if missing := [column for column in needed if column not in table]:
            raise InputError(
                f"the {name} table of {path} has no column {listing(missing)}; it needs "
                "pandapower's headings in its first row, and the index first"
            )
        if table.index.map(whole_label).inferred_type != "integer":
            raise InputError(
                f"the {name} table of {path} has an index that is not whole numbers; give every "
                "row one, in the first column"
            )


def _built_in(name: str) -> Any:
    cases = {
        case: function
        for case, function in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks") and _needs_no_argument(function)
    }
    if name in cases:
        with quiet():
            net = cases[name]()
        if isinstance(net, pp.pandapowerNet):
            return net
    close = difflib.get_close_matches(name, cases.keys() - {name}) or ["case118"]
    raise InputError(
        f"{name!r} is neither a file nor a case of pandapower.networks; try {' or '.join(close)}"
    )


def _needs_no_argument(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return False
    return True

"""CGMES models, through pandapower's converter."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import ZipFile

from cvxgsp.errors import InputError, listing

_REMEDY = "it needs all the model's profiles and its boundary set, in one archive or folder"
_BUS_COLUMNS = ["bus", "from_bus", "to_bus", "hv_bus", "lv_bus"]
_DEEPEST = 3  # archives within archives


def read_cgmes(limit_mb: int, path: Path) -> Any:
    """The net with its Analog readings or, if it has none, with its state variables as readings."""
    from pandapower.converter.cim.cim2pp.from_cim import from_cim  # takes a while

    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        files, version, source = [], "2.4.15", None
        for number, content in enumerate(_Unpacker(path, limit_mb).documents()):
            files.append(Path(folder, f"{number}.xml"))
            files[-1].write_bytes(content)
            version = "3.0" if b"CIM100#" in content[:5000] else version
            has_state = b":SvVoltage" in content and source is None
            source = "Analog" if b":AnalogValue.value" in content else "SV" if has_state else source
        if not files:
            raise InputError(f"{path} holds no XML file; a CGMES model has at least EQ and SSH")
        try:
            net = from_cim(
                [str(file) for file in files],
                cgmes_version=version,
                create_measurements=source,
                create_tap_controller=False,
                ignore_errors=False,
            )
        except MemoryError:
            raise
        except Exception as error:
            raise InputError(
                f"{path} cannot be converted ({type(error).__name__}: {error}); {_REMEDY}"
            ) from error
    for table in ("line", "trafo", "impedance", "ward", "xward", "load"):
        ends = net[table][net[table].columns.intersection(_BUS_COLUMNS)]
        if len(loose := net[table].name[~ends.isin(net.bus.index.tolist()).all(axis=1)]):
            raise InputError(f"{path} lacks a node of the {table} {listing(loose, 3)}; {_REMEDY}")
    net.pop("report_container", None)
    net.measurement["measurement_type"] = net.measurement.measurement_type.replace("angle", "va")
    return net


class _Unpacker:
    """Counts every byte that comes out, since an archive within an archive hides its size."""

    def __init__(self, path: Path, limit_mb: int) -> None:
        self._path, self._limit_mb, self._left = path, limit_mb, limit_mb * 10**6

    def documents(self) -> Iterator[bytes]:
        for file in sorted(self._path.iterdir()) if self._path.is_dir() else [self._path]:
            if _is_wanted(file.name) and file.is_file():
                self._count(file.stat().st_size)
                yield from self._within(file.name, file.read_bytes(), 0)

    def _within(self, name: str, content: bytes, depth: int) -> Iterator[bytes]:
        if not name.lower().endswith(".zip"):
            yield content
            return
        if depth == _DEEPEST:
            raise InputError(f"{self._path} nests archives over {_DEEPEST} deep; unpack them")
        with ZipFile(io.BytesIO(content)) as archive:
            members = [member for member in archive.infolist() if _is_wanted(member.filename)]
            self._count(sum(member.file_size for member in members))
            for member in members:
                with archive.open(member) as file:
                    yield from self._within(member.filename, file.read(member.file_size), depth + 1)

    def _count(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise InputError(
                f"{self._path} unpacks to over the limit of {self._limit_mb} MB; split it, or "
                "convert it yourself and pass the net in Python"
            )


def _is_wanted(name: str) -> bool:
    # macOS adds a "._" twin of each file.
    return name.lower().endswith((".xml", ".rdf", ".zip")) and not Path(name).name.startswith(".")

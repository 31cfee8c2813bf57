"""CGMES models, through pandapower's converter."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import ZipFile

import pandas as pd

from cvxgsp.errors import InputError, listing, warn

Profile = dict[str, pd.DataFrame]  # a table for each class
_REMEDY = "it needs all the model's profiles and its boundary set, in one archive or folder"
_BUS_COLUMNS = ["bus", "from_bus", "to_bus", "hv_bus", "lv_bus"]
# Equipment that carries no power of its own, or that is part of a DC line.
_NEEDS_NO_ELEMENT = {"BusbarSection", "Junction", "Ground", "GroundDisconnector", "SurgeArrester"}
_NEEDS_NO_ELEMENT |= {"PetersenCoil", "GroundingImpedance", "CsConverter", "VsConverter"}
_DEEPEST = 3  # archives within archives


def read_cgmes(limit_mb: int, path: Path) -> Any:
    """The net with its Analog readings or, if it has none, with its state variables as readings."""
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
            net, equipment = _convert([str(file) for file in files], version, source)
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
    _warn_of_losses(path, net, equipment)
    net.pop("report_container", None)
    net.measurement["measurement_type"] = net.measurement.measurement_type.replace("angle", "va")
    return net


def _convert(files: list[str], version: str, source: str | None) -> tuple[Any, Profile]:
    """The net, and the equipment profile that it was made from."""
    # These take a while to import.
    from pandapower.converter.cim.cim2pp.from_cim import from_cim_dict, get_converter_classes
    from pandapower.converter.cim.cim_classes import CimParser

    parser = CimParser(cgmes_version=version).parse_files(files)
    stopped = _out_of_service(parser.cim["ssh"])
    model = parser.prepare_cim_net().cim
    classes = get_converter_classes()
    if version == "3.0":
        _disconnect(model, stopped)
        _gather_readings(model)
        classes["energySourcesCim16"] = _with_inverters(classes)
    net = from_cim_dict(
        parser.set_cim_data_types(),
        custom_converter_classes=classes,
        cim_version=version,
        create_measurements=source,
        create_tap_controller=False,
        ignore_errors=False,
    )
    return net, model["eq"]


def _out_of_service(hypothesis: Profile) -> set[str]:
    """CGMES 3.0 states inService under the equipment's own class, or under Equipment."""
    tables = [table for table in hypothesis.values() if "inService" in table]
    stated = (zip(table.rdfId, table.inService, strict=True) for table in tables)
    return {key for key, state in chain(*stated) if str(state).strip().lower() in ("false", "0")}


def _disconnect(model: dict[str, Profile], stopped: set[str]) -> None:
    """Open the terminals of what is out of service, which pandapower heeds for all equipment.

    It fails on a line's inService, ignores a transformer's, and takes a missing one for false.
    """
    terminals, states = model["eq"]["Terminal"], model["ssh"]["Terminal"]
    opened = terminals.rdfId[terminals.ConductingEquipment.isin(stopped)]
    states.loc[states.rdfId.isin(opened), "connected"] = "false"
    lines = [model["eq"]["ACLineSegment"], model["eq"]["DCLineSegment"]]
    for table in lines + [table for table in model["ssh"].values() if "inService" in table]:
        table["inService"] = ~table.rdfId.isin(stopped)


def _gather_readings(model: dict[str, Profile]) -> None:
    """pandapower seeks the readings' sources in the wrong profile, and leaves values as text."""
    operation = model["op"]
    sources = operation.get("MeasurementValueSource", model["eq"]["MeasurementValueSource"])
    operation["MeasurementValueSource"] = sources.reindex(columns=["rdfId", "name"])
    operation["AnalogValue"] = operation["AnalogValue"].astype({"value": float})


def _with_inverters(classes: dict[str, Any]) -> type:
    """pandapower has a converter for inverters, but does not call it for CGMES 3.0."""
    sources: Any = classes["energySourcesCim16"]
    inverters = classes["powerElectronicsConnection"]

    class SourcesAndInverters(sources):
        def convert_energy_sources_cim16(self) -> None:
            super().convert_energy_sources_cim16()
            inverters(self.cimConverter).convert_power_electronics_connection()

    return SourcesAndInverters


def _warn_of_losses(path: Path, net: Any, equipment: Profile) -> None:
    """The converter passes over classes that it does not know, and equipment that is incomplete."""
    tables = (table for table in net.values() if isinstance(table, pd.DataFrame))
    converted = set(chain(*(table.get("origin_id", ()) for table in tables)))
    missing = set(equipment["Terminal"].ConductingEquipment) - converted
    lost = [
        f"{kind} {key}"
        for kind, table in equipment.items()
        if kind not in _NEEDS_NO_ELEMENT
        for key in table.get("rdfId", ())
        if key in missing
    ]
    if lost:
        warn(
            f"{path} has equipment that pandapower does not convert: {listing(lost, 3)}. The net "
            "lacks it, so add whatever carries power"
        )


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

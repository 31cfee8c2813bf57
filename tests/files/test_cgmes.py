import io
import zipfile

import numpy as np
import pytest

import cvxgsp

HEAD = """<?xml version="1.0" encoding="UTF-8"?>
<rdf:RDF xmlns:cim="http://iec.ch/TC57/2013/CIM-schema-cim16#"
 xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#"
 xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<md:FullModel rdf:about="urn:uuid:{0}">
<md:Model.profile>http://entsoe.eu/CIM/{0}/3/1</md:Model.profile></md:FullModel>
"""


def thing(kind, key, **fields):
    """A key or a value that starts with # refers to a thing that is defined elsewhere."""
    tags = [
        f'<cim:{name} rdf:resource="{value}"/>'
        if "#" in str(value)
        else f"<cim:{name}>{value}</cim:{name}>"
        for field, value in fields.items()
        for name in [field.replace("_", ".") if "_" in field else f"{kind}.{field}"]
    ]
    label = f'rdf:about="{key}"' if "#" in key else f'rdf:ID="{key}"'
    return f"<cim:{kind} {label}>{''.join(tags)}</cim:{kind}>"


def two_buses(version=2, equipment=(), hypothesis=()):
    """A source and a load at the ends of a line of 2 + 10j ohms, at 110 kV."""
    ends = {
        "t1": ("line", 1, "a"),
        "t2": ("line", 2, "b"),
        "t3": ("grid", 1, "a"),
        "t4": ("load", 1, "b"),
    }
    level = {"Equipment_EquipmentContainer": "#level"}
    profiles = {
        "EquipmentCore": [
            thing("BaseVoltage", "kv", nominalVoltage=110),
            thing("Substation", "station", IdentifiedObject_name="station"),
            thing("VoltageLevel", "level", BaseVoltage="#kv", Substation="#station"),
            thing("ACLineSegment", "line", r=2, x=10, bch=0, gch=0, Conductor_length=1),
            thing(
                "ExternalNetworkInjection",
                "grid",
                RegulatingCondEq_RegulatingControl="#control",
                **level,
            ),
            thing(
                "RegulatingControl",
                "control",
                Terminal="#t3",
                mode="#RegulatingControlModeKind.voltage",
            ),
            thing("EnergyConsumer", "load", **level),
            *(
                thing("Terminal", key, ConductingEquipment=f"#{of}", ACDCTerminal_sequenceNumber=n)
                for key, (of, n, _) in ends.items()
            ),
        ],
        "Topology": [
            *(
                thing(
                    "TopologicalNode",
                    key,
                    IdentifiedObject_name=key,
                    BaseVoltage="#kv",
                    ConnectivityNodeContainer="#level",
                )
                for key in "ab"
            ),
            *(
                thing("Terminal", f"#{key}", TopologicalNode=f"#{end[2]}")
                for key, end in ends.items()
            ),
        ],
        "SteadyStateHypothesis": [
            thing("EnergyConsumer", "#load", p=30, q=5),
            thing(
                "ExternalNetworkInjection",
                "#grid",
                p=0,
                q=0,
                referencePriority=1,
                RegulatingCondEq_controlEnabled="true",
            ),
            thing("RegulatingControl", "#control", enabled="true", targetValue=110),
            *(thing("Terminal", f"#{key}", ACDCTerminal_connected="true") for key in ends),
        ],
        "StateVariables": [
            thing("SvVoltage", "va", TopologicalNode="#a", v=110, angle=0),
            thing("SvVoltage", "vb", TopologicalNode="#b", v=108.96, angle=-1.3865),
        ],
    }
    profiles["EquipmentCore"] += equipment
    profiles["SteadyStateHypothesis"] += hypothesis
    return {
        f"{name}.xml": f"{head(name, version)}{''.join(things)}</rdf:RDF>"
        for name, things in profiles.items()
    }


def head(profile, version):
    if version == 2:
        return HEAD.format(profile)
    text = HEAD.replace("2013/CIM-schema-cim16", "CIM100")
    text = text.replace("entsoe.eu/CIM/{0}/3/1", "iec.ch/TC57/ns/CIM/{0}-EU/3.0")
    return text.format(profile.replace("EquipmentCore", "CoreEquipment"))


def terminal(key, of, number=1):
    return thing("Terminal", key, ConductingEquipment=f"#{of}", ACDCTerminal_sequenceNumber=number)


def load_with(tmp_path, version, nodes, equipment, hypothesis=()):
    """The two buses and more equipment, whose terminals are connected to the given nodes."""
    closed = [thing("Terminal", f"#{key}", ACDCTerminal_connected="true") for key in nodes]
    files = two_buses(version, equipment, [*hypothesis, *closed])
    placed = [thing("Terminal", f"#{key}", TopologicalNode=f"#{at}") for key, at in nodes.items()]
    files["Topology.xml"] = files["Topology.xml"].replace(
        "</rdf:RDF>", "".join(placed) + "</rdf:RDF>"
    )
    (tmp_path / "model.zip").write_bytes(zipped(files))
    return cvxgsp.load_network(tmp_path / "model.zip")


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


@pytest.mark.parametrize(
    ("packing", "version"),
    [("archive", 2), ("archives in an archive", 2), ("folder", 2), ("archive", 3)],
)
def test_a_model_comes_with_its_readings(tmp_path, packing, version):
    files, path = two_buses(version), tmp_path / "model.zip"
    if packing == "folder":
        for name, text in files.items():
            (tmp_path / name).write_text(text)
    elif packing != "archive":
        files = {f"model/{name}.zip": zipped({name: text}) for name, text in files.items()}
    path.write_bytes(zipped({} if packing == "folder" else files))
    net = cvxgsp.load_network(tmp_path if packing == "folder" else path)
    assert set(net.measurement.measurement_type) == {"v", "va"}
    result = cvxgsp.estimate(
        net, prior=cvxgsp.LoadForecast(net, factors=1), angle_reference="slack"
    )
    load = net.bus.index[net.bus.name == "b"][0]
    np.testing.assert_allclose(result.bus.p_mw[load], 30, atol=0.3)


@pytest.mark.parametrize("state", ["true", "false"])
def test_version_3_says_what_is_in_service(tmp_path, state):
    winding = {"PowerTransformer": "#trafo", "ratedS": 40, "ratedU": 110, "b": 0, "g": 0, "r": 0}
    equipment = [
        thing("ACLineSegment", "spare", r=2, x=10, bch=0, Conductor_length=1),
        thing("SeriesCompensator", "coil", r=0, x=9, ConductingEquipment_BaseVoltage="#kv"),
        thing("PowerTransformer", "trafo", IdentifiedObject_name="trafo"),
        thing("ConformLoad", "town", Equipment_EquipmentContainer="#level"),
        terminal("town1", "town"),
    ]
    nodes = {"town1": "b"}
    for n, node in enumerate("ab", 1):
        end = {"TransformerEnd_endNumber": n, "TransformerEnd_Terminal": f"#trafo{n}"}
        equipment.append(thing("PowerTransformerEnd", f"end{n}", x=15, **winding, **end))
        for branch in ("spare", "coil", "trafo"):
            equipment.append(terminal(f"{branch}{n}", branch, n))
            nodes[f"{branch}{n}"] = node
    hypothesis = [
        thing("Equipment", "#spare", inService=state),
        thing("Equipment", "#coil", inService=state),
        thing("PowerTransformer", "#trafo", Equipment_inService=state),
        thing("ConformLoad", "#town", p=1, q=0, Equipment_inService=state),
    ]
    net = load_with(tmp_path, 3, nodes, equipment, hypothesis)
    tables = (net.line, net.impedance, net.trafo, net.load)
    found = {key: on for t in tables for key, on in zip(t.origin_id, t.in_service, strict=True)}
    stated = dict.fromkeys(("spare", "coil", "trafo", "town"), state == "true")
    assert found == stated | {"line": True, "load": True}


def test_version_3_keeps_its_inverters_and_analog_readings(tmp_path):
    meter = {"Measurement_Terminal": "#t1", "Measurement_PowerSystemResource": "#line"}
    meter |= {"Measurement_measurementType": "ThreePhaseActivePower"}
    meter |= {"Measurement_unitSymbol": "#UnitSymbol.W"}
    equipment = [
        thing("PowerElectronicsConnection", "roof", PowerElectronicsUnit="#panels"),
        thing("PhotoVoltaicUnit", "panels", PowerElectronicsUnit_maxP=9),
        terminal("t5", "roof"),
    ]
    hypothesis = [thing("PowerElectronicsConnection", "#roof", p=-8, q=-1)]
    readings = thing("Analog", "meter", positiveFlowIn="true", **meter)
    readings += thing("AnalogValue", "reading", Analog="#meter", value=22.1)
    (tmp_path / "op.xml").write_text(f"{head('Operation', 3)}{readings}</rdf:RDF>")
    load_with(tmp_path, 3, {"t5": "b"}, equipment, hypothesis)
    net = cvxgsp.load_network(tmp_path)
    assert net.sgen[["p_mw", "q_mvar", "in_service"]].to_numpy().tolist() == [[8, 1, True]]
    assert net.measurement[["measurement_type", "value"]].to_numpy().tolist() == [["p", 22.1]]


@pytest.mark.parametrize("version", [2, 3])
def test_equipment_that_is_not_converted_is_named(tmp_path, version):
    equipment = [thing("EquivalentShunt", "bank", b=0.001, g=0), terminal("t5", "bank")]
    with pytest.warns(UserWarning, match=r"does not convert: EquivalentShunt bank\. "):
        load_with(tmp_path, version, {"t5": "b"}, equipment)


def test_an_inner_archive_counts_against_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("cvxgsp.files.networks.MAX_FILE_MB", 1)
    (tmp_path / "model.zip").write_bytes(zipped({"a.zip": zipped({"a.xml": " " * 2_000_000})}))
    with pytest.raises(cvxgsp.InputError, match="unpacks to over the limit"):
        cvxgsp.load_network(tmp_path / "model.zip")


@pytest.mark.parametrize("kept", [(), ("EquipmentCore.xml",)])
def test_an_incomplete_model_is_refused(tmp_path, kept):
    files = {name: two_buses()[name] for name in kept} | {"readme.txt": ""}
    (tmp_path / "model.zip").write_bytes(zipped(files))
    with pytest.raises(cvxgsp.InputError, match=r"model\.zip"):
        cvxgsp.load_network(tmp_path / "model.zip")

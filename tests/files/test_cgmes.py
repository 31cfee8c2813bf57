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


def two_buses():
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
    return {
        f"{name}.xml": f"{HEAD.format(name)}{''.join(things)}</rdf:RDF>"
        for name, things in profiles.items()
    }


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


@pytest.mark.parametrize("packing", ["archive", "archives in an archive", "folder"])
def test_a_model_comes_with_its_readings(tmp_path, packing):
    files, path = two_buses(), tmp_path / "model.zip"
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

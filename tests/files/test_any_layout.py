"""One known series, written in random layouts, zones and spellings, reads back the same."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from support import seeds

import cvxgsp

NAMES = ["A1", "0047", "Süd 3"]
METERS = pd.DataFrame(
    {"name": NAMES, "measurement_type": "p", "element_type": "load", "element": range(3)}
).assign(std_dev=0.1, unit="kW")
ROLES = ("time", "start", "end", "date", "clock", "meter", "value", "unit", "factor", "way")
LANGUAGES = [
    "Timestamp|Interval start|Interval end|Date|Time|Meter ID|Value|UOM|Multiplier|Direction",
    "Zeitstempel|Von|Bis|Datum|Uhrzeit|Zählpunkt|Wert|Einheit|Wandlerfaktor|Richtung",
    "Horodatage|Début|Fin|Date|Heure|Compteur|Valeur|Unité|Facteur|Sens",
    "Fecha y hora|Inicio|Fin|Fecha|Hora|Contador|Valor|Unidad|Multiplicador|Sentido",
    "Data e ora|Inizio|Fine|Data|Ora|POD|Valore|Unità di misura|Costante|Direzione",
    "Tijdstip|Van|Tot|Datum|Tijd|EAN|Waarde|Eenheid|Factor|Richting",
]
WAYS = [("import", "export"), ("Bezug", "Einspeisung"), ("A+", "A-"), ("Delivered", "Received")]
DAYS = {
    "Europe/Berlin": ("2026-03-28", "2026-10-24", "2026-06-12"),
    "Europe/London": ("2026-03-28", "2026-10-24"),
    "Europe/Helsinki": ("2026-03-28", "2026-10-24"),
    "America/Chicago": ("2026-03-07", "2026-10-31"),
    "Australia/Adelaide": ("2026-04-04", "2026-10-03"),
    "UTC": ("2026-03-28", "2026-10-24"),
}


def one_of(rng, *options):
    return options[rng.integers(len(options))]


def stamp_columns(rng, words, edges, is_counter):
    """The columns of time, and what `stamps` must then say."""
    spelling = one_of(rng, "%Y-%m-%d", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y")
    clock = one_of(rng, "%H:%M", "%H:%M:%S", "%I:%M %p") + one_of(rng, "", "", " %z")
    whole = edges.strftime(f"{spelling} {clock}")
    if is_counter:
        return {words["time"]: whole}, None
    marks = one_of(rng, "start", "end")
    rows = slice(None, -1) if marks == "start" else slice(1, None)
    in_two = {
        words["date"]: edges.strftime(spelling)[rows],
        words["clock"]: edges.strftime(clock)[rows],
    }
    return one_of(
        rng,
        ({words["time"]: whole[rows]}, marks),
        ({words[marks]: whole[rows]}, None),
        ({words["start"]: whole[:-1], words["end"]: whole[1:]}, None),
        (in_two, marks),
    )


def in_layout(rng, words, stamps, flows, unit):
    """`flows` has the import and the export, each with a row per time and a column per meter."""
    ways = one_of(rng, *WAYS)
    times = pd.DataFrame(stamps)
    layout = one_of(rng, "wide", "two columns", "two rows")
    if layout == "wide":
        headings = [f"{name} {way} [{unit}]" for way in ways for name in NAMES]
        return times.join(pd.DataFrame(np.hstack(flows), columns=headings))
    parts = []
    for k, name in enumerate(NAMES):
        factor = one_of(rng, 1, 40)
        rows = times.assign(**{words["meter"]: name, words["unit"]: unit, words["factor"]: factor})
        values = {way: flow[:, k] / factor for way, flow in zip(ways, flows, strict=True)}
        if layout == "two columns":
            parts.append(rows.assign(**values))
        else:
            parts += [
                rows.assign(**{words["way"]: way, words["value"]: values[way]}) for way in ways
            ]
    table = pd.concat(parts)
    return one_of(rng, table, table.sort_index(kind="stable"))[rng.permutation(table.columns)]


def saved(rng, table, folder):
    delimiter, decimal = one_of(rng, ",.", ";,", "\t.")
    text = table.to_csv(sep=delimiter, decimal=decimal, index=False, float_format="%.6f")
    content = (one_of(rng, "", "Exported data\n\n") + text).encode(one_of(rng, "utf-8", "utf-16"))
    path = folder / one_of(rng, "export.csv", "export.csv.gz", "export.zip")
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("export.csv", content)
    else:
        path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=8 * settings.default.max_examples)
@given(seeds)
def test_the_same_powers_come_back(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    words = dict(zip(ROLES, one_of(rng, *LANGUAGES).split("|"), strict=True))
    zone = one_of(rng, *DAYS)
    hours = one_of(rng, 0.25, 0.5, 1)
    count = int(60 / hours)
    edges = pd.date_range(one_of(rng, *DAYS[zone]), periods=count + 1, freq=f"{hours}h", tz=zone)
    powers = 0.16 * rng.integers(0, 50, (2, count, len(NAMES)))
    unit, size = one_of(rng, ("kW", 1), ("W", 1000), ("kWh", hours), ("Wh", 1000 * hours))
    flows = powers * size
    is_counter = unit.endswith("h") and rng.random() < 0.4
    if is_counter:
        flows = one_of(rng, 0, 45678) + np.pad(flows.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    stamps, marks = stamp_columns(rng, words, edges, is_counter)
    table = in_layout(rng, words, stamps, flows, unit)
    # A second download repeats the last rows, and an export may have the newest first.
    table = one_of(rng, table, pd.concat([table, table[table.index >= rng.integers(count)]]))
    step = one_of(rng, 1, 1, -1)
    path = saved(rng, table[::step], tmp_path_factory.mktemp("layout"))

    read = cvxgsp.read_series(path, METERS, stamps=marks).values.sort_index(axis=1)[::step]
    np.testing.assert_allclose(read, powers[0] - powers[1], atol=1e-6)
    shown = [pd.to_datetime(label, dayfirst=not label[:4].isdecimal()) for label in read.index]
    assert [time.tz_localize(None) for time in shown] == list(edges[:-1].tz_localize(None))

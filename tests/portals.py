"""One household's known powers, written as the portals of several utilities write theirs.

The headings and spellings follow those exports. The numbers are invented.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

METER = "10001234567"
MINUTE = pd.Timedelta("1min")


class Household(NamedTuple):
    """Its intervals, and the kW that it draws and feeds in during each."""

    starts: pd.DatetimeIndex
    ends: pd.DatetimeIndex
    drawn: np.ndarray
    fed: np.ndarray

    @property
    def hours(self):
        return ((self.ends - self.starts) / pd.Timedelta("1h")).to_numpy()

    def rows(self):
        """Each interval's start and end, and the kWh drawn and fed in."""
        energies = (np.round(self.hours * power, 6) for power in (self.drawn, self.fed))
        return list(zip(self.starts, self.ends, *energies, strict=True))

    def days(self):
        """The rows of each day."""
        return [
            [row for row in self.rows() if row[0].date() == day]
            for day in np.unique(self.starts.date)
        ]


def household(first, days, step, zone, seed=0):
    last = pd.Timestamp(first) + pd.Timedelta(days=days)
    edges = pd.date_range(first, last, freq=step, tz=zone)
    rng = np.random.default_rng(seed)
    drawn = 0.04 * rng.integers(1, 90, len(edges) - 1)
    is_sunny = (edges.hour[:-1] >= 9) & (edges.hour[:-1] < 17)
    return Household(
        edges[:-1], edges[1:], drawn, 0.04 * rng.integers(1, 90, len(drawn)) * is_sunny
    )


def comma(number):
    return f"{number:.3f}".replace(".", ",")


def green_button(home):
    titles = ["Name,A CUSTOMER", 'Address,"1 MAIN ST, TOWN"', f"Account Number,{METER}", ""]
    rows = [
        f"Electric usage,{a:%Y-%m-%d,%H:%M},{b - MINUTE:%H:%M},{drawn},{fed},$0.10,"
        for a, b, drawn, fed in home.rows()
    ]
    return [*titles, "TYPE,DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh),COST,NOTES", *rows]


def esb(home):
    rows = [
        f"{METER},000000000024512345,{2 * energy:.6f},Active {way} Interval (kW),{b:%d-%m-%Y %H:%M}"
        for _, b, *energies in home.rows()[::-1]
        for way, energy in zip(("Import", "Export"), energies, strict=True)
    ]
    return ["MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time", *rows]


def enedis(home):
    titles = [
        "Identifiant PRM;Type de donnees;Date de debut;Date de fin;Grandeur physique;"
        "Grandeur metier;Etape metier;Unite;Pas en minutes",
        f"{METER};Courbe de charge;01/04/2026;02/04/2026;Energie active;Consommation;Brut;W;",
    ]
    rows = [f"{b.isoformat()};{2000 * drawn:.0f}" for _, b, drawn, _ in home.rows()]
    return [*titles, "Horodate;Valeur", *rows]


def enedis_by_row(home):
    period = f"{home.starts[0]:%Y-%m-%d %H:%M:%S};{home.ends[-1]:%Y-%m-%d %H:%M:%S}"
    rows = [
        f"{METER};{period};PA;{way};BEST;W;{b:%Y-%m-%d %H:%M:%S};{2000 * energy:.0f};R;PT30M"
        for _, b, *energies in home.rows()
        for way, energy in zip(("CONS", "PROD"), energies, strict=True)
    ]
    header = (
        "Identifiant PRM;Date de début;Date de fin;Grandeur physique;Grandeur métier;Etape métier;"
        "Unité;Horodate;Valeur;Nature;Pas"
    )
    return [header, *rows]


def fluvius(home):
    rows = [
        f'{a:%d-%m-%Y;%H:%M:%S};{b:%d-%m-%Y;%H:%M:%S};="{METER}";1SAG1100;Digitale meter;'
        f"{way} {'Dag' if 7 <= a.hour < 22 else 'Nacht'};{comma(energy)};kWh;Uitgelezen;"
        for a, b, *energies in home.rows()
        for way, energy in zip(("Afname", "Injectie"), energies, strict=True)
    ]
    header = (
        "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Meter;Metertype;Register;"
        "Volume;Eenheid;Validatiestatus;Omschrijving"
    )
    return [header, *rows]


def octopus(home):
    rows = [
        f"{drawn}, {25 * drawn:.2f}, {a.isoformat()}, {b.isoformat()}"
        for a, b, drawn, _ in home.rows()
    ]
    return ["Consumption (kWh), Estimated Cost Inc. Tax (p), Start, End", *rows]


def lastgang(home):
    titles = [f"Zählpunkt:;{METER}", "Zeitraum:;01.03.2026;31.03.2026", ""]
    rows = [
        f"{a:%d.%m.%Y};{b:%H:%M};{comma(4 * drawn)};W;{comma(4 * fed)};W"
        for a, b, drawn, fed in home.rows()
    ]
    header = "Datum;Uhrzeit bis;1-1:1.29.0 [kW];Status;1-1:2.29.0 [kW];Status"
    return [*titles, header, *rows]


def netz_noe(home):
    rows = [
        f"{a:%d.%m.%Y %H:%M};{b:%d.%m.%Y %H:%M};{comma(drawn)};L1;"
        for a, b, drawn, _ in home.rows()
    ]
    return ["Datum von;Datum bis;Gemessener Verbrauch (kWh);Qualität;", *rows]


def e_distribuzione(home):
    edges = pd.date_range("2026-01-01", periods=97, freq="15min").strftime("%H:%M")
    header = ";".join(["Giorno", *(f"{a}-{b}" for a, b in pairwise(edges))])
    rows = [
        "".join(f'"{cell}";' for cell in [f"{day[0][0]:%d/%m/%Y}", *(comma(row[2]) for row in day)])
        for day in home.days()
    ]
    return [header, *rows]


def datadis(home):
    rows = [
        f"{METER};{a:%d/%m/%Y};{hour};{comma(drawn)};{comma(fed)};{comma(0.1)};R"
        for day in home.days()
        for hour, (a, _, drawn, fed) in enumerate(day, 1)
    ]
    return ["CUPS;Fecha;Hora;AE_kWh;AS_KWh;AE_AUTOCONS_kWh;REAL/ESTIMADO", *rows]


def australian_days(home):
    header = ",".join(["NMI,Suffix,UOM,Interval date", *map(str, range(1, 51)), "Quality"])
    rows = [
        ",".join([f"{METER},{suffix},KWH,{day[0][0]:%Y%m%d}", *(str(row[k]) for row in day)])
        + "," * (51 - len(day))
        + "A"
        for suffix, k in (("E1", 2), ("B1", 3))
        for day in home.days()
    ]
    return [header, *rows]


def settlement_periods(home):
    rows = [
        f"{METER},{a:%d/%m/%Y},{period},{drawn}"
        for day in home.days()
        for period, (a, _, drawn, _) in enumerate(day, 1)
    ]
    return ["MPAN,Settlement Date,Settlement Period,kWh", *rows]


def p1_logger(home):
    is_low = (home.starts.hour < 7) | (home.starts.hour >= 23)
    registers = [
        first + np.append(0, np.cumsum(home.hours * power * (is_low == low)))
        for first, power in ((8000, home.drawn), (2000, home.fed))
        for low in (True, False)
    ]
    times = home.starts.append(home.ends[-1:]).strftime("%Y-%m-%d %H:%M")
    rows = [
        ",".join([time, *(f"{stand:.3f}" for stand in row)])
        for time, *row in zip(times, *registers, strict=True)
    ]
    return ["time,Import T1 kWh,Import T2 kWh,Export T1 kWh,Export T2 kWh", *rows]


def elhub(home):
    rows = [
        f"{a:%d.%m.%Y %H:%M};{b:%d.%m.%Y %H:%M};{comma(drawn)};Målt"
        for a, b, drawn, _ in home.rows()
    ]
    return ["Fra;Til;KWH 60 Forbruk;Kvalitet", *rows]


def datahub(home):
    rows = [
        f"{METER};8716867000030;PT15M;kWh;BN01;{a.tz_convert('UTC'):%Y-%m-%dT%H:%M:%SZ};{comma(drawn)};OK"
        for a, _, drawn, _ in home.rows()
    ]
    header = (
        "Mittauspisteen tunnus;Tuotteen tyyppi;Resoluutio;Yksikkötyyppi;Lukeman tyyppi;Alkuaika;"
        "Määrä;Laatu"
    )
    return [header, *rows]

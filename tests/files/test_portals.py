"""Exports as they are downloaded give the powers from which they were written."""

import numpy as np
import pandas as pd
import portals
import pytest
from portals import METER, household

import cvxgsp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
METERS = pd.DataFrame(
    {"name": [METER], "measurement_type": "p", "element_type": "load", "element": 0}
).assign(std_dev=0.1, unit="kW")
EUROPE = ("2026-02-02", "2026-03-28", "2026-10-24")
# The writer, its step and zone, the first days to try, whether it has export, and the arguments.
PORTALS = [
    (portals.green_button, "15min", "America/Los_Angeles", ("2026-03-07", "2026-10-31"), True, {}),
    (portals.esb, "30min", "Europe/Dublin", EUROPE[1:], True, {}),
    (portals.enedis, "30min", "Europe/Paris", EUROPE, False, {"stamps": "end"}),
    (portals.enedis_by_row, "30min", "Europe/Paris", EUROPE, True, {"stamps": "end"}),
    (portals.fluvius, "15min", "Europe/Brussels", EUROPE, True, {}),
    (portals.octopus, "30min", "Europe/London", EUROPE, False, {}),
    (portals.lastgang, "15min", "Europe/Berlin", EUROPE, True, {}),
    (portals.netz_noe, "15min", "Europe/Vienna", EUROPE, False, {}),
    (
        portals.e_distribuzione,
        "15min",
        "Europe/Rome",
        EUROPE[:2],
        False,
        {"columns": {"unit": "kWh"}},
    ),
    (portals.datadis, "1h", "Europe/Madrid", EUROPE, True, {}),
    (portals.australian_days, "30min", "Australia/Sydney", ("2026-04-04", "2026-10-03"), True, {}),
    (
        portals.settlement_periods,
        "30min",
        "Europe/London",
        EUROPE[1:],
        False,
        {"columns": {"zone": "Europe/London"}},
    ),
    (portals.p1_logger, "15min", "Europe/Amsterdam", EUROPE, True, {}),
    (portals.elhub, "1h", "Europe/Oslo", EUROPE, False, {}),
    (portals.datahub, "15min", "UTC", EUROPE[:1], False, {}),
]
CASES = [
    pytest.param(writer, step, zone, day, is_net, options, id=f"{writer.__name__}-{day}")
    for writer, step, zone, days, is_net, options in PORTALS
    for day in days
]


@pytest.mark.parametrize(("writer", "step", "zone", "day", "is_net", "options"), CASES)
def test_a_download_gives_its_powers_at_their_starts(
    tmp_path, writer, step, zone, day, is_net, options
):
    home = household(day, 3, step, zone)
    path = tmp_path / "download.csv"
    path.write_text("\r\n".join(writer(home)), "utf-8-sig")
    powers = cvxgsp.read_series(path, METERS, **options).values[0]
    if writer is portals.esb:
        powers = powers[::-1]
    np.testing.assert_allclose(powers, home.drawn - is_net * home.fed, atol=1e-9)
    clock = [pd.to_datetime(label[:16], dayfirst=label[4] != "-") for label in powers.index]
    assert clock == list(home.starts.tz_localize(None))


@pytest.mark.parametrize("writer", [portals.fluvius, portals.p1_logger, portals.lastgang])
def test_a_history_has_the_same_powers(tmp_path, writer):
    home = household("2026-10-24", 3, "15min", "Europe/Berlin")
    (tmp_path / "download.csv").write_text("\n".join(writer(home)), "utf-8")
    net = {"bus": pd.DataFrame(), "load": pd.DataFrame({"name": ["house"]})}
    history = cvxgsp.read_history(tmp_path, net, meters=METERS)["load", "p_mw"]
    np.testing.assert_allclose(history[0], (home.drawn - home.fed) / 1000, atol=1e-12)
    assert history.index.equals(home.starts.tz_localize(None))

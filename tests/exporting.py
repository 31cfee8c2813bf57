"""What the tests of meter exports share: a day of one meter, and a way to read a table."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import cvxgsp

TIMES = pd.date_range("2026-01-15", periods=96, freq="15min")
KWH = np.random.default_rng(0).uniform(1, 3, 96).round(2)
IS_SUNNY = (TIMES.hour >= 10) & (TIMES.hour < 15)
LONG = pd.DataFrame({"time": TIMES, "meter": "A1", "value": KWH})
WIDE = pd.DataFrame({"time": TIMES, "A1": KWH})


def meter_list(names=("A1",), **columns):
    """Meters of loads in kWh, unless the columns say otherwise."""
    meters = {"name": list(names), "measurement_type": "p", "element_type": "load"}
    return pd.DataFrame(
        meters | {"element": range(len(names)), "std_dev": 0.1, "unit": "kWh"} | columns
    )


class Read(NamedTuple):
    """The powers, and the text of all warnings but the usual one about intervals."""

    values: pd.DataFrame
    said: str

    @property
    def kw(self):
        """Those of the first meter."""
        return self.values.iloc[:, 0]


def read(folder, table, meters=None, name="export.csv", **options):
    """Save a table or a text, and read it as a series."""
    path = folder / name
    if table is not None:
        path.write_text(table if isinstance(table, str) else table.to_csv(index=False), "utf-8")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values = cvxgsp.read_series(
            path, meter_list() if meters is None else meters, **options
        ).values
    texts = [str(warning.message) for warning in caught]
    return Read(values, "\n".join(text for text in texts if "the mean power over" not in text))

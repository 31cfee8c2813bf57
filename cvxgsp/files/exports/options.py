"""The arguments that `read_series` and `read_history` share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from cvxgsp._checks import one_of
from cvxgsp.files.exports.stated import Stated
from cvxgsp.files.spellings import interval_of


@dataclass(frozen=True)
class Options:
    """The checked arguments of `read_series`. `marks` is its `stamps`."""

    encoding: str | None
    decimal: str | None
    interval: pd.Timedelta | None
    marks: str | None
    columns: Stated

    @staticmethod
    def of(encoding: Any, decimal: Any, interval: Any, stamps: Any, columns: Any) -> Options:
        """From the arguments as the user gave them."""
        if stamps is not None:
            one_of("stamps", stamps, ("start", "end"))
        length = None if interval is None else interval_of(interval)
        stated = columns if isinstance(columns, Stated) else Stated(columns)
        return Options(encoding, decimal, length, stamps, stated)

"""Numbers that are no readings: marks for a missing value, such as −9999, and other units.

Readings, histories and known states are all judged here. They differ only in what says how large
a number should be: a meter's other values, an element's rating, or a state's voltages.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import Array

_NINES = [10.0**digits - last for digits in range(2, 10) for last in (1, 0.1, 0.01)]
_CODES = np.array([*_NINES, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1])
# A code as it stands in MW, if the export was in MW, kW or W. Some exports write −1 too.
_CODES_IN_MW = np.outer([1, *_CODES], [1, 1e-3, 1e-6]).ravel()
_SAME = 1e-7
# By what a power is too large, with the units in which it then is.
OTHER_UNITS = {1e3: "kW and kvar", 1e6: "W and var", 1e-3: "GW and Gvar"}


def is_code(values: Array, codes: Array = _CODES) -> Array:
    """Which values are infinite, or what exports write for a missing one, with either sign."""
    known = np.sort(codes)
    is_large = np.abs(values) >= known[0] * (1 - _SAME)
    sizes = np.abs(values[is_large])
    nearest = known[np.minimum(np.searchsorted(known, sizes * (1 - _SAME)), len(known) - 1)]
    is_coded = np.zeros(values.shape, bool)
    is_coded[is_large] = np.isclose(sizes, nearest, rtol=_SAME, atol=0) | np.isinf(sizes)
    return is_coded


def is_mark(values: Array, size: Any, is_suspect: Any) -> Array:
    """Which values stand for missing ones.

    Args:
        size: How large a true value is known to get.
        is_suspect: Whether a value is a code, or other evidence speaks against it.
    """
    return is_suspect & (np.abs(values) > assumptions.MARK_SIZE * size)


def marks_as_written(values: Array) -> Array:
    """Which of one meter's values in a file are marks.

    No rating is known there, and a true peak may dwarf an idle meter's other values. So only codes
    are suspect, and not those such as 999, which a household may well draw in W.
    """
    is_suspect = is_code(values) & ((values < 0) | (values >= 9999))
    others = values[~is_suspect & ~np.isnan(values)]
    size = np.abs(others).max(initial=0)
    is_reversed = (values < 0) & (others >= 0).all()
    return is_mark(values, np.where(is_reversed, 0, size), is_suspect)


def mark_in_megawatts(values: Array, rated: float, direction: float) -> float | None:
    """The least or greatest of an element's powers, if that is a mark.

    Args:
        direction: The sign that the element's power has, or 0 if it may have both.
    """
    for value in (values.min(), values.max()):
        others = values[values != value]
        size = max(rated, np.abs(others).max(initial=0))
        is_wild = len(others) > 0 and abs(value) > assumptions.WILD_VALUE * size
        is_suspect = is_wild or is_code(np.array([value]), _CODES_IN_MW)[0]
        if value * direction < 0 and (others * direction >= 0).all() and others.any():
            # The only value with the wrong sign need not be large, but only more than idle.
            size *= assumptions.IDLE_SHARE / assumptions.MARK_SIZE
        if np.isinf(value) or (size > 0 and is_mark(value, size, is_suspect)):
            return float(value)
    return None


def unit_factor(ratio: float) -> float:
    """For powers of so many times their expected size: a key of `OTHER_UNITS`, or 1 if they fit."""
    least, most = assumptions.HISTORY_SIZES
    if ratio > most:
        return 1e6 if ratio > 1e3 * most else 1e3
    return 1e-3 if ratio < least else 1.0


def unit_advice(factor: float) -> str:
    """What to do about powers that are too large by this key of `OTHER_UNITS`."""
    step = f"divide them by {factor:.0f}" if factor > 1 else f"multiply them by {1 / factor:.0f}"
    return f"powers look like {OTHER_UNITS[factor]}: {step} for MW and Mvar"


def unsigned_marks(is_current: Array, values: Array) -> Array:
    """A negative current is refused, unless it is so large that it can only mark a fault."""
    return np.where(is_current & (values <= -_CODES.min()), -values, values)

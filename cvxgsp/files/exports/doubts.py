"""Warnings of what a file hints at, but does not say surely enough to change its values."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from cvxgsp.errors import warn
from cvxgsp.files.archives import bare_name
from cvxgsp.files.exports.channels import Channel
from cvxgsp.files.exports.meaning import meaning_of, tokens
from cvxgsp.files.exports.roles import Roles
from cvxgsp.files.exports.stated import remedy
from cvxgsp.files.sheets import Sheet

_SCALE = r"(?:10+|0[.,]0*1)"
_UNIT = r"[kmg]?(?:w|var)h?"
_SCALED_UNIT = re.compile(
    rf"(?i)[\[(]\s*(?:[x×*]?\s*{_SCALE}\s*{_UNIT}|{_UNIT}\s*[x×*/]\s*{_SCALE})\s*[\])]"
)
# In a file's name, these tell of the download.
_OF_DOWNLOADS = {"export", "exported", "exports", "eksport", "exportacion", "received", "reverse"}


def warn_of_scaled_units(sheet: Sheet, roles: Roles) -> None:
    """A unit such as "Wh x10" does not say whether to multiply or to divide."""
    for column in roles.values:
        scaled = _SCALED_UNIT.search(sheet.header[column.position])
        if scaled:
            warn(
                f"{sheet.path}: the number in the unit {scaled[0]} is not applied to the values; "
                f"to scale them, pass {remedy(('multiplier', 'NUMBER'))}"
            )
            return


def warn_of_other_stamps(sheet: Sheet, roles: Roles) -> None:
    """Tables that stand side by side each have a column of stamps, but only one is read."""
    used = {sheet.header[position]: position for position in roles.time.roles}
    for position in sorted(roles.time.spare):
        twin = used.get(sheet.header[position])
        if twin is None:
            continue
        cells = sheet.pool[sheet.cells[:, position]]
        differing = np.flatnonzero((cells != sheet.pool[sheet.cells[:, twin]]) & (cells != ""))
        if len(differing):
            warn(
                f"{sheet.path}: the stamps in column {position + 1} differ from those in column "
                f"{twin + 1}, as in line {sheet.lines[differing[0]]}, and are not used; if they "
                "belong to the values beside them, give those a file of their own"
            )
            return


def warn_of_export_in_name(sheet: Sheet, channels: list[Channel], meters: pd.DataFrame) -> None:
    """Some portals give each direction a file, and only its name tells them apart."""
    words = [word for word in tokens(bare_name(sheet.path)) if word not in _OF_DOWNLOADS]
    senses = meaning_of(" ".join(words)).senses
    if senses & {"import", "export", "consumption"} != {"export"}:
        return
    if any(channel.direction for channel in channels):
        return
    elements = meters.reindex(columns=["element_type"]).element_type.astype(str).str.casefold()
    if elements.iloc[[channel.meter for channel in channels]].isin(["load", "bus"]).any():
        warn(
            f"{sheet.path}: its name suggests power that is fed in, but its values count as "
            f"drawn; if they are fed in, pass {remedy(('direction', 'export'))}"
        )

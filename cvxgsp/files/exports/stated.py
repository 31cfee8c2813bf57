"""The argument `columns`, by which a user says what a file's columns are."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cvxgsp.errors import InputError, listing
from cvxgsp.files import spellings
from cvxgsp.files.exports.meaning import meaning_of
from cvxgsp.files.numerals import is_numeral
from cvxgsp.files.sheets import Sheet, as_text, plain
from cvxgsp.files.times import TIME_ROLES
from cvxgsp.measurements import units

VALUE_ROLES = ("value", "import", "export")
DESCRIBING_ROLES = ("meter", "unit", "multiplier", "direction", "quality")
# These say how to read a column, which may have one of the other roles too.
TRAITS = ("counter", "energy", "day_first", "month_first")
WHEN_ROLES = ("start", *TIME_ROLES)
ROLES = (*WHEN_ROLES, *VALUE_ROLES, *DESCRIBING_ROLES, "ignore", *TRAITS)
_MAY_BE_CELLS = ("meter", "unit", "multiplier", "direction", "zone")
_MAY_CHOOSE_ROWS = ("import", "export", "ignore")


class Entry(NamedTuple):
    """One role, and the heading that has it."""

    role: str
    text: str


class Choices(NamedTuple):
    """What the entries come to in one sheet. Columns go by their positions.

    Attributes:
        sheet: With a column for each cell that was stated, and without the ignored rows.
        roles: The role of each column that has been given one.
        traits: The trait of each column that has been given one.
        directions: For a column of directions, "import" or "export" by its cells in lower case.
    """

    sheet: Sheet
    roles: dict[int, str]
    traits: dict[int, str]
    directions: dict[int, dict[str, str]]

    def columns(self, *roles: str) -> list[int]:
        """Those that have been given one of these roles."""
        return [position for position, role in self.roles.items() if role in roles]


class Stated:
    """The checked argument, which notes the entries that no file has had so far.

    Args:
        is_optional: Whether entries may go unused, as when they were meant for other files.
    """

    def __init__(self, columns: Any, is_optional: bool = False) -> None:
        if columns is not None and not isinstance(columns, Mapping):
            raise InputError(
                "columns must be a dict from roles to headings, as in {'time': 'Zeitstempel'}; got "
                f"{type(columns).__name__}"
            )
        self._entries = [
            entry for role, given in (columns or {}).items() for entry in _entries(role, given)
        ]
        self._unused = (
            [] if is_optional else [e for e in self._entries if e.role not in _MAY_BE_CELLS]
        )
        self._headings: dict[str, None] = {}
        self._is_optional = is_optional

    def heads(self, cells: list[str]) -> set[str]:
        """The roles whose headings are among these cells."""
        return {entry.role for entry in self._entries if _positions(cells, entry.text)}

    def applied_to(self, sheet: Sheet) -> Choices:
        """The roles that the entries give to this sheet's columns."""
        roles: dict[int, str] = {}
        traits: dict[int, str] = {}
        directions: dict[int, dict[str, str]] = {}
        for entry in self._entries:
            role = entry.role
            positions = _positions(sheet.header, entry.text)
            heading, has_cell, cell = entry.text.partition("=")
            chosen = _positions(sheet.header, heading) if has_cell else []
            if positions:
                _assign(traits if role in TRAITS else roles, positions, role, sheet)
            elif chosen and role == "ignore":
                sheet = _without_rows(sheet, chosen[0], cell)
            elif chosen and role in _MAY_CHOOSE_ROWS:
                _assign(roles, chosen[:1], "direction", sheet)
                directions.setdefault(chosen[0], {})[cell.strip().casefold()] = role
            elif (
                role in _MAY_BE_CELLS and not self._is_optional and entry.text not in self._headings
            ):
                _check_cell(entry, sheet)
                roles[len(sheet.header)] = role
                sheet = sheet.with_column(f"{entry.text} (from columns=)", entry.text)
        return Choices(sheet, roles, traits, directions)

    def note(self, header: list[str]) -> None:
        """Take note of a file's headings."""
        self._headings |= dict.fromkeys(filter(None, header))
        self._unused = [
            entry
            for entry in self._unused
            if not _positions(header, entry.text)
            if entry.role not in _MAY_CHOOSE_ROWS
            or not _positions(header, entry.text.partition("=")[0])
        ]

    def require_used(self, source: Any) -> None:
        """Refuse entries whose headings none of the noted files has."""
        if self._unused:
            missing = listing([f"{entry.text!r} for {entry.role}" for entry in self._unused])
            raise InputError(
                f"columns (--columns) names {missing}, which is no heading of {source}; choose "
                f"from {listing([*map(repr, self._headings)], 15)}"
            )


def remedy(*pairs: tuple[str, str]) -> str:
    """The argument that gives these roles these headings, for Python and for the command."""
    flags = " ".join(
        f"{role}={text}" if text.replace("_", "").isalnum() else f'{role}="{text}"'
        for role, text in pairs
    )
    return f"columns={dict(pairs)} (--columns {flags})"


def _entries(role: Any, given: Any) -> list[Entry]:
    name = str(role).strip().casefold().replace("-", "_")
    if name not in ROLES:
        raise InputError(
            f"columns (--columns) has the role {role!r}; it maps roles to headings, and the roles "
            f"are {', '.join(ROLES)}"
        )
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    texts = list(given) if is_several else [given]
    if not texts or not all(isinstance(text, str | int | float) and text != "" for text in texts):
        raise InputError(f"columns[{role!r}] must be a heading or a list of them; got {given!r}")
    return [Entry(name, as_text(text).strip()) for text in texts]


def _positions(header: list[str], text: str) -> list[int]:
    """Case and punctuation count only where they tell two headings apart, as in A+ and A-."""
    if text.startswith("column ") and text[7:].isdecimal() and text not in header:
        return [int(text[7:]) - 1] if header[int(text[7:]) - 1 : int(text[7:])] == [""] else []
    exact = [k for k, heading in enumerate(header) if heading == text]
    alike = [k for k, heading in enumerate(header) if heading and plain(heading) == plain(text)]
    return exact or (alike if len(alike) == 1 and "=" not in text else [])


def _check_cell(entry: Entry, sheet: Sheet) -> None:
    """Refuse what is neither a heading nor a cell. The list of meters will judge a meter's name."""
    text = entry.text
    is_cell = {
        "meter": True,
        "unit": units.is_unit(text),
        "multiplier": is_numeral(text),
        "direction": bool(meaning_of(text).direction),
        "zone": not spellings.unknown_zones([text]),
    }
    if not is_cell[entry.role]:
        raise InputError(
            f"columns (--columns) names {text!r} for {entry.role}, which is neither a {entry.role} "
            f"nor a heading of {sheet.path}; its headings are "
            + listing([*map(repr, sheet.header)], 15)
        )


def _assign(roles: dict[int, str], positions: list[int], role: str, sheet: Sheet) -> None:
    for position in positions:
        if roles.setdefault(position, role) != role:
            raise InputError(
                f"columns (--columns) gives {sheet.header[position]!r} both the role "
                f"{roles[position]} and {role}; keep one"
            )


def _without_rows(sheet: Sheet, position: int, cell: str) -> Sheet:
    texts = sheet.texts(position)
    is_kept = np.asarray(texts.categories.str.casefold() != cell.strip().casefold())[texts.codes]
    if not is_kept.any():
        raise InputError(
            f"columns (--columns) ignores every row of {sheet.path}, since all have {cell!r} under "
            f"{sheet.header[position]!r}; check that entry"
        )
    return sheet.take(is_kept)

"""Which columns of a sheet say when."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from cvxgsp.errors import InputError
from cvxgsp.files import spellings
from cvxgsp.files.exports.meaning import meaning_of
from cvxgsp.files.exports.stated import remedy
from cvxgsp.files.sheets import Sheet, plain
from cvxgsp.files.times import PARTS, distinct_rows

DATE = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{2,4}|\d{4}([-/.])\d\d?\2\d|\d\.?[ -][^\W\d]{3,9}\.?[ -]\d\d"
)
MIDNIGHT = re.compile(r"[ T]00:00(:00)?$")
SPAN = rf"{spellings.CLOCK}(\s*[-–]\s*{spellings.CLOCK})?"
_BARE_DATE = re.compile(rf"(19|20)\d{{6}}|\d{{4}}-\d\d|{spellings.MONTH}|{spellings.DAY_NUMBER}")
_CLOCK_WITHOUT_COLON = re.compile(r"[ T](?!0?0[h.]00)\d\d?[h.]\d\d")
_OF_TIME = {"time", "date", "start", "end", "period", "zone", *PARTS}
_TIMES = ("whole", "date", "clock")


class _Column(NamedTuple):
    """A column that may belong to a stamp.

    Attributes:
        side: "start" or "end" if it belongs to that end of an interval, or "".
        piece: One of `_TIMES`, one of `PARTS`, "period", "zone", or "label" for any other text.
    """

    position: int
    side: str
    piece: str


@dataclass(frozen=True)
class TimeColumns:
    """The columns that say when, by their positions.

    Attributes:
        roles: For those that make the stamps, a role that `read_stamps` takes.
        spare: Those that only repeat what the stamps say.
        marks: "start" or "end" if the headings say which the stamps mark, or "".
    """

    roles: dict[int, str]
    spare: set[int]
    marks: str = ""

    @property
    def has_times(self) -> bool:
        """False if there is at most a zone."""
        return bool({*self.roles.values()} - {"zone"})

    @property
    def are_dates(self) -> bool:
        """Whether the stamps are dates without a time of day."""
        return self.has_times and {*self.roles.values()} <= {"date", *PARTS[:3], "zone"}

    def or_first(self) -> TimeColumns:
        """For a sheet with a column for each element, whose first column always labels the rows."""
        return self if self.has_times else TimeColumns({0: "time"} | self.roles, self.spare - {0})


def is_time_heading(heading: str) -> bool:
    """Whether the heading is that of a time or of one of its parts."""
    meaning = meaning_of(heading)
    is_timed = bool(meaning.senses & _OF_TIME) and not meaning.unit
    return is_timed and meaning.is_only(*_OF_TIME, "value", "id")


def time_columns(sheet: Sheet, free: Collection[int], stated: dict[int, str]) -> TimeColumns:
    """Choose among the `free` columns by their headings, and then by what they hold.

    Args:
        stated: The roles of time that the user has given to other columns.
    """
    told = [_as_stated(sheet, position, role) for position, role in stated.items()]
    headed = [_by_heading(sheet, k) for k in free if is_time_heading(sheet.header[k])]
    named = told + [column for column in headed if column is not None]
    taken = {column.position for column in named}
    columns = named + _by_content(sheet, [k for k in free if k not in taken], named)
    zones = [column.position for column in columns if column.piece == "zone"]
    zone = dict.fromkeys(zones[:1], "zone")
    stamps = {side: _stamp(columns, side) for side in ("start", "", "end")}
    # A date that the user states may serve any side, but a stated time leads.
    told_sides = {c.side for c in told if c.side or c.piece not in ("date", "zone")}
    side = _leading_side(sheet, {s: stamps[s] for s in stamps if s in told_sides} or stamps)
    if side is None:
        return TimeColumns(zone, set())
    roles = {column.position: _role(sheet, column, stamps[side]) for column in stamps[side]}
    if side != "end" and _closes(sheet, stamps[side], stamps["end"]):
        roles |= {column.position: "end" for column in stamps["end"] if column.side == "end"}
    is_day = all(column.piece == "date" for column in stamps[side])
    marks = "" if side == "end" and is_day else side
    spare = taken - {*roles, *zone}
    return TimeColumns(roles | zone, spare, marks)


def no_time_column(sheet: Sheet) -> InputError:
    """The error for a sheet in which no column says when."""
    return InputError(
        f"{sheet.path} has no time column; add one, or name it, as in {remedy(('time', 'HEADING'))}"
    )


def form_of(sheet: Sheet, position: int) -> str:
    """What most of a column holds: one of `_TIMES`, a small whole "number", or else a "label"."""
    forms = Counter(map(_form_of_cell, sheet.sample(position)))
    if forms["whole"]:  # its midnights look like dates
        forms["whole"] += forms.pop("date", 0)
    return max(forms, key=lambda form: (forms[form], form != "label"), default="label")


def _form_of_cell(cell: str) -> str:
    if re.fullmatch(SPAN, spellings.without_zone(cell)):
        return "clock"
    date = DATE.search(cell)
    if date:
        has_clock = ":" in MIDNIGHT.sub("", cell) or _CLOCK_WITHOUT_COLON.search(cell, date.end())
        return "whole" if has_clock else "date"
    if re.search(r"\d:\d\d|\d{8}T\d", cell) and len(cell) > 12:
        return "whole"
    return "number" if re.fullmatch(r"\d{1,4}", cell) else "label"


def _piece(sheet: Sheet, position: int) -> str:
    """The form of a column that is known to be about time, so that long numbers are times too."""
    cells = sheet.sample(position)
    if cells and all(map(_BARE_DATE.fullmatch, cells)):
        return "date"
    if cells and spellings.are_unix_times(cells):
        return "whole"
    return form_of(sheet, position)


def _side(heading: str) -> str:
    """The end of an interval that a heading names, or "" if it names neither or both."""
    sides = meaning_of(heading).senses & {"start", "end"}
    return "".join(sides) if len(sides) == 1 else ""


def _as_stated(sheet: Sheet, position: int, role: str) -> _Column:
    piece = _piece(sheet, position)
    if role == "time":
        return _Column(position, _side(sheet.header[position]), piece)
    if role in ("start", "end"):
        return _Column(position, role, piece)
    return _Column(position, "", piece if role != "date" and piece in _TIMES else role)


def _by_heading(sheet: Sheet, position: int) -> _Column | None:
    """None if the cells do not bear the heading out."""
    senses = meaning_of(sheet.header[position]).senses
    cells = sheet.sample(position)
    if "zone" in senses:
        is_offset = plain(sheet.header[position]) in ("utcoffset", "tzoffset")
        pattern = spellings.ZONE + (r"|[-+]?\d\d?(\.\d+)?" if is_offset else "")
        if cells and all(re.fullmatch(pattern, cell) for cell in cells):
            return _Column(position, "", "zone")
    side = _side(sheet.header[position])
    piece = _piece(sheet, position)
    parts = [part for part in (*PARTS, "period") if part in senses]
    if piece in _TIMES:
        return _Column(position, side, piece)
    if piece == "number" and parts:
        is_length = "period" in parts and len(cells) == 1
        return None if is_length else _Column(position, side, parts[0])
    if cells and senses & {"time", "date", "hour"} and not senses & {"value", "id", "zone"}:
        return _Column(position, side, piece)
    return None


def _by_content(sheet: Sheet, free: list[int], known: list[_Column]) -> list[_Column]:
    """Columns under other headings that hold the date or the clock which the `known` ones lack."""
    pieces = {column.piece for column in known}
    wanted = []
    if not pieces & {"whole", "label", "date", "month", "day"}:
        wanted += ["whole", "date"]
    if not pieces & {"whole", "label", "clock", "hour", "period", "number"}:
        wanted += ["clock"]
    forms = {position: form_of(sheet, position) for position in free} if wanted else {}
    return [_Column(k, _side(sheet.header[k]), form) for k, form in forms.items() if form in wanted]


def _stamp(columns: list[_Column], side: str) -> list[_Column]:
    """The columns that make the stamp of one side. It may borrow those that belong to no side."""
    sided = {c.piece: c for c in reversed(columns) if c.side == side and c.piece != "zone"}
    if not sided or "whole" in sided:
        return [sided["whole"]] if sided else []
    at_hand = {c.piece: c for c in reversed(columns) if not c.side} | sided
    dates = [at_hand[piece] for piece in ("date", "label") if piece in at_hand][:1]
    if all(part in at_hand for part in ("year", "month")) and "date" not in at_hand:
        dates = [at_hand[part] for part in PARTS[:3] if part in at_hand]
    clocks = ["clock", "hour", "period", "number", *(["label"] if "date" in at_hand else [])]
    for source in (sided, at_hand):
        for piece in clocks:
            if piece in source:
                finer = [at_hand[part] for part in PARTS[4:] if part in at_hand and piece == "hour"]
                days = [at_hand[part] for part in PARTS[:3] if part in at_hand]
                return [*(dates or days), source[piece], *finer]
    return dates or [at_hand[part] for part in PARTS[:3] if part in at_hand]


def _variety(sheet: Sheet, stamp: list[_Column]) -> int:
    return len(distinct_rows(sheet.cells[:, column.position] for column in stamp)[1])


def _leading_side(sheet: Sheet, stamps: dict[str, list[_Column]]) -> str | None:
    """Some exports repeat the first and last date of the whole download in every row, so a side
    leads only if it tells the rows apart about as well as any."""
    sides = [side for side, stamp in stamps.items() if stamp]
    dated = [side for side in sides if stamps[side][0].piece != "clock"]
    sides = dated or sides
    if len(sides) < 2:
        return next(iter(sides), None)
    variety = {side: _variety(sheet, stamps[side]) for side in sides}
    return next(side for side in sides if 2 * variety[side] > max(variety.values()))


def _closes(sheet: Sheet, start: list[_Column], end: list[_Column]) -> bool:
    """Whether `end` gives the end of each interval that `start` begins."""
    pieces = {column.piece for column in end if column.side == "end"}
    if not pieces or not pieces <= {*_TIMES, "label"} or start[-1].side == "end":
        return False
    return pieces == {"clock"} or 2 * _variety(sheet, end) > _variety(sheet, start)


def _role(sheet: Sheet, column: _Column, stamp: list[_Column]) -> str:
    """The role under which `read_stamps` takes a piece of a stamp."""
    if column.piece == "label" and len(stamp) > 1:
        return "date" if column == stamp[0] else "hour"
    if column.piece in ("clock", "number") and len(stamp) > 1:
        is_bare = column.piece == "number" or all(
            re.fullmatch(SPAN, cell) and not re.fullmatch(r".*:\d\d:\d\d[-+].*", cell)
            for cell in sheet.sample(column.position)
        )
        return "hour" if is_bare else "time"
    return "time" if column.piece in ("whole", "label", "clock", "number") else column.piece

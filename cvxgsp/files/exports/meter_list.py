"""The meters by which a file of values names its columns or its rows."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from cvxgsp._checks import within_memory
from cvxgsp.errors import InputError
from cvxgsp.files.measurements import measurement_table, read_measurement_sheet
from cvxgsp.files.sheets import as_label, as_text, words
from cvxgsp.measurements import units
from cvxgsp.measurements.table import BRANCH_SIDES, element_labels

Lookup = dict[str, list[int]]
Spelling = Callable[[str], str]


def _without_leading_zeros(name: str) -> str:
    """A spreadsheet takes them off a meter's number."""
    return name.lstrip("0") if name.isdecimal() else words(name)


# From the strictest to the loosest. `str` is that of the rows' labels.
_SPELLINGS: tuple[Spelling, ...] = (str.casefold, str, words, _without_leading_zeros)


class MeterList:
    """A measurement table whose values are not used.

    One name may stand for several rows, if they read different kinds, such as p and q.

    Args:
        source: How messages name the list.
        by_label: Whether a row's label names its meter too.

    Attributes:
        kinds: The measurement_type of each row. `units` has its unit, or "".
        is_on_branch: Whether each row is read on a line or a transformer.
    """

    advice = ""  # what to add to the message for a file that names none of them

    def __init__(self, table: pd.DataFrame, source: str, by_label: bool = True) -> None:
        self.table = table
        self.source = source
        kinds = table.measurement_type.astype(str).str.casefold().tolist()
        self.kinds = kinds
        elements = table.reindex(columns=["element_type"]).element_type.astype(str).str.casefold()
        self.is_on_branch = elements.isin(BRANCH_SIDES).tolist()
        column = units.unit_column(table)
        cells = pd.Series("", table.index) if column is None else table[column]
        self.units = cells.fillna("").astype(str).tolist()
        names = table.reindex(columns=["name"]).name.map(as_text, na_action="ignore").tolist()
        self._names = names
        self._labels = [as_text(label) for label in table.index] if by_label else []
        self._lookups: dict[Spelling, Lookup] = {}

    @staticmethod
    def given(
        meters: Any, encoding: str | None, decimal: str | None, for_history: bool = False
    ) -> MeterList:
        """From the argument `meters`, which is a measurement file or table.

        For a history, it needs no std_dev, and row labels name no meter: they look like elements.
        """
        if isinstance(meters, str | os.PathLike):
            with within_memory(Path(meters)):
                sheet = read_measurement_sheet(Path(meters), encoding)
                table = measurement_table(sheet, decimal, values=False, weighted=not for_history)
            return MeterList(table, str(meters), not for_history)
        if isinstance(meters, pd.DataFrame) and "measurement_type" in meters:
            return MeterList(meters.copy(), "the meter list", not for_history)
        raise InputError("meters must be a measurement table, or the path of one")

    def knows(self, name: str) -> bool:
        """Whether this is a meter's name or label."""
        return any(spell(name) in self._lookup(spell) for spell in _SPELLINGS)

    def has_name(self, name: str) -> bool:
        """Whether this is a meter's name, which unlike a label is seldom so by chance."""
        return any(spell(name) in self._lookup(spell) for spell in _SPELLINGS if spell is not str)

    def rows(self, names: list[str]) -> list[list[int]]:
        """For each name the positions of its rows, or none.

        All names are read in one way, since a label may look like another meter's name.
        """
        ways = []
        for spell in _SPELLINGS:
            lookup = self._lookup(spell)
            ways.append([lookup.get(spell(name), []) for name in names])
            if all(ways[-1]):
                break
        return max(ways, key=lambda rows: sum(map(bool, rows)))

    def _lookup(self, spell: Spelling) -> Lookup:
        """The rows by their names in this spelling. A name of two rows of one kind is left out."""
        if spell not in self._lookups:
            rows: Lookup = defaultdict(list)
            for position, name in enumerate(self._labels if spell is str else self._names):
                if isinstance(name, str):
                    rows[spell(name)].append(position)
            self._lookups[spell] = {
                name: positions
                for name, positions in rows.items()
                if name and len({self.kinds[k] for k in positions}) == len(positions)
            }
        return self._lookups[spell]


class ElementList(MeterList):
    """The elements of one of a net's tables, as if each had a meter of this kind and unit.

    An element goes by its index or its name.
    """

    advice = ". If it names meters, give their list as meters= (--meter-list)"

    def __init__(self, net: Any, table: str, kind: str, phase: str | None, unit: str) -> None:
        elements = net[table]
        meters = pd.DataFrame({"name": elements.name, "element": elements.index}, elements.index)
        meters = meters.assign(
            measurement_type=kind, element_type=table, phase=phase or "", unit=unit
        )
        super().__init__(meters, f"net.{table}")
        self._elements = elements
        self._name = table

    def knows(self, name: str) -> bool:
        """Whether this is an element's name or index, however a spreadsheet has formatted that."""
        return super().knows(name) or super().knows(str(as_label(name)))

    def rows(self, names: list[str]) -> list[list[int]]:
        """Indices and names may be mixed."""
        known = [name for name in names if self.knows(name)]
        labels = element_labels(self._elements, self._name, known, "the history")
        positions = dict(zip(known, self._elements.index.get_indexer(labels).tolist(), strict=True))
        return [[positions[name]] if name in positions else [] for name in names]

"""A list of meters, by which a file of values names its columns or its rows."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp._checks import within_memory
from cvxgsp.errors import InputError, faults_error
from cvxgsp.files.energy import reads_energy, with_units_of_power
from cvxgsp.files.measurements import measurement_table, read_measurement_sheet
from cvxgsp.files.sheets import as_text
from cvxgsp.files.wide import words
from cvxgsp.measurements import units


class MeterList:
    """From a measurement file or table. Its values are not used.

    For a history, it needs no std_dev, and row labels name no meter: they look like elements.
    """

    def __init__(
        self, given: Any, encoding: str | None, decimal: str | None, for_history: bool = False
    ) -> None:
        if isinstance(given, str | os.PathLike):
            with within_memory(Path(given)):
                sheet = read_measurement_sheet(Path(given), encoding)
                self.source = str(given)
                self.table = measurement_table(
                    sheet, decimal, values=False, weighted=not for_history
                )
        elif isinstance(given, pd.DataFrame) and "measurement_type" in given:
            self.source, self.table = "the meter list", given.copy()
        else:
            raise InputError("meters must be a measurement table, or the path of one")
        names = self.table.reindex(columns=["name"]).name.reset_index(drop=True).dropna()
        self._lookups: list[tuple[Callable[[str], str], dict[str, int]]] = [
            (spell, dict(zip(unique, unique.index, strict=True)))
            for cells, spell in (
                (names, str.casefold),
                (pd.Series([] if for_history else self.table.index), str),
                (names, words),
                (names, _without_leading_zeros),
            )
            for unique in [cells.map(as_text).map(spell).drop_duplicates(keep=False)]
        ]

    def knows(self, name: str) -> bool:
        return any(spell(name) in positions for spell, positions in self._lookups)

    def heads(self, cells: list[str]) -> bool:
        """Whether these are mostly meters."""
        return sum(map(self.knows, cells)) > min(len(cells), len(self.table)) / 2

    def positions(self, path: Path, names: list[str], what: str) -> Array:
        """Of the meters with these names or row labels. `what` is a "column" or a "name"."""
        spell, lookup = max(self._lookups, key=lambda way: sum(way[0](n) in way[1] for n in names))
        found = [lookup.get(spell(name), -1) for name in names]
        faults = [
            f"{what} {name!r} {f'is no meter of {self.source}' if at < 0 else 'stands twice'}"
            for name, at, again in zip(names, found, pd.Index(found).duplicated(), strict=True)
            if at < 0 or again
        ]
        if faults:
            raise faults_error(str(path), [f"{fault}; rename or remove it" for fault in faults])
        return np.array(found, int)

    def conversion(self, path: Path, positions: Array, stated: list[str]) -> tuple[Array, Array]:
        """For values in the `stated` units, or else the list's: whether each is an energy, and the
        factor that takes it, per hour if so, to the list's unit of power."""
        rows = self.table.iloc[positions]
        is_energy, factor = reads_energy(rows).copy(), np.ones(len(rows))
        column = units.unit_column(rows)
        listed = [""] * len(rows) if column is None else with_units_of_power(rows)[column].tolist()
        for k, (kind, unit) in enumerate(zip(rows.measurement_type, stated, strict=True)):
            if unit:
                is_energy[k] = (power := units.power_of_energy(unit)) is not None
                factor[k] = units.ratio(power or unit, listed[k], kind)
            if np.isnan(factor[k]):
                raise InputError(
                    f"{path} gives row {rows.index[k]} of {self.source} in {unit}, which does not "
                    f"suit its reading {kind} in {listed[k] or 'the default unit'}; correct one"
                )
        return is_energy, factor


def _without_leading_zeros(name: str) -> str:
    """A spreadsheet takes them off a meter's number."""
    return name.lstrip("0") if name.isdecimal() else words(name)

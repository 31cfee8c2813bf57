"""Why an estimate cannot be trusted."""

from __future__ import annotations

from typing import NamedTuple


class Doubt(NamedTuple):
    symptom: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.symptom}; {self.remedy}"

"""What a meter can read."""

from __future__ import annotations

from enum import IntEnum


class Kind(IntEnum):
    P = 0
    Q = 1
    I = 2  # noqa: E741
    IA = 3
    V = 4
    VA = 5


KIND_NAMES = [kind.name.lower() for kind in Kind]

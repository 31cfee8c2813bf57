"""Calls from several threads at once.

pandas and pandapower use `warnings.catch_warnings`, which is not thread-safe: when two such blocks
overlap, the filters of one stay in force for good, and would hide the user's warnings.
"""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class _Calls:
    """The calls that are under way, and the filters as the first of them found them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._count = 0
        self._threads: set[int] = set()
        self._filters: list[Any] = []

    def begin(self) -> None:
        with self._lock:
            if not self._count:
                self._threads.clear()
                self._filters = list(warnings.filters)
            self._count += 1
            self._threads.add(threading.get_ident())

    def end(self) -> None:
        with self._lock:
            self._count -= 1
            if not self._count and len(self._threads) > 1:
                warnings.resetwarnings()
                warnings.filters.extend(self._filters)  # type: ignore[attr-defined]


_CALLS = _Calls()


def keeps_warning_filters(function: Callable[P, T]) -> Callable[P, T]:
    """Once calls have overlapped, the last to end puts the process's filters back."""

    @wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        _CALLS.begin()
        try:
            return function(*args, **kwargs)
        finally:
            _CALLS.end()

    return guarded

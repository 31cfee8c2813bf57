"""The errors that cvxgsp raises on purpose, and its warnings."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Collection, Iterable, Sequence
from itertools import islice

FAULTS_SHOWN = 20
_OWN_FRAMES = ("cvxgsp", "functools")  # cached properties run in the second


class CvxgspError(Exception):
    """Base class of every error below."""


class InputError(CvxgspError, ValueError):
    """A network, table, file or argument cannot be used. The message says how to mend it."""


class NotObservableError(CvxgspError):
    """The readings leave voltages undetermined, and nothing was given to fill the gap.

    Attributes:
        buses: Labels of the undetermined buses.
    """

    def __init__(self, message: str, buses: Iterable[int] = ()) -> None:
        super().__init__(message)
        self.buses = list(buses)


class SolveError(CvxgspError):
    """A solve failed, did not converge, or gave an answer that is not optimal."""

    def __init__(self, cause: str = "", remedy: str = "") -> None:
        super().__init__(f"{cause}; {remedy}" if remedy else cause)
        self.cause = cause


class InfeasibleError(SolveError):
    """The solver has shown that the statements contradict each other."""


def warn(message: str) -> None:
    """Warn at the user's line that called cvxgsp, however deep the cause lies."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_FRAMES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def listing(items: Collection[object], most: int = 10) -> str:
    """Join items for a message, and count those that do not fit."""
    shown = ", ".join(str(item) for item in islice(items, most))
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def faults_error(source: str, faults: Sequence[str], total: int | None = None) -> InputError:
    """One error that lists the faults of a table or file, one to a line."""
    total = len(faults) if total is None else total
    lines = list(faults[:FAULTS_SHOWN])
    if total > len(lines):
        lines.append(f"and {total - len(lines)} more")
    heading = f"{source} has {total} fault{'s' if total > 1 else ''}:"
    return InputError("\n  ".join([heading, *lines]))

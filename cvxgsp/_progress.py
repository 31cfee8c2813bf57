"""Progress bars for long runs."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from tqdm.auto import tqdm


def progress_bar(
    label: str, shown: bool, items: Iterable[Any] | None = None, total: int | None = None
) -> tqdm:
    """A bar on standard error that appears only once the run has taken a while."""
    return tqdm(items, desc=label, total=total, disable=not shown, delay=2, mininterval=0.5)

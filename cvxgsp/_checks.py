"""Checks of plain arguments, shared by the public functions."""

from __future__ import annotations

import math
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np

from cvxgsp.errors import InputError


def one_of(name: str, value: object, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}; got {value!r}")


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return number
    wanted = "zero or a positive" if or_zero else "a positive"
    raise InputError(f"{name} must be {wanted} finite number; got {value!r}")


def whole(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}")


def workers(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be a number of workers, or -1 for all cores; got {n_jobs!r}")


def random_generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number, 0 or more; got {seed!r}") from None


def as_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a file's path; got {type(value).__name__}")
    return Path(value)


def readable_file(path: Path, limit_mb: int) -> None:
    """Refuse a missing or oversized file before reading it. A zip counts as unpacked."""
    if not path.is_file():
        cause = "is not a regular file" if path.exists() else "does not exist"
        raise InputError(f"{path} {cause}; check the path")
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            if size <= limit_mb * 1e6 and file.read(4) == b"PK\x03\x04":
                size = sum(member.file_size for member in ZipFile(file).infolist())
    except (OSError, BadZipFile) as error:
        raise InputError(f"{path} cannot be read ({error}); check it or save it again") from None
    if size > limit_mb * 1e6:
        raise InputError(
            f"{path} holds {size / 1e6:,.0f} MB, over the limit of {limit_mb} MB; "
            "split it, or load it yourself and pass the result in Python"
        )


@contextmanager
def within_memory(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(
            f"{path} needs more memory than there is; split it, or use a larger machine"
        ) from None

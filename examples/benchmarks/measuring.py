"""What the benchmarks share. Times and peak memory are each taken in a fresh process."""

import argparse
import logging
import multiprocessing
import os
import re
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

_STATUS = Path("/proc/self/status")


class Run(NamedTuple):
    """The best and first times, the process's peak, the part that the call added, the answer."""

    seconds: float
    first_seconds: float
    peak_mb: float
    added_mb: float
    answer: Any


def measure(function: Callable[..., Any], *arguments: Any, repeats: int = 5) -> Run:
    """Call a module-level function in a process of its own. Memory is read on Linux only."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure_here, function, arguments, repeats).result()


def run_parts(description: str | None, parts: dict[str, Callable[[], None]]) -> None:
    """Run the parts named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    chosen = parser.parse_args().parts or parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    # One core for everyone. The measuring processes inherit this.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1")
    quieten()
    for part in chosen:
        parts[part]()


def in_parallel(function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
    """`map` on every core, for measurements that are not times."""
    with ProcessPoolExecutor(None, multiprocessing.get_context("spawn"), quieten) as pool:
        return list(pool.map(function, *arguments))


def quieten() -> None:
    """pandapower logs every estimate, and warns of its own use of pandas."""
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", module="pandapower|simbench")


def show(title: str, rows: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format, na_rep="")
    print(f"\n{title}\n{table}", flush=True)


def _measure_here(function: Callable[..., Any], arguments: tuple[Any, ...], repeats: int) -> Run:
    quieten()
    if _STATUS.exists():
        _STATUS.with_name("clear_refs").write_text("5")  # forget the peak of start-up
    before, times = _megabytes("VmRSS"), []
    for _ in range(repeats):
        began = time.perf_counter()
        answer = function(*arguments)
        times.append(time.perf_counter() - began)
    peak = _megabytes("VmHWM")
    return Run(min(times), times[0], peak, peak - before, answer)


def _megabytes(field: str) -> float:
    found = _STATUS.exists() and re.search(rf"{field}:\s*(\d+)", _STATUS.read_text())
    return int(found[1]) / 1024 if found else float("nan")

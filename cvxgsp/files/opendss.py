"""Running an OpenDSS script, which is the only way to read one."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cvxgsp.errors import InputError, warn
from cvxgsp.grid.model import Grid

# OpenDSS keeps these for the whole process, and not for each engine.
_PERMISSIONS = ("AllowDOScmd", "AllowEditor", "AllowForms", "AllowChangeDir")
_PERMISSIONS_LOCK = threading.Lock()
_MOST_ITERATIONS = 200
_TOLERANCE = 1e-9


def read_opendss(path: Path, *, trusted: bool) -> Grid:
    """The circuit as the script leaves it, and as its controls then settle."""
    if not trusted:
        raise InputError(
            f"{path} is an OpenDSS script, which has to be run to be read. A script is a program: "
            "it can write files and load libraries. If you trust it and the files that it names, "
            "pass trusted=True (--trusted)"
        )
    try:
        import dss
    except ImportError:
        raise InputError(
            f"{path} is an OpenDSS script, which needs dss-python; install it with "
            'pip install ".[opendss]" in the folder of cvxgsp'
        ) from None
    engine = dss.dss.NewContext()
    with _restrained(engine):
        try:
            engine.Text.Command = f"compile {_quoted(path)}"
            if not engine.NumCircuits:
                raise InputError(f"{path} defines no circuit; give the master file, which does")
            _settle(engine.ActiveCircuit.Solution, path)
        except dss.DSSException as error:
            reason = " ".join(str(error).split())
            raise InputError(f"OpenDSS cannot run {path}: {reason}") from None
    try:
        return Grid(engine)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    finally:
        engine.ClearAll()


@contextmanager
def _restrained(engine: Any) -> Iterator[None]:
    """With no shell commands, editors or windows, and in the same working directory."""
    with _PERMISSIONS_LOCK:
        before = {name: getattr(engine, name) for name in _PERMISSIONS}
        try:
            for name in _PERMISSIONS:
                setattr(engine, name, False)
            yield
        finally:
            for name, was_allowed in before.items():
                setattr(engine, name, was_allowed)


def _quoted(path: Path) -> str:
    text = str(path.resolve())
    for opening, closing in ('""', "''", "[]", "{}"):
        if closing not in text:
            return f"{opening}{text}{closing}"
    raise InputError(f"OpenDSS cannot take the quotes and brackets in {path}; rename it")


def _settle(solution: Any, path: Path) -> None:
    """Solve at the present time, so that the controls set their taps and capacitors."""
    from dss import DSSException

    solution.MaxIterations = max(solution.MaxIterations, _MOST_ITERATIONS)
    solution.MaxControlIterations = max(solution.MaxControlIterations, _MOST_ITERATIONS)
    try:
        solution.SolveSnap()
    except DSSException as error:
        if "control iterations" not in str(error).lower():
            raise
        warn(f"the controls of {path} do not settle; its taps are those of OpenDSS's last try")
    if not solution.Converged:
        warn(f"OpenDSS finds no power flow for {path}; check its taps, which may be far off")
        return
    # The controls have acted at the script's own tolerance, and now only the digits improve.
    usual = solution.Tolerance
    solution.Tolerance = min(usual, _TOLERANCE)
    solution.SolveNoControl()
    if not solution.Converged:
        solution.Tolerance = usual
        solution.SolveNoControl()

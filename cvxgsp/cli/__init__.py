"""The `cvxgsp` command: arguments in, tables out."""

from __future__ import annotations

import io
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from cvxgsp.cli.arguments import build_parser
from cvxgsp.errors import CvxgspError


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a console may lack the letters of a name
    arguments = build_parser().parse_args(argv)
    # Only now, so that --help does not wait for pandapower and cvxpy.
    from cvxgsp.cli import commands

    try:
        with warnings.catch_warnings():
            warnings.showwarning = partial(_show_once, set())
            return getattr(commands, arguments.command)(arguments) or 0
    except (CvxgspError, OSError) as error:
        print(f"cvxgsp: error: {error}", file=sys.stderr)
        return 1
    except MemoryError:
        print(
            "cvxgsp: error: out of memory; split the input, or use a larger machine",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        print("cvxgsp: interrupted", file=sys.stderr)
        return 130


def _show_once(shown: set[str], message: Any, *_: Any, **__: Any) -> None:
    if str(message) not in shown:
        shown.add(str(message))
        print(f"cvxgsp: warning: {message}", file=sys.stderr)

"""The command's grammar. It imports nothing heavy."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path
from typing import Any

from cvxgsp import __version__
from cvxgsp.cli import flags, planning_arguments


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="cvxgsp",
        description="Estimate the state of a power grid with too few meters, and place meters.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"cvxgsp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _estimate(_command(commands, "estimate", "estimate the bus voltages and all powers"))
    _series(_command(commands, "series", "estimate every snapshot of timestamped readings"))
    planning_arguments.add_arguments(_command(commands, "place", "choose buses for new meters"))
    _simulate(_command(commands, "simulate", "make noisy readings of the grid's power flow"))
    _smoothness(_command(commands, "smoothness", "print the energies of the grid's power flow"))
    return parser


def _command(commands: Any, name: str, summary: str) -> ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    parser.add_argument(
        "grid",
        metavar="GRID",
        help="a case such as case118, pandapower .json or .xlsx, MATPOWER .m or .mat, CGMES .zip, "
        "or UCTE .uct",
    )
    parser.add_argument(
        "--numbering",
        choices=("file", "index"),
        help="a MATPOWER file's own bus numbers, or those less one (the default)",
    )
    return parser


def _estimate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "measurements",
        nargs="?",
        type=Path,
        metavar="MEASUREMENTS",
        help="CSV, TSV or xlsx (default: the grid's own)",
    )
    _estimator(parser, solver="clarabel")
    add("--time", help="with --history: the time of the readings, such as '2026-06-01 18:00'")
    add(
        "--ranges",
        nargs="*",
        metavar="COLUMN",
        help="write the least and greatest values that the readings, --epsilon and "
        "--within-ratings allow, for columns such as line.p_from_mw (default: the voltages, the "
        "lines' flows and the loadings)",
    )
    add("--confidence", type=float, default=0.99, help="of --ranges (default: 0.99)")
    add("--jobs", type=int, metavar="N", help="parallel workers for --ranges; -1 is one per core")
    add(
        "--find-model-errors",
        action="store_true",
        help="list the grid's taps, switches, lines, shunts and phases that seem to be wrong",
    )
    flags.plot(parser)


def _series(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "measurements",
        type=Path,
        metavar="MEASUREMENTS",
        help="a measurement file with a time column, or the list of meters for VALUES",
    )
    add(
        "values",
        nargs="?",
        type=Path,
        metavar="VALUES",
        help="the meters' readings: a column for each meter, or rows of time, meter and value",
    )
    _estimator(parser, solver="direct where it can")
    add(
        "--tune",
        choices=("each", "once"),
        default="each",
        help="once tunes mu or the prior on a sample of the snapshots, and is far faster",
    )
    add(
        "--settings",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="taps, switches, lines out of service and shunt steps over time: a log of changes, or "
        "files like trafo_tap_pos.csv",
    )
    add(
        "--history-stamps",
        choices=("start", "end"),
        help="--stamps for the history alone, where it differs from the readings",
    )
    add("--interval", metavar="TIME", help="gather stamps to the nearest multiple, such as 15min")
    add("--jobs", type=int, metavar="N", help="parallel workers; -1 is one per core")
    flags.plot(parser)


def _estimator(parser: ArgumentParser, solver: str) -> None:
    add = parser.add_argument
    flags.output_folder(parser)
    flags.model(parser)
    add(
        "--epsilon",
        nargs="+",
        type=float,
        metavar="E",
        help="the bound on the energy: the angles', and in AC then the magnitudes'",
    )
    add(
        "--mu",
        nargs="+",
        type=_number_or_auto,
        help="the weight of the energy in the objective: numbers, 0 for none, or auto to choose "
        "it from the readings (default: auto, or 0 beside --epsilon or a prior)",
    )
    add(
        "--within-ratings",
        nargs="?",
        const=1.0,
        type=float,
        metavar="MARGIN",
        help="keep each element's power between zero and MARGIN times its rating (default: 1)",
    )
    flags.priors(parser)
    add("--around", type=Path, metavar="FILE", help="measure from this state, such as a bus.csv")
    add("--known-at", metavar="TIME", help="with --history: the time of the --around state")
    add("--loss", choices=("squares", "huber", "l1"), default="squares")
    add("--solver", help=f"a cvxpy solver, or direct (default: {solver})")
    add(
        "--zero-injection",
        choices=("aux_bus", "no_inj_bus", "zero_pwr_bus", "none"),
        default="aux_bus",
        help="where no power is drawn, as in pandapower",
    )
    add("--reference-bus", type=flags.bus, metavar="BUS", help="hold this bus at 0 degrees")
    add(
        "--angle-reference",
        choices=("slack", "readings"),
        help="what va readings refer to; with readings, they share an unknown offset",
    )
    add("--drop-bad-data", action="store_true", help="leave out and list the suspect readings")
    add("--std", action="store_true", help="also write the results' standard deviations")
    flags.limits(parser)
    add("--max-iterations", type=int, default=50, metavar="N", help="of the AC loop")
    flags.file_format(parser)


def _number_or_auto(word: str) -> float | str:
    try:
        return word if word == "auto" else float(word)
    except ValueError:
        raise ArgumentTypeError(f"{word!r} is neither a number nor auto") from None


def _simulate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    where = parser.add_mutually_exclusive_group().add_argument
    where("--buses", type=int, metavar="N", help="meter N random buses (default: all)")
    where("--at", nargs="+", type=flags.bus, metavar="BUS", help="meter these buses")
    flags.model(parser)
    add("--kinds", nargs="+", choices=("v", "va", "p", "q", "i", "ia"), help="(default: v p q)")
    flags.meters(parser)
    add("--out", type=Path, metavar="FILE", help="a .csv, .tsv or .xlsx file (default: print CSV)")
    flags.plot(parser)


def _smoothness(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--around", type=Path, metavar="FILE", help="measure from this state, such as a bus.csv")
    add("--history", nargs="+", type=Path, metavar="FILE", help="the bounds that held in the past")
    flags.history_format(parser)
    add("--share", type=float, default=0.99, help="of the history's times (default: 0.99)")
    parser.add_argument("--model", choices=("ac", "3ph"), default="ac", help="(default: ac)")
    flags.file_format(parser)
    flags.plot(parser)

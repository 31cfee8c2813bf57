"""The command's grammar. It imports nothing heavy."""

from __future__ import annotations

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from cvxgsp import __version__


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
    _place(_command(commands, "place", "choose buses for new meters"))
    _simulate(_command(commands, "simulate", "make noisy readings of the grid's power flow"))
    _smoothness(_command(commands, "smoothness", "print the energies of the grid's power flow"))
    return parser


def _command(commands: Any, name: str, summary: str) -> ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    parser.add_argument(
        "grid",
        metavar="GRID",
        help="a case such as case118, pandapower .json or .xlsx, MATPOWER .m or .mat, CGMES .zip",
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
    add("--find-model-errors", action="store_true", help="list likely wrong taps and switches")
    _plot(parser)


def _series(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "measurements",
        type=Path,
        metavar="MEASUREMENTS",
        help="a measurement file with a time column",
    )
    add(
        "values",
        nargs="?",
        type=Path,
        metavar="VALUES",
        help="instead of that column: a file with a row per time and a column per meter",
    )
    _estimator(parser, solver="direct")
    add(
        "--tune",
        choices=("each", "once"),
        default="each",
        help="once tunes mu or the prior on a sample of the snapshots, and is far faster",
    )
    add("--interval", metavar="TIME", help="gather stamps to the nearest 15min, say")
    add("--jobs", type=int, metavar="N", help="parallel workers; -1 is one per core")
    _plot(parser)


def _estimator(parser: ArgumentParser, solver: str) -> None:
    add = parser.add_argument
    _output_folder(parser)
    _model(parser)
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
        type=float,
        help="the penalty instead; 0 is plain WLS (default: chosen from the data)",
    )
    _priors(parser)
    add("--around", type=Path, metavar="FILE", help="measure from this state, such as a bus.csv")
    add("--loss", choices=("squares", "huber", "l1"), default="squares")
    add("--solver", default=solver, help=f"a cvxpy solver, or direct (default: {solver})")
    add(
        "--zero-injection",
        choices=("aux_bus", "no_inj_bus", "zero_pwr_bus", "none"),
        default="aux_bus",
        help="where no power is drawn, as in pandapower",
    )
    add("--reference-bus", type=_bus, metavar="BUS", help="hold this bus at 0 degrees")
    add(
        "--angle-reference",
        choices=("slack", "readings"),
        help="what va readings refer to; with readings, they share an unknown offset",
    )
    add("--drop-bad-data", action="store_true", help="leave out and list the suspect readings")
    add("--std", action="store_true", help="also write the results' standard deviations")
    add("--max-iterations", type=int, default=50, metavar="N", help="of the AC loop")
    _file_format(parser)


def _place(parser: ArgumentParser) -> None:
    add = parser.add_argument
    goal = parser.add_mutually_exclusive_group(required=True).add_argument
    goal(
        "--budget",
        nargs="+",
        type=float,
        metavar="N",
        help="the number of meters, or money with --costs; several give the comparison",
    )
    goal(
        "--accuracy",
        nargs="+",
        action="append",
        metavar="COLUMN=STD",
        help="such as vm_pu=0.003 loading_percent=5, or observable; repeat it for a cost curve",
    )
    add("--model", choices=("dc", "ac"), default="dc", help="(default: dc)")
    _priors(parser)
    add("--target", default="va_degree", metavar="COLUMN", help="what a budget makes accurate")
    add("--spare", type=int, choices=(0, 1), default=0, help="1 allows for one failed meter")
    add("--time-limit", type=float, default=60, metavar="S", help="for a proof (default: 60)")
    add("--reference-bus", type=_bus, metavar="BUS", help="hold this bus at 0 degrees")
    add("--method", choices=("relaxed", "greedy", "e-design", "random"), help="(default: relaxed)")
    add("--compare", action="store_true", help="print a table of all the methods")
    add("--criterion", choices=("a-optimal", "crb"), default="a-optimal")
    _meters(parser, "voltage", "pmu")
    add("--mu", type=float, help="the smoothness penalty (default: from the power flow)")
    add("--mu-magnitude", type=float, metavar="MU", help="in AC, that of the magnitudes")
    add("--no-polish", action="store_true", help="skip the swaps")
    add(
        "--existing",
        nargs="+",
        type=_bus,
        metavar="BUS",
        help="metered buses, or one measurement file",
    )
    add("--candidates", nargs="+", type=_bus, metavar="BUS", help="the buses to choose from")
    add("--costs", type=Path, metavar="FILE", help="a table with the columns bus and cost")
    _output_folder(parser)
    _file_format(parser)
    _plot(parser)


def _simulate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    where = parser.add_mutually_exclusive_group().add_argument
    where("--buses", type=int, metavar="N", help="meter N random buses (default: all)")
    where("--at", nargs="+", type=_bus, metavar="BUS", help="meter these buses")
    _model(parser)
    add("--kinds", nargs="+", choices=("v", "va", "p", "q", "i", "ia"), help="(default: v p q)")
    _meters(parser)
    add("--out", type=Path, metavar="FILE", help="a .csv, .tsv or .xlsx file (default: print CSV)")
    _plot(parser)


def _smoothness(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--around", type=Path, metavar="FILE", help="measure from this state, such as a bus.csv")
    add("--history", nargs="+", type=Path, metavar="FILE", help="the bounds that held in the past")
    add("--share", type=float, default=0.99, help="of the history's times (default: 0.99)")
    parser.add_argument("--model", choices=("ac", "3ph"), default="ac", help="(default: ac)")
    _file_format(parser)
    _plot(parser)


def _priors(parser: ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--forecast", action="store_true", help="use the grid's rated loads and generation")
    add(
        "--history",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="learn from past powers: timed measurement files, or files like load_p_mw.csv",
    )


def _model(parser: ArgumentParser) -> None:
    parser.add_argument("--model", choices=("ac", "dc", "3ph"), default="ac", help="(default: ac)")


def _meters(parser: ArgumentParser, *more: str) -> None:
    add = parser.add_argument
    add(
        "--meters",
        choices=("all", "injection", *more),
        default="all",
        help="whether a metered bus reads its branches too",
    )
    add("--std-dev", type=float, metavar="MW", help="a power reading's standard deviation")
    add("--seed", type=int, default=0)


def _bus(word: str) -> int | str:
    """An index, or else a name."""
    return int(word) if word.isdecimal() else word


def _output_folder(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help="write the tables here")


def _file_format(parser: ArgumentParser) -> None:
    parser.add_argument("--encoding", help="the code page of files that are not Unicode")
    parser.add_argument(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="'.' or ',', for numbers that read both ways",
    )


def _plot(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--plot",
        nargs="?",
        const=True,
        type=Path,
        metavar="FILE",
        help="draw a figure, to FILE (.png, .svg, .pdf) or else beside the tables",
    )

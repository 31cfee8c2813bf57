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
    _series(
        _command(commands, "series", "estimate the grid at many times, and list its violations")
    )
    planning_arguments.add_arguments(_command(commands, "place", "choose buses for new meters"))
    _simulate(_command(commands, "simulate", "make noisy readings of the grid's power flow"))
    _smoothness(
        _command(
            commands, "smoothness", "print how rough the grid's power flow is, to choose --epsilon"
        )
    )
    return parser


def _command(commands: Any, name: str, summary: str) -> ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    parser.add_argument(
        "grid",
        metavar="GRID",
        help="the network: a test case such as case118, or a file from pandapower (.json, "
        ".xlsx), MATPOWER (.m, .mat), CGMES (.zip), UCTE (.uct) or OpenDSS (.dss)",
    )
    parser.add_argument(
        "--trusted",
        action="store_true",
        help="allow an OpenDSS script to run, although it can write files and load libraries",
    )
    parser.add_argument(
        "--numbering",
        choices=("file", "index"),
        help="for a MATPOWER file: label the buses by the file's numbers, or by those less one "
        "(the default)",
    )
    return parser


def _estimate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "measurements",
        nargs="?",
        type=Path,
        metavar="MEASUREMENTS",
        help="a CSV, TSV or xlsx file with a row for each reading (default: the grid's own table "
        "of measurements)",
    )
    _estimator(parser, solver="clarabel")
    add(
        "--time",
        help="the time of the readings, such as '2026-06-01 18:00', so that --history can use "
        "the time of day",
    )
    _ranges(parser)
    add(
        "--jobs",
        type=int,
        metavar="N",
        help="the number of parallel workers for --ranges; -1 is one for each core",
    )
    add(
        "--find-model-errors",
        action="store_true",
        help="list the grid's taps, switches, lines, shunts and phases that seem to be wrong",
    )
    flags.plot(parser)


def _ranges(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--ranges",
        nargs="*",
        metavar="COLUMN",
        help="write the least and greatest values that the readings, --epsilon and "
        "--within-ratings allow, for columns such as line.p_from_mw (default: the voltages, the "
        "lines' flows and the loadings)",
    )
    add(
        "--confidence",
        type=float,
        default=0.99,
        help="the probability with which --ranges hold the truth (default: 0.99)",
    )
    add(
        "--limit-ranges",
        nargs="?",
        type=float,
        const=1.0,
        metavar="MARGIN",
        help="like --within-ratings, but only for --ranges and for proving assets safe, which "
        "leaves the estimate as it is",
    )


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
    _ranges(parser)
    add(
        "--tune",
        choices=("each", "once"),
        default="each",
        help="choose mu or the prior's deviations from the readings of each snapshot (the "
        "default), or once for all, which is far faster",
    )
    add(
        "--unexplained",
        action="store_true",
        help="name the parts of the grid whose power --history or --forecast cannot explain",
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
    flags.columns(parser, "--history-columns", "--columns for the history alone, where it differs")
    add("--interval", metavar="TIME", help="gather stamps to the nearest multiple, such as 15min")
    add(
        "--jobs",
        type=int,
        metavar="N",
        help="the number of parallel workers; -1 is one for each core",
    )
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
        help="the most energy (roughness) that the voltages may have, as `cvxgsp smoothness` "
        "prints it. Give one number in DC, and two in AC, for the angles and the "
        "magnitudes. Use it with --mu auto",
    )
    add(
        "--mu",
        nargs="+",
        type=_number_or_auto,
        help="the weight of the energy beside the fit: one number in DC and two in AC, 0 for no "
        "smoothing, or auto to choose it from the readings (default: auto, but 0 with "
        "--epsilon or a prior)",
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
    add(
        "--around",
        type=Path,
        metavar="FILE",
        help="estimate the change since this earlier state, such as the bus.csv of an estimate",
    )
    add(
        "--known-at",
        metavar="TIME",
        help="the time of the --around state, so that --history can allow for its age",
    )
    add(
        "--loss",
        choices=("squares", "huber", "l1"),
        default="squares",
        help="how misfits count; huber and l1 limit the pull of a wrong reading (default: squares)",
    )
    add(
        "--solver",
        help=f"the name of a cvxpy solver, or direct for sparse factorisation (default: {solver})",
    )
    add(
        "--zero-injection",
        choices=("aux_bus", "no_inj_bus", "zero_pwr_bus", "none"),
        default="aux_bus",
        help="which buses are known to draw no power: only points inside elements (aux_bus, the "
        "default), also buses with no load or generator (no_inj_bus), also those whose "
        "elements are at zero (zero_pwr_bus), or none",
    )
    add(
        "--reference-bus",
        type=flags.bus,
        metavar="BUS",
        help="hold this bus at 0 degrees, in place of the slack bus",
    )
    add(
        "--angle-reference",
        choices=("slack", "readings"),
        help="whether angle readings are measured against the slack bus, or share an unknown "
        "offset as a PMU's do (readings)",
    )
    add(
        "--drop-bad-data",
        action="store_true",
        help="list the readings that the others contradict, and estimate without them",
    )
    add("--std", action="store_true", help="also write the results' standard deviations")
    flags.limits(parser)
    add(
        "--max-iterations",
        type=int,
        default=50,
        metavar="N",
        help="the most iterations of an AC estimate (default: 50)",
    )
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
    add(
        "--kinds",
        nargs="+",
        choices=("v", "va", "p", "q", "i", "ia"),
        help="what the meters read (default: v p q)",
    )
    flags.meters(parser)
    add("--out", type=Path, metavar="FILE", help="a .csv, .tsv or .xlsx file (default: print CSV)")
    flags.plot(parser)


def _smoothness(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--around",
        type=Path,
        metavar="FILE",
        help="give the energies of the change since this earlier state, such as a bus.csv",
    )
    add(
        "--history",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="print the bounds that the power flows of these past powers met",
    )
    flags.history_format(parser)
    add(
        "--share",
        type=float,
        default=0.99,
        help="the share of the history's times at which the bounds must hold (default: 0.99)",
    )
    parser.add_argument(
        "--model",
        choices=("ac", "3ph"),
        default="ac",
        help="a balanced AC grid, or each of three phases (default: ac)",
    )
    flags.file_format(parser)
    flags.plot(parser)

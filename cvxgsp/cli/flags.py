"""The flags that several commands share."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path


def priors(parser: ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--forecast",
        action="store_true",
        help="assume that the loads and generators roughly follow their powers in the grid",
    )
    add(
        "--history",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="learn from past powers or energies: meter exports, or files like load_p_mw.csv",
    )
    history_format(parser)


def history_format(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--meter-list",
        type=Path,
        metavar="FILE",
        help="a measurement file that describes the meters which a history names (default: "
        "MEASUREMENTS, where the command has it)",
    )
    add(
        "--stamps",
        choices=("start", "end"),
        help="which end of its interval a time stamp marks (default: what a file of energies "
        "shows, or else start)",
    )
    columns(
        parser,
        "--columns",
        "say what the columns of a meter export are, as in time=Zeitstempel meter=MeLo value=Wert",
    )


def columns(parser: ArgumentParser, flag: str, purpose: str) -> None:
    """A flag that takes roles with their headings, and may be given several times."""
    parser.add_argument(flag, nargs="+", action="extend", metavar="ROLE=HEADING", help=purpose)


def limits(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--vm-pu",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="report voltages outside these limits (default: the grid's own, or else 0.9 and 1.1)",
    )
    add(
        "--loading-percent",
        type=_loading_limits,
        metavar="LIMIT",
        help="report loadings above this percentage, or above those of line=80,trafo=120 "
        "(default: the grid's own, or else 100)",
    )


def _loading_limits(text: str) -> float | dict[str, float]:
    try:
        return _numbers_by_name(text) if "=" in text else float(text)
    except ValueError:
        raise ArgumentTypeError(
            f"{text!r} is neither a number nor limits such as line=80,trafo=120"
        ) from None


def _kind_or_prices(text: str) -> str | dict[str, float]:
    try:
        return _numbers_by_name(text) if "=" in text else text
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is no list of prices, such as voltage=1,all=4") from None


def _numbers_by_name(text: str) -> dict[str, float]:
    pairs = (part.split("=") for part in text.split(","))
    return {name.strip(): float(number) for name, number in pairs}


def model(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        choices=("ac", "dc", "3ph"),
        default="ac",
        help="a balanced AC grid, its linear DC approximation, or each of three phases (default: "
        "ac, which for an OpenDSS circuit is 3ph)",
    )


def meters(parser: ArgumentParser, for_planning: bool = False) -> None:
    add = parser.add_argument
    usual = (
        "what a meter reads: its bus and the branches there (all, the default), or its bus alone "
        "(injection)"
    )
    if for_planning:
        add(
            "--meters",
            type=_kind_or_prices,
            default="all",
            metavar="KIND",
            help=f"{usual}, its voltage (voltage), its branches' currents (current), or phasors "
            "(pmu). With prices, as in voltage=1,all=4, the plan chooses each bus's kind",
        )
    else:
        add("--meters", choices=("all", "injection"), default="all", help=usual)
    add(
        "--std-dev",
        type=float,
        metavar="MW",
        help="the standard deviation of a power reading (default: 2%% of the mean rated load or "
        "generator)",
    )
    add("--seed", type=int, default=0, help="the seed of the random numbers (default: 0)")


def bus(word: str) -> int | str:
    """An index, or else a name."""
    return int(word) if word.isdecimal() else word


def output_folder(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write the result tables into this folder"
    )


def file_format(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--encoding", help="the code page of files that are not Unicode, such as cp1250"
    )
    parser.add_argument(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark, '.' or ',', for files whose numbers could be read both ways",
    )


def plot(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--plot",
        nargs="?",
        const=True,
        type=Path,
        metavar="FILE",
        help="draw a figure, to FILE (.png, .svg, .pdf) or else beside the tables",
    )

"""The grammar of the command `place`."""

from __future__ import annotations

from argparse import ArgumentParser
from pathlib import Path

from cvxgsp.cli import flags


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    goal = parser.add_mutually_exclusive_group(required=True).add_argument
    goal(
        "--budget",
        nargs="+",
        type=float,
        metavar="N",
        help="the number of new meters, or money with --costs; several give a comparison, and 0 "
        "scores the --existing meters",
    )
    goal(
        "--accuracy",
        nargs="+",
        action="append",
        metavar="COLUMN=STD",
        help="such as vm_pu=0.003 loading_percent=5, or observable; repeat it for a cost curve",
    )
    add("--model", choices=("dc", "ac", "3ph"), default="dc", help="(default: dc)")
    flags.priors(parser)
    add("--target", default="va_degree", metavar="COLUMN", help="what a budget makes accurate")
    add("--spare", type=int, choices=(0, 1), default=0, help="1 allows for one failed meter")
    add("--bound", action="store_true", help="search for the strongest lower bound")
    add("--time-limit", type=float, metavar="S", help="for a proof (default: 60; to compare, 10)")
    add("--reference-bus", type=flags.bus, metavar="BUS", help="hold this bus at 0 degrees")
    add(
        "--method",
        choices=("relaxed", "greedy", "e-design", "random", "exact"),
        help="(default: relaxed)",
    )
    add("--compare", action="store_true", help="print a table of all the methods")
    add(
        "--plan",
        nargs="+",
        action="append",
        type=flags.bus,
        metavar="BUS",
        help="compare a plan of your own with the methods; repeat it for more",
    )
    add("--criterion", choices=("a-optimal", "crb"), default="a-optimal")
    flags.meters(parser, "voltage", "pmu")
    add("--mu", type=float, help="the smoothness penalty (default: from the power flow)")
    add("--mu-magnitude", type=float, metavar="MU", help="in AC, that of the magnitudes")
    add("--no-polish", action="store_true", help="skip the swaps")
    add(
        "--existing",
        nargs="+",
        type=flags.bus,
        metavar="BUS",
        help="metered buses, or one measurement file",
    )
    add("--candidates", nargs="+", type=flags.bus, metavar="BUS", help="the buses to choose from")
    add("--costs", type=Path, metavar="FILE", help="a table of bus, cost and optionally group")
    add("--at-most", type=int, metavar="N", help="the most new meters in each group of --costs")
    flags.output_folder(parser)
    flags.file_format(parser)
    flags.plot(parser)

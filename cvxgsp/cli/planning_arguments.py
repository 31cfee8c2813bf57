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
        help="the number of new meters, or the money for them with --costs. Several budgets give "
        "a comparison, and 0 scores the --existing meters",
    )
    goal(
        "--accuracy",
        nargs="+",
        action="append",
        metavar="COLUMN=STD",
        help="find the cheapest plan whose standard deviations are within limits such as "
        "vm_pu=0.003 loading_percent=5. For PMUs, give observable. Repeat the flag to "
        "compare several accuracies",
    )
    add(
        "--model",
        choices=("dc", "ac", "3ph"),
        help="the linear DC approximation, a balanced AC grid, or each of three phases (default: "
        "dc, or 3ph for an OpenDSS circuit)",
    )
    flags.priors(parser)
    add(
        "--target",
        default="va_degree",
        metavar="COLUMN",
        help="the result column that a plan for a budget should make accurate (default: va_degree)",
    )
    add(
        "--spare",
        type=int,
        choices=(0, 1),
        default=0,
        help="with 1, the accuracy must hold even if any one meter fails (default: 0)",
    )
    add(
        "--bound",
        action="store_true",
        help="take the time to prove a tighter limit on how much better any plan could be",
    )
    add(
        "--time-limit",
        type=float,
        metavar="S",
        help="the most seconds to spend on proving a plan (default: 60, or 10 in a comparison)",
    )
    add(
        "--reference-bus",
        type=flags.bus,
        metavar="BUS",
        help="hold this bus at 0 degrees, in place of the slack bus",
    )
    add(
        "--method",
        choices=("relaxed", "greedy", "e-design", "random", "exact"),
        help="how to choose the buses; exact searches until the plan is proved best (default: "
        "relaxed)",
    )
    add("--compare", action="store_true", help="print a table that compares all the methods")
    add(
        "--plan",
        nargs="+",
        action="append",
        type=flags.bus,
        metavar="BUS",
        help="compare a plan of your own with the methods; repeat it for more",
    )
    add(
        "--criterion",
        choices=("a-optimal", "crb"),
        default="a-optimal",
        help="what to minimise: the sum of the variances (a-optimal, the default), or only the "
        "part that the meters' noise causes, as in the paper (crb)",
    )
    flags.meters(parser, for_planning=True)
    parser.add_argument(
        "--elements",
        nargs="+",
        type=flags.bus,
        metavar="LABEL",
        help="the buses, lines or transformers that the target or the accuracy covers",
    )
    add(
        "--mu",
        type=float,
        help="the weight of smoothness that the plan assumes for the angles (default: chosen "
        "from the grid's power flow)",
    )
    add(
        "--mu-magnitude",
        type=float,
        metavar="MU",
        help="in AC, the same weight for the voltage magnitudes",
    )
    add("--no-polish", action="store_true", help="do not improve the plan by swapping buses")
    add(
        "--existing",
        nargs="+",
        type=flags.bus,
        metavar="BUS",
        help="the buses that have a meter already, or one measurement file that lists those meters",
    )
    add(
        "--candidates",
        nargs="+",
        type=flags.bus,
        metavar="BUS",
        help="the buses that may get a new meter (default: all)",
    )
    add(
        "--costs",
        type=Path,
        metavar="FILE",
        help="a file with the cost of a meter at each bus, in the columns bus, cost and "
        "optionally group",
    )
    add(
        "--at-most",
        type=int,
        metavar="N",
        help="allow at most N new meters in each group of the --costs file",
    )
    flags.output_folder(parser)
    flags.file_format(parser)
    flags.plot(parser)

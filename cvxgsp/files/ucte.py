"""UCTE-DEF files, through pandapower's converter."""

from __future__ import annotations

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from cvxgsp.errors import InputError, listing, warn
from cvxgsp.files.text import decode

_POWERS = ["p_load", "q_load", "p_gen", "q_gen"]


def read_ucte(path: Path) -> Any:
    """The net, with each bus named by its node's code."""
    from pandapower.converter.ucte.from_ucte import from_ucte_dict
    from pandapower.converter.ucte.ucte_parser import UCTEParser

    rows = [row for row in decode(path).split("\n") if row.strip()]
    if "##N" not in map(str.strip, rows):
        raise InputError(f"{path} has no block of nodes, headed ##N; is it a UCTE-DEF file?")
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        # The parser reads the system's encoding, and takes a blank line for an element.
        (clean := Path(folder, "net.uct")).write_text("\n".join(["##C", *rows]), errors="replace")
        parser = UCTEParser(str(clean))
        parser.parse_file()
        blocks = parser.get_data()
        _prepare(path, blocks)
        net = from_ucte_dict(parser, slack_as_gen=False, clip_small_x_values=False)
    if len(blocks["TT"]):
        warn(
            f"the ##TT block of {path} is not read, so its transformers keep the impedances of "
            "##T and the even steps of ##R"
        )
    net.bus["geographical_name"], net.bus["name"] = net.bus.name, net.bus.pop("ucte_name")
    return net


def _prepare(path: Path, blocks: dict[str, pd.DataFrame]) -> None:
    """Mend or refuse what the converter would get wrong in silence."""
    nodes, lines = blocks["N"], blocks["L"]
    ends = pd.concat([blocks[name][end] for name in "LTR" for end in ("node1", "node2")])
    if len(unknown := ends[~ends.isin(nodes.node)].unique()):
        raise InputError(f"{path} names the node {listing(unknown)}, which ##N lacks; add it")
    if len(twice := nodes.node[nodes.node.duplicated()]):
        raise InputError(f"{path} has the node {listing(twice)} twice; give each its own code")
    # It drops a load or generator of which one power is blank.
    nodes[_POWERS] = nodes[_POWERS].fillna(0)
    # It makes impedances of equivalent lines and of series capacitors, and misreads their charging.
    lines["status"], lines["b"] = lines.status.replace({1: 0, 9: 8}), lines.b.fillna(0)
    if len(charged := lines.node1[(lines.x < 0) & (lines.b != 0)]):
        raise InputError(
            f"{path}: a line from {listing(charged)} has both a negative reactance and a "
            "susceptance, which pandapower misreads; make its series capacitor a line of its own"
        )

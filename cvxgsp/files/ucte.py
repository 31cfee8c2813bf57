"""UCTE-DEF files, through pandapower's converter."""

from __future__ import annotations

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp.errors import InputError, listing, warn
from cvxgsp.files.text import decode

_TRANSFORMER = ["node1", "node2", "order_code"]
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
        _keep_ratios(blocks)
        net = from_ucte_dict(parser, slack_as_gen=False, clip_small_x_values=False)
    _rate_unlimited(net.trafo, blocks["T"])
    _make_symmetrical(net.trafo, blocks)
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


def _keep_ratios(blocks: dict[str, pd.DataFrame]) -> None:
    """The converter makes an impedance of an untapped transformer with B = G = 0 within one level.

    A blank G counts as 0 too, but keeps it a transformer. Those come last, so that the others keep
    their labels.
    """
    rows = blocks["T"]
    taps = rows.merge(blocks["R"], "left", _TRANSFORMER)[["phase_reg_delta_u", "angle_reg_theta"]]
    is_lost = (rows.g == 0) & (rows.b == 0) & (rows.voltage1 != rows.voltage2)
    is_lost &= (rows.node1.str[6] == rows.node2.str[6]) & taps.isna().all(axis=1).to_numpy()
    rows = rows.assign(g=rows.g.mask(is_lost))
    blocks["T"] = pd.concat([rows[~is_lost], rows[is_lost]], ignore_index=True)


def _rate_unlimited(trafo: pd.DataFrame, rows: pd.DataFrame) -> None:
    """Without a current limit, the rated power is the limit. The converter makes up one for 0."""
    is_stated = trafo.sn_mva.isin(rows.s)
    trafo.loc[is_stated & ~(trafo.df > 0), "df"] = 1.0


def _make_symmetrical(trafo: pd.DataFrame, blocks: dict[str, pd.DataFrame]) -> None:
    """A shifter of type SYMM keeps the voltage's size, which pandapower's does only as "Ideal".

    Its angle is 2·arctan(n·δu / 2) at position n. The even step is exact at the file's position.
    """
    if trafo.empty:
        return
    rows = blocks["T"].merge(blocks["R"], "left", _TRANSFORMER)
    has_both = rows.filter(regex="^(phase|angle)_reg_(delta_u|theta|n|n2)$").notna().all(axis=1)
    second = trafo.index[trafo.tap2_pos.notna()]
    kinds = rows.angle_reg_type[has_both & rows.angle_reg_type.isin(["SYMM", "ASYM"])]
    shifters = {
        "tap": trafo.index[trafo.tap_changer_type == "Symmetrical"],
        "tap2": second[(kinds == "SYMM").to_numpy()],
    }
    for tap, labels in shifters.items():
        chosen = trafo.loc[labels, [f"{tap}_pos", f"{tap}_step_percent", f"{tap}_step_degree"]]
        position, percent, degrees = chosen.to_numpy(float).T
        steps = np.where(position == 0, 1, position)
        across = steps * percent / 100 * np.sin(np.radians(degrees))
        trafo.loc[labels, f"{tap}_step_degree"] = np.degrees(2 * np.arctan(across / 2)) / steps
        trafo.loc[labels, f"{tap}_step_percent"] = np.nan
        trafo.loc[labels, f"{tap}_changer_type"] = "Ideal"

"""The ports of a feeder's nodes, and how its loads and generators draw on them.

The ports of a bus are a tree that joins its conductors to earth, along as many legs as it can. A
load between two conductors then has a port of its own. The port that joins those to earth carries
no current, exactly, and that is what fixes the voltage of a neutral or of a floating delta.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp import assumptions
from cvxgsp._arrays import Array, scale_rows, take
from cvxgsp.errors import faults_error, listing
from cvxgsp.grid.draws import Draws
from cvxgsp.grid.elements import POWER_SIGN
from cvxgsp.grid.opendss.feeder import EARTH
from cvxgsp.grid.opendss.network import Network
from cvxgsp.grid.wiring import NEUTRAL, paths_to_earth

_MOST_POOLED = 300  # nodes, since the sum is a dense row
_OF_PLACES = ["table", "element", "label", "scaling", "is_link", "is_uneven"]


def working_legs(network: Network) -> pd.DataFrame:
    """Those that have a voltage, and those on dead buses. Each starts at a phase.

    They have the columns of `Wires.legs` and of `Draws.legs`.
    """
    legs = _with_ratings(network, _without_loose_stars(network))
    node = legs.node.to_numpy()
    other = legs.other.to_numpy()
    is_low = np.append(network.is_low, True)
    phase = np.append(network.phase, -1)
    is_backwards = ~is_low[other] & (is_low[node] | (phase[node] == (phase[other] + 1) % 3))
    legs["node"] = np.where(is_backwards, other, node)
    legs["other"] = np.where(is_backwards, node, other)
    legs["phase"] = phase[legs.node]
    legs["to_phase"] = phase[legs.other]

    is_live = take(network.is_live, legs.node.to_numpy(), False)
    is_whole = (legs.other == EARTH) | (is_live == network.is_live[legs.other])
    volts = np.abs(network.across(legs.node.to_numpy(), legs.other.to_numpy()) @ _nominal(network))
    is_working = is_whole & ~is_low[legs.node] & (volts > assumptions.NEUTRAL_LEVEL)
    _refuse_unplaced(network, legs[is_live & is_whole], is_working[is_live & is_whole])
    return legs[is_working & (legs.phase >= 0)].reset_index(drop=True)


class Ports(NamedTuple):
    """For each of the feeder's nodes. See `Nodes`."""

    parent: Array
    is_return: Array
    pool: Array


def choose_ports(network: Network, legs: pd.DataFrame) -> Ports:
    parent = _parents(network, legs)
    is_root = (parent == EARTH) & np.isin(np.arange(len(parent)), parent)
    is_root[legs.node[legs.other == EARTH]] = False
    return Ports(parent, is_root | network.is_low, _pools(network, legs, is_root & ~network.is_low))


def _pools(network: Network, legs: pd.DataFrame, is_root: Array) -> Array:
    """One port of each small floating part carries the currents of all its returns.

    Only that sum fixes the part's voltage to earth, through admittances so tiny that a solver could
    not find it among the single currents. A large part has the capacitance of its lines instead.
    """
    part = network.floating_part[network.feeder.wires.nodes.bus]
    is_pooled = is_root & (part >= 0) & network.is_live
    is_pooled &= ~np.isin(part, part[legs.node[legs.other == EARTH]])
    is_pooled &= np.bincount(part + 1)[part + 1] <= _MOST_POOLED
    roots = pd.Series(np.flatnonzero(is_pooled), part[is_pooled])
    first = roots.groupby(level=0).transform("first")
    pool = np.full(network.n_nodes, -1)
    pool[roots] = np.where(roots == first, -1, first)
    return pool


def _parents(network: Network, legs: pd.DataFrame) -> Array:
    """For each node, the node at the other end of its port, or `EARTH`."""
    parent = np.full(network.n_nodes, EARTH)
    is_earthed = network.is_low.copy()
    is_return = np.append(network.is_low, True)[legs.other]
    rank = np.select([legs.table == "ext_grid", legs.other != EARTH], [0, 1], 2)
    first = legs.assign(rank=rank)[is_return].sort_values("rank", kind="stable")
    first = first.drop_duplicates("node")
    parent[first.node] = first.other
    is_earthed[first.node] = True
    between = legs[~is_return].sort_values("phase", kind="stable")
    for _, at_bus in between.groupby("label"):
        waiting = list(zip(at_bus.node, at_bus.other, strict=True))
        while waiting:
            node, other = next((pair for pair in waiting if is_earthed[[*pair]].any()), waiting[0])
            waiting.remove((node, other))
            if not is_earthed[node]:
                parent[node] = other
            elif not is_earthed[other]:
                parent[other] = node
            is_earthed[[node, other]] = True

    # Where nothing else is earthed, even a meter's noise must not pass for a current to earth.
    bus = network.feeder.wires.nodes.bus
    is_loose = (parent == EARTH) & ~network.is_low & (network.phase >= 0) & network.is_live
    is_loose &= (network.floating_part[bus] >= 0) & ~np.isin(np.arange(len(bus)), first.node)
    loose = pd.Series(np.flatnonzero(is_loose), bus[is_loose])
    root = loose.groupby(level=0).transform("first")
    parent[loose] = np.where(loose == root, EARTH, root)
    return parent


def draws(network: Network, legs: pd.DataFrame, parent: Array) -> Draws:
    voltage = _nominal(network)
    across = network.across(legs.node.to_numpy(), legs.other.to_numpy())
    through = sp.csr_array(across @ paths_to_earth(parent))
    through.eliminate_zeros()
    of_ports = np.where(network.is_low, 1.0, voltage - take(voltage, parent, 0.0))
    falls = sp.coo_array(scale_rows(through, 1 / (across @ voltage)) @ sp.diags_array(of_ports))
    element = legs.groupby(["table", "element"], sort=False).ngroup().to_numpy()
    has_link = np.bincount(element, np.diff(through.indptr) > 1) > 0
    legs = legs.assign(is_link=has_link[element])

    keys = element[falls.row] * (NEUTRAL + 1) + network.phase[falls.col]
    keys, first, place = np.unique(keys, return_index=True, return_inverse=True)
    places = legs[_OF_PLACES].iloc[falls.row[first]].reset_index(drop=True)
    places["phase"] = keys % (NEUTRAL + 1)
    values = np.where(np.diff(through.indptr)[falls.row] > 1, falls.data, 1.0)
    mix = sp.csr_array((values, (place, falls.row)), (len(places), len(legs)))
    places["share"] = np.minimum(abs(mix) @ legs.share.to_numpy(), 1.0)
    return Draws(legs.drop(columns=["node", "other", "position"]), places, mix)


def _nominal(network: Network) -> Array:
    """The voltages at no load in p.u. A dead node has the usual one for its number."""
    usual = np.exp(-2j * np.pi / 3 * network.phase) * ~network.is_low
    return np.where(network.is_live, network.unloaded / network.base_volts, usual)


def _with_ratings(network: Network, legs: pd.DataFrame) -> pd.DataFrame:
    parts = []
    for table, own in legs.groupby("table", sort=False):
        rows = network.feeder[table].iloc[own.position]
        powers = POWER_SIGN[table] * rows[["p_mw", "q_mvar"]].to_numpy(float).T * own.share.values
        cells = {"element": rows.index, "label": rows.bus.values, "scaling": rows.scaling.values}
        parts.append(own.assign(**cells, p_mw=powers[0], q_mvar=powers[1]))
    legs = pd.concat(parts, ignore_index=True)
    return legs.assign(is_uneven=legs.share == 1)


def _without_loose_stars(network: Network) -> pd.DataFrame:
    """A wye whose star point touches nothing else acts as a delta."""
    wires = network.feeder.wires
    legs = wires.legs.copy()
    is_loose = (legs.other != EARTH) & ~legs.other.isin([*wires.pins.node, *network.source_nodes])
    faults = []
    for _, star in legs[is_loose].groupby("other"):
        elements = dict.fromkeys(zip(star.table, star.position, strict=True))
        if len(elements) > 1 and star.node.nunique() > 1:
            names = listing([network.feeder.name_of(*key) for key in elements])
            faults.append(f"{names} meet at a node that nothing else touches; earth that node")
        legs.loc[star.index, "other"] = np.roll(star.node.to_numpy(), -1)
    if faults:
        raise faults_error("the circuit", faults)
    return legs


def _refuse_unplaced(network: Network, legs: pd.DataFrame, is_working: pd.Series) -> None:
    """For the legs on live nodes."""
    is_returning = (legs.other == EARTH) | (legs.to_phase == NEUTRAL)
    is_hidden = (legs.phase < 0) | ((legs.to_phase < 0) & (legs.other != EARTH))
    # A voltage that is only induced, in a conductor that is open, stays below the rated one.
    across = network.across(legs.node.to_numpy(), legs.other.to_numpy()) @ network.unloaded
    is_fed = ~is_working & np.isclose(np.abs(across), legs.rated_volts, rtol=0.2, atol=0)
    problems = {
        "has a phase on a node above 3, or a neutral on one below 4; number the phases 1, 2 and "
        "3, and the neutral 4": is_working & is_hidden,
        "is a source between two phases or two buses; connect its Bus2 to earth or to the "
        "neutral": (legs.table == "ext_grid") & ~is_returning,
        "is on a bus whose voltage is far below its base; add its voltage to Set "
        "VoltageBases": is_fed,
    }
    faults = []
    for problem, is_faulty in problems.items():
        keys = dict.fromkeys(zip(legs.table[is_faulty], legs.position[is_faulty], strict=True))
        if keys:
            faults.append(f"{listing([network.feeder.name_of(*key) for key in keys])} {problem}")
    if faults:
        raise faults_error("the circuit", faults)

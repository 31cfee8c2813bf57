"""`within_ratings`: what each bus can draw, from the elements that stand on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp._checks import positive
from cvxgsp.errors import InputError, listing
from cvxgsp.grid import elements
from cvxgsp.grid.draws import Draws
from cvxgsp.grid.model import Grid, as_grid
from cvxgsp.measurements.kinds import Kind
from cvxgsp.own.state import State

_RATED_BY_SN = ("sgen", "gen", "storage")
_COMPENSATORS = ("svc", "ssc")
_TWO_WAY = ("storage", "ward", "xward", "dcline")
_EITHER_WAY = np.array([[-1.0], [1.0]])
_UNLIMITED = _EITHER_WAY * np.inf


def within_ratings(net: Any, margin: float = 1.0) -> RatedLimits:
    """A value for `constraints=`: each element's power lies between zero and its rating.

    Loads only consume, generators only supply, storage goes both ways, and a bus with no element
    draws nothing. Reactive power goes both ways. A slack is free.

    Args:
        net: The net whose tables hold the ratings. It needs the buses of the one estimated.
        margin: The ratings are multiplied by this. Limits that the net states, in columns such as
            `max_p_mw`, take the place of a rating and are not multiplied.

    >>> import cvxgsp, pandapower.networks as pn
    >>> net = pn.case33bw()
    >>> result = cvxgsp.estimate(net, cvxgsp.simulate(net, 4), constraints=within_ratings(net, 1.2))
    >>> bool(result.bus.p_mw[1:].between(-1e-6, 1.2 * net.load.p_mw.max() + 1e-6).all())
    True
    """
    if isinstance(net, State):
        raise InputError(
            "within_ratings needs the net: pass constraints=cvxgsp.within_ratings(net)"
        )
    return RatedLimits(as_grid(net), positive("margin", margin))


@dataclass(frozen=True)
class RatedLimits:
    """A function from a `State` to named constraints, which have an entry for each bus."""

    grid: Grid
    margin: float

    def __call__(self, state: State) -> dict[str, cp.Constraint]:
        if not isinstance(state, State):
            raise InputError(
                "within_ratings limits an estimate, not a plan; for place, give a prior"
            )
        grid = state._grid
        # Only a load to earth beside one to the neutral draws on a neutral's port.
        on_neutrals = (grid.injectors.bus >= len(grid.buses)).any()
        node = grid.node_of_conductor if on_neutrals else grid.circuit.node_of_bus
        low, high = self._by_bus(grid, node)
        kinds = {"p_mw": Kind.P} | ({"q_mvar": Kind.Q} if state._is_ac else {})
        powers = {name: state._at_ports(name, kind, node) for name, kind in kinds.items()}
        found = {}
        for (name, power), least, most in zip(powers.items(), low, high, strict=False):
            # Where an entry has no such limit, it reads 0 ≤ 1. So a position is that of a bus.
            if (fixed := least == most).any():
                found[f"{name} is zero"] = cp.multiply(fixed, power) == 0
            if (has := np.isfinite(least) & ~fixed).any():
                found[f"least {name}"] = cp.multiply(has, power) >= np.where(has, least, -1)
            if (has := np.isfinite(most) & ~fixed).any():
                found[f"greatest {name}"] = cp.multiply(has, power) <= np.where(has, most, 1)
        return found

    def _by_bus(self, grid: Grid, node: Array) -> Array:
        """The low and high ends, for P and Q, for each bus. A busbar's stand at its first bus."""
        net = self.grid.net
        if len(lacking := grid.net.bus.index.difference(net.bus.index)):
            raise InputError(
                f"within_ratings was given a net without bus {listing(lacking)}; give it the net "
                "that is estimated"
            )
        draws = self.grid.draws(by_phase=grid.phases > 1)
        draws = draws.of_legs(draws.legs.label.isin(grid.net.bus.index).to_numpy())
        rated = draws.members if grid.lists_legs else draws.legs.assign(is_link=False)
        ends = np.zeros((2, 2, len(rated)))
        for table, rows in rated.groupby("table").indices.items():
            ends[..., rows] = self._ends(str(table), rated.iloc[rows])
        ends = ends if grid.lists_legs else _on_ports(draws, ends)
        by_node = np.zeros((grid.n_nodes + 1, 2, 2))  # the last is for the dead
        np.add.at(by_node, grid.nodes_of(draws.members), ends.T)
        by_node[grid.references.angle_node] = by_node[-1] = [-np.inf, np.inf]
        is_first = np.isin(np.arange(len(node)), np.unique(node, return_index=True)[1])
        return by_node[np.where(is_first, node, -1)].T

    def _ends(self, table: str, members: pd.DataFrame) -> Array:
        """The same for elements of one table."""
        share = np.asarray(members.get("share", 1.0), float)
        columns = ["sn_mva", "min_p_mw", "min_q_mvar", "max_p_mw", "max_q_mvar"]
        stated = self.grid.net[table].reindex(index=members.element, columns=columns)
        stated = share * stated.apply(pd.to_numeric, errors="coerce").to_numpy(float).T
        if table == "gen" and not self._holds_reactive_limits:
            stated[[2, 4]] = np.nan
        scaling = np.fmax(np.abs(members.scaling.to_numpy(float)), 1.0)
        if (
            table == "load"
        ):  # one that depends on the voltage draws more than its rating above 1 p.u.
            rows = self.grid.net.load.loc[members.element].filter(like="const_")
            scaling *= np.where(rows.gt(0).any(axis=1), assumptions.HIGHEST_LEVEL**2, 1.0)
        own = scaling * members[["p_mw", "q_mvar"]].to_numpy(float).T
        ends = self.margin * _by_rating(table, members, own, stated[0])
        ends[:, 1, np.isnan(own[1])] = _UNLIMITED  # it holds a voltage
        if table == "dcline":
            ends[:, 0] = _EITHER_WAY * np.fmax(ends[1, 0], stated[3])
        else:
            # An element may be switched off, and the net's own power is always allowed.
            sign, allowed = elements.POWER_SIGN[table], np.nan_to_num(own)
            low, high = sign * stated[1:].reshape(2, 2, -1)[::sign]
            limits = np.array(
                [np.min([low, allowed, 0 * allowed], 0), np.max([high, allowed, 0 * allowed], 0)]
            )
            ends = np.where(np.isnan(limits), ends, limits)
        ends[..., np.isnan(own[0])] = _UNLIMITED[:, None]  # a slack
        return ends

    @cached_property
    def _holds_reactive_limits(self) -> bool:
        """Whether the gens' reactive limits hold in the net's own power flow.

        `runpp` ignores them unless it is told otherwise, and many published cases break them.
        """
        gen = self.grid.net.gen.reindex(columns=["min_q_mvar", "max_q_mvar", "in_service"])
        if gen.filter(like="q_mvar").isna().all(axis=None) or not self.grid.has_power_flow:
            return True
        q_mvar = self.grid.ac_power_flow.res_gen.q_mvar
        beyond = np.fmax(q_mvar - gen.max_q_mvar, gen.min_q_mvar - q_mvar)[gen.in_service]
        return not (beyond > 1e-6 * self.grid.base_mva).any()


def _on_ports(draws: Draws, ends: Array) -> Array:
    """From the ends of the legs' P and Q to those of the places.

    The way in which a link divides its power moves a little with the voltages.
    """
    falls = sp.coo_array(draws.mix)
    low, high = ends[..., falls.col]
    is_link = (np.bincount(falls.col) > 1)[falls.col]
    with np.errstate(invalid="ignore"):
        corners = np.array([p + 1j * q for p in (low[0], high[0]) for q in (low[1], high[1])])
        turned = falls.data * corners
    parts = np.array([turned.real, turned.imag])
    play = assumptions.LINK_PLAY * np.abs(corners).max(axis=0)
    of_links = np.array([parts.min(axis=1) - play, parts.max(axis=1) + play])
    of_links = np.where(np.isfinite(play), of_links, _UNLIMITED[:, None])
    on_ports = np.zeros((falls.shape[0], 2, 2))
    np.add.at(on_ports, falls.row, np.where(is_link, of_links, [low, high]).T)
    return on_ports.T


def _by_rating(table: str, members: pd.DataFrame, own: Array, sn_mva: Array) -> Array:
    """The low and high ends of consumption, for P and Q, from the net's `own` P and Q."""
    p_mw, q_mvar = np.nan_to_num(own)
    rating = np.fmax(np.abs(p_mw), sn_mva if table in _RATED_BY_SN else 0)
    size = np.fmax(np.hypot(p_mw, q_mvar), rating)
    # One phase of a house may be zero, and so is a compensator's P. Otherwise zero is unrated.
    whole = pd.Series(size).groupby(members.element.to_numpy()).transform("sum").to_numpy()
    is_rated = (whole > 0) | (table in _COMPENSATORS)
    rating, size, whole = np.where(is_rated, [rating, size, whole], np.inf)

    direction = np.where(p_mw != 0, np.sign(p_mw), elements.POWER_SIGN[table])
    active = np.sort([np.zeros(len(rating)), direction * rating], axis=0)
    reactive = _EITHER_WAY * np.maximum(np.abs(q_mvar), assumptions.REACTIVE_SHARE * rating)
    # A delta element can feed one phase from another.
    is_delta = np.asarray(members.get("is_link", False), bool)
    either_way = _EITHER_WAY * np.where(is_delta, whole, size)
    is_two_way = is_delta | (table in _TWO_WAY)
    return np.where(is_two_way, either_way[:, None], np.stack([active, reactive], axis=1))

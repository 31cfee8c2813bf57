"""`within_ratings`: what each bus can draw, from the elements that stand on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp._checks import positive
from cvxgsp.errors import InputError, listing
from cvxgsp.estimation.state import State
from cvxgsp.grid import elements
from cvxgsp.grid.model import Grid, as_grid

_GENERATORS = ("sgen", "gen", "asymmetric_sgen")
_TWO_WAY = ("storage", "ward", "xward", "dcline")
_EITHER_WAY = np.array([[-1.0], [1.0]])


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
    return RatedLimits(as_grid(net), positive("margin", margin))


@dataclass(frozen=True)
class RatedLimits:
    """A function from a `State` to named constraints, which have an entry for each bus."""

    grid: Grid
    margin: float

    def __call__(self, state: State) -> dict[str, cp.Constraint]:
        low, high = self._by_bus(state._grid)
        powers = {"p_mw": state.p_mw} | ({"q_mvar": state.q_mvar} if state._is_ac else {})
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

    def _by_bus(self, grid: Grid) -> Array:
        """The low and high ends, for P and Q, for each bus. A busbar's stand at its first bus."""
        net, node = self.grid.net, grid.circuit.node_of_bus
        if len(lacking := grid.net.bus.index.difference(net.bus.index)):
            raise InputError(
                f"within_ratings was given a net without bus {listing(lacking)}; give it the net "
                "that is estimated"
            )
        members = elements.injectors(net) if grid.phases == 1 else elements.phase_injectors(net)
        bus = grid.net.bus.index.get_indexer(net.bus.index[members.bus])
        at = np.where(bus < 0, -1, node[bus + len(grid.net.bus) * members.get("phase", 0)])
        by_node = np.zeros((grid.n_nodes + 1, 2, 2))  # the last is for the dead
        for table, rows in members.groupby("table").indices.items():
            ends = self._ends(str(table), members.iloc[rows], 1 / grid.phases)
            np.add.at(by_node, at[rows], ends.T)
        by_node[grid.references.angle_node] = by_node[-1] = [-np.inf, np.inf]
        is_first = np.isin(np.arange(len(node)), np.unique(node, return_index=True)[1])
        return by_node[np.where(is_first, node, -1)].T

    def _ends(self, table: str, members: pd.DataFrame, share: float) -> Array:
        """The same for elements of one table, as consumption. `share` is a phase's part of them."""
        rows = self.grid.net[table].loc[members.element]

        def stated(column: str) -> Array:
            values = pd.to_numeric(rows.get(column, np.nan), errors="coerce")
            return share * np.broadcast_to(np.asarray(values, float), len(rows))

        scaling = np.fmax(np.abs(members.scaling.to_numpy(float)), 1.0)
        p_mw, q_mvar = (scaling * members[name].to_numpy(float) for name in ("p_mw", "q_mvar"))
        size = np.hypot(p_mw, np.nan_to_num(q_mvar))
        if table in elements.ASYMMETRIC or table in ("svc", "ssc"):
            # Here a zero is a statement: a phase that the house lacks, or a compensator.
            is_rated = members.assign(size=size).groupby("element")["size"].transform("sum") > 0
            size = np.where(is_rated | (table in ("svc", "ssc")), size, np.inf)
        elif table in _GENERATORS or table == "storage":
            size = np.fmax(size, stated("sn_mva"))
            size = np.where(size > 0, size, np.inf)
        else:
            size = np.where(
                size > 0, size, np.where(stated("sn_mva") > 0, stated("sn_mva"), np.inf)
            )

        sign = elements.POWER_SIGN[table]
        if table in _TWO_WAY:
            active, reactive = _EITHER_WAY * size, _EITHER_WAY * size
        else:
            plate = np.fmax(np.abs(p_mw), stated("sn_mva") if table in ("sgen", "gen") else 0)
            rating = np.where(plate > 0, plate, size) * np.where(p_mw != 0, np.sign(p_mw), sign)
            active = np.sort([np.zeros(len(rows)), rating], axis=0)
            most = np.fmax(np.abs(q_mvar), assumptions.REACTIVE_SHARE * np.abs(rating))
            reactive = _EITHER_WAY * most
        if "is_delta" in members:  # it can feed one phase from another
            is_delta = members.is_delta.to_numpy(bool)
            whole = members.assign(size=size).groupby("element")["size"].transform("sum")
            active, reactive = np.where(
                is_delta, _EITHER_WAY * whole.to_numpy(), [active, reactive]
            )

        ends = self.margin * np.array([active, reactive])
        ends[1][:, np.isnan(q_mvar)] = _EITHER_WAY * np.inf  # it holds a voltage
        if table == "dcline":
            ends[0] = _EITHER_WAY * np.fmax(ends[0, 1], stated("max_p_mw"))
        elif table != "ext_grid":
            for k, (name, own) in enumerate({"p_mw": p_mw, "q_mvar": q_mvar}.items()):
                if table == "gen" and k == 1 and not self._holds_reactive_limits:
                    continue
                low, high = (sign * np.array([stated(f"min_{name}"), stated(f"max_{name}")]))[
                    ::sign
                ]
                # An element may be switched off, and the net's own power is always allowed.
                own = np.nan_to_num(own)
                low, high = (
                    np.minimum(low, np.minimum(own, 0)),
                    np.maximum(high, np.maximum(own, 0)),
                )
                ends[k] = np.where(np.isnan([low, high]), ends[k], [low, high])
        ends[:, :, np.isnan(p_mw)] = _EITHER_WAY * np.inf  # a slack
        return ends.swapaxes(0, 1)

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

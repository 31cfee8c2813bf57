"""How rough a state is: the yardstick for choosing ε."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.grid.model import Grid
from cvxgsp.grid.operating_point import Pair, ac_state, dc_state
from cvxgsp.measurements.models import Model, model_named
from cvxgsp.priors.known_state import KnownState


@keeps_warning_filters
def smoothness(net: Any, *, around: Any = None, model: str = "ac") -> Any:
    """The energies θᵀLθ and vᵀLv of the net's power flow: the yardstick for choosing epsilon.

    θ is in radians from the no-load profile, v is per unit, and L is per unit on `net.sn_mva`.

    Args:
        around: A known state to measure both from instead, as in `estimate`.
        model: "ac" or "3ph" for a pair (angle, magnitude). "dc" gives one number, the energy of
            the DC model's own state, which on cables is many times that of the AC angles.

    >>> import pandapower.networks as pn
    >>> round(smoothness(pn.case118()).angle, 2)
    6.82
    >>> round(smoothness(pn.case118(), model="dc"), 2)
    7.44
    """
    physics = model_named(model)
    grid = physics.grid(net)
    if not physics.is_ac:
        return energies(grid, physics, dc_state(grid), around).item()
    return Pair(*energies(grid, physics, np.concatenate(ac_state(grid)), around).tolist())


def energies(grid: Grid, model: Model, states: Array, around: Any) -> Array:
    """Those of the angles, and in AC of the magnitudes, for a state or each column of states."""
    centre = np.append(grid.no_load_angle, np.zeros(grid.n_nodes))[: len(states)]
    if around is not None:
        centre = KnownState(around).on(grid, model).state
    parts = np.split((states.T - centre).T, 1 + model.is_ac)
    return np.array([np.sum((grid.difference @ part) ** 2, axis=0) for part in parts])

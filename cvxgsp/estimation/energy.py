"""How smooth the net's own power flow is."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError
from cvxgsp.estimation.known_state import KnownState
from cvxgsp.grid.model import Grid
from cvxgsp.grid.operating_point import Pair, ac_state
from cvxgsp.measurements.models import Model, model_named


def smoothness(net: Any, *, around: Any = None, model: str = "ac") -> Pair[float]:
    """The energies θᵀLθ and vᵀLv of the net's power flow: the yardstick for choosing epsilon.

    θ is in radians from the no-load profile, v is per unit, and L is per unit on `net.sn_mva`.

    Args:
        around: A known state to measure both from instead, as in `estimate`.
        model: "ac", whose angle energy serves DC too, or "3ph".

    >>> import pandapower.networks as pn
    >>> round(smoothness(pn.case118()).angle, 2)
    6.82
    """
    if not (physics := model_named(model)).is_ac:
        raise InputError("smoothness is that of the AC power flow; its angle energy serves DC too")
    grid = physics.grid(net)
    return Pair(*energies(grid, physics, np.concatenate(ac_state(grid)), around).tolist())


def energies(grid: Grid, model: Model, states: Array, around: Any) -> Array:
    """Those of the angles and of the magnitudes, for a state or for each column of states."""
    centre = np.append(grid.no_load_angle, np.zeros(grid.n_nodes))
    if around is not None:
        centre = KnownState(around).on(grid, model).state
    parts = np.split((states.T - centre).T, 2)
    return np.array([np.sum((grid.difference @ part) ** 2, axis=0) for part in parts])

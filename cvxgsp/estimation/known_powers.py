"""Whether a known state's powers can be believed, judged by its voltages and by the net's ratings.

Arrays have a row for P, in AC one for Q, and a column for each node. `given` is what the table
says, with NaN where it is silent, and `implied` is what its voltages give on today's net.
"""

from __future__ import annotations

import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, listing, warn
from cvxgsp.grid.model import Grid
from cvxgsp.solvers.laplacian import solve_grounded

POWERS = ("p_mw", "q_mvar")
_MISTAKES = {
    -1.0: "has the opposite sign to what its voltages give; consumption is positive, as in res_bus",
    1e3: "is 1000 times what its voltages give; convert it from kW or kvar to MW or Mvar",
    1e6: "is a million times what its voltages give; convert it from W or var to MW or Mvar",
    1e-3: "is a thousandth of what its voltages give; give it in MW or Mvar",
}


def check_conventions(grid: Grid, given: Array, implied: Array) -> None:
    """Refuse another unit or sign that the voltages prove, and warn of a sign that they cannot."""
    for name, ours, theirs in zip(POWERS, given, implied, strict=False):
        factor = _factor_between(grid, ours, theirs)
        if factor in _MISTAKES:
            raise InputError(f"around: {name} {_MISTAKES[factor]}")
        known = grid.injectors
        rated = known[name].where(known.table == "load", np.nan)
        along = np.bincount(known.node, rated, grid.n_nodes) * ours
        if factor is None and np.sum(along < 0) > np.sum(along > 0):
            warn(
                f"around: {name} has the opposite sign to the ratings of most loads; check that "
                "consumption is positive, as in res_bus"
            )


def _factor_between(grid: Grid, given: Array, implied: Array) -> float | None:
    """Switching spoils the implied powers at a few nodes only, so a majority can decide. Rounding
    spoils them all, but averages out in the drops that they would cause."""
    has_power = np.abs(given) > 0
    drops = _drops(grid, np.array([np.where(np.isnan(given), implied, given), implied]))
    for factor in (*_MISTAKES, 1.0):
        agreeing = np.sum(_is_near(given, factor * implied))
        apart = np.linalg.norm(drops[0] - factor * drops[1])
        is_majority = agreeing > max(has_power.sum() / 2, 1)
        if is_majority or apart < assumptions.SAME_DROPS * np.linalg.norm(drops[0]):
            return factor
    return None


def without_marks(grid: Grid, given: Array, implied: Array) -> Array:
    """A mark for a missing value is far beyond a bus's ratings, and the voltages deny it."""
    known = grid.injectors
    size = np.hypot(known.p_mw, known.q_mvar.fillna(0)).where(known.table != "storage", np.inf)
    rated = np.bincount(known.node, size.fillna(np.inf), grid.n_nodes)
    if not (is_rated := np.isfinite(rated) & (rated > 0)).any():
        return given
    shares = np.nan_to_num(np.abs(given)) / np.where(rated > 0, rated, np.median(rated[is_rated]))
    usual = np.maximum(np.quantile(shares[:, is_rated], 0.5, axis=1, method="lower"), 1.0)
    is_mark = (shares > assumptions.MARK_SIZE * usual[:, None]) & ~_is_near(given, implied)
    for name, at_nodes, ours, theirs in zip(POWERS, is_mark, given, implied, strict=False):
        for node in np.flatnonzero(at_nodes):
            # Rounded voltages still bear a power out if they fit worse without it.
            alone = np.where(np.arange(grid.n_nodes) == node, ours, 0.0)
            own, misfit = _drops(grid, np.array([alone, np.nan_to_num(ours - theirs)]))
            at_nodes[node] = abs(own @ misfit) > own @ own / 2
        if at_nodes.any():
            buses = listing(grid.buses[grid.by_bus(at_nodes, False).astype(bool)].unique())
            warn(
                f"around: {name} at bus {buses} is far beyond its ratings, and the voltages do not "
                "bear it out, so it counts as missing; if it is right, correct the ratings"
            )
    return np.where(is_mark, np.nan, given)


def _drops(grid: Grid, powers: Array) -> Array:
    return solve_grounded(grid.laplacian, grid.references.angle_node, powers.T).T


def _is_near(given: Array, implied: Array) -> Array:
    return np.abs(given - implied) < assumptions.SAME_DROPS * np.abs(given)

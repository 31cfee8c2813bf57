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
from cvxgsp.measurements.magnitudes import OTHER_UNITS, is_mark, unit_advice
from cvxgsp.solvers.laplacian import solve_grounded

POWERS = ("p_mw", "q_mvar")


def check_conventions(grid: Grid, given: Array, implied: Array) -> None:
    """Refuse another unit or sign that the voltages prove, and warn of a sign that they cannot."""
    for name, ours, theirs in zip(POWERS, given, implied, strict=False):
        factor = _factor_between(grid, ours, theirs)
        if factor == -1:
            raise InputError(
                f"around: {name} has the opposite sign to what its voltages give; consumption is "
                "positive, as in res_bus"
            )
        if factor is not None and factor in OTHER_UNITS:
            raise InputError(
                f"around: {name} is {factor:.10g} times what its voltages give; the "
                + unit_advice(factor)
            )
        if factor is not None and not 0.5 < factor < 2:
            raise InputError(
                f"around: {name} is {factor:.3g} times what its voltages give; give powers in MW "
                "and Mvar, not energies"
            )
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

    def suits_most(factor: float) -> bool:
        is_near = has_power & _is_near(given, factor * implied)
        return bool(is_near.sum() > max(has_power.sum() / 2, 1))

    for factor in (-1.0, *OTHER_UNITS, 1.0):
        apart = np.linalg.norm(drops[0] - factor * drops[1])
        if suits_most(factor) or apart < assumptions.SAME_DROPS * np.linalg.norm(drops[0]):
            return factor
    ratios = (given / np.where(implied == 0, np.nan, implied))[has_power]
    usual = float(np.nanmedian(ratios)) if np.isfinite(ratios).sum() > 2 else np.nan
    return usual if suits_most(usual) else None


def before_switching(grid: Grid, given: Array, vm: Array) -> Array:
    """The Mvar of each node, mended where a shunt has clearly stood at another step.

    res_bus has only the sum of a bus's loads and shunts, but the loads keep their power factor.
    """
    known, shunts, reactive = grid.injectors, grid.net.shunt, given[1].copy()
    rated = known.groupby("node")[["p_mw", "q_mvar"]].sum().drop(known.node[known.table != "load"])
    nodes = grid.circuit.node_of_bus[grid.buses.get_indexer(shunts.bus)]
    for node, shunt in zip(nodes, shunts.itertuples(), strict=True):
        if node not in rated.index or not rated.p_mw[node] or shunt.max_step != shunt.max_step:
            continue
        steps = np.arange(int(shunt.max_step) + 1)
        gains = (shunt.step * shunt.in_service - steps) * shunt.q_mvar * vm[node] ** 2
        miss = reactive[node] - given[0, node] * rated.q_mvar[node] / rated.p_mw[node]
        best = np.abs(miss + gains).argmin()
        doubt = assumptions.POWER_FACTOR_DRIFT * abs(given[0, node])
        if abs(miss) > max(3 * abs(miss + gains[best]), doubt):
            reactive[node] += gains[best]
            warn(
                f"around: q_mvar at bus {shunt.bus} suggests that shunt {shunt.Index} stood at "
                f"step {best}, which is assumed; to say otherwise, add a column q_mvar_shunt"
            )
    return reactive


def without_marks(grid: Grid, given: Array, implied: Array) -> Array:
    """A mark for a missing value is far beyond a bus's ratings, and the voltages deny it."""
    known = grid.injectors
    size = np.hypot(known.p_mw, known.q_mvar.fillna(0)).where(known.table != "storage", np.inf)
    rated = np.bincount(known.node, size.fillna(np.inf), grid.n_nodes)
    if not (is_rated := np.isfinite(rated) & (rated > 0)).any():
        return given
    shares = np.nan_to_num(np.abs(given)) / np.where(rated > 0, rated, np.median(rated[is_rated]))
    usual = np.maximum(np.quantile(shares[:, is_rated], 0.5, axis=1, method="lower"), 1.0)
    marks = is_mark(shares, usual[:, None], is_suspect=~_is_near(given, implied))
    for name, at_nodes, ours, theirs in zip(POWERS, marks, given, implied, strict=False):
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
    return np.where(marks, np.nan, given)


def _drops(grid: Grid, powers: Array) -> Array:
    return solve_grounded(grid.laplacian, grid.references.angle_node, powers.T).T


def _is_near(given: Array, implied: Array) -> Array:
    return np.abs(given - implied) < assumptions.SAME_DROPS * np.abs(given)

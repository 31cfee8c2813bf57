"""Signs that readings or a state cannot be real. Each takes states as columns, for a series."""

from __future__ import annotations

import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.model import Grid
from cvxgsp.grid.tables import ResultTables
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.magnitudes import is_mark
from cvxgsp.priors.power_term import power_term

_ONE_WAY = ("load", "sgen", "gen", "motor", "asymmetric_load", "asymmetric_sgen")


def out_of_scale(problem: Problem) -> Array:
    """A flag per reading: whether it is far beyond anything that the net could carry."""
    grid, readings = problem.grid, problem.readings
    size = np.abs(readings.value)
    beyond_noise = size - 5 * readings.std
    # In per unit, |y| is the flow at a drop of one radian: more than any branch carries.
    capacity = np.tile(1 / np.abs(grid.circuit.impedance), 2)
    at_nodes = np.bincount(
        np.append(grid.circuit.from_node, grid.circuit.to_node), capacity, grid.n_nodes
    )
    strained = beyond_noise > np.append(at_nodes, capacity)[readings.place]
    strained |= is_mark(beyond_noise * grid.base_mva, grid.total_rating or np.inf, beyond_noise > 0)
    off_level = np.abs(readings.value - 1) > assumptions.WIDEST_SWING
    shifted = np.abs(readings.value - 1)[readings.kind == Kind.V] > assumptions.WIDEST_SHIFT
    off_level |= len(shifted) > 0 and shifted.all()
    return np.where(readings.kind == Kind.V, off_level, strained & (readings.kind <= Kind.I))


def off_level(problem: Problem, state: Array) -> Array:
    """Whether a voltage lies where no grid runs."""
    away = np.abs(state[problem.grid.n_nodes :] - 1)
    return np.any(away > assumptions.WIDEST_SWING, axis=0) | (
        2 * np.sum(away > assumptions.WIDEST_SHIFT, 0) > len(away)
    )


def is_steep(grid: Grid, state: Array) -> Array:
    deviation = state[: grid.n_nodes].T - grid.no_load_angle
    drops = deviation[..., grid.circuit.from_node] - deviation[..., grid.circuit.to_node]
    return np.sum(drops**2, axis=-1) > assumptions.STEEPEST_DROP**2 * drops.shape[-1]


def is_absurd(posterior: Posterior) -> bool:
    problem, state = posterior.problem, posterior.state
    return bool(is_steep(problem.grid, state) or off_level(problem, state))


def lowest_share(problem: Problem, x: Array) -> Array:
    """The lowest factor of a group that can only draw, or only supply; 0 if there is none."""
    term = power_term(problem)
    shares = {} if term is None else term.shares(x)
    one_way = [share for name, share in shares.items() if name.partition(":")[0] in _ONE_WAY]
    return np.min([0 * x[0], *one_way], axis=0)


def reversed_groups(posterior: Posterior) -> dict[str, float]:
    """The groups whose factor is negative beyond doubt."""
    term = power_term(posterior.problem)
    if term is None or lowest_share(posterior.problem, posterior.x) >= assumptions.LEAST_SHARE:
        return {}
    factors = term.factors(posterior.x, posterior.variances)
    assert factors is not None
    surely = factors.factor[factors.factor + 3 * factors.factor_std < assumptions.LEAST_SHARE]
    return {name: share for name, share in surely.items() if name.partition(":")[0] in _ONE_WAY}


def loads_generate(posterior: Posterior) -> bool:
    """Whether the nodes that hold nothing but loads together supply power."""
    known = posterior.problem.grid.injectors
    is_load = (known.table == "load") & (known.p_mw > 0)
    nodes = np.setdiff1d(known.node[is_load], known.node[~is_load])
    return bool(posterior.tables.port_power.real[nodes].sum() < 0)


def burden(grid: Grid, flow: Array) -> Array:
    """The highest loading, and Σ|z||S|², of branch flows in p.u. along the last axis."""
    loading = np.max(flow / grid.ratings.limit, axis=-1, initial=0)
    return np.array([loading, flow**2 @ np.abs(grid.circuit.impedance)])


def burden_at(problem: Problem, state: Array) -> Array:
    return burden(problem.grid, branch_flows(problem, state))


def branch_flows(problem: Problem, state: Array) -> Array:
    """The apparent power at each branch's from end, in p.u. along the last axis."""
    grid, power = problem.grid, tables_at(problem, state).power
    return np.abs(power[..., grid.n_nodes : grid.n_nodes + len(grid.susceptance)]) / grid.base_mva


def idle_loads(problem: Problem, state: Array) -> Array:
    """Whether each node's rated load is at about zero with no meter saying so, if most are."""
    grid, readings = problem.grid, problem.readings
    rated = np.maximum(grid.ratings.load, 0)
    drawn = tables_at(problem, state).port_power.real
    idle = np.abs(drawn) < assumptions.IDLE_SHARE * grid.base_mva * rated
    is_read = (readings.kind == Kind.P) & (readings.place < grid.n_nodes)
    idle[..., readings.place[is_read]] = False
    most = (2 * idle.sum(axis=-1) > np.count_nonzero(rated)) | (2 * (idle @ rated) > rated.sum())
    most &= most.any() and not problem.structure.coverage[0].determined.all()
    return idle & most[..., None]


def tables_at(problem: Problem, state: Array) -> ResultTables:
    angle, magnitude = problem.variables.split(state)
    return ResultTables(problem.grid, angle.T, None if magnitude is None else magnitude.T)

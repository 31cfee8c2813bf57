"""A start for plain AC WLS, worked out from the branch flows where nearly all are read.

From there one factorisation serves every step. From a flat start it takes two, and more steps.
"""

from __future__ import annotations

import numpy as np

from cvxgsp._arrays import Array, scale_rows
from cvxgsp.estimation.problem import Problem
from cvxgsp.measurements.table import Kind
from cvxgsp.solvers.laplacian import solve_grounded

_LEAST_READ = 0.9  # the share of branches
_STEEPEST = 0.7  # rad or p.u.; more comes of a wrong reading, or of noise on a weak branch
_UNREAD_WEIGHT = 1e-3


def start_from_flows(problem: Problem) -> Array:
    """The voltages that best match each branch's drop, or else the flat start."""
    grid, drop = problem.grid, _drops(problem)
    is_read = np.abs(drop) <= _STEEPEST
    if is_read.sum() < max(_LEAST_READ * len(drop), 1):
        return problem.start

    weight = np.where(is_read, 1.0, _UNREAD_WEIGHT)
    rows = scale_rows(grid.difference, weight)
    target = rows.T @ (weight * np.sqrt(np.abs(grid.susceptance)) * np.where(is_read, drop, 0))
    parts = np.column_stack([target.imag, target.real])
    turn, rise = solve_grounded(rows.T @ rows, grid.references.angle_node, parts).T
    angle, magnitude = problem.variables.split(problem.variables.flat)
    return problem.at(np.concatenate([angle + turn, magnitude * np.exp(rise)]))


def _drops(problem: Problem) -> Array:
    """log(V_from / V_to) for each branch, less its no-load value. NaN if no end has P and Q."""
    grid, readings, n_nodes = problem.grid, problem.readings, problem.grid.n_nodes
    read = np.full((len(Kind), len(grid.terminal_node)), np.nan)
    read[readings.kind, readings.terminal] = readings.value
    read[readings.kind[readings.totals], readings.terminal[readings.totals]] = np.nan
    magnitude = read[Kind.V, :n_nodes]
    magnitude = np.where(np.isnan(magnitude), problem.variables.flat[n_nodes:], magnitude)
    ends = grid.terminal_node[n_nodes:].reshape(2, -1)
    power = (read[Kind.P, n_nodes:] + 1j * read[Kind.Q, n_nodes:]).reshape(2, -1)
    own, across = grid.circuit.two_port[[0, 3]], grid.circuit.two_port[[1, 2]]
    no_load = grid.no_load_angle[ends]
    with np.errstate(all="ignore"):
        # At either end, conj(S) / |V|² = y_own + y_across · V_far / V.
        ratio = (power.conj() / magnitude[ends] ** 2 - own) / across
        rise = np.log(ratio * np.exp(1j * (no_load - no_load[::-1])))
    return np.where(np.isfinite(rise[0]), -rise[0], rise[1])

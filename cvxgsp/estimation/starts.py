"""Points from which the AC loop can set out."""

from __future__ import annotations

import numpy as np

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array, scale_rows, wrap
from cvxgsp.errors import SolveError
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.references import no_load_magnitudes
from cvxgsp.measurements.kinds import Kind
from cvxgsp.solvers.direct import DirectSolver
from cvxgsp.solvers.laplacian import solve_grounded


def from_no_load(problem: Problem, steps: int = 0) -> Array:
    """The state after up to this many full steps, with smoothness to hold a wide grid together.

    Currents have no derivative at no load, so with them there is always one step.
    """
    x = unloaded(problem)
    variables = problem.variables
    solver = DirectSolver()
    smooth = problem.as_least_squares().with_smoothness(mu=variables.typical_mu, epsilon=None)
    for count in range(max(steps, problem.has_currents)):
        try:
            step = solver.solve(smooth.linearise(x, unloaded=not count), final=False).step
        except SolveError:  # the loop may still manage from here
            break
        magnitude = variables.state(x + step)[problem.grid.n_nodes :]
        if np.abs(magnitude - 1).max() > assumptions.WILD_START:
            break
        x = x + step
        if np.abs(step[: len(variables.free)]).max() < assumptions.WIDE_STEP:
            break
    return x


def unloaded(problem: Problem) -> Array:
    """Flat magnitudes would drive a huge current through a transformer that is off its ratio."""
    if problem.variables.is_known:
        return problem.start.copy()
    grid = problem.grid
    magnitude = no_load_magnitudes(grid.circuit, np.abs(grid.susceptance), grid.references)
    return problem.at(np.concatenate([grid.no_load_angle, magnitude]))


def from_flows(problem: Problem) -> Array | None:
    """The voltages that best match each branch's drop, if nearly all the flows are read.

    From there one factorisation serves every step. From no load it takes two, and more steps.
    """
    grid, drop = problem.grid, _drops(problem)
    is_read = np.abs(drop) <= assumptions.WILD_START
    if problem.variables.is_known or is_read.sum() < max(tolerances.MOSTLY_READ * len(drop), 1):
        return None

    weight = np.where(is_read, 1.0, 1e-3)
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
    magnitude = read[Kind.V, :n_nodes] / grid.level
    magnitude = np.where(np.isnan(magnitude), problem.variables.flat[n_nodes:], magnitude)
    ends = np.array([grid.circuit.from_node, grid.circuit.to_node])
    at_ends = read[:, n_nodes : n_nodes + ends.size]
    power = (at_ends[Kind.P] + 1j * at_ends[Kind.Q]).reshape(2, -1)
    own, across = grid.circuit.two_port[[0, 3]], grid.circuit.two_port[[1, 2]]
    no_load = grid.no_load_angle[ends]
    with np.errstate(all="ignore"):
        # At either end, conj(S) / |V|² = y_own + y_across · V_far / V.
        ratio = (power.conj() / magnitude[ends] ** 2 - own) / across
        ratio = np.where(np.isfinite(ratio[0]), 1 / ratio[0], ratio[1])
        return np.log(np.abs(ratio)) + 1j * wrap(np.angle(ratio) - no_load[0] + no_load[1])

"""The way to an answer: starting points, and the one function that tries them in order."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array, scale_rows, wrap
from cvxgsp.errors import InputError, SolveError
from cvxgsp.estimation.loop import Loop
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.measurements.table import Kind
from cvxgsp.solvers.direct import DirectSolver
from cvxgsp.solvers.laplacian import solve_grounded


def solve(problem: Problem, loop: Loop, starts: Iterable[Array] = ()) -> Posterior:
    """Tune and minimise from each start in turn, and keep the first answer that a grid can have.

    The `starts` given come first, and then those of each term. If every answer has collapsed, the
    first is returned for the diagnostics to judge. If there is none, the first error is raised.
    """
    if not len(problem.start):
        raise InputError("every bus is a reference, so there is nothing to estimate; add a branch")
    if not problem.is_ac:
        return loop.minimise(*problem.tuned(problem.start))
    problem.smoothness.require_feasible(problem)
    collapsed, errors = [], []
    for start in chain(starts, *(term.starts(problem) for term in problem.terms)):
        try:
            found = loop.minimise(*problem.tuned(start))
        except SolveError as error:
            errors.append(error)
            continue
        if not _is_collapsed(found):
            return _among_rivals(problem, loop, found)
        collapsed.append(found)
    if not collapsed:
        raise errors[0]
    return collapsed[0]


def _is_collapsed(found: Posterior) -> bool:
    """Like a power flow, the problem has further solutions at very low voltages."""
    circuit = found.problem.grid.circuit
    angle, rise = np.split(found.state - found.problem.variables.flat, 2)
    widest = np.abs(angle[circuit.from_node] - angle[circuit.to_node]).max(initial=0)
    one, many = assumptions.COLLAPSE
    return bool(rise.min() < -one or np.mean(rise < -many) > 0.01 or widest > np.pi / 2)


def _among_rivals(problem: Problem, loop: Loop, found: Posterior) -> Posterior:
    """The minimum found, unless another fits clearly better. It keeps those that fit as well."""
    tuned = found.problem.as_least_squares()
    scout, minima = Loop(DirectSolver(), tolerances.ROUGH_STEP, tolerances.TRIAL_ITERATIONS), []
    for start in chain(*(term.rival_starts(found) for term in problem.terms)):
        with suppress(SolveError):
            minima.append(scout.minimise(tuned, start).x)
    if not minima:
        return found

    def misfit(x: Array) -> float:
        # Smoothness is left out, since it likes a reversed flow as well as any.
        return problem.fit(x) + np.sum(tuned.prior_residual(x) ** 2)

    minima.append(found.x)
    # A prior knows of directions, so there the better minimum wins by any clear margin.
    margin = assumptions.DECISIVE if problem.smoothness.is_alone else 1.0
    if misfit(best := min(minima, key=misfit)) < misfit(found.x) - margin:
        found = loop.minimise(*problem.tuned(best))
    limit = misfit(found.x) + assumptions.DECISIVE
    return replace(found, rivals=tuple(x for x in minima if misfit(x) < limit))


def from_no_load(problem: Problem, steps: int = 0) -> Array:
    """The state after up to this many full steps, with smoothness to hold a wide grid together.

    Currents have no derivative at no load, so with them there is always one step.
    """
    x, variables, solver = problem.start, problem.variables, DirectSolver()
    smooth = problem.as_least_squares().with_smoothness(mu=variables.typical_mu, epsilon=None)
    for count in range(max(steps, problem.has_currents)):
        step = solver.solve(smooth.linearise(x, unloaded=not count), final=False).step
        magnitude = variables.state(x + step)[problem.grid.n_nodes :]
        if np.abs(magnitude - 1).max() > assumptions.WILD_START:
            break
        x = x + step
        if np.abs(step[: len(variables.free)]).max() < assumptions.WIDE_STEP:
            break
    return x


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
    magnitude = read[Kind.V, :n_nodes]
    magnitude = np.where(np.isnan(magnitude), problem.variables.flat[n_nodes:], magnitude)
    ends = grid.terminal_node[n_nodes:].reshape(2, -1)
    power = (read[Kind.P, n_nodes:] + 1j * read[Kind.Q, n_nodes:]).reshape(2, -1)
    own, across = grid.circuit.two_port[[0, 3]], grid.circuit.two_port[[1, 2]]
    no_load = grid.no_load_angle[ends]
    with np.errstate(all="ignore"):
        # At either end, conj(S) / |V|² = y_own + y_across · V_far / V.
        ratio = (power.conj() / magnitude[ends] ** 2 - own) / across
        ratio = np.where(np.isfinite(ratio[0]), 1 / ratio[0], ratio[1])
        return np.log(np.abs(ratio)) + 1j * wrap(np.angle(ratio) - no_load[0] + no_load[1])

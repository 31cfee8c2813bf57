"""Choosing μ, and a forecast's deviations, by maximising the evidence.

Read ‖Dθ‖² as a Gaussian prior of precision μL. The evidence, the probability of the readings with
the state integrated out, is stationary where μ = γ / energy, and γ is the number of states that
the readings determine rather than the prior.
"""

from __future__ import annotations

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.estimation.loop import Loop
from cvxgsp.estimation.problem import Problem
from cvxgsp.measurements.table import Kind
from cvxgsp.solvers.covariance import Covariance
from cvxgsp.solvers.direct import DirectSolver
from cvxgsp.solvers.least_squares import LeastSquares
from cvxgsp.solvers.subproblem import Smoothing

_TYPICAL_DROP = 0.01  # rad or p.u. across a branch; only where the search starts
_EXACT_UP_TO = 1000  # variables; beyond, the rank stands in for γ
# Among this many variables some weakly held one always wanders, and no spread depends on it.
_WANDERING_FROM = 10_000
_SETTLED = 0.01  # relative change of every tuned value
# The spreads creep towards their values, so where a round is dear, a few rounds overshoot.
_LARGE_UPDATES, _OVERSHOOT = 5, 0.7
_WIDE, _WILD = 0.3, 0.7  # rad or p.u.
_MAX_UPDATES, _MAX_LINEARISATIONS = 30, 4


def typical_mu(problem: Problem) -> Array:
    """A penalty that suits an ordinary state, whatever the readings say."""
    energy = np.abs(problem.grid.susceptance).sum() * _TYPICAL_DROP**2
    return np.full(len(problem.variables.differences), problem.grid.n_nodes / max(energy, 1e-300))


def tune_mu(problem: Problem, x: Array, *, stay: bool = False) -> tuple[Array, Array]:
    """The evidence's μ, and a state to start from. With `stay`, it is linearised only at x."""
    mu = typical_mu(problem)
    limit, linear = 1e10 * mu, LeastSquares()
    for count in range(_MAX_LINEARISATIONS):
        sub, before = problem.linearise(x), mu
        for _ in range(_MAX_UPDATES):
            linear.use(sub, mu)
            energy = sub.energies(linear.minimise(1e-7)[0])
            gamma = _determined(problem, linear, mu)
            proposed = np.minimum(gamma / np.maximum(energy, 1e-300), limit)
            # Readings that say nothing would drive μ to infinity, and the error bars to zero.
            uninformed = (gamma < 0.1) | ((gamma < 1) & (proposed > mu))
            mu, previous = np.where(uninformed, mu, proposed), mu
            if np.allclose(mu, previous, rtol=_SETTLED, atol=0):
                break
        relinearised_in_vain = count and np.allclose(mu, before, rtol=5 * _SETTLED, atol=0)
        if not problem.is_ac or stay or relinearised_in_vain:
            break
        x = _rough_solve(problem, Smoothing(mu), x)
    return mu, x


def tune_deviations(
    problems: list[Problem], smoothing: Smoothing, starts: list[Array]
) -> list[Array]:
    """Fit one set of spreads to the priors of all the problems, in place. Returns states near."""
    # At no load the linearisation has no losses, and their absence would look like deviations.
    pairs = list(zip(problems, starts, strict=True))
    states = [
        _rough_solve(problem, smoothing, steadied(problem, x)) if problem.is_ac else x
        for problem, x in pairs
    ]
    terms = [problem.term for problem in problems if problem.term is not None]
    solvers = [DirectSolver() for _ in problems]
    is_large = len(states[0]) > _EXACT_UP_TO
    for count in range(_LARGE_UPDATES if is_large else _MAX_UPDATES):
        evidence = []
        for problem, term, x, solver in zip(problems, terms, states, solvers, strict=True):
            sub = problem.linearise(x)
            step = solver.solve(sub, smoothing, final=not is_large).step
            redundancy = 1 - Covariance(solver.linear).rough_variances(sub.priors.matrix)
            evidence.append(term.evidence(x + step, sub.priors(step), redundancy))
        before, variance = terms[0].variance, terms[0].towards(np.sum(evidence, axis=0))
        if is_large and count < _LARGE_UPDATES - 2:
            variance = variance * np.clip(variance / before, 0.25, 4.0) ** _OVERSHOOT
        for term in terms:
            term.tune(variance)
        if np.abs(np.log(variance / before)).max() < 10 * _SETTLED:
            break
    return states


def steadied(problem: Problem, x: Array) -> Array:
    """From no load, the first steps under a prior, with smoothness to hold a wide grid together."""
    solver, smoothing = DirectSolver(), Smoothing(typical_mu(problem))
    for _ in range(2 * (x is problem.start)):
        step = solver.solve(problem.linearise(x), smoothing, final=False).step
        if np.abs(problem.variables.state(x + step)[problem.grid.n_nodes :] - 1).max() > _WILD:
            break
        x = x + step
        if np.abs(step[: len(problem.variables.free)]).max() < _WIDE:
            break
    return x


def _rough_solve(problem: Problem, smoothing: Smoothing, x: Array) -> Array:
    tolerance = 1e-4 if len(x) <= _EXACT_UP_TO else 3e-3
    if problem.term is not None and len(x) > _WANDERING_FROM:
        tolerance = 1e-2
    return Loop(DirectSolver(), tolerance=tolerance).minimise(problem, smoothing, x).x


def _determined(problem: Problem, linear: LeastSquares, mu: Array) -> Array:
    """γ = n − μ tr(CL) for angles and for magnitudes, with n the states that L restrains."""
    grid = problem.grid
    on_angles = np.sum(problem.balances.kind == Kind.P)
    balances = np.array([on_angles, len(problem.balances.kind) - on_angles])[: len(mu)]
    if len(problem.start) > _EXACT_UP_TO:
        return np.array([part.rank for part in problem.structure.coverage]) - balances
    covariance = Covariance(linear)
    traces = np.array([covariance.variances(d).sum() for d in problem.variables.differences])
    return grid.n_nodes - len(grid.references.angle) - balances - mu * traces

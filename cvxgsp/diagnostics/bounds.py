"""Two faults of a stated ε: its answer follows the noise, or its two values are swapped."""

from __future__ import annotations

import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp.diagnostics.error_bars import second_opinion
from cvxgsp.diagnostics.symptoms import burden_at, tables_at
from cvxgsp.errors import SolveError
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.quantities import Quantities, Quantity
from cvxgsp.estimation.smoothness import energies
from cvxgsp.grid.operating_point import ac_state
from cvxgsp.measurements.table import Kind
from cvxgsp.modelling.estimator import Estimator


def follows_noise(estimator: Estimator, posterior: Posterior) -> str:
    """A doubt if the flows are expected to be clearly worse than the default's, or else "".

    A true bound leaves room for drops that only voltmeters' noise asks for, and on short lines
    those are large flows. The estimate that knows the ratings stands in for the truth.
    """
    problem = posterior.problem
    if problem.smoothness.is_auto or not problem.smoothness.is_alone:
        return ""
    if not _is_far_rougher_than_chosen(posterior):
        return ""
    default = estimator.unstated(problem, None)
    if default is None or not default.fits():
        return ""
    judge = second_opinion(estimator.unsmoothed(), default) or default
    ours, theirs, truth = (
        _line_powers(found.problem).values(found.x) for found in (posterior, default, judge)
    )
    errors = np.array([_squares(ours - truth), _squares(theirs - truth)])
    if errors[0] > assumptions.NOISY_FLOWS**2 * errors[1]:  # the judge's own error only lowers it
        errors += judge.variances(_line_powers(judge.problem).linearise(judge.x).matrix).sum()
    ratio = np.sqrt(errors[0] / (errors[1] + 1e-300))
    loading, *others = (burden_at(problem, found.state)[0] for found in (posterior, default, judge))
    if others[1] <= 1 < loading and loading > assumptions.NOISY_FLOWS * max(others):
        effect = f"give a loading of {loading:.0%} where the ratings suggest {others[1]:.0%}"
    elif ratio > assumptions.NOISY_FLOWS:
        effect = f"have about {ratio:.1f} times the error of the default estimate's"
    else:
        return ""
    cause = (
        "mu is much too small"
        if estimator.epsilon is None
        else "even a true epsilon is much too large"
    )
    return (
        f"the flows follow the meters' noise, and {effect}; {cause} to prevent that, so pass "
        "mu='auto' (--mu auto), and state limits with constraints=cvxgsp.within_ratings(net) "
        "(--within-ratings)"
    )


def swapped(problem: Problem, posterior: Posterior | None) -> str:
    """A hint if the bounds would suit the net's own power flow only the other way round, or ""."""
    epsilon, grid = problem.smoothness.epsilon, problem.grid
    if epsilon is None or not problem.is_ac or problem.variables.is_known:
        return ""
    if posterior is not None and not posterior.is_bound:
        energy = problem.smoothness.energies(posterior.x)
        if energy.argmax() == epsilon.argmax():  # which spares most estimates the power flow
            return ""
    if not grid.has_power_flow:
        return ""
    own = energies(grid, problem.variables.model, np.concatenate(ac_state(grid)), None)
    least = assumptions.SWAPPED_SHARE * own
    if (epsilon >= least).all() or (epsilon[::-1] < least).any():
        return ""
    return (
        f"the two values of epsilon may be swapped: the order is (angle, magnitude), and the net's "
        f"own power flow has ({own[0]:.3g}, {own[1]:.3g})"
    )


def _is_far_rougher_than_chosen(posterior: Posterior) -> bool:
    """A quick look at whether μ from the readings would give a smoother, and another, state."""
    problem, smoothness = posterior.problem, posterior.problem.smoothness
    energy, most_gamma = smoothness.energies(posterior.x), len(problem.readings.value)
    if (posterior.solution.mu * energy >= most_gamma).all():
        return False
    try:
        x = smoothness.as_chosen(problem, posterior.x)
    except SolveError:
        return True
    ours, theirs = posterior.tables.power, tables_at(problem, problem.variables.state(x)).power
    is_other = _squares(ours - theirs) > assumptions.SAME_FLOWS**2 * _squares(theirs)
    return is_other and bool((energy > smoothness.energies(x)).any())


def _line_powers(problem: Problem) -> Quantities:
    """The active power into each line, or into each branch of a net that has no lines."""
    grid = problem.grid
    terminal = grid.circuit.ends["line", "from"].terminal
    if not (terminal >= 0).any():
        terminal = grid.n_nodes + np.arange(len(grid.susceptance))
    return Quantities(problem.variables, [Quantity("line", "p_from_mw", Kind.P, terminal)])


def _squares(values: Array) -> float:
    return float(np.sum(np.abs(values) ** 2))

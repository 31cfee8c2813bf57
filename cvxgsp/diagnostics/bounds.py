"""Two faults of a stated ε: its answer follows the noise, or its two values are swapped."""

from __future__ import annotations

import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp.diagnostics.doubt import Doubt
from cvxgsp.diagnostics.review import Review
from cvxgsp.diagnostics.symptoms import burden_at, tables_at
from cvxgsp.errors import SolveError
from cvxgsp.estimation.loop import rough_loop
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.quantities import Quantities, Quantity
from cvxgsp.estimation.tuning import settled
from cvxgsp.grid.operating_point import ac_state
from cvxgsp.measurements.kinds import Kind
from cvxgsp.priors.energies import energies
from cvxgsp.solvers.direct import DirectSolver


def follows_noise(review: Review) -> Doubt | None:
    """A doubt if the flows are expected to be clearly worse than the default's.

    A true bound leaves room for drops that only voltmeters' noise asks for, and on short lines
    those are large flows. The reference estimate stands in for the truth.
    """
    posterior = review.posterior
    problem = review.problem
    if problem.smoothness.is_auto or not problem.smoothness.is_alone:
        return None
    default = _smoother_default(posterior)
    if default is None or not default.fits():
        return None
    judge = review.reference or default
    ours, theirs, truth = (
        _line_powers(one.problem).values(one.x) for one in (posterior, default, judge)
    )
    errors = np.array([_squares(ours - truth), _squares(theirs - truth)])
    if errors[0] > assumptions.NOISY_FLOWS**2 * errors[1]:  # the judge's own error only lowers it
        errors += judge.variances(_line_powers(judge.problem).linearise(judge.x).matrix).sum()
    ratio = np.sqrt(errors[0] / (errors[1] + 1e-300))
    loading, *others = (burden_at(problem, one.state)[0] for one in (posterior, default, judge))
    # A peak that is merely high matters if it is an overload, and otherwise if it is far too high.
    most = assumptions.NOISY_FLOWS if others[1] <= 1 < loading else assumptions.NOISY_PEAK
    if loading > most * max(others):
        effect = f"give a loading of {loading:.0%} where the ratings suggest {others[1]:.0%}"
    elif ratio > assumptions.NOISY_FLOWS:
        effect = f"have about {ratio:.1f} times the error of the default estimate's"
    else:
        return None
    is_mu = problem.smoothness.epsilon is None
    cause = "mu is much too small" if is_mu else "even a true epsilon is much too large"
    return Doubt(
        f"the flows follow the meters' noise, and {effect}",
        f"{cause} to prevent that, so pass mu='auto' (--mu auto), and state limits with "
        "constraints=cvxgsp.within_ratings(net) (--within-ratings)",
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


def _smoother_default(posterior: Posterior) -> Posterior | None:
    """The default estimate, a few steps from this one, if it is smoother and clearly differs."""
    problem = posterior.problem.as_least_squares()
    energy = problem.smoothness.energies(posterior.x)
    most_gamma = len(problem.readings.value)
    if (posterior.solution.mu * energy >= most_gamma).all():
        return None
    sub = problem.linearise(posterior.x, damped=True)
    solver = DirectSolver()
    try:
        chosen = settled(problem.smoothness.from_scratch(), sub, posterior.x, solver)
        solution = solver.solve(chosen.added_to(sub, posterior.x), final=False)
        problem = problem.with_smoothness(mu=chosen.mu, epsilon=None, is_auto=True)
        x = posterior.x + solution.step
        if (energy <= problem.smoothness.energies(x)).all():
            return None
        theirs = tables_at(problem, problem.variables.state(x)).power
        if _squares(posterior.tables.power - theirs) <= assumptions.SAME_FLOWS**2 * _squares(
            theirs
        ):
            return None
        return Posterior(problem, *rough_loop(solver, x).minimise(problem, x))
    except SolveError:
        return None


def _line_powers(problem: Problem) -> Quantities:
    """The active power into each line, or into each branch of a net that has no lines."""
    grid = problem.grid
    terminal = grid.circuit.ends["line", "from"].terminal
    if not (terminal >= 0).any():
        terminal = grid.n_nodes + np.arange(len(grid.susceptance))
    return Quantities(problem.variables, [Quantity("line", "p_from_mw", Kind.P, terminal)])


def _squares(values: Array) -> float:
    return float(np.sum(np.abs(values) ** 2))

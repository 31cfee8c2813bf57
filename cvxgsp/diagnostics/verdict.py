"""Whether an estimate is plausible and, if not, the likely cause and the remedy."""

from __future__ import annotations

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.diagnostics import symptoms
from cvxgsp.diagnostics.second_opinion import with_prior
from cvxgsp.errors import listing
from cvxgsp.estimation.estimator import Estimator
from cvxgsp.estimation.posterior import Posterior, noise_explains
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.operating_point import ac_state

POOR_FIT = "the fit is too large for noise alone"
OFF_LEVEL = "some voltages are further from 1 p.u. than any grid's; check the readings' units"
_STRAY = 5.0  # deviations
# How many times the net's own highest loading and energy a state may have before it is looked at.
_LOADING, _ENERGY = 3.0, 4.0
_LOADING_UNSTATED = 10.0  # where the data chose the smoothing


def doubt(estimator: Estimator, posterior: Posterior) -> str:
    """Why the estimate cannot be trusted, as "symptom; remedy", or "" if it is plausible."""
    problem = posterior.problem
    if not posterior.fits():
        return _poor_fit(estimator, posterior)
    if symptoms.off_level(problem, posterior.state):
        return OFF_LEVEL
    if symptoms.is_absurd(posterior) and symptoms.out_of_scale(problem).any():
        return "the flows are beyond any that this net could carry; check the readings' units"
    if groups := symptoms.reversed_groups(posterior):
        factors = listing([f"{name} at {share:.2f}" for name, share in groups.items()])
        return (
            f"ratings have a negative factor ({factors}); check the signs of readings and ratings"
        )
    if excess(estimator, problem, posterior.state) > 1 and (
        found := _overload(estimator, posterior)
    ):
        return found
    return "" if _is_stated(estimator) else idle_remark(estimator, posterior)


def worth_a_look(estimator: Estimator, problem: Problem, x: Array, chi_square: Array) -> Array:
    """For each column of x, False where `doubt` would find nothing, apart from an `excess`."""
    state = problem.variables.state(x)
    odd = ~noise_explains(chi_square, len(problem.readings.value))
    odd |= symptoms.off_level(problem, state) | symptoms.is_steep(problem.grid, state)
    if estimator.prior is not None:
        odd |= symptoms.lowest_share(problem, x) < symptoms.LEAST_SHARE
    elif not _is_stated(estimator):
        odd |= symptoms.idle_loads(problem, state)[0] > 0
    return odd


def idle_remark(estimator: Estimator, posterior: Posterior) -> str:
    if estimator.prior is not None or estimator.around is not None or _is_plain(estimator):
        return ""
    idle, total = symptoms.idle_loads(posterior.problem, posterior.state)
    if not idle:
        return ""
    return (
        f"smoothness leaves {idle} of the {total} buses with a rated load at about zero; "
        "use the ratings with prior=cvxgsp.LoadForecast(net) (--forecast)"
    )


def excess(estimator: Estimator, problem: Problem, state: Array) -> Array:
    """For each column, above 1 if the flows are so far beyond the net's own as to need a look."""
    if _is_plain(estimator):
        return np.zeros(state.shape[1:])
    own = symptoms.burden(problem.grid, problem.grid.ratings.flow)
    return _excess(estimator, symptoms.burden_at(problem, state), own)


def _excess(estimator: Estimator, burden: Array, own: Array) -> Array:
    if _is_stated(estimator):
        loading, energy = max(_LOADING * own[0], 1.0), _ENERGY * own[1] or np.inf
        return np.maximum(burden[0] / loading, burden[1] / energy)
    return burden[0] / (max(_LOADING_UNSTATED * own[0], 5.0) if own[0] else np.inf)


def _overload(estimator: Estimator, posterior: Posterior) -> str:
    problem, grid = posterior.problem, posterior.problem.grid
    burden = symptoms.burden_at(problem, posterior.state)
    own = symptoms.burden(grid, grid.ratings.flow)
    if problem.is_ac and grid.has_power_flow:
        own = np.maximum(own, symptoms.burden_at(problem, np.concatenate(ac_state(grid))))
    if _excess(estimator, burden, own) <= 1:
        return ""
    symptom = f"the highest loading is {burden[0]:.0%}, against {own[0]:.0%} in the net itself"
    if burden[0] <= 1 and own[1]:
        symptom = f"the flows' energy is {burden[1] / own[1]:.0f} times the net's own"
    if not _is_stated(estimator):
        return f"{symptom}; check the units of the readings, and the net's ratings"
    # A real overload stays when the data choose the smoothing. One that fits noise goes.
    other = with_prior(estimator, problem, estimator.prior)
    if (
        other is None
        or not other.fits()
        or (burden < [2, 3] * symptoms.burden_at(problem, other.state)).all()
    ):
        return ""
    cause = (
        "mu is much too small: raise"
        if estimator.epsilon is None
        else "epsilon is much too large: lower"
    )
    return f"{symptom}; {cause} it, or leave it out for the data to choose"


def _poor_fit(estimator: Estimator, posterior: Posterior) -> str:
    sizes, readings = np.abs(posterior.residual), posterior.problem.readings
    worst = np.argsort(-sizes)[: max(np.sum(sizes > _STRAY), 1)]
    symptom = f"{POOR_FIT}, most of all in row {listing(readings.labels(worst), 3)}"
    if estimator.loss != "squares" and noise_explains(
        np.sum(np.delete(sizes, worst) ** 2), len(sizes)
    ):
        return f"{symptom}; the {estimator.loss} loss has set that aside, but check the meters"
    remedy = (
        "look for a bad reading with find_bad_data (--drop-bad-data), and for a wrong tap or "
        "switch with find_model_errors (--find-model-errors)"
    )
    if estimator.epsilon is not None and posterior.outcome.solution.active.any():
        remedy = f"epsilon binds, so raise it, or else {remedy}"
    elif estimator.constraints is not None:
        remedy = f"relax the constraints, or else {remedy}"
    elif estimator.mu is not None and not _is_plain(estimator):
        remedy = f"lower mu, or else {remedy}"
    return f"{symptom}; {remedy}"


def _is_stated(estimator: Estimator) -> bool:
    return estimator.epsilon is not None or estimator.mu is not None


def _is_plain(estimator: Estimator) -> bool:
    return estimator.mu is not None and not np.any(estimator.mu) and estimator.prior is None


def warning(found: str, hints: list[str]) -> str:
    """A doubt in full. A hint, which has been tried, takes the place of the general remedy."""
    return f"the estimate is implausible; {hints[0] if hints else found}"

"""Whether an estimate is plausible and, if not, the likely cause and the remedy.

The cautions at the end are about what the readings cannot tell, however well they fit.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp.diagnostics import bounds, limits, symptoms
from cvxgsp.errors import listing
from cvxgsp.estimation.posterior import Posterior, noise_explains
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.elements import SHIFT_NOTE, SHIFTED
from cvxgsp.grid.operating_point import ac_state
from cvxgsp.measurements.table import Kind
from cvxgsp.modelling.estimator import Estimator

POOR_FIT = "the fit is too large for noise alone"
OFF_LEVEL = "some voltages are further from 1 p.u. than any grid's; check the readings' units"


def doubt(estimator: Estimator, posterior: Posterior) -> str:
    """Why the estimate cannot be trusted, as "symptom; remedy", or "" if it is plausible."""
    problem = posterior.problem
    if found := limits.contradiction(estimator, posterior):
        return found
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
    smoothness, is_heavy = problem.smoothness, excess(problem, posterior.state) > 1
    if smoothness.epsilon is not None or (smoothness.is_stated and is_heavy):
        return bounds.follows_noise(estimator, posterior)
    if is_heavy and (found := _overload(posterior)):
        return found
    return "" if smoothness.is_stated or estimator.is_constrained else idle_remark(posterior)


def worth_a_look(problem: Problem, x: Array, chi_square: Array) -> Array:
    """For each column of x, False where `doubt` would find nothing, apart from an `excess`."""
    state = problem.variables.state(x)
    odd = ~noise_explains(chi_square, len(problem.readings.value))
    odd |= symptoms.off_level(problem, state) | symptoms.is_steep(problem.grid, state)
    odd |= symptoms.lowest_share(problem, x) < assumptions.LEAST_SHARE
    if _rests_on_no_load(problem) and not problem.smoothness.is_stated:
        odd |= symptoms.idle_loads(problem, state)[0] > 0
    return odd


def _rests_on_no_load(problem: Problem) -> bool:
    smoothness = problem.smoothness
    return smoothness.is_alone and not smoothness.is_idle and not problem.variables.is_known


def idle_remark(posterior: Posterior) -> str:
    if not _rests_on_no_load(posterior.problem):
        return ""
    idle, total = symptoms.idle_loads(posterior.problem, posterior.state)
    if not idle:
        return ""
    places = "buses" if posterior.problem.grid.phases == 1 else "phases of buses"
    return (
        f"smoothness leaves {idle} of the {total} {places} with a rated load at about zero; "
        "use the ratings with prior=cvxgsp.LoadForecast(net) (--forecast)"
    )


def excess(problem: Problem, state: Array) -> Array:
    """For each column, above 1 if the flows are so far beyond the net's own as to need a look."""
    if problem.smoothness.is_idle and problem.smoothness.is_alone:
        return np.zeros(state.shape[1:])
    own = symptoms.burden(problem.grid, problem.grid.ratings.flow)
    loading, energy = symptoms.burden_at(problem, state)
    if not problem.smoothness.is_stated:
        return loading / _absurd_loading(own[0])
    most = assumptions.STATED_EXCESS * own
    return np.maximum(loading / max(most[0], 1.0), energy / (most[1] or np.inf))


def _absurd_loading(own: float) -> float:
    return max(assumptions.EXCESS_LOADING * own, 5.0) if own else np.inf


def _overload(posterior: Posterior) -> str:
    problem, grid = posterior.problem, posterior.problem.grid
    loading = symptoms.burden_at(problem, posterior.state)[0]
    own = symptoms.burden(grid, grid.ratings.flow)[0]
    if problem.is_ac and grid.has_power_flow:
        own = max(own, symptoms.burden_at(problem, np.concatenate(ac_state(grid)))[0])
    if loading <= _absurd_loading(own):
        return ""
    return (
        f"the highest loading is {loading:.0%}, against {own:.0%} in the net itself; check the "
        "units of the readings, and the net's ratings"
    )


def _poor_fit(estimator: Estimator, posterior: Posterior) -> str:
    sizes, readings = np.abs(posterior.residual), posterior.problem.readings
    worst = np.argsort(-sizes)[: max(np.sum(sizes > assumptions.STRAY), 1)]
    symptom = f"{POOR_FIT}, most of all in row {listing(readings.labels(worst), 3)}"
    if estimator.loss != "squares" and noise_explains(
        np.sum(np.delete(sizes, worst) ** 2), len(sizes)
    ):
        return f"{symptom}; the {estimator.loss} loss has set that aside, but check the meters"
    remedy = (
        "look for a bad reading with find_bad_data (--drop-bad-data), and for a wrong tap, "
        "switch or phase with find_model_errors (--find-model-errors)"
    )
    if posterior.is_bound:
        remedy = f"epsilon binds, so raise it, or else {remedy}"
    elif estimator.is_constrained:
        remedy = f"relax the constraints, or else {remedy}"
    elif posterior.problem.smoothness.is_stated and estimator.epsilon is None:
        remedy = f"lower mu, or else {remedy}"
    return f"{symptom}; {remedy}"


def warning(found: str, hints: list[str]) -> str:
    """A doubt in full. A hint, which has been tried, takes the place of the general remedy."""
    return f"the estimate is implausible; {hints[0] if hints else found}"


def cautions_of_meters(estimator: Estimator, problem: Problem) -> list[str]:
    """Those that hold whatever the values are."""
    found = []
    if problem.grid.unbalanced_share > assumptions.UNBALANCED_SHARE:
        found.append(
            "the net has unbalanced loads, and a balanced estimate gives only the mean of the "
            "phases, which single phases may be far from; use model='3ph' (--model 3ph)"
        )
    if problem.grid.phases == 1 and (problem.readings.meters.phase >= 0).any():
        found.append(
            "the table has readings of single phases, which a balanced model takes for readings "
            "of all three; use model='3ph' (--model 3ph), or add up each meter's powers"
        )
    if estimator.angle_reference is None and len(problem.structure.unchecked_clocks):
        found.append(
            "no reading ties the va readings to the slack, so an offset in them would go unseen. "
            "If they refer to a clock, as a PMU's do, pass angle_reference='readings' "
            "(--angle-reference readings); if to the slack, say so with 'slack'"
        )
    if _may_be_file_numbers(problem):
        found.append(f"the readings may be one bus off: {SHIFT_NOTE}")
    return found


def cautions_of_terms(problem: Problem) -> list[str]:
    """Those that the terms' tuning shows."""
    return [text for term in problem.terms for text in term.cautions(problem)]


def _may_be_file_numbers(problem: Problem) -> bool:
    grid, meters = problem.grid, problem.readings.meters
    if not grid.net.get(SHIFTED) or meters.table.attrs.get("simulated"):
        return False
    at_bus = meters.table.element[(meters.bus >= 0) & (meters.injector < 0)]
    numbers = pd.to_numeric(at_bus, errors="coerce").dropna()
    return len(numbers) > 0 and bool((numbers - 1).isin(grid.buses).all())


def unknown_directions(posterior: Posterior) -> list[str]:
    """Whether a state with reversed flows fits as well."""
    problem, readings = posterior.problem, posterior.problem.readings
    if not posterior.rivals or not len(lone := problem.structure.lone_ammeters(0)):
        return []
    active = problem.variables.function_of(np.full(len(lone), Kind.P), readings.terminal[lone])
    ours, noise = active.values(posterior.state), 3 * readings.std[lone]
    theirs = np.array([active.values(problem.variables.state(x)) for x in posterior.rivals])
    flips = ((ours * theirs < 0) & (np.abs(ours - theirs) > np.maximum(noise, np.abs(ours)))).any(
        axis=0
    )
    if not flips.any():
        return []
    return [
        f"the direction of the flow is not determined at the ammeters in row "
        f"{listing(readings.labels(lone[flips]))}, so it follows the net's own power flow; a p "
        "reading there would settle it"
    ]

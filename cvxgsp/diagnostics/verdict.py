"""Whether an estimate is plausible and, if not, the likely cause and the remedy.

The cautions at the end are about what the readings cannot tell, however well they fit.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp.diagnostics import bounds, limits, symptoms
from cvxgsp.diagnostics.doubt import Doubt
from cvxgsp.diagnostics.review import Review
from cvxgsp.errors import listing
from cvxgsp.estimation.posterior import Posterior, noise_explains
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.elements import SHIFT_NOTE, SHIFTED
from cvxgsp.grid.model import Grid
from cvxgsp.grid.names import named_buses, named_rows
from cvxgsp.grid.operating_point import ac_state
from cvxgsp.grid.sequence_grid import as_phase_grid
from cvxgsp.measurements import units
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.table import DEAD, Meters
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.priors.power_term import power_term

_NAMED = 3


def doubt(review: Review) -> Doubt | None:
    """Why the estimate cannot be trusted, or None if it is plausible."""
    posterior = review.posterior
    problem = review.problem
    if review.is_unsettled and not posterior.fits():
        return Doubt("the AC steps have not settled", "formulate again, with at= this result")
    contradiction = limits.contradiction(review)
    if contradiction:
        return contradiction
    if not posterior.fits():
        return _poor_fit(posterior)
    if symptoms.off_level(problem, posterior.state):
        return _off_level(posterior)
    odd = np.flatnonzero(symptoms.out_of_scale(problem))
    if len(odd) and symptoms.is_absurd(posterior):
        return Doubt(
            f"the readings in {_rows_and_buses(problem, odd)} are beyond any that this net could "
            "carry",
            "check their units",
        )
    groups = symptoms.reversed_groups(posterior)
    if groups:
        factors = listing([f"{name} at {share:.2f}" for name, share in groups.items()])
        return Doubt(
            f"ratings have a negative factor ({factors})", "check the signs of readings and ratings"
        )
    return _odd_flows(review) or _circulating(posterior)


def _odd_flows(review: Review) -> Doubt | None:
    posterior = review.posterior
    problem = review.problem
    smoothness = problem.smoothness
    is_heavy = excess(problem, posterior.state) > 1
    if smoothness.epsilon is not None or (smoothness.is_stated and is_heavy):
        return bounds.follows_noise(review)
    overload = _overload(posterior) if is_heavy else None
    if overload or smoothness.is_stated or problem.is_constrained:
        return overload
    return idle_remark(posterior)


def worth_a_look(problem: Problem, x: Array, chi_square: Array, freedom: Array) -> Array:
    """For each column of x, False where `doubt` would find nothing, apart from an `excess`."""
    state = problem.variables.state(x)
    odd = ~noise_explains(chi_square, freedom)
    odd |= symptoms.off_level(problem, state) | symptoms.is_steep(problem.grid, state)
    odd |= symptoms.burden_at(problem, state)[0] > assumptions.ABSURD_LOADING
    odd |= symptoms.lowest_share(problem, x) < assumptions.LEAST_SHARE
    if _rests_on_no_load(problem) and not problem.smoothness.is_stated:
        odd |= symptoms.idle_loads(problem, state).any(axis=-1)
    return odd


def _rests_on_no_load(problem: Problem) -> bool:
    smoothness = problem.smoothness
    return smoothness.is_alone and not smoothness.is_idle and not problem.variables.is_known


def idle_remark(posterior: Posterior) -> Doubt | None:
    if not _rests_on_no_load(posterior.problem):
        return None
    grid = posterior.problem.grid
    idle = symptoms.idle_loads(posterior.problem, posterior.state)
    if not idle.any():
        return None
    places = "buses" if grid.phases == 1 else "phases of buses"
    return Doubt(
        f"smoothness leaves {idle.sum()} of the {np.sum(grid.ratings.load > 0)} {places} with a "
        f"rated load at about zero ({_buses(grid, np.flatnonzero(idle))})",
        "use the ratings with prior=cvxgsp.LoadForecast(net) (--forecast)",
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


def _overload(posterior: Posterior) -> Doubt | None:
    problem, grid = posterior.problem, posterior.problem.grid
    loading = symptoms.burden_at(problem, posterior.state)[0]
    own = symptoms.burden(grid, grid.ratings.flow)[0]
    if problem.is_ac and grid.has_power_flow:
        own = max(own, _own_loading(problem))
    if loading <= _absurd_loading(own):
        return None
    return Doubt(
        f"{_heaviest_branch(posterior)} is loaded to {loading:.0%}, while the highest loading in "
        f"the net itself is {own:.0%}",
        "check the units of the readings, and the net's ratings",
    )


def _circulating(posterior: Posterior) -> Doubt | None:
    """An absurd loading that no load explains, and that the net's own power flow shares."""
    problem = posterior.problem
    grid = problem.grid
    loading = symptoms.burden_at(problem, posterior.state)[0]
    from_loads = symptoms.burden(grid, grid.ratings.flow)[0] if _is_absurd(loading) else np.inf
    if loading <= assumptions.EXCESS_LOADING * from_loads or not problem.is_ac:
        return None
    if grid.has_power_flow and not _is_absurd(_own_loading(problem)):
        return None
    return Doubt(
        f"{_heaviest_branch(posterior)} is loaded to {loading:.0%}, which no branch can carry",
        "check that transformers in parallel have the same ratio, tap and phase shift",
    )


def absurd_ratings(posterior: Posterior) -> list[str]:
    """A caution if the net's own loads would give a branch such a loading."""
    grid = posterior.problem.grid
    loading = symptoms.burden_at(posterior.problem, posterior.state)[0]
    if not _is_absurd(loading) or not _is_absurd(symptoms.burden(grid, grid.ratings.flow)[0]):
        return []
    return [
        f"{_heaviest_branch(posterior)} is loaded to {loading:.0%}, and the net's own loads give "
        "such loadings too, so the loadings mean little; check max_i_ka and sn_mva"
    ]


def _is_absurd(loading: float) -> bool:
    return loading > assumptions.ABSURD_LOADING


def _own_loading(problem: Problem) -> float:
    """The highest in the net's own AC power flow."""
    return symptoms.burden_at(problem, np.concatenate(ac_state(problem.grid)))[0]


def _heaviest_branch(posterior: Posterior) -> str:
    grid = posterior.problem.grid
    loading = symptoms.branch_flows(posterior.problem, posterior.state) / grid.ratings.limit
    branch = np.argmax(loading)
    ends = np.array([grid.circuit.from_node[branch], grid.circuit.to_node[branch]])
    return f"the branch at {_buses(grid, ends)}"


def _off_level(posterior: Posterior) -> Doubt:
    grid = posterior.problem.grid
    away = np.abs(posterior.state[grid.n_nodes :] - 1)
    magnitude = posterior.state[grid.n_nodes :] * grid.level
    odd = np.argsort(-away)[: np.sum(away > assumptions.WIDEST_SHIFT)]
    remedy = "check the readings' units"
    if 2 * len(odd) <= len(away):
        remedy = "check vn_kv there, the rated voltages of its transformers, and its readings"
    return Doubt(
        f"the voltage at {_buses(grid, odd)} is further from 1 p.u. than any grid runs, at "
        f"{magnitude[odd[0]]:.3g} p.u.",
        remedy,
    )


def _buses(grid: Grid, nodes: Array) -> str:
    """Such as "bus 3, 7", in the order of the nodes. A point inside an element has no bus."""
    held, first = np.unique(grid.circuit.node_of_bus, return_index=True)
    labels = pd.Series(grid.buses[first], held, object).reindex(nodes).dropna().unique()
    return f"bus {named_buses(grid.net.bus, labels, _NAMED)}" if len(labels) else "an open end"


def _rows_and_buses(problem: Problem, quantities: Array) -> str:
    grid, readings = problem.grid, problem.readings
    nodes = grid.terminal_node[readings.terminal[quantities]]
    rows = named_rows(readings.meters.table, readings.rows(quantities), _NAMED)
    buses = _buses(grid, nodes)
    if "(" in rows + buses:  # names have brackets of their own
        return f"row {rows}, at {buses}"
    return f"row {rows} (at {buses})"


def _poor_fit(posterior: Posterior) -> Doubt:
    problem = posterior.problem
    sizes = np.abs(posterior.residual)
    worst = np.argsort(-sizes)[: max(np.sum(sizes > assumptions.STRAY), 1)]
    symptom = (
        f"the fit is too large for noise alone, most of all in {_rows_and_buses(problem, worst)}"
    )
    rest = np.sum(np.delete(sizes, worst) ** 2)
    if problem.loss in ("huber", "l1") and noise_explains(rest, len(sizes)):
        return Doubt(symptom, f"the {problem.loss} loss has set that aside, but check the meters")
    if problem.loss != "squares" and noise_explains(rest, len(sizes)):
        return Doubt(symptom, "your loss leaves it that far off, so check the meters")
    remedy = (
        "look for a bad reading with find_bad_data (--drop-bad-data), and for a wrong tap, "
        "switch or phase with find_model_errors (--find-model-errors)"
    )
    if power_term(problem) is not None:
        remedy += ", which also names a load or generator that the prior lacks"
    if posterior.is_bound:
        remedy = f"epsilon binds, so raise it, or else {remedy}"
    elif problem.is_constrained:
        remedy = f"relax the constraints, or else {remedy}"
    elif problem.smoothness.is_stated and problem.smoothness.epsilon is None:
        remedy = f"lower mu, or else {remedy}"
    return Doubt(symptom, remedy)


def warning(doubt: Doubt, hints: list[str]) -> str:
    """A doubt in full. A hint, which has been tried, takes the place of the general remedy."""
    return f"the estimate is implausible; {hints[0] if hints else doubt}"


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
    to_earth = _may_be_to_neutral(problem)
    if len(to_earth):
        rows = named_rows(problem.readings.meters.table, to_earth, _NAMED)
        found.append(
            f"the reading in row {rows} is taken to be to earth, as OpenDSS "
            "gives it, although its bus has a neutral. A customer's meter reads to the neutral, so "
            "write its phase as an, bn or cn; to confirm earth, write ag, bg or cg"
        )
    if estimator.angle_reference is None and len(problem.structure.unchecked_clocks):
        found.append(
            "no reading ties the va readings to the slack, so an offset in them would go unseen. "
            "If they refer to a clock, as a PMU's do, pass angle_reference='readings' "
            "(--angle-reference readings); if to the slack, say so with 'slack'"
        )
    if taps := problem.grid.ignored_taps:
        found.append(
            f"the tap of {listing(taps)} is off neutral but has no effect, because pandapower "
            "ignores a tap whose tap_changer_type is empty; set that column to 'Ratio' to use it"
        )
    open_names = estimator.own.undetermined_names() if estimator.own else []
    if open_names:
        found.append(
            f"your model does not determine {listing(open_names)}, so the value is one of many "
            "that fit equally well; add a prior or a penalty on it"
        )
    if estimator.own and estimator.own.loss is not None and estimator.own.loss_weights.is_coupled:
        found.append(
            "your loss is no sum of one term for each reading, so the error bars are those of "
            "least squares, and may be too narrow"
        )
    if _may_be_file_numbers(problem):
        found.append(f"the readings may be one bus off: {SHIFT_NOTE}")
    return found


def false_outages(meters: Meters, values: Array, std_dev: Array, times: Any = None) -> list[str]:
    """Whether readings show life where the net has none. `values` may have a row for each time."""
    dead = np.flatnonzero((meters.note == DEAD) & ~np.isin(meters.kind, (Kind.VA, Kind.IA)))
    is_live = np.abs(np.atleast_2d(values)[:, dead]) > 2 * assumptions.STRAY * std_dev[..., dead]
    if not is_live.any():
        return []
    rows = named_rows(meters.table, dead[is_live.any(axis=0)], _NAMED)
    first = is_live.any(axis=1).argmax()
    when = "" if times is None else f", first at {times[first]}"
    return [
        f"row {rows} reads far from zero on an element that the net has out of "
        f"service or cut off{when}. If that element is live, the estimate is wrong; check "
        "in_service, the switches and any settings"
    ]


def cautions_of_terms(problem: Problem) -> list[str]:
    """Those that the terms' tuning shows."""
    term = power_term(problem)
    return [] if term is None else term.cautions(problem)


def _may_be_to_neutral(problem: Problem) -> Array:
    """The positions of the readings at buses that name only a phase, beside a neutral."""
    grid = problem.grid
    meters = problem.readings.meters
    if not grid.has_neutrals or meters.table.attrs.get("simulated"):
        return np.zeros(0, int)
    to_neutral = as_phase_grid(grid).layout.to_neutral
    has_neutral = np.isin(meters.terminal, np.flatnonzero(to_neutral >= grid.n_nodes))
    is_customers = (meters.kind == Kind.V) | ((meters.kind <= Kind.Q) & (meters.bus >= 0))
    is_plain = is_customers & (meters.phase >= 0) & ~units.names_earth(meters.table)
    return np.flatnonzero(has_neutral & is_plain & (problem.readings.note == ""))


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
    return open_direction(problem, lone[flips])


def open_direction(problem: Problem, ammeters: Array) -> list[str]:
    if not len(ammeters):
        return []
    readings = problem.readings
    rows = named_rows(readings.meters.table, readings.rows(ammeters))
    return [
        f"the direction of the flow is not determined at the ammeters in row {rows}, so it follows "
        "the net's own power flow; a p reading there would settle it"
    ]

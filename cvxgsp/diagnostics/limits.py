"""Which of the user's constraints bind, what they cost, and whether they contradict readings."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.special import chdtrc

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array
from cvxgsp.errors import listing
from cvxgsp.estimation.own_model import excess_of, is_equality
from cvxgsp.estimation.own_parts import own_constraints
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.elements import PHASES
from cvxgsp.grid.phases import phase_column
from cvxgsp.grid.tables import VOLTAGES, Columns
from cvxgsp.modelling.estimator import Estimator

_SHOWN = 3


def binding(posterior: Posterior) -> pd.DataFrame:
    """A row for each entry that binds, dearest first. `number` and `entry` find it in the model."""
    rows, solution = [], posterior.solution
    for own in own_constraints(posterior.problem):
        solved = zip(own.model.constraints, solution.user_duals, solution.user_values, strict=True)
        for number, (constraint, duals, values) in enumerate(solved):
            dual, (name, _, kept) = _price(constraint, duals), own.model.sources[number]
            slack = 0 if is_equality(constraint) else -_excess(constraint, values)
            # An interior-point method leaves both slightly positive. The smaller is the zero.
            for k in np.flatnonzero((dual > slack) & (dual > tolerances.LEAST_DUAL)):
                rows.append((name, k if kept is None else kept[k], dual[k], number, k))
    table = pd.DataFrame(rows, columns=["constraint", "position", "dual", "number", "entry"])
    table = table.astype({"position": int, "dual": float, "number": int, "entry": int})
    return table.sort_values("dual", ascending=False, kind="stable", ignore_index=True)


def describe(problem: Problem, x: Array, entries: pd.DataFrame) -> list[str]:
    """Rows with a `number` and an `entry` in words, with the element that each is about."""
    found = []
    for own in own_constraints(problem):
        tangents = {k: own.model.tangent_of(k, own.y.values(x)) for k in set(entries.number)}
        for number, entry in zip(entries.number, entries.entry, strict=True):
            rows, (name, _, kept) = tangents[number], own.model.sources[number]
            on_y = [] if rows is None else rows.matrix[[entry]].indices
            about = {own.model.describe(problem.grid, k) for k in on_y}
            place = f"position {entry if kept is None else kept[entry]}"
            place = _in_words(problem, *about.pop()) if len(about) == 1 else place
            found.append(f"constraint {name!r} at {place}")
    return found


def contradiction(estimator: Estimator, posterior: Posterior) -> str:
    """If the constraints spoil a fit that is good without them, "symptom; remedy", or else ""."""
    problem = posterior.problem
    if not own_constraints(problem) or (prices := binding(posterior)).empty:
        return ""
    free = estimator.unconstrained(problem)
    if free is None or not free.fits():
        return ""
    rises = posterior.residual**2 - free.residual**2
    freedom = min(len(prices), len(rises))
    is_local = rises.max() > assumptions.STRAY**2
    if (
        posterior.fits()
        and not is_local
        and chdtrc(freedom, max(rises.sum(), 0)) > assumptions.POOR_FIT_CHANCE
    ):
        return ""
    return (
        f"the constraints contradict the readings, and raise the fit from {free.chi_square:.3g} "
        f"to {posterior.chi_square:.3g}; {broken(problem, free, posterior)}"
    )


def broken(problem: Problem, free: Posterior, held: Posterior | None = None) -> str:
    """The remedy, naming the entries that an estimate without constraints breaks the most.

    Given the estimate that is `held` by them, it names the entries that moved it at most cost.
    """
    (own,) = own_constraints(problem)
    x, rows = problem.at(free.state), []
    for number, constraint in enumerate(own.model.at(own.model.constraints, own.y.values(x))):
        if own.model.is_closed(own.model.constraints[number]):
            excess = _excess(constraint, [side.value for side in constraint.args])
            excess = np.abs(excess) if is_equality(constraint) or held is not None else excess
            rows += [(number, k, excess[k]) for k in np.flatnonzero(excess > 0)]
    entries = pd.DataFrame(rows, columns=["number", "entry", "cost"])
    if held is not None:
        x, entries = held.x, entries.merge(binding(held)[["number", "entry", "dual"]])
        entries["cost"] *= entries.dual
    entries = entries.sort_values("cost", ascending=False)
    entries = entries[entries.cost > assumptions.NAMED_SHARE * entries.cost.max()]
    names = describe(problem, x, entries[:_SHOWN]) + [""] * len(entries[_SHOWN:])
    return f"relax {listing(names, _SHOWN) or 'the constraints'}, or check the readings there"


def widest_errors(problem: Problem, table: str) -> Columns:
    """For the result columns that the constraints confine, half the width that each is left."""
    grid, found = problem.grid, Columns()
    for own in own_constraints(problem):
        rows, low, high = own.model.limits
        half_width, is_single = np.full(own.model.size, np.inf), np.diff(rows.indptr) == 1
        half_width[rows.indices[rows.indptr[:-1][is_single]]] = (high - low)[is_single] / 2
        for quantity, span in zip(own.model.quantities, own.model.spans, strict=True):
            name, most = quantity.name, np.maximum(half_width[span], 0.0)
            if quantity.table != table.replace(VOLTAGES, "bus") or quantity.per_voltage:
                continue
            if name == "theta":
                name, most = "va_degree", np.degrees(most)
            if name in ("p_mw", "q_mvar"):  # a shunt's power adds to the one that is confined
                most = np.where(grid.shunt_power == 0, most, np.inf)
            names = [phase_column(name, phase) for phase in PHASES] if grid.phases > 1 else [name]
            for column, part in zip(names, np.split(most, grid.phases), strict=True):
                found[column] = np.fmin(found.get(column, np.inf), part)
    return found


def _price(constraint: cp.Constraint, duals: list[Array]) -> Array:
    """The fall in the objective per unit of loosening. A matrix inequality loosens by a·I."""
    if isinstance(constraint, cp.constraints.PSD):
        return np.atleast_1d(np.trace(duals[0]))
    return np.abs(np.ravel(duals[0]))


def _excess(constraint: cp.Constraint, values: list[Array]) -> Array:
    """How far each entry is beyond its limit, for these values of the constraint's arguments."""
    at_values = constraint.copy([cp.Constant(value) for value in values])
    excess = excess_of(at_values)
    return np.ravel(at_values.violation() if excess is None else excess.value)


def _in_words(problem: Problem, table: str, label: object, phase: int) -> str:
    """Such as "line 7", or "bus 3 (load 1, sgen 0)"."""
    grid, members = problem.grid, problem.grid.injectors
    place = f"{table} {label}" + f" in phase {PHASES[phase]}" * (grid.phases > 1)
    if table != "bus":
        return place
    there = members[members.node.isin(grid.circuit.node_of_bus[grid.buses == label])]
    names = dict.fromkeys(f"{row.table} {row.element}" for row in there.itertuples())
    return place + f" ({listing(names, _SHOWN)})" * bool(names)

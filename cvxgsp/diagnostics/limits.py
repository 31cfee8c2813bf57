"""Which of the user's constraints bind, what they cost, and whether they contradict readings."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp.diagnostics.doubt import Doubt
from cvxgsp.diagnostics.review import Review
from cvxgsp.errors import listing
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.elements import PHASES
from cvxgsp.grid.phases import phase_column
from cvxgsp.grid.tables import VOLTAGES, Columns
from cvxgsp.own.binding import binding_entries, excess_at
from cvxgsp.own.constraints import is_equality
from cvxgsp.own.model import OwnModel
from cvxgsp.own.parts import own_parts
from cvxgsp.own.question import Question

_SHOWN = 3


def binding(posterior: Posterior) -> pd.DataFrame:
    """A row for each entry that binds, dearest first. `number` and `entry` find it in the model."""
    rows = []
    if posterior.problem.is_constrained:
        model = own_parts(posterior.problem).model
        for number, entries, duals in binding_entries(model, posterior.solution):
            source = model.sources[number]
            for entry, dual in zip(entries, duals, strict=True):
                rows.append((source.name, source.position(entry), dual, number, entry))
    table = pd.DataFrame(rows, columns=["constraint", "position", "dual", "number", "entry"])
    table = table.astype({"position": int, "dual": float, "number": int, "entry": int})
    return table.sort_values("dual", ascending=False, kind="stable", ignore_index=True, key=abs)


def describe(problem: Problem, x: Array, entries: pd.DataFrame) -> list[str]:
    """Rows with a `number` and an `entry` in words, with the element that each is about."""
    own = own_parts(problem)
    model = own.model
    tangents = {k: model.tangent_of(k, own.y.values(x)) for k in set(entries.number)}
    texts = []
    for number, entry in zip(entries.number, entries.entry, strict=True):
        rows = tangents[number]
        source = model.sources[number]
        on_y = [] if rows is None else rows.matrix[[entry]].indices
        elements = {model.symbols.describe(problem.grid, k) for k in on_y}
        element = elements.pop() if len(elements) == 1 else None
        place = _in_words(problem, *element) if element else f"position {source.position(entry)}"
        texts.append(f"constraint {source.name!r} at {place}")
    return texts


def contradiction(review: Review) -> Doubt | None:
    """A doubt if the constraints spoil a fit that is good without them."""
    posterior = review.posterior
    n_binding = len(binding(posterior)) if posterior.problem.is_constrained else 0
    free = review.released if n_binding else None
    if free is None or not free.fits():
        return None
    rises = posterior.residual**2 - free.residual**2
    is_local = rises.max() > assumptions.STRAY**2
    chance = chdtrc(min(n_binding, len(rises)), max(rises.sum(), 0))
    if posterior.fits() and not is_local and chance > assumptions.POOR_FIT_CHANCE:
        return None
    return Doubt(
        f"the constraints contradict the readings, and raise the fit from {free.chi_square:.3g} "
        f"to {posterior.chi_square:.3g}",
        broken(posterior.problem, free, posterior),
    )


def broken(problem: Problem, free: Posterior, held: Posterior | None = None) -> str:
    """The remedy, naming the entries that an estimate without constraints breaks the most.

    Given the estimate that is `held` by them, it names the entries that moved it at most cost.
    """
    own = own_parts(problem)
    model = own.model
    x = problem.at(free.state)
    if held is not None:
        x[problem.variables.blocks["own"]] = held.x[problem.variables.blocks["own"]]
    rows = []
    for number, constraint in enumerate(model.symbols.at(model.constraints, own.y.values(x))):
        with np.errstate(all="ignore"):
            excess = excess_at(constraint, [side.value for side in constraint.args])
        excess = np.abs(excess) if is_equality(constraint) or held is not None else excess
        excess = excess / model.sources[number].weight
        rows += [(number, k, excess[k]) for k in np.flatnonzero(excess > 0)]
    entries = pd.DataFrame(rows, columns=["number", "entry", "cost"])
    if held is not None:
        x = held.x
        entries = entries.merge(binding(held)[["number", "entry", "dual"]])
        entries["cost"] *= entries.dual.abs()
    entries = entries.sort_values("cost", ascending=False)
    entries = entries[entries.cost > assumptions.NAMED_SHARE * entries.cost.max()]
    names = describe(problem, x, entries[:_SHOWN]) + [""] * len(entries[_SHOWN:])
    return f"relax {listing(names, _SHOWN) or 'the constraints'}, or check the readings there"


def widest_errors(problem: Problem, table: str) -> Columns:
    """For the result columns that the constraints confine, half the width that each is left."""
    widest = Columns()
    if not problem.is_constrained:
        return widest
    grid = problem.grid
    model = own_parts(problem).model
    half_width = _half_widths(model)
    for quantity, span in zip(model.symbols.quantities, model.symbols.spans, strict=False):
        if quantity.table != table.replace(VOLTAGES, "bus") or quantity.per_voltage:
            continue
        if len(quantity.terminal) != grid.phases * len(grid.net[quantity.table]):
            continue
        name = quantity.name
        most = half_width[span]
        if name == "theta":
            name = "va_degree"
            most = np.degrees(most)
        if name in ("p_mw", "q_mvar"):  # a shunt's power adds to the one that is confined
            most = np.where(grid.shunt_power == 0, most, np.inf)
        names = [phase_column(name, phase) for phase in PHASES] if grid.phases > 1 else [name]
        for column, part in zip(names, np.split(most, grid.phases), strict=True):
            widest[column] = np.fmin(widest.get(column, np.inf), part)
    return widest


def widest_errors_of(model: OwnModel, question: Question) -> Array | float:
    """The same for each entry of an expression."""
    moved = question.in_model(model) if model.constraints else None
    if moved is None:
        return np.inf
    rows, is_whole = moved
    widest = abs(model.on_the_grid(rows).matrix) @ _half_widths(model)
    return np.where(is_whole, widest, np.inf)


def _half_widths(model: OwnModel) -> Array:
    """For each entry of y."""
    rows, low, high = model.limits
    half_width = np.full(model.symbols.size, np.inf)
    is_single = np.diff(rows.indptr) == 1
    half_width[rows.indices[rows.indptr[:-1][is_single]]] = (high - low)[is_single] / 2
    return np.maximum(half_width, 0.0)


def _in_words(problem: Problem, table: str, label: object, phase: int) -> str:
    """Such as "line 7", or "bus 3 (load 1, sgen 0)"."""
    grid, members = problem.grid, problem.grid.injectors
    place = f"{table} {label}" + f" in phase {(*PHASES, 'n')[phase]}" * (grid.phases > 1)
    if table != "bus":
        return place
    there = members[members.node.isin(grid.circuit.node_of_bus[grid.buses == label])]
    names = dict.fromkeys(f"{row.table} {row.element}" for row in there.itertuples())
    return place + f" ({listing(names, _SHOWN)})" * bool(names)

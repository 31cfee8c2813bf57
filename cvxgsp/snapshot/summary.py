"""The text that an estimate prints as. It reads what is known, and solves nothing."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxgsp.diagnostics import limits, verdict
from cvxgsp.diagnostics.doubt import Doubt
from cvxgsp.diagnostics.observability import islands
from cvxgsp.diagnostics.violations import worst_of
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.operating_point import Pair
from cvxgsp.measurements.rank import observable_buses
from cvxgsp.priors.power_term import power_term

_DEAREST = 5  # binding constraints in the summary


class Findings(NamedTuple):
    """What the checks of an estimate found."""

    fits: bool
    doubt: Doubt | None
    hints: list[str]
    cautions: list[str]


def summary(
    posterior: Posterior,
    findings: Findings,
    factors: pd.DataFrame | None,
    violated: pd.DataFrame,
    verdicts: list[str],
) -> str:
    """`factors` is their table, if that has been worked out."""
    problem = posterior.problem
    fit = f"{problem.fit(posterior.x):.4g}"
    entries = [
        ("observable buses", [_observable(problem)]),
        ("readings", list(_readings(problem))),
        ("fit", [fit if findings.fits else f"{fit}, too large for noise alone"]),
        *_energies(posterior),
        *(("factor", [text]) for text in _factors(posterior, factors)),
        ("binding", _binding(posterior) if problem.is_constrained else []),
        ("violations", worst_of(problem.grid.net, violated) if len(violated) else []),
        ("assets", verdicts),
        *_remarks(posterior, findings),
    ]
    lines = [_title(posterior)]
    for label, texts in entries:
        lines += [f"  {'' if count else label:<18}{text}" for count, text in enumerate(texts)]
    return "\n".join(lines)


def _title(posterior: Posterior) -> str:
    model = posterior.problem.variables.model
    name = "Three-phase" if posterior.problem.grid.phases > 1 else model.name.upper()
    title = f"{name} estimate, optimal"
    steps = len(posterior.path)
    if not model.is_ac or not steps:
        return title
    return f"{title} after {steps} iteration{'s' * (steps > 1)}"


def _observable(problem: Problem) -> str:
    grid = problem.grid
    count = observable_buses(grid, problem.structure.determined).sum()
    text = f"{count} of {np.sum(grid.first_node >= 0)}"
    if problem.structure.determined.all():
        return text
    largest = max(map(len, islands(problem)))
    if largest > max(2 * count, 1):
        text += f" from the reference, but {largest} relative to each other"
    return text


def _readings(problem: Problem) -> Iterator[str]:
    readings = problem.readings
    yield f"{np.sum(readings.note == '')} used of {len(readings.note)}"
    for why, rows in readings.unused().items():
        yield f"{len(rows)} left out: {why}"


def _energies(posterior: Posterior) -> Iterator[tuple[str, list[str]]]:
    smoothness = posterior.problem.smoothness
    weights = smoothness.equivalent_mu(posterior.solution)
    for k, energy in enumerate(smoothness.energies(posterior.x)):
        text = f"{energy:.4g}"
        is_active = smoothness.epsilon is not None and posterior.solution.active[k]
        if smoothness.epsilon is not None:
            text += f" of epsilon {smoothness.epsilon[k]:.4g} "
            text += "(active)" if is_active else "(slack)"
        if smoothness.is_auto and not is_active:
            text += f", mu {weights[k]:.4g} (chosen from the data)"
        else:
            text += f", {'' if smoothness.epsilon is None else 'equivalent '}mu {weights[k]:.4g}"
        yield f"{Pair._fields[k]} energy", [text]


def _factors(posterior: Posterior, table: pd.DataFrame | None) -> Iterator[str]:
    term = power_term(posterior.problem)
    for group, share in term.shares(posterior.x).items() if term else ():
        error = "" if table is None else f" +/- {table.factor_std[group]:.3f}"
        yield f"{share:.3f}{error} for {group}"


def _binding(posterior: Posterior) -> list[str]:
    entries = limits.binding(posterior)
    names = limits.describe(posterior.problem, posterior.x, entries[:_DEAREST])
    texts = [f"{name}, dual {dual:.4g}" for name, dual in zip(names, entries.dual, strict=False)]
    if len(entries) > _DEAREST:
        texts.append(f"and {len(entries) - _DEAREST} more, which result.binding lists")
    return texts or ["no constraint binds"]


def _remarks(posterior: Posterior, findings: Findings) -> Iterator[tuple[str, list[str]]]:
    if findings.doubt is None:
        idle = verdict.idle_remark(posterior)
        yield "note", [] if idle is None else [str(idle)]
    else:  # a hint, which has been tried, takes the place of the general remedy
        yield "implausible", [findings.doubt.symptom if findings.hints else str(findings.doubt)]
    for hint in findings.hints:
        yield "hint", [hint]
    for caution in findings.cautions:
        yield "note", [caution]

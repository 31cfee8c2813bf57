"""What the readings cannot tell, however well they fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cvxgsp import assumptions
from cvxgsp.errors import listing
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.elements import SHIFT_NOTE, SHIFTED
from cvxgsp.measurements.table import Kind
from cvxgsp.modelling.estimator import Estimator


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

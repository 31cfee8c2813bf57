"""What `range_of` does for an estimate and for a series alike."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from cvxgsp._arrays import Array
from cvxgsp.errors import warn
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.model import Grid
from cvxgsp.modelling.arguments import Arguments
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.own.statement import Functions
from cvxgsp.ranges.allowed_states import AllowedStates

PROVED = "proved"  # a key of a table's attrs


def hard_estimator(estimator: Estimator, grid: Grid, constraints: Any) -> Estimator:
    """It keeps what is stated for certain. Any `constraints` take the place of its own."""
    hard = replace(estimator, prior=None, mu="auto", loss="squares", solver=None, tuning={})
    if constraints is None:
        return replace(hard, own=estimator.own and estimator.own.without_preferences())
    return Arguments(replace(hard, own=None), Functions(constraints=constraints)).on(grid, 0)


def allowed_states(
    hard: Estimator, problem: Problem, state: Array, confidence: float
) -> AllowedStates:
    """For the readings of a problem, and an estimate of its state."""
    return AllowedStates(hard.pose_without(problem, []), hard.own, state, confidence)


def warn_of_no_proof(obstacle: str, when: str = "") -> None:
    warn(
        f"these ranges are not proved{when}, because {obstacle}. They rest on the linearised AC "
        "equations, and can miss the truth. A proof needs narrow limits or a meter on every power, "
        "as constraints=cvxgsp.within_ratings(net) (--limit-ranges) gives on a feeder"
    )

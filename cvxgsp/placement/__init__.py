"""Where meters should go: criteria, greedy search, the convex relaxation, bounds and baselines."""

from cvxgsp.placement.comparison import compare_placements
from cvxgsp.placement.planner import place
from cvxgsp.placement.result import Placement
from cvxgsp.placement.textbook import PlacementFormulation, formulate_placement

__all__ = [
    "Placement",
    "PlacementFormulation",
    "compare_placements",
    "formulate_placement",
    "place",
]

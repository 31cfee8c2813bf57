"""Where meters should go.

Start at `design.py`, which states the problem as data: what a meter at each site would tell
(`meters.py`, `linearised.py`), and what is to be known (`targets.py`, `accuracy.py`). `rules.py`
says which plans are allowed, and `covariance.py` scores them. `searches/` finds plans, and
`bounds/` proves how good they are.
"""

from cvxgsp.placement.comparison import compare_placements
from cvxgsp.placement.formulation import PlacementFormulation, formulate_placement
from cvxgsp.placement.planning import place
from cvxgsp.placement.result import Placement

__all__ = [
    "Placement",
    "PlacementFormulation",
    "compare_placements",
    "formulate_placement",
    "place",
]

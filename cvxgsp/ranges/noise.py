"""How far the meters' noise may reach, so that all ranges hold at once with a given probability.

Half of the risk goes to the length of the whole vector of noise, which covers every weighted sum
of the readings but grows with their number. The other half is divided among sums whose weights are
fixed before the readings are seen. Each of those is a single Gaussian. The result columns' sums
get a quarter to themselves, so that their radius does not depend on the number of readings.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from cvxgsp import assumptions
from cvxgsp._checks import positive
from cvxgsp.errors import InputError
from cvxgsp.estimation.problem import Problem

# The fixed sums that the result columns and their proofs can ask for, by terminal and by node
_SUMS_IN_AC = (10, 4)
_SUMS_IN_DC = (1, 2)


@dataclass(frozen=True)
class Noise:
    """Radii in standard deviations.

    Attributes:
        whole: That of the vector of all the readings' noise.
        single: That of one reading, or of one entry of a user's expression.
        risk: The chance that a result column's sum is out, or 0 if `whole` serves everything.
    """

    whole: float
    single: float
    risk: float

    @staticmethod
    def of(problem: Problem, confidence: float) -> Noise:
        risk = 1 - check_confidence(confidence)
        grid = problem.grid
        n_readings = len(problem.readings.kind)
        by_terminal, by_node = _SUMS_IN_AC if problem.is_ac else _SUMS_IN_DC
        n_sums = by_terminal * len(grid.terminal_node) + by_node * grid.n_nodes
        undivided = _radius(n_readings, risk)
        whole = _radius(n_readings, risk / 2)
        single = _radius(1, risk / 4 / (n_readings + assumptions.OWN_RANGES))
        divided = Noise(whole, min(single, whole), risk / 4 / n_sums)
        return divided if divided.fixed() < undivided else Noise(undivided, undivided, 0.0)

    def fixed(self, freedom: int = 1) -> float:
        """That of a column's sum whose weights lie in a fixed space with this many dimensions."""
        return min(_radius(freedom, self.risk), self.whole)


def check_confidence(confidence: float) -> float:
    if positive("confidence", confidence) >= 1:
        raise InputError(f"confidence is a probability, such as 0.99; got {confidence}")
    return confidence


def _radius(freedom: int, risk: float) -> float:
    return float(np.sqrt(chdtri(freedom, risk)))

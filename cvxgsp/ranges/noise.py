"""How far the meters' noise may reach, so that all ranges hold at once with a given probability.

Half of the risk goes to the length of the whole vector of noise, which covers every weighted sum
of the readings but grows with their number. The other half is divided among sums whose weights are
fixed before the readings are seen. Each of those is a single Gaussian.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from cvxgsp import assumptions
from cvxgsp._checks import positive
from cvxgsp.errors import InputError
from cvxgsp.grid.model import Grid

# The fixed sums that the result columns and their proofs can ask for
_SUMS_PER_TERMINAL = 10
_SUMS_PER_NODE = 4


@dataclass(frozen=True)
class Noise:
    """Radii in standard deviations.

    Attributes:
        whole: That of the vector of all the readings' noise.
        risk: The chance that is left for each fixed sum to be out, or 0 if `whole` serves them too.
    """

    whole: float
    risk: float

    @staticmethod
    def of(grid: Grid, n_readings: int, confidence: float) -> Noise:
        risk = 1 - check_confidence(confidence)
        n_sums = _SUMS_PER_TERMINAL * len(grid.terminal_node) + _SUMS_PER_NODE * grid.n_nodes
        n_sums += n_readings + assumptions.OWN_RANGES
        undivided = Noise(_radius(n_readings, risk), 0.0)
        divided = Noise(_radius(n_readings, risk / 2), risk / 2 / n_sums)
        return divided if divided.fixed() < undivided.whole else undivided

    def fixed(self, freedom: int = 1) -> float:
        """That of a sum whose weights lie in a fixed space with this many dimensions."""
        return min(_radius(freedom, self.risk), self.whole)


def check_confidence(confidence: float) -> float:
    if positive("confidence", confidence) >= 1:
        raise InputError(f"confidence is a probability, such as 0.99; got {confidence}")
    return confidence


def _radius(freedom: int, risk: float) -> float:
    return float(np.sqrt(chdtri(freedom, risk)))

"""What a prior must give to become terms of the problem. The priors are in `cvxgsp.priors`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array, Sparse
from cvxgsp.estimation.balances import Balances
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.models import Model
from cvxgsp.measurements.readings import Readings
from cvxgsp.solvers.subproblem import Affine


class Term(ABC):
    """A prior bound to a problem: residuals in standard deviations, whose squares are added."""

    tunable = False

    @abstractmethod
    def residual(self, x: Array) -> Array: ...

    @abstractmethod
    def linearise(self, x: Array) -> Affine: ...

    def retune(self, residual: Array, redundancy: Array) -> float:
        """Move the deviations towards the evidence's, and return the largest relative change."""
        return 0.0

    def factors(self, x: Array, variances: Callable[[Sparse], Array]) -> pd.DataFrame | None:
        """The fitted values of the variables that the prior added."""
        return None


class Prior(ABC):
    """Knowledge of the state from before the readings: a value for `prior=`."""

    @abstractmethod
    def _bind(self, variables: Variables, readings: Readings, balances: Balances) -> Term: ...

    def _unknowns(self, model: Model) -> Array:
        """Starting values of the variables that the prior adds to the problem."""
        return np.zeros(0)

    def _empty_nodes(self, grid: Grid) -> Array:
        """Nodes at which the prior knows that no power is drawn."""
        return np.zeros(0, int)

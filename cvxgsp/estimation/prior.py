"""What a prior must give to become terms of the problem. The priors are in `cvxgsp.priors`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array, Sparse
from cvxgsp.estimation.balances import Balances
from cvxgsp.estimation.known_state import Known
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.models import Model
from cvxgsp.measurements.readings import Readings
from cvxgsp.solvers.subproblem import Affine


class Term(ABC):
    """A prior bound to a problem: residuals in standard deviations, whose squares are added.

    Attributes:
        variance: The squares of the spreads that scale those deviations, if it is `tunable`.
    """

    tunable = False
    variance = np.zeros(0)

    @abstractmethod
    def residual(self, x: Array) -> Array: ...

    @abstractmethod
    def linearise(self, x: Array) -> Affine: ...

    def pull_back(self, x: Array, cotangent: Array) -> Array:
        """Jᵀ · cotangent, for each column of both. A series is far quicker if this needs no J."""
        pairs = zip(x.T, cotangent.T, strict=True)
        return np.column_stack([self.linearise(at).matrix.T @ column for at, column in pairs])

    def residuals(self, x: Array) -> Array:
        """`residual` for each column of x."""
        return np.column_stack([self.residual(column) for column in x.T])

    def evidence(self, x: Array, residual: Array, redundancy: Array) -> Array:
        """What one solve says of the spreads, in a form that adds up over snapshots."""
        return np.zeros(0)

    def towards(self, evidence: Array) -> Array:
        """The next `variance`, from the evidence."""
        return self.variance

    def tune(self, variance: Array) -> None:
        self.variance = variance

    def factors(self, x: Array, variances: Callable[[Sparse], Array]) -> pd.DataFrame | None:
        """The fitted values of the variables that the prior added."""
        return None

    def shares(self, x: Array) -> dict[str, Array]:
        """The share of its rating that each named group draws, at x or at each of its columns."""
        return {}


class AffineTerm(Term):
    """Residuals that are affine in the variables."""

    def __init__(self, rows: Affine) -> None:
        self._rows = rows

    def residual(self, x: Array) -> Array:
        return self._rows(x)

    def linearise(self, x: Array) -> Affine:
        return Affine(self._rows.matrix, self._rows(x))


class Prior(ABC):
    """Knowledge of the state from before the readings: a value for `prior=`."""

    @abstractmethod
    def _bind(self, variables: Variables, readings: Readings, balances: Balances) -> Term: ...

    def _unknowns(self, model: Model) -> Array:
        """Starting values of the variables that the prior adds to the problem."""
        return np.zeros(0)

    def _empty_nodes(self, grid: Grid, model: Model) -> Array:
        """Nodes at which the prior knows that no power is drawn."""
        return np.zeros(0, int)

    def _around(self, grid: Grid, model: Model, known: Known) -> Prior:
        """The prior for a time soon after a known state."""
        return self

    def _lumped_buses(self, grid: Grid, model: Model) -> Array | None:
        """If it can use a reading of part of a busbar: the buses whose elements it knows only as
        a sum. Otherwise None."""
        return None

"""What every value for `prior=` gives to the problem."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.estimation.known_state import Known
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.term import Term
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.models import Model


class Prior(ABC):
    """Knowledge of the state from before the readings: a value for `prior=`."""

    @abstractmethod
    def _bind(self, problem: Problem) -> Term: ...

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

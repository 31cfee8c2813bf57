"""What every value for `prior=` gives to the problem."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.term import Term
from cvxgsp.files.clock import Times
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.models import Model
from cvxgsp.own.state import State
from cvxgsp.priors.known_state import Known
from cvxgsp.priors.past import Past


class Prior:
    """Knowledge of the state from before the readings: a value for `prior=`.

    To write your own, subclass this and define `residuals`.

    >>> import cvxgsp, pandapower.networks as pn
    >>> class SmallFlows(Prior):
    ...     def residuals(self, state):
    ...         return state.line.p_from_mw / 50.0  # each line carries 0 ± 50 MW
    >>> meters = cvxgsp.simulate(pn.case9(), [0, 4], model="dc")
    >>> cvxgsp.estimate(pn.case9(), meters, model="dc", prior=SmallFlows()).plausible
    True
    """

    def residuals(self, state: State) -> Any:
        """How far a state is from what is expected, in standard deviations.

        Return an affine cvxpy expression, or a list of them. Its squares are added to the fit.
        """
        raise NotImplementedError

    # The built-in priors tune themselves and add variables, through the methods below.

    def _bind(self, problem: Problem) -> Term:
        raise NotImplementedError

    def _unknowns(self, model: Model) -> Array:
        """Starting values of the variables that the prior adds to the problem."""
        return np.zeros(0)

    def _empty_nodes(self, grid: Grid, model: Model) -> Array:
        """Nodes at which the prior knows that no power is drawn."""
        return np.zeros(0, int)

    def _around(self, grid: Grid, model: Model, known: Known) -> Prior:
        """The prior for a time soon after a known state."""
        return self

    def _over(self, labels: pd.Index, has_state: bool) -> tuple[Array, Array] | None:
        """If it changes with the times that label a series: the prior for each, and a number that
        is the same for those whose means alone differ."""
        return None

    def _over_steps(self, step: pd.Timedelta) -> Prior:
        """The prior for intervals of this length, if it was learned from longer ones."""
        return self

    def _history(self, model: Model) -> tuple[Past, Times] | None:
        """If it was learned from powers with time stamps: those powers and their times."""
        return None

    def _lumped_buses(self, grid: Grid, model: Model) -> Array | None:
        """If it can use a reading of part of a busbar: the buses whose elements it knows only as
        a sum. Otherwise None."""
        return None


def sort_priors(given: Any) -> tuple[Prior | None, tuple[Prior, ...]]:
    """From a value of `prior=`: the built-in prior if there is one, and the user's own."""
    priors = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(prior, Prior) for prior in priors):
        raise InputError(
            "prior must be a cvxgsp.LoadForecast, LoadHistory or StatePrior, an instance of your "
            "own subclass of cvxgsp.Prior, or a list of these"
        )
    built_in = [prior for prior in priors if type(prior)._bind is not Prior._bind]
    own = [prior for prior in priors if type(prior).residuals is not Prior.residuals]
    for prior in priors:
        if not any(prior is other for other in (*built_in, *own)):
            raise InputError(f"{type(prior).__name__} needs a method residuals(self, state)")
    if len(built_in) > 1:
        raise InputError("prior may list only one LoadForecast, LoadHistory or StatePrior")
    return next(iter(built_in), None), tuple(own)

"""From the arguments of a public function to an `Estimator` on one grid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from cvxgsp._checks import one_of
from cvxgsp.errors import warn
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.model import Grid
from cvxgsp.grid.names import named_rows
from cvxgsp.grid.opendss.grid import FeederGrid
from cvxgsp.measurements.readings import MISSING, NOT_DC, Readings
from cvxgsp.measurements.table import check_table
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.own.statement import Functions, Statement
from cvxgsp.priors.known_state import KnownState
from cvxgsp.priors.prior import sort_priors
from cvxgsp.solvers.choice import DIRECT_IF_IT_CAN, choose_solver
from cvxgsp.solvers.cvxpy_form import LOSSES
from cvxgsp.solvers.subproblem import OWN_LOSS


class Posed(NamedTuple):
    """The `statement` has the user's own cvxpy objects, if there are any. No result may keep it."""

    estimator: Estimator
    problem: Problem
    statement: Statement | None


@dataclass(frozen=True)
class Arguments:
    """The options, checked once, and the user's functions, which are still to be called."""

    estimator: Estimator
    functions: Functions

    @staticmethod
    def of(
        *,
        prior: Any = None,
        loss: Any = "squares",
        constraints: Any = None,
        penalty: Any = None,
        around: Any = None,
        **options: Any,
    ) -> Arguments:
        """The arguments are those of `estimate`."""
        own_loss = loss if callable(loss) else None
        if own_loss is None:
            one_of("loss", loss, LOSSES)
        built_in, own_priors = sort_priors(prior)
        estimator = Estimator.of(
            prior=built_in,
            loss=loss if own_loss is None else OWN_LOSS,
            around=None if around is None else KnownState(around),
            **options,
        )
        # A model that turns out to be empty is refused too, so that the rule is plain.
        if constraints is not None:
            choose_solver(estimator.solver, "constraints", bounded=False)
        residuals = tuple(own.residuals for own in own_priors)
        return Arguments(estimator, Functions(residuals, constraints, penalty, own_loss))

    def statement(self, grid: Grid, n_rows: int) -> Statement | None:
        """Call the user's functions, for a table with this many rows."""
        if not self.functions:
            return None
        physics = self.estimator.physics
        around = self.estimator.around
        centre = None if around is None else around.on(grid, physics).state
        return Statement(self.functions, grid, physics.is_ac, centre, n_rows)

    def on(self, grid: Grid, n_rows: int) -> Estimator:
        """The estimator, with the user's model as it stands now."""
        statement = self.statement(grid, n_rows)
        estimator = self._for(grid)
        return estimator if statement is None else replace(estimator, own=statement.model())

    def pose(
        self,
        net: Any,
        measurements: pd.DataFrame | None,
        *,
        sentinels: bool = False,
        keep_parameters: bool = False,
    ) -> Posed:
        """The problem for a user's net and table.

        Args:
            sentinels: Let marks such as −9999 pass, for a caller that will deal with them.
        """
        grid = self.estimator.physics.grid(net)
        estimator = self._for(grid)
        meters, value, std_dev = check_table(
            grid,
            measurements,
            weighted=estimator.covariance is None,
            sentinels=sentinels or estimator.loss != "squares",
        )
        statement = self.statement(grid, len(value))
        if statement is not None:
            estimator = replace(estimator, own=statement.model(keep_parameters=keep_parameters))
        return Posed(estimator, estimator.pose(grid, meters, value, std_dev), statement)

    def _for(self, grid: Grid) -> Estimator:
        """An OpenDSS circuit's switches and long chains need the direct solver's pivoting."""
        if self.estimator.solver is None and isinstance(grid, FeederGrid):
            return replace(self.estimator, solver=DIRECT_IF_IT_CAN)
        return self.estimator


def warn_of_unused(readings: Readings) -> None:
    for why, rows in readings.unused().items():
        if why not in (MISSING, NOT_DC):  # those are expected, and only counted in the summary
            which = named_rows(readings.meters.table, rows)
            warn(f"{len(rows)} readings were left out (rows {which}): {why}")

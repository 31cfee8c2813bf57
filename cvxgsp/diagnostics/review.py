"""An estimate together with the reference that its checks and its error bars hold it against."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxgsp import assumptions, tolerances
from cvxgsp.errors import InputError, SolveError
from cvxgsp.estimation.loop import Loop
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.priors.even import EvenLoad
from cvxgsp.priors.forecast import RatedPowers
from cvxgsp.priors.prior import Prior
from cvxgsp.solvers.direct import DirectSolver


@dataclass(frozen=True)
class Review:
    """`is_foreign` says that the values come from a solve of the user's, and not of cvxgsp's."""

    estimator: Estimator
    posterior: Posterior
    is_foreign: bool = False

    @property
    def problem(self) -> Problem:
        return self.posterior.problem

    @cached_property
    def reference(self) -> Posterior | None:
        """For an estimate that rests on smoothness or a penalty, one that knows that loads add up.

        It has the same readings, priors and constraints. The net's ratings stand in for a prior.
        """
        problem = self.problem
        if problem.smoothness.is_idle and not (problem.own and problem.own.has_penalty):
            return None
        set_aside = []
        if problem.loss != "squares":
            is_stray = np.abs(self.posterior.residual) > assumptions.STRAY
            set_aside = [] if is_stray.all() else problem.readings.rows(np.flatnonzero(is_stray))
        for prior in self._priors():
            reference = reference_estimator(self.estimator, prior).attempt_table(problem, set_aside)
            # Ratings that cannot fit readings which smoothness can are wrong.
            if reference is not None and (reference.fits() or not self.posterior.fits()):
                return reference
        return None

    @cached_property
    def released(self) -> Posterior | None:
        """Where the estimate goes, under the same tuning, once the user's constraints let go."""
        squares = self.problem.as_least_squares()
        loop = Loop(DirectSolver(), tolerances.ROUGH_STEP, tolerances.TRIAL_ITERATIONS)
        with suppress(SolveError):
            return Posterior(squares, *loop.minimise(squares, self.posterior.x))
        return None

    @property
    def is_unsettled(self) -> bool:
        """Whether the user's solve was of an AC step so long that another must follow."""
        is_step = self.is_foreign and self.problem.is_ac
        return is_step and self.posterior.path[-1].step > tolerances.ROUGH_STEP

    @cached_property
    def is_own_optimum(self) -> bool:
        """Whether the values are those that the problem gives when it is solved alone.

        Only then do its error bars describe them.
        """
        if not self.is_foreign:
            return True
        sub = self.posterior.linearised
        shift = self.estimator.loop().minimise(self.problem, self.posterior.x).x - self.posterior.x
        squares = sum(np.sum((rows.matrix @ shift) ** 2) for rows in (sub.readings, sub.priors))
        for mu, rough in zip(sub.mu, sub.roughness, strict=True):
            squares += mu * np.sum((rough.matrix @ shift) ** 2)
        return bool(squares <= assumptions.SAME_ESTIMATE**2)

    def _priors(self) -> Iterator[Prior]:
        grid = self.problem.grid
        with suppress(InputError):  # the net may have no ratings
            yield self.estimator.prior or RatedPowers(grid)
        # A stated mu is itself a statement of how rough states are.
        smoothness = self.problem.smoothness
        if smoothness.is_auto or not smoothness.mu.any():
            drawn = self.posterior.tables.port_power
            drawn = np.abs(np.delete(drawn, grid.references.angle_node))
            if drawn.any():
                yield EvenLoad(grid, float(drawn.mean()))


def reference_estimator(estimator: Estimator, prior: Prior) -> Estimator:
    tuning = estimator.tuning if prior is estimator.prior else {}
    plain = replace(estimator.plain(), prior=prior, tuning=tuning)
    if estimator.own is None or not estimator.is_constrained:
        return plain
    return replace(plain, solver=estimator.solver, own=estimator.own.without_preferences())

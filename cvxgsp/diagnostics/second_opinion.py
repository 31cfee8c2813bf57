"""The same readings under another assumption, to show how much of an estimate rests on its own."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxgsp import assumptions
from cvxgsp.errors import CvxgspError, InputError
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.priors.even import EvenLoad
from cvxgsp.priors.forecast import LoadForecast
from cvxgsp.priors.prior import Prior


def with_prior(estimator: Estimator, problem: Problem, prior: Prior | None) -> Posterior | None:
    """The estimate without stated smoothing, under this prior or the default smoothness."""
    tuning = estimator.tuning if prior is estimator.prior else {}
    other = replace(estimator.unsmoothed(), prior=prior, tuning=tuning)
    with suppress(CvxgspError):
        return other.solve(other.pose_without(problem, []))
    return None


def second_opinion(estimator: Estimator, posterior: Posterior) -> Posterior | None:
    """For an estimate that rests on smoothness, the one that knows that loads add up."""
    problem = posterior.problem
    if problem.smoothness.is_idle:
        return None
    if problem.loss != "squares":
        set_aside = np.flatnonzero(np.abs(posterior.residual) > assumptions.STRAY)
        with suppress(InputError):
            problem = estimator.pose_without(problem, problem.readings.rows(set_aside))
    for prior in _priors(estimator, posterior):
        other = with_prior(estimator, problem, prior)
        # Ratings that cannot fit readings which smoothness can are wrong.
        if other is not None and (other.fits() or not posterior.fits()):
            return other
    return None


def _priors(estimator: Estimator, posterior: Posterior) -> Iterator[Prior]:
    grid, smoothness = posterior.problem.grid, posterior.problem.smoothness
    with suppress(InputError):  # the net may have no ratings
        yield estimator.prior or LoadForecast(grid)
    # A stated mu is itself a statement of how rough states are.
    if smoothness.is_auto or not smoothness.mu.any():
        drawn = np.delete(posterior.tables.power[: grid.n_nodes], grid.references.angle_node)
        if len(drawn) and (typical := float(np.abs(drawn).mean())) > 0:
            yield EvenLoad(grid, typical)

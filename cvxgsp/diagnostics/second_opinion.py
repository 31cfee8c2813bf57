"""The same readings under another assumption, to show how much of an estimate rests on its own."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxgsp.errors import CvxgspError, InputError
from cvxgsp.estimation.estimator import Estimator
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.prior import Prior
from cvxgsp.estimation.problem import Problem
from cvxgsp.priors.even import EvenLoad
from cvxgsp.priors.forecast import LoadForecast

_OVERRULED = 5.0  # deviations, beyond which a robust loss has set a reading aside


def attempt(estimator: Estimator, problem: Problem) -> Posterior | None:
    try:
        return Posterior(problem, estimator.solve(problem), estimator.loss)
    except CvxgspError:
        return None


def with_prior(estimator: Estimator, problem: Problem, prior: Prior | None) -> Posterior | None:
    """The estimate without stated smoothing, under this prior or the default smoothness."""
    tuned = estimator.tuned if prior is estimator.prior else None
    other = replace(estimator.unsmoothed(), prior=prior, tuned=tuned)
    with suppress(InputError):
        return attempt(other, other.pose_without(problem, []))
    return None


def forecast_of(problem: Problem) -> Prior | None:
    """The forecast from the net's ratings, if it has any."""
    with suppress(InputError):
        return LoadForecast(problem.grid)
    return None


def second_opinion(estimator: Estimator, posterior: Posterior) -> Posterior | None:
    """For an estimate that rests on smoothness, the one that knows that loads add up."""
    problem, smoothing = posterior.problem, posterior.outcome.smoothing
    if smoothing.epsilon is None and not smoothing.mu.any():
        return None
    if estimator.loss != "squares":
        overruled = problem.readings.rows(np.flatnonzero(np.abs(posterior.residual) > _OVERRULED))
        with suppress(InputError):
            problem = estimator.pose_without(problem, overruled)
    for prior in _priors(estimator, posterior):
        other = with_prior(estimator, problem, prior)
        # Ratings that cannot fit readings which smoothness can are wrong.
        if other is not None and (other.fits() or not posterior.fits()):
            return other
    return None


def _priors(estimator: Estimator, posterior: Posterior) -> Iterator[Prior]:
    grid = posterior.problem.grid
    if prior := estimator.prior or forecast_of(posterior.problem):
        yield prior
    # A stated mu is itself a statement of how rough states are.
    if estimator.mu is None:
        drawn = np.delete(posterior.tables.power[: grid.n_nodes], grid.references.angle_node)
        if len(drawn) and (typical := float(np.abs(drawn).mean())) > 0:
            yield EvenLoad(grid, typical)

"""Tuning μ, or a prior's spreads, on a sample of a series."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import scattered
from cvxgsp.errors import CvxgspError
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Tuning
from cvxgsp.estimation.term import Term
from cvxgsp.series.solving import Run, faulty_readings


def tune_once(run: Run, tunable: list[Term]) -> Tuning:
    """The tuning of these terms. It is empty if no snapshot of the sample can be estimated."""
    sample, tuning = _sample(run), {}
    problems, states = [found.problem for found in sample], [found.x for found in sample]
    for kind in [type(term) for term in tunable if sample]:
        term = problems[0].term(kind)
        tuning[kind] = term.tuning
        with suppress(CvxgspError):
            tuning[kind] = term.tune(problems, states)[0]
    return tuning


def _sample(run: Run) -> list[Posterior]:
    """Estimates at scattered times, without those that bad readings have spoilt."""
    estimator, found = run.job.estimator.direct(), []
    for row in np.unique(scattered(len(run.values), assumptions.TUNING_SAMPLE)):
        value, std_dev = run.values[row], run.std_at(row)
        if not faulty_readings(run.job, value, std_dev).any():
            with suppress(CvxgspError):
                found.append(estimator.attempt(run.job.pose(value, std_dev)))
    solved = [posterior for posterior in found if posterior is not None]
    return [posterior for posterior in solved if posterior.fits()] or solved

"""Tuning μ, or a prior's spreads, on a sample of a series."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.diagnostics.second_opinion import attempt
from cvxgsp.errors import CvxgspError
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.tuning import tune_deviations
from cvxgsp.series.blocks import faulty_readings
from cvxgsp.series.running import Run

_SAMPLE = 16
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fall evenly on the hours and on the seasons


def tune_once(run: Run) -> Array | None:
    """A value for `Estimator.tuned`, or None if no snapshot of the sample can be estimated."""
    if not (sample := _sample(run)):
        return None
    term = sample[0].problem.term
    if term is None:
        # Each μ is γ / energy, so this is the μ of all the energies together.
        return 1 / np.mean([1 / found.outcome.smoothing.mu for found in sample], axis=0)
    problems, states = [found.problem for found in sample], [found.outcome.x for found in sample]
    with suppress(CvxgspError):
        tune_deviations(problems, sample[0].outcome.smoothing, states)
    return term.variance


def _sample(run: Run) -> list[Posterior]:
    """Estimates at scattered times, without those that bad readings have spoilt."""
    count, estimator = len(run.values), run.job.estimator.direct()
    rows = (
        (np.arange(_SAMPLE) * _GOLDEN % 1 * count).astype(int) if count > _SAMPLE else range(count)
    )
    found = []
    for row in sorted(set(rows)):
        value, std_dev = run.values[row], run.std_at(row)
        if not faulty_readings(run.job, value, std_dev).any():
            with suppress(CvxgspError):
                found.append(attempt(estimator, run.job.pose(value, std_dev)))
    solved = [posterior for posterior in found if posterior is not None]
    return [posterior for posterior in solved if posterior.fits()] or solved

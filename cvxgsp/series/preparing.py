"""Before a series is solved: tuning on a sample, and whether its snapshots can share factors."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import scattered
from cvxgsp.errors import CvxgspError
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem, Tuning
from cvxgsp.measurements.kinds import Kind
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.series.snapshots import Run, faulty_readings
from cvxgsp.solvers.direct import DirectSolver


def with_every_reading(runs: list[Run]) -> list[Problem | None]:
    """Each run's problem if no reading is missing, or None if it has none even then.

    What is wrong with the meters or the arguments on every grid is raised, once.
    """
    problems, errors = list[Problem | None](), []
    for run in runs:
        count = run.values.shape[1]
        std_dev = np.ones(count) if run.std_dev.ndim > 1 else run.std_dev
        try:
            problems.append(run.job_at(0).pose(np.full(count, 1e100), std_dev))
        except CvxgspError as error:
            problems.append(None)
            errors.append(error)
    if len(errors) == len(runs):
        raise errors[0]
    return problems


def prepared(runs: list[Run], problems: list[Problem | None], tune_once: bool) -> list[Run]:
    """The runs, ready to be solved. `problems` are those `with_every_reading`."""
    first = next(filter(None, problems))
    tuning = _tuning_for_all(runs, first) if tune_once and first.untuned else {}
    ready = []
    for run, whole in zip(runs, problems, strict=True):
        estimator = replace(run.job.estimator, tuning=tuning)
        shares = fills_gaps = False
        if whole is not None:
            tuned = whole.with_tuning(tuning)
            shares = _can_share_factors(estimator, tuned)
            fills_gaps = not tuned.smoothness.is_alone or bool(tuned.smoothness.mu.all())
        job = replace(run.job, estimator=estimator, shares_factors=shares, fills_gaps=fills_gaps)
        ready.append(replace(run, job=job))
    return ready


def _can_share_factors(estimator: Estimator, problem: Problem) -> bool:
    is_direct = isinstance(estimator.new_solver(), DirectSolver) and estimator.epsilon is None
    # Which current angles count depends on the values, and a clock may need a term of its own.
    is_fixed = not (problem.readings.meters.kind == Kind.IA).any()
    is_fixed &= not len(problem.readings.clock_islands) and estimator.covariance is None
    return is_direct and is_fixed and not problem.untuned


def _tuning_for_all(runs: list[Run], whole: Problem) -> Tuning:
    """What a sample's own tunings come to. It is empty if none of the sample can be estimated."""
    sample = [found.problem for found in _sample(runs)]
    return {
        name: part.pooled(np.array([problem.tunables[name].tuning for problem in sample]))
        for name, part in whole.untuned.items()
        if sample
    }


def _sample(runs: list[Run]) -> list[Posterior]:
    """Estimates at scattered times, without those that bad readings have spoilt."""
    places = [(run, row) for run in runs for row in range(len(run.rows))]
    every, fewest, most = assumptions.TUNING_SAMPLE
    found = []
    for k in np.unique(scattered(len(places), int(np.clip(len(places) // every, fewest, most)))):
        run, row = places[k]
        job, value, std_dev = run.job_at(row), run.values[row], run.std_at(row)
        # Limits can force a rougher state, so the tuning has to see them.
        plain = job.estimator if job.estimator.own else job.estimator.direct()
        if not faulty_readings(job, value, std_dev).any():
            with suppress(CvxgspError):
                found.append(plain.solve(job.pose(value, std_dev)))
    return [posterior for posterior in found if posterior.fits()] or found

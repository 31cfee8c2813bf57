"""Finding readings that the others contradict, even where they keep a solve from converging."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array, scale_rows
from cvxgsp._checks import positive, whole
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.diagnostics import symptoms
from cvxgsp.diagnostics.doubt import Doubt
from cvxgsp.diagnostics.hints import explaining, find_hints, has_odd_units
from cvxgsp.errors import InputError, SolveError, warn
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.names import named_rows
from cvxgsp.modelling.arguments import Arguments, warn_of_unused
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.own.statement import Constraints, Penalty
from cvxgsp.priors.prior import Prior
from cvxgsp.solvers.choice import DIRECT_IF_IT_CAN
from cvxgsp.solvers.covariance import Covariance
from cvxgsp.solvers.least_squares import LeastSquares
from cvxgsp.solvers.subproblem import Affine

PRIOR_DOUBT = "doubt"  # a key of the suspects' attrs


@keeps_warning_filters
def find_bad_data(
    net: Any,
    measurements: pd.DataFrame | None = None,
    *,
    model: str = "ac",
    epsilon: float | Sequence[float] | None = None,
    mu: float | Sequence[float] | str | None = None,
    prior: Prior | Sequence[Prior] | None = None,
    zero_injection: str | Iterable[int] | None = "aux_bus",
    solver: str | None = DIRECT_IF_IT_CAN,
    alpha: float = assumptions.BAD_DATA_CHANCE,
    max_suspects: int = assumptions.MOST_SUSPECTS,
    angle_reference: str | None = None,
    constraints: Constraints | None = None,
    penalty: Penalty | None = None,
    around: Any = None,
    covariance: Any = None,
    tolerance: float = 1e-6,
    max_iterations: int = 50,
) -> pd.DataFrame:
    """The suspect rows of the table, worst first, under their own index.

    While the fit fails a χ² test, the reading with the largest normalised residual is named and
    left out. Readings that no grid could give, such as -9999, go first. Rows that are only used as
    a sum are named together. The other arguments are those of `estimate`; a bound that binds, or a
    limit that is not true, makes good readings look bad. There is no `loss`, since the test is one
    of squares. If only the prior contradicts a suspect, a warning says so: the meter may be right.

    Args:
        alpha: The chance that clean readings raise an alarm.
        max_suspects: Stop, with a warning, after naming this many.

    Returns:
        The rows, with their `normalized_residual` and `tied_with`: other rows whose being wrong
        would explain the misfit as well. The table is empty if the readings pass.

    >>> import cvxgsp, pandapower.networks as pn
    >>> meters = cvxgsp.simulate(pn.case14(), 8)
    >>> meters.loc[30, "value"] += 30 * meters.std_dev[30]
    >>> find_bad_data(pn.case14(), meters).index.tolist()
    [30]
    """
    if positive("alpha", alpha) >= 1:
        raise InputError(f"alpha is a probability, such as 0.05; got {alpha}")
    whole("max_suspects", max_suspects)
    estimator, problem, _ = Arguments.of(
        model=model,
        epsilon=epsilon,
        mu=mu,
        prior=prior,
        zero_injection=zero_injection,
        solver=solver,
        angle_reference=angle_reference,
        constraints=constraints,
        penalty=penalty,
        around=around,
        covariance=covariance,
        tolerance=tolerance,
        max_iterations=max_iterations,
    ).pose(net, measurements, sentinels=True)
    warn_of_unused(problem.readings)
    found = screen(estimator, problem, alpha, max_suspects)
    many_odd = len(found.suspects) > 1 and has_odd_units(problem)
    hints = find_hints(estimator, problem, None) if many_odd else []
    if hints or (found.posterior is None and (found.exhausted or not found.suspects)):
        with explaining(estimator, problem):  # a table in the wrong unit mostly ends here
            estimator.solve(problem)
        for hint in hints:
            warn(f"these suspects share a cause: {hint}")
    elif found.exhausted:
        warn(
            f"the fit is still implausible without {max_suspects} readings; the deviations may be "
            "too small, or a tap or a switch wrong (see find_model_errors). Raise max_suspects to "
            "go on"
        )

    table = problem.readings.meters.table
    named = [(row, suspect) for suspect in found.suspects for row in suspect.rows]
    ties = [table.index[[t for t in s.tied if t != row]].tolist() for row, s in named]
    suspects = table.iloc[found.rows].assign(
        normalized_residual=np.array([suspect.size for _, suspect in named], float),
        tied_with=pd.Series(ties, dtype=object).to_numpy(),
    )
    if unproven := only_against_prior(estimator, problem, found):
        suspects.attrs[PRIOR_DOUBT] = doubt = doubt_of_prior(problem, unproven)
        warn(str(doubt))
    return suspects


class Suspect(NamedTuple):
    """Positions in the table. A `guess` was named without a converged estimate."""

    rows: list[int]
    size: float
    tied: list[int]
    guess: bool


@dataclass(frozen=True)
class Screening:
    """The suspects, worst first, the estimate without them, and whether that still fails."""

    suspects: list[Suspect]
    posterior: Posterior | None
    exhausted: bool

    @property
    def rows(self) -> list[int]:
        return [row for suspect in self.suspects for row in suspect.rows]


def screen(
    estimator: Estimator, whole: Problem, alpha: float, most: int, least: float = 0.0
) -> Screening:
    """Leave out the reading with the largest normalised residual while the χ² test fails.

    Residuals under `least` are let pass.
    """
    found, problem = Screening([], None, False), whole
    while True:
        posterior = estimator.attempt(problem)
        suspect = _worst(estimator, problem, posterior, alpha, least)
        found = Screening(found.suspects, posterior, suspect is not None)
        if suspect is None or len(found.suspects) == most:
            return _readmit(estimator, whole, found)
        found.suspects.append(suspect)
        try:
            problem = estimator.pose_without(whole, found.rows)
        except InputError:  # no reading is left
            return Screening(found.suspects, None, False)


def only_against_prior(estimator: Estimator, whole: Problem, found: Screening) -> list[int]:
    """The suspect rows that fit the other readings, and could be real, once the prior is gone."""
    if estimator.prior is None and not (estimator.own and estimator.own.priors):
        return []
    without_prior = replace(estimator.plain(), prior=None, own=None, around=None, tuning={})
    rows = []
    for suspect in found.suspects:
        others = [row for row in found.rows if row not in suspect.rows]
        trial = without_prior.attempt_table(whole, others)
        if trial and _is_good(trial) and not symptoms.off_level(trial.problem, trial.state):
            rows += suspect.rows
    return rows


def doubt_of_prior(problem: Problem, rows: list[int]) -> Doubt:
    labels = named_rows(problem.readings.meters.table, rows)
    return Doubt(
        f"only the prior contradicts the reading in row {labels}, so its meter may be right",
        "before you trust an estimate without it, look for a load or generator that the prior "
        "lacks, with find_model_errors (--find-model-errors) or a series' unexplained()",
    )


def passes(like: Posterior, chi_square: Any, alpha: float) -> Any:
    """The χ² test. The redundancies add up to its degrees of freedom, whole or not."""
    return chdtrc(max(like.redundancy.sum(), 1.0), chi_square) >= alpha


def is_clean(posterior: Posterior, alpha: float) -> bool:
    """Whether it passes, once any pull of the default μ is allowed for."""
    if passes(posterior, posterior.chi_square, alpha):
        return True
    return bool(passes(posterior, posterior.noise_chi_square, alpha))


def normalised_residuals(posterior: Posterior) -> Array:
    """Each residual over its own deviation; 0 where nothing checks the reading."""
    redundancy = posterior.redundancy
    checked = redundancy > tolerances.LEAST_REDUNDANCY
    return (
        checked
        * np.abs(posterior.residual)
        / np.sqrt(np.maximum(redundancy, tolerances.LEAST_REDUNDANCY))
    )


def _worst(
    estimator: Estimator, problem: Problem, posterior: Posterior | None, alpha: float, least: float
) -> Suspect | None:
    odd = symptoms.out_of_scale(problem)
    unusable = posterior is None or bool(symptoms.off_level(problem, posterior.state))
    if odd.any() and (unusable or not _is_good(posterior)):
        sizes = odd * np.abs(problem.residual(problem.start))
        return _largest(problem, sizes, guess=True)
    if unusable:
        with suppress(SolveError):
            sizes = _at_first_step(estimator.pose_without(problem, []).as_least_squares())
            if sizes.max() > assumptions.GROSS:
                return _largest(problem, sizes, guess=True)
    if posterior is None or (least and posterior.fits() and np.abs(posterior.residual).max() < 3):
        return None
    sizes = normalised_residuals(posterior)
    has_passed = is_clean(posterior, alpha) or sizes.max() <= least
    return None if has_passed else _largest(problem, sizes, guess=False)


def _is_good(posterior: Posterior | None) -> bool:
    return posterior is not None and posterior.fits() and not symptoms.is_absurd(posterior)


def _largest(problem: Problem, sizes: Array, guess: bool) -> Suspect:
    worst, readings = int(sizes.argmax()), problem.readings
    rivals = np.flatnonzero(
        sizes >= np.sqrt(max(sizes[worst] ** 2 - assumptions.TIED, 0.0)) * (1 - 1e-9)
    )
    return Suspect(readings.rows(worst), sizes[worst], sorted(readings.rows(rivals)), guess)


def _at_first_step(problem: Problem) -> Array:
    """Normalised residuals of the linearisation at no load, with nothing tuned to the readings."""
    sub, mu = problem.linearise(problem.start, unloaded=True), problem.variables.typical_mu
    # That model is only good to a few percent of a typical flow, and so checks every reading.
    steepness = np.abs(sub.readings.matrix).max(axis=1).toarray() * problem.readings.std
    weight = 1 / np.hypot(1.0, 0.02 * np.sqrt(steepness / mu[0]) / problem.readings.std)
    rows = Affine(scale_rows(sub.readings.matrix, weight), weight * sub.readings.offset)
    linear = LeastSquares()
    linear.use(replace(sub, readings=rows), mu)
    residual = rows(linear.minimise(1e-7)[0])
    return np.abs(residual) / np.sqrt(
        np.maximum(1 - Covariance(linear).variances(rows.matrix), 1e-6)
    )


def _readmit(estimator: Estimator, whole: Problem, found: Screening) -> Screening:
    """Take back each guess that fits once the others are gone."""
    if found.exhausted or len(found.suspects) < 2:
        return found
    for guess in [suspect for suspect in found.suspects if suspect.guess]:
        others = [suspect for suspect in found.suspects if suspect is not guess]
        without = Screening(others, None, False).rows
        if _is_good(trial := estimator.attempt(estimator.pose_without(whole, without))):
            found = Screening(others, trial, False)
    return found

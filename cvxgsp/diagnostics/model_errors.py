"""Finding a tap, switch, line, shunt, power or house's phase that is not as the net says."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cvxgsp import assumptions
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.diagnostics.bad_data import normalised_residuals
from cvxgsp.diagnostics.candidates import Candidate, Candidates, Change, dead_residuals
from cvxgsp.diagnostics.missing_power import missing_powers
from cvxgsp.diagnostics.wrong_phases import wrong_phases
from cvxgsp.errors import CvxgspError
from cvxgsp.estimation.posterior import Posterior, noise_explains
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.model import Grid
from cvxgsp.grid.settings import Setting, with_settings
from cvxgsp.modelling.arguments import Arguments
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.own.statement import Constraints, Penalty
from cvxgsp.priors.prior import Prior
from cvxgsp.solvers.choice import DIRECT_IF_IT_CAN

_COLUMNS = ["element_type", "element", "column", "value", "fit"]
_BATCH, _MOST_BATCHES = 30, 5
_MOST_BUSES = 10  # named as the place of one missing power
_fit = attrgetter("fit")


@keeps_warning_filters
def find_model_errors(
    net: Any,
    measurements: pd.DataFrame | None = None,
    *,
    model: str = "ac",
    epsilon: float | Sequence[float] | None = None,
    mu: float | Sequence[float] | str | None = None,
    prior: Prior | Sequence[Prior] | None = None,
    zero_injection: str | Iterable[int] | None = "aux_bus",
    solver: str | None = DIRECT_IF_IT_CAN,
    angle_reference: str | None = None,
    constraints: Constraints | None = None,
    penalty: Penalty | None = None,
    around: Any = None,
    covariance: Any = None,
    tolerance: float = 1e-4,
    max_iterations: int = 20,
) -> pd.DataFrame:
    """Changes to the net that would explain a poor fit, best first.

    It tries taps, switches, shunt steps, and lines and transformers in or out of service, with one
    estimate for each change near the large residuals. The arguments are those of `estimate`; a
    bound that binds is itself a cause of misfit, so it is best left out. There is no `loss`, since
    the changes are ranked by χ².

    Returns:
        A row for each change: set `column` of that `element` in the table `element_type` to
        `value`. `fit` is then χ², with a prior's part. The table is empty if the readings fit the
        net as it is, if no change mends most of the misfit, or if one bad reading explains more.
        Parallel transformers that have moved together have a row each, with the same `fit`.

        Under a `LoadForecast` or a `LoadHistory`, the `column` "p_mw" of a bus says that the bus
        draws `value` MW more than the prior expects. It is negative for generation. Such rows are
        alternatives, and are listed only if no other change explains the readings as well.

        With model="3ph", the `column` "phase" says that a house, with its meter, is on the phase in
        `value`. Several houses may be listed, and each `fit` then includes the moves above it.
        Rows of nearly equal `fit` may be alternatives that the readings cannot tell apart.

    >>> import cvxgsp, pandapower.networks as pn
    >>> net, actual = pn.create_cigre_network_mv(), pn.create_cigre_network_mv()
    >>> actual.switch.loc[4, "closed"] = True
    >>> find_model_errors(net, cvxgsp.simulate(actual, std_dev=0.01)).iloc[:1, :4]
      element_type  element  column value
    0       switch        4  closed  True
    """
    arguments = Arguments.of(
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
    )
    estimator, problem, _ = arguments.pose(net, measurements)
    trials = _Trials(arguments, estimator, problem)
    if not trials.fits(trials.before):
        _search(trials, Candidates(problem, trials.base))
    found = trials.explanations()
    if problem.grid.phases > 1 and (houses := trials.houses()):
        found = min(found, houses, key=lambda some: min((one.fit for one in some), default=np.inf))
    found = trials.powers_better_than(found) + found
    rows = [(*setting, one.fit) for one in found for setting in one.change]
    table = pd.DataFrame(rows, columns=_COLUMNS, dtype=object)
    return table.astype({"element": problem.grid.net.bus.index.dtype, "fit": float})


def _search(trials: _Trials, candidates: Candidates) -> None:
    """Try the nearest candidates until one fits, and then those around the best."""
    for _ in range(_MOST_BATCHES):
        for candidate in candidates.take(_BATCH):
            trials.run(candidate)
        if any(trials.fits(one.fit) for one in trials.results):
            break
    while (found := trials.explanations()) and (
        around := candidates.take_around(found[0].bus, _BATCH)
    ):
        for candidate in around:
            trials.run(candidate)


class _Result(NamedTuple):
    fit: float
    change: Change
    bus: int = -1

    @property
    def elements(self) -> frozenset[int]:
        return frozenset(setting.element for setting in self.change)


class _Trials:
    """Estimates on changed nets. All share one tuning, so that their scores compare."""

    def __init__(self, arguments: Arguments, estimator: Estimator, problem: Problem) -> None:
        # Tuning hides part of the misfit, so terms keep their usual values. But μ has none, and
        # single houses stray so far beyond theirs that a right net would look wrong.
        tuning = {name: part.tuning for name, part in problem.untuned.items()}
        without_usual = [
            name
            for name, part in problem.untuned.items()
            if not part.has_usual_value or (name == "prior" and problem.grid.phases > 1)
        ]
        tuned = estimator.attempt(problem) if without_usual else None
        if tuned is not None:
            usual = tuning.get("prior")
            tuning |= {name: tuned.problem.tunables[name].tuning for name in without_usual}
            if usual is not None:  # a wider spread would be the error itself, and no house's
                tuning["prior"] = np.minimum(tuning["prior"], assumptions.WIDEST_TRIAL**2 * usual)
        self._arguments = arguments
        self._tuning = tuning
        self._problem = problem
        self.results: list[_Result] = []
        self.base = estimator.attempt(problem.with_tuning(tuning))
        self.before = self._score(self.base)

    def fits(self, score: float) -> bool:
        freedom = float(len(self._problem.readings.value))
        if self.base is not None and self._problem.smoothness.is_alone:
            freedom = self.base.freedom
        return bool(noise_explains(score, freedom))

    def run(self, candidate: Candidate) -> None:
        """Keep the best change for each of its elements, or else the best for all together."""
        best: dict[frozenset[int], _Result] = {}
        for walk in candidate.walks:
            last = self.before
            for change in walk:
                tried = _Result(self._score_with(change), change, candidate.bus)
                if not tried.fit < last:
                    break
                best[tried.elements] = min(best.get(tried.elements, tried), tried, key=_fit)
                last = tried.fit
        alone = [one for one in best.values() if len(one.elements) == 1]
        together = [one for one in best.values() if len(one.elements) > 1]
        # Parallel taps are run together. Unless the current between them is read, one that has
        # moved twice as far fits just as well.
        to_beat = min(map(_fit, alone), default=np.inf) + assumptions.DECISIVE
        self.results += [one for one in together if one.fit < to_beat] or alone

    def explanations(self) -> list[_Result]:
        """The changes that remove most of the misfit."""
        gain = self._least_gain
        return [
            one
            for one in sorted(self.results, key=_fit)
            if (self.fits(one.fit) if self.base is None else self.before - one.fit > gain)
        ]

    def powers_better_than(self, changes: list[_Result]) -> list[_Result]:
        """The likeliest places of a power that the prior lacks. It is free, so it wins no tie."""
        if self.base is None or self.fits(self.before):
            return []
        powers = missing_powers(self.base).nlargest(_MOST_BUSES, "gain")
        to_beat = min(map(_fit, changes), default=np.inf) - assumptions.DECISIVE
        is_likely = powers.gain > max(self._least_gain, self.before - to_beat)
        is_likely &= powers.gain > powers.gain.max() - assumptions.DECISIVE
        return [
            _Result(max(self.before - gain, 0.0), (Setting("bus", bus, "p_mw", power),))
            for bus, power, gain in powers[is_likely].itertuples()
        ]

    def houses(self) -> list[_Result]:
        """The houses on a wrong phase. One may hardly spoil the fit, so they are always sought."""
        moves = [] if self.base is None else wrong_phases(self.base, self._estimate, self._score)
        if not any(self.before - move.fit > self._gain_of_one_reading for move in moves):
            return []
        return [_Result(move.fit, (Setting(*move[:2], "phase", move.phase),)) for move in moves]

    @cached_property
    def _least_gain(self) -> float:
        misfit = self.before - len(self._problem.readings.value)
        return max(assumptions.LEAST_GAIN, misfit / 2, self._gain_of_one_reading)

    @cached_property
    def _gain_of_one_reading(self) -> float:
        """Nearly what leaving out the worst reading would gain, which a change has to beat."""
        return 0.0 if self.base is None else 0.9 * normalised_residuals(self.base).max() ** 2

    def _score_with(self, change: Change) -> float:
        with suppress(CvxgspError):
            grid = with_settings(self._problem.grid, change)
            return self._score(self._estimate(grid, self._problem.readings.meters.table))
        return np.inf

    def _estimate(self, grid: Grid, table: pd.DataFrame) -> Posterior | None:
        with suppress(CvxgspError):
            estimator, problem, _ = self._arguments.pose(grid, table)
            return estimator.attempt(problem.with_tuning(self._tuning))
        return None

    @staticmethod
    def _score(posterior: Posterior | None) -> float:
        if posterior is None:
            return np.inf
        problem = posterior.problem
        misfit = np.sum(problem.prior_residual(posterior.x) ** 2)
        return float(posterior.chi_square + misfit + np.sum(dead_residuals(problem) ** 2))

"""A prior learned from the powers of the past."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp._checks import positive
from cvxgsp.errors import InputError, warn
from cvxgsp.files.clock import Times, times_of
from cvxgsp.grid.model import as_grid
from cvxgsp.grid.operating_point import Pair
from cvxgsp.measurements.models import MODELS, Model, model_named
from cvxgsp.measurements.power_flows import power_flows
from cvxgsp.priors.energies import energies
from cvxgsp.priors.habits import Habits
from cvxgsp.priors.learning import N_SLOTS, period_of, slots_of
from cvxgsp.priors.past import Past, past_of
from cvxgsp.priors.power_prior import Change, PowerPrior
from cvxgsp.priors.powers import Powers
from cvxgsp.priors.profiles import side_by_side
from cvxgsp.priors.summer_time import on_history_clock


class LoadHistory(PowerPrior):
    """Says that the powers vary, and vary together, as they did in the past.

        powers = mean + B f + deviation,   f ~ N(0, I)

    B holds the main principal components of the history, and a direction for each group's
    ratings, along which the seasons may have moved it. The factors f are further variables of the
    convex problem. The history's last quarter is a test that decides how many components to keep,
    and how wide the deviations are. The readings may widen them further.

    Args:
        net: Elements without a history count as in `LoadForecast`, by this net's ratings.
        profiles: A table for each (element table, column), such as ("load", "p_mw"), with a row
            per time and a column per element's index or name, in that table's units and signs.
            "bus" is a table too, for all that a bus consumes. NaN is a gap. Where reactive power
            is not given, it follows the rated power factor. An index of time stamps allows `at`.

    >>> import cvxgsp, pandapower.networks as pn, pandas as pd
    >>> net, actual = pn.case33bw(), pn.case33bw()
    >>> past = pd.DataFrame(np.outer(np.linspace(0.4, 0.9, 96), net.load.p_mw))
    >>> history = LoadHistory(net, {("load", "p_mw"): past})
    >>> actual.load["scaling"] = 0.7
    >>> result = cvxgsp.estimate(net, cvxgsp.simulate(actual, [0]), prior=history)
    >>> round(float(result.bus.p_mw[17] / net.load.p_mw[16]), 1)
    0.7
    """

    def __init__(self, net: Any, profiles: Any) -> None:
        self._grid = as_grid(net)
        self._series, self._times = side_by_side(self._grid, profiles)
        self._time: Times | None = None
        self._known_at: Times | None = None
        self._step: pd.Timedelta | None = None
        self._learned: dict[tuple[str, bool], Habits] = {}  # shared with the copies that `at` makes
        self._past(MODELS["ac"])  # so that its faults show now

    def at(self, time: Any, known_at: Any = None) -> LoadHistory:
        """The prior for that time of day, on a working day or at the weekend.

        The history needs time stamps. A time with a zone is converted to the history's zone, and
        a time without one is read on the history's clock. The further the time is from the
        history, the wider the error bars are.

        Args:
            time: A `Timestamp`, a `datetime`, or text such as "2026-06-01 18:00". None leaves it
                to `estimate_series`, which takes each snapshot's own.
            known_at: The time of the state that is given as `around`. The older that is, the less
                it counts. By default it is one step of the history before `time`.
        """
        timed = copy.copy(self)
        timed._time, timed._known_at = self._read("time", time), self._read("known_at", known_at)
        if timed._time and timed._known_at:
            _age(timed._time, timed._known_at)
        return timed

    def epsilon(self, share: float = 0.99, around: Any = None, *, model: str = "ac") -> Pair[float]:
        """The bounds that the power flows of the history met at this share of its times.

        Args:
            around: A known state to measure from, as in `estimate`.
            model: "ac", whose `.angle` serves DC too, or "3ph".
        """
        if positive("share", share) > 1:
            raise InputError(f"share is a fraction, such as 0.99; got {share}")
        physics = model_named("ac" if model == "dc" else model)
        grid, past = physics.grid(self._grid), self._past(physics)
        found = [
            energies(grid, physics, states, around)
            for states in power_flows(
                grid, physics, past.by_node(grid, assumptions.MOST_POWER_FLOWS)
            )
        ]
        bounds = np.quantile(np.nan_to_num(np.hstack(found), nan=np.inf), share, 1, method="higher")
        if not (bounds < 1e300).all():
            raise InputError("too many times of the history have no power flow; check its units")
        return Pair(*np.maximum(bounds, 1e-14).tolist())

    def _past(self, model: Model) -> Past:
        return past_of(self._grid, self._series, model)

    def _history(self, model: Model) -> tuple[Past, Times] | None:
        return None if self._times is None else (self._past(model), self._times)

    def _read(self, name: str, time: Any) -> Times | None:
        if time is None:
            return None
        if self._times is None:
            raise InputError(
                f"{name} needs a history with time stamps; give every table an index of times "
                "like 2026-06-01 18:00, all with a zone or all without"
            )
        found = times_of(pd.Index([time])) if pd.api.types.is_scalar(time) else None
        if found is None:
            raise InputError(f"{name} must be a time, written like 2026-06-01 18:00; got {time!r}")
        return on_history_clock(found, self._times)

    def _habits(self, model: Model) -> Habits:
        key = model.name, self._time is not None
        if key not in self._learned:
            arguments = self._grid.net, self._past(model), 1 + model.is_ac, self._times
            self._learned[key] = Habits(*arguments, by_time=key[1])
        return self._learned[key]

    def _powers(self, model: Model) -> Powers:
        levels = self._habits(model).levels(_slot(self._time), int(self._weeks(self._time)[0]))
        return self._with_unseen(model, levels)

    def _over_steps(self, step: pd.Timedelta) -> LoadHistory:
        finer = copy.copy(self)
        finer._step = None if self._times is None else step
        return finer

    def _with_unseen(self, model: Model, powers: Powers) -> Powers:
        if self._step is None:
            return powers
        unseen = self._habits(model).unseen(_slot(self._time), self._step)
        return replace(powers, floor=powers.floor + unseen)

    def _change(self, model: Model) -> Change:
        change = self._learned_change(model)
        return change._replace(after=self._with_unseen(model, change.after))

    def _learned_change(self, model: Model) -> Change:
        habits, time, known_at = self._habits(model), self._time, self._known_at
        if time is None and known_at is not None:
            raise InputError("known_at needs the time of the readings too (--time), or stamps")
        if time is None:
            return habits.change(0, 0, habits.step, 0)
        before = _slot(known_at) if known_at else int(slots_of(time.local - habits.step)[0])
        age = _age(time, known_at) if known_at else habits.step
        return habits.change(before, _slot(time), age, int(self._weeks(time)[0]))

    def _weeks(self, times: Times | None) -> Array:
        """How many whole weeks each time lies outside the history."""
        if times is None or self._times is None:
            return np.zeros(1, int)
        first, last = self._times.local[[0, -1]]
        apart = np.maximum(times.local - last, first - times.local) // pd.Timedelta(weeks=1)
        is_dated = times.is_dated and self._times.is_dated  # a bare 07:00 has no age
        return np.clip(np.asarray(apart), 0, assumptions.OLDEST_HISTORY) * is_dated

    def _over(self, labels: pd.Index, has_state: bool) -> tuple[Array, Array] | None:
        if self._times is None or self._time:
            return None
        if (times := times_of(labels)) is None:
            if ":" in str(labels[0]):
                warn(
                    f"the series' stamps, such as {labels[0]!r}, are not clearly times, so the "
                    "history's time of day is not used; write them like 2026-06-01 18:00"
                )
            return None
        if has_state and not self._known_at:
            if times.local.nunique() > 1:
                warn(
                    "the known state has no time, so it is taken to be fresh at every snapshot, "
                    "and the time of day is not used; give its time with "
                    "history.at(None, known_at=...) (--known-at)"
                )
            return None
        times = on_history_clock(times, self._times)
        slot, weeks = slots_of(times.local), self._weeks(times)
        if self._known_at and has_state:
            _age(times, self._known_at)
        keys = times.instants.asi8 if has_state else slot + N_SLOTS * weeks
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        priors = np.array([copy.copy(self) for _ in first])
        for prior, row in zip(priors, first, strict=True):
            prior._time = times.take([row])
        period = period_of(slot) + assumptions.PERIODS_A_DAY * weeks
        return priors[which], which if has_state else period


def _slot(time: Times | None) -> int:
    return 0 if time is None else int(slots_of(time.local)[0])


def _age(times: Times, known_at: Times) -> pd.Timedelta:
    """Of the known state, at the earliest of the times."""
    if times.zoned and known_at.zoned:
        age = times.instants.min() - known_at.instants[0]
    else:
        age = times.local.min() - known_at.local[0]
    if age < pd.Timedelta(0):
        raise InputError(
            f"known_at, {known_at.local[0]}, is after the time {times.local.min()}; it is the time "
            "of the earlier state that is given as around"
        )
    return age

"""A history's model of the powers at each time of day, and of their change over any interval."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse, scale_rows, selection
from cvxgsp.files.clock import Times
from cvxgsp.priors import learning
from cvxgsp.priors.forecast import grouped, rated_powers
from cvxgsp.priors.learning import Scatter, period_of
from cvxgsp.priors.past import Past
from cvxgsp.priors.power_prior import Change
from cvxgsp.priors.powers import Powers, Spreads

_FACTOR_STD = 0.01  # like that of a voltage, since the loop measures all its steps alike
_AGES_KEPT = 4
_SPREADS = Spreads(
    np.ones(2),
    np.ones(2, bool),
    against_wider=1.0,
    against_narrower=1e9,  # a few meters cannot show that loads are calmer than weeks of data say
    grows=np.array([True, False]),
    seasonal=np.array([False, True]),
)


class Habits:
    """What was learned for one model. Unless it is `by_time`, all times count as slot 0.

    Attributes:
        step: The usual interval between the history's times.
    """

    def __init__(
        self, net: Any, past: Past, n_kinds: int, times: Times | None, *, by_time: bool
    ) -> None:
        self._past, self._shape = past, (n_kinds, len(past.members))
        series = past.series[:n_kinds].reshape(-1, past.series.shape[-1])
        count = series.shape[1]
        self._instants = np.arange(count) if times is None else times.instants.asi8
        steps = np.diff(np.unique(self._instants))
        self.step = pd.Timedelta(int(np.median(steps)) if len(steps) else 1)
        slot = learning.slots_of(times.local) if times and by_time else np.zeros(count, int)
        self._period, (self._mean, early_mean) = period_of(slot), learning.usual_day(series, slot)
        self._deviations = series - self._mean[:, slot]
        self._unseen = series - early_mean[:, slot]
        self._scatter = self._scatter_of(self._deviations, self._unseen)
        self._rated = rated_powers(*grouped(net, past.others), n_kinds, past.size.mean())
        self._drifts, self._own_drift = _seasons(net, past, n_kinds)
        self._doubt = _reactive_doubt(past, self._period, n_kinds)
        self._by_period: dict[tuple[int, int], Powers] = {}
        self._by_step: dict[pd.Timedelta, Array] = {}
        self._by_age: dict[int, tuple[Array, Array, Scatter]] = {}

    def levels(self, slot: int, weeks: int) -> Powers:
        """In this slot, this many weeks away from the history."""
        key = int(period_of(slot)), weeks
        if key not in self._by_period:
            self._by_period[key] = self._rated + self._powers(self._scatter, slot, weeks, 1.0, 1.0)
        return replace(self._by_period[key], mean=np.hstack([self._rated.mean, self._at(slot)]))

    def change(self, before: int, after: int, age: pd.Timedelta, weeks: int) -> Change:
        """From one slot to another, which is that much later."""
        lag = max(round(age / self.step), 1)
        if lag not in self._by_age:
            self._by_age = dict([*self._by_age.items()][-_AGES_KEPT:]) | {lag: self._after(lag)}
        common, own, scatter = self._by_age[lag]
        # The known state shows how far the seasons have moved, so only the part that fades is open.
        learned = self._powers(scatter, after, weeks, 1 - common, 1 - own)
        kept = (
            np.hstack([np.ones(self._rated.mean.shape), share.reshape(self._shape)]).ravel()
            for share in (common, own)
        )
        return Change(self.levels(before, weeks), self._rated.as_changes() + learned, *kept)

    def unseen(self, slot: int, step: pd.Timedelta) -> Array:
        """The variance that each power gains over intervals shorter than the history's own."""
        if step not in self._by_step:
            changes = np.diff(self._deviations, prepend=np.nan)
            share = learning.unseen_share(changes, self.step / step)[:, None]
            self._by_step[step] = share * learning.variance_by_period(changes, self._period)
        gained = self._by_step[step][:, period_of(slot)].reshape(self._shape)
        return np.hstack([np.zeros(self._rated.mean.shape), gained])

    def _after(self, lag: int) -> tuple[Array, Array, Scatter]:
        """The shares of a deviation that last for this many steps, and the scatter of the rest."""
        wanted = self._instants - lag * self.step.value
        earlier = np.searchsorted(self._instants, wanted - self.step.value // 2)
        is_paired = np.abs(self._instants[earlier] - wanted) <= self.step.value // 2
        if np.mean(is_paired) < assumptions.LEAST_PAIRED:
            return np.zeros(len(self._mean)), np.zeros(len(self._mean)), self._scatter

        def parts(deviations: Array) -> tuple[Array, Array]:
            before = np.where(is_paired, deviations[:, earlier], np.nan)
            common = self._scatter.common_part(before, self._period[earlier])
            return common, before - common

        def news(deviations: Array) -> Array:
            common, own = parts(deviations)
            kept = shares[0][:, None] * common + shares[1][:, None] * own
            return deviations - np.where((shares[0] + shares[1] > 0)[:, None], kept, 0.0)

        shares = learning.persistence(self._deviations, *parts(self._deviations))
        return *shares, self._scatter_of(news(self._deviations), news(self._unseen))

    def _scatter_of(self, deviations: Array, unseen: Array) -> Scatter:
        return learning.scatter_of(deviations, unseen, self._period, self._shape[1])

    def _at(self, slot: int) -> Array:
        is_free = self._past.is_free[: self._shape[0]]
        return np.where(is_free, np.nan, self._mean[:, slot].reshape(self._shape))

    def _powers(
        self, scatter: Scatter, slot: int, weeks: int, drift: Any, own_drift: Any
    ) -> Powers:
        """The first spread scales what the history shows, and the second what the seasons add."""
        # A few weeks cannot show how fast the seasons move, so age sets the least widening.
        aged = max(np.sqrt(1 + assumptions.AGEING * weeks) / self._scatter.widening, 1.0)
        past, scale = self._past, scatter.scale[:, period_of(slot)]
        doubt, drifts = self._doubt[:, period_of(slot)], self._drifts
        if self._doubt.any():  # the hidden demands rise and fall together, as all loads do
            common = np.sqrt(assumptions.LOAD_CORRELATION) * doubt
            drifts = sp.hstack([drifts, sp.csr_array(common[:, None])], "csr")
        drifts = scale_rows(drifts, drift * np.ones(len(scale)))
        loadings = sp.hstack([sp.csr_array(scale[:, None] * scatter.loadings), drifts], "csr")
        count = loadings.shape[1]
        squares = np.array([scale**2 * scatter.rest, (own_drift * self._own_drift) ** 2])
        hidden = (1 - assumptions.LOAD_CORRELATION) * (own_drift * doubt) ** 2
        squares[1] += hidden
        # What a meter hides of Q does not go with its P.
        shown = np.sqrt(1 - hidden / (squares.sum(axis=0) + 1e-300))[-self._shape[1] :]
        most = shown * np.where(past.reactive_is_guess, *assumptions.MOST_CORRELATION)
        return Powers(
            members=past.members,
            mean=self._at(slot),
            loadings=aged * loadings / _FACTOR_STD,
            factor_mean=np.zeros(count),
            factor_rows=sp.eye_array(count, format="csr") / _FACTOR_STD,
            factor_spread=1 * (np.arange(count) >= scatter.loadings.shape[1]),
            squares=sp.csr_array(aged**2 * squares.T),
            floor=np.full(self._shape, (assumptions.FINEST_POWER * past.size) ** 2),
            correlation=np.clip(scatter.correlation, -most, most),
            spreads=_SPREADS,
            groups=past.members.index[:0],
            size=float(past.size.sum()),
        )


def _reactive_doubt(past: Past, period: Array, n_kinds: int) -> Array:
    """For each power and part of the day, the RMS error of a Q whose demand a supply hides."""
    doubt = np.zeros((2, len(past.members), assumptions.PERIODS_A_DAY))
    if past.reactive_doubt.any():
        doubt[1] = learning.scales(past.reactive_doubt, period, pooling=0.0)
    return doubt[:n_kinds].reshape(-1, assumptions.PERIODS_A_DAY)


def _seasons(net: Any, past: Past, n_kinds: int) -> tuple[Sparse, Array]:
    """How far the powers may have moved since the history: along directions, and each on its own.

    Reactive power drifts with the active, and further where it was never read.
    """
    members = past.members.assign(p_mw=past.rating[0], q_mvar=past.rating[1])
    group = grouped(net, members)[0].group.to_numpy()
    in_group, rating = selection(group, group.max() + 1), past.rating[:n_kinds]
    drifts = [sp.vstack([scale_rows(in_group, row) for row in rating])]
    own = np.maximum(np.abs(rating), 0.1 * past.size) * assumptions.OWN_DRIFT
    if n_kinds == 2:
        unread = assumptions.UNREAD_REACTIVE * past.size * past.reactive_is_guess
        own[1] = np.hypot(own[1], 0.3 * unread)
        reactive = np.maximum(0.2 * np.abs(rating[1]), unread)
        drifts.append(sp.csr_array(np.append(0 * reactive, reactive)[:, None]))
    return assumptions.GROUP_DRIFT * sp.hstack(drifts, "csr"), own.ravel()

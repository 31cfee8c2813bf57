"""What a history teaches: the usual day, the scatter about it, and how long a deviation lasts.

Each array has a row per series and a column per time, in order, and NaN is a gap. Every choice is
made by learning from the earlier times and testing on the later ones, which are held out.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import exprel, ndtri

from cvxgsp import assumptions
from cvxgsp._arrays import Array, selection

_SLOTS_A_DAY = 96
N_SLOTS = 2 * _SLOTS_A_DAY  # the quarter-hours of a working day, and then those of a weekend day

# The candidates among which the held-out times choose.
_WIDTHS = (0.1, 0.25, 0.5, 1.0, 2.0, 4.0, np.inf)  # hours over which the usual day is smoothed
_OTHER_DAYS = (1.0, 0.3, 0.03)  # the weight of weekends on a working day, and the reverse
_POOLING = (1.0, 0.5, 0.25, 0.1)  # the share of the whole day in the variance of one period
_COUNTS = (0, 1, 2, 3, 5, 8, 12, 16, 20, 30)  # of components

_IMPUTATIONS, _POWER_STEPS = 4, 2


def slots_of(local: pd.DatetimeIndex) -> Array:
    quarter = (60 * local.hour + local.minute) * _SLOTS_A_DAY // (24 * 60)
    return np.asarray(quarter + _SLOTS_A_DAY * (local.dayofweek >= 5))


def period_of(slot: Array | int) -> Array:
    """The part of the day, within which the variances do not change."""
    return np.asarray(slot) % _SLOTS_A_DAY * assumptions.PERIODS_A_DAY // _SLOTS_A_DAY


def usual_day(series: Array, slot: Array) -> tuple[Array, Array]:
    """Each series' mean in each slot, which is an average over the slots near it. The second
    result is the same without the held-out times."""
    early, late = _split(series)
    sums, later = _sums(series[:, early], slot[early]), _sums(series[:, late], slot[late])
    weight = _inverse(mean_square(series - _mean(series)[:, None]))

    def miss(choice: tuple[float, float]) -> float:
        mean = _smoothed(*sums, *choice)
        return float(weight @ np.sum(mean * (mean * later[1] - 2 * later[0]), axis=1))

    choices = product(_WIDTHS[::-1], _OTHER_DAYS) if np.ptp(slot) else [(np.inf, 1.0)]
    best = min(choices, key=miss)
    return _smoothed(sums[0] + later[0], sums[1] + later[1], *best), _smoothed(*sums, *best)


def _sums(series: Array, slot: Array, count: int = N_SLOTS) -> tuple[Array, Array]:
    """The sum and the number of each series' values in each slot."""
    in_slot = selection(slot, count)
    return _filled(series) @ in_slot, ~np.isnan(series) * 1.0 @ in_slot


def _smoothed(sums: Array, counts: Array, width: float, other_days: float) -> Array:
    hour = np.arange(_SLOTS_A_DAY) * 24 / _SLOTS_A_DAY
    apart = (hour[:, None] - hour + 12) % 24 - 12
    # The faint wide part fills the slots that have no values, as between the hours of hourly data.
    near = np.exp(-0.5 * (apart / width) ** 2) + 1e-6 / (1 + apart**4)
    kernel = np.kron([[1, other_days], [other_days, 1]], near)
    return sums @ kernel * _inverse(counts @ kernel)


class Scatter(NamedTuple):
    """deviation = scale[:, period] · (loadings @ factors + rest), for factors of variance 1.

    Attributes:
        rest: The variance of each series' own part.
        correlation: Between the own parts of each member's P and Q.
        widening: The factor in `scale` that the held-out times called for.
    """

    scale: Array
    loadings: Array
    rest: Array
    correlation: Array
    widening: float

    def common_part(self, deviations: Array, period: Array) -> Array:
        """What the factors explain."""
        scale = self.scale[:, period]
        standard = _filled(deviations) * _inverse(scale)
        return scale * (self.loadings @ _factors(self.loadings, self.rest, standard)[0])


def scatter_of(deviations: Array, unseen: Array, period: Array, n_members: int) -> Scatter:
    """The model of these deviations that would have suited the held-out times best.

    Args:
        unseen: The deviations again, from a mean that did not see the held-out times.
        n_members: That many rows are active powers, which decide. The rest are reactive.
    """
    early, late = _split(deviations)
    active = slice(n_members)

    def standard(rows: Array, times: slice, scale: Array) -> Array:
        return rows[:, times] / np.where(scale > 0, scale, np.nan)[:, period[times]]

    def surprise(pooling: float) -> float:
        scale = scales(unseen[active, early], period[early], pooling)
        squares = np.minimum(standard(unseen[active], late, scale) ** 2, assumptions.STRAY**2)
        return float(np.nansum(squares + np.log(scale[:, period[late]] ** 2 + 1e-300)))

    pooling = min(_POOLING, key=surprise) if np.ptp(period) else 1.0
    scale = scales(unseen[:, early], period[early], pooling)
    axes = _Axes(standard(unseen, early, scale))
    held_out = standard(unseen, late, scale)[active]
    count = min(axes.counts, key=lambda k: _test(*axes.model(k, active), held_out)[0])
    widening = _widening(held_out)
    missed = mean_square(_test(*axes.model(count, active), held_out)[1]) / widening**2

    scale = scales(deviations, period, pooling)
    every = standard(deviations, slice(None), scale)
    loadings, rest = _Axes(every).model(count, slice(None))
    left = every - loadings @ _factors(loadings, rest, _filled(every))[0]
    size = np.sqrt(mean_square(left))
    correlation = mean_product(left[active], left[-n_members:])
    correlation *= _inverse(size[active] * size[-n_members:])
    # A series that the others predicted worse than promised keeps more of its variance to itself.
    rest = np.clip(rest * np.resize(missed, len(rest)), rest, 1.0)
    return Scatter(widening * scale, loadings, rest, correlation, widening)


def scales(deviations: Array, period: Array, pooling: float) -> Array:
    """Each series' RMS in each period."""
    sums, counts = _sums(deviations**2, period, assumptions.PERIODS_A_DAY)
    whole = mean_square(deviations)[:, None]
    return np.sqrt(pooling * whole + (1 - pooling) * (sums + whole) / (counts + 1))


def variance_by_period(deviations: Array, period: Array) -> Array:
    """Each series' mean square in each period, where no held-out times choose the pooling."""
    return scales(deviations, period, assumptions.WITHIN_POOLING) ** 2


def unseen_share(changes: Array, steps: float) -> Array:
    """For each series, the variance within intervals of so many steps, over its changes' own.

    Two neighbouring means vary about their joint mean by a quarter of their squared difference.
    Each halving of the interval adds to that: as much again for flicker noise, and twice as much as
    the last for white noise. The means of pairs of intervals show where between the two it lies.

    Args:
        changes: The differences between the means of successive intervals.
    """
    of_pairs = mean_square((changes[:, :-2] + 2 * changes[:, 1:-1] + changes[:, 2:]) / 2)
    growth = np.clip(mean_square(changes) * _inverse(of_pairs), 1, 2)
    halvings = np.log2(max(steps, 1.0))
    # This geometric sum holds for a fraction of a halving too.
    rate = np.log(growth)
    return growth * halvings * exprel(halvings * rate) / exprel(rate) / 4


class _Axes:
    """The principal axes of series of variance 1."""

    def __init__(self, standard: Array) -> None:
        gaps, times = np.isnan(standard), standard.shape[1]
        filled, width = _filled(standard), min(_COUNTS[-1] + 15, times)
        basis = np.random.default_rng(0).standard_normal((times, width))
        most = min(_COUNTS[-1], len(filled) // 2, times - 1)
        for _ in range(1 + _IMPUTATIONS * _has_holes(gaps)):
            for _ in range(_POWER_STEPS):
                basis = np.linalg.qr(filled.T @ (filled @ basis))[0]
            self._axes, sizes, turn = np.linalg.svd(filled @ basis, full_matrices=False)
            kept = np.maximum(sizes - sizes[most // 2], 0)
            filled = np.where(gaps, self._axes * kept @ turn @ basis.T, filled)
        self._variance, self._total = (
            sizes**2 / max(np.sum(~gaps.all(axis=0)), 1),
            np.sum(mean_square(standard)),
        )
        self.counts = [count for count in _COUNTS if count < len(sizes)]

    def model(self, count: int, rows: slice) -> tuple[Array, Array]:
        """The loadings, and the variance that is left. The other axes show what is only noise."""
        noise = max(self._total - self._variance[:count].sum(), 0) / (len(self._axes) - count)
        strength = np.sqrt(np.maximum(self._variance[:count] - noise, 0))
        loadings = self._axes[rows, :count] * strength
        return loadings, np.maximum(1 - np.sum(loadings**2, axis=1), assumptions.LEAST_REST)


def _factors(loadings: Array, rest: Array, standard: Array) -> tuple[Array, Array]:
    """The likeliest factors at each time, and their precision."""
    weighted = loadings.T / rest
    precision = np.eye(len(weighted)) + weighted @ loadings
    return np.linalg.solve(precision, weighted @ standard), precision


def _test(loadings: Array, rest: Array, held_out: Array) -> tuple[float, Array]:
    """How badly the other series predict each one, and those errors in standard deviations."""
    gaps, filled = np.isnan(held_out), _filled(held_out)
    for _ in range(1 + _IMPUTATIONS * _has_holes(gaps)):
        factors, precision = _factors(loadings, rest, filled)
        filled = np.where(gaps, loadings @ factors, filled)
    leverage = np.sum(loadings * np.linalg.solve(precision, loadings.T).T, axis=1) / rest
    variance = (rest / (1 - leverage))[:, None]
    errors = (held_out - loadings @ factors) / (1 - leverage)[:, None] / np.sqrt(variance)
    surprise = np.minimum(errors**2, assumptions.STRAY**2) + np.log(variance)
    return float(np.nansum(surprise)), errors


def _widening(errors: Array) -> float:
    """The factor by which 95% intervals must grow to hold 95% of these standardised errors."""
    sizes = np.abs(errors[~np.isnan(errors)])
    return max(float(np.quantile(sizes, 0.95) / ndtri(0.975)), 1.0) if len(sizes) else 1.0


def persistence(later: Array, common: Array, own: Array) -> tuple[Array, Array]:
    """For each series, the shares of an earlier common and own deviation that are left later."""
    both = ~np.isnan(later + own)
    later, common, own = (np.where(both, part, 0.0) for part in (later, common, own))
    parts = np.stack([common, own], axis=1)
    gram, pull = parts @ parts.swapaxes(1, 2), parts @ later[..., None]
    size = gram.sum(axis=(1, 2))
    alike = pull.sum(axis=(1, 2)) * _inverse(size)
    # A part that is too small to show its own share gets that of the whole deviation.
    ridge = (assumptions.LEAST_REST * size + 1e-300)[:, None, None]
    shares = np.linalg.solve(gram + ridge * np.eye(2), pull + ridge * alike[:, None, None])
    shares = np.clip(shares[..., 0], 0, 1) * (both.sum(axis=1) >= assumptions.FEWEST_TIMES)[:, None]
    return shares[:, 0], shares[:, 1]


def _has_holes(gaps: Array) -> bool:
    """Whether there are gaps other than whole series and whole times, which nothing can fill."""
    return bool(gaps[~gaps.all(axis=1)][:, ~gaps.all(axis=0)].any())


def _filled(series: Array) -> Array:
    return np.where(np.isnan(series), 0.0, series)


def _split(series: Array) -> tuple[slice, slice]:
    first = round(series.shape[1] * (1 - assumptions.HELD_OUT))
    return slice(first), slice(first, None)


def _inverse(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 1e-200)


def _mean(series: Array) -> Array:
    """For each row, over the times that it has. 0 if there are none."""
    has = ~np.isnan(series)
    return np.sum(series, axis=-1, where=has) / np.maximum(np.count_nonzero(has, axis=-1), 1)


def mean_square(series: Array) -> Array:
    return _mean(series**2)


def mean_product(one: Array, other: Array) -> Array:
    return _mean(one * other)

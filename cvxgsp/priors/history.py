"""A prior learned from the powers of the past: the user's tables, and their components."""

from __future__ import annotations

import re
import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp import assumptions
from cvxgsp._arrays import Array, scale_rows, scattered, selection
from cvxgsp._checks import positive
from cvxgsp.errors import InputError, listing
from cvxgsp.estimation.smoothness import energies
from cvxgsp.grid.elements import PHASES, POWER_SIGN, as_wye, to_wye
from cvxgsp.grid.model import Grid, as_grid
from cvxgsp.grid.operating_point import Pair
from cvxgsp.measurements.models import MODELS, Model, model_named
from cvxgsp.measurements.power_flows import power_flows
from cvxgsp.measurements.table import element_labels
from cvxgsp.priors.forecast import grouped, members_of, rated_powers
from cvxgsp.priors.power_prior import PowerPrior
from cvxgsp.priors.powers import Powers, Spreads

_FACTOR_STD = 0.01  # like that of a voltage, since the loop measures all its steps alike


class LoadHistory(PowerPrior):
    """Says that the powers vary, and vary together, as they did in the past.

        powers = mean + B f + deviation,   f ~ N(0, I)

    B holds the main principal components of the history, and a direction for each group's
    ratings, along which the seasons may have moved it. The factors f are further variables of the
    convex problem. Their spread and that of the deviations are tuned from the readings.

    Args:
        net: Elements without a history count as in `LoadForecast`, by this net's ratings.
        profiles: A table for each (element table, column), such as ("load", "p_mw"), with a row
            per time and a column per element's index or name, in that table's units and signs.
            "bus" is a table too, for all that a bus consumes. NaN is a gap. Where reactive power
            is not given, it follows the rated power factor.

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
        self._series = side_by_side(self._grid, profiles)
        self._levels: dict[str, tuple[Powers, Array]] = {}
        self._steps: dict[str, tuple[Powers, Array]] = {}
        self._past(MODELS["ac"])  # so that its faults show now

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
        return past_of(self._grid.net, self._series, model)

    def _powers(self, model: Model) -> Powers:
        if model.name not in self._levels:
            past, n_kinds = self._past(model), 1 + model.is_ac
            series = past.series[:n_kinds].reshape(-1, past.series.shape[-1])
            mean = mean_product(series, np.ones(series.shape))
            found = components(series - mean[:, None], assumptions.COMPONENTS)
            powers = self._rated(past, n_kinds) + self._learned(past, mean, found, 1.0)
            self._levels[model.name] = powers, found.rest
        return self._levels[model.name][0]

    def _changes(self, model: Model) -> tuple[Powers, Array]:
        if model.name not in self._steps:
            self._powers(model)
            past, n_kinds, rest = self._past(model), 1 + model.is_ac, self._levels[model.name][1]
            series = past.series[:n_kinds].reshape(rest.shape)
            seen = mean_square(rest)
            passing = np.clip(seen - mean_product(rest[:, 1:], rest[:, :-1]), 0.0, seen)
            steps = np.diff(series) + (passing / (seen + 1e-300))[:, None] * rest[:, :-1]
            learned = self._learned(
                past,
                0 * seen,
                components(steps, assumptions.COMPONENTS),
                assumptions.DRIFT_OF_CHANGES,
            )
            rated = self._rated(past, n_kinds).as_changes()
            levels = self._powers(model)
            whole = (levels.squares @ levels.spreads.usual**2).reshape(n_kinds, -1) + 1e-300
            share = np.hstack([0 * rated.floor, passing.reshape(n_kinds, -1)]) / whole
            self._steps[model.name] = rated + learned, np.minimum(share, 1.0)
        return self._steps[model.name]

    def _rated(self, past: Past, n_kinds: int) -> Powers:
        return rated_powers(*grouped(self._grid.net, past.others), n_kinds, past.size.mean())

    def _learned(self, past: Past, mean: Array, found: Components, drift: float) -> Powers:
        count = len(past.members)
        n_kinds = len(mean) // count
        variance = np.sum(found.loadings**2, axis=1) + mean_square(found.rest)
        rest = np.maximum(mean_square(found.rest), assumptions.LEAST_REST * variance)
        correlation = mean_product(found.rest[:count], found.rest[-count:])
        correlation /= np.sqrt(rest[:count] * rest[-count:]) + 1e-300

        # Reactive power drifts with the active, and further where it was never read.
        members = past.members.assign(p_mw=past.rating[0], q_mvar=past.rating[1])
        group = grouped(self._grid.net, members)[0].group.to_numpy()
        in_group, rating = selection(group, group.max() + 1), past.rating[:n_kinds]
        drifts = [sp.vstack([scale_rows(in_group, row) for row in rating])]
        own = np.maximum(np.abs(rating), 0.1 * past.size) * assumptions.OWN_DRIFT
        if n_kinds == 2:
            unread = assumptions.UNREAD_REACTIVE * past.size * past.reactive_is_guess
            own[1] = np.hypot(own[1], 0.3 * unread)
            reactive = np.maximum(0.2 * np.abs(rating[1]), unread)
            drifts.append(sp.csr_array(np.append(0 * reactive, reactive)[:, None]))
        loadings = sp.hstack(
            [found.loadings, *(drift * assumptions.GROUP_DRIFT * d for d in drifts)], "csr"
        )
        n_factors = loadings.shape[1]
        return Powers(
            members=past.members,
            mean=np.where(past.is_free[:n_kinds], np.nan, mean.reshape(n_kinds, -1)),
            loadings=loadings / _FACTOR_STD,
            factor_mean=np.zeros(n_factors),
            factor_rows=sp.eye_array(n_factors, format="csr") / _FACTOR_STD,
            factor_spread=np.where(np.arange(n_factors) < found.loadings.shape[1], 2, 3),
            squares=sp.csr_array(
                np.pad(np.array([rest, (drift * own.ravel()) ** 2]).T, ((0, 0), (0, 2)))
            ),
            floor=np.zeros((n_kinds, count)),
            correlation=np.clip(correlation, -0.7, 0.7),
            # Nobody says how old a history is, so its spreads widen readily.
            spreads=Spreads(np.ones(4), np.ones(4, bool), against_wider=1.0),
            groups=past.members.index[:0],
            size=float(past.size.sum()),
        )


_TABLES = ("bus", *(table for table in POWER_SIGN if table != "dcline"))
_COLUMN = re.compile(r"p_([abc]_)?mw|q_([abc]_)?mvar")

Key = tuple[str, Any, str]  # a table, an element's index and a column


def side_by_side(grid: Grid, profiles: Any) -> dict[Key, Array]:
    """Each series on the same times, as consumption. NaN is a gap."""
    if not isinstance(profiles, Mapping):
        raise InputError(
            'profiles must be a dict of tables, as in {("load", "p_mw"): table}, each with a row '
            "per time and a column per element"
        )
    frames = {key: _checked(grid, key, frame) for key, frame in profiles.items() if np.size(frame)}
    if not frames:
        raise InputError("the history is empty; give a table for at least one kind of element")
    series: dict[Key, Array] = {}
    for (table, column), frame in zip(frames, _aligned(list(frames.values())), strict=True):
        values = frame.to_numpy(float).T * POWER_SIGN.get(table, 1)
        series |= {(table, label, column): row for label, row in zip(frame, values, strict=True)}
    counts = {key: np.count_nonzero(~np.isnan(row)) for key, row in series.items()}
    fewest = assumptions.FEWEST_TIMES
    if max(counts.values()) < fewest:
        raise InputError(
            f"the history has only {max(counts.values())} times; it needs at least {fewest}, "
            "and a few weeks are best. Without one, use LoadForecast (--forecast)"
        )
    if short := [f"{key[0]} {key[1]}" for key, count in counts.items() if count < fewest]:
        warnings.warn(
            f"the history of {listing(dict.fromkeys(short))} has under {fewest} values, so "
            "the ratings stand in",
            stacklevel=3,
        )
    return {key: row for key, row in series.items() if counts[key] >= fewest}


def _checked(grid: Grid, key: Any, frame: Any) -> pd.DataFrame:
    is_pair = isinstance(key, tuple) and len(key) == 2
    if not is_pair or key[0] not in _TABLES or not _COLUMN.fullmatch(str(key[1])):
        raise InputError(
            f"profiles: {key!r} is not a pair like ('load', 'p_mw'). The tables are bus, load, "
            "sgen, gen, storage and the like, and the columns p_mw and q_mvar, or p_a_mw and so on"
        )
    source = getattr(frame, "attrs", {}).get("source", f"the history of {key[0]} {key[1]}")
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{source} must be a DataFrame of times by elements")
    try:
        numbers = frame.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{source} must hold numbers, with the times as its index ({error})"
        ) from None
    labels = element_labels(grid.net[key[0]], key[0], frame.columns.tolist(), source)
    if not labels.is_unique:
        raise InputError(
            f"{source} has {key[0]} {labels[labels.duplicated()][0]} twice; remove one"
        )
    _check_size(grid, key, labels, numbers, source)
    return pd.DataFrame(numbers, frame.index, labels)


def _check_size(
    grid: Grid, key: tuple[str, str], labels: pd.Index, numbers: Array, source: str
) -> None:
    known = grid.injectors.assign(
        size=np.hypot(grid.injectors.p_mw, grid.injectors.q_mvar.fillna(0))
    )
    if key[0] == "bus":
        rated = known["size"].groupby(grid.buses[known.bus]).sum()
    else:
        rated = known[known.table == key[0]].groupby("element")["size"].sum()
    rated, sizes = (
        rated.reindex(labels).to_numpy(float),
        np.nan_to_num(np.abs(numbers), posinf=np.inf),
    )
    peak = np.quantile(np.minimum(sizes, 1e300), 0.99, axis=0)
    ratios = peak[(rated > 0) & (peak > 0)] / rated[(rated > 0) & (peak > 0)]
    # Without ratings, the lines and transformers together set a ceiling.
    limits = grid.ratings.limit[np.isfinite(grid.ratings.limit)]
    ratio = (
        np.median(ratios)
        if len(ratios)
        else assumptions.HISTORY_SIZES[1] * peak.sum() / (limits.sum() * grid.base_mva or np.inf)
    )
    if ratio > assumptions.HISTORY_SIZES[1]:
        raise InputError(
            f"{source} is far beyond the net's ratings; if it is in kW or W, convert it to MW"
        )
    if (
        len(ratios)
        and ratio < assumptions.HISTORY_SIZES[0]
        and key[0] in ("load", "bus")
        and key[1][0] == "p"
    ):
        raise InputError(f"{source} is {ratio:.1g} of the net's ratings at most; give it in MW")
    if (wild := sizes > 1e3 * max(np.fmax(rated, peak).max(), 1e-9)).any():
        raise InputError(
            f"{source} has {numbers[wild][0]:g} for {key[0]} {labels[wild.nonzero()[1][0]]}; leave "
            "such a mark of a missing value empty"
        )


def _aligned(frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """On all the times that any has. A stamp that repeats, as when clocks go back, counts twice."""
    if not all(frame.index.equals(frames[0].index) for frame in frames):
        frames = [f.set_index(f.groupby(level=0).cumcount(), append=True) for f in frames]
        try:
            times = pd.concat([frame[[]] for frame in frames], axis=1).index
        except TypeError:
            times = None
        if times is None or len(times) == sum(map(len, frames)):
            raise InputError(
                "the history's tables share no time; give them the same kind of stamps"
            )
        frames = [frame.reindex(times) for frame in frames]
    is_timed = frames[0].index.get_level_values(0).dtype.kind in "Miuf"
    return [frame.sort_index(kind="stable") for frame in frames] if is_timed else frames


@dataclass(frozen=True)
class Past:
    """The `members` that have a history, and the `others`. Arrays are for P and then for Q.

    Attributes:
        series: By kind, member and time.
        rating: The net's, or else the history's own peak. `size` is the larger of the two kinds.
        is_free: Where the power flow decides the power, as at a slack.
    """

    members: pd.DataFrame
    others: pd.DataFrame
    series: Array
    rating: Array
    size: Array
    is_free: Array
    reactive_is_guess: Array

    def by_node(self, grid: Grid, most: int) -> Array:
        """What each node drew in p.u., by kind, node and time. The others are as in the net."""
        count = self.series.shape[-1]
        times = scattered(count, most)
        series = pd.DataFrame(self.series.reshape(-1, count).T).interpolate(limit_direction="both")
        series = series.to_numpy().T.reshape(self.series.shape)[..., times].copy()
        series[self.is_free] = np.nan
        fixed = self.others[["p_mw", "q_mvar"]].mul(self.others.scaling, axis=0).to_numpy(float).T
        at_members, at_others = (
            selection(grid.circuit.node_of_bus[grid.buses_of(part)], grid.n_nodes).T
            for part in (self.members, self.others)
        )
        drawn = [at_members @ series[k] + (at_others @ fixed[k])[:, None] for k in (0, 1)]
        return np.array(drawn) / grid.base_mva


def past_of(net: Any, given: dict[Key, Array], model: Model) -> Past:
    columns: dict[tuple[str, Any], dict[str, Array]] = defaultdict(dict)
    for (table, element, column), values in given.items():
        columns[table, element][column] = values
    elements = _with_whole_buses(net, members_of(net, model), columns, model)
    rated = elements[["p_mw", "q_mvar"]].to_numpy(float).T
    keys = list(zip(elements.table, elements.element, strict=True))
    rows = [row for row, key in enumerate(keys) if key in columns and not np.isnan(rated[0, row])]
    if not rows:
        raise InputError("the history has no load or generator in service; check its tables")
    members, rated = elements.iloc[rows].reset_index(drop=True), rated[:, rows]

    shares = _shares(members)
    active, reactive = (
        [
            _series(columns[keys[row]], kind, phase, share)
            for row, phase, share in zip(
                rows, members.get("phase", [None] * len(rows)), shares, strict=True
            )
        ]
        for kind in "pq"
    )
    if lacking := [
        f"{keys[row][0]} {keys[row][1]}" for row, p in zip(rows, active, strict=True) if p is None
    ]:
        raise InputError(
            f"the history of {listing(dict.fromkeys(lacking))} has no p_mw; give that too"
        )
    is_guess = np.array([q is None for q in reactive])
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.clip(np.nan_to_num(rated[1] / rated[0], posinf=0, neginf=0), -2, 2)
    reactive = [r * p if q is None else q for r, p, q in zip(ratio, active, reactive, strict=True)]
    series = np.array([active, reactive])
    if model.by_phase:
        series, rated = (to_wye(part, members.is_delta.to_numpy(bool)) for part in (series, rated))
    peak = np.take_along_axis(series, np.nanargmax(np.abs(series), axis=-1)[..., None], -1)[..., 0]
    rating = np.where(np.abs(rated[0]) > 0, np.nan_to_num(rated), peak)
    size = np.abs(rating).max(axis=0)
    size = np.where(size > 0, size, 0.1 * size.mean() or 1e-6)
    is_free = np.array([np.zeros(len(rows), bool), np.isnan(rated[1]) & is_guess])
    others = as_wye(elements.drop(elements.index[rows]).reset_index(drop=True))
    return Past(members, others, series, rating, size, is_free, is_guess)


def _series(columns: dict[str, Array], kind: str, phase: int | None, share: float) -> Any:
    """One phase or all three, from whichever of the two the history has."""
    unit = {"p": "mw", "q": "mvar"}[kind]
    phases = [columns.get(f"{kind}_{name}_{unit}") for name in PHASES]
    if given := [values for values in phases if values is not None]:
        own = np.sum(given, axis=0) if phase is None else phases[phase]
        return 0 * given[0] if own is None else own
    total = columns.get(f"{kind}_{unit}")
    return None if total is None else share * total


def _shares(members: pd.DataFrame) -> Array:
    """Of its element's total, the part that falls on each member."""
    if "phase" not in members:
        return np.ones(len(members))
    rated = np.abs(members.p_mw.to_numpy(float)).reshape(3, -1)
    rated = np.where(rated.any(axis=0), rated, 1.0)
    return (rated / rated.sum(axis=0)).ravel()


def _with_whole_buses(net: Any, elements: pd.DataFrame, columns: Any, model: Model) -> pd.DataFrame:
    """A bus that has a history takes the place of its elements, unless a slack is among them."""
    buses = [label for table, label in columns if table == "bus"]
    within = elements.label.isin(buses)
    twice = [
        key
        for key in zip(elements.table[within], elements.element[within], strict=True)
        if key in columns
    ]
    if twice:
        raise InputError(
            f"the history has {listing([f'{table} {label}' for table, label in twice])} and also "
            "its bus, whose power includes it; give only one of the two"
        )
    if not buses:
        return elements
    parts = []
    for phase in range(3) if model.by_phase else [None]:
        own = elements.phase == phase if model.by_phase else True
        powers = as_wye(elements)[within & own]
        whole = powers.groupby("label")[["p_mw", "q_mvar"]].agg(lambda part: part.sum(skipna=False))
        whole = whole.reindex(buses, fill_value=0.0).rename_axis("label").reset_index()
        whole = whole.assign(table="bus", element=whole.label, scaling=1.0)
        parts += [
            elements[~within & own],
            whole.assign(phase=phase, is_delta=False) if model.by_phase else whole,
        ]
    return pd.concat(parts, ignore_index=True)


_IMPUTATIONS, _POWER_STEPS = 4, 3


class Components(NamedTuple):
    """series = loadings @ factors + rest, for factors of variance 1. `rest` keeps the gaps."""

    loadings: Array
    rest: Array


def components(series: Array, most: int) -> Components:
    """For a row per series, about zero. Each is scaled first, so that small loads count too."""
    gaps, times = np.isnan(series), series.shape[1]
    scale = np.sqrt(mean_square(series))[:, None]
    filled = np.nan_to_num(series) / np.where(scale > 0, scale, 1.0)
    # Few times would be fitted exactly, and leave no deviation to be seen.
    count = min(most, times // 8, len(series))
    basis = np.random.default_rng(0).standard_normal((times, min(2 * count + 10, times)))
    for _ in range(1 + _IMPUTATIONS * gaps.any()):
        for _ in range(_POWER_STEPS):
            basis = np.linalg.qr(filled.T @ (filled @ basis))[0]
        axes, sizes, turn = np.linalg.svd(filled @ basis, full_matrices=False)
        scores = axes[:, :count] * sizes[:count]
        fitted = scores @ (basis @ turn[:count].T).T
        filled = np.where(gaps, fitted, filled)
    return Components(scale * scores / np.sqrt(times), series - scale * fitted)


def mean_square(series: Array) -> Array:
    return mean_product(series, series)


def mean_product(one: Array, other: Array) -> Array:
    """For each row, over the times that both have. 0 if there are none."""
    product = one * other
    return np.nansum(product, axis=-1) / np.maximum(np.sum(~np.isnan(product), axis=-1), 1)

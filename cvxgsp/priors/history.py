"""A prior learned from the powers of the past."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, scale_rows, selection
from cvxgsp._checks import positive
from cvxgsp.errors import InputError
from cvxgsp.estimation.energy import energies
from cvxgsp.grid.model import as_grid
from cvxgsp.grid.operating_point import Pair
from cvxgsp.measurements.models import MODELS, Model, model_named
from cvxgsp.measurements.power_flows import power_flows
from cvxgsp.priors.components import Components, components, mean_product, mean_square
from cvxgsp.priors.forecast import grouped, rated_powers
from cvxgsp.priors.past import Past, past_of
from cvxgsp.priors.power_prior import PowerPrior
from cvxgsp.priors.powers import Powers, Spreads
from cvxgsp.priors.profiles import side_by_side

_COMPONENTS = 20
_FACTOR_STD = 0.01  # like that of a voltage, since the loop measures all its steps alike
_LEAST_REST = 0.02  # of a series' variance: the future is never quite like the past
# How far the seasons may have moved a group, and one member, as shares of the rating.
_GROUP_DRIFT, _OWN_DRIFT = 0.08, 0.015
_DRIFT_OF_CHANGES = 0.125
_UNREAD_REACTIVE = 0.1  # of the active power, where the power factor is only the rating's
_MOST_POWER_FLOWS = 4000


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
            for states in power_flows(grid, physics, past.by_node(grid, _MOST_POWER_FLOWS))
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
            found = components(series - mean[:, None], _COMPONENTS)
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
                past, 0 * seen, components(steps, _COMPONENTS), _DRIFT_OF_CHANGES
            )
            rated = self._rated(past, n_kinds).as_changes()
            levels = self._powers(model)
            whole = (levels.squares @ levels.spreads.usual**2).reshape(n_kinds, -1) + 1e-300
            fleeting = np.hstack([0 * rated.floor, passing.reshape(n_kinds, -1)]) / whole
            self._steps[model.name] = rated + learned, np.minimum(fleeting, 1.0)
        return self._steps[model.name]

    def _rated(self, past: Past, n_kinds: int) -> Powers:
        return rated_powers(*grouped(self._grid.net, past.others), n_kinds, past.size.mean())

    def _learned(self, past: Past, mean: Array, found: Components, drift: float) -> Powers:
        count = len(past.members)
        n_kinds = len(mean) // count
        variance = np.sum(found.loadings**2, axis=1) + mean_square(found.rest)
        rest = np.maximum(mean_square(found.rest), _LEAST_REST * variance)
        correlation = mean_product(found.rest[:count], found.rest[-count:])
        correlation /= np.sqrt(rest[:count] * rest[-count:]) + 1e-300

        # Reactive power drifts with the active, and further where it was never read.
        members = past.members.assign(p_mw=past.rating[0], q_mvar=past.rating[1])
        group = grouped(self._grid.net, members)[0].group.to_numpy()
        in_group, rating = selection(group, group.max() + 1), past.rating[:n_kinds]
        drifts = [sp.vstack([scale_rows(in_group, row) for row in rating])]
        own = np.maximum(np.abs(rating), 0.1 * past.size) * _OWN_DRIFT
        if n_kinds == 2:
            unread = _UNREAD_REACTIVE * past.size * past.reactive_is_guess
            own[1] = np.hypot(own[1], 0.3 * unread)
            reactive = np.maximum(0.2 * np.abs(rating[1]), unread)
            drifts.append(sp.csr_array(np.append(0 * reactive, reactive)[:, None]))
        loadings = sp.hstack([found.loadings, *(drift * _GROUP_DRIFT * d for d in drifts)], "csr")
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

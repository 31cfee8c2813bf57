"""What the priors on powers share: their form, and starting from a known state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgsp import assumptions
from cvxgsp._arrays import Array, scale_rows, selection, take
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.models import Model
from cvxgsp.priors.known_state import Known
from cvxgsp.priors.power_term import PowerTerm
from cvxgsp.priors.powers import Powers
from cvxgsp.priors.prior import Prior


class Change(NamedTuple):
    """How the powers move on from a known state.

    Attributes:
        before: The model of the powers at the time of that state.
        after: Their usual values now, and the scatter that the state does not explain.
        common: For each power, the share that lasts of what the factors had added to it.
        own: The same for its own deviation.
    """

    before: Powers
    after: Powers
    common: Array
    own: Array


class PowerPrior(Prior, ABC):
    """A prior that is a model of `Powers`. Buses without a member draw nothing."""

    @abstractmethod
    def _powers(self, model: Model) -> Powers: ...

    def _change(self, model: Model) -> Change:
        """For want of a history, all of a known state lasts."""
        powers = self._powers(model)
        return Change(powers, powers.as_changes(), *np.ones((2, powers.mean.size)))

    def _unknowns(self, model: Model) -> Array:
        return self._powers(model).factor_mean

    def _empty_nodes(self, grid: Grid, model: Model) -> Array:
        nodes = grid.nodes_of(self._powers(model).members)
        return np.setdiff1d(np.arange(grid.n_nodes), np.append(nodes, grid.references.angle_node))

    def _lumped_buses(self, grid: Grid, model: Model) -> Array | None:
        members = self._powers(model).members
        return grid.buses_of(members[members.table == "bus"])

    def _bind(self, problem: Problem) -> PowerTerm:
        return PowerTerm(problem, self._powers(problem.variables.model))

    def _around(self, grid: Grid, model: Model, known: Known) -> Prior:
        return _Given(_since(grid, known, self._change(model)))


class _Given(PowerPrior):
    def __init__(self, powers: Powers) -> None:
        self._given = powers

    def _powers(self, model: Model) -> Powers:
        return self._given


def _since(grid: Grid, known: Known, change: Change) -> Powers:
    """The model of the powers now: the usual ones, plus what lasts of the known state's departure.

    The state gives only each node's sum. The model for its time says how the sum divides among the
    members, and between the factors and their own deviations.
    """
    levels, after = change.before, change.after
    shape, spreads = levels.mean.shape, levels.spreads.usual
    at_node = selection(grid.nodes_of(levels.members), grid.n_nodes)
    spread_out = sp.block_diag([at_node] * shape[0], "csr")
    own = levels.squares @ spreads**2 + levels.floor.ravel() + (1e-9 * levels.size) ** 2
    total, power = spread_out.T @ own + 1e-300, known.power[: shape[0]].ravel()
    is_free = np.isnan(levels.mean.ravel())
    loadings = sp.csr_array(spread_out.T @ levels.loadings)
    of_factors = scale_rows(levels.factor_rows, 1 / take(spreads, levels.factor_spread, 1.0))
    precision = (of_factors.T @ of_factors).toarray()

    # An estimate has weighed the prior already, so it is discounted only where it is the vaguer.
    doubt = known.variance[: shape[0]].ravel()
    doubt = np.where(np.isnan(doubt), total, doubt)
    whole = total + np.sum(loadings @ np.linalg.inv(precision) * loadings.toarray(), axis=1)
    trust = whole / np.maximum(doubt, whole)
    trust *= (spread_out.T @ is_free == 0) & (spread_out.sum(axis=0) > 0)

    rows = scale_rows(loadings, np.sqrt(trust / total)).toarray()
    miss = power - spread_out.T @ levels.usual
    factors = np.linalg.solve(rows.T @ rows + precision, rows.T @ (np.sqrt(trust / total) * miss))
    share = own / (spread_out @ total + 1e-300)
    deviation = share * (spread_out @ (trust * (miss - loadings @ factors)))
    mean = after.usual + change.common * (levels.loadings @ factors) + change.own * deviation
    # A slack takes the rest of its node's power, and may change by any amount.
    rest = (power - spread_out.T @ mean) / np.maximum(spread_out.T @ is_free, 1)
    mean += is_free * (spread_out @ rest)
    now = replace(
        after,
        mean=mean.reshape(shape),
        floor=after.floor + (is_free * levels.size**2).reshape(shape),
        unsplit=(change.own**2 * own * (1 - share)).reshape(shape),
        size=levels.size,
    )
    if not doubt.any():
        return now
    # Error bars do not say how the errors are correlated. Taken as independent, they would let the
    # same meters count again at every step of a chain. So the error takes the prior's own form.
    unknown = spread_out @ np.minimum(assumptions.KNOWN_STATE_MARGIN * np.sqrt(doubt / total), 1.0)
    return now.with_scatter_of(levels, change.common * unknown, change.own * unknown)

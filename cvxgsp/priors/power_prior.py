"""What the priors on powers share: their form, and starting from a known state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, scale_rows, selection, take
from cvxgsp.estimation.known_state import Known
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.models import Model
from cvxgsp.priors.power_term import PowerTerm
from cvxgsp.priors.powers import Powers
from cvxgsp.priors.prior import Prior


class PowerPrior(Prior, ABC):
    """A prior that is a model of `Powers`. Buses without a member draw nothing."""

    @abstractmethod
    def _powers(self, model: Model) -> Powers: ...

    def _changes(self, model: Model) -> tuple[Powers, Array]:
        """The model of a change, and the share of each deviation that will soon be gone."""
        powers = self._powers(model)
        return powers.as_changes(), np.zeros(powers.mean.shape)

    def _unknowns(self, model: Model) -> Array:
        return self._powers(model).factor_mean

    def _empty_nodes(self, grid: Grid, model: Model) -> Array:
        nodes = grid.circuit.node_of_bus[grid.buses_of(self._powers(model).members)]
        return np.setdiff1d(np.arange(grid.n_nodes), np.append(nodes, grid.references.angle_node))

    def _lumped_buses(self, grid: Grid, model: Model) -> Array | None:
        members = self._powers(model).members
        return grid.buses_of(members[members.table == "bus"])

    def _bind(self, problem: Problem) -> PowerTerm:
        return PowerTerm(problem, self._powers(problem.variables.model))

    def _around(self, grid: Grid, model: Model, known: Known) -> Prior:
        return _Given(_since(grid, known, self._powers(model), *self._changes(model)))


class _Given(PowerPrior):
    def __init__(self, powers: Powers) -> None:
        self._given = powers

    def _powers(self, model: Model) -> Powers:
        return self._given


def _since(grid: Grid, known: Known, levels: Powers, changes: Powers, passing: Array) -> Powers:
    """`changes`, about the members' powers in the known state.

    That gives only each node's sum. `levels` says how the sum divides, and how much of it is a
    passing deviation that the next time will not have.
    """
    shape, spreads = levels.mean.shape, levels.spreads.usual
    at_node = selection(grid.circuit.node_of_bus[grid.buses_of(levels.members)], grid.n_nodes)
    spread_out = sp.block_diag([at_node] * shape[0], "csr")
    own = levels.squares @ spreads**2 + levels.floor.ravel() + (1e-9 * levels.size) ** 2
    total, doubt = spread_out.T @ own, known.variance[: shape[0]].ravel()
    usual = np.nan_to_num(levels.mean.ravel()) + levels.loadings @ levels.factor_mean
    is_clear = (total > 0) & (spread_out.T @ np.isnan(levels.mean.ravel()) == 0)
    weight = is_clear / np.sqrt(total + doubt + 1e-300)

    rows = scale_rows(sp.csr_array(spread_out.T @ levels.loadings), weight).toarray()
    miss = weight * (known.power[: shape[0]].ravel() - spread_out.T @ usual)
    of_factors = scale_rows(levels.factor_rows, 1 / take(spreads, levels.factor_spread, 1.0))
    factors = np.linalg.solve(rows.T @ rows + (of_factors.T @ of_factors).toarray(), rows.T @ miss)
    miss -= rows @ factors
    # Where deviations are larger than the levels expect, the excess has come to stay.
    staying = 1 - passing.ravel() / max(np.sum(miss**2) / max(is_clear.sum(), 1), 1.0)
    share = own / (spread_out @ total + 1e-300)
    deviation = share * (spread_out @ (miss * np.sqrt(total + doubt)))
    mean = usual + levels.loadings @ factors + staying * deviation
    # A slack takes the rest of its node's power, and may change by any amount.
    is_free = np.isnan(levels.mean.ravel())
    rest = known.power[: shape[0]].ravel() - spread_out.T @ mean
    mean += is_free * (spread_out @ (rest / np.maximum(spread_out.T @ is_free, 1)))
    floor = share * (spread_out @ doubt) + is_free * levels.size**2
    return replace(
        changes,
        mean=mean.reshape(shape),
        floor=changes.floor + floor.reshape(shape),
        unsplit=(own * (1 - share)).reshape(shape),
        size=levels.size,
    )

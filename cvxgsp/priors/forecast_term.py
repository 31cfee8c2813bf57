"""A load forecast bound to one problem: its rows, and the tuning of their deviations."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, scale_rows, selection, take
from cvxgsp.estimation.balances import Balances
from cvxgsp.estimation.prior import Term
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.elements import voltage_sources
from cvxgsp.measurements.table import Kind
from cvxgsp.solvers.subproblem import Affine

# An element that draws more than its group keeps its power factor, roughly. This correlation of
# its two deviations is what lets reactive flows tell load from generation.
_POWER_FACTOR_CORRELATION = 0.7
_REACTIVE_FACTOR_STD = 0.1  # how far a group's reactive factor may stray from its active one
_LOAD_CORRELATION = 0.8  # groups of loads rise and fall together; wind and sun do not
_USUAL_DEVIATION = 0.1
_USUAL_WEIGHT = 4.0  # how many readings' worth of evidence the usual deviation counts for
_SET_POINT_STD = 0.02  # p.u.


class ForecastTerm(Term):
    """Rows: P and then Q against the forecast at each node, generator voltages, and the factors.

    Args:
        elements: A row per element, with its `node`, `group` position, `p_mw` and `q_mvar`.
        groups: A row per group, with the factor's `mean` and `std`, a `deviation` or NaN, and
            whether it is `in_step` with the other loads.
    """

    def __init__(
        self, variables: Variables, balances: Balances, elements: pd.DataFrame, groups: pd.DataFrame
    ) -> None:
        grid, self._variables, self._groups = variables.grid, variables, groups
        kinds = [Kind.P, Kind.Q] if variables.is_ac else [Kind.P]
        nodes = np.setdiff1d(np.arange(grid.n_nodes), balances.node)
        regulated, set_points = _generator_voltages(variables)
        self._function = variables.function_of(
            np.append(np.repeat(kinds, len(nodes)), np.full(len(regulated), Kind.V)),
            np.append(np.tile(nodes, len(kinds)), regulated),
        )
        self._target = np.append(np.zeros(len(kinds) * len(nodes)), set_points)

        at_node = selection(elements.node.to_numpy(), grid.n_nodes).T.tocsr()[nodes]
        in_group = selection(elements.group.to_numpy(), len(groups))
        no_factors = sp.csr_array((len(regulated), len(kinds) * len(groups)))

        def by_node_and_group(values: Array) -> Sparse:
            return at_node @ scale_rows(in_group, values)

        def rows(by_kind: Array) -> Sparse:
            blocks = sp.block_diag([by_node_and_group(values) for values in by_kind])
            return sp.vstack([blocks, no_factors], format="csr")

        given = elements[["p_mw", "q_mvar"]].to_numpy(float).T[: len(kinds)] / grid.base_mva
        powers = np.nan_to_num(given)
        size = np.abs(powers).max(axis=0)
        self._rated = rows(powers)
        # A rating of zero, as for reactive power at unity power factor, is not quite certain.
        self._squares = rows(np.maximum(np.abs(powers), 0.02 * size) ** 2)
        self._products = by_node_and_group(powers[0] * powers[-1])

        unrated = at_node @ (size == 0).astype(float) * (0.01 * size.mean()) ** 2
        # What a slack supplies is all but unknown, as is the power at a metered but empty bus.
        vague = (at_node @ np.isnan(given).T).T + (at_node.sum(axis=1) == 0) > 0
        fixed = unrated + vague * size.sum() ** 2
        self._fixed_variance = np.append(fixed, np.full(len(regulated), _SET_POINT_STD**2))

        self._factor_rows = self._factor_prior()
        deviation = np.tile(groups.deviation, len(kinds))
        self._is_tuned = np.isnan(deviation)
        self.tunable = bool(self._is_tuned.any())
        self._set_variance(np.where(self._is_tuned, _USUAL_DEVIATION, deviation) ** 2)

    def residual(self, x: Array) -> Array:
        errors = self._function.errors(self._variables.state(x), self._forecast(x))
        return np.append(self._whitener @ errors, self._factor_rows(x))

    def linearise(self, x: Array) -> Affine:
        state, unit = self._variables.state(x), np.ones(len(self._target))
        jacobian, errors = self._function.linearise(state, self._forecast(x), unit)
        rows = self._whitener @ sp.hstack([jacobian, -self._rated], format="csr")
        factor_rows = Affine(self._factor_rows.matrix, self._factor_rows(x))
        return Affine.stack([Affine(rows, self._whitener @ errors), factor_rows], len(x))

    def retune(self, residual: Array, redundancy: Array) -> float:
        """A step of variance component estimation, shrunk towards the usual deviation.

        The evidence is stationary where each group's share of the squared residuals equals its
        share of their expectation, the redundancy.
        """
        count, variance = len(self._target), self._variance
        share = scale_rows(self._squares, 1 / self._row_variance).T
        seen = variance**2 * (share @ residual[:count] ** 2)
        expected = variance * (share @ np.maximum(redundancy[:count], 0.0))
        proposed = (seen + _USUAL_WEIGHT * _USUAL_DEVIATION**2) / (expected + _USUAL_WEIGHT)
        self._set_variance(np.where(self._is_tuned, proposed, variance))
        return float(np.abs(np.log(self._variance / variance)).max() / 2)

    def factors(self, x: Array, variances: Callable[[Sparse], Array]) -> pd.DataFrame:
        positions = np.arange(len(self._variables.free), len(x))
        std = np.sqrt(variances(selection(positions, len(x))))
        found = {"factor": x[positions], "factor_std": std, "deviation": np.sqrt(self._variance)}
        columns = {
            prefix + name: values.reshape(-1, len(self._groups))[k]
            for k, prefix in enumerate(("", "reactive_")[: 1 + self._variables.is_ac])
            for name, values in found.items()
        }
        return pd.DataFrame(columns, self._groups.index)

    def _forecast(self, x: Array) -> Array:
        return self._target + self._rated @ x[len(self._variables.free) :]

    def _set_variance(self, variance: Array) -> None:
        """Whiten each P row, and each Q row given its P row."""
        self._variance = variance
        self._row_variance = self._squares @ variance + self._fixed_variance
        weight, count = self._row_variance**-0.5, len(self._target)
        self._whitener = sp.diags_array(weight, format="csr")
        if self._variables.is_ac:
            active = np.arange(self._products.shape[0])
            reactive = active + len(active)
            covariance = self._products @ np.sqrt(variance.reshape(2, -1).prod(axis=0))
            rho = np.zeros(count)
            rho[reactive] = (
                _POWER_FACTOR_CORRELATION * covariance * weight[active] * weight[reactive]
            )
            explained = sp.csr_array((rho[reactive], (reactive, active)), shape=(count, count))
            rest = sp.eye_array(count, format="csr") - explained
            self._whitener = scale_rows(rest, (1 - rho**2) ** -0.5) @ self._whitener

    def _factor_prior(self) -> Affine:
        mean, std = self._groups["mean"].to_numpy(), self._groups["std"].to_numpy()
        rows = scale_rows(_decorrelation(self._groups.in_step.to_numpy()).T.tocsr(), 1 / std).T
        offset = -(rows @ mean)
        if self._variables.is_ac:
            tie = sp.diags_array(1 / np.minimum(std, _REACTIVE_FACTOR_STD))
            rows, offset = sp.block_array([[rows, None], [-tie, tie]]), np.append(offset, 0 * mean)
        on_state = sp.csr_array((len(offset), len(self._variables.free)))
        return Affine(sp.hstack([on_state, rows], format="csr"), offset)


def _decorrelation(in_step: Array) -> Sparse:
    """The inverse square root of the factors' correlation, which is one value among these."""
    count, rho = int(in_step.sum()), _LOAD_CORRELATION
    own, common = (1 - rho) ** -0.5, (1 - rho + count * rho) ** -0.5
    members = sp.csr_array(in_step[None, :].astype(float))
    shared = members.T @ members * (common - own) / max(count, 1)
    return sp.csr_array(sp.diags_array(np.where(in_step, own, 1.0)) + shared)


def _generator_voltages(variables: Variables) -> tuple[Array, Array]:
    """The nodes that a generator regulates, and its set points."""
    grid, sources = variables.grid, voltage_sources(variables.grid.net)
    node = take(grid.circuit.node_of_bus, grid.buses.get_indexer(sources["bus"]), -1)
    regulating = (node >= 0) & ~sources["slack"] & variables.is_ac
    return node[regulating], sources["vm"][regulating]

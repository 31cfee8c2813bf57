"""A prior on powers bound to one problem: its rows, and the tuning of their deviations."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, scale_rows, selection
from cvxgsp.estimation.balances import Balances
from cvxgsp.estimation.prior import Term
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.readings import Readings
from cvxgsp.measurements.table import Kind
from cvxgsp.priors.powers import Powers, Spreads
from cvxgsp.priors.slots import Slots
from cvxgsp.solvers.subproblem import Affine

_SET_POINT_SPREAD = 0.02  # p.u.
_FINEST_DROP = 1e-7  # rad or p.u.


class PowerTerm(Term):
    """Rows: P and then Q against the model in each slot, generator voltages, and the factors."""

    def __init__(
        self, variables: Variables, readings: Readings, balances: Balances, powers: Powers
    ) -> None:
        grid, self._variables, self._powers = variables.grid, variables, powers
        kinds = [Kind.P, Kind.Q][: len(powers.mean)]
        slots = self._slots = Slots(variables, readings, balances, powers)
        nodes, adding = np.tile(slots.node, len(kinds)), slots.adding / grid.base_mva
        regulated, set_points = _generator_voltages(variables)
        self._function = variables.function_of(
            np.append(np.repeat(kinds, len(slots.node)), np.full(len(regulated), Kind.V)),
            np.append(nodes, regulated),
        )
        self._on_state = np.append(slots.has_node, np.ones(len(regulated)))
        self._target = np.append(adding @ np.nan_to_num(powers.mean).ravel(), set_points)
        on_factors = selection(variables.of_prior, len(variables))
        self._loadings = sp.csr_array(adding @ powers.loadings @ on_factors + slots.on_offsets)
        self._loadings.resize((len(self._target), len(variables)))
        factor_rows = sp.csr_array(powers.factor_rows @ on_factors)
        self._factor_rows = Affine(factor_rows, -(powers.factor_rows @ powers.factor_mean))

        # What a slack supplies is all but unknown, as is the power at a metered but empty bus.
        vague = (adding @ np.isnan(powers.mean).ravel() > 0) | (adding.sum(axis=1) == 0)
        floor = adding.power(2) @ powers.floor.ravel() + vague * (powers.size / grid.base_mva) ** 2
        if powers.unsplit is not None:
            floor += slots.is_split * (adding.power(2) @ powers.unsplit.ravel())
        self._floor: Array = np.concatenate(
            [floor, np.zeros(len(regulated)), powers.factor_spread < 0]
        )
        n_spreads = len(powers.spreads.usual)
        of_powers = sp.hstack([adding.power(2) @ powers.squares, sp.csr_array((len(floor), 1))])
        of_others = np.append(np.full(len(regulated), n_spreads), powers.factor_spread)
        self._squares = sp.vstack([of_powers, selection(of_others, n_spreads + 1)], "csr")
        self._spreads = powers.spreads + Spreads(
            np.array([_SET_POINT_SPREAD]), np.array([powers.spreads.tuned.any()])
        )
        usual = (self._squares @ self._spreads.usual**2 + self._floor)[: len(floor)]
        self._floor[: len(floor)] += _stiffness_floor(grid, nodes, usual)
        self.tunable = bool(self._spreads.tuned.any())
        self.tune(self._spreads.usual**2)

    def residual(self, x: Array) -> Array:
        return self.residuals(x[:, None])[:, 0]

    def residuals(self, x: Array) -> Array:
        drawn = self._on_state[:, None] * self._function.values(self._variables.state(x))
        errors = drawn - self._target[:, None] - self._loadings @ x
        matrix, offset = self._factor_rows
        return self._whitener @ np.vstack([errors, matrix @ x + offset[:, None]])

    def linearise(self, x: Array) -> Affine:
        state = self._variables.state(x)
        jacobian, drawn = self._function.linearise(state, 0 * self._target, self._on_state)
        rows = [self._variables.widen(jacobian) - self._loadings, self._factor_rows.matrix]
        offset = np.append(drawn - self._target - self._loadings @ x, self._factor_rows(x))
        return Affine(self._whitener @ sp.vstack(rows, "csr"), self._whitener @ offset)

    def pull_back(self, x: Array, cotangent: Array) -> Array:
        on_errors, on_factors = np.split(self._whitener.T @ cotangent, [len(self._target)])
        gradient = self._factor_rows.matrix.T @ on_factors - self._loadings.T @ on_errors
        on_drawn = self._on_state[:, None] * on_errors
        on_state = self._function.pull_back(self._variables.state(x), on_drawn)
        gradient[: len(on_state)] += on_state
        return gradient

    def evidence(self, x: Array, residual: Array, redundancy: Array) -> Array:
        """Each spread's share of the squared residuals, and of their expectation.

        The probability of the readings is stationary where the two are equal. The last two rows
        are the usual variances at these factors, and a count by which to average them.
        """
        count, variance = len(self._floor), self.variance
        share = scale_rows(self._squares, 1 / self._row_variance).T
        seen = variance**2 * (share @ residual[:count] ** 2)
        expected = np.maximum(variance * (share @ redundancy[:count]), 0.0)
        powers, usual = self._powers, self._spreads.usual.copy()
        factors = np.minimum(np.abs(x[self._variables.of_prior[: len(powers.groups)]]), 1.0)
        least = np.tile(powers.scatter * factors, len(powers.mean))
        usual[: len(least)] = np.maximum(usual[: len(least)], least)
        return np.array([seen, expected, usual**2, np.ones(len(usual))])

    def towards(self, evidence: Array) -> Array:
        seen, expected, usual, snapshots = evidence
        return self._spreads.towards_evidence(seen, expected, usual / snapshots)

    def tune(self, variance: Array) -> None:
        """Set the squares of the spreads. That whitens each row, and each Q row given its P row."""
        self.variance, powers = variance, self._powers
        self._row_variance = self._squares @ variance + self._floor
        weight, count = self._row_variance**-0.5, len(self._floor)
        self._whitener = sp.diags_array(weight, format="csr")
        if self._variables.is_ac:
            own = np.sqrt(powers.squares @ variance[:-1]).reshape(2, -1)
            covariance = self._slots.pairs @ (powers.correlation * own[0] * own[1])
            covariance /= self._variables.grid.base_mva**2
            active = np.arange(len(covariance))
            reactive, rho = active + len(active), np.zeros(count)
            rho[reactive] = covariance * weight[active] * weight[reactive]
            explained = sp.csr_array((rho[reactive], (reactive, active)), shape=(count, count))
            rest = sp.eye_array(count, format="csr") - explained
            self._whitener = scale_rows(rest, (1 - rho**2) ** -0.5) @ self._whitener

    def factors(self, x: Array, variances: Callable[[Sparse], Array]) -> pd.DataFrame | None:
        groups, prefixes = self._powers.groups, ("", "reactive_")[: len(self._powers.mean)]
        if not len(groups):
            return None
        positions = self._variables.of_prior[: len(prefixes) * len(groups)]
        found = {
            "factor": x[positions],
            "factor_std": np.sqrt(variances(selection(positions, len(x)))),
            "deviation": np.sqrt(self.variance[: len(positions)]),
        }
        columns = {
            prefix + name: values.reshape(-1, len(groups))[k]
            for k, prefix in enumerate(prefixes)
            for name, values in found.items()
        }
        return pd.DataFrame(columns, groups)

    def shares(self, x: Array) -> dict[str, Array]:
        groups = self._powers.groups
        return dict(zip(groups, x[self._variables.of_prior[: len(groups)]], strict=True))


def _stiffness_floor(grid: Grid, nodes: Array, variance: Array) -> Array:
    """What to add to the variances of tiny loads on very stiff buses, up to the median variance.

    They would pin a drop so finely that no sparse factorisation could see anything else.
    """
    finest = (_FINEST_DROP * grid.difference.power(2).sum(axis=0)[nodes]) ** 2
    return np.maximum(np.minimum(finest, np.median(variance) if len(nodes) else 0) - variance, 0)


def _generator_voltages(variables: Variables) -> tuple[Array, Array]:
    """The nodes that a generator regulates, and its set points."""
    grid, sources = variables.grid, variables.grid.sources
    node, regulating = sources["node"], np.full(len(sources["node"]), variables.is_ac)
    # A feeder's source follows the grid above it. Among power stations, the slack is one more.
    regulating &= ~sources["slack"] | (regulating & ~sources["slack"]).any()
    node, set_points = node[regulating], sources["vm"][regulating]
    return node, variables.flat[grid.n_nodes + node] if variables.is_known else set_points

"""A prior on powers bound to one problem: its rows, and the tuning of their deviations."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, scale_rows, selection, take
from cvxgsp.estimation.balances import Balances
from cvxgsp.estimation.prior import Prior, Term
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.elements import voltage_sources
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.models import Model
from cvxgsp.measurements.readings import Readings
from cvxgsp.measurements.table import Kind
from cvxgsp.priors.powers import Powers, Spreads
from cvxgsp.solvers.subproblem import Affine

_SET_POINT_SPREAD = 0.02  # p.u.
_FINEST_DROP = 1e-7  # rad or p.u.


class PowerPrior(Prior):
    """A prior that is a model of `Powers`. Buses without a member draw nothing."""

    @abstractmethod
    def _powers(self, model: Model) -> Powers: ...

    def _unknowns(self, model: Model) -> Array:
        return self._powers(model).factor_mean

    def _empty_nodes(self, grid: Grid, model: Model) -> Array:
        taken = np.append(_nodes(grid, self._powers(model)), grid.references.angle_node)
        return np.setdiff1d(np.arange(grid.n_nodes), taken)

    def _bind(self, variables: Variables, readings: Readings, balances: Balances) -> PowerTerm:
        return PowerTerm(variables, balances, self._powers(variables.model))


class PowerTerm(Term):
    """Rows: P and then Q against the model at each node, generator voltages, and the factors."""

    def __init__(self, variables: Variables, balances: Balances, powers: Powers) -> None:
        grid, self._variables, self._powers = variables.grid, variables, powers
        kinds = [Kind.P, Kind.Q][: len(powers.mean)]
        nodes = np.setdiff1d(np.arange(grid.n_nodes), balances.node)
        regulated, set_points = _generator_voltages(variables)
        self._function = variables.function_of(
            np.append(np.repeat(kinds, len(nodes)), np.full(len(regulated), Kind.V)),
            np.append(np.tile(nodes, len(kinds)), regulated),
        )
        self._pairs = selection(_nodes(grid, powers), grid.n_nodes).T.tocsr()[nodes] / grid.base_mva
        adding = sp.block_diag([self._pairs] * len(kinds), format="csr")

        n_factors, n_spreads = len(powers.factor_mean), len(powers.spreads.usual)
        self._target = np.append(adding @ np.nan_to_num(powers.mean).ravel(), set_points)
        no_factors = sp.csr_array((len(regulated), n_factors))
        on_factors = selection(variables.of_prior, len(variables))
        self._loadings = sp.vstack([adding @ powers.loadings, no_factors], "csr") @ on_factors
        factor_rows = sp.csr_array(powers.factor_rows @ on_factors)
        self._factor_rows = Affine(factor_rows, -(powers.factor_rows @ powers.factor_mean))

        # What a slack supplies is all but unknown, as is the power at a metered but empty bus.
        vague = (adding @ np.isnan(powers.mean).ravel() > 0) | (adding.sum(axis=1) == 0)
        floor = adding.power(2) @ powers.floor.ravel() + vague * (powers.size / grid.base_mva) ** 2
        self._floor = np.concatenate([floor, np.zeros(len(regulated)), powers.factor_spread < 0])
        of_powers = sp.hstack([adding.power(2) @ powers.squares, sp.csr_array((len(floor), 1))])
        of_others = np.append(np.full(len(regulated), n_spreads), powers.factor_spread)
        self._squares = sp.vstack([of_powers, selection(of_others, n_spreads + 1)], "csr")
        self._spreads = powers.spreads + Spreads(
            np.array([_SET_POINT_SPREAD]), np.array([powers.spreads.tuned.any()])
        )
        usual = (self._squares @ self._spreads.usual**2 + self._floor)[: len(floor)]
        self._floor[: len(floor)] += _stiffness_floor(grid, np.tile(nodes, len(kinds)), usual)
        self.tunable = bool(self._spreads.tuned.any())
        self.tune(self._spreads.usual**2)

    def residual(self, x: Array) -> Array:
        errors = self._function.errors(self._variables.state(x), self._target + self._loadings @ x)
        return self._whitener @ np.append(errors, self._factor_rows(x))

    def linearise(self, x: Array) -> Affine:
        state, target = self._variables.state(x), self._target + self._loadings @ x
        jacobian, errors = self._function.linearise(state, target, np.ones(len(target)))
        rows = [self._variables.widen(jacobian) - self._loadings, self._factor_rows.matrix]
        offset = np.append(errors, self._factor_rows(x))
        return Affine(self._whitener @ sp.vstack(rows, "csr"), self._whitener @ offset)

    def residuals(self, x: Array) -> Array:
        target = self._target[:, None] + self._loadings @ x
        errors = self._function.errors(self._variables.state(x), target)
        matrix, offset = self._factor_rows
        return self._whitener @ np.vstack([errors, matrix @ x + offset[:, None]])

    def pull_back(self, x: Array, cotangent: Array) -> Array:
        on_errors, on_factors = np.split(self._whitener.T @ cotangent, [len(self._target)])
        gradient = self._factor_rows.matrix.T @ on_factors - self._loadings.T @ on_errors
        on_state = self._function.pull_back(self._variables.state(x), on_errors)
        gradient[: len(on_state)] += on_state
        return gradient

    def evidence(self, residual: Array, redundancy: Array) -> Array:
        """Each spread's share of the squared residuals, and of their expectation.

        The probability of the readings is stationary where the two are equal.
        """
        count, variance = len(self._floor), self.variance
        share = scale_rows(self._squares, 1 / self._row_variance).T
        seen = variance**2 * (share @ residual[:count] ** 2)
        return np.array([seen, np.maximum(variance * (share @ redundancy[:count]), 0.0)])

    def towards(self, evidence: Array) -> Array:
        return self._spreads.towards_evidence(*evidence)

    def tune(self, variance: Array) -> None:
        """Set the squares of the spreads. That whitens each row, and each Q row given its P row."""
        self.variance, powers = variance, self._powers
        self._row_variance = self._squares @ variance + self._floor
        weight, count = self._row_variance**-0.5, len(self._floor)
        self._whitener = sp.diags_array(weight, format="csr")
        if self._variables.is_ac:
            own = np.sqrt(powers.squares @ variance[:-1]).reshape(2, -1)
            covariance = self._pairs.power(2) @ (powers.correlation * own[0] * own[1])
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


def _nodes(grid: Grid, powers: Powers) -> Array:
    return grid.circuit.node_of_bus[grid.positions("prior", powers.members.label.to_numpy())]


def _stiffness_floor(grid: Grid, nodes: Array, variance: Array) -> Array:
    """What to add to the variances of tiny loads on very stiff buses, up to the median variance.

    They would pin a drop so finely that no sparse factorisation could see anything else.
    """
    finest = (_FINEST_DROP * grid.difference.power(2).sum(axis=0)[nodes]) ** 2
    return np.maximum(np.minimum(finest, np.median(variance) if len(nodes) else 0) - variance, 0)


def _generator_voltages(variables: Variables) -> tuple[Array, Array]:
    """The nodes that a generator regulates, and its set points."""
    grid, sources = variables.grid, voltage_sources(variables.grid.net)
    node = take(grid.circuit.node_of_bus, grid.buses.get_indexer(sources["bus"]), -1)
    regulating = (node >= 0) & variables.is_ac
    # A feeder's source follows the grid above it. Among power stations, the slack is one more.
    regulating &= ~sources["slack"] | (regulating & ~sources["slack"]).any()
    return node[regulating], sources["vm"][regulating]

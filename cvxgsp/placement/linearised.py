"""The estimate that will be made, linearised: what is known beforehand, and what meters add."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse as sp

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse, selection
from cvxgsp._checks import positive
from cvxgsp.errors import InputError, SolveError
from cvxgsp.estimation.smoothness import AUTO, check_levels
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.deviations import DeviationTables
from cvxgsp.grid.model import Grid
from cvxgsp.grid.operating_point import Pair, suggested_state
from cvxgsp.grid.tables import ResultTables
from cvxgsp.measurements.models import MODELS, Model
from cvxgsp.measurements.readings import Readings
from cvxgsp.modelling.arguments import Arguments, warn_of_unused
from cvxgsp.placement.meters import Channels
from cvxgsp.placement.visible import Visible
from cvxgsp.priors.energies import smoothness
from cvxgsp.solvers.subproblem import Affine, Subproblem


@dataclass(frozen=True)
class Linearised:
    """The state is `state` + `basis` · y. Rows are on y, and whitened.

    Attributes:
        prior: Rows whose Gram matrix is the information before any reading.
        existing: The rows of a table of meters that are there already, and its `readings`.
        variable_nodes: For DC smoothness, the node whose angle each y is. Otherwise y is white.
        visible: On a large grid, what the meters can see. The last y then stands for the rest.
        variables: Those that `visible` is on.
    """

    grid: Grid
    model: Model
    mu: Any
    state: Array
    basis: Any
    prior: Sparse
    existing: Any
    readings: Readings | None
    variable_nodes: Array | None = None
    visible: Visible | None = None
    variables: Variables | None = None

    def rows(self, channels: Channels) -> Any:
        return _on_state(self.grid, self.model, self.state, channels) @ self.basis

    def derivatives(self, element: str, column: str) -> list[Any]:
        return [self.of_results(block) for block in self._tables.derivatives(element, column)]

    def of_results(self, rows: Sparse) -> Any:
        """From rows on the state. Each gets its right variance, but not its covariances."""
        on_y = rows @ self.basis
        if self.visible is not None and self.variables is not None:
            on_y[:, -1] = self.visible.rest(self.variables.on_variables(rows), on_y[:, :-1])
        return on_y

    def loadings(self, element: str) -> Array:
        return self._tables.loadings(element)

    @property
    def _tables(self) -> DeviationTables:
        angle, magnitude = np.split(self.state, [self.grid.n_nodes])
        results = ResultTables(self.grid, angle, magnitude if self.model.is_ac else None)
        return DeviationTables(results, np.asarray)


def _on_state(grid: Grid, model: Model, state: Array, channels: Channels) -> Sparse:
    function = model.function(grid, channels.kind, channels.terminal, np.arange(len(state)))
    return function.linearise(state, 0 * channels.std, 1 / channels.std)[0]


def of_dc_smoothness(grid: Grid, mu: Any, existing: pd.DataFrame | None) -> Linearised:
    """The angles at buses are the variables, which keeps every matrix sparse."""
    nodes, basis = _basis(grid)
    mu = _nominal_mu(grid, len(nodes))[0] if mu is None or str(mu) == AUTO else positive("mu", mu)
    prior, nothing = np.sqrt(mu) * grid.difference @ basis, sp.csr_array((0, len(nodes)))
    found = Linearised(
        grid, MODELS["dc"], mu, grid.no_load_angle, basis, prior, nothing, None, nodes
    )
    if existing is None:
        return found
    readings = Arguments.of(model="dc").pose(grid, existing).problem.readings
    warn_of_unused(readings)
    channels = Channels(readings.kind, readings.terminal, readings.std, readings.offset)
    return replace(found, existing=found.rows(channels), readings=readings)


def of_estimator(
    grid: Grid,
    model: Model,
    prior: Any,
    mu: Any,
    existing: pd.DataFrame | None,
    only: Channels | None,
) -> Linearised:
    """At the prior's mean, or under smoothness at the net's own state.

    It serves `only` for those further readings, if they are given, and then costs far less.
    """
    levels, penalties = _levels(grid, model), check_levels(model, None, mu)[1]
    if penalties is None and (prior is None or mu is not None):
        penalties = _nominal_mu(grid, int(np.count_nonzero(grid.bus_count)) - grid.phases)
        penalties = penalties[: 1 + model.is_ac]
    if prior is None and not np.all(penalties):
        raise InputError("mu must be positive, or else nothing is known of unmetered buses")
    arguments = Arguments.of(model=model.name, mu=penalties, prior=prior, solver="direct")
    estimator, problem, _ = arguments.pose(grid, levels)
    if problem.smoothness.is_alone:
        x = problem.at(np.concatenate(suggested_state(grid)))
    else:  # no reading is there to tune on
        usual = {name: part.tuning for name, part in problem.untuned.items()}
        x = estimator.solve(problem.with_tuning(usual)).x
    penalties = problem.smoothness.mu

    state, variables, readings = problem.variables.state(x), problem.variables, None
    if existing is not None:
        readings = arguments.pose(grid, existing).problem.readings
        warn_of_unused(readings)
        posed = arguments.pose(grid, pd.concat([levels, existing], ignore_index=True)).problem
        # A term that these meters bring in would rest on their values, which a plan does not have.
        problem = posed.without_terms(*posed.terms.keys() - problem.terms.keys())
        x, variables = problem.at(state), problem.variables
    sub = problem.linearise(x)
    visible = None
    if only is None:
        root = _root(sub, penalties, len(levels))
    else:
        vague = Affine(sub.readings.matrix[: len(levels)], np.zeros(len(levels)))
        possible = variables.on_variables(_on_state(grid, model, state, only))
        rows = sp.vstack([sub.readings.matrix[len(levels) :], possible], format="csr")
        visible = Visible(replace(sub, readings=vague), penalties, rows)
        root = np.pad(visible.root, ((0, 0), (0, 1)))
    basis = selection(variables.free, len(state)).T @ root[: len(variables.free)]
    shown = Pair(*penalties.tolist()) if model.is_ac else penalties.item()
    white, there = (
        sp.eye_array(root.shape[1], format="csr"),
        sub.readings.matrix[len(levels) :] @ root,
    )
    return Linearised(
        grid, model, shown, state, basis, white, there, readings, None, visible, variables
    )


def _levels(grid: Grid, model: Model) -> pd.DataFrame:
    """A vague reading at each reference. In DC it says nothing, but a problem needs one."""
    references = grid.references
    held, first = np.unique(grid.circuit.node_of_bus, return_index=True)
    nodes = references.magnitude_node if model.is_ac else references.angle_node
    magnitude = references.magnitude * grid.level[nodes]
    values = magnitude if model.is_ac else np.degrees(references.angle)
    once = np.unique(references.leader)  # a reading without a phase is the mean of the three
    return pd.DataFrame(
        {
            "measurement_type": "v" if model.is_ac else "va",
            "element_type": "bus",
            "element": grid.buses[first[held.searchsorted(nodes[once])]],
            "value": values[once],
            "std_dev": assumptions.PLACEMENT_LEVEL_STD,
        }
    )


def _root(sub: Subproblem, mu: Array, n_levels: int) -> Array:
    """G, such that G Gᵀ is the covariance before any reading. QR keeps stiff rows from harm."""
    terms = zip(mu, sub.roughness, strict=True)
    blocks = [sub.readings.matrix[:n_levels], *(np.sqrt(m) * r.matrix for m, r in terms if m)]
    rows = sp.vstack([*blocks, sub.priors.matrix], format="csr")
    free = scipy.linalg.qr(sub.balances.matrix.toarray().T)[0][:, len(sub.balances.offset) :]
    dense = rows @ free
    triangle, order = scipy.linalg.qr(
        dense[np.argsort(-np.abs(dense).max(axis=1))], mode="r", pivoting=True
    )
    return scipy.linalg.solve_triangular(triangle[: len(order)], free[:, order].T, trans="T").T


def _basis(grid: Grid) -> tuple[Array, Sparse]:
    """The variables' nodes, and the matrix from the variables to every node's angle."""
    inner = grid.inner_nodes
    free = np.setdiff1d(np.arange(grid.n_nodes), [*inner, *grid.references.angle_node])
    if not len(free):
        raise InputError("every bus is a reference, so there is nothing for meters to find")
    basis = selection(free, grid.n_nodes).T.tocsr()
    if len(inner):
        balance = grid.dc_power[0][inner]
        follow = np.linalg.solve(balance[:, inner].toarray(), -balance[:, free].toarray())
        basis = basis + selection(inner, grid.n_nodes).T @ sp.csr_array(follow)
    return free, sp.csr_array(basis)


def _nominal_mu(grid: Grid, n_variables: int) -> Array:
    """The penalties whose prior expects the energies of the net's own power flow."""
    try:
        energy = np.array(smoothness(grid, model="3ph" if grid.phases > 1 else "ac"))
    except SolveError as error:
        raise InputError(f"give mu: its default needs a power flow, and {error}") from None
    if energy[0] < 1e-14:
        raise InputError("give mu: its default comes from the power flow, and the net has no load")
    return n_variables / np.maximum(energy, 1e-6 * energy[0])

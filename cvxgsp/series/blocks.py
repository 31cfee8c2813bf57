"""Estimating one block of consecutive snapshots: the unit of work of a series."""

from __future__ import annotations

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.errors import CvxgspError, InputError, SolveError
from cvxgsp.estimation.estimator import Estimator
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.readings import MISSING, NOT_DC
from cvxgsp.measurements.table import Kind, Meters
from cvxgsp.series.chord import solve_together
from cvxgsp.solvers.subproblem import Solver, loss_value

_FEWEST_TOGETHER = 4


@dataclass
class Snapshots:
    """Results with a row per snapshot: NaN where it failed, and `reason` says why."""

    state: Array
    mu: Array
    energy: Array
    fit: Array
    iterations: Array
    reason: Array
    unused: dict[str, set[int]]

    @staticmethod
    def blank(count: int, grid: Grid, model: str) -> Snapshots:
        terms = 2 if model == "ac" else 1
        shapes = [(count, terms * grid.n_nodes), (count, terms), (count, terms), (count,)]
        state, mu, energy, fit = (np.full(shape, np.nan) for shape in shapes)
        reason = np.full(count, "", object)
        return Snapshots(state, mu, energy, fit, np.zeros(count, int), reason, defaultdict(set))

    def insert(self, first: int, block: Snapshots) -> None:
        for name in ("state", "mu", "energy", "fit", "iterations", "reason"):
            getattr(self, name)[first : first + len(block.fit)] = getattr(block, name)
        for why, rows in block.unused.items():
            self.unused[why] |= rows


def can_share_factors(estimator: Estimator) -> bool:
    return (
        str(estimator.solver).lower() == "direct"
        and estimator.mu is not None
        and estimator.prior is None
    )


def solve_block(
    estimator: Estimator, grid: Grid, meters: Meters, values: Array, std_dev: Array
) -> Snapshots:
    """`std_dev` has one row for all snapshots, or a row for each."""
    return _Block(estimator, grid, meters, values, std_dev).solve()


class _Block:
    def __init__(
        self, estimator: Estimator, grid: Grid, meters: Meters, values: Array, std_dev: Array
    ) -> None:
        self._estimator, self._grid, self._meters, self._values = estimator, grid, meters, values
        self._std_dev, self._varying_std = np.broadcast_to(std_dev, values.shape), std_dev.ndim > 1
        self._results = Snapshots.blank(len(values), grid, estimator.model)
        # Which current angles count depends on the values, and a forecast is tuned to them.
        self._reusable = estimator.prior is None and not (meters.kind == Kind.IA).any()
        self._neighbour: Array | None = None

    def solve(self) -> Snapshots:
        for rows in self._alike():
            try:
                problem = self._pose(rows[0])
                self._estimator.stated_smoothing(problem)
            except CvxgspError as error:
                self._results.reason[rows] = str(error)
                continue
            if can_share_factors(self._estimator) and len(rows) >= _FEWEST_TOGETHER:
                with suppress(SolveError):
                    rows = self._together(problem, rows)
            solver = self._estimator.new_solver()
            for row in rows:
                try:
                    self._alone(problem, row, solver)
                except (SolveError, InputError) as error:
                    self._results.reason[row] = str(error)
        return self._results

    def _alike(self) -> list[Array]:
        """The usable snapshots, grouped by which readings they have and how precise those are."""
        values, std_dev, index = self._values, self._std_dev, self._meters.table.index
        present = ~np.isnan(values)
        faulty = np.isinf(values) | (present & ~(std_dev > 0))
        if (is_current := self._meters.kind == Kind.I).any():
            faulty |= is_current & (values < -6 * std_dev)
        for row in np.flatnonzero(faulty.any(axis=1)).tolist():
            self._results.reason[row] = (
                f"measurement {index[faulty[row].argmax()]} is infinite, is a negative current, or "
                "has no positive std_dev"
            )
        usable = np.flatnonzero(~faulty.any(axis=1))
        if not self._reusable:
            return list(usable[:, None])
        keys = np.where(present, std_dev, 0) if self._varying_std else np.packbits(present, axis=1)
        groups = defaultdict(list)
        for row in usable.tolist():
            groups[keys[row].tobytes()].append(row)
        return [np.array(rows) for rows in groups.values()]

    def _pose(self, row: int) -> Problem:
        problem = self._estimator.pose(
            self._grid, self._meters, self._values[row], self._std_dev[row]
        )
        note = problem.readings.note
        for why in set(note) - {"", MISSING, NOT_DC}:
            self._results.unused[why] |= set(np.flatnonzero(note == why).tolist())
        return problem

    def _together(self, problem: Problem, rows: Array) -> Array:
        """Solve what one factorisation can, and return the snapshots that are left."""
        if problem.is_ac and not problem.structure.determined.all():
            # The directions that smoothness decides turn with the state, so no gain fits all.
            return rows
        values, results = self._values[rows], self._results
        typical = problem.with_values(np.median(values[:: max(len(rows) // 15, 1)], axis=0))
        base = self._estimator.solve(typical)
        readings = problem.readings.quantities(values)
        tolerance = self._estimator.tolerance if problem.is_ac else 1e-9
        x, steps = solve_together(typical, base.smoothing.mu, base.x, readings, tolerance)

        done = steps > 0
        x, solved, state = x[:, done], rows[done], problem.variables.state(x[:, done])
        errors = problem.function.errors(state, readings[:, done])
        results.fit[solved] = problem.readings.std**-2 @ errors**2
        results.state[solved], results.energy[solved] = state.T, problem.energies(x).T
        results.mu[solved] = base.smoothing.mu
        results.iterations[solved] = steps[done] if problem.is_ac else 1
        return rows[~done]

    def _alone(self, problem: Problem, row: int, solver: Solver) -> None:
        if self._reusable:
            problem = problem.with_values(self._values[row])
        outcome = None
        if self._neighbour is not None and problem.is_ac:
            start = problem.variables.at(self._neighbour)
            # A neighbour is usually the best start, but a bad one must not fail a good snapshot.
            with suppress(SolveError):
                outcome = self._estimator.solve(problem, start, solver)
        outcome = outcome or self._estimator.solve(problem)
        results = self._results
        results.state[row] = self._neighbour = problem.variables.state(outcome.x)
        results.mu[row], results.energy[row] = (
            outcome.solution.binding_mu,
            problem.energies(outcome.x),
        )
        results.fit[row] = loss_value(self._estimator.loss, problem.residual(outcome.x))
        results.iterations[row] = len(outcome.path)

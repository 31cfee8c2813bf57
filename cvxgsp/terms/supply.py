"""The sources of a three-phase grid. Each is a voltage behind an impedance.

The grid above may be unbalanced, so the negative sequence of that voltage is a term. What is known
exactly of a source is in `phase_equations`.
"""

from __future__ import annotations

import copy

import numpy as np
from scipy.special import chdtrc

from cvxgsp import assumptions
from cvxgsp._arrays import Array, scale_rows
from cvxgsp.estimation.phase_equations import PhasorRows, source_voltages
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.term import Term, Trial, Tunable
from cvxgsp.grid.sequence_grid import as_phase_grid
from cvxgsp.solvers.least_squares import LeastSquares
from cvxgsp.solvers.subproblem import Affine


class SupplyUnbalance(Term, Tunable):
    """Each source's own negative sequence is about zero, or about that of the known state.

    The tuning is its deviation at each source. It is wide where the readings show an unbalance.
    Elsewhere it is held, because a free one would follow the voltmeters' noise, and the error bars
    allow for an unbalance that the readings cannot rule out.

    Uneven loads on a source's own bus draw a current that the state does not show. They widen that
    deviation, and give the zero sequence one too.

    Attributes:
        rows: The real and then the imaginary parts of the negative sequences, and the same for the
            zero sequences that are in `doubt`.
    """

    tunable = True

    def __init__(self, problem: Problem) -> None:
        variables, grid = problem.variables, as_phase_grid(problem.grid)
        supplies = grid.wiring.supplies
        negative, doubt = source_voltages(variables, supplies.negative)
        zero, zero_doubt = source_voltages(variables, supplies.zero)
        self._negative, unsure = negative.both_parts(), np.flatnonzero(zero_doubt)
        self.rows = PhasorRows.stack([self._negative, zero.both_parts(unsure)])
        self.doubt = np.concatenate([doubt, doubt, zero_doubt[unsure], zero_doubt[unsure]])
        self._centre = self.rows.residual(variables.start) * variables.is_known
        self._island = grid.references.leader[grid.references.island[supplies.negative.node]]
        self.n_sources = len(doubt)
        self._wide = self._spread = np.full(len(doubt), assumptions.SUPPLY_UNBALANCE)
        self._weight = self._weights(self._wide)

    def limit_rows(self, x: Array) -> Affine:
        """Each source's own negative-sequence voltage in p.u., for a step from x.

        The real parts come first, and then the imaginary ones.
        """
        return self._negative.linearise(x)

    @property
    def tuning(self) -> Array:
        return self._spread

    def residual(self, x: Array) -> Array:
        return ((self.rows.residual(x).T - self._centre) * self._weight).T

    def linearise(self, x: Array) -> Affine:
        matrix, offset = self.rows.linearise(x)
        return Affine(scale_rows(matrix, self._weight), (offset - self._centre) * self._weight)

    def pull_back(self, x: Array, cotangent: Array) -> Array:
        return self.rows.pull_back(x, self._weight[:, None] * cotangent)

    def with_tuning(self, tuning: Array) -> SupplyUnbalance:
        tuned = copy.copy(self)
        tuned.tunable, tuned._spread, tuned._weight = False, tuning, self._weights(tuning)
        return tuned

    def pooled(self, tunings: Array) -> Array:
        return tunings.max(axis=0)  # wide if any snapshot shows an unbalance

    def retuned(self, trial: Trial) -> tuple[Array, bool]:
        """Hold each island's sources, unless that raises χ² by more than noise would."""
        spread = self._wide.copy()
        for island in np.unique(self._island):
            sources = self._island == island
            rise = np.sum(self._holding(trial.x, trial.step, trial.linear, sources)[1] ** 2)
            if chdtrc(2 * sources.sum(), rise) >= assumptions.UNBALANCE_CHANCE:
                spread[sources] = assumptions.HELD_UNBALANCE
        return spread, True

    def further_errors(self, posterior: Posterior) -> list[Array]:
        """What holding took from the covariance, and how far it moved the answer."""
        held = self._spread < self._wide
        if not held.any():
            return []
        free = posterior.problem.with_tuning({"supply": self._wide})
        sub = Posterior(free, posterior.x, posterior.solution, []).linearised
        linear = LeastSquares()
        linear.use(sub, sub.mu)
        directions, shift = self._holding(posterior.x, linear.minimise(1e-6)[0], linear, held)
        return [*directions.T, directions @ shift]

    def _holding(
        self, x: Array, step: Array, linear: LeastSquares, sources: Array
    ) -> tuple[Array, Array]:
        """Z and s for holding these sources, in a problem whose answer without that is x + step.

        The covariance falls by ZZᵀ, the answer moves by −Zs, and χ² rises by ‖s‖².
        """
        chosen = np.flatnonzero(np.tile(sources, 2))
        held = self._weights(np.full(len(sources), assumptions.HELD_UNBALANCE))
        added = (held**2 - self._weights(self._wide) ** 2)[chosen]
        rows = self.limit_rows(x)
        matrix, miss = rows.matrix[chosen], rows(step)[chosen] - self._centre[chosen]
        response = linear.apply_inverse(matrix.toarray().T)
        variance, axes = np.linalg.eigh(matrix @ response + np.diag(1 / added))
        whitener = axes / np.sqrt(np.maximum(variance, 1 / added.max()))
        return response @ whitener, miss @ whitener

    def _weights(self, spread: Array) -> Array:
        own = np.pad(np.tile(spread, 2), (0, len(self.doubt) - 2 * len(spread)))
        return 1 / np.hypot(own, self.doubt)


def supply_of(problem: Problem) -> SupplyUnbalance | None:
    """The term of a three-phase problem."""
    term = problem.terms.get("supply")
    return term if isinstance(term, SupplyUnbalance) else None

"""Smoothness on the grid's graph: the penalty μ‖Dθ‖², the bound ‖Dθ‖² ≤ ε, and the choice of μ.

Read the penalty as a Gaussian prior of precision μL. The evidence, which is the probability of the
readings with the state integrated out, is stationary where μ = γ / energy. Here γ is the number of
states that the readings determine rather than the prior.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array
from cvxgsp._checks import positive
from cvxgsp.errors import InputError
from cvxgsp.estimation.structure import Structure
from cvxgsp.estimation.term import Trial, Tunable
from cvxgsp.estimation.variables import Variables
from cvxgsp.measurements.models import Model
from cvxgsp.solvers.subproblem import Affine, Solution, Subproblem

AUTO = "auto"


class SlackWeight(float):
    """The μ of a slack bound. It is 0, and remembers the faint weight that broke the ties.

    Passed as `mu`, it so gives the same state back, where a plain 0 would leave voltages open.
    """

    tie_break = 0.0


def check_levels(model: Model, epsilon: Any, mu: Any) -> tuple[Array | None, Array | None]:
    """epsilon and mu with an entry for the angles, and in AC one for the magnitudes.

    Each is None where it is not given, and mu also where it is "auto".
    """
    bounds = _levels("epsilon", epsilon, model)
    penalties = None if isinstance(mu, str) and mu == AUTO else _levels("mu", mu, model)
    if bounds is not None and penalties is not None and penalties.any():
        raise InputError(
            "give epsilon or a positive mu, not both: each one decides the other. Beside epsilon, "
            "mu may be 'auto' or 0"
        )
    if bounds is None and penalties is not None:
        given = mu if isinstance(mu, Sequence) else [mu]
        penalties = penalties + [getattr(one, "tie_break", 0.0) for one in given]
    return bounds, penalties


def _levels(name: str, given: Any, model: Model) -> Array | None:
    if given is None:
        return None
    is_list = isinstance(given, Sequence) and not isinstance(given, str)
    is_list |= isinstance(given, np.ndarray) and given.ndim == 1
    values = [positive(name, v, or_zero=name == "mu") for v in (given if is_list else [given])]
    if not model.is_ac and len(values) != 1:
        raise InputError(f"{name} is one number in the DC model, for the angles; got {given!r}")
    if model.is_ac and values == [0]:
        return np.zeros(2)
    if model.is_ac and len(values) != 2:
        raise InputError(
            f"{name} is a pair (angle, magnitude) in the AC model; got {given!r}. "
            "Give both, or choose the DC model"
        )
    return np.array(values)


@dataclass(frozen=True)
class Smoothness(Tunable):
    """Arrays have an entry for the angles, and in AC one for the magnitudes.

    Attributes:
        mu: The penalty, as stated or tuned. It is 0 for the exact bound alone.
        is_auto: Whether μ comes from the readings.
        is_alone: Whether no other term fills the gaps that the readings leave.
        has_ties: Where the squares leave many best fits, for a bound or a penalty to decide.
    """

    variables: Variables
    structure: Structure
    mu: Array
    epsilon: Array | None
    is_auto: bool
    is_alone: bool
    has_ties: Array
    tunable: bool = False
    has_usual_value = False

    @staticmethod
    def idle(variables: Variables, structure: Structure) -> Smoothness:
        """No bound and no penalty."""
        mu = np.zeros(1 + variables.is_ac)
        return Smoothness(variables, structure, mu, None, False, True, mu > 0)

    @property
    def tuning(self) -> Array:
        return self.mu

    @property
    def is_idle(self) -> bool:
        return self.epsilon is None and not self.mu.any()

    @property
    def is_stated(self) -> bool:
        """Whether the user has said how smooth the state is."""
        return self.epsilon is not None or not (self.is_auto or self.is_idle)

    def energies(self, x: Array) -> Array:
        """At the variables x, or at each column of them."""
        deviation = (x.T - self.variables.start).T
        return np.array([np.sum((d @ deviation) ** 2, axis=0) for d in self.variables.differences])

    def equivalent_mu(self, solution: Solution) -> Array:
        """The penalty to report: a binding bound's multiplier, but never a mere tie-break."""
        return np.where(solution.active, solution.mu, self.mu)

    def reported_mu(self, solution: Solution) -> list[float]:
        """`equivalent_mu`, in a form that gives the same state back."""
        weights = self.equivalent_mu(solution).tolist()
        for k in np.flatnonzero(np.equal(weights, 0) & (solution.mu > 0)):
            weights[k] = SlackWeight()
            weights[k].tie_break = float(solution.mu[k])
        return weights

    def least_mu(self, k: int, epsilon: float) -> float:
        """Beside bound k. The tie-break τ/ε picks the smoothest of the best fits if it is slack.

        That costs at most τ in χ², and nothing when the bound binds.
        """
        if not self.has_ties[k]:
            return float(self.mu[k])
        grid, tau = self.variables.grid, assumptions.TIE_BREAK
        if not self.variables.is_ac:
            tau *= float(np.clip(grid.n_nodes / assumptions.TIE_BREAK_NODES, 0.01, 1.0))
        # A bound far above the energy of any real state must not weaken the penalty to nothing.
        steepest = np.abs(grid.susceptance).sum() * assumptions.STEEPEST_DROP**2
        return max(self.mu[k], tau / min(epsilon, steepest))

    def added_to(self, sub: Subproblem, x: Array) -> Subproblem:
        """It sets the penalties and bounds. The subproblem has the rows of `roughness` already."""
        mu = self.mu
        if self.epsilon is not None:
            mu = np.array([self.least_mu(*bound) for bound in enumerate(self.epsilon)])
        return replace(sub, mu=mu, epsilon=self.epsilon)

    def roughness(self, x: Array) -> tuple[Affine, ...]:
        """The rows whose squares are the energies after a step from x."""
        deviation = x - self.variables.start
        return tuple(Affine(d, d @ deviation) for d in self.variables.differences)

    def with_tuning(self, tuning: Array) -> Smoothness:
        return replace(self, mu=tuning, tunable=False) if self.is_auto else self

    def retuned(self, trial: Trial) -> tuple[Array, bool]:
        energy = trial.sub.energies(trial.step)
        gamma = self._gamma(trial)
        proposed = np.minimum(gamma / np.maximum(energy, 1e-300), 1e10 * self.variables.typical_mu)
        # Readings that say nothing would drive μ to infinity, and the error bars to zero.
        uninformed = (gamma < assumptions.LEAST_GAMMA) | ((gamma < 1) & (proposed > self.mu))
        mu = np.where(uninformed, self.mu, proposed)
        return mu, np.allclose(mu, self.mu, rtol=tolerances.TUNING, atol=0)

    def pooled(self, tunings: Array) -> Array:
        # Each μ is γ / energy, so this is the μ of all the energies together.
        return 1 / np.mean(1 / (tunings + 1e-300), axis=0)

    def from_scratch(self) -> Smoothness:
        """With no bound, and with μ still to be chosen from the readings."""
        return replace(self, mu=self.variables.typical_mu, epsilon=None, is_auto=True, tunable=True)

    def _gamma(self, trial: Trial) -> Array:
        """γ = n − μ tr(CL) for angles and for magnitudes, with n the states that L restrains."""
        grid = self.variables.grid
        balances = self.structure.balance_counts
        if trial.is_large:
            return np.array([part.rank for part in self.structure.coverage]) - balances
        traces = np.array([trial.covariance.variances(d).sum() for d in self.variables.differences])
        return grid.n_nodes - len(grid.references.angle) - balances - self.mu * traces

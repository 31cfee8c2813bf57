"""The subproblem by sparse factorisation, without cvxpy."""

from __future__ import annotations

import numpy as np

from cvxgsp import tolerances
from cvxgsp._arrays import Array
from cvxgsp.errors import InfeasibleError, SolveError
from cvxgsp.solvers.least_squares import LeastSquares
from cvxgsp.solvers.subproblem import Solution, Subproblem


class DirectSolver:
    """Squared loss only. In the ε form it searches for the multipliers by Newton's method."""

    def __init__(self) -> None:
        self.linear = LeastSquares()
        self._last_mu: Array | None = None

    def solve(self, sub: Subproblem, *, final: bool = True, nearby: bool = False) -> Solution:
        if sub.epsilon is not None:
            return self._within_bounds(sub, sub.mu, sub.epsilon)
        self.linear.use(sub, sub.mu, nearby=nearby)
        step, prices = self.linear.minimise(1e-9 if final else 1e-2 if nearby else 1e-5)
        return Solution(step, sub.mu, sub.mu > 0, prices, factorised=self.linear)

    def _within_bounds(self, sub: Subproblem, floor: Array, epsilon: Array) -> Solution:
        """Find μ ≥ floor at which each energy equals its bound, or is below it at the floor."""
        mu = self._last_mu if self._last_mu is not None else sub.width / epsilon
        mu = np.maximum(mu, floor)
        for count in range(tolerances.NEWTON_STEPS):
            self.linear.use(sub, mu)
            step, prices = self.linear.minimise()
            energy = sub.energies(step)
            open_bounds = (mu > floor) | (energy > epsilon)
            miss = np.abs(energy / epsilon - 1) * open_bounds
            # The tolerance widens as the search goes on, in case rounding is what holds it up.
            if miss.max() <= tolerances.ENERGY * (
                1 if count < tolerances.JOINT_NEWTON_STEPS else 100
            ):
                self._last_mu = mu
                return Solution(step, mu, mu > floor, prices, factorised=self.linear)
            if count >= tolerances.JOINT_NEWTON_STEPS:
                # One multiplier at a time is slower, but cannot cycle.
                open_bounds &= miss == miss.max()
            mu = self._newton(sub, step, mu, energy, epsilon, floor, open_bounds)
            if not (mu * epsilon < 1e24).all():
                raise InfeasibleError(
                    "no state meets the bound and the zero injections", "raise epsilon"
                )
        raise SolveError("the search for mu did not converge", "try solver='clarabel'")

    def _newton(
        self,
        sub: Subproblem,
        step: Array,
        mu: Array,
        energy: Array,
        epsilon: Array,
        floor: Array,
        moving: Array,
    ) -> Array:
        """A Newton step on 1/√energy(μ) = 1/√ε, which is nearly linear in μ."""
        gradients = np.column_stack([rough.matrix.T @ rough(step) for rough in sub.roughness])
        falling = np.zeros((len(mu), len(mu)))  # −½ ∂energy/∂μ
        responses = self.linear.apply_inverse(gradients[:, moving], accuracy=1e-4)
        falling[:, moving] = gradients.T @ responses
        wanted = energy * (np.sqrt(energy / epsilon) - 1)

        change = np.zeros(len(mu))
        solving = moving.copy()
        while solving.any():
            block = falling[np.ix_(solving, solving)]
            rest = wanted[solving] - falling[solving] @ np.where(solving, 0.0, change)
            if not (block.diagonal() > 0).all():
                stuck = solving & ~(falling.diagonal() > 0)
                change[stuck] = np.where(energy > epsilon, np.inf, floor - mu)[stuck]
                return mu + change
            change[solving] = np.linalg.solve(block + 1e-12 * np.diag(block.diagonal()), rest)
            if not (landed := solving & (mu + change <= floor)).any():
                break
            change[landed] = (floor - mu)[landed]
            solving &= ~landed
        return np.where(moving & ~solving, floor, mu + change)

"""The subproblem at fixed penalties: sparse least squares that checks its own answer."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse
from cvxgsp.errors import SolveError
from cvxgsp.solvers.anderson import Anderson
from cvxgsp.solvers.factorisations import AugmentedFactor, NormalFactor
from cvxgsp.solvers.precise import PreciseTranspose
from cvxgsp.solvers.subproblem import Affine, Subproblem

_PLAIN_PASSES = 2  # most problems need no more, and no precise gradient


class LeastSquares:
    """Solves a run of subproblems that share a sparsity pattern.

    Every answer is refined against the unsquared residual until the corrections vanish. If the
    normal equations cannot get there, the augmented system takes over; if that cannot, it raises.
    """

    def __init__(self) -> None:
        self.factor: NormalFactor | AugmentedFactor | None = None
        self._normal: NormalFactor | None = None
        self._augmented: AugmentedFactor | None = None
        self._sub: Subproblem | None = None
        self._mu = np.zeros(0)
        self._loaded = self._fresh = False
        self._is_too_stiff = False

    def use(self, sub: Subproblem, mu: Array, *, nearby: bool = False) -> None:
        """Set the problem. If it is `nearby` the last one, the last factors are tried first."""
        same_mu = np.array_equal(mu, self._mu)
        same_rows = self._sub is not None and _have_same_rows(sub, self._sub)
        if same_rows and same_mu:
            return
        self._sub = sub
        if not same_rows:
            self._balances = sub.balances
            self._loaded = False
            self._rows = Affine.stack([sub.readings, sub.priors], sub.width)
        self._mu, self._fresh = mu.copy(), False
        self._terms: list[tuple[float, Affine, Any]] = [(1.0, self._rows, self._rows.matrix.T)]
        self._terms += [(m, r, r.matrix.T) for m, r in zip(mu, sub.roughness, strict=True) if m]
        if not (nearby and same_mu):
            self.factor = None

    @property
    def balances(self) -> Sparse:
        return self._balances.matrix

    def weighted_rows(self) -> Sparse:
        """A, where the gain is AᵀA."""
        return sp.vstack([np.sqrt(mu) * term.matrix for mu, term, _ in self._terms], format="csr")

    def minimise(self, accuracy: float = 1e-9) -> tuple[Array, Array]:
        """The minimiser, to the relative accuracy given, and the prices of the balances."""
        step, half_prices = self._solve(None, accuracy)
        return step, 2 * half_prices

    def apply_inverse(self, g: Array, accuracy: float = 1e-6) -> Array:
        """C·g, where the covariance C is the inverse gain on the states that keep the balances."""
        return self._solve(g, accuracy)[0]

    def left_after_refit(self, shifts: Array) -> Array:
        """For each column of changes to the readings' residuals, what a new fit leaves of them."""
        assert self._sub is not None
        rows = self._sub.readings.matrix
        return shifts - rows @ self.apply_inverse(rows.T @ shifts, 1e-3)

    def inverse_forms(self, g: Array) -> Array:
        """gᵀC·g for each column. The defects cancel the solve's error to first order."""
        step, prices = self._solve(g, 1e-5)
        defect, imbalance = self._defects(g, step, prices)
        return np.sum((g + defect) * step, axis=0) + np.sum(prices * imbalance, axis=0)

    def noise(self, rng: np.random.Generator, count: int) -> Array:
        """Columns g whose covariance is the gain, so that C·g has the covariance C."""
        parts = [
            np.sqrt(mu) * (term.matrix.T @ rng.choice([-1.0, 1.0], (len(term.offset), count)))
            for mu, term, _ in self._terms
        ]
        return np.sum(parts, axis=0)

    def _solve(self, g: Array | None, accuracy: float) -> tuple[Array, Array]:
        if self.factor is not None and (solved := self._refine(g, accuracy)):
            return solved
        attempts = [self._factor_augmented]
        if not self._fresh and not self._is_too_stiff:
            attempts.insert(0, self._factor_normal)
        for refactor in attempts:
            # A zero pivot is one more way for a factorisation to be too inaccurate.
            with suppress(RuntimeError, np.linalg.LinAlgError):
                self._fresh = True
                refactor()
                if solved := self._refine(g, accuracy):
                    return solved
        self.factor, self._fresh = None, False
        raise SolveError(
            "the equations are too ill-conditioned to solve accurately",
            "raise mu or lower epsilon, and check for deviations or impedances near zero",
        )

    def _factor_normal(self) -> None:
        assert self._sub is not None
        if self._normal is None:
            self._normal = NormalFactor([rough.matrix for rough in self._sub.roughness])
        if not self._loaded:
            self._normal.load(self._rows.matrix, self._balances.matrix)
            self._loaded = True
        self._normal.factor(self._mu)
        # The grid's stiffest branches cause that, so the later subproblems would fare no better.
        self._is_too_stiff = self._normal.has_lost_digits()
        if self._is_too_stiff:
            raise np.linalg.LinAlgError
        self.factor = self._normal

    def _factor_augmented(self) -> None:
        self._augmented = AugmentedFactor(self.weighted_rows(), self.balances, self._augmented)
        self.factor = self._augmented

    def _refine(self, g: Array | None, accuracy: float) -> tuple[Array, Array] | None:
        """Iterative refinement, or None if it does not converge."""
        assert self.factor is not None
        width, columns = self._rows.matrix.shape[1], () if g is None else g.shape[1:]
        point = np.zeros((width + len(self._balances.offset), *columns))
        # Rounding spoils the normal equations in a few directions only, which mixing finds.
        history = Anderson(memory=tolerances.REFINEMENTS if point.ndim == 1 else 2)
        errors: list[float] = []
        for count in range(
            tolerances.REFINEMENTS if self._fresh else tolerances.REFINEMENTS_OF_OLD_FACTORS
        ):
            if count == _PLAIN_PASSES and self._fresh and g is None:
                self._sharpen()
                history.forget()
            with np.errstate(all="ignore"):
                defect, imbalance = self._defects(g, point[:width], point[width:])
                change, price_change = self.factor.solve(defect, imbalance)
                point = point + np.concatenate([change, price_change])
                size = np.abs(point[:width]).max(axis=0)
                floor = (
                    tolerances.ROUNDING / accuracy if g is None else _negligible_response(g, size)
                )
                errors.append(np.max(np.abs(change).max(axis=0) / (size + floor)))
            if count and errors[-1] <= accuracy:
                if self._is_stuck(imbalance, change, size):
                    self._is_too_stiff = True
                    return None
                return point[:width], point[width:]
            if not np.isfinite(errors[-1]):
                return None
            if count >= 5 and min(errors[-3:]) > 0.5 * min(errors[:-3]):
                break
            if count:
                history.record(change, point)
                point = history.propose()
        # Rounding sets a floor under the corrections. With the best factors, a low one will do.
        reached = np.abs(change).max() / max(np.max(size), 1.0) if g is None else errors[-1] / 1000
        if (
            self._fresh
            and isinstance(self.factor, AugmentedFactor)
            and reached < tolerances.WORST_REFINED
        ):
            return point[:width], point[width:]
        return None

    def _is_stuck(self, imbalance: Array, change: Array, size: Array) -> bool:
        """Whether a correction is small only because it left a balance unmet.

        The normal equations hold the balances by springs, and no spring is stiff enough for a
        switch, across which a tiny drop is a large power.
        """
        if not (len(imbalance) and self._fresh and isinstance(self.factor, NormalFactor)):
            return False
        is_unmet = np.abs(imbalance) > tolerances.ROUNDING * size + 1e-15
        mended = np.abs(self.balances @ change)
        return bool(np.any(is_unmet & (mended < tolerances.LEAST_MENDED * np.abs(imbalance))))

    def _sharpen(self) -> None:
        """From now on, take the gradient of the stiff rows without its rounding."""
        if not isinstance(self._terms[0][2], PreciseTranspose):
            self._terms[0] = (1.0, self._rows, PreciseTranspose(self._rows.matrix))

    def _defects(self, g: Array | None, step: Array, prices: Array) -> tuple[Array, Array]:
        """How far (step, prices) is from the optimality conditions. With g, offsets are zero."""
        defect, has_moved = np.zeros_like(step) if g is None else g.copy(), step.any()
        for mu, (matrix, offset), transpose in self._terms:
            if g is None:
                defect -= mu * (transpose @ (matrix @ step + offset if has_moved else offset))
            elif has_moved:
                defect -= mu * (transpose @ (matrix @ step))
        if not len(prices):
            return defect, prices
        imbalance = self._balances(step) if g is None else self._balances.matrix @ step
        return defect - self._balances.matrix.T @ prices, -imbalance


def _negligible_response(g: Array, size: Array) -> Array:
    """Balances can make a response zero, so each is judged beside the strongest of them."""
    push = np.abs(g).max(axis=0) + 1e-150
    return 1e-4 * push * np.max(size / push) + 1e-300


def _have_same_rows(one: Subproblem, other: Subproblem) -> bool:
    parts = ("readings", "priors", "balances", "roughness")
    return all(getattr(one, part) is getattr(other, part) for part in parts)

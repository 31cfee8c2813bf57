"""Posterior variances, without ever forming the dense covariance of a large grid."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr, solve_triangular

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse, spans
from cvxgsp.solvers.factorisations import AugmentedFactor, NormalFactor
from cvxgsp.solvers.least_squares import LeastSquares

_DENSE = 400  # variables, up to which dense factors are the quickest
_DENSE_IF_AUGMENTED = 1000  # the same where there is no selected inverse to compete
_SMALL = 100_000  # rows × variables, below which solving for every row is the quickest
_BLOCK = 1_000_000  # entries of a dense block of right-hand sides, or of row pairs
_MOST_REFINED = 32
_MOST_SOLVED = 2_000_000  # rows × variables, beyond which random draws stand in for the solves
_PROBES = 8


class Covariance:
    """C = (AᵀA + Σ μ_k L_k)⁻¹ on the states that keep the balances, as `linear` now stands."""

    def __init__(self, linear: LeastSquares) -> None:
        self._linear = linear

    def variances(self, rows: Sparse) -> Array:
        """diag(M C Mᵀ), for sparse rows M."""
        is_augmented = isinstance(self._linear.factor, AugmentedFactor)
        if rows.shape[1] <= (_DENSE_IF_AUGMENTED if is_augmented else _DENSE):
            return np.sum((rows @ self._root) ** 2, axis=1)
        if rows.shape[0] * rows.shape[1] <= _SMALL:
            return self._by_solving(rows)
        sample = np.linspace(0, rows.shape[0] - 1, 8).astype(int)
        exact = self._by_solving(rows[sample])
        if isinstance(factor := self._linear.factor, NormalFactor):
            if factor.widen(rows):
                vars(self).pop("_selected_inverse", None)
            variances, terms = _quadratic_forms(rows, self._selected_inverse)
            unsure = np.abs(variances) < tolerances.CANCELLED * terms
            # The selected inverse has no refinement, so hold it against some refined values.
            close = np.isclose(variances[sample], exact, rtol=1e-3, atol=1e-4 * exact.max())
            if (close | unsure[sample]).all():
                # Its balances are only stiff springs, which shows where they leave no variance.
                faint = np.argsort(variances)[:_MOST_REFINED]
                unsure[faint] |= variances[faint] < 1e-3 * np.median(variances)
                unsure[variances.argmax()] = True  # a scale to judge zeros by
                variances[unsure] = self._without_inverse(rows[np.flatnonzero(unsure)])
                return np.maximum(variances, 0.0)
        return self._without_inverse(rows)

    def rough_variances(self, rows: Sparse) -> Array:
        """Values whose sums over many rows are those of `variances`, from a few solves."""
        if rows.shape[0] * rows.shape[1] <= 4 * _SMALL:
            return self.variances(rows)
        count = _PROBES if rows.shape[0] > 1000 else 3 * _PROBES  # fewer rows average less
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (rows.shape[0], count))
        return np.mean(signs * (rows @ self._linear.apply_inverse(rows.T @ signs, 1e-2)), axis=1)

    def _without_inverse(self, rows: Sparse) -> Array:
        if (
            rows.shape[0] <= tolerances.VARIANCE_DRAWS
            or rows.shape[0] * rows.shape[1] <= _MOST_SOLVED
        ):
            return self._by_solving(rows)
        return np.mean([np.mean((rows @ draws) ** 2, axis=1) for draws in self._draws], axis=0)

    @cached_property
    def _root(self) -> Array:
        """F with C = FFᵀ. A variance from F is a sum of squares, so no digits cancel in it."""
        rows, balances = self._linear.weighted_rows(), self._linear.balances.toarray()
        balances /= np.linalg.norm(balances, axis=1, keepdims=True) + 1e-300
        basis, triangle, _ = qr(balances.T, pivoting=True)
        free = basis[:, np.sum(np.abs(triangle.diagonal()) > tolerances.REPEATED_BALANCE) :]
        # With the heaviest rows first and pivoted columns, they do not drown the light ones.
        triangle, order = qr(
            rows[np.argsort(-rows.power(2).sum(axis=1))] @ free, mode="r", pivoting=True
        )
        return solve_triangular(triangle[: len(order)], free.T[order], trans="T").T

    @cached_property
    def _draws(self) -> list[Array]:
        """Blocks of columns whose covariance is C."""
        rng, linear = np.random.default_rng(0), self._linear
        return [
            linear.apply_inverse(linear.noise(rng, 20), 1e-3)
            for _ in range(tolerances.VARIANCE_DRAWS // 20)
        ]

    def _by_solving(self, rows: Sparse) -> Array:
        count = max(_BLOCK // rows.shape[1], 1)
        blocks = (
            rows[first : first + count].toarray().T for first in range(0, rows.shape[0], count)
        )
        variances = [self._linear.inverse_forms(g) for g in blocks]
        return np.maximum(np.concatenate([np.zeros(0), *variances]), 0.0)

    @cached_property
    def _selected_inverse(self) -> Sparse:
        assert isinstance(self._linear.factor, NormalFactor)
        return selected_inverse(*self._linear.factor.factors())


def selected_inverse(lower: sp.csc_array, diagonal: Array, order: Array) -> Sparse:
    """The entries of (P L D Lᵀ Pᵀ)⁻¹ on the pattern of L + Lᵀ, by Takahashi's recurrence.

    Column j needs the inverse on the rows below j in L. Its parent in the elimination tree has
    just had that block, so each block is kept only until its children are done.
    """
    n = len(diagonal)
    lower.sort_indices()
    starts, below = lower.indptr.tolist(), lower.indices
    parents = below[lower.indptr[:-1][np.diff(lower.indptr) > 0]]
    waiting = np.bincount(parents, minlength=n).tolist()
    off_diagonal, on_diagonal = np.empty(lower.nnz), 1 / diagonal
    blocks: dict[int, tuple[Array, Array]] = {}
    for j in range(n - 1, -1, -1):
        span = slice(starts[j], starts[j + 1])
        rows = below[span]
        block = np.empty((len(rows) + 1, len(rows) + 1))
        if len(rows):
            parent = int(rows[0])
            waiting[parent] -= 1
            parent_rows, inherited = blocks[parent] if waiting[parent] else blocks.pop(parent)
            if len(parent_rows) >= len(rows):
                places = parent_rows.searchsorted(rows, side="right")
                inherited = inherited[places[:, None], places]
            block[1:, 1:] = inherited
            off_diagonal[span] = block[0, 1:] = block[1:, 0] = -(inherited @ lower.data[span])
            on_diagonal[j] -= off_diagonal[span] @ lower.data[span]
        block[0, 0] = on_diagonal[j]
        if waiting[j]:
            blocks[j] = rows, block
    tails, heads = order[below], order[np.repeat(np.arange(n), np.diff(lower.indptr))]
    values = np.concatenate([off_diagonal, off_diagonal, on_diagonal])
    places = np.concatenate([tails, heads, order]), np.concatenate([heads, tails, order])
    return sp.csr_array((values, places), shape=(n, n))


def _quadratic_forms(rows: Sparse, inverse: Sparse) -> Array:
    """Σ_ab M_ra C_ab M_rb for each row r, and the sum of those terms' sizes."""
    lengths = np.diff(rows.indptr).astype(np.int64)
    cuts = np.flatnonzero(np.diff(np.cumsum(lengths**2) // _BLOCK)) + 1
    forms = []
    for chunk in np.split(np.arange(len(lengths)), cuts):
        owner = np.repeat(chunk, lengths[chunk])
        first = np.repeat(spans(rows.indptr[chunk], lengths[chunk]), lengths[owner])
        second = spans(rows.indptr[owner], lengths[owner])
        terms = rows.data[first] * rows.data[second]
        if len(terms):
            terms *= inverse[rows.indices[first], rows.indices[second]]
        row = np.repeat(owner, lengths[owner]) - chunk[0]
        forms.append([np.bincount(row, values, len(chunk)) for values in (terms, np.abs(terms))])
    return np.concatenate(forms, axis=1, dtype=float)

"""Two factorisations of the optimality conditions of constrained least squares.

With G = AᵀA + Σ μ_k D_kᵀD_k, both approximate the solution (s, λ) of

    G s + Cᵀλ = g,    C s = c.

The normal equations are fast but square the condition number. The augmented system does not.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse, row_lengths, scale_rows

# How far a balance outweighs the other rows on its variables. Refinement makes it exact.
_BALANCE_WEIGHT = 1e5
_HEAVIEST = 1e14  # unless those rows weigh more; beyond it, rounding hides the light ones
_DENSE_COLUMN = 200  # entries


class NormalFactor:
    """LDLᵀ of G + CᵀWC. The pattern only grows, and its ordering is reused until it does."""

    def __init__(self, differences: list[Sparse]) -> None:
        self._width, self._differences = differences[0].shape[1], differences
        self._keys = np.arange(self._width) * (self._width + 1)  # the diagonal
        self._ldl: qdldl.Solver | None = None

    def load(self, rows: Sparse, balances: Sparse) -> None:
        """Take new A and C."""
        self._gain, self._balances = _upper_gram(_generic(rows)), balances
        self._store(self._gain[0])

    def widen(self, rows: Sparse) -> bool:
        """Store an entry for each pair of variables in one of the rows. True if any is new."""
        stored = sp.csr_array((np.ones(rows.nnz), rows.indices, rows.indptr), rows.shape)
        if is_new := self._store(_upper_gram(stored)[0]):
            self.factor(self._mu)
        return is_new

    def factor(self, mu: Array) -> None:
        self._mu, parts = mu, [self._gain]
        if mu.any():
            parts += [
                (keys, m * data) for m, (keys, data) in zip(mu, self._laplacians, strict=True)
            ]
        if self._balances.shape[0]:
            # Weigh each balance against the stiffest of the variables that it involves.
            diagonal = np.sum([_diagonal(*part, self._width) for part in parts], axis=0)
            stiffness = np.maximum(diagonal, np.median(diagonal[diagonal > 0]))
            squares = self._balances.power(2)
            even = 1 / (squares @ (1 / stiffness) + 1e-290)
            heaviest = _HEAVIEST / (squares.sum(axis=1) + 1e-290)
            self._weight = np.clip(heaviest, 10 * even, _BALANCE_WEIGHT * even)
            self._factored_balances = self._balances
            self._weighted = scale_rows(self._balances, self._weight)
            parts.append(
                _upper_gram(_generic(scale_rows(self._balances, np.sqrt(self._weight)), 0))
            )
        for keys, _ in parts[1:]:
            self._store(keys)
        data = np.zeros(len(self._keys))
        for keys, values in parts:
            data[slice(None) if len(keys) == len(data) else self._keys.searchsorted(keys)] += values
        if self._ldl is None:
            columns, rows = np.divmod(self._keys, self._width)
            starts = columns.searchsorted(np.arange(self._width + 1))
            self._upper = sp.csc_matrix((data, rows, starts), (self._width,) * 2)
            self._ldl = qdldl.Solver(self._upper, upper=True)
        else:
            self._upper.data = data
            self._ldl.update(self._upper, upper=True)

    def has_lost_digits(self) -> bool:
        """Whether a pivot is mostly rounding. Refinement could then stall, and seem to be done."""
        _, pivots, order = self.factors()
        return not (pivots > tolerances.LEAST_PIVOT * self._upper.diagonal()[order]).all()

    def solve(self, g: Array, c: Array) -> tuple[Array, Array]:
        assert self._ldl is not None
        if len(c):
            g = g + self._weighted.T @ c
        if g.ndim == 1:
            step = self._ldl.solve(g)
        else:
            step = np.array([self._ldl.solve(column) for column in np.ascontiguousarray(g.T)]).T
        if not len(c):
            return step, c
        return step, (self._weight * (self._factored_balances @ step - c).T).T

    def factors(self) -> tuple[sp.csc_array, Array, Array]:
        """The strictly lower triangle of L, the diagonal D, and the ordering."""
        assert self._ldl is not None
        lower, diagonal, order = self._ldl.factors()
        return sp.csc_array(lower), diagonal, order

    @cached_property
    def _laplacians(self) -> list[tuple[Array, Array]]:
        return [_upper_gram(difference) for difference in self._differences]

    def _store(self, keys: Array) -> bool:
        """Make room in the pattern for these entries. True if any is new."""
        few, many = sorted((keys, self._keys), key=len)
        places = many.searchsorted(few)
        lacking = many[np.minimum(places, len(many) - 1)] != few
        merged = np.insert(many, places[lacking], few[lacking]) if lacking.any() else many
        if is_new := len(merged) > len(self._keys):
            self._keys, self._ldl = merged, None
        return is_new


def _upper_gram(matrix: Sparse) -> tuple[Array, Array]:
    """The upper triangle of MᵀM, as ascending keys column · width + row, and values."""
    gram, width = matrix.T.tocsr() @ matrix, matrix.shape[1]
    kept = np.flatnonzero(gram.indices >= np.repeat(np.arange(width), np.diff(gram.indptr)))
    parts = gram.data.take(kept), gram.indices.take(kept), kept.searchsorted(gram.indptr)
    upper = sp.csr_array(parts, gram.shape).tocsc()  # which also sorts it
    return np.repeat(width * np.arange(width), np.diff(upper.indptr)) + upper.indices, upper.data


def _diagonal(keys: Array, values: Array, width: int) -> Array:
    on = keys % (width + 1) == 0
    return np.bincount(keys[on] // (width + 1), values[on], width)


def _generic(rows: Sparse, disorder: float = 1e-8) -> Sparse:
    """The rows with a trace of disorder, which refinement removes again.

    At a flat start, many entries of AᵀA are zero or cancel exactly. SciPy would drop them, and the
    pattern would then have to be found anew at the next step.
    """
    generic = scale_rows(rows, 1 + disorder * np.random.default_rng(0).random(rows.shape[0]))
    generic.data[generic.data == 0] = 1e-100
    return generic


class AugmentedFactor:
    """Pivoted LU of [[−I, A, 0], [Aᵀ, 0, Cᵀ], [0, C, 0]], where A includes the rows √μ·D.

    A prior's factors make dense columns, which would fill the LU. They are solved for apart.

    Args:
        like: A factor of a system with the same pattern. Finding its ordering took half its time.
    """

    def __init__(self, rows: Sparse, balances: Sparse, like: AugmentedFactor | None = None) -> None:
        self._n_rows, self._width = rows.shape
        sizes = row_lengths(balances)
        self._scale = np.abs(rows.data).max() / np.where(sizes > 0, sizes, 1.0)
        balances = scale_rows(balances, self._scale)
        # The faint last block keeps balances that repeat each other from making it singular.
        stacked = sp.coo_array(sp.vstack([rows, balances], "csr"))
        size = sum(stacked.shape)
        row = np.where(stacked.row < self._n_rows, stacked.row, stacked.row + self._width)
        column = stacked.col + self._n_rows
        diagonal = np.delete(np.arange(size), self._n_rows + np.arange(self._width))
        # The faint last block keeps balances that repeat each other from making it singular.
        on_diagonal = np.where(diagonal < self._n_rows, -1.0, -1e-12)
        values = np.concatenate([stacked.data, stacked.data, on_diagonal])
        places = np.concatenate([row, column, diagonal]), np.concatenate([column, row, diagonal])
        system = sp.csc_array((values, places), (size, size))

        is_dense = np.diff(system.indptr) > max(_DENSE_COLUMN, size // 100)
        self._dense = np.flatnonzero(is_dense)
        self._sparse: Array = np.flatnonzero(~is_dense)
        self._shapes: object = rows.shape, balances.shape, self._dense.tolist()
        is_ordered = like is not None and like._shapes == self._shapes
        if like is not None and is_ordered:
            self._sparse = like._sparse[np.argsort(like._lu.perm_c)]
        self._lu: SuperLU = splu(
            system[:, self._sparse][self._sparse],
            permc_spec="NATURAL" if is_ordered else "COLAMD",
            panel_size=1,
            relax=1,
        )
        border = system[:, self._dense]
        self._border = border[self._sparse].toarray()
        self._response = self._lu.solve(self._border) if is_dense.any() else self._border
        self._schur = border[self._dense].toarray() - self._border.T @ self._response

    def solve(self, g: Array, c: Array) -> tuple[Array, Array]:
        padding = np.zeros((self._n_rows, *g.shape[1:]))
        solved = self._solve(np.concatenate([padding, g, (self._scale * c.T).T]))
        step, prices = np.split(solved[self._n_rows :], [self._width])
        return step, (self._scale * prices.T).T

    def _solve(self, right: Array) -> Array:
        solved, part = np.empty(right.shape), self._lu.solve(right[self._sparse])
        solved[self._dense] = np.linalg.solve(
            self._schur, right[self._dense] - self._border.T @ part
        )
        solved[self._sparse] = part - self._response @ solved[self._dense]
        return solved

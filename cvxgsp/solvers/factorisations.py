"""Two factorisations of the optimality conditions of constrained least squares.

With G = AᵀA + Σ μ_k D_kᵀD_k, both approximate the solution (s, λ) of

    G s + Cᵀλ = g,    C s = c.

The normal equations are fast but square the condition number. The augmented system does not.
"""

from __future__ import annotations

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgsp._arrays import Array, Sparse, scale_rows

# How far a balance outweighs the other rows on its variables. Refinement makes it exact.
_BALANCE_WEIGHT = 1e5
_HEAVIEST = 1e14  # unless those rows weigh more; beyond it, rounding hides the light ones
_DENSE_COLUMN = 200  # entries


class NormalFactor:
    """LDLᵀ of G + CᵀWC. The pattern and its ordering are found once, and then reused."""

    def __init__(self, differences: list[Sparse]) -> None:
        self._width = differences[0].shape[1]
        self._differences = differences
        self._keys = np.zeros(0, np.int64)
        self._last_lookup = (self._keys, self._keys)
        self._laplacians: list[Array] = []
        self._ldl: qdldl.Solver | None = None

    def load(self, rows: Sparse, balances: Sparse) -> None:
        """Take new A and C."""
        self._rows, self._balances = rows, balances
        self._gain = self._upper_gram(_generic(rows))

    def widen(self, rows: Sparse) -> bool:
        """Store an entry for each pair of variables in one of the rows. True if any is new."""
        stored = sp.csr_array((np.ones(rows.nnz), rows.indices, rows.indptr), rows.shape)
        wanted = self._upper_gram(stored)[0]
        places = np.minimum(np.searchsorted(self._keys, wanted), len(self._keys) - 1)
        missing = wanted[self._keys[places] != wanted]
        if len(missing):
            self._keys = np.append(self._keys, missing)
            self._analyse()
            self._factor(self._mu)
        return len(missing) > 0

    def factor(self, mu: Array) -> None:
        self._mu = mu
        try:
            self._factor(mu)
        except _PatternTooSmallError:
            self._analyse()
            self._factor(mu)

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

    def _factor(self, mu: Array) -> None:
        data = self._on_pattern(*self._gain, remember=True)
        if mu.any() and not self._laplacians:
            self._laplacians = [self._on_pattern(*self._upper_gram(d)) for d in self._differences]
        for penalty, laplacian in zip(mu, self._laplacians, strict=False):
            data += penalty * laplacian
        if self._balances.shape[0]:
            # Weigh each balance against the stiffest of the variables that it involves.
            diagonal = data[self._upper.indptr[1:] - 1]
            stiffness = np.maximum(diagonal, np.median(diagonal[diagonal > 0]))
            squares = self._balances.power(2)
            even = 1 / (squares @ (1 / stiffness) + 1e-300)
            heaviest = _HEAVIEST / (squares.sum(axis=1) + 1e-300)
            self._weight = np.clip(heaviest, 10 * even, _BALANCE_WEIGHT * even)
            self._factored_balances = self._balances
            self._weighted = scale_rows(self._balances, self._weight)
            rooted = scale_rows(self._balances, np.sqrt(self._weight))
            data += self._on_pattern(*self._upper_gram(rooted))
        self._upper.data = data
        if self._ldl is None:
            self._ldl = qdldl.Solver(self._upper, upper=True)
        else:
            self._ldl.update(self._upper, upper=True)

    def _analyse(self) -> None:
        """Find the pattern: the gain's own, and wherever the other terms store entries."""
        identity = sp.eye_array(self._width, format="csr")
        stored = sp.vstack([self._balances, *self._differences, identity], format="csr")
        stored.data = np.ones(stored.nnz, np.float32)
        wanted = np.concatenate([self._gain[0], self._upper_gram(stored)[0], self._keys])
        self._keys, places = np.unique(wanted, return_inverse=True)
        self._last_lookup = self._gain[0], places[: len(self._gain[0])]
        columns, rows = np.divmod(self._keys, self._width)
        starts = np.searchsorted(columns, np.arange(self._width + 1))
        self._upper = sp.csc_matrix((np.zeros(len(rows)), rows, starts), (self._width,) * 2)
        self._laplacians, self._ldl = [], None

    def _upper_gram(self, matrix: Sparse) -> tuple[Array, Array]:
        """The upper triangle of MᵀM, as keys column · width + row, and values."""
        gram = matrix.T.tocsr() @ matrix
        columns = np.repeat(np.arange(self._width), np.diff(gram.indptr))
        upper = np.flatnonzero(gram.indices <= columns)
        return columns[upper] * self._width + gram.indices[upper], gram.data[upper]

    def _on_pattern(self, keys: Array, values: Array, remember: bool = False) -> Array:
        if not len(self._keys):
            raise _PatternTooSmallError
        known, places = self._last_lookup
        if not np.array_equal(keys, known):
            places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
            if (self._keys[places] != keys).any():
                raise _PatternTooSmallError
        if remember:
            self._last_lookup = keys, places
        data = np.zeros(len(self._keys))
        data[places] = values
        return data


def _generic(rows: Sparse) -> Sparse:
    """The rows with a trace of disorder, which refinement removes again.

    At a flat start, many entries of AᵀA are zero or cancel exactly. SciPy would drop them, and the
    pattern would then have to be found anew at the next step.
    """
    generic = scale_rows(rows, 1 + 1e-8 * np.random.default_rng(0).random(rows.shape[0]))
    generic.data[generic.data == 0] = 1e-100
    return generic


class _PatternTooSmallError(Exception):
    pass


class AugmentedFactor:
    """Pivoted LU of [[−I, A, 0], [Aᵀ, 0, Cᵀ], [0, C, 0]], where A includes the rows √μ·D.

    A prior's factors make dense columns, which would fill the LU. They are solved for apart.
    """

    def __init__(self, rows: Sparse, balances: Sparse) -> None:
        self._n_rows, self._width = rows.shape
        sizes = np.sqrt(balances.power(2).sum(axis=1))
        self._scale = np.abs(rows.data).max() / np.where(sizes > 0, sizes, 1.0)
        balances = scale_rows(balances, self._scale)
        # The faint last block keeps balances that repeat each other from making it singular.
        system = sp.block_array(
            [
                [-sp.eye_array(self._n_rows), rows, None],
                [rows.T, None, balances.T],
                [None, balances, -1e-12 * sp.eye_array(balances.shape[0])],
            ],
            format="csc",
        )
        is_dense = np.diff(system.indptr) > max(_DENSE_COLUMN, system.shape[0] // 100)
        self._dense, self._sparse = np.flatnonzero(is_dense), np.flatnonzero(~is_dense)
        if not is_dense.any():
            self._lu = splu(system)
            return
        self._lu = splu(system[:, self._sparse][self._sparse])
        border = system[:, self._dense]
        self._border = border[self._sparse].toarray()
        self._response = self._lu.solve(self._border)
        self._schur = border[self._dense].toarray() - self._border.T @ self._response

    def solve(self, g: Array, c: Array) -> tuple[Array, Array]:
        padding = np.zeros((self._n_rows, *g.shape[1:]))
        solved = self._solve(np.concatenate([padding, g, (self._scale * c.T).T]))
        step, prices = np.split(solved[self._n_rows :], [self._width])
        return step, (self._scale * prices.T).T

    def _solve(self, right: Array) -> Array:
        if not len(self._dense):
            return self._lu.solve(right)
        solved, part = np.empty(right.shape), self._lu.solve(right[self._sparse])
        solved[self._dense] = np.linalg.solve(
            self._schur, right[self._dense] - self._border.T @ part
        )
        solved[self._sparse] = part - self._response @ solved[self._dense]
        return solved

"""Array types, and helpers that several layers use."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sp.csr_array


def wrap(angle: Array) -> Array:
    """The same angles, in radians between −π and π."""
    return angle - 2 * np.pi * np.round(angle / (2 * np.pi))


def selection(positions: Array, width: int) -> Sparse:
    """The matrix S with (S @ x)[k] = x[positions[k]], or 0 where the position is negative."""
    kept = positions >= 0
    starts = np.concatenate([[0], np.cumsum(kept)])
    return sp.csr_array(
        (np.ones(starts[-1]), positions[kept], starts), shape=(len(positions), width)
    )


def scale_rows(matrix: Sparse, factors: Array) -> Sparse:
    """diag(factors) @ matrix, keeping stored zeros and so the sparsity pattern."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices.copy(), matrix.indptr), shape=matrix.shape)


def spans(starts: Array, lengths: Array) -> Array:
    """The ranges start, ..., start + length − 1, one after another."""
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)


def scattered(count: int, most: int) -> Array:
    """Up to `most` of `count` times. Multiples of the golden ratio fall evenly on every cycle."""
    if count <= most:
        return np.arange(count)
    return (np.arange(most) * ((5**0.5 - 1) / 2) % 1 * count).astype(int)


def take(values: Array, positions: Array, fill: float = np.nan) -> Array:
    """values[..., positions], with `fill` where the position is negative."""
    padding = np.full((*values.shape[:-1], 1), fill)
    return np.concatenate([values, padding], axis=-1).take(np.maximum(positions, -1), axis=-1)


def row_lengths(rows: Sparse) -> Array:
    return np.sqrt(rows.power(2).sum(axis=1))

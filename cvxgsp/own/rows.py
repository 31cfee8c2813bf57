"""Sparse linear algebra on the rows that a user's model comes to."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse, scale_rows, selection
from cvxgsp.solvers.subproblem import Affine


class Intervals(NamedTuple):
    """Distinct rows, each of which begins with a 1, and the ends between which they lie."""

    rows: Sparse
    low: Array
    high: Array

    def two_sided(self) -> Intervals:
        both = np.flatnonzero(np.isfinite(self.low) & np.isfinite(self.high))
        return Intervals(self.rows[both], self.low[both], self.high[both])


def intervals_of(cuts: Affine) -> Intervals:
    """What cuts(y) ≤ 0 says."""
    matrix = sp.csr_array(cuts.matrix).sorted_indices()
    kept = np.flatnonzero((np.diff(matrix.indptr) > 0) & np.isfinite(cuts.offset))
    matrix = matrix[kept]
    lead = matrix.data[matrix.indptr[:-1]]
    rows = scale_rows(matrix, 1 / lead)
    bound = -cuts.offset[kept] / lead
    fraction, exponent = np.frexp(rows.data)
    rounded = np.ldexp(np.round(fraction, 12), exponent)
    keys = [rows.indices[a:b].tobytes() + rounded[a:b].tobytes() for a, b in pairwise(rows.indptr)]
    _, first, group = np.unique(np.array(keys, object), return_index=True, return_inverse=True)
    low = np.full(len(first), -np.inf)
    high = np.full(len(first), np.inf)
    np.maximum.at(low, group[lead < 0], bound[lead < 0])
    np.minimum.at(high, group[lead > 0], bound[lead > 0])
    return Intervals(rows[first], low, high)


def implied_box(limits: Intervals) -> Array:
    """The ends of each entry of y, from each row and the ends of its other entries."""
    entries = sp.coo_array(limits.rows)
    row, column = entries.coords
    box = np.outer([-1.0, 1.0], np.full(entries.shape[1], np.inf))
    for _ in range(tolerances.IMPLYING_ROUNDS):
        terms = np.sort(box[:, column] * entries.data, axis=0)
        low = limits.low[row] - _sum_of_others(row, terms[1], np.inf)
        high = limits.high[row] - _sum_of_others(row, terms[0], -np.inf)
        low, high = np.where(entries.data > 0, [low, high], [high, low]) / entries.data
        np.maximum.at(box[0], column, low)
        np.minimum.at(box[1], column, high)
    return box


def _sum_of_others(row: Array, terms: Array, endless: float) -> Array:
    """A huge term counts as endless, since taking it from a sum would leave only rounding."""
    is_endless = np.abs(terms) > tolerances.FARTHEST_LIMIT**2
    terms = np.where(is_endless, 0.0, terms)
    has_endless = np.bincount(row, is_endless)[row] > is_endless
    return np.where(has_endless, endless, np.bincount(row, terms)[row] - terms)


def composed(outer: Affine, inner: Affine) -> Affine:
    """y ↦ outer(inner(y)), without the entries that are only what rounding left of a zero."""
    matrix = sp.csr_array(outer.matrix @ inner.matrix)
    terms = abs(outer.matrix) @ abs(inner.matrix)
    matrix = sp.csr_array(matrix.multiply(abs(matrix) > tolerances.CANCELLED * terms))
    matrix.eliminate_zeros()
    return Affine(matrix, outer(inner.offset))


def definitions(equalities: Affine, columns: Array) -> tuple[Affine, Array]:
    """Solve equalities for the entries of y in `columns`, where one is alone in its equality.

    Returns the map that puts each such entry's definition in its place, and the rows used.
    """
    width = equalities.matrix.shape[1]
    substitution = Affine.of(sp.eye_array(width, format="csr"))
    used = np.zeros(0, int)
    while True:
        rows = composed(equalities, substitution)
        on_columns = rows.matrix[:, columns]
        alone = np.flatnonzero(np.diff(on_columns.indptr) == 1)
        if not len(alone):
            return substitution, used
        # A definition by the grid's quantities says more than one by a number.
        alone = alone[np.argsort(-np.diff(rows.matrix.indptr)[alone], kind="stable")]
        defined, first = np.unique(on_columns.indices[on_columns.indptr[alone]], return_index=True)
        pivots = alone[first]
        solved = rows.part(pivots).times(-1 / on_columns.data[on_columns.indptr[pivots]])
        into_place = sp.csr_array(selection(columns[defined], width).T)
        is_kept = np.isin(np.arange(width), columns[defined], invert=True)
        others = (sp.eye_array(width) + into_place @ solved.matrix) @ sp.diags_array(1.0 * is_kept)
        step = Affine(sp.csr_array(others), into_place @ solved.offset)
        substitution = composed(substitution, step)
        used = np.append(used, pivots)


def null_space(matrix: Sparse) -> Sparse:
    """Orthonormal rows that span the vectors which the matrix takes to zero."""
    matrix = _normalised(matrix)
    is_open = np.ones(matrix.shape[1], bool)
    # A row with one open column fixes that column. Most models end here.
    while True:
        rest = sp.csr_array(matrix[:, is_open])
        alone = rest.indices[rest.indptr[:-1][np.diff(rest.indptr) == 1]]
        if not len(alone):
            break
        is_open[np.flatnonzero(is_open)[alone]] = False
    return sp.csr_array(bases(rest)[1] @ selection(np.flatnonzero(is_open), len(is_open)))


def _normalised(matrix: Sparse) -> Sparse:
    matrix = sp.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    matrix = matrix[np.flatnonzero(np.diff(matrix.indptr))]
    return scale_rows(matrix, matrix.power(2).sum(axis=1) ** -0.5)


def bases(matrix: Sparse) -> tuple[Sparse, Sparse]:
    """Orthonormal rows that span the matrix's columns, and others that span its null space."""
    height, width = matrix.shape
    is_used = np.bincount(matrix.indices, minlength=width) > 0
    spanning = [sp.csr_array((0, height))]
    null = [selection(np.flatnonzero(~is_used), width)]
    for rows, columns in _blocks(matrix, is_used):
        block = matrix[rows][:, columns].toarray()
        left, sizes, right = np.linalg.svd(block, full_matrices=len(rows) < len(columns))
        rank = np.sum(sizes > tolerances.DEPENDENT_ROWS * sizes[0])
        spanning.append(_without_rounding(left.T[:rank]) @ selection(rows, height))
        null.append(_without_rounding(right[rank:]) @ selection(columns, width))
    return sp.vstack(spanning, "csr"), sp.vstack(null, "csr")


def _without_rounding(unit_rows: Array) -> Sparse:
    return sp.csr_array(np.where(np.abs(unit_rows) > tolerances.CANCELLED, unit_rows, 0.0))


def _blocks(matrix: Sparse, is_used: Array) -> Iterator[tuple[Array, Array]]:
    """The rows and the columns of each block on the diagonal, in whatever order they stand."""
    if not is_used.any():
        return
    links = sp.block_array([[None, matrix.T], [matrix, None]])
    block = csgraph.connected_components(abs(links), directed=False)[1]
    of_column, of_row = np.split(block, [matrix.shape[1]])
    for number in np.unique(of_column[is_used]):
        yield np.flatnonzero(of_row == number), np.flatnonzero(of_column == number)

"""What the user's constraints, loss and unknowns add to the problem that gives the error bars.

In every function, y is the model's vector as rows on the variables, at the estimate.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse, row_lengths, scale_rows, selection
from cvxgsp.estimation.variables import Variables
from cvxgsp.own.binding import binding_rows
from cvxgsp.own.leaves import as_squares, leaf_rows
from cvxgsp.own.model import OwnModel
from cvxgsp.own.rows import bases, composed, null_space
from cvxgsp.solvers.subproblem import Affine, Solution, Subproblem


def confined(model: OwnModel, y: Affine) -> tuple[Sparse, Array]:
    """Rows of unit length on the variables, and half the width that the constraints leave each."""
    on_y, low, high = model.limits
    rows = sp.csr_array(on_y @ y.matrix)
    length = row_lengths(rows)
    kept = np.flatnonzero(length)
    half_width = (high - low)[kept] / (2 * length[kept])
    half_width[half_width <= tolerances.ROUNDING] = 0.0
    return scale_rows(rows[kept], 1 / length[kept]), half_width


def with_limits(model: OwnModel, sub: Subproblem, y: Affine) -> Subproblem:
    """An interval counts as a reading whose deviation is half its width, at the estimate."""
    rows, half_width = confined(model, y)
    is_new = ~_repeats(rows, sub.balances.matrix)
    exact = Affine.of(rows[np.flatnonzero((half_width == 0) & is_new)])
    loose = np.flatnonzero(half_width > 0)
    sub = sub.with_rows(Affine.of(rows[loose]).times(1 / half_width[loose]))
    return replace(sub, balances=Affine.stack([sub.balances, exact], sub.width))


def _repeats(unit_rows: Sparse, balances: Sparse) -> Array:
    """Whether each row is one of the balances. Twice, it would make the equations singular."""
    length = row_lengths(balances)
    overlap = sp.coo_array(unit_rows @ balances.T)
    is_same = np.abs(overlap.data) > (1 - tolerances.REPEATED_BALANCE) * length[overlap.col]
    return np.isin(np.arange(unit_rows.shape[0]), overlap.row[is_same])


def with_loss(model: OwnModel, sub: Subproblem, y: Affine, to_table: Sparse) -> Subproblem:
    """A reading counts as far as the loss uses it."""
    if model.symbols.unknowns:
        sub = _with_outliers(model, sub, y, to_table)
    weight = abs(to_table.T) @ model.loss_weights.rows
    return replace(sub, readings=sub.readings.times(weight))


def _with_outliers(model: OwnModel, sub: Subproblem, y: Affine, to_table: Sparse) -> Subproblem:
    """An unknown that the loss takes from a residual, such as an outlier, is part of that reading.

    What the objective charges for the unknown itself says how large it is likely to be.
    """
    symbols = model.symbols
    leaves = leaf_rows(symbols, model.loss).matrix
    on_residuals = leaves[:, symbols.residual_entries]
    single = np.flatnonzero(np.diff(on_residuals.indptr) == 1)
    row, first = np.unique(on_residuals.indices[on_residuals.indptr[single]], return_index=True)
    single = single[first]
    on_unknowns = leaves[single][:, symbols.unknown_entries]
    beside = scale_rows(on_unknowns, 1 / on_residuals.data[on_residuals.indptr[single]])
    added = sp.csr_array(to_table[row].T @ beside)
    unknowns = y.part(symbols.unknown_entries)
    readings = Affine(
        sp.csr_array(sub.readings.matrix + added @ unknowns.matrix),
        sub.readings.offset + added @ unknowns.offset,
    )
    objective = [part for part in (model.loss, model.penalty) if part is not None]
    charges = sp.vstack([as_squares(symbols, part, y.offset).matrix for part in objective], "csr")
    outliers = symbols.unknown_entries[np.unique(added.indices)]
    is_on_outliers = np.diff(charges[:, outliers].indptr) == np.diff(charges.indptr)
    charges = charges[np.flatnonzero(is_on_outliers)]
    # One that costs nothing itself, and yet is 0, is held there by a constraint.
    is_free = abs(charges).sum(axis=0)[outliers] == 0
    held = outliers[is_free & (np.abs(y.offset[outliers]) < tolerances.AT_ZERO)]
    charges = sp.vstack([charges, selection(held, symbols.size) / tolerances.KINK**0.5], "csr")
    return replace(sub, readings=readings).with_rows(Affine.of(charges @ y.matrix))


def with_unknowns_held(
    model: OwnModel, sub: Subproblem, y: Affine, variables: Variables, solution: Solution
) -> tuple[Subproblem, Sparse]:
    """Unknowns that no row determines yet follow the state, as the penalty and the limits say.

    They get just as many rows as they have directions, so nothing else becomes more precise.
    Also returns the directions that even those leave open.
    """
    own = selection(variables.blocks["own"], sub.width)
    if not own.shape[0]:
        return sub, own
    known = sp.vstack([sub.readings.matrix, sub.priors.matrix, sub.balances.matrix], "csr")
    free = sp.csr_array(null_space(known @ own.T) @ own)
    if not free.shape[0]:
        return sub, free
    binding, free = _holding(binding_rows(model, y.offset, solution) @ y.matrix, free)
    sub = replace(sub, balances=Affine.stack([sub.balances, binding], sub.width))
    if model.penalty is not None:
        squares = as_squares(model.symbols, model.penalty, y.offset).matrix
        preferred, free = _holding(squares @ y.matrix, free)
        sub = sub.with_rows(preferred)
    return sub.with_rows(Affine.of(free)), free


def _holding(rows: Sparse, free: Sparse) -> tuple[Affine, Sparse]:
    """Mixes of the rows, one for each free direction that they hold, and the directions left."""
    on_free = composed(Affine.of(rows), Affine.of(sp.csr_array(free.T))).matrix
    mixes, left = bases(on_free)
    return Affine.of(sp.csr_array(mixes @ rows)), sp.csr_array(left @ free)

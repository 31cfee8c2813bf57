"""Which entries of the user's constraints bind in a solution, and what they hold in place."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import PSD, SOC

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse
from cvxgsp.own.constraints import excess_of, is_equality, sides_of
from cvxgsp.own.leaves import felt_rows, held_rows
from cvxgsp.own.model import OwnModel
from cvxgsp.solvers.subproblem import Affine, Solution


class Binding(NamedTuple):
    """The entries that bind of the model's constraint with this `number`, and their prices."""

    number: int
    entries: Array
    duals: Array


def binding_entries(model: OwnModel, solution: Solution) -> Iterator[Binding]:
    solved = zip(model.constraints, solution.user_duals, solution.user_values, strict=True)
    for number, (constraint, duals, values) in enumerate(solved):
        price = _price(constraint, duals)
        slack = 0 if is_equality(constraint) else -excess_at(constraint, values)
        # An interior-point method leaves both slightly positive. The smaller is the zero.
        entries = np.flatnonzero(np.abs(price) > np.maximum(slack, tolerances.LEAST_DUAL))
        yield Binding(number, entries, (model.sources[number].weight * price)[entries])


def binding_rows(model: OwnModel, y: Array, solution: Solution) -> Sparse:
    """Rows on y along which no equally good answer lies, because a constraint binds."""
    rows = [sp.csr_array((0, model.symbols.size))]
    for number, entries, _ in binding_entries(model, solution):
        constraint = model.constraints[number]
        tangent = model.tangent_of(number, y) if len(entries) else None
        if tangent is not None:
            rows.append(tangent.matrix[entries])
        if len(entries) and _price(constraint, solution.user_duals[number]).size == 1:
            rows.append(_curved_rows(model, constraint))
    return sp.vstack(rows, "csr")


def constrained_rows(model: OwnModel) -> Sparse:
    """Rows on y that the constraints could hold, if they all bound."""
    sides = [side for constraint in model.constraints for side in sides_of(constraint)]
    rows = [felt_rows(model.symbols, side) for side in sides]
    return sp.vstack([sp.csr_array((0, model.symbols.size)), *rows], "csr")


def excess_at(constraint: cp.Constraint, values: list[Array]) -> Array:
    """How far each entry is beyond its limit, for these values of the constraint's arguments."""
    if isinstance(constraint, SOC):
        height, vectors = values
        return np.ravel(np.linalg.norm(np.atleast_1d(vectors), axis=constraint.axis) - height)
    if isinstance(constraint, PSD):
        matrix = np.atleast_2d(values[0])
        return np.ravel(-np.linalg.eigvalsh(matrix + matrix.conj().swapaxes(-1, -2))[..., 0] / 2)
    if excess_of(constraint) is None:
        return np.zeros(1)
    excess = excess_of(constraint.copy([cp.Constant(value) for value in values]))
    assert excess is not None
    return np.ravel(np.abs(excess.value) if excess.is_complex() else excess.value)


def _curved_rows(model: OwnModel, constraint: cp.Constraint) -> Sparse:
    """Where one curved limit binds, it holds its arguments as a penalty would."""
    symbols = model.symbols
    excess = excess_of(constraint)
    if excess is not None:
        return held_rows(symbols, excess)
    sides = (symbols.tangent(side, np.zeros(symbols.size)) for side in constraint.args)
    return Affine.stack([side for side in sides if side is not None], symbols.size).matrix


def _price(constraint: cp.Constraint, duals: list[Array]) -> Array:
    """The fall in the objective per unit by which a limit loosens.

    For an equality that means raising its right side. A matrix inequality loosens by a·I.
    """
    if duals[0] is None:
        return np.zeros(1)
    if isinstance(constraint, PSD):
        return np.ravel(np.real(np.trace(np.atleast_2d(duals[0]), axis1=-2, axis2=-1)))
    is_signed = is_equality(constraint) and not np.iscomplexobj(duals[0])
    return np.ravel(duals[0] if is_signed else np.abs(duals[0]))

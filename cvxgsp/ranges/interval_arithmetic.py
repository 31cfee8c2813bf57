"""Bounds on a cvxpy expression, from boxes around its affine parts."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
from cvxpy.atoms.pnorm import Pnorm

from cvxgsp._arrays import Array

# Convex atoms that depend only on the sizes of their first argument's entries
_EVEN = (Pnorm, cp.norm1, cp.norm_inf, cp.quad_over_lin, type(cp.huber(0.0)))


def bounds(expression: cp.Expression, boxes: dict[int, Array]) -> Array:
    """The low and the high ends. `boxes` has those of some nodes, by their Python ids."""
    if id(expression) in boxes:
        return boxes[id(expression)]
    varying = [k for k, argument in enumerate(expression.args) if not argument.is_constant()]
    ends = {k: bounds(expression.args[k], boxes) for k in varying}
    if isinstance(expression, _EVEN) and expression.is_atom_convex() and 0 in ends:
        ends[0] = np.array([np.abs(np.clip(0, *ends[0])), np.abs(ends[0]).max(axis=0)])
    atom = expression.copy(
        [_within(ends[k]) if k in ends else arg for k, arg in enumerate(expression.args)]
    )
    with np.errstate(all="ignore"):
        low, high = (_as(expression, end, atom) for end in atom.get_bounds())
        if _is_monotone(atom, ends):
            low = np.fmax(low, _as(expression, _at_corner(atom, ends, 0), atom))
            high = np.fmin(high, _as(expression, _at_corner(atom, ends, 1), atom))
    return np.array([np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)])


def _within(ends: Array) -> cp.Variable:
    is_positive = bool((ends[0] >= 0).all())
    is_negative = bool((ends[1] <= 0).all()) and not is_positive
    return cp.Variable(ends.shape[1:], bounds=list(ends), nonneg=is_positive, nonpos=is_negative)


def _is_monotone(atom: cp.Expression, ends: dict[int, Array]) -> bool:
    """cvxpy means that only within an atom's domain, which is all values or the positive ones."""
    is_inside = not atom._domain() or all((end[0] >= 0).all() for end in ends.values())
    is_monotone = all(atom.is_incr(k) or atom.is_decr(k) for k in ends)
    return atom.is_dcp() and is_inside and is_monotone


def _at_corner(atom: cp.Expression, ends: dict[int, Array], side: int) -> Array:
    values = [
        cp.Constant(ends[k][side if atom.is_incr(k) else 1 - side]) if k in ends else argument
        for k, argument in enumerate(atom.args)
    ]
    return atom.copy(values).value


def _as(expression: cp.Expression, values: Array, atom: cp.Expression) -> Array:
    """Some atoms lose `keepdims` in a copy."""
    return np.broadcast_to(values, atom.shape).astype(float).reshape(expression.shape)

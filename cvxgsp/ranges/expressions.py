"""The range of a user's own expression."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError
from cvxgsp.own.question import Question
from cvxgsp.ranges.allowed_states import AllowedStates, Work
from cvxgsp.ranges.currents import remainder_with_losses
from cvxgsp.ranges.interval_arithmetic import bounds


def entry_positions(question: Question, elements: Any) -> Array:
    """The entries that `elements` asks for, counted row by row."""
    size = question.expression.size
    positions = np.arange(size) if elements is None else np.atleast_1d(elements)
    if positions.dtype.kind not in "iu" or not np.isin(positions, np.arange(size)).all():
        raise InputError(f"elements must be positions from 0 to {size - 1} in the expression")
    return positions


def expression_ends(allowed: AllowedStates, question: Question, wanted: Array, work: Work) -> Array:
    """They are NaN where the value is."""
    value = question.value(allowed.problem.variables, allowed.x)
    ends = _ends(allowed, question, wanted, work)
    is_dead = np.isnan(value.ravel()[wanted]) & question.expression.is_affine()
    return np.where(is_dead, np.nan, ends)


def _ends(allowed: AllowedStates, question: Question, wanted: Array, work: Work) -> Array:
    """Unless it is affine, it is bounded over a box that holds its affine parts."""
    expression = question.expression
    if expression.is_affine():
        return _affine_ends(allowed, question, expression, wanted, work)
    boxes = {}
    for part in _affine_parts(expression):
        ends = _affine_ends(allowed, question, part, np.arange(part.size), work)
        boxes[id(part)] = ends.reshape(2, *part.shape)
    return bounds(expression, boxes).reshape(2, -1)[:, wanted]


def _affine_ends(
    allowed: AllowedStates, question: Question, part: cp.Expression, wanted: Array, work: Work
) -> Array:
    rows = question.symbols.tangent(part, np.zeros(question.symbols.size))
    if rows is None:
        raise InputError("the expression has no range; ask for its real and imaginary parts")
    rows = rows.part(wanted)
    y = question.y(allowed.problem.variables)
    remainder = remainder_with_losses(allowed, y, rows.matrix)
    radius = allowed.noise.single
    changes = allowed.changes(y, rows.matrix, work, radius=radius, remainder=remainder)
    return rows(y.values(allowed.x)) + changes


def _affine_parts(expression: cp.Expression) -> list[cp.Expression]:
    if expression.is_constant():
        return []
    if expression.is_affine():
        return [expression]
    parts = (part for argument in expression.args for part in _affine_parts(argument))
    return list({id(part): part for part in parts}.values())

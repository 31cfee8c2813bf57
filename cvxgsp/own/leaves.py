"""The affine parts on which a convex expression is built, which say what it can hold in place."""

from __future__ import annotations

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.quad_form import QuadForm

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse, selection
from cvxgsp.own.rewriting import nodes, rewritten
from cvxgsp.own.rows import intervals_of
from cvxgsp.own.symbols import Symbols, gradients
from cvxgsp.solvers.subproblem import Affine


def held_rows(symbols: Symbols, expression: cp.Expression | None) -> Sparse:
    """Rows on y along which a convex expression grows in both directions."""
    leaves = [] if expression is None else _rising_leaves(expression)
    cuts = (symbols.tangent(leaf, np.zeros(symbols.size)) for leaf in leaves)
    stacked = Affine.stack([cut for cut in cuts if cut is not None], symbols.size)
    return intervals_of(stacked).two_sided().rows


def leaf_rows(symbols: Symbols, expression: cp.Expression) -> Affine:
    """The arguments of its innermost functions that are not affine, as rows on y."""
    return Affine.stack([rows for _, rows in _leaves(symbols, expression)], symbols.size)


def felt_rows(symbols: Symbols, expression: cp.Expression) -> Sparse:
    """Rows on y that span at least every direction in which the expression changes."""
    tangent = symbols.tangent(expression, np.ones(symbols.size))
    if tangent is not None:
        return sp.vstack([leaf_rows(symbols, expression).matrix, tangent.matrix], "csr")
    used = set(map(id, expression.variables()))
    is_used = np.repeat([id(one) in used for one in symbols.all], [one.size for one in symbols.all])
    return selection(np.flatnonzero(is_used), symbols.size)


def as_squares(symbols: Symbols, expression: cp.Expression, y: Array) -> Affine:
    """`leaf_rows`, weighted so that their squares have the expression's slope at y.

    That is exact for a sum of squares. A leaf that sits on the kink of a norm is held stiffly.
    """
    leaves = _leaves(symbols, expression)
    points = []
    for leaf, rows in leaves:
        value = rows(y)
        value = np.copysign(np.maximum(np.abs(value), tolerances.KINK), value)
        points.append(cp.Variable(leaf.shape, value=value.reshape(leaf.shape)))
    swaps = {id(leaf): point for (leaf, _), point in zip(leaves, points, strict=True)}
    (of_points,) = symbols.at(rewritten([expression], swaps), y)
    slopes = gradients(of_points) or {}
    weighted = []
    for (leaf, rows), point in zip(leaves, points, strict=True):
        slope = slopes.get(point, np.zeros(leaf.size))
        slope = np.reshape(slope.toarray() if sp.issparse(slope) else slope, leaf.shape, order="F")
        weighted.append(rows.times(np.sqrt(np.abs(np.ravel(slope / (2 * point.value))))))
    return Affine.stack(weighted, symbols.size)


def _leaves(symbols: Symbols, expression: cp.Expression) -> list[tuple[cp.Expression, Affine]]:
    curved = [n for n in nodes([expression]) if not n.is_affine() and not n.is_atom_affine()]
    arguments = {id(arg): arg for node in curved for arg in node.args if _varies_affinely(arg)}
    pairs = [(arg, symbols.tangent(arg, np.zeros(symbols.size))) for arg in arguments.values()]
    return [(leaf, rows) for leaf, rows in pairs if rows is not None]


def _rising_leaves(expression: cp.Expression) -> Iterator[cp.Expression]:
    """Affine parts of a convex expression that make it grow as they do. |a| gives a and −a."""
    for k, argument in enumerate(() if expression.is_affine() else expression.args):
        if not argument.is_affine():
            yield from _rising_leaves(argument)
        elif _varies_affinely(argument) and not expression.is_atom_affine():
            if isinstance(expression, QuadForm):  # its matrix may be singular
                argument = expression.args[1] @ argument
            sign = 1 if expression.is_convex() else -1
            if not expression.is_decr(k):
                yield sign * argument
            if not expression.is_incr(k):
                yield -sign * argument


def _varies_affinely(expression: cp.Expression) -> bool:
    return expression.is_affine() and not expression.is_constant()

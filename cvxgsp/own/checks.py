"""Refusing by name what cvxpy would refuse only at the solve, or cvxgsp could not use."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import FiniteSet

from cvxgsp.errors import InputError
from cvxgsp.own.rewriting import nodes

CONSTRAINT = "lambda state: [state.vm_pu <= 1.1]"
PENALTY = "lambda state: cp.norm1(state.line.p_from_mw)"
LOSS = "lambda residual: cp.sum(cp.huber(residual, 2))"
_BY_HAND = "add it to the problem that cvxgsp.formulate gives"
# These hold a problem or a function of their own, in which no leaf can be swapped.
_NESTED = {
    "perspective": "cp.perspective",
    "SuppFuncAtom": "cp.suppfunc",
    "PartialProblem": "partial_optimize",
}


def convex_constraint(name: Any, constraint: Any) -> cp.Constraint:
    if not isinstance(constraint, cp.Constraint):
        raise InputError(
            f"constraints must return cvxpy constraints, as in {CONSTRAINT}; "
            f"item {name!r} is a {type(constraint).__name__}"
        )
    require_usable(f"constraint {name!r}", constraint)
    if not constraint.is_dcp():
        raise InputError(
            f"constraint {name!r} is not convex by cvxpy's rules; write it as convex <= concave. "
            "A loading or a current is convex, so it can be limited only from above"
        )
    return constraint


def convex_scalar(name: str, example: str, returned: Any) -> cp.Expression:
    """What a penalty or a loss gave."""
    if isinstance(returned, int | float):
        returned = cp.Constant(returned)
    if not isinstance(returned, cp.Expression):
        raise InputError(
            f"{name} must return a cvxpy expression, as in {example}; "
            f"got a {type(returned).__name__}"
        )
    if returned.size != 1:
        raise InputError(
            f"{name} must return a scalar, and this has shape {returned.shape}; add it up with "
            "cp.sum"
        )
    require_usable(f"the {name}", returned)
    if not returned.is_convex() or returned.is_complex():
        raise InputError(
            f"the {name} is not convex by cvxpy's rules; build it from convex functions such as "
            "cp.norm1 and cp.sum_squares, with weights that are not negative"
        )
    return cp.sum(returned)


def affine_residuals(name: str, returned: Any) -> cp.Expression:
    """What a prior gave, as one vector."""
    parts = returned if isinstance(returned, list | tuple) else [returned]
    if not parts or not all(isinstance(part, cp.Expression) for part in parts):
        raise InputError(
            f"{name} must return a cvxpy expression, as in (state.p_mw - expected) / std; "
            f"got a {type(returned).__name__}"
        )
    residuals = cp.hstack([cp.vec(part, order="C") for part in parts])
    require_usable(name, residuals)
    if not residuals.is_affine():
        raise InputError(
            f"{name} must be affine in the state and in your Variables, since cvxgsp squares it; "
            "give any other convex term, such as one with a loading, as penalty="
        )
    if any(node.is_complex() for node in nodes([residuals])):
        raise InputError(f"{name} has complex numbers; write the real and imaginary parts apart")
    return residuals


def require_usable(what: str, written: Any) -> None:
    for node in nodes([written]):
        if type(node).__name__ in _NESTED:
            raise InputError(
                f"{what} uses {_NESTED[type(node).__name__]}, which cvxgsp cannot copy; write it "
                f"with a Variable of your own, or {_BY_HAND}"
            )
        if _is_discrete(node):
            raise InputError(
                f"{what} is not convex, as it has an integer variable; relax that, or {_BY_HAND}"
            )
        if isinstance(node, cp.Parameter) and node.value is None:
            raise InputError(f"{what} has a Parameter without a value; give it one")
        if isinstance(node, cp.Constant | cp.Parameter):
            values = node.value.data if sp.issparse(node.value) else node.value
            if np.isnan(values).any():
                raise InputError(f"{what} holds a NaN; fill it in, or leave those entries out")


def _is_discrete(node: Any) -> bool:
    if isinstance(node, cp.Variable):
        return bool(node.attributes["boolean"] or node.attributes["integer"])
    return isinstance(node, FiniteSet)

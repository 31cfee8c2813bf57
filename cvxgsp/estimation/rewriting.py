"""Copies of cvxpy expressions and constraints, in which some leaves are swapped for others.

`copy.deepcopy` cannot do this. Its copy of a solved leaf gets a new id but keeps the cached
canonical form, which crashes cvxpy's C++ back end. Here every node is built anew.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.expressions.leaf import Leaf

Swaps = dict[int, Any]  # from the Python id of a node to what takes its place


def rewritten(items: Iterable[Any], swaps: Swaps) -> list[Any]:
    """New expressions and constraints. Nodes that they share are shared by the copies too."""
    done = dict(swaps)
    return [_copy(item, done) for item in items]


def private_leaves(items: Iterable[Any]) -> Swaps:
    """A new Variable for each one in these items, and its present value for each Parameter."""
    items = list(items)
    swaps: Swaps = {}
    for item in items:
        for parameter in item.parameters():
            swaps[id(parameter)] = cp.Constant(copy.copy(parameter.value))
    for item in items:
        for variable in item.variables():
            if id(variable) not in swaps:
                swaps[id(variable)] = stand_in(variable)
    return swaps


def stand_in(variable: cp.Variable) -> cp.Variable:
    """A new Variable with the same shape, name and attributes. Its bounds are numbers."""
    attributes = dict(variable.attributes)
    if attributes["bounds"] is not None:
        attributes["bounds"] = [_number(bound) for bound in attributes["bounds"]]
    return cp.Variable(variable.shape, variable.name(), **attributes)


def _number(bound: Any) -> Any:
    return np.array(bound.value) if isinstance(bound, cp.Expression) else bound


def _copy(item: Any, done: Swaps) -> Any:
    if id(item) not in done:
        done[id(item)] = item if isinstance(item, Leaf) else _rebuilt(item, done)
    return done[id(item)]


def _rebuilt(item: Any, done: Swaps) -> Any:
    args = [_copy(arg, done) for arg in item.args]
    data = item.get_data() or []
    # An exponent or a threshold may be a Parameter, which is not among the arguments.
    new_data = [_copy(entry, done) if _has_parameters(entry) else entry for entry in data]
    if isinstance(item, cp.Constraint):
        return type(item)(*args, *new_data[:-1])  # the last entry is the old constraint's id
    if any(_has_parameters(entry) for entry in data):
        return type(item)(*args, *[_as_given(entry) for entry in new_data])
    copied = item.copy(args)
    # Some norms forget `keepdims` when they are copied.
    return copied if copied.shape == item.shape else cp.reshape(copied, item.shape, order="F")


def _has_parameters(entry: Any) -> bool:
    return isinstance(entry, cp.Expression) and bool(entry.parameters())


def _as_given(entry: Any) -> Any:
    """An atom's constructor wants a fixed exponent as a number."""
    return float(entry.value) if isinstance(entry, cp.Constant) and entry.is_scalar() else entry

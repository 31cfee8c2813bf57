"""Copies of cvxpy expressions and constraints, in which some nodes are swapped for others.

`copy.deepcopy` cannot do this. Its copy of a solved leaf gets a new id but keeps the cached
canonical form, which crashes cvxpy's C++ back end. Here every node is built anew.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from typing import Any

import cvxpy as cp
from cvxpy.expressions.leaf import Leaf
from cvxpy.transforms.indicator import indicator
from cvxpy.utilities.canonical import Canonical

Swaps = dict[int, Any]  # from the Python id of a node to what takes its place


def rewritten(items: Iterable[Any], swaps: Swaps) -> list[Any]:
    """New expressions and constraints. None stays None, and shared nodes stay shared."""
    done = {id(None): None, **swaps}
    return [_copy(item, done) for item in items]


def nodes(items: Iterable[Any]) -> Iterator[Any]:
    """Every node of these expressions and constraints, once each, parents first."""
    waiting = [item for item in items if item is not None][::-1]
    seen = set()
    while waiting:
        node = waiting.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            waiting += [*_parametric_data(node), *node.args[::-1]]


def constant_copy(leaf: Any) -> cp.Constant:
    """The value that a Parameter or a Constant has now, which later changes cannot reach."""
    return cp.Constant(copy.copy(leaf.value))


def _copy(item: Any, done: Swaps) -> Any:
    if id(item) not in done:
        done[id(item)] = item if isinstance(item, Leaf) else _rebuilt(item, done)
    return done[id(item)]


def _rebuilt(item: Any, done: Swaps) -> Any:
    args = [_copy(arg, done) for arg in item.args]
    data = [_copied_entry(entry, done) for entry in item.get_data() or ()]
    if isinstance(item, cp.Constraint):
        return type(item)(*args, *data[:-1])  # the last entry is the old constraint's id
    if isinstance(item, indicator):
        return indicator(args, *data)
    has_own_copy = type(item).copy is not Canonical.copy and not _parametric_data(item)
    copied = item.copy(args) if has_own_copy else type(item)(*args, *data)
    # Some norms leave `keepdims` out of their data.
    return copied if copied.shape == item.shape else cp.reshape(copied, item.shape, order="F")


def _parametric_data(item: Any) -> list[Any]:
    """An exponent or a threshold may be a Parameter, which is not among the arguments."""
    data = item.get_data() or ()
    return [entry for entry in data if isinstance(entry, cp.Expression) and entry.parameters()]


def _copied_entry(entry: Any, done: Swaps) -> Any:
    if not isinstance(entry, cp.Expression):
        return copy.deepcopy(entry)  # it may be the user's own array of positions
    if not entry.parameters():
        return entry
    entry = _copy(entry, done)
    return entry if entry.parameters() or not entry.is_scalar() else float(entry.value)

"""The few MATLAB expressions with which cases convert their units. Every value is a matrix."""

from __future__ import annotations

import ast
import re
from contextlib import suppress
from typing import Any, TypeGuard

import numpy as np

from cvxgsp._arrays import Array

_MOST_CHARACTERS = 2000  # of an expression that is not just a matrix of numbers
_MOST_ENTRIES = 20_000_000
# Python would accept these, where MATLAB or Octave refuses them or means something else.
_NOT_MATLAB = r"""[@'"]|//|\*\*|\+\+|--|\.\.\.|,\s*\)|\b0[box]|\b\d[\d.]*_|\b(True|False)\b"""


def _numbered(names: str, numbers: list[int]) -> dict[str, Array]:
    return {name: np.array([[n]], float) for name, n in zip(names.split(), numbers, strict=True)}


# What MATPOWER's functions return, in their order.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P "
        "LAM_Q MU_VMAX MU_VMIN",
        [1, 2, 3, 4, *range(1, 18)],
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF "
        "MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
    "idx_cost": _numbered(
        "PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", [1, 2, *range(1, 6)]
    ),
}
CONSTANTS = {name: value for names in INDEX_FUNCTIONS.values() for name, value in names.items()}
_WORDS = {"pi": np.pi, "true": 1.0, "false": 0.0}
_WORDS |= {word: float(word) for word in ("Inf", "inf", "NaN", "nan")}
_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan}
_FUNCTIONS |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
_OPERATORS = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide}
# Python's parser does the parsing, with @ and // standing for the element-wise operators.
_OPERATORS |= {ast.Pow: np.power, ast.MatMult: np.multiply, ast.FloorDiv: np.divide}
# What code may name and still be sure to change no variable.
PURE_NAMES = {*_WORDS, *_FUNCTIONS, "end", "zeros", "ones", "eye", "repmat", "struct", "cell"}
PURE_NAMES |= {"size", "length", "numel", "find", "isinf", "isnan", "isempty", "any", "all"}
PURE_NAMES |= {"sum", "min", "max", "mean", "round", "floor", "ceil", "exp", "log", "log10"}
PURE_NAMES |= {"sprintf", "num2str", "char", "cellstr", "strcat", "sparse", "rand", "randn"}


class UnclearError(Exception):
    """The expression is not plain arithmetic."""


def value_of(text: str, values: dict[str, Any]) -> Array:
    text = text.strip()
    if re.fullmatch(r"\[[^\[\]]*\]", text):
        return _matrix(text[1:-1], values)
    return _value(_parsed(text), values)


def assign(old: Array | None, place: str, text: str, values: dict[str, Any]) -> Array:
    """A variable's new value, after `variable place = text`."""
    new = value_of(text, values)
    if not place.strip():
        return new
    target = _parsed(f"x{place.strip()}")
    if old is None or not isinstance(target, ast.Call) or not new.size:
        raise UnclearError("it sets a part of something unknown, or deletes one")
    changed, entries = old.copy(), _entries(target, old, values)
    shape = old[entries].shape
    if new.size > 1 and new.squeeze().shape != old[entries].squeeze().shape:
        raise UnclearError("its two sides differ in size")
    changed[entries] = new.reshape(shape) if new.size > 1 else new
    return changed


def _matrix(text: str, values: dict[str, Any]) -> Array:
    rows = [row for line in re.split(r"[;\n]", text) if (row := line.replace(",", " ").split())]
    if not rows:
        return np.zeros((0, 0))
    if not re.search(r"[^-+.\deE\s,;]", text):  # the usual case, and far quicker
        with suppress(ValueError):
            return np.array(rows, float)
    blocks = [np.hstack([_cell(cell, values) for cell in row]) for row in rows]
    if uneven := [k for k, block in enumerate(blocks) if block.shape[1] != blocks[0].shape[1]]:
        raise UnclearError(f"its row {uneven[0] + 1} has another length than the first")
    if sum(block.size for block in blocks) > _MOST_ENTRIES:
        raise UnclearError("the matrix is too large")
    return np.vstack(blocks)


def _cell(text: str, values: dict[str, Any]) -> Array:
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
        return np.array([[float(text)]])
    if (value := value_of(text, values)).size > _MOST_ENTRIES // 10:
        raise UnclearError("the matrix is too large")
    return value


def _parsed(text: str) -> ast.expr:
    if len(text) > _MOST_CHARACTERS or re.search(_NOT_MATLAB, text):
        raise UnclearError("it is not plain arithmetic")
    text = re.sub(r"\[([^\[\]]*)\]", lambda found: repr([found[1]]), text)
    text = re.sub(r"(?<=[(,])\s*:\s*(?=[,)])", "...", text)
    for theirs, ours in {".*": "@", "./": "//", ".^": "^", "^": "**"}.items():
        text = text.replace(theirs, ours)
    try:
        tree = ast.parse(text, mode="eval").body
    except SyntaxError:
        raise UnclearError("it is not plain arithmetic") from None
    for power in filter(_is_power, ast.walk(tree)):
        if any(map(_is_power, ast.walk(power.right))):
            raise UnclearError("it has a power within an exponent")
    return tree


def _is_power(node: ast.AST) -> TypeGuard[ast.BinOp]:
    """MATLAB reads a^b^c from the left and Python from the right, so such chains are refused."""
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)


def _value(node: ast.expr, values: dict[str, Any]) -> Array:
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return np.array([[number]], float)
        case ast.List(elts=[ast.Constant(value=str(cells))]):
            return _matrix(cells, values)
        case ast.Name() | ast.Attribute() if (name := ast.unparse(node)) in values:
            if values[name] is None:
                raise UnclearError(f"{name} could not be worked out")
            return values[name]
        case ast.Name(id=word) if word in _WORDS:
            return np.array([[_WORDS[word]]])
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _value(operand, values) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            return _combined(_value(left, values), type(operator), _value(right, values))
        case ast.Call(func=function) if ast.unparse(function) in values:
            matrix = _value(function, values)
            return matrix[_entries(node, matrix, values)]
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(argument, values))
    raise UnclearError(f"{ast.unparse(getattr(node, 'func', node))[:40]} is unknown")


def _combined(left: Array, operator: Any, right: Array) -> Array:
    is_scalar = {ast.Mult: 1 in (left.size, right.size), ast.Div: right.size == 1}
    is_scalar[ast.Pow] = left.size == right.size == 1 or (right.size == 1 and left.shape[1] == 1)
    if not is_scalar.get(operator, 1 in (left.size, right.size) or left.shape == right.shape):
        raise UnclearError("it is matrix algebra")
    return _OPERATORS[operator](left, right)


def _entries(call: ast.Call, matrix: Array, values: dict[str, Any]) -> tuple[Array, ...]:
    if len(call.args) != 2 or call.keywords:
        raise UnclearError("it does not index by row and column")
    axes = []
    for argument, size in zip(call.args, matrix.shape, strict=True):
        if isinstance(argument, ast.Constant) and argument.value is ...:
            axes.append(np.arange(size))
            continue
        numbers = _value(argument, values | {"end": np.array([[size]])}).ravel()
        if len(numbers) > size or not np.isin(numbers, np.arange(1, size + 1)).all():
            raise UnclearError("an index lies outside the matrix")
        axes.append(numbers.astype(int) - 1)
    return np.ix_(*axes)

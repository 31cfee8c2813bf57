"""A user's cvxpy Variable, as plain entries of the problem's variables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps

from cvxgsp._arrays import Array


@dataclass(frozen=True)
class Unknown:
    """What a result keeps of a Variable. A complex one has its real and then its imaginary parts.

    Attributes:
        id: cvxpy's id, by which the user's Variable is recognised later.
        marks: The names of the Variable's attributes that matter to cvxpy's rules of convexity.
    """

    id: int
    name: str
    shape: tuple[int, ...]
    is_complex: bool
    marks: tuple[str, ...]

    @staticmethod
    def of(variable: cp.Variable) -> Unknown:
        marks = tuple(name for name in _WRAPS if getattr(variable, f"is_{name}")())
        return Unknown(variable.id, variable.name(), variable.shape, variable.is_complex(), marks)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape)) * (1 + self.is_complex)

    def shaped(self, entries: cp.Expression) -> cp.Expression:
        """An expression that can stand wherever the Variable did."""
        if self.is_complex:
            entries = entries[: self.size // 2] + 1j * entries[self.size // 2 :]
        expression = cp.reshape(entries, self.shape, order="C")
        for mark in self.marks:
            is_sign = mark in ("nonneg", "nonpos")
            if is_sign or (len(self.shape) == 2 and self.size > 1):
                expression = _WRAPS[mark](expression)
        return expression

    def value(self, entries: Array) -> Array:
        return np.asarray(self.shaped(cp.Constant(entries)).value)


_WRAPS = {
    "psd": wraps.psd_wrap,
    "nonneg": wraps.nonneg_wrap,
    "nonpos": wraps.nonpos_wrap,
    "hermitian": wraps.hermitian_wrap,
}


def entries_of(variable: cp.Variable) -> cp.Expression:
    """What `Unknown.shaped` turns back into the Variable."""
    flat = cp.vec(variable, order="C")
    return cp.hstack([cp.real(flat), cp.imag(flat)]) if variable.is_complex() else flat


def domain_of(variable: cp.Variable) -> list[Any]:
    """The constraints that the Variable's attributes stand for."""
    attributes = variable.attributes
    constraints = list(variable.domain)
    if attributes["imag"]:
        constraints.append(cp.real(variable) == 0)
    is_mirrored = any(attributes[name] for name in ("symmetric", "hermitian", "PSD", "NSD"))
    if is_mirrored and variable.size > 1:
        mirror = variable.H if variable.is_complex() else variable.T
        constraints.append(variable == mirror)
    is_zero = np.zeros(variable.shape, bool)
    if attributes["diag"]:
        is_zero = ~np.eye(variable.shape[0], dtype=bool)
    if variable.sparse_idx is not None:
        is_zero[...] = True
        is_zero[variable.sparse_idx] = False
    if is_zero.any():
        constraints.append(variable[is_zero] == 0)
    return constraints

"""The user's constraints that are not affine, in the form of cones that cvxpy gives them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse
from cvxgsp.own.model import OwnModel
from cvxgsp.solvers.subproblem import Affine


@dataclass(frozen=True)
class UserCones:
    """bound − on_entries · y[entries] − on_helpers · t lies in the cones, for some helpers t."""

    entries: Array
    on_entries: Sparse
    on_helpers: Sparse
    bound: Array
    dims: Any

    def in_dual_cones(self, duals: Array) -> Array:
        """The duals, with 0 for each cone whose dual cone they do not lie in."""
        duals = duals.copy()
        first = self.dims.zero
        signs = slice(first, first + self.dims.nonneg)
        duals[signs] = np.maximum(duals[signs], 0.0)
        first = signs.stop
        for size, is_inside, shape in self._curved_cones():
            part = duals[first : first + size]
            with np.errstate(all="ignore"):
                part *= is_inside(part, shape)
            first += size
        return duals

    def _curved_cones(self) -> Iterator[tuple[int, Any, Any]]:
        """In Clarabel's order: each one's size, the test of its dual cone, and what that needs."""
        dims = self.dims
        yield from ((size, _in_second_order, None) for size in dims.soc)
        yield from ((side * (side + 1) // 2, _is_semidefinite, side) for side in dims.psd)
        yield from [(3, _in_dual_exponential, None)] * dims.exp
        yield from ((3, _in_dual_power, np.array([alpha, 1 - alpha])) for alpha in dims.p3d)
        yield from ((len(alpha) + 1, _in_dual_power, np.array(alpha)) for alpha in dims.pnd)


def user_cones(model: OwnModel) -> UserCones | None:
    if not model.curved_constraints:
        return None
    symbols = model.symbols
    y = cp.Variable(symbols.size)
    identity = Affine.of(sp.eye_array(symbols.size, format="csr"))
    constraints = symbols.after_step(model.curved_constraints, identity, lambda rows: rows(y))
    data = cp.Problem(cp.Minimize(0), constraints).get_problem_data(cp.CLARABEL)[0]
    matrix = sp.csc_array(data["A"])
    matrix.eliminate_zeros()
    own = data["param_prob"].var_id_to_col[y.id] + np.arange(y.size)
    entries = np.flatnonzero(np.diff(matrix[:, own].indptr))
    helpers = np.delete(np.arange(matrix.shape[1]), own)
    on_entries = sp.csr_array(matrix[:, own[entries]])
    return UserCones(entries, on_entries, sp.csr_array(matrix[:, helpers]), data["b"], data["dims"])


def _in_second_order(part: Array, _: None) -> bool:
    return bool(np.linalg.norm(part[1:]) <= part[0])


def _is_semidefinite(part: Array, side: int) -> bool:
    matrix = np.zeros((side, side))
    matrix[np.tril_indices(side)] = part
    matrix *= np.where(np.eye(side), 1.0, 0.5**0.5)
    return bool(np.isfinite(part).all() and np.linalg.eigvalsh(matrix)[0] >= 0)


def _in_dual_exponential(part: Array, _: None) -> bool:
    return bool(part[0] < 0 and -part[0] * np.exp(part[1] / part[0] - 1) <= part[2])


def _in_dual_power(part: Array, alpha: Array) -> bool:
    return bool(np.prod((part[:-1] / alpha) ** alpha) >= abs(part[-1]))

"""The sizes of a user's unknowns. A solver's tolerances would swallow one in tiny units."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgsp import tolerances
from cvxgsp._arrays import Array
from cvxgsp.own.constraints import excess_of, is_equality
from cvxgsp.own.symbols import Symbols
from cvxgsp.solvers.subproblem import Affine


def units_of(symbols: Symbols, priors: Affine, constraints: list[cp.Constraint]) -> Array:
    """1 for each entry of y, but less for an unknown that a prior or an equality makes tiny."""
    units = np.ones(symbols.size)
    if not symbols.unknowns:
        return units
    parts = [Affine(priors.matrix, 1 + np.abs(priors.offset))]
    for excess in map(excess_of, filter(is_equality, constraints)):
        assert excess is not None
        rows = symbols.tangent(excess, np.zeros(symbols.size))
        parts += [] if rows is None else [rows]
    matrix, offset = Affine.stack(parts, symbols.size)
    unknowns = symbols.unknown_entries
    others = np.delete(np.arange(symbols.size), unknowns)
    beside = np.abs(offset) + abs(matrix[:, others]).sum(axis=1)
    entries = sp.coo_array(abs(matrix[:, unknowns]))
    size = tolerances.FARTHEST_LIMIT * beside[entries.row] / entries.data
    np.minimum.at(units, unknowns[entries.col], np.where(size > 0, size, 1.0))
    return units

"""The vector y of a user's model, as a function of the problem's variables."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, scale_rows, selection
from cvxgsp.estimation.quantities import Quantities
from cvxgsp.estimation.variables import Variables
from cvxgsp.measurements.readings import Readings
from cvxgsp.own.symbols import Symbols
from cvxgsp.solvers.subproblem import Affine


class Values:
    """The readings' residuals are 0 in y, unless they are given.

    Args:
        own: The entries of the block "own" that the symbols' unknowns are. By default, all of it.
    """

    def __init__(self, symbols: Symbols, variables: Variables, own: Array | None = None) -> None:
        self.quantities = Quantities(variables, symbols.quantities)
        self._own = variables.blocks["own"][slice(None) if own is None else own]
        self._width = len(variables)
        self._n_residuals = len(symbols.residual_entries)

    def values(self, x: Array, residuals: Array | None = None) -> Array:
        """At the variables x, or at each column of them."""
        if residuals is None:
            residuals = np.zeros((self._n_residuals, *x.shape[1:]))
        return np.concatenate([self.quantities.values(x), x[self._own], residuals])

    def linearise(self, x: Array, residuals: Affine | None = None) -> Affine:
        if residuals is None:
            residuals = Affine.of(sp.csr_array((self._n_residuals, self._width)))
        unknowns = Affine(selection(self._own, self._width), x[self._own])
        return Affine.stack([self.quantities.linearise(x), unknowns, residuals], self._width)

    def pull_back(self, x: Array, cotangent: Array) -> Array:
        """Jᵀ · cotangent, for each column of both."""
        count = len(cotangent) - len(self._own) - self._n_residuals
        gradient = self.quantities.pull_back(x, cotangent[:count])
        gradient[self._own] += cotangent[count : count + len(self._own)]
        return gradient


def to_table_rows(readings: Readings) -> Sparse:
    """From the problem's residuals to those of a user's loss, which are value less fitted.

    There is one for each row of the table. Rows that are added up have theirs at the first, and a
    row that is not used has 0.
    """
    first = readings.mix.indptr[:-1]
    rows = selection(readings.mix.indices[first], len(readings.note))
    return sp.csr_array(scale_rows(rows, -np.sign(readings.mix.data[first])).T)

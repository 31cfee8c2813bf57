"""How much of each reading's information a user's loss takes up.

Let ψ be the loss's slope along one residual, and let that be Gaussian. With a = E[ψ′] and
v = E[ψ²], the estimate's covariance is at most that of least squares with the weights a / max(v/a).
That is exact if all the readings that count have the same loss.
"""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxgsp import tolerances
from cvxgsp._arrays import Array
from cvxgsp.own.symbols import Symbols

_NODES = np.arange(-5.75, 6, 0.5)  # of the quadrature, in standard deviations
_CHANCE = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


class LossWeights(NamedTuple):
    """`rows` has a factor for each residual, which is a mere guess if the loss `is_coupled`."""

    rows: Array
    is_coupled: bool


def loss_weights(symbols: Symbols, loss: cp.Expression) -> LossWeights:
    count = len(symbols.residual_entries)
    node = np.random.default_rng(0).integers(len(_NODES), size=count)
    mixed = _slopes(symbols, loss, _NODES[node])
    gain = mixed / _NODES[node]
    if np.allclose(gain, gain[0], rtol=tolerances.KINK, atol=0) and gain[0] > 0:
        return LossWeights(np.ones(count), False)  # a rising function of the sum of squares
    slopes = np.array([_slopes(symbols, loss, np.full(count, value)) for value in _NODES])
    if not np.isfinite(slopes).all() or not slopes.any():
        return LossWeights(np.ones(count), True)
    if not np.allclose(mixed, slopes[node, np.arange(count)], rtol=tolerances.KINK, atol=0):
        return LossWeights(np.ones(count), True)
    # For a Gaussian, E[ψ′] = E[zψ].
    curvature = np.maximum((_CHANCE * _NODES) @ slopes, 0.0)
    spread = _CHANCE @ slopes**2
    counts = curvature > tolerances.KINK * curvature.max()
    worst = np.max(spread[counts] / curvature[counts], initial=tolerances.KINK)
    return LossWeights(np.sqrt(curvature / worst + tolerances.IGNORED_READING**2), False)


def _slopes(symbols: Symbols, loss: cp.Expression, residuals: Array) -> Array:
    """NaN where cvxpy has no gradient. The user's unknowns are 0."""
    y = np.zeros(symbols.size)
    y[symbols.residual_entries] = residuals
    tangent = symbols.tangent(loss, y)
    if tangent is None:
        return np.full(len(residuals), np.nan)
    return tangent.matrix.toarray()[0, symbols.residual_entries]

"""Principal components of series with gaps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxgsp._arrays import Array

_IMPUTATIONS, _POWER_STEPS = 4, 3


class Components(NamedTuple):
    """series = loadings @ factors + rest, for factors of variance 1. `rest` keeps the gaps."""

    loadings: Array
    rest: Array


def components(series: Array, most: int) -> Components:
    """For a row per series, about zero. Each is scaled first, so that small loads count too."""
    gaps, times = np.isnan(series), series.shape[1]
    scale = np.sqrt(mean_square(series))[:, None]
    filled = np.nan_to_num(series) / np.where(scale > 0, scale, 1.0)
    # Few times would be fitted exactly, and leave no deviation to be seen.
    count = min(most, times // 8, len(series))
    basis = np.random.default_rng(0).standard_normal((times, min(2 * count + 10, times)))
    for _ in range(1 + _IMPUTATIONS * gaps.any()):
        for _ in range(_POWER_STEPS):
            basis = np.linalg.qr(filled.T @ (filled @ basis))[0]
        axes, sizes, turn = np.linalg.svd(filled @ basis, full_matrices=False)
        scores = axes[:, :count] * sizes[:count]
        fitted = scores @ (basis @ turn[:count].T).T
        filled = np.where(gaps, fitted, filled)
    return Components(scale * scores / np.sqrt(times), series - scale * fitted)


def mean_square(series: Array) -> Array:
    return mean_product(series, series)


def mean_product(one: Array, other: Array) -> Array:
    """For each row, over the times that both have. 0 if there are none."""
    product = one * other
    return np.nansum(product, axis=-1) / np.maximum(np.sum(~np.isnan(product), axis=-1), 1)

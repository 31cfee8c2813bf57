"""The Laplacian of a weighted graph, its square root, and the energy it measures."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cvxgsp._arrays import Array, Sparse, selection
from cvxgsp.errors import InputError


def incidence(tails: Array, heads: Array, n_nodes: int) -> Sparse:
    """The matrix that takes a signal to its drop along each edge."""
    return selection(tails, n_nodes) - selection(heads, n_nodes)


def laplacian(weights: Any) -> Sparse:
    """L = diag(W·1) − W, for a symmetric matrix W of edge weights. A `Grid` gives its own.

    >>> laplacian([[0, 2], [2, 0]]).toarray()
    array([[ 2., -2.],
           [-2.,  2.]])
    """
    if hasattr(weights, "laplacian"):
        return weights.laplacian.copy()
    adjacency = as_matrix(weights)
    return sp.csr_array(sp.diags_array(adjacency.sum(axis=1)) - adjacency)


def dirichlet_energy(graph: Any, signal: ArrayLike, *, normalized: bool = False) -> float:
    """aᵀLa = ½ Σ W_kn (a_k − a_n)², divided by aᵀa if `normalized`. Small means smooth.

    >>> dirichlet_energy(laplacian([[0, 2], [2, 0]]), [1.0, 4.0])
    18.0
    """
    matrix = as_matrix(graph)
    values = as_signal(signal, matrix.shape[0])
    energy = float(np.sum(values * (matrix @ values)))
    if not normalized:
        return energy
    if not values.any():
        raise InputError("signal is zero everywhere, so it has no normalized energy")
    return energy / float(np.sum(values**2))


def as_matrix(graph: Any) -> Sparse:
    try:
        matrix = sp.csr_array(getattr(graph, "laplacian", graph), dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            "graph must be a square matrix or a Grid; for a pandapower net pass cvxgsp.Grid(net)"
        ) from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"graph must be a square matrix; got shape {matrix.shape}")
    if not abs(matrix - matrix.T).max() <= 1e-9 * abs(matrix).max():
        raise InputError("graph must be finite and symmetric; give each edge in both directions")
    return matrix


def as_signal(signal: ArrayLike, n_nodes: int) -> Array:
    values = np.asarray(signal, dtype=float)
    if values.shape[:1] != (n_nodes,) or not np.isfinite(values).all():
        raise InputError(
            f"signal must have one finite value for each of the {n_nodes} nodes; got shape "
            f"{values.shape}. Grid.signal turns a value per bus into one"
        )
    return values

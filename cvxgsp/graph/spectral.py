"""The graph Fourier transform and graph filters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError
from cvxgsp.graph.operators import as_matrix, as_signal

MAX_NODES = 10_000


class Spectrum(NamedTuple):
    """L = V diag(λ) Vᵀ: ascending `frequencies` λ, and the `basis` V with a column for each."""

    frequencies: Array
    basis: Array


def spectrum(graph: Any) -> Spectrum:
    """Decompose the Laplacian. Pass the result as `graph` below to decompose only once.

    >>> spectrum([[1, -1], [-1, 1]]).frequencies
    array([0., 2.])
    """
    if isinstance(graph, Spectrum):
        return graph
    matrix = as_matrix(graph)
    if matrix.shape[0] > MAX_NODES:
        raise InputError(
            f"graph has {matrix.shape[0]:,} nodes; the spectrum is dense, so the limit is "
            f"{MAX_NODES:,}. dirichlet_energy has no limit"
        )
    frequencies, basis = np.linalg.eigh(matrix.toarray())
    frequencies[np.abs(frequencies) < 1e-14 * np.abs(frequencies).max()] = 0.0
    # Eigenvectors come with arbitrary signs: make each one's largest entry positive.
    largest = basis[np.abs(basis).argmax(axis=0), np.arange(len(basis))]
    return Spectrum(frequencies, basis * np.sign(largest))


def gft(graph: Any, signal: ArrayLike) -> Array:
    """The graph Fourier transform Vᵀa, lowest frequency first.

    >>> abs(gft([[1, -1], [-1, 1]], [1.0, 1.0])).round(3)
    array([1.414, 0.   ])
    """
    basis = spectrum(graph).basis
    return basis.T @ as_signal(signal, len(basis))


def igft(graph: Any, coefficients: ArrayLike) -> Array:
    """The inverse of `gft`: the signal Vã that has the coefficients ã."""
    basis = spectrum(graph).basis
    return basis @ as_signal(coefficients, len(basis))


def apply_filter(
    graph: Any, response: Callable[[Array], ArrayLike] | ArrayLike, signal: ArrayLike
) -> Array:
    """V diag(ψ(λ)) Vᵀa. The `response` ψ is a function of the frequencies, or its values.

    >>> apply_filter([[1, -1], [-1, 1]], lambda frequency: frequency < 1, [0.0, 2.0])
    array([1., 1.])
    """
    decomposed = spectrum(graph)
    gains = response(decomposed.frequencies) if callable(response) else response
    coefficients = gft(decomposed, signal)
    return igft(decomposed, (as_signal(gains, len(coefficients)) * coefficients.T).T)


def low_pass_ratio(response: ArrayLike, k: int) -> float:
    """`η_k = max(|ψ_{k+1}|, ..., |ψ_N|) / min(|ψ_1|, ..., |ψ_k|)`, the paper's Definition 1.

    `response` holds ψ at the ascending frequencies. Below 1, the filter is low-pass of order k.

    >>> low_pass_ratio([1.0, 0.5, 0.1], k=2)
    0.2
    """
    gains = np.abs(np.asarray(response, dtype=float))
    if gains.ndim != 1 or not 1 <= k < gains.size:
        raise InputError(f"k must be from 1 to one less than the {gains.size} gains; got {k}")
    passed = gains[:k].min()
    return float(gains[k:].max() / passed) if passed > 0 else np.inf

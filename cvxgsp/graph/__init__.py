"""Signals on a weighted graph: the Laplacian, the Fourier transform, energy and filters.

A `graph` argument is a Laplacian matrix, dense or sparse, or a `cvxgsp.Grid`.
"""

from cvxgsp.graph.operators import dirichlet_energy, laplacian
from cvxgsp.graph.spectral import Spectrum, apply_filter, gft, igft, low_pass_ratio, spectrum

__all__ = [
    "Spectrum",
    "apply_filter",
    "dirichlet_energy",
    "gft",
    "igft",
    "laplacian",
    "low_pass_ratio",
    "spectrum",
]

"""Figures of results. Each function draws on the `ax` given, or a new one, and returns it."""

from cvxgsp.plot.estimates import convergence, tradeoff, voltage_profile
from cvxgsp.plot.networks import network
from cvxgsp.plot.placements import error_against_budget, weights
from cvxgsp.plot.signals import spectrum

__all__ = [
    "convergence",
    "error_against_budget",
    "network",
    "spectrum",
    "tradeoff",
    "voltage_profile",
    "weights",
]

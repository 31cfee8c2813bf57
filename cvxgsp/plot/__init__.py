"""Figures of results. Each function draws on the `ax` given, or a new one, and returns it."""

from cvxgsp.plot.estimates import convergence, tradeoff, voltage_profile
from cvxgsp.plot.feeders import feeder_profile
from cvxgsp.plot.networks import network
from cvxgsp.plot.placements import (
    cost_against_accuracy,
    error_against_budget,
    plan,
    side_by_side,
    weights,
)
from cvxgsp.plot.signals import spectrum
from cvxgsp.plot.time_series import series

__all__ = [
    "convergence",
    "cost_against_accuracy",
    "error_against_budget",
    "feeder_profile",
    "network",
    "plan",
    "series",
    "side_by_side",
    "spectrum",
    "tradeoff",
    "voltage_profile",
    "weights",
]

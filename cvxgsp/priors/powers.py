"""The form of every prior on the elements' powers: mean + loadings · factors + deviation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array, Sparse

_USUAL_WEIGHT = 4.0  # how many readings' worth of evidence a usual spread counts for


@dataclass(frozen=True)
class Spreads:
    """Scales of the deviations, which are `tuned` from the readings or else stay as `usual`."""

    usual: Array
    tuned: Array

    def towards_evidence(self, seen: Array, expected: Array) -> Array:
        """The variances, from the squares `seen` in as many `expected` degrees of freedom."""
        pooled = (seen + _USUAL_WEIGHT * self.usual**2) / (expected + _USUAL_WEIGHT)
        return np.where(self.tuned, pooled, self.usual**2)

    def __add__(self, other: Spreads) -> Spreads:
        return Spreads(np.append(self.usual, other.usual), np.append(self.tuned, other.tuned))


@dataclass(frozen=True)
class Powers:
    """A Gaussian model of what some members consume, in MW and Mvar.

    Arrays have a row for P, and in AC one for Q. Matrices have a row for each member's P, and then
    for each one's Q.

    Attributes:
        members: A row each, with its `table`, its `element` there, and the `label` of its bus.
        mean: NaN where nothing is known, as of a slack.
        loadings: The power for each unit of each factor.
        factor_mean: The factors' mean, about which `factor_rows` whitens them.
        factor_spread: For each of those rows, the spread that scales it, or −1.
        squares: The deviation's variance for each unit of each spread's square.
        floor: The variance that no spread scales.
        correlation: Of each member's two deviations.
        groups: The groups of a forecast. Theirs are the first factors and the first spreads.
    """

    members: pd.DataFrame
    mean: Array
    loadings: Sparse
    factor_mean: Array
    factor_rows: Sparse
    factor_spread: Array
    squares: Sparse
    floor: Array
    correlation: Array
    spreads: Spreads
    groups: pd.Index

    @property
    def size(self) -> float:
        """The MVA of all the members together."""
        swing = abs(self.loadings).sum(axis=1).reshape(self.mean.shape)
        return float((np.nan_to_num(np.abs(self.mean)) + swing).max(axis=0).sum())

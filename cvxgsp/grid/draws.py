"""The elements that draw or supply power, and how that power falls on the nodes' ports.

A *leg* is the part of an element between two conductors, or between one and earth. Each node has a
*port*, where its power is taken: from the node to earth, to the neutral or to another phase. A leg
that lies across a port gives all its power to it. Any other, such as a delta's third, is a *link*,
and divides its power among several ports in the ratio of their voltages at no load.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse

POWERS = ["p_mw", "q_mvar"]


@dataclass(frozen=True)
class Draws:
    """Those of the elements in service, energised or not.

    Both tables have the `table` and the `element`, the `label` of its bus, and a `scaling`. With
    phases they also have a `phase`, their `share` of the element, and the flags `is_link` and
    `is_uneven`. The last marks an element that is rated phase by phase.

    Attributes:
        legs: A row per leg, with its rated consumption in `p_mw` and `q_mvar`. That is NaN where
            the power flow decides it.
        places: A row per element and port. `is_link` says that a link has a part in it.
        mix: From the legs' complex powers to those of the places.
    """

    legs: pd.DataFrame
    places: pd.DataFrame
    mix: Sparse

    @staticmethod
    def plain(legs: pd.DataFrame) -> Draws:
        """For legs that each lie across a port."""
        return Draws(legs, legs, sp.eye_array(len(legs), format="csr"))

    @cached_property
    def members(self) -> pd.DataFrame:
        """The places, with their rated powers."""
        p_mw, q_mvar = self.on_ports(self.legs[POWERS].to_numpy(float).T)
        return self.places.assign(p_mw=p_mw, q_mvar=q_mvar)

    def on_ports(self, powers: Array) -> Array:
        """From P and Q by kind and leg, and perhaps by time, to the same by kind and place."""
        # A complex product would let an unknown Q spoil a known P.
        falls = np.array([self.mix.real @ part for part in powers])
        if "is_link" in self.places:
            linked = np.flatnonzero(self.places.is_link)
            mixed = self.mix[linked] @ (powers[0] + 1j * powers[1])
            falls[:, linked] = mixed.real, mixed.imag
        return falls

    def of_legs(self, chosen: Array) -> Draws:
        """For a mask that takes all or none of each element's legs."""
        mix = self.mix[:, np.flatnonzero(chosen)]
        kept = np.flatnonzero(np.diff(mix.indptr))
        legs = self.legs[chosen].reset_index(drop=True)
        return Draws(legs, self.places.iloc[kept].reset_index(drop=True), mix[kept])

    def __add__(self, other: Draws) -> Draws:
        return Draws(
            pd.concat([self.legs, other.legs], ignore_index=True),
            pd.concat([self.places, other.places], ignore_index=True),
            sp.block_diag([self.mix, other.mix], "csr"),
        )

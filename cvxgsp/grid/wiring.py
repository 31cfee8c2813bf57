"""A network of any conductors, as an adapter describes it to `PhaseGrid`.

A node is a busbar and a conductor. An element is a block of admittances between its *pins*, which
are its conductors at each of its sides. All values are per unit, with `sn_mva` as the base of one
phase's power.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, selection
from cvxgsp.grid.phasors import PhasorMap

NEUTRAL = 3  # its place after the phases a, b and c
# From zero, positive and negative sequence to phases a, b and c.
TO_PHASES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))
TO_SEQUENCES = np.linalg.inv(TO_PHASES)


@dataclass(frozen=True)
class Nodes:
    """A row per node. Its voltage to earth is `level`·W + `offset`, for its phasor W in the state.

    So W lies near the unit circle, even for a neutral, whose own angle would be meaningless.

    Attributes:
        phase: 0, 1, 2, `NEUTRAL`, or −1 for a conductor that no table shows.
        base_kv: From a phase to earth.
        parent: The node at the other end of its port, or −1 for earth.
        is_return: Whether its port only returns to earth what the legs of its bus leave over, as
            a neutral's does. Such a port has the voltage 1, so that its power is its current.
        pool: The node whose port carries this one's current as well, or −1.
    """

    busbar: Array
    phase: Array
    base_kv: Array
    level: Array
    offset: Array
    parent: Array
    is_return: Array
    pool: Array

    def __len__(self) -> int:
        return len(self.busbar)

    @property
    def is_low(self) -> Array:
        """Whether each is near earth potential."""
        return self.offset != 0

    @cached_property
    def voltage(self) -> PhasorMap:
        return PhasorMap(sp.diags_array(self.level, format="csr"), self.offset)

    @cached_property
    def paths(self) -> Sparse:
        return paths_to_earth(self.parent)


def paths_to_earth(parent: Array) -> Sparse:
    """For each node, the ports that lie between it and earth."""
    step = selection(parent, len(parent))
    paths = sp.eye_array(len(parent), format="csr")
    further = step
    while further.nnz:
        paths = paths + further
        further = further @ step
    return sp.csr_array(paths)


class Pins(NamedTuple):
    """A row per pin that is on a node.

    Attributes:
        side: A number that the pins at one side of one element share, or −1 for a shunt's.
        admittance: The elements' blocks. They give the currents that enter at the pins.
    """

    node: Array
    side: Array
    admittance: Sparse


class Branches(NamedTuple):
    """The graph, on which smoothness is measured. It has no say in the currents.

    A branch that stands for no conductor has the pins −1. The other fields are those of `Circuit`.
    """

    from_pin: Array
    to_pin: Array
    from_node: Array
    to_node: Array
    impedance: Array
    tap: Array
    shift: Array
    two_port: Array


class Side(NamedTuple):
    """One side of a table's elements, in phase a, b and c, and then in the neutral.

    Attributes:
        is_wired: Whether the element has that conductor, energised or not.
    """

    node: Array
    pin: Array
    is_wired: Array


class SourceRows(NamedTuple):
    """A sequence of the voltage behind each source's impedance: `pick`·U − `drop`·I.

    U and I are the voltages of the nodes' ports, and the currents that the sources draw there.
    """

    pick: Sparse
    drop: Sparse

    @property
    def node(self) -> Array:
        """One of each row's nodes."""
        return self.pick.indices[self.pick.indptr[:-1]]


class Supplies(NamedTuple):
    """What is known of the sources.

    Attributes:
        positive: For the sources that are references, turned so that their angle is zero.
        level: The set size of each of those.
        floating: Rows on the voltages that are taken as zero, since the model leaves them open.
    """

    zero: SourceRows
    positive: SourceRows
    negative: SourceRows
    level: Array
    floating: Sparse


class Wiring(NamedTuple):
    """Everything together.

    Attributes:
        buses: The nodes of the bus table's rows. Its pins are unused.
        sides: By table and side.
        sources: The `node` of each source's conductors, with its `vm`, `va` and `slack` flag.
    """

    nodes: Nodes
    pins: Pins
    branches: Branches
    buses: Side
    sides: dict[tuple[str, str], Side]
    sources: dict[str, Array]
    supplies: Supplies

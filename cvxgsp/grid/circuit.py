"""The graph of a grid, and where the rows of its tables lie on it."""

from __future__ import annotations

from dataclasses import dataclass

from cvxgsp._arrays import Array

# For each branch table and side: which of the element's branches, and which end of it.
SIDES = {
    "line": {"from": (0, 0), "to": (0, 1)},
    "trafo": {"hv": (0, 0), "lv": (0, 1)},
    "trafo3w": {"hv": (0, 0), "mv": (1, 1), "lv": (2, 1), "internal": (0, 1)},
    "impedance": {"from": (0, 0), "to": (0, 1)},
    "xward": {"bus": (0, 0), "internal": (0, 1)},
    "switch": {"from": (0, 0), "to": (0, 1)},
}


@dataclass(frozen=True)
class Ends:
    """One side of each row of a branch table. Negative means out of service, dead or missing."""

    node: Array
    terminal: Array


@dataclass(frozen=True)
class Circuit:
    """The energised part of a net, per unit.

    A node is one conductor of a busbar, which is a set of buses joined by closed switches or a
    point inside an element. A branch joins two nodes. A terminal is a place where power is
    measured: first each node, then each branch's from end, then each branch's to end, and then any
    others that the grid needs.

    An array by bus or by element has those of phase a, then b, then c, if there are phases.

    Attributes:
        base_kv: Such that a node's current in kA is its power in MVA over √3 times this.
        shunt, two_port: The balanced model of each node and each branch.
    """

    node_of_bus: Array
    base_kv: Array
    shunt: Array
    from_node: Array
    to_node: Array
    impedance: Array
    tap: Array
    shift: Array
    two_port: Array  # rows: y_ff, y_ft, y_tf, y_tt
    ends: dict[tuple[str, str], Ends]

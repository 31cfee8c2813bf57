"""A pandapower net compiled into arrays."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import inv

from cvxgsp._arrays import Array, Sparse, scale_rows, selection, take
from cvxgsp._checks import one_of
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.errors import InputError, SolveError, listing
from cvxgsp.graph.operators import incidence
from cvxgsp.grid import elements, taps
from cvxgsp.grid.adapter import (
    compile_circuit,
    private_copy,
    run_power_flow,
    solved_voltages,
)
from cvxgsp.grid.circuit import Circuit
from cvxgsp.grid.draws import Draws
from cvxgsp.grid.labels import positions_in
from cvxgsp.grid.phasors import PhasorMap, Terminals
from cvxgsp.grid.ratings import Ratings, find_ratings, limits
from cvxgsp.grid.references import References, find_references, no_load_angles


class Grid:
    """A network compiled once, for any number of estimates. Immutable and picklable.

    Its graph has a node for each energised bus (buses joined by closed switches share one), and
    for each open line end, star point and extended ward's source.

    Args:
        net: A pandapower net, or a circuit that dss-python or OpenDSSDirect.py has compiled. It is
            copied as it stands, so later changes to it do not reach the Grid.
        reference_bus: A bus, or one per island, to hold at 0° in place of the slack.
        dc_susceptance: "series" for x / (r² + x²), or "reactance" for 1 / (x · tap), which
            reproduces pandapower's `rundcpp`.

    The public members are `buses`, `laplacian` and `signal`. The rest serve the package.
    """

    phases = 1
    has_neutrals = False
    # Whether the set angle is that of a reference bus, and not of a point inside its source.
    turns_to_reference = True
    # Whether a bus table gives a delta's power between a and b under phase a, as pandapower's does.
    # Otherwise it gives what flows in each conductor, as OpenDSS does.
    lists_legs = True
    # Whether a bus without elements is surely empty. A pandapower net may come without its loads.
    lists_every_load = False
    # For each bus, its nominal voltage in the p.u. of `supply_voltages`.
    nominal_supply: Array | float = 1.0
    tables: tuple[str, ...] = ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt")
    buses: pd.Index
    net: Any
    circuit: Circuit
    references: References
    sources: dict[str, Array]
    susceptance: Array
    _options: dict[str, Any]

    def __new__(
        cls, net: Any = None, *, reference_bus: Any = None, dc_susceptance: str = "series"
    ) -> Grid:
        # An adapter is a subclass, and so cannot be imported before this class exists.
        from cvxgsp.grid.opendss.grid import FeederGrid, is_feeder

        return object.__new__(FeederGrid if cls is Grid and is_feeder(net) else cls)

    @keeps_warning_filters
    def __init__(
        self,
        net: Any,
        *,
        reference_bus: int | Iterable[int] | None = None,
        dc_susceptance: str = "series",
    ) -> None:
        one_of("dc_susceptance", dc_susceptance, ("series", "reactance"))
        own = private_copy(net.net if isinstance(net, Grid) else net)
        vars(self).update(net=own, buses=own.bus.index)
        chosen = self.positions("reference_bus", [] if reference_bus is None else reference_bus)

        options = {"reference_bus": self.buses[chosen].tolist(), "dc_susceptance": dc_susceptance}
        vars(self).update(_options=options)

        sources = elements.voltage_sources(own)
        has_slack = own.bus.in_service.reindex(sources["bus"][sources["slack"]]).any()
        if not has_slack and not len(chosen):
            raise InputError(
                "the net has no slack in service; add an ext_grid, or pass "
                "cvxgsp.Grid(net, reference_bus=...)"
            )
        circuit = compile_circuit(own, None if has_slack else self.buses[chosen[0]])
        vars(self).update(circuit=circuit, susceptance=_susceptance(circuit, dc_susceptance))

        sources["node"] = take(circuit.node_of_bus, self.buses.get_indexer(sources["bus"]), -1)
        sources = {key: values[sources["node"] >= 0] for key, values in sources.items()}
        chosen_nodes = self.live_nodes("reference_bus", chosen)
        vars(self).update(references=find_references(circuit, sources, chosen_nodes))
        vars(self).update(sources=sources)
        for part in (self, circuit, self.references):
            for value in vars(part).values():
                if isinstance(value, np.ndarray):
                    value.flags.writeable = False

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Grid is immutable; change the net and build a new Grid")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __repr__(self) -> str:
        return (
            f"<Grid: {len(self.buses)} buses, {len(self.susceptance)} branches, "
            f"{len(self.references.angle)} island(s)>"
        )

    @property
    def laplacian(self) -> Sparse:
        """L, with a row per node and the weight `|b|` per branch, per unit on `net.sn_mva`."""
        return sp.csr_array(self.difference.T @ self.difference)

    def signal(self, values: Any) -> Any:
        """A value per node from a value per bus, such as `net.res_bus.vm_pu` or `state.theta`.

        Buses that share a node are averaged. Nodes inside elements get the smoothest values. A
        cvxpy expression gives an expression.
        """
        by_bus = values.reindex(self.buses) if isinstance(values, pd.Series) else values
        if not hasattr(by_bus, "is_affine"):  # importing cvxpy just to ask would take a second
            by_bus = np.asarray(by_bus, float)
        if by_bus.shape != (len(self.buses),):
            raise InputError(f"values must have one entry for each of {len(self.buses)} buses")
        return self._buses_to_nodes @ by_bus

    @cached_property
    def _buses_to_nodes(self) -> Sparse:
        members = sp.csr_array(selection(self.circuit.node_of_bus, self.n_nodes).T)
        means = scale_rows(members, 1 / np.maximum(members.sum(axis=1), 1))
        inner = self.inner_nodes
        if not len(inner):
            return means
        rows = self.laplacian[inner]
        inverse = sp.csr_array(inv(sp.csc_array(rows[:, inner])).reshape(len(inner), len(inner)))
        return sp.csr_array(means - selection(inner, self.n_nodes).T @ inverse @ rows @ means)

    def rebuilt(self, net: Any) -> Grid:
        """A changed net, compiled with the same options."""
        return type(self)(net, **self._options)

    # Labels to positions

    def positions(self, name: str, labels: Any) -> Array:
        """Where the buses that the argument `name` lists stand in net.bus."""
        listed = isinstance(labels, Iterable) and not isinstance(labels, str)
        is_flat = isinstance(labels, np.ndarray) and labels.ndim == 1 and labels.dtype != object
        labels = labels if is_flat else list(labels) if listed else [labels]
        if not is_flat and not all(np.isscalar(label) for label in labels):
            raise InputError(f"{name} must be a flat list of bus indices")
        found = positions_in(self.net.bus.index, labels)
        for k in np.flatnonzero(found < 0):
            found[k] = (
                self._by_name.get(" ".join(labels[k].split()).casefold(), -1)
                if isinstance(labels[k], str)
                else -1
            )
        if (found < 0).any():
            unknown = [label for label, at in zip(labels, found, strict=True) if at < 0]
            raise InputError(
                f"{name}: unknown bus {listing(unknown)}; use labels of net.bus.index, or names "
                "that only one bus has" + self.numbering_note
            )
        return found

    @cached_property
    def _by_name(self) -> dict[str, int]:
        names = self.net.bus.name.reset_index(drop=True).dropna().astype(str)
        names = names.map(lambda name: " ".join(name.split()).casefold()).drop_duplicates(
            keep=False
        )
        return dict(zip(names, names.index, strict=True))

    @property
    def numbering_note(self) -> str:
        return f". The {elements.SHIFT_NOTE}" if self.net.get(elements.SHIFTED) else ""

    @cached_property
    def first_node(self) -> Array:
        """For each row of net.bus, the node of its first phase that is energised, or −1."""
        nodes = self.circuit.node_of_bus.reshape(self.phases, -1)
        return np.take_along_axis(nodes, (nodes >= 0).argmax(axis=0)[None], 0)[0]

    def live_nodes(self, name: str, positions: Array) -> Array:
        """The `first_node` of each of these positions in net.bus."""
        nodes = self.first_node[positions]
        if (nodes < 0).any():
            raise InputError(
                f"{name}: bus {listing(self.buses[positions[nodes < 0]])} is out of service or "
                "cut off from every slack; leave it out"
            )
        return nodes

    def in_every_phase(self, positions: Array) -> Array:
        """Positions in net.bus, as positions in `buses`."""
        return np.add.outer(len(self.net.bus) * np.arange(self.phases), positions).ravel()

    def by_bus(self, by_node: Array, fill: Any = np.nan) -> Array:
        return take(by_node, self.circuit.node_of_bus, fill)

    def column_of(self, table: pd.DataFrame, column: str) -> Array:
        """A column of a table like res_bus, in this grid's order. NaN where it has none."""
        return table.reindex(index=self.buses, columns=[column]).to_numpy(float)[:, 0]

    def buses_of(self, members: pd.DataFrame) -> Array:
        """The positions of a prior's members."""
        return self.positions("prior", members.label.to_numpy())

    def nodes_of(self, members: pd.DataFrame) -> Array:
        """The nodes at whose ports a prior's members draw, or −1."""
        return self.node_of_conductor[self.buses_of(members)]

    @property
    def node_of_conductor(self) -> Array:
        """`Circuit.node_of_bus`, and after the phases each bus's neutral."""
        return self.circuit.node_of_bus

    @property
    def supply_voltages(self) -> dict[str, Array]:
        """The voltages that limits apply to, such as "a" or "ab", each with a flag per bus."""
        names = elements.PHASES if self.phases > 1 else ("",)
        return dict.fromkeys(names, np.ones(len(self.net.bus), bool))

    def is_wired(self, table: str, side: str | None = None) -> Array:
        """Whether each element has each phase at this side, or at any."""
        return np.ones(len(self.net[table]), bool)

    # Structure

    @property
    def n_nodes(self) -> int:
        return len(self.circuit.base_kv)

    @property
    def base_mva(self) -> float:
        return float(self.net.sn_mva)

    @cached_property
    def bus_count(self) -> Array:
        """How many buses each node holds."""
        return np.bincount(self.circuit.node_of_bus + 1, minlength=self.n_nodes + 1)[1:]

    @cached_property
    def inner_nodes(self) -> Array:
        """Those that no bus holds and nothing draws on."""
        inner = np.flatnonzero(self.bus_count == 0)
        return np.setdiff1d(inner, self.injectors.node) if len(inner) else inner

    @cached_property
    def always_empty(self) -> Array:
        """The nodes whose ports carry nothing whatever the loads do, such as a neutral's."""
        return np.zeros(0, int)

    @cached_property
    def busbar(self) -> Array:
        """A number that the nodes at one place share."""
        return np.arange(self.n_nodes)

    @cached_property
    def level(self) -> Array:
        """Each node's voltage in p.u., for a magnitude of 1 in the state."""
        return np.ones(self.n_nodes)

    @cached_property
    def port(self) -> Array:
        """For each node, the terminal at which loads draw its power."""
        return np.arange(self.n_nodes)

    @cached_property
    def terminal_node(self) -> Array:
        circuit = self.circuit
        return np.concatenate([np.arange(self.n_nodes), circuit.from_node, circuit.to_node])

    @cached_property
    def terminal_place(self) -> Array:
        """For each terminal, the node or the branch's end that stands for it on the graph."""
        return np.arange(len(self.terminal_node))

    @cached_property
    def is_plain(self) -> Array:
        """For each terminal, whether its voltage is its node's phasor times that node's `level`."""
        return np.ones(len(self.terminal_node), bool)

    @cached_property
    def phasor_terminal(self) -> Array:
        """For each node, a terminal whose voltage is plain."""
        return np.arange(self.n_nodes)

    def branch_at(self, terminal: Array) -> Array:
        """For terminals on branches."""
        return (self.terminal_place[terminal] - self.n_nodes) % max(len(self.susceptance), 1)

    def draws(self, by_phase: bool) -> Draws:
        """The loads and generators, for a prior. They may be on dead buses."""
        return elements.draws(self.net, by_phase)

    @cached_property
    def injectors(self) -> pd.DataFrame:
        """`elements.injectors` at energised buses, with their `node`."""
        found = elements.injectors(self.net)
        found["node"] = take(self.circuit.node_of_bus, found.bus.to_numpy(), -1)
        return found[found.node >= 0].reset_index(drop=True)

    @cached_property
    def element_number(self) -> Array:
        """For each row of `injectors`, a number that the rows of one element share."""
        return self.injectors.groupby(["table", "element"], sort=False).ngroup().to_numpy()

    @cached_property
    def legs(self) -> pd.DataFrame:
        """The parts of the elements that a meter can read, each with its row of `injectors`."""
        return self.injectors.assign(injector=self.injectors.index)

    @cached_property
    def shunt_power(self) -> Array:
        return elements.shunt_power_by_bus(self.net)

    @cached_property
    def link_power(self) -> Array:
        """The MW that DC lines are set to take at each bus."""
        if not len(self.net.dcline):
            return np.zeros(len(self.buses))
        links = self.injectors[self.injectors.table == "dcline"]
        return np.bincount(links.bus, links.p_mw, len(self.buses))

    # Linear operators

    @cached_property
    def difference(self) -> Sparse:
        """D = diag(√|b|) · incidence, so that θᵀLθ = ‖Dθ‖²."""
        drop = incidence(self.circuit.from_node, self.circuit.to_node, self.n_nodes)
        return scale_rows(drop, np.sqrt(np.abs(self.susceptance)))

    @cached_property
    def stiffness(self) -> Array:
        """For each node, about how much power a unit change in its voltage would draw."""
        return self.difference.power(2).sum(axis=0)

    @cached_property
    def no_load_angle(self) -> Array:
        return no_load_angles(self.circuit, np.abs(self.susceptance), self.references)

    @cached_property
    def admittance(self) -> Sparse:
        """From the nodes' phasors to the currents consumed at a node, or entering a branch."""
        return self._terminal_matrix(self.circuit.two_port, self.circuit.shunt)

    @cached_property
    def terminals(self) -> Terminals:
        voltage = selection(self.terminal_node, self.n_nodes)
        return Terminals(PhasorMap.linear(voltage), PhasorMap.linear(self.admittance))

    @cached_property
    def dc_power(self) -> tuple[Sparse, Array]:
        """The matrix and offset that take node angles to active power at the terminals."""
        b, circuit = self.susceptance, self.circuit
        matrix = self._terminal_matrix(np.array([b, -b, -b, b]), np.zeros(self.n_nodes))
        into_branch = np.concatenate([-b * circuit.shift, b * circuit.shift])
        leaving = np.bincount(self.terminal_node[self.n_nodes :], into_branch, self.n_nodes)
        return matrix, np.concatenate([-leaving - circuit.shunt.real, into_branch])

    def _terminal_matrix(self, two_port: Array, shunt: Array) -> Sparse:
        n, m = self.n_nodes, len(self.susceptance)
        tail, head, nodes = self.circuit.from_node, self.circuit.to_node, np.arange(n)
        at_tail = n + np.arange(m)
        rows = [at_tail, at_tail, at_tail + m, at_tail + m, tail, tail, head, head, nodes]
        columns = [tail, head] * 4 + [nodes]
        values = np.concatenate([two_port.ravel(), -two_port.ravel(), -shunt])
        places = (np.concatenate(rows).astype(np.int32), np.concatenate(columns).astype(np.int32))
        return sp.csr_array((values, places), shape=(n + 2 * m, n))

    # The net's own operating point

    @cached_property
    def ratings(self) -> Ratings:
        return find_ratings(
            self.net,
            self.circuit,
            self.injectors,
            self.references.angle_node,
            limits(self.net, self.circuit, self.terminal_place),
        )

    @cached_property
    def total_rating(self) -> float:
        return elements.total_rating(self.net)

    @cached_property
    def unbalanced_share(self) -> float:
        return elements.unbalanced_share(self.net)

    @cached_property
    def ignored_taps(self) -> list[str]:
        return taps.ignored_taps(self.net)

    @cached_property
    def ac_power_flow(self) -> Any:
        return run_power_flow(self.net, "ac")

    def solved_voltages(self) -> tuple[Array, Array]:
        """The angle and the magnitude at each node, as the AC power flow has them."""
        return solved_voltages(self.ac_power_flow, self.circuit)

    @cached_property
    def has_power_flow(self) -> bool:
        """Whether the net has powers, and an AC power flow that converges."""
        try:
            return self.total_rating > 0 and self.ac_power_flow is not None
        except SolveError:
            return False

    @cached_property
    def dc_power_flow(self) -> Any:
        return run_power_flow(self.net, "dc")


def as_grid(net: Any) -> Grid:
    return net if isinstance(net, Grid) else Grid(net)


def series_susceptance(impedance: Array) -> Array:
    """x / (r² + x²)."""
    return _reactance(impedance) / np.abs(impedance) ** 2


def _susceptance(circuit: Circuit, kind: str) -> Array:
    if kind == "series":
        return series_susceptance(circuit.impedance)
    return 1 / (_reactance(circuit.impedance) * circuit.tap)


def _reactance(impedance: Array) -> Array:
    """A purely resistive branch would drop out of the graph and cut it, so its |z| stands in."""
    return np.where(impedance.imag == 0, np.abs(impedance), impedance.imag)

"""The estimation problem on one grid with one set of readings, and its linearisations."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse
from cvxgsp._checks import one_of
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.ac import AcFunction
from cvxgsp.measurements.dc import DcFunction
from cvxgsp.measurements.rank import Coverage, coverage
from cvxgsp.measurements.readings import Readings
from cvxgsp.measurements.table import Kind
from cvxgsp.solvers.subproblem import Affine, Subproblem


class Term(Protocol):
    """A prior bound to a problem: residuals in standard deviations, whose squares are added."""

    tunable: bool

    def residual(self, x: Array) -> Array: ...

    def linearise(self, x: Array) -> Affine: ...

    def retune(self, residual: Array, redundancy: Array) -> float:
        """Move the deviations towards the evidence's, and return the largest relative change."""

    def factors(self, x: Array, variances: Callable[[Sparse], Array]) -> pd.DataFrame | None:
        """The fitted values of the variables that the prior added."""


class Prior(ABC):
    """Knowledge of the state from before the readings: a value for `prior=`."""

    @abstractmethod
    def _bind(self, problem: Problem) -> Term: ...

    def _unknowns(self, model: str) -> Array:
        """Starting values of the variables that the prior adds to the problem."""
        return np.zeros(0)

    def _empty_nodes(self, grid: Grid) -> Array:
        """Nodes at which the prior knows that no power is drawn."""
        return np.zeros(0, int)


class Problem:
    """Holds what stays the same from one linearisation to the next.

    The state has an angle for every node and, in AC, then a magnitude for every node. The
    variables x are its entries other than the references, followed by any that a prior adds.
    """

    def __init__(
        self,
        grid: Grid,
        readings: Readings,
        model: str,
        zero_injection: Any = "aux_bus",
        prior: Prior | None = None,
    ) -> None:
        self.grid, self.readings, self.model = grid, readings, model
        self.zero_injection, self.prior = zero_injection, prior
        self.is_ac = model == "ac"

        references = grid.references
        self.flat, self.held = grid.no_load_angle, references.angle_node
        if self.is_ac:
            # A voltage reading sets an island's level. Without one, the reference does.
            has_level = np.zeros(len(references.angle), bool)
            has_level[references.island[readings.terminal[readings.kind == Kind.V]]] = True
            self.flat = np.concatenate([self.flat, references.magnitude[references.island]])
            self.held = np.append(self.held, grid.n_nodes + references.magnitude_node[~has_level])
        self.free = np.delete(np.arange(len(self.flat)), self.held)
        extra = prior._unknowns(model) if prior else np.zeros(0)
        self.start = np.concatenate([self.flat[self.free], extra])

        self.function = self.function_of(readings.kind, readings.terminal)
        self.balance_kind, self.balance_terminal, self.balance_value = self._balances()
        self.balance_function = None
        if len(self.balance_kind):
            self.balance_function = self.function_of(self.balance_kind, self.balance_terminal)
        self.term = prior._bind(self) if prior else None

    def with_values(self, table_value: Array) -> Problem:
        """The same meters with other values, sharing everything that was worked out for them."""
        other = copy.copy(self)
        value = self.readings.quantities(table_value)
        other.readings = replace(self.readings, table_value=table_value, value=value)
        return other

    def function_of(self, kind: Array, terminal: Array) -> AcFunction | DcFunction:
        return (AcFunction if self.is_ac else DcFunction)(self.grid, kind, terminal, self.free)

    def state(self, x: Array) -> Array:
        """The whole state for the variables x, or for each column of them."""
        state = np.empty((len(self.flat), *x.shape[1:]))
        state.T[..., self.held] = self.flat[self.held]
        state[self.free] = x[: len(self.free)]
        return state

    def split(self, state: Array) -> tuple[Array, Array | None]:
        """The angles and the magnitudes, which DC does not have."""
        n_nodes = self.grid.n_nodes
        return state[:n_nodes], state[n_nodes:] if self.is_ac else None

    # The terms of the objective at a point

    def residual(self, x: Array) -> Array:
        """The readings' errors, in standard deviations."""
        readings = self.readings
        errors = self.function.errors(self.state(x), readings.value) / readings.std
        return errors if readings.whitener is None else readings.whitener @ errors

    def imbalance(self, x: Array) -> Array:
        if self.balance_function is None:
            return np.zeros(0)
        return self.balance_function.errors(self.state(x), self.balance_value) * self.balance_scale

    def energies(self, x: Array) -> Array:
        deviation = (x.T - self.start).T
        return np.array([np.sum((d @ deviation) ** 2, axis=0) for d in self.differences])

    def linearise(self, x: Array, *, damped: bool = False) -> Subproblem:
        """The convex problem for a step from x. If `damped`, with the currents' curvature."""
        state, readings, function = self.state(x), self.readings, self.function
        arguments = (state, readings.value, 1 / readings.std)
        priors = [self.term.linearise(x)] if self.term else []
        linearise = function.linearise
        if isinstance(function, AcFunction) and len(function.currents):
            if self.ignores_currents_at(x):
                linearise = function.linearise_at_no_load
            elif damped and (readings.kind == Kind.I).any():
                bend = self.widen(function.current_curvature(*arguments))
                priors.append(Affine(bend, np.zeros(bend.shape[0])))
        jacobian, errors = linearise(*arguments)
        if readings.whitener is not None:
            jacobian, errors = readings.whitener @ jacobian, readings.whitener @ errors

        balances = []
        if self.balance_function is not None:
            rows = self.balance_function.linearise(state, self.balance_value, self.balance_scale)
            balances.append(Affine(self.widen(rows[0]), rows[1]))
        return Subproblem(
            Affine(self.widen(jacobian), errors),
            Affine.stack(priors, len(x)),
            Affine.stack(balances, len(x)),
            tuple(Affine(d, d @ (x - self.start)) for d in self.differences),
        )

    def ignores_currents_at(self, x: Array) -> bool:
        """Whether x is the no-load start, where current readings have no derivative."""
        has_currents = isinstance(self.function, AcFunction) and len(self.function.currents) > 0
        return has_currents and x is self.start

    def widen(self, matrix: Sparse) -> Sparse:
        """Add zero columns for the prior's variables."""
        if matrix.shape[1] == len(self.start):
            return matrix
        parts = (matrix.data, matrix.indices, matrix.indptr)
        return sp.csr_array(parts, shape=(matrix.shape[0], len(self.start)))

    # Structure

    @cached_property
    def differences(self) -> list[Sparse]:
        """For angles, and in AC for magnitudes, the matrix from x − start to roughness."""
        difference = self.grid.difference
        blocks = [difference]
        if self.is_ac:
            zero = sp.csr_array(difference.shape)
            blocks = [
                sp.hstack(pair, format="csr") for pair in ([difference, zero], [zero, difference])
            ]
        return [self.widen(block[:, self.free]) for block in blocks]

    @cached_property
    def balance_scale(self) -> Array:
        """Scales a balance of power by its node's admittance, so that it reads as a voltage."""
        admittance = self.grid.difference.power(2).sum(axis=0)[self.balance_terminal]
        return np.where(self.balance_kind == Kind.V, 1.0, 1 / np.where(admittance, admittance, 1.0))

    @cached_property
    def coverage(self) -> list[Coverage]:
        """What the readings and balances determine of the angles, and in AC of the magnitudes."""
        return [coverage(self.grid, *self.structure(k)[1:]) for k in range(1 + self.is_ac)]

    @cached_property
    def determined(self) -> Array:
        """A flag per node: whether the readings alone fix its voltage."""
        return np.all([part.determined for part in self.coverage], axis=0)

    def structure(self, k: int) -> tuple[Array, Array, Array, Array]:
        """The decoupled rows on angles (k = 0) or magnitudes (k = 1).

        Returns each row's position among the readings (negative for a balance), its terminal,
        whether it reads a voltage and not a power, and the nodes that are held.
        """
        n_nodes, n_readings = self.grid.n_nodes, len(self.readings.kind)
        kind = np.concatenate([self.readings.kind, self.balance_kind])
        terminal = np.concatenate([self.readings.terminal, self.balance_terminal])
        is_voltage = kind == (Kind.VA, Kind.V)[k]
        counts = is_voltage | (kind == (Kind.P, Kind.Q)[k])
        if (is_angle := kind == Kind.IA).any():
            # A current counts only as a whole phasor, which says as much as p and q together.
            counts |= is_angle & np.isin(terminal, terminal[kind == Kind.I])
        rows = np.flatnonzero(counts)
        held = self.held[self.held // n_nodes == k] % n_nodes
        return np.where(rows < n_readings, rows, -1), terminal[rows], is_voltage[rows], held

    def _balances(self) -> tuple[Array, Array, Array]:
        """The kind, node and value of everything known exactly."""
        grid, readings = self.grid, self.readings
        source = grid.circuit.ends["xward", "internal"]
        in_service = source.terminal >= 0
        sources = source.node[in_service]
        is_power = readings.kind <= Kind.Q
        empty = zero_injection_nodes(grid, self.zero_injection, readings.terminal[is_power])
        if self.prior:
            metered = readings.terminal[is_power]
            empty = np.union1d(empty, np.setdiff1d(self.prior._empty_nodes(grid), metered))
        # An extended ward's source supplies no active power, and holds its voltage.
        empty = np.setdiff1d(empty, sources)
        rows = [(Kind.P, np.append(empty, sources), 0.0)]
        if self.is_ac:
            set_points = grid.net.xward.vm_pu.to_numpy(float)[in_service]
            rows += [(Kind.Q, empty, 0.0), (Kind.V, sources, set_points)]
        return (
            np.concatenate([np.full(len(nodes), kind) for kind, nodes, _ in rows]),
            np.concatenate([nodes for _, nodes, _ in rows]).astype(int),
            np.concatenate([np.full(len(nodes), value) for _, nodes, value in rows]),
        )


def zero_injection_nodes(grid: Grid, choice: Any, metered: Array) -> Array:
    """The nodes that pandapower's `zero_injection` argument selects."""
    if choice is None:
        return np.zeros(0, int)
    if isinstance(choice, Iterable) and not isinstance(choice, str):
        nodes = grid.circuit.node_of_bus[grid.positions("zero_injection", choice)]
        return np.union1d(grid.inner_nodes, nodes[nodes >= 0])
    one_of("zero_injection", choice, ("aux_bus", "no_inj_bus", "zero_pwr_bus"))
    if choice == "aux_bus":
        return grid.inner_nodes
    active = grid.injectors
    if choice == "zero_pwr_bus":
        active = active[(active.p_mw * active.scaling != 0) | (active.q_mvar * active.scaling != 0)]
    taken = np.concatenate([active.node.to_numpy(int), metered, grid.references.angle_node])
    return np.setdiff1d(np.arange(grid.n_nodes), taken)

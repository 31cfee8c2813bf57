"""The few rows in which a snapshot's gain differs from the shared one, by Woodbury's identity."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cvxgsp._arrays import Array, Sparse
from cvxgsp.estimation.problem import Problem
from cvxgsp.measurements.table import Kind

MOST_ROWS = 200  # each snapshot solves a dense system of this size at each step


class OwnRows:
    """Readings whose weights vary, and currents, whose rows mix two shared ones.

    |I| changes by the part of dI along I. The two rows are dI along and across the base's current.

    Args:
        jacobian: Of the readings at `base`, unweighted.
        solve: Applies the inverse of the shared gain, which leaves out the `turning` rows.
    """

    def __init__(
        self,
        problem: Problem,
        base: Array,
        jacobian: Sparse,
        varying: Array,
        turning: Array,
        solve: Callable[[Array, Array], tuple[Array, Array]],
    ) -> None:
        self._variables, readings = problem.variables, problem.readings
        plain, self._currents = np.flatnonzero(varying & ~turning), np.flatnonzero(turning)
        self._rows = np.append(plain, self._currents)
        if not len(self._rows):
            return
        self._shared_weight = (readings.std**-2 * ~turning)[self._rows, None]
        self._basis = jacobian[plain].toarray()
        if count := len(self._currents):
            terminal, state = readings.terminal[turning], self._variables.state(base)
            both = np.repeat([Kind.I, Kind.IA], count)
            function = self._variables.function_of(both, np.tile(terminal, 2))
            size, self._base_angle = function.values(state).reshape(2, -1)
            rows = function.linearise(state, np.zeros(2 * count), np.append(np.ones(count), size))
            self._basis = np.vstack([self._basis, self._variables.widen(rows[0]).toarray()])
            self._angle = self._variables.function_of(both[count:], terminal)
        no_balance = np.zeros((len(problem.balances), len(self._basis)))
        self._response, self._price_response = solve(self._basis.T, no_balance)
        self._coupling = self._basis @ self._response

    def correct(
        self, x: Array, weights: Array, force: Array, change: Array, price_change: Array
    ) -> tuple[Array, Array, Array | float]:
        """The step with these rows as they are, from the step that the shared gain gives.

        `force` is what the gradient still lacks on the currents' rows. Also returns how much the
        step changes each current, in the readings' order.
        """
        if not len(self._rows):
            return change, price_change, 0.0
        first, mix = len(self._rows) - len(self._currents), self._mixing(x)
        force = force[self._rows].T.copy()
        force[:, :first] = 0
        coupling = mix(mix(self._coupling[None]).swapaxes(1, 2))
        unforced = mix((self._basis @ change).T[:, None])[:, 0]
        extra = np.broadcast_to((weights[self._rows] - self._shared_weight).T, force.shape)
        # The rows push with u = force + extra · (rows · step), and the step gives way to u.
        system = np.eye(len(self._rows)) + extra[:, :, None] * coupling
        push = np.linalg.solve(system, (force + extra * unforced)[..., None])
        moved = np.zeros((len(weights), len(force)))
        moved[self._currents] = (unforced - (coupling @ push)[..., 0]).T[first:]
        on_basis = mix.back(push[..., 0]).T
        change, price_change = (
            change - self._response @ on_basis,
            price_change - self._price_response @ on_basis,
        )
        return change, price_change, moved

    def _mixing(self, x: Array) -> _Mixing:
        if not len(self._currents):
            return _Mixing(np.zeros((x.shape[1], 0)))
        return _Mixing(self._angle.values(self._variables.state(x)).T - self._base_angle)


class _Mixing:
    """From the basis to each snapshot's rows, along the last axis. Snapshots are the first."""

    def __init__(self, turn: Array) -> None:
        self._cos, self._sin, self._count = np.cos(turn), np.sin(turn), turn.shape[1]

    def __call__(self, values: Array) -> Array:
        if not self._count:
            return values
        plain, along, across = np.split(values, [-2 * self._count, -self._count], axis=-1)
        mixed = self._cos[:, None] * along + self._sin[:, None] * across
        plain = np.broadcast_to(plain, (*mixed.shape[:-1], plain.shape[-1]))
        return np.concatenate([plain, mixed], axis=-1)

    def back(self, values: Array) -> Array:
        plain, mixed = np.split(values, [values.shape[1] - self._count], axis=1)
        return np.hstack([plain, self._cos * mixed, self._sin * mixed])

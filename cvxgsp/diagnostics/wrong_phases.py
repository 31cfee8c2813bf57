"""Finding houses that hang on another phase than their records and their meters say."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.elements import ASYMMETRIC, PHASES
from cvxgsp.grid.model import Grid
from cvxgsp.grid.phasors import phasors_of
from cvxgsp.grid.sequence_grid import SequenceGrid, as_phase_grid
from cvxgsp.measurements import units
from cvxgsp.measurements.kinds import Kind
from cvxgsp.solvers.least_squares import LeastSquares

_TRIED = 4  # moves that are estimated in full, before the best is made
_BLOCK = 64  # moves that are predicted together


class House(NamedTuple):
    """What would move to another phase together.

    Attributes:
        members: The table and index of its load, of any generator behind the same meter, and of
            its bus if it has that to itself.
        node: On the phase that its records give.
        share: Its part of that node's rating.
        rows: The positions of its own meter's readings in the table.
    """

    members: tuple[tuple[str, int], ...]
    phase: int
    node: int
    share: float
    rows: Array


class Move(NamedTuple):
    """A house's element and the phase that suits it, with χ² after this and the earlier moves."""

    element_type: str
    element: int
    phase: str
    fit: float


def wrong_phases(
    base: Posterior,
    estimate: Callable[[Grid, pd.DataFrame], Posterior | None],
    score: Callable[[Posterior | None], float],
) -> list[Move]:
    """Move the house that lowers the score most, and so on until none lowers it clearly.

    A move that would have done nearly as well is listed after the one that was made.
    """
    houses, made, listed = list(_houses(base.problem)), set[tuple[str, int]](), list[Move]()
    while houses:
        moves = [(house, turn) for house in houses for turn in (1, 2)]
        predictor, tried = _Predictor(base), []
        blocks = (moves[first : first + _BLOCK] for first in range(0, len(moves), _BLOCK))
        gains = np.concatenate([*map(predictor.gains, blocks)])
        for k in np.argsort(-gains)[: min(_TRIED, np.sum(gains > assumptions.LEAST_GAIN / 2))]:
            house, turn = moves[k]
            found = estimate(*_moved(base.problem, house, turn))
            if found is not None and score(base) - score(found) > assumptions.LEAST_GAIN:
                phase = PHASES[(house.phase + turn) % 3]
                table, element = house.members[0]
                tried.append((Move(table, element, phase, score(found)), found))
        if not tried:
            break
        tried.sort(key=lambda pair: pair[0].fit)
        best, base = tried[0]
        listed = [move for move in listed if move[:2] != best[:2]]
        listed += [move for move, _ in tried if move.fit < best.fit + assumptions.TIED]
        made.add(best[:2])
        houses = [house for house in houses if house.members[0] not in made]
    return list({move[:3]: move for move in listed}.values())


def _houses(problem: Problem) -> Iterator[House]:
    """Each asymmetric wye element that is rated in one phase, or else is read in only one."""
    grid = problem.grid
    if not isinstance(grid, SequenceGrid):
        return
    meters = problem.readings.meters
    legs = grid.legs
    circuit = grid.circuit
    count, is_used = len(legs) // 3, (problem.readings.note == "") & (meters.phase >= 0)
    rating = np.hypot(legs.p_mw, legs.q_mvar).fillna(0).to_numpy()
    at_node = np.bincount(legs.node, rating, grid.n_nodes)
    rated, own = rating.reshape(3, -1) > 0, legs.iloc[:count]
    # A meter on a cable that ends at a house belongs to that house.
    far_end = np.concatenate([np.arange(grid.n_nodes), circuit.to_node, circuit.from_node])
    place = grid.terminal_place[meters.terminal]
    ends = np.array([grid.terminal_node[place], far_end[place]])
    is_leaf = np.bincount(far_end[grid.n_nodes :], minlength=grid.n_nodes) == 1
    is_its_own = is_used & (is_leaf[ends] | (meters.bus >= 0))
    read_at = np.where(is_its_own, grid.busbar[ends], -1)
    is_single = (own.table.isin(ASYMMETRIC) & ~own.is_link.astype(bool)).to_numpy()

    for node, here in own.groupby("node").indices.items():
        is_one = is_single[here].all() and np.sum(own.table.iloc[here] == ASYMMETRIC[0]) <= 1
        is_one &= len(here) == 1 or rated[:, here].any(axis=1).sum() == 1
        for group in [here] if is_one else here[is_single[here], None]:
            members = [*zip(own.table.iloc[group], own.element.iloc[group], strict=True)]
            rows = is_used & (meters.injector >= 0) & np.isin(meters.injector % count, group)
            if is_one:
                members.append(("bus", grid.buses[own.bus.iloc[group[0]]]))
                nearby = (read_at == grid.busbar[node]).any(axis=0)
                if len({*meters.phase[nearby]}) == 1 and not meters.between[nearby].any():
                    rows = nearby
            phases = np.flatnonzero(rated[:, group].any(axis=1))
            phases = phases if len(phases) == 1 else np.unique(meters.phase[rows])
            if len(phases) == 1:
                phase = int(phases[0])
                at = legs.node[group[0] + phase * count]
                share = rating[group + phase * count].sum() / at_node[at] if at_node[at] else 1.0
                rows = np.flatnonzero(rows & (meters.phase == phase))
                yield House(tuple(members), phase, at, share, rows)


def _moved(problem: Problem, house: House, turn: int) -> tuple[Grid, pd.DataFrame]:
    table = problem.readings.meters.table
    if len(house.rows):
        phases = units.phase_names(table).to_numpy(object, copy=True)
        phases[house.rows] = PHASES[(house.phase + turn) % 3]
        table = table.copy()
        table[units.phase_column(table)] = phases
    assert isinstance(problem.grid, SequenceGrid)
    return problem.grid.with_turned(house.members, turn), table


class _Predictor:
    """How far moves would lower χ², from one factorisation of the estimate's own problem.

    A move takes the house's current to another phase, and the voltages follow through the
    admittances. Its meter reads the same power as before, and the voltage of the new phase.
    """

    def __init__(self, base: Posterior) -> None:
        grid, self._base, self._linear = base.problem.grid, base, LeastSquares()
        self._linear.use(base.linearised, base.linearised.mu)
        self._voltage = phasors_of(base.state)
        admittance = sp.csc_array(grid.admittance[: grid.n_nodes])
        self._power = self._voltage * (admittance @ self._voltage).conj()
        self._free = np.setdiff1d(np.arange(grid.n_nodes), grid.references.angle_node)
        # A little leakage, since a part of the grid may have no path to earth.
        leaky = admittance + sp.diags_array(1e-12 * admittance.diagonal())
        self._admittance = splu(sp.csc_array(leaky[self._free][:, self._free]))

    def gains(self, moves: list[tuple[House, int]]) -> Array:
        base, problem, readings = self._base, self._base.problem, self._base.problem.readings
        n_nodes, old = len(self._voltage), np.array([house.node for house, _ in moves])
        new = as_phase_grid(problem.grid).in_phase_after(old, np.array([turn for _, turn in moves]))
        states = self._after(old, new, self._power[old] * [house.share for house, _ in moves])
        before = problem.function.errors(base.state, readings.value)[:, None]
        shifts = problem.function.errors(states, readings.value[:, None]) - before
        is_own = np.array([readings.mix[:, house.rows].sum(axis=1) != 0 for house, _ in moves]).T
        shifts = np.where(is_own, 0.0, shifts / readings.std[:, None])
        rows = base.linearised.readings.matrix
        step = -self._linear.apply_inverse(rows.T @ shifts)
        gains = -np.sum(shifts * (2 * base.residual[:, None] + shifts + rows @ step), axis=0)

        # Then each voltmeter is taken out of the fit on its old phase, and put in on the new one.
        is_voltmeter = is_own & (readings.kind == Kind.V)[:, None]
        if len(k := np.flatnonzero(is_voltmeter.any(axis=0))):
            row, own = is_voltmeter[:, k].argmax(axis=0), np.arange(len(k))
            at_old, at_new, std = n_nodes + old[k], n_nodes + new[k], readings.std[row]
            pushes = np.zeros((len(step), 2, len(k)))
            pushes[at_old, 0, own] = pushes[at_new, 1, own] = 1 / std
            responses = self._linear.apply_inverse(pushes.reshape(len(step), -1))
            responses = responses.reshape(pushes.shape) / std
            checked = np.maximum(1 - responses[at_old, 0, own], tolerances.LEAST_REDUNDANCY)
            shared = responses[at_new, 0, own]
            left = base.residual[row] + step[at_old, k] / std
            miss = (states[at_new, k] + step[at_new, k] - readings.value[row]) / std
            variance = 1 + responses[at_new, 1, own] + shared**2 / checked
            gains[k] += left**2 / checked - (miss + shared * left / checked) ** 2 / variance
        return gains

    def _after(self, old: Array, new: Array, power: Array) -> Array:
        """A column of the state for each power that goes from an old node to a new one."""
        voltage, free, own = self._voltage, self._free, np.arange(len(old))
        current = np.zeros((len(voltage), len(old)), complex)
        current[old, own] = -(power / voltage[old]).conj()
        current[new, own] = (power / voltage[new]).conj()
        ratio = np.ones(current.shape, complex)
        ratio[free] += self._admittance.solve(current[free]) / voltage[free, None]
        angle, magnitude = np.split(self._base.state[:, None], 2)
        return np.vstack([angle + np.angle(ratio), magnitude * np.abs(ratio)])

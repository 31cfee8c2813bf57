"""Finding a tap, a switch or a house's phase that is otherwise than the net says."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
from pandapower.topology import create_nxgraph
from scipy.special import chdtrc

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp.diagnostics.bad_data import normalised_residuals
from cvxgsp.diagnostics.wrong_phases import wrong_phases
from cvxgsp.errors import CvxgspError
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.elements import voltage_sources
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.table import DEAD, Kind, check_table
from cvxgsp.modelling.estimator import Estimator, pose_table
from cvxgsp.priors.prior import Prior

_COLUMNS = ["element_type", "element", "column", "value", "fit"]
_BATCH, _MOST_BATCHES = 30, 5
_MOST_TAP_STEPS = 40


def find_model_errors(
    net: Any,
    measurements: pd.DataFrame | None = None,
    *,
    model: str = "ac",
    epsilon: float | Sequence[float] | None = None,
    mu: float | Sequence[float] | None = None,
    prior: Prior | None = None,
    zero_injection: str | Iterable[int] | None = "aux_bus",
    solver: str | None = "direct",
    angle_reference: str | None = None,
) -> pd.DataFrame:
    """Changes of a tap, a switch or a house's phase that would explain a poor fit, best first.

    It estimates once for each candidate near the large residuals. The arguments are those of
    `estimate`; a bound that binds is itself a cause of misfit, so it is best left out.

    Returns:
        A row for each change: set `column` of that `element` in the table `element_type` to
        `value`. `fit` is then χ², with a prior's part. The table is empty if the readings fit the
        net as it is, if no change mends most of the misfit, or if one bad reading explains more.

        With model="3ph", the `column` "phase" says that a house, with its meter, is on the phase in
        `value`. Several houses may be listed, and each `fit` then includes the moves above it.
        Rows of nearly equal `fit` may be alternatives that the readings cannot tell apart.

    >>> import cvxgsp, pandapower.networks as pn
    >>> net, actual = pn.create_cigre_network_mv(), pn.create_cigre_network_mv()
    >>> actual.switch.loc[4, "closed"] = True
    >>> find_model_errors(net, cvxgsp.simulate(actual, std_dev=0.01)).iloc[:1, :4]
      element_type  element  column value
    0       switch        4  closed  True
    """
    estimator = Estimator(
        model,
        epsilon,
        mu,
        prior,
        zero_injection=zero_injection,
        solver=solver,
        tolerance=1e-4,
        max_iterations=20,
        angle_reference=angle_reference,
    )
    problem = pose_table(estimator, net, measurements, warn=False)
    trials = _Trials(estimator, problem)
    if not trials.fits(trials.before):
        _search(trials, Candidates(problem, trials.base))
    found = trials.explanations()
    if problem.grid.phases > 1 and (houses := trials.houses()):
        found = min(found, houses, key=lambda rows: min((fit for _, fit in rows), default=np.inf))
    rows = [(*change, fit) for change, fit in found]
    table = pd.DataFrame(rows, columns=_COLUMNS, dtype=object)
    return table.astype({"element": int, "fit": float})


def _search(trials: _Trials, candidates: Candidates) -> None:
    """Try the nearest candidates until one fits, and then those around the best."""
    for _ in range(_MOST_BATCHES):
        for change in candidates.take(_BATCH):
            trials.run(change)
        if trials.fits(min(trials.scores.values(), default=np.inf)):
            break
    while (found := trials.explanations()) and (
        around := candidates.take_around(found[0][0], _BATCH)
    ):
        for change in around:
            trials.run(change)


class _Trials:
    """Estimates on changed nets. All share one tuning, so that their scores compare."""

    def __init__(self, estimator: Estimator, problem: Problem) -> None:
        # Tuning hides part of the misfit, so terms keep their usual values. But μ has none, and
        # single houses stray so far beyond theirs that a right net would look wrong.
        tuning = {type(term): term.tuning for term in problem.terms if term.tunable}
        without_usual = [
            type(term)
            for term in problem.terms
            if term is problem.smoothness or (term.fills_gaps and problem.grid.phases > 1)
        ]
        if (kinds := tuning.keys() & without_usual) and (tuned := estimator.attempt(problem)):
            tuning |= {kind: tuned.problem.term(kind).tuning for kind in kinds}
        self._estimator, self._problem = replace(estimator, tuning=tuning), problem
        self.scores: dict[Change, float] = {}
        self.base = estimator.attempt(problem.with_tuning(tuning))
        self.before = self._score(self.base)

    def fits(self, score: float) -> bool:
        freedom = float(len(self._problem.readings.value))
        if self.base is not None and self._problem.smoothness.is_alone:
            freedom = max(self.base.redundancy.sum(), 1.0)
        return bool(chdtrc(freedom, score) >= assumptions.MODEL_ERROR_CHANCE)

    def run(self, change: Change) -> None:
        if change.column == "closed":
            self.scores[change] = self._score_with(change)
            return
        row = self._problem.grid.net[change.element_type].loc[change.element]
        for step in (1, -1):
            best = self.before
            for count in range(1, _MOST_TAP_STEPS):
                position = change.value + step * count
                moved = change._replace(value=position)
                if position < row.tap_min or position > row.tap_max:
                    break
                if not (score := self._score_with(moved)) < best:
                    break
                self.scores[moved] = best = score

    def explanations(self) -> list[tuple[Change, float]]:
        """The best value for each element, where that removes most of the misfit."""
        expected = len(self._problem.readings.value)
        gain = max(assumptions.LEAST_GAIN, (self.before - expected) / 2)
        gain = max(gain, self._gain_of_one_reading)
        best: dict[tuple[str, int], tuple[Change, float]] = {}
        for change, score in sorted(self.scores.items(), key=lambda pair: pair[1]):
            if self.fits(score) if self.base is None else self.before - score > gain:
                best.setdefault(change[:2], (change, score))
        return list(best.values())

    def houses(self) -> list[tuple[Change, float]]:
        """The houses on a wrong phase. One may hardly spoil the fit, so they are always sought."""
        moves = [] if self.base is None else wrong_phases(self.base, self._estimate, self._score)
        if not any(self.before - move.fit > self._gain_of_one_reading for move in moves):
            return []
        return [(Change(*move[:2], "phase", move.phase), move.fit) for move in moves]

    @cached_property
    def _gain_of_one_reading(self) -> float:
        """Nearly what leaving out the worst reading would gain, which a change has to beat."""
        return 0.0 if self.base is None else 0.9 * normalised_residuals(self.base).max() ** 2

    def _score_with(self, change: Change) -> float:
        grid = self._problem.grid
        net = copy.copy(grid.net)
        net[change.element_type] = table = net[change.element_type].copy()
        table.loc[change.element, change.column] = change.value
        with suppress(CvxgspError):
            table = self._problem.readings.meters.table
            return self._score(self._estimate(grid.rebuilt(net), table))
        return np.inf

    def _estimate(self, grid: Grid, table: pd.DataFrame) -> Posterior | None:
        with suppress(CvxgspError):
            return self._estimator.attempt(self._estimator.pose(grid, *check_table(grid, table)))
        return None

    @staticmethod
    def _score(posterior: Posterior | None) -> float:
        if posterior is None:
            return np.inf
        problem = posterior.problem
        misfit = np.sum(problem.prior_residual(posterior.x) ** 2)
        return float(posterior.chi_square + misfit + np.sum(dead_residuals(problem) ** 2))


_NEIGHBOURHOOD = 3  # branches


class Change(NamedTuple):
    element_type: str
    element: int
    column: str
    value: Any


def dead_residuals(problem: Problem) -> Array:
    """For each table row: where the net has no voltage, a meter should read zero."""
    readings, kind = problem.readings, problem.readings.meters.kind
    dead = (readings.note == DEAD) & (kind != Kind.VA) & (kind != Kind.IA)
    return np.where(dead, np.nan_to_num(readings.table_value / readings.table_std), 0.0)


class Candidates:
    """The taps and the switches, nearest to the large residuals first."""

    def __init__(self, problem: Problem, base: Posterior | None) -> None:
        net = problem.grid.net
        self._graph = create_nxgraph(net, respect_switches=False)
        self._bus = dict(_taps(net)) | dict(_switches(problem))
        away = self._distances(_worst_buses(problem, base))
        # Few elements are taps or open switches, and the two ends of a line act almost alike.
        line_of = net.switch.element.where(net.switch.et == "l")
        second = set(line_of.index[line_of.notna() & line_of.duplicated()])

        def order(change: Change) -> tuple[bool, float]:
            opens = change.value is False
            distance = away.get(self._bus[change], np.inf) * (1.0 if opens else 0.2)
            return opens and change.element in second, distance

        self._waiting = sorted(self._bus, key=order)

    def take(self, count: int) -> list[Change]:
        taken, self._waiting = self._waiting[:count], self._waiting[count:]
        return taken

    def take_around(self, best: Change, most: int) -> list[Change]:
        bus = next(bus for change, bus in self._bus.items() if change[:2] == best[:2])
        near = self._distances([bus], _NEIGHBOURHOOD)
        self._waiting.sort(key=lambda change: self._bus[change] not in near)
        return self.take(min(sum(self._bus[change] in near for change in self._waiting), most))

    def _distances(self, buses: list[int], cutoff: int | None = None) -> dict[int, float]:
        sources = {bus for bus in buses if bus in self._graph}
        if not sources:
            return {}
        return nx.multi_source_dijkstra_path_length(self._graph, sources, cutoff, lambda *_: 1)


def _worst_buses(problem: Problem, base: Posterior | None) -> list[int]:
    readings = problem.readings
    sizes = np.abs(dead_residuals(problem))
    residual = problem.residual(problem.start) if base is None else base.residual
    sizes += (readings.mix != 0).T @ np.abs(residual)
    worst = np.argsort(-sizes)[:10]
    return _buses_of(problem, worst[sizes[worst] >= 0.3 * sizes.max()])


def _buses_of(problem: Problem, rows: Array) -> list[int]:
    grid, meters = problem.grid, problem.readings.meters
    terminal, bus = meters.terminal[rows], meters.bus[rows]
    near = np.isin(grid.circuit.node_of_bus, grid.terminal_node[terminal[terminal >= 0]])
    near[bus[bus >= 0]] = True
    return grid.buses[near].tolist()


def _taps(net: Any) -> Iterator[tuple[Change, int]]:
    for table in ("trafo", "trafo3w"):
        rows = net[table][net[table].in_service & net[table].tap_pos.notna()]
        for element, position, bus in zip(rows.index, rows.tap_pos, rows.hv_bus, strict=True):
            yield Change(table, element, "tap_pos", position), bus


def _switches(problem: Problem) -> Iterator[tuple[Change, int]]:
    """Every open switch, and each closed one that has a way round it or a meter at zero nearby."""
    net, readings = problem.grid.net, problem.readings
    graph = create_nxgraph(net)
    sources = voltage_sources(net)
    graph.add_edges_from(("source", bus) for bus in sources["bus"][sources["slack"]])
    only_way = {key for ends in nx.bridges(graph) for key in graph[ends[0]][ends[1]]}
    is_size = np.isin(readings.meters.kind, [Kind.V, Kind.I]) | (
        readings.meters.terminal >= problem.grid.n_nodes
    )
    at_zero = is_size & (np.abs(readings.table_value) < 3 * readings.table_std)
    is_dead = (at_zero & (readings.meters.kind == Kind.V)).any()
    quiet = set(_buses_of(problem, np.flatnonzero(at_zero)))
    tables = {"l": "line", "t": "trafo", "t3": "trafo3w"}
    for row in net.switch.itertuples():
        key = (tables[row.et], row.element) if row.et in tables else ("switch", row.Index)
        if not row.closed or key not in only_way or is_dead or row.bus in quiet:
            yield Change("switch", row.Index, "closed", not row.closed), row.bus

"""Common mistakes in a measurement table, named only when undoing one mends the fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxgsp._arrays import Array, take
from cvxgsp.errors import SolveError
from cvxgsp.estimation.estimator import Estimator
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.elements import total_rating
from cvxgsp.measurements.table import Kind

_Correction = tuple[str, Array, Array]  # the hint, and the corrected values and deviations
_MAX_ITERATIONS = 20
_WIDEST_SWING = 0.45  # p.u.
_STEEPEST_DROP = 0.1  # rad, as a root mean square over the branches
_STRAY_SHARE = 0.005  # a wrong unit puts more readings out of scale than this


def find_hints(estimator: Estimator, problem: Problem, posterior: Posterior | None) -> list[str]:
    """Try each correction on an implausible estimate, or on a failed one (`posterior=None`)."""
    estimator = replace(estimator.direct(), max_iterations=_MAX_ITERATIONS)
    # A failure may be the fault of the constraints or the solver, and not of the readings.
    posterior = posterior or _attempt(estimator, problem)
    if posterior and posterior.is_plausible():
        # Few readings can be fitted in any unit, and then only the state gives the mistake away.
        wrong_unit = _is_absurd(posterior) and has_odd_units(problem)
        if not wrong_unit:
            return []
    in_scale = [c for c in _convention_corrections(problem) if _could_mend(posterior, c[1])]
    for hint, value, std_dev in (*_unit_corrections(problem), *in_scale):
        mended = _attempt(
            estimator, estimator.pose(problem.grid, problem.readings.meters, value, std_dev)
        )
        if mended is not None and mended.is_plausible():
            return [f"{hint} (the fit would then be {mended.chi_square:.3g})"]
    return []


def _attempt(estimator: Estimator, problem: Problem) -> Posterior | None:
    try:
        return Posterior(problem, estimator.solve(problem))
    except SolveError:
        return None


def _is_absurd(posterior: Posterior) -> bool:
    problem = posterior.problem
    grid, (angle, magnitude) = (
        problem.grid,
        problem.variables.split(problem.variables.state(posterior.outcome.x)),
    )
    deviation = angle - grid.no_load_angle
    drops = deviation[grid.circuit.from_node] - deviation[grid.circuit.to_node]
    off_level = magnitude is not None and np.abs(magnitude - 1).max() > _WIDEST_SWING
    return bool(off_level or np.sqrt(np.mean(drops**2)) > _STEEPEST_DROP)


def has_odd_units(problem: Problem) -> bool:
    return next(_unit_corrections(problem), None) is not None


def _unit_corrections(problem: Problem) -> Iterator[_Correction]:
    """For readings far beyond anything that the net could carry."""
    grid, readings = problem.grid, problem.readings
    meters, value, std_dev = readings.meters, readings.table_value, readings.table_std
    size = np.abs(readings.value)
    beyond_noise = size - 5 * readings.std
    is_power, is_current = readings.kind <= Kind.Q, readings.kind == Kind.I
    suspects: list[tuple[str, Array, Array | float]] = []
    # In per unit, |b| is the flow at a drop of one radian: more than any branch carries.
    capacity = np.tile(np.abs(grid.susceptance), 2)
    at_nodes = np.bincount(grid.terminal_node[grid.n_nodes :], capacity, grid.n_nodes)
    strained = beyond_noise > np.append(at_nodes, capacity)[readings.terminal]
    strained |= beyond_noise * grid.base_mva > (3 * total_rating(grid.net) or np.inf)
    if strained[is_power].sum() > _STRAY_SHARE * is_power.sum():
        hint = "powers look like kW and kvar: divide them by 1000 for MW and Mvar"
        suspects.append((hint, meters.kind <= Kind.Q, 1000.0))
    if strained[is_current].sum() > _STRAY_SHARE * is_current.sum():
        hint = "currents look like A: divide them by 1000 for kA"
        suspects.append((hint, meters.kind == Kind.I, 1000.0))
    if (np.abs(size[readings.kind == Kind.V] - 1) > _WIDEST_SWING).any():
        hint = "voltages look like kV: divide them by the bus's vn_kv for p.u."
        kv = take(grid.circuit.base_kv, take(grid.terminal_node, meters.terminal, -1), 1.0)
        suspects.append((hint, meters.kind == Kind.V, kv))

    combined = [suspects] if len(suspects) > 1 else []
    for mistakes in (*([suspect] for suspect in suspects), *combined):
        divisor = np.prod([np.where(rows, by, 1.0) for _, rows, by in mistakes], axis=0)
        hint = "; ".join(hint for hint, _, _ in mistakes)
        # The deviations may be in the wrong unit too, or not.
        yield f"{hint}, and their std_dev too", value / divisor, std_dev / divisor
        yield hint, value / divisor, std_dev


def _convention_corrections(problem: Problem) -> Iterator[_Correction]:
    grid, readings = problem.grid, problem.readings
    meters, value, std_dev = readings.meters, readings.table_value, readings.table_std
    at_bus = (meters.kind <= Kind.Q) & (meters.bus >= 0) & (meters.injector < 0)
    if not at_bus.any():
        return
    hint = "bus powers seem to count generation as positive: pandapower counts consumption"
    yield f"{hint}, so change their sign", np.where(at_bus, -value, value), std_dev

    if grid.shunt_power[meters.bus[at_bus]].any():
        vm = np.ones(grid.n_nodes)
        is_voltage = readings.kind == Kind.V
        vm[readings.terminal[is_voltage]] = readings.value[is_voltage]
        shunt = np.nan_to_num(grid.shunt_power * grid.by_bus(vm) ** 2)[meters.bus]
        included = at_bus * np.where(meters.kind == Kind.P, shunt.real, shunt.imag)
        hint = "bus powers seem to include shunts, as res_bus does: subtract the shunts' power"
        yield hint, value - included, std_dev


def _could_mend(posterior: Posterior | None, value: Array) -> bool:
    """A quick sieve. No refit removes the part of a misfit that lies along the present residual."""
    if posterior is None or posterior.problem.readings.whitener is not None:
        return True
    readings, residual = posterior.problem.readings, posterior.residual
    shift = (readings.mix @ value - readings.value) / readings.std
    return bool(residual @ (residual - shift) < 0.8 * posterior.chi_square)


def solve_or_explain(estimator: Estimator, problem: Problem) -> Posterior:
    try:
        return Posterior(problem, estimator.solve(problem))
    except SolveError as error:
        if hints := find_hints(estimator, problem, None):
            raise SolveError(f"{error}. Hint: {hints[0]}") from None
        raise

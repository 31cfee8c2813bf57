"""Common mistakes in a measurement table, named only when undoing one mends the estimate."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxgsp._arrays import Array, take
from cvxgsp.diagnostics import symptoms
from cvxgsp.diagnostics.second_opinion import attempt, with_prior
from cvxgsp.errors import SolveError, listing
from cvxgsp.estimation.estimator import Estimator
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.measurements.table import BRANCH_SIDES, Kind

_Correction = tuple[str, Array, Array]  # the hint, and the corrected values and deviations
_Unit = tuple[str, Array, Array | float]  # the hint, the rows, and what to divide them by
_MAX_ITERATIONS = 20
_DEAR_FROM = 1000  # variables
_STRAY_SHARE = 0.005  # a wrong unit puts more readings out of scale than this
_VOLTAGE_UNITS = {
    "kV: divide them by the bus's vn_kv": 1.0,
    "volts, line to line: divide them by 1000 * vn_kv": 1e3,
    "volts, line to neutral: divide them by 1000 * vn_kv / sqrt(3)": 1e3 / np.sqrt(3),
    "kV, line to neutral: divide them by vn_kv / sqrt(3)": 1 / np.sqrt(3),
}
_CLOCK = (
    "the va readings seem to share an offset, as angles from a clock do: pass "
    "angle_reference='readings' (--angle-reference readings)"
)


def find_hints(estimator: Estimator, problem: Problem, posterior: Posterior | None) -> list[str]:
    """Try each correction on an implausible estimate, or on a failed one (`posterior=None`)."""
    estimator = replace(estimator.direct(), max_iterations=_MAX_ITERATIONS)
    # A failure may be the fault of the constraints or the solver, and not of the readings.
    posterior = posterior or attempt(estimator, problem)
    # A bound that binds lets every trial through the sieve, so where they are dear, lift it first.
    if posterior and _is_bound(posterior) and len(problem.start) > _DEAR_FROM:
        posterior = with_prior(estimator, problem, estimator.prior) or posterior
    if posterior and _is_sound(posterior):
        return []
    grid, readings = problem.grid, problem.readings
    conventions = [
        c for c in _convention_corrections(problem, posterior) if _could_mend(posterior, c[1])
    ]
    trials = [
        (estimator, *correction) for correction in (*_unit_corrections(problem), *conventions)
    ]
    if (readings.kind == Kind.VA).any() and not len(readings.clock_islands):
        own_clock = replace(estimator, angle_reference="readings")
        trials.insert(0, (own_clock, _CLOCK, readings.table_value, readings.table_std))
    for trying, hint, value, std_dev in trials:
        mended = attempt(trying, trying.pose(grid, readings.meters, value, std_dev))
        if mended is not None and _is_sound(mended):
            return [f"{hint} (the fit would then be {mended.chi_square:.3g})"]
    return []


def explained(error: SolveError, estimator: Estimator, problem: Problem) -> SolveError:
    """The error with the mistake that may have caused it."""
    if needed := _energies_beyond_bound(estimator, problem):
        return SolveError(
            f"{str(error).partition('; ')[0]}; the bound may leave no state that meets the zero "
            f"injections, so raise epsilon: without it, the readings are fitted at {needed}"
        )
    if hints := find_hints(estimator, problem, None):
        return SolveError(f"{error}. Hint: {hints[0]}")
    if (odd := np.flatnonzero(symptoms.out_of_scale(problem))).size:
        return SolveError(
            f"{error}. Hint: row {listing(problem.readings.labels(odd))} is out of all scale; "
            "find_bad_data (--drop-bad-data) leaves such readings out"
        )
    return error


def has_odd_units(problem: Problem) -> bool:
    return bool(_wrong_units(problem))


def _energies_beyond_bound(estimator: Estimator, problem: Problem) -> str:
    """Those of a sound estimate without the bound, if the bound can be what made a solve fail."""
    # Without equalities or constraints, the no-load state meets every bound.
    if estimator.epsilon is None or estimator.constraints or not len(problem.balances.kind):
        return ""
    free = with_prior(estimator, problem, estimator.prior)
    if free is None or not _is_sound(free):
        return ""
    energies = free.problem.energies(free.outcome.x)
    if (energies <= np.asarray(estimator.epsilon, float)).all():
        return ""
    return " and ".join(f"{energy:.3g}" for energy in energies)


def _is_bound(posterior: Posterior) -> bool:
    outcome = posterior.outcome
    binds = outcome.smoothing.epsilon is not None and outcome.solution.active.any()
    return bool(binds) and not posterior.fits()


def _is_sound(posterior: Posterior) -> bool:
    # Few readings can be fitted in any unit, and then only the state gives the mistake away.
    absurd = symptoms.is_absurd(posterior) and has_odd_units(posterior.problem)
    off_level = symptoms.off_level(posterior.problem, posterior.state)
    return posterior.fits() and not (absurd or off_level or symptoms.reversed_groups(posterior))


def _wrong_units(problem: Problem, by: float = 1e3) -> list[_Unit]:
    """For readings far beyond anything that the net could carry."""
    grid, readings, meters = problem.grid, problem.readings, problem.readings.meters
    odd, suspects = symptoms.out_of_scale(problem), list[_Unit]()
    is_power, is_current = readings.kind <= Kind.Q, readings.kind == Kind.I
    if odd[is_power].sum() > _STRAY_SHARE * is_power.sum():
        units = "kW and kvar" if by == 1e3 else "W and var"
        hint = f"powers look like {units}: divide them by {by:.0f} for MW and Mvar"
        suspects.append((hint, meters.kind <= Kind.Q, by))
    if odd[is_current].sum() > _STRAY_SHARE * is_current.sum():
        hint = "currents look like A: divide them by 1000 for kA"
        suspects.append((hint, meters.kind == Kind.I, 1e3))
    if odd[readings.kind == Kind.V].any():
        kv = take(
            grid.circuit.base_kv * grid.phases, take(grid.terminal_node, meters.terminal, -1), 1.0
        )
        in_use = (meters.kind == Kind.V) & (readings.note == "")
        level = np.median((readings.table_value * meters.scale / kv)[in_use])
        if abs(np.median(readings.value[readings.kind == Kind.V]) * np.sqrt(3) - 1) < 0.2:
            hint = "voltages look like line to neutral: give their unit as V L-N or kV L-N"
            return [*suspects, (hint, meters.kind == Kind.V, 1 / np.sqrt(3))]
        suspects += [
            (f"voltages look like {unit} for p.u.", meters.kind == Kind.V, size * kv)
            for unit, size in _VOLTAGE_UNITS.items()
            if abs(level / size - 1) < 0.2
        ]
    return suspects


def _unit_corrections(problem: Problem) -> Iterator[_Correction]:
    grid, readings = problem.grid, problem.readings
    suspects, is_power = _wrong_units(problem), readings.meters.kind <= Kind.Q
    mistakes = [[suspect] for suspect in suspects] + [suspects] * (len(suspects) > 1)
    if suspects and suspects[0][0].startswith("powers"):
        mistakes.append(_wrong_units(problem, by=1e6))
    largest = np.abs(readings.value[readings.kind <= Kind.Q]).max(initial=0)
    for base in sorted({grid.base_mva, 100.0} - {1.0}):
        # Scaled up, they must still be powers that the net could carry.
        if 0 < largest * grid.base_mva * base < (3 * grid.total_rating or np.inf):
            hint = f"powers look like per unit on {base:g} MVA: multiply them by {base:g}"
            mistakes.append([(hint, is_power, 1 / base)])
    for units in mistakes:
        divisor = np.prod([np.where(rows, by, 1.0) for _, rows, by in units], axis=0)
        hint, value = "; ".join(hint for hint, _, _ in units), readings.table_value / divisor
        # The deviations may be in the wrong unit too, or not.
        yield f"{hint}, and their std_dev too", value, readings.table_std / divisor
        yield hint, value, readings.table_std


def _convention_corrections(problem: Problem, posterior: Posterior | None) -> Iterator[_Correction]:
    grid, readings = problem.grid, problem.readings
    meters, value, std_dev = readings.meters, readings.table_value, readings.table_std
    at_bus = (meters.kind <= Kind.Q) & (meters.bus >= 0) & (meters.injector < 0)
    if at_bus.any():
        hint = "bus powers seem to count generation as positive: pandapower counts consumption"
        yield f"{hint}, so change their sign", np.where(at_bus, -value, value), std_dev

    if grid.shunt_power[meters.bus[at_bus]].any():
        vm = np.ones(grid.n_nodes)
        is_voltage = readings.kind == Kind.V
        vm[readings.terminal[is_voltage]] = readings.value[is_voltage]
        shunt = np.nan_to_num(grid.shunt_power * grid.by_bus(vm) ** 2)[meters.bus]
        included = np.where(meters.kind == Kind.P, shunt.real, shunt.imag)
        included = np.where(at_bus, included / grid.base_mva / meters.scale, 0.0)
        hint = "bus powers seem to include shunts, as res_bus does: subtract the shunts' power"
        yield hint, value - included, std_dev

    for where, rows in _branch_ends(problem, posterior):
        hint = f"the powers {where} seem to have the wrong sign: positive is into the branch"
        yield f"{hint} at that end, so change their sign", np.where(rows, -value, value), std_dev


def _branch_ends(problem: Problem, posterior: Posterior | None) -> Iterator[tuple[str, Array]]:
    """Sets of rows whose sign may be reversed: the worst-fitted end, each kind of end, and all."""
    grid, readings, meters = problem.grid, problem.readings, problem.readings.meters
    on_branch = (meters.kind <= Kind.Q) & (meters.terminal >= grid.n_nodes)
    worst, kinds = -1, []
    if posterior is not None and not posterior.fits():
        is_flow = (readings.kind <= Kind.Q) & (readings.terminal >= grid.n_nodes)
        worst = readings.terminal[np.argmax(np.abs(posterior.residual) * is_flow)]
    for table, sides in BRANCH_SIDES.items():
        for side in sides:
            terminal = grid.circuit.ends[table, side].terminal
            if (rows := on_branch & np.isin(meters.terminal, terminal)).any():
                kinds.append((f"on the {side} side of every {table}", rows))
            if worst >= grid.n_nodes and worst in terminal:
                element = np.tile(grid.net[table].index, grid.phases)[terminal == worst][0]
                yield (
                    f"on the {side} side of {table} {element}",
                    on_branch & (meters.terminal == worst),
                )
    yield from kinds
    if len(kinds) > 1:
        yield "on all branches", on_branch


def _could_mend(posterior: Posterior | None, value: Array) -> bool:
    """A quick sieve. No refit removes the part of a misfit that lies along the present residual."""
    if posterior is None or posterior.fits() or posterior.problem.readings.whitener is not None:
        return True
    readings, residual = posterior.problem.readings, posterior.residual
    shift = (readings.quantities(value) - readings.value) / readings.std
    return bool(residual @ (residual - shift) < 0.8 * posterior.chi_square)

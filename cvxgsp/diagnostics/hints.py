"""Common mistakes in a measurement table, named only when undoing one mends the estimate."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array, take
from cvxgsp.diagnostics import bounds, limits, symptoms
from cvxgsp.errors import InfeasibleError, SolveError
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.names import named, named_rows
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.magnitudes import unit_advice
from cvxgsp.measurements.table import BRANCH_SIDES
from cvxgsp.modelling.estimator import Estimator


class _Correction(NamedTuple):
    """A hint, the table as it would be, and the options under which to try it."""

    hint: str
    value: Array
    std_dev: Array
    options: tuple[tuple[str, Any], ...] = ()


class _Unit(NamedTuple):
    """A hint, and what to divide the table's rows of these kinds by."""

    hint: str
    kinds: tuple[Kind, ...]
    divisor: Array | float


_POWERS = (Kind.P, Kind.Q)
_VOLTAGE_UNITS = {
    "kV: divide them by the bus's vn_kv": 1.0,
    "volts, line to line: divide them by 1000 * vn_kv": 1e3,
    "volts, line to neutral: divide them by 1000 * vn_kv / sqrt(3)": 1e3 / np.sqrt(3),
    "kV, line to neutral: divide them by vn_kv / sqrt(3)": 1 / np.sqrt(3),
}
_BETWEEN = {"line to neutral": ("L-N", 3**-0.5), "line to line": ("L-L", 3**0.5)}


def find_hints(estimator: Estimator, problem: Problem, posterior: Posterior | None) -> list[str]:
    """Try the likely corrections on an implausible estimate, or on a failed one (None)."""
    swap = bounds.swapped(problem, posterior)
    if swap:
        return [swap]
    if posterior is not None and _is_sound(posterior):
        return []
    estimator = replace(estimator.direct(), max_iterations=tolerances.TRIAL_ITERATIONS)
    # The fault may be that of the constraints or the solver, and not of the readings.
    if posterior is None or problem.own is not None:
        posterior = estimator.attempt_table(problem)
        if posterior is not None and _is_sound(posterior):
            return []
    # Where readings are out of all scale, the estimate is too wrong to judge their correction.
    trials = list(_in_other_units(problem, _unit_mistakes(problem)))
    others = [
        *_clock_corrections(problem, posterior),
        *_per_unit_corrections(problem),
        *_convention_corrections(problem, posterior),
    ]
    # Where noise alone has spoilt a fit, almost any change that frees a reading would mend it.
    is_misfit = posterior is not None and not posterior.fits()
    to_beat = posterior.chi_square - assumptions.LEAST_GAIN if posterior and is_misfit else np.inf
    for hint, value, std_dev, options in trials + _promising(posterior, others):
        trying = replace(estimator, **dict(options))
        mended = trying.attempt(trying.pose(problem.grid, problem.readings.meters, value, std_dev))
        if mended is None or not _is_sound(mended) or mended.chi_square >= to_beat:
            continue
        if not symptoms.loads_generate(mended):
            return [f"{hint} (the fit would then be {mended.chi_square:.3g})"]
    return []


@contextmanager
def explaining(estimator: Estimator, problem: Problem) -> Iterator[None]:
    """Add to a failed solve's error the mistake that may have caused it."""
    try:
        yield
    except SolveError as error:
        raise _explained(error, estimator, problem) from None


def has_odd_units(problem: Problem) -> bool:
    return bool(_wrong_units(problem))


def _explained(error: SolveError, estimator: Estimator, problem: Problem) -> SolveError:
    epsilon = problem.smoothness.epsilon
    if problem.is_constrained:
        blamed = _blame_on_constraints(error, estimator, problem)
        if blamed is not None:
            return blamed
    # Without equalities or constraints, the no-load state meets every bound.
    elif epsilon is not None and len(problem.balances.kind):
        free = estimator.plain().attempt_table(problem)
        needed = free.problem.smoothness.energies(free.x) if free and _is_sound(free) else epsilon
        if (needed > epsilon).any():
            fitted_at = " and ".join(f"{energy:.3g}" for energy in needed)
            remedy = f"raise epsilon: without it, the readings are fitted at {fitted_at}"
            if swap := bounds.swapped(problem, None):
                remedy += f". Hint: {swap}"
            return SolveError(error.cause, remedy)
    if hints := find_hints(estimator, problem, None):
        return SolveError(f"{error}. Hint: {hints[0]}")
    if (odd := np.flatnonzero(symptoms.out_of_scale(problem))).size:
        rows = named_rows(problem.readings.meters.table, problem.readings.rows(odd))
        return SolveError(
            f"{error}. Hint: row {rows} is far beyond what this net could carry; find_bad_data "
            "(--drop-bad-data) leaves such readings out"
        )
    return error


def _blame_on_constraints(
    error: SolveError, estimator: Estimator, problem: Problem
) -> SolveError | None:
    """Constraints are blamed only if a solver has shown that no state meets them."""
    free = estimator.direct().attempt_table(problem)
    if free is None or not _is_sound(free):
        return None
    if isinstance(error, InfeasibleError):
        cause = f"{error.cause}. The readings can be fitted without the constraints"
        return SolveError(cause, limits.broken(problem, free))
    return SolveError(
        f"{error}. The readings can be fitted without the constraints, but nothing shows that "
        "those are wrong"
    )


def _promising(posterior: Posterior | None, corrections: list[_Correction]) -> list[_Correction]:
    """Those that would remove most of a poor fit, as the estimate's own factorisation predicts."""
    if posterior is None or posterior.fits() or not corrections:
        return corrections
    readings = posterior.problem.readings
    values = np.array([correction.value for correction in corrections])
    stds = np.array([correction.std_dev for correction in corrections])
    left = posterior.residual[:, None] + _left_of(posterior, values)
    reweighted = np.sqrt(
        (readings.mix.power(2) @ readings.table_std**2)[:, None]
        / (readings.mix.power(2) @ stds.T**2)
    )
    fits = np.sum((reweighted * left) ** 2, axis=0)
    best = np.sort(np.argsort(fits)[:3])  # in AC the prediction is too rough to trust its order
    return [corrections[k] for k in best if fits[k] < assumptions.PROMISING * posterior.chi_square]


def _left_of(posterior: Posterior, values: Array) -> Array:
    """How the residuals would change, after a new fit, for each row of other table values."""
    readings = posterior.problem.readings
    shifts = ((readings.value - readings.quantities(values).T) / readings.std).T
    return posterior.left_after_refit(
        shifts if readings.whitener is None else readings.whitener @ shifts
    )


def _clock_corrections(problem: Problem, posterior: Posterior | None) -> Iterator[_Correction]:
    readings = problem.readings
    if (readings.kind == Kind.VA).any() and not len(readings.clock_islands):
        hint = (
            "the va readings seem to share an offset, as angles from a clock do: pass "
            "angle_reference='readings' (--angle-reference readings)"
        )
        value = _without_offset(problem, posterior)
        yield _Correction(hint, value, readings.table_std, (("angle_reference", "readings"),))


def _without_offset(problem: Problem, posterior: Posterior | None) -> Array:
    """The table's values, with the angles turned by the amount that fits best."""
    readings, kind = problem.readings, problem.readings.meters.kind
    if posterior is None:
        return readings.table_value
    turn = np.where((kind == Kind.VA) | (kind == Kind.IA), 1e-3 / readings.meters.scale, 0.0)
    left = _left_of(posterior, (readings.table_value + turn)[None])[:, 0]
    best = -(left @ posterior.residual) / (left @ left + 1e-300)
    return readings.table_value + np.clip(best, -1e3 * np.pi, 1e3 * np.pi) * turn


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
    if odd[is_power].sum() > assumptions.ODD_SHARE * is_power.sum():
        suspects.append(_Unit(unit_advice(by), _POWERS, by))
    if odd[is_current].sum() > assumptions.ODD_SHARE * is_current.sum():
        hint = "currents look like A: divide them by 1000 for kA"
        suspects.append(_Unit(hint, (Kind.I,), 1e3))
    if odd[readings.kind == Kind.V].any():
        kv = take(
            grid.circuit.base_kv * grid.phases, take(grid.terminal_node, meters.terminal, -1), 1.0
        )
        in_use = (meters.kind == Kind.V) & (readings.note == "")
        level = np.median((readings.table_value * meters.scale / kv)[in_use])
        for way, (unit, size) in _BETWEEN.items():
            if abs(np.median(readings.value[readings.kind == Kind.V]) / size - 1) < 0.2:
                hint = f"voltages look like {way}: give their unit as V {unit} or kV {unit}"
                return [*suspects, _Unit(hint, (Kind.V,), size)]
        suspects += [
            _Unit(f"voltages look like {unit} for p.u.", (Kind.V,), size * kv)
            for unit, size in _VOLTAGE_UNITS.items()
            if abs(level / size - 1) < 0.2
        ]
    return suspects


def _unit_mistakes(problem: Problem) -> list[list[_Unit]]:
    """Each wrong unit alone, all of them together, and W in place of kW."""
    suspects = _wrong_units(problem)
    mistakes = [[suspect] for suspect in suspects] + [suspects] * (len(suspects) > 1)
    if any(suspect.kinds == _POWERS for suspect in suspects):
        mistakes.append(_wrong_units(problem, by=1e6))
    return mistakes


def _per_unit_corrections(problem: Problem) -> Iterator[_Correction]:
    grid, readings = problem.grid, problem.readings
    largest = np.abs(readings.value[readings.kind <= Kind.Q]).max(initial=0)
    for base in sorted({grid.base_mva, 100.0} - {1.0}):
        # Scaled up, they must still be powers that the net could carry.
        if 0 < largest * grid.base_mva * base < (3 * grid.total_rating or np.inf):
            hint = f"powers look like per unit on {base:g} MVA: multiply them by {base:g}"
            yield from _in_other_units(problem, [[_Unit(hint, _POWERS, 1 / base)]])


def _in_other_units(problem: Problem, mistakes: list[list[_Unit]]) -> Iterator[_Correction]:
    readings = problem.readings
    for units in mistakes:
        kind = readings.meters.kind
        divisor = np.prod([np.where(np.isin(kind, u.kinds), u.divisor, 1.0) for u in units], axis=0)
        hint = "; ".join(unit.hint for unit in units)
        value = readings.table_value / divisor
        # The deviations may be in the wrong unit too, or not.
        yield _Correction(f"{hint}, and their std_dev too", value, readings.table_std / divisor)
        yield _Correction(hint, value, readings.table_std)


def _convention_corrections(problem: Problem, posterior: Posterior | None) -> Iterator[_Correction]:
    grid, readings = problem.grid, problem.readings
    meters, value, std_dev = readings.meters, readings.table_value, readings.table_std
    at_bus = (meters.kind <= Kind.Q) & (meters.bus >= 0) & (meters.injector < 0)
    if at_bus.any():
        hint = "bus powers seem to count generation as positive: pandapower counts consumption"
        yield _Correction(f"{hint}, so change their sign", np.where(at_bus, -value, value), std_dev)

    if grid.shunt_power[meters.bus[at_bus]].any():
        vm = np.ones(grid.n_nodes)
        is_voltage = readings.kind == Kind.V
        vm[readings.place[is_voltage]] = readings.value[is_voltage]
        shunt = np.nan_to_num(grid.shunt_power * grid.by_bus(vm) ** 2)[meters.bus]
        included = np.where(meters.kind == Kind.P, shunt.real, shunt.imag)
        included = np.where(at_bus, included / grid.base_mva / meters.scale, 0.0)
        hint = "bus powers seem to include shunts, as res_bus does: subtract the shunts' power"
        yield _Correction(hint, value - included, std_dev)

    # Any flow can be turned round, if a bus with nothing on it may make up for that.
    options = (("zero_injection", "no_inj_bus"),) if grid.total_rating else ()
    for where, rows in _branch_ends(problem, posterior):
        hint = (
            f"the powers {where} seem to have the wrong sign: positive is into the branch at that "
            "end, so change their sign"
        )
        yield _Correction(hint, np.where(rows, -value, value), std_dev, options)


def _branch_ends(problem: Problem, posterior: Posterior | None) -> Iterator[tuple[str, Array]]:
    """Sets of rows whose sign may be reversed: the worst-fitted end, each kind of end, and all."""
    grid, readings, meters = problem.grid, problem.readings, problem.readings.meters
    on_branch = (meters.kind <= Kind.Q) & (meters.terminal >= 0) & (meters.bus < 0)
    worst, kinds = -1, []
    if posterior is not None and not posterior.fits():
        is_flow = (readings.kind <= Kind.Q) & (readings.place >= grid.n_nodes)
        worst = readings.terminal[np.argmax(np.abs(posterior.residual) * is_flow)]
    for table, sides in BRANCH_SIDES.items():
        for side in sides:
            terminal = grid.circuit.ends[table, side].terminal
            if (rows := on_branch & np.isin(meters.terminal, terminal)).any():
                kinds.append((f"on the {side} side of every {table}", rows))
            if worst >= grid.n_nodes and worst in terminal:
                position = np.flatnonzero(terminal == worst)[0] % len(grid.net[table])
                element = named(grid.net[table], position, table)
                yield (
                    f"on the {side} side of {table} {element}",
                    on_branch & (meters.terminal == worst),
                )
    yield from kinds
    if len(kinds) > 1:
        yield "on all branches", on_branch

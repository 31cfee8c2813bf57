"""Currents whose size alone is read. Their direction and power factor come from the net.

|I| = z holds on a circle of flows, and smoothness would pick any point of it that is cheap, such
as a purely reactive or a reversed flow. So the net's own flows give the start, and a weak term.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array
from cvxgsp.estimation.prior import Term
from cvxgsp.estimation.structure import Structure
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.operating_point import suggested_state
from cvxgsp.measurements.readings import Readings
from cvxgsp.measurements.table import Kind
from cvxgsp.solvers.subproblem import Affine

_PHASE_STD = 0.1  # rad; how far the angle between P and Q may stray from the net's own


def suggested_start(variables: Variables, readings: Readings) -> Array:
    """The net's own state, scaled so that its currents are about those that were read."""
    state = _usual_state(variables)
    rows = np.flatnonzero(readings.kind == Kind.I)
    own = variables.function_of(readings.kind[rows], readings.terminal[rows]).values(state)
    scale = np.clip(readings.value[rows].sum() / max(own.sum(), 1e-300), 0.01, 1.0)
    # Taps make a no-load state uneven, so on such a grid this is only roughly a scaling.
    return state if scale > 0.3 else variables.flat + scale * (state - variables.flat)


def _usual_state(variables: Variables) -> Array:
    if variables.is_known:
        return variables.flat.copy()
    return np.concatenate(suggested_state(variables.grid))


def power_factor_terms(
    variables: Variables, readings: Readings, structure: Structure
) -> list[Term]:
    rows = structure.lone_ammeters(0) if variables.is_ac else np.zeros(0, int)
    return [_PowerFactors(variables, readings, rows)] if len(rows) else []


class _PowerFactors(Term):
    """Q cos ψ − P sin ψ ≈ 0, where ψ is the angle of the net's own flow. Either direction fits."""

    def __init__(self, variables: Variables, readings: Readings, rows: Array) -> None:
        self._variables, count = variables, len(rows)
        self._function = variables.function_of(
            np.repeat([Kind.P, Kind.Q], count), np.tile(readings.terminal[rows], 2)
        )
        own = self._function.values(_usual_state(variables))
        phase = np.arctan2(own[count:], own[:count])
        std = np.hypot(_PHASE_STD * np.nan_to_num(readings.value[rows]), readings.std[rows])
        parts = [sp.diags_array(part / std) for part in (-np.sin(phase), np.cos(phase))]
        self._across = sp.hstack(parts, format="csr")

    def residual(self, x: Array) -> Array:
        return self._across @ self._function.values(self._variables.state(x))

    def linearise(self, x: Array) -> Affine:
        zeros = np.zeros(self._across.shape[1])
        jacobian, powers = self._function.linearise(self._variables.state(x), zeros, zeros + 1)
        return Affine(self._variables.widen(self._across @ jacobian), self._across @ powers)

"""The power of a bus with a delta element, as `res_bus_3ph` gives it.

That table counts the element's power between a and b under phase a, and so on. The state tells only
what each phase supplies. It cannot show a current that circulates in the delta, nor how a bus's
power divides among its elements, so the split that is nearest to the net's own powers is taken.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxgsp._arrays import Array, selection
from cvxgsp.grid.phases import PhaseGrid

_TO_NEXT = np.eye(3) - np.roll(np.eye(3), 1, axis=1)


class DeltaBuses(NamedTuple):
    """table = matrix @ supplied + offset, in complex MVA. The last axes are by bus and by phase.

    Attributes:
        buses: Positions in `grid.buses`.
        variance: What the split leaves open, if each power may be off by its whole rating.
    """

    buses: Array
    matrix: Array
    offset: Array
    variance: Array


def delta_buses(grid: PhaseGrid, phasors: Array) -> DeltaBuses:
    legs = grid.legs
    is_delta = legs.is_link.to_numpy(bool)
    buses = np.unique(legs.bus[is_delta]).astype(int).reshape(3, -1).T
    rated = legs.p_mw.to_numpy(float) + 1j * legs.q_mvar.to_numpy(float)
    at_bus = selection(legs.bus.to_numpy(), len(grid.buses)).T

    def summed(values: Array) -> list[Array]:
        return [(at_bus @ (values * own))[buses] for own in (~is_delta, is_delta)]

    wye, delta = summed(np.nan_to_num(rated) * legs.scaling.to_numpy(float))
    # A source takes whatever is left, and an element without a rating may draw anything.
    wye_variance, delta_variance = summed(np.nan_to_num(np.abs(rated) ** 2, nan=1e6) + 1e-18)
    delta_variance += 1e-6 * delta_variance.max(axis=-1, keepdims=True)
    wye_variance += 1e-10 * delta_variance.max(axis=-1, keepdims=True)

    voltage = phasors[..., grid.circuit.node_of_bus[buses]]
    on_phases = voltage[..., None] * _TO_NEXT.T / (voltage @ _TO_NEXT.T)[..., None, :]
    shared = on_phases * delta_variance[:, None]
    total = shared @ _adjoint(on_phases) + wye_variance[..., None] * np.eye(3)
    gain, moved = _adjoint(np.linalg.solve(total, shared)), np.eye(3) - on_phases
    expected = wye[..., None] + on_phases @ delta[..., None]
    left = moved @ (delta_variance[..., None] * np.eye(3) - gain @ shared) @ _adjoint(moved)
    return DeltaBuses(
        buses,
        np.eye(3) + moved @ gain,
        (moved @ (delta[..., None] - gain @ expected))[..., 0],
        np.abs(np.einsum("...ii->...i", left)),
    )


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)

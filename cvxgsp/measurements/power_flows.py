"""Many power flows of one grid, by the chord method on the estimator's own functions."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgsp._arrays import Array
from cvxgsp.grid.model import Grid
from cvxgsp.grid.operating_point import suggested_state
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.models import Model

_CELLS = 200_000  # variables × times in one block
_CHORD_STEPS, _NEWTON_STEPS, _SETTLED = 25, 15, 1e-8


def power_flows(
    grid: Grid, model: Model, drawn: Array, start: Array | None = None
) -> Iterator[Array]:
    """Blocks of states as columns, NaN where there is none.

    Args:
        drawn: P and Q in p.u., by kind, node and time. Where one is NaN, the angle or the
            magnitude stays as in `start`.
        start: By default the net's own power flow.
    """
    drawn = drawn.reshape(2 * grid.n_nodes, -1)
    start = np.concatenate(suggested_state(grid)) if start is None else start
    held = np.isnan(drawn[:, 0])
    held[grid.references.angle_node] = held[grid.n_nodes + grid.references.magnitude_node] = True
    source = grid.circuit.ends["xward", "internal"]
    held[grid.n_nodes + source.node[source.terminal >= 0]] = True
    free = np.flatnonzero(~held)
    kind = np.where(free < grid.n_nodes, Kind.P, Kind.Q)
    function = model.function(grid, kind, grid.port[free % grid.n_nodes], free)

    def solved(base: Array, wanted: Array, steps: int, anew: bool) -> Array:
        states, factor = np.repeat(base[:, None], wanted.shape[1], axis=1), None
        with suppress(RuntimeError), np.errstate(all="ignore"):
            for _ in range(steps):
                if anew or factor is None:
                    jacobian = function.linearise(states[:, 0], wanted[:, 0], np.ones(len(free)))[0]
                    factor = splu(sp.csc_array(jacobian))
                change = factor.solve(function.errors(states, wanted))
                states[free] -= change
                if (settled := np.abs(change).max(axis=0) < _SETTLED).all():
                    break
            return np.where(settled, states, np.nan)
        return states * np.nan

    middle = solved(start, drawn[free].mean(axis=1, keepdims=True), _NEWTON_STEPS, True)[:, 0]
    base, count = middle if np.isfinite(middle).all() else start, max(_CELLS // len(start), 1)
    for first in range(0, drawn.shape[1], count):
        wanted = drawn[free, first : first + count]
        states = solved(base, wanted, _CHORD_STEPS, False)
        for k in np.flatnonzero(np.isnan(states[0])):
            states[:, [k]] = solved(base, wanted[:, [k]], _NEWTON_STEPS, True)
        yield states

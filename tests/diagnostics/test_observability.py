import numpy as np
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    grid,
    per_unit_net,
    random_lines,
    random_readings,
    seeds,
)

import cvxgsp


@settings(max_examples=100)
@given(seeds, st.integers(3, 10), st.sampled_from([None, [0.1], [0.1, 0.2, -0.4]]))
def test_observability_agrees_with_dense_rank(seed, n_buses, reactances):
    rng = np.random.default_rng(seed)
    net = per_unit_net(random_lines(rng, n_buses, reactances))
    readings, h = random_readings(net, rng)
    found = cvxgsp.observability(net, readings)

    null = scipy.linalg.null_space(np.vstack([h, np.eye(n_buses)[0]]), rcond=1e-10)
    tied = np.abs(null[:, None] - null[None]).sum(axis=2) < 1e-8
    assert found.observable.tolist() == tied[0].tolist()
    assert {tuple(island) for island in found.islands} == {
        tuple(np.flatnonzero(row)) for row in tied
    }
    assert found.islands[0] == np.flatnonzero(tied[0]).tolist()

    def rank(rows):
        return np.linalg.matrix_rank(np.vstack([rows, np.eye(n_buses)[0]]), tol=1e-9)

    critical = [row for row in range(len(h)) if rank(np.delete(h, row, 0)) < rank(h)]
    assert found.critical.index.tolist() == critical


def test_ac_needs_reactive_readings_and_current_magnitudes_do_not_count():
    readings = cvxgsp.simulate(grid("case14"), kinds=["p", "i"])
    assert cvxgsp.observability(grid("case14"), readings, model="dc").observable.all()
    assert cvxgsp.observability(grid("case14"), readings).observable.sum() == 1


def test_observability_of_a_large_grid_with_injections_alone():
    compiled = grid("case9241pegase")
    readings = cvxgsp.simulate(compiled, model="dc", meters="injection")[1:]
    found = cvxgsp.observability(compiled, readings)
    assert found.observable.all()
    assert len(found.critical) == 9240
    assert not cvxgsp.observability(compiled, readings[1:]).observable.all()

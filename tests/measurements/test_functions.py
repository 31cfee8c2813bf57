import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support import random_net, seeds

import cvxgsp
from cvxgsp.measurements.ac import AcFunction
from cvxgsp.measurements.dc import DcFunction
from cvxgsp.measurements.kinds import Kind


@given(seeds, st.sampled_from(["ac", "dc"]))
def test_derivatives_match_finite_differences(seed, model):
    grid, rng = cvxgsp.Grid(random_net(seed)), np.random.default_rng(seed)
    n = grid.n_nodes
    kind = rng.choice(list(Kind) if model == "ac" else [Kind.P, Kind.VA], 60)
    terminal = np.where(
        kind >= Kind.V, rng.integers(n, size=60), rng.integers(len(grid.terminal_node), size=60)
    )
    state = grid.no_load_angle + rng.normal(0, 0.1, n)
    if model == "ac":
        state = np.append(state, rng.normal(1, 0.05, n))
    free = np.sort(rng.permutation(len(state))[2:])
    function = (AcFunction if model == "ac" else DcFunction)(grid, kind, terminal, free)

    values, weight = function.values(state), rng.uniform(0.5, 2, 60)
    jacobian = function.linearise(state, values, weight)[0].toarray()
    nudges = 1e-6 * np.eye(len(state))[:, free]
    ahead, behind = (function.errors(state[:, None] + s * nudges, values[:, None]) for s in (1, -1))
    scale = 1 + np.abs(jacobian).max(axis=1, keepdims=True)
    np.testing.assert_allclose(
        jacobian / scale, weight[:, None] * (ahead - behind) / 2e-6 / scale, atol=1e-6
    )

    cotangent = rng.normal(size=(60, 1))
    pulled = function.pull_back(state[:, None], weight[:, None] * cotangent)
    np.testing.assert_allclose(pulled, jacobian.T @ cotangent, atol=1e-9 * scale.max())

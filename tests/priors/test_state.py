import numpy as np
import pandas as pd
import pytest
from support import (
    assert_same_voltages,
    dense_dc,
    grid,
    per_unit_net,
    table,
)

import cvxgsp


def test_state_prior_is_the_papers_closed_form():
    net = per_unit_net([(0, 1, 0.0, 0.1), (1, 2, 0.0, 0.2), (2, 3, 0.0, 0.4)])
    mean, h = np.array([0, -0.1, -0.3, 0.2]), -dense_dc(net)[0][[2], 1:] / 0.5
    expected = np.linalg.solve(h.T @ h + 3 * np.eye(3), h[0] * 2.0 / 0.5 + 3 * mean[1:])
    readings = table([("p", "bus", 2, 2.0, 0.5, None)])
    for given in (mean, pd.DataFrame({"va_degree": np.degrees(mean)})[::-1]):
        result = cvxgsp.estimate(net, readings, model="dc", prior=cvxgsp.StatePrior(given, 3.0))
        np.testing.assert_allclose(np.radians(result.bus.va_degree[1:]), expected, atol=1e-8)


@pytest.mark.parametrize(("model", "mu"), [("dc", 0.1), ("ac", (0.1, 0.1))])
def test_smoothness_is_a_state_prior_of_precision_mu_l(readings118, model, mu):
    prior = cvxgsp.StatePrior(np.zeros(118), 0.1 * grid("case118").laplacian)
    as_prior = cvxgsp.estimate(
        grid("case118"), readings118, model=model, prior=prior, solver="direct"
    )
    assert_same_voltages(
        as_prior.bus, cvxgsp.estimate(grid("case118"), readings118, model=model, mu=mu).bus
    )


@pytest.mark.parametrize(
    ("mean", "precision", "message"),
    [
        (np.zeros(5), 1.0, "14 angles"),
        (np.zeros(14), np.ones(5), "size 5"),
        (np.zeros(14), -1, "positive"),
        (pd.DataFrame({"va_degree": np.zeros(13)}), 1.0, "bus 13"),
    ],
)
def test_bad_state_priors(mean, precision, message):
    readings = cvxgsp.simulate(grid("case14"), 3)
    with pytest.raises(cvxgsp.InputError, match=message):
        cvxgsp.estimate(grid("case14"), readings, prior=cvxgsp.StatePrior(mean, precision))

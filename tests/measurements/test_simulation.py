import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy import stats
from support import full_readings, grid, random_net, seeds

import cvxgsp

KEY = ["measurement_type", "element_type", "element", "side"]


@given(seeds)
def test_exact_readings_are_pandapowers_results(seed):
    net = random_net(seed)
    simulated = cvxgsp.simulate(net, kinds=["v", "p", "q", "i"], noise=False)
    both = simulated.merge(full_readings(net, currents=True), on=KEY)
    assert len(both) > 0.8 * len(simulated)
    np.testing.assert_allclose(both.value_x, both.value_y, atol=1e-6)


def test_noise_is_seeded_and_has_the_stated_deviation():
    options = {"std_dev": {"p": 3.0, "v": 0.01}}
    noisy = cvxgsp.simulate(grid("case118"), **options)
    pd.testing.assert_frame_equal(noisy, cvxgsp.simulate(grid("case118"), **options))
    assert noisy.groupby("measurement_type").std_dev.max().to_dict() == {"p": 3, "q": 3, "v": 0.01}
    errors = (noisy.value - cvxgsp.simulate(grid("case118"), noise=False).value) / noisy.std_dev
    assert stats.kstest(errors, "norm").pvalue > 1e-3


def test_a_count_meters_that_many_buses():
    readings = cvxgsp.simulate(grid("case118"), 48, model="dc", meters="injection")
    assert len(readings) == readings.element.nunique() == 48


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"buses": 15}, "only 14"),
        ({"buses": 0}, "whole number"),
        ({"buses": [99]}, "unknown bus 99"),
        ({"buses": []}, "empty"),
        ({"std_dev": 0}, "std_dev"),
        ({"model": "dc", "kinds": ["q"]}, "kinds"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(cvxgsp.InputError, match=message):
        cvxgsp.simulate(grid("case14"), **options)

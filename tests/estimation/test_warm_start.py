import numpy as np
import pytest
from hypothesis import given
from support import assert_same_voltages, case, grid, may_misfit, random_net, seeds

import cvxgsp
from cvxgsp import tolerances


@pytest.mark.parametrize("name", ["case118", "case300", "cigre"])
def test_exact_flows_start_at_the_power_flow(name):
    result = cvxgsp.estimate(grid(name), cvxgsp.simulate(grid(name), noise=False), mu=0)
    assert result.history.step.iloc[0] < 1e-3
    assert_same_voltages(result.bus, case(name).res_bus)


@given(seeds)
@may_misfit
def test_the_start_does_not_change_the_answer_even_with_a_wrong_flow(seed):
    compiled = cvxgsp.Grid(random_net(seed))
    readings = cvxgsp.simulate(compiled, seed=seed)
    row = np.random.default_rng(seed).choice(readings.index[readings.element_type == "line"])
    readings.loc[row, "value"] += 50 * readings.std_dev[row]
    warm = cvxgsp.estimate(compiled, readings, mu=0, solver="direct")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tolerances, "MOSTLY_READ", np.inf)
        flat = cvxgsp.estimate(compiled, readings, mu=0, solver="direct")
    assert_same_voltages(warm.bus, flat.bus)

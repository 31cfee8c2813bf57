import numpy as np
import pytest
from support import (
    case,
    grid,
    per_unit_net,
    table,
)

import cvxgsp


def test_bad_readings_are_named_worst_first_under_their_own_index():
    readings = cvxgsp.simulate(grid("case118"), 48).rename(lambda row: 1000 + row)
    ends = readings[readings.measurement_type.eq("p") & readings.element_type.eq("line")]
    backed_up = ends[ends.duplicated("element")].index
    readings.loc[backed_up[[2, 9]], "value"] += np.array([20, -40]) * readings.std_dev[backed_up[0]]
    suspects = cvxgsp.find_bad_data(grid("case118"), readings, alpha=1e-3)
    assert suspects.index.tolist() == backed_up[[9, 2]].tolist()
    assert suspects.tied_with.tolist() == [[], []]


def test_readings_that_only_check_each_other_are_tied():
    readings = table([("p", "bus", 1, 1.0, 0.01, None), ("p", "line", 0, 2.0, 0.01, "from")])
    suspects = cvxgsp.find_bad_data(per_unit_net([(0, 1, 0.0, 0.1)]), readings, model="dc", mu=0)
    assert suspects.normalized_residual.tolist() == [pytest.approx(100 / np.sqrt(2))]
    assert {*suspects.index, *suspects.tied_with.iloc[0]} == {0, 1}


def test_clean_data_raises_alarms_at_the_stated_rate():
    draws = (cvxgsp.simulate(grid("case118"), 48, model="dc", seed=seed) for seed in range(150))
    alarms = sum(
        len(cvxgsp.find_bad_data(grid("case118"), d, model="dc", alpha=0.2)) > 0 for d in draws
    )
    assert 15 <= alarms <= 45  # 30, give or take three deviations


GROSS = {
    "kW": lambda v: 1e3 * v,
    "W": lambda v: 1e6 * v,
    "zero": lambda v: 0.0,
    "fault": lambda v: -9999.0,
}


def with_gross_error(name, kind, mistake):
    readings = cvxgsp.simulate(grid(name), kinds=["v", "p", "q", "i"], std_dev=0.02)
    row = readings.value[readings.measurement_type == kind].abs().nlargest(4).index[-1]
    readings.loc[row, "value"] = GROSS[mistake](readings.value[row])
    return readings, row


@pytest.mark.parametrize("mistake", GROSS)
@pytest.mark.parametrize(("name", "kind"), [("case14", "p"), ("cigre", "v"), ("cigre", "i")])
def test_a_gross_error_is_named(name, kind, mistake):
    readings, row = with_gross_error(name, kind, mistake)
    assert cvxgsp.find_bad_data(grid(name), readings, alpha=1e-3).index.tolist() == [row]


@pytest.mark.parametrize("loss", ["huber", "l1"])
@pytest.mark.parametrize(("kind", "mistake"), [("p", "W"), ("v", "zero"), ("i", "fault")])
def test_robust_losses_survive_a_gross_error_and_say_so(kind, mistake, loss):
    readings, row = with_gross_error("case14", kind, mistake)
    with pytest.warns(UserWarning, match=f"rows? {row}"):
        result = cvxgsp.estimate(grid("case14"), readings, loss=loss)
    np.testing.assert_allclose(result.bus.vm_pu, case("case14").res_bus.vm_pu, atol=0.003)
    np.testing.assert_allclose(result.bus.va_degree, case("case14").res_bus.va_degree, atol=0.1)

import numpy as np
import pytest
from support import (
    case,
    other_hour,
)

import cvxgsp


def feeder():
    net = case("cigre")
    tap = {"pos": 0, "neutral": 0, "min": -9, "max": 9, "step_percent": 1.25, "side": "hv"}
    columns = {f"tap_{key}": value for key, value in tap.items()}
    net.trafo = net.trafo.assign(**columns, tap_changer_type="Ratio")
    return net


@pytest.mark.parametrize("forecast", [False, True])
@pytest.mark.parametrize(
    "change",
    [("trafo", 1, "tap_pos", -2), ("trafo", 0, "tap_pos", 3), ("switch", 4, "closed", True)],
)
def test_the_wrong_tap_or_switch_is_named_with_its_value(change, forecast):
    net, actual = feeder(), feeder()
    actual[change[0]].loc[change[1], change[2]] = change[3]
    actual = other_hour(actual, np.random.default_rng(0))
    readings = cvxgsp.simulate(actual, [0, 1, 3, 8, 12, 13], std_dev=0.01)
    prior = cvxgsp.LoadForecast(net) if forecast else None
    found = cvxgsp.find_model_errors(net, readings, prior=prior)
    assert found.columns.tolist() == ["element_type", "element", "column", "value", "fit"]
    assert tuple(found.iloc[0, :4]) == change
    assert found.fit.is_monotonic_increasing


def test_nothing_is_named_for_clean_readings_or_for_one_bad_meter():
    readings = cvxgsp.simulate(feeder(), std_dev=0.01)
    assert cvxgsp.find_model_errors(feeder(), readings).empty
    readings.loc[50, "value"] += 1.0
    assert cvxgsp.find_model_errors(feeder(), readings).empty

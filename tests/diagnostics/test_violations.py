import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import case, per_unit_net, table

import cvxgsp


def test_the_table_is_the_power_flows_violations_under_the_nets_own_limits():
    net = case("cigre")
    net.bus["min_vm_pu"] = np.where(net.bus.index < 8, 0.96, np.nan)
    net.line["max_loading_percent"] = np.where(net.line.index == 2, 20.0, 0.0)
    readings = cvxgsp.simulate(net, noise=False).assign(std_dev=1e-5)
    result = cvxgsp.estimate(net, readings, mu=0, solver="direct")
    for limits, low, high in (((), net.bus.min_vm_pu, 100), (((0.97, 1.1), 60), 0.97, 60)):
        found = result.violations(*limits).groupby("element_type").element.apply(set)
        on_lines = high if limits else net.line.max_loading_percent.replace(0, 100)
        assert found["bus"] == {*net.bus.index[net.res_bus.vm_pu < low]}
        assert found["line"] == {*net.line.index[net.res_line.loading_percent > on_lines]}
        assert found.get("trafo", set()) == {*net.trafo.index[net.res_trafo.loading_percent > high]}
    assert f"line 2 (Line 3-4) is loaded to {net.res_line.loading_percent[2]:.0f}%" in str(result)
    with pytest.raises(cvxgsp.InputError, match="the lowest first"):
        result.violations(vm_pu=(1.05, 0.95))


def test_probabilities_are_the_closed_form_and_the_negligible_are_left_out():
    net = per_unit_net([(0, 1, 0.0, 0.1)])  # whose line is rated √3 MW
    meter = table([("p", "line", 0, 0.0, 0.05 * 3**0.5, "from")])
    loadings = pd.Series([80, 95, 103, -120], ["night", "noon", "evening", "windy"])
    values = loadings.to_frame() / 100 * 3**0.5
    series = cvxgsp.estimate_series(net, meter, values, model="dc", mu=0)
    found = series.violations()
    assert found.time.tolist() == ["windy", "evening", "noon"]
    np.testing.assert_allclose(found.probability, norm.sf(100, [120, 103, 95], 5))
    single = cvxgsp.estimate(net, meter.assign(value=values.iloc[1, 0]), model="dc", mu=0)
    assert single.violations().iloc[0].tolist() == pytest.approx(found.iloc[2, :-1].tolist())
    assert "120% at windy" in str(series) and "1 more is possible" in str(series)
    assert series.violations(loading_percent=200).columns.equals(found.columns)


def test_a_vague_loading_is_only_possible_in_the_summary():
    net = per_unit_net([(0, 1, 0.0, 0.1)])
    meter = table([("p", "line", 0, 0.1 * 3**0.5, 5 * 3**0.5, "from")])
    result = cvxgsp.estimate(net, meter, model="dc", mu=0)
    assert result.violations().probability[0] > 0.8
    assert "1 is possible within the error bars; above all, line 0" in str(result)
    assert "loaded to 10 +/- 500%" in str(result)

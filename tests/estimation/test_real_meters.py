import warnings

import numpy as np
import pytest
from support import (
    case,
    grid,
    other_hour,
    table,
)

import cvxgsp


def ammeters(net, head):
    flows = net.res_line[net.line.in_service]
    rows = [("v", "bus", 0, net.res_bus.vm_pu[0], 0.002, None)]
    rows += [("i", "line", at, i, max(0.01 * i, 1e-4), "from") for at, i in flows.i_from_ka.items()]
    if head:
        rows += [("p", "line", 0, flows.p_from_mw[0], 0.02, "from")]
        rows += [("q", "line", 0, flows.q_from_mvar[0], 0.02, "from")]
    return table(rows)


@pytest.mark.filterwarnings("ignore:the direction")
@pytest.mark.parametrize("head", [False, True])
@pytest.mark.parametrize("name", ["cigre", "case33bw"])
def test_ammeters_give_the_flows_in_the_nets_own_direction(name, head):
    actual = other_hour(case(name), np.random.default_rng(0), level=0.9)
    result = cvxgsp.estimate(grid(name), ammeters(actual, head))
    assert result.fit < 5
    assert result.line.p_from_mw[0] == pytest.approx(actual.res_line.p_from_mw[0], rel=0.05)
    error = (result.bus.vm_pu - actual.res_bus.vm_pu).abs()
    assert (error < 3 * result.std.vm_pu).all()
    assert result.std.vm_pu.mean() < 10 * error.mean()  # these readings are exact


def test_ammeters_alone_leave_the_direction_open_and_say_so():
    with pytest.warns(UserWarning, match="direction of the flow is not determined"):
        cvxgsp.estimate(grid("cigre"), ammeters(case("cigre"), head=False))


def pmus(buses, offset, model="ac"):
    kinds = ["v", "va", "p", "q"] if model == "ac" else ["va", "p"]
    readings = cvxgsp.simulate(grid("case14"), buses, model=model, kinds=kinds, seed=1)
    is_angle = readings.measurement_type == "va"
    return readings.assign(value=readings.value.mask(is_angle, (readings.value + offset) % 360))


@pytest.mark.parametrize("model", ["ac", "dc"])
@pytest.mark.parametrize("buses", [None, [2, 3, 5, 6, 8]])
def test_a_clocks_offset_changes_nothing(buses, model):
    options = {"model": model, "angle_reference": "readings"}
    results = [
        cvxgsp.estimate(grid("case14"), pmus(buses, offset, model), **options)
        for offset in (0, 10, 185)
    ]
    flows = [result.line.p_from_mw for result in results]
    np.testing.assert_allclose(flows[1:], [flows[0]] * 2, atol=0.1)
    std = results[1].std_of("line", "p_from_mw")[0]
    assert abs(flows[1][0] - (156.9 if model == "ac" else 146.2)) < 3 * std < 50


def test_an_offset_is_warned_of_whether_or_not_a_reading_checks_it():
    with pytest.warns(UserWarning, match="no reading ties.*angle_reference"):
        cvxgsp.estimate(grid("case14"), pmus([2, 3, 5, 6, 8], 0))
    with pytest.warns(UserWarning, match="share an offset.*angle_reference"):
        cvxgsp.estimate(grid("case14"), pmus(None, 10))
    with warnings.catch_warnings(action="error"):
        cvxgsp.estimate(grid("case14"), pmus([2, 3, 5, 6, 8], 0), angle_reference="slack")


def test_dc_angles_may_be_written_from_0_to_360():
    plain = cvxgsp.simulate(grid("case14"), model="dc", kinds=["va", "p"], seed=1)
    found = [
        cvxgsp.estimate(grid("case14"), r, model="dc").line for r in (plain, pmus(None, 0, "dc"))
    ]
    np.testing.assert_allclose(found[0].p_from_mw, found[1].p_from_mw, atol=1e-4)

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.legend import Legend
from support import ROOT, case

import cvxgsp
from cvxgsp import plot

DATA = ROOT / "examples/data"
NOT_MATHS = r"$\nonsense$"  # matplotlib would fail to draw this as a formula


@pytest.fixture(autouse=True)
def close():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def net():
    net = case("cigre")
    net.trafo.loc[0, "name"] = NOT_MATHS
    return net


@pytest.fixture(scope="module")
def result(net):
    return cvxgsp.estimate(net, cvxgsp.simulate(net, noise=False), mu=0)


def limit_lines(ax):
    (drawn,) = [each for each in ax.collections if each.get_label().startswith("limit")]
    return drawn


def marks(ax, name):
    rings, outlines = (each for each in ax.collections if each.get_gid() == name)
    return rings.get_offsets(), outlines.get_segments()


def listed(ax):
    keys = [each for each in ax.artists if isinstance(each, Legend)]
    return [text.get_text() for key in keys for text in key.get_texts()]


def assert_apart(ax):
    ax.figure.canvas.draw()
    boxes = [label.get_bbox_patch().get_window_extent() for label in ax.texts]
    for key in (each for each in ax.artists if isinstance(each, Legend)):
        boxes.append(key.get_window_extent())
        assert boxes[-1].y0 >= ax.bbox.y0
        assert boxes[-1].x1 <= ax.figure.bbox.x1
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


@pytest.mark.parametrize("draw", [plot.voltage_profile, plot.feeder_profile])
def test_a_profile_shows_near_limits_and_only_names_far_ones(result, draw):
    near = draw(result, vm_pu=(0.92, 1.02))
    assert {segment[0, 1] for segment in limit_lines(near).get_segments()} == {0.92, 1.02}
    assert near.get_ylim()[0] < 0.92
    assert near.get_ylim()[1] > 1.02
    far = draw(result, vm_pu=(0.5, 1.5))
    assert np.ptp(far.get_ylim()) < 1.3 * np.ptp(result.bus.vm_pu)
    assert limit_lines(far).get_label() == "limits 0.5 and 1.5 (off the scale)"
    assert draw(result, vm_pu=(1.4, 1.9)).get_ylim()[1] > 1.4  # a broken limit always shows


def test_a_profile_has_each_bus_s_own_limit():
    net = case("cigre")
    net.bus["min_vm_pu"] = np.where(net.bus.index == 5, 0.97, 0.9)
    ax = plot.voltage_profile(cvxgsp.estimate(net, cvxgsp.simulate(net, noise=False), mu=0))
    assert [[4.5, 0.97], [5.5, 0.97]] in [each.tolist() for each in limit_lines(ax).get_segments()]
    (rings,) = [line for line in ax.lines if line.get_label() == "beyond a limit"]
    assert rings.get_xdata().tolist() == [5]


def test_the_map_marks_and_names_violations(net, result):
    ax = plot.network(net, violations=result.violations((0.95, 1.05), 90))
    places = ax.collections[1].get_offsets()
    rings, outlines = marks(ax, "beyond a limit")
    assert sorted(rings.tolist()) == sorted(places[net.res_bus.vm_pu < 0.95].tolist())
    np.testing.assert_allclose(outlines, [places[[0, 1]]])
    assert f"trafo 0 ({NOT_MATHS}): 94%" in [label.get_text() for label in ax.texts]
    assert_apart(ax)


def test_the_map_takes_no_violations_and_refuses_those_of_another_net(net, result):
    ax = plot.network(net, violations=result.violations((0.5, 1.5), 1000))
    assert not any(each.get_gid() for each in ax.collections)
    with pytest.raises(cvxgsp.InputError, match="bus 99, which the net lacks"):
        plot.network(net, violations=result.violations((0.95, 1.05)).assign(element=99))
    with pytest.raises(cvxgsp.InputError, match=r"result\.violations\(\)"):
        plot.network(net, violations=result.bus)


def test_lines_and_transformers_share_a_scale_that_is_not_the_voltages(net, result):
    loadings = {"lines": result.line.loading_percent, "trafos": result.trafo.loading_percent}
    ax = plot.network(net, result.bus.vm_pu, **loadings)
    lines, trafos, buses = (each for each in ax.collections if each.get_array() is not None)
    assert lines.norm is trafos.norm
    assert lines.get_clim() == (0, result.trafo.loading_percent.max())
    assert lines.cmap.name == trafos.cmap.name != buses.cmap.name
    bars = [bar.get_ylabel() for bar in ax.figure.axes[1:]]
    assert bars == ["line and trafo loading (%)", "voltage magnitude (p.u.)"]


def test_an_opendss_circuit_is_marked_by_name_and_phase():
    grid = cvxgsp.load_network(DATA / "village.dss", trusted=True)
    readings = cvxgsp.read_measurements(DATA / "village_readings.csv")
    result = cvxgsp.estimate(grid, readings, prior=cvxgsp.LoadForecast(grid))
    ax = plot.network(grid, violations=result.violations((0.96, 1.05), 60))
    texts = {label.get_text() for label in ax.texts}
    assert {"bus camp: 0.927 p.u. (phase c)", "line lane: 65% (phase c)"} <= texts
    assert_apart(ax)


def test_a_series_lists_its_violators_and_counts_those_that_do_not_fit(net):
    meters = cvxgsp.simulate(net, noise=False)
    times = pd.date_range("2026-01-12", periods=3, freq="D")
    series = cvxgsp.estimate_series(net, meters, pd.DataFrame([meters.value] * 3, times), mu=0)
    upper, lower = plot.series(series, (0.948, 1.05), 90)
    assert len(listed(upper)) == np.sum(net.res_bus.vm_pu < 0.948)
    assert listed(lower) == [f"trafo 0 ({NOT_MATHS}): 94%, 3\N{MULTIPLICATION SIGN}"]
    assert [label.get_text() for label in upper.texts] == [f"bus {net.res_bus.vm_pu.idxmin()}"]

    upper, lower = plot.series(series, (1.0, 1.01), 1)
    *shown, rest = listed(lower)
    loadings = np.append(net.res_line.loading_percent, net.res_trafo.loading_percent)
    assert rest == f"and {np.sum(loadings > 1) - len(shown)} more"
    assert sum(text.startswith("trafo") for text in shown) == 2
    assert_apart(upper)
    assert_apart(lower)
    assert not listed(plot.series(series, (0.5, 1.5), 200)[0])
    assert (
        len(marks(plot.network(net, violations=series.violations(None, 90)), "beyond a limit")[1])
        == 1
    )

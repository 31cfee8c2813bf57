import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import case, grid, random_net

import cvxgsp
from cvxgsp import plot


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    return cvxgsp.estimate(grid("case14"), cvxgsp.simulate(grid("case14"), [0, 3, 12]))


def test_voltage_profile_draws_the_estimate_and_its_band(result):
    given = plt.subplots()[1]
    assert plot.voltage_profile(result, truth=case("case14").res_bus, ax=given) is given
    assert "p.u." in given.get_ylabel()
    np.testing.assert_allclose(given.lines[0].get_ydata(), result.bus.vm_pu[result.observable])
    band = given.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((result.bus.vm_pu + 1.96 * result.std.vm_pu).max())


def test_convergence_draws_the_steps(result):
    np.testing.assert_allclose(plot.convergence(result).lines[0].get_ydata(), result.history.step)


def test_tradeoff_tangents_have_slope_minus_mu():
    sweep = cvxgsp.tradeoff(grid("case14"), cvxgsp.simulate(grid("case14"), 6), [0.1, 0.2, 0.3, 9])
    (x0, y0), (x1, y1) = plot.tradeoff(sweep).lines[1].get_xydata()
    assert (y1 - y0) / (x1 - x0) == pytest.approx(-sweep.mu[1])


def test_network_frames_the_meters(result):
    ax = plot.network(
        case("case14"), result.bus.vm_pu, meters=result.measurements, observable=result.observable
    )
    framed = next(dots for dots in ax.collections if dots.get_label() == "metered")
    assert len(framed.get_offsets()) == 3
    assert "p.u." in ax.figure.axes[1].get_ylabel()


@pytest.mark.parametrize("make", [lambda: random_net(5), lambda: case("case1354pegase")])
def test_networks_without_coordinates_get_a_layout(make):
    net = make()
    net.bus["geo"] = None
    places = np.ma.compress_rows(plot.network(net).collections[1].get_offsets())
    assert len(places) == net.res_bus.vm_pu.count()
    assert len(np.unique(places, axis=0)) >= len(places) - len(net.switch)


def test_spectrum_of_a_constant_is_one_line():
    _, right = plot.spectrum(grid("case14"), np.ones(14))
    heights = [segment[1, 1] for segment in right.collections[0].get_segments()]
    np.testing.assert_allclose(heights, [np.sqrt(14)] + [0] * 13, atol=1e-9)


def test_placement_figures():
    relaxed, greedy = (cvxgsp.place(grid("case14"), 4, method=m) for m in ("relaxed", "greedy"))
    ax = plot.weights(relaxed, greedy)
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], relaxed.weights)
    assert ax.lines[1].get_xdata().tolist() == sorted(greedy.buses)
    with pytest.raises(cvxgsp.InputError, match="no weights"):
        plot.weights(greedy)
    table = cvxgsp.compare_placements(grid("case14"), [2, 5], methods=["greedy"], time_limit=1e-9)
    np.testing.assert_allclose(
        plot.error_against_budget(table).lines[0].get_ydata(), table.a_optimal
    )


def test_methods_that_tie_stay_visible():
    table = cvxgsp.compare_placements(grid("case14"), [13, 14], time_limit=1e-9)
    lines = plot.error_against_budget(table, "rms").lines[:4]
    assert len({line.get_marker() for line in lines}) == 4
    assert {line.get_markerfacecolor() for line in lines} == {"none"}


def test_plans_side_by_side_tell_meters_apart_and_their_labels_do_not_collide():
    plans = [
        cvxgsp.place(grid("case57"), 12, existing=[0, 1, 2], method=method, polish=False)
        for method in ("e-design", "greedy")
    ]
    axes = plot.side_by_side(plans)
    axes[0].figure.canvas.draw()
    for ax in axes:
        counts = {dots.get_label(): len(dots.get_offsets()) for dots in ax.collections}
        assert (counts["existing meter"], counts["new meter"], len(ax.texts)) == (3, 12, 15)
        boxes = [label.get_bbox_patch().get_window_extent() for label in ax.texts]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_line_results_colour_the_lines_although_there_are_as_many_buses():
    net = case("cigre")
    loading = net.res_line.loading_percent
    for given in ({"values": loading}, {"lines": loading.to_numpy()}):
        coloured = [c for c in plot.network(net, **given).collections if c.get_array() is not None]
        assert [type(one).__name__ for one in coloured] == ["LineCollection"]
        np.testing.assert_allclose(coloured[0].get_array(), loading)
    with pytest.raises(cvxgsp.InputError, match=r"which net\.bus lacks"):
        plot.network(grid("case14"), case("case14").line.length_km)


def test_a_series_is_drawn_against_its_limits():
    net = case("cigre")
    meters = cvxgsp.simulate(net, noise=False)
    series = cvxgsp.estimate_series(net, meters, [meters.value] * 4, mu=0)
    upper, lower = plot.series(series, vm_pu=(0.96, 1.04), loading_percent=80)
    truth = net.res_bus.vm_pu.min(), net.res_trafo.loading_percent.max()
    for ax, name, true, limit in zip(
        (upper, lower),
        ("lowest voltage", "most loaded transformer"),
        truth,
        (0.96, 80),
        strict=True,
    ):
        at = [line.get_label() for line in ax.lines].index(name)
        np.testing.assert_allclose(ax.lines[at].get_ydata(), true, rtol=1e-5)
        np.testing.assert_allclose(ax.lines[at + 1].get_ydata(), limit)


def test_a_line_with_an_open_switch_still_points_at_its_bus():
    net = case("cigre")
    branches, dots = plot.network(net).collections[:2]
    gaps = branches.get_segments()[-3:]
    beyond = dots.get_offsets()[net.switch.bus[~net.switch.closed]]
    assert sorted(gap[1].tolist() for gap in gaps) == sorted(beyond.tolist())

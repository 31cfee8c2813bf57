"""Models that differ only in their units or their spelling, and the error bars of own losses."""

import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest
from support import Rows, case, grid, may_misfit, per_unit_net, table

import cvxgsp


@pytest.fixture(scope="module")
def chain():
    """Loads of a few kW, and a dead bus at the end."""
    net = per_unit_net([(0, 1, 0.1, 0.1), (1, 2, 0.1, 0.1), (2, 3, 0.1, 0.1)])
    pp.create_loads(net, [1, 2], [0.008, 0.006])
    net.line.loc[2, "in_service"] = False
    return cvxgsp.Grid(net)


READINGS = table([("p", "bus", bus, 0.008, 0.001, None) for bus in (1, 2)])


@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1.0, 1e6])
def test_the_unit_of_an_unknown_does_not_matter(chain, unit):
    x = cp.Variable()
    result = cvxgsp.estimate(
        chain,
        READINGS,
        model="dc",
        prior=Rows(lambda s: (x / unit - 0.006) / 0.001),
        constraints=lambda s: x == unit * s.p_mw[2],
    )
    assert result.bus.p_mw[2] == pytest.approx(0.007, rel=1e-4)
    assert result.value_of(x) / unit == pytest.approx(0.007, rel=1e-4)


@pytest.mark.parametrize("most", [1e6, 1e15])
def test_a_huge_limit_inside_a_cone_is_no_limit(chain, most):
    x = cp.Variable()

    def limits(s):
        return [cp.sum_squares(s.p_mw) <= most, s.line.loading_percent <= x, x <= most]

    result = cvxgsp.estimate(chain, READINGS, model="dc", mu=0, constraints=limits)
    np.testing.assert_allclose(result.bus.p_mw[[1, 2]], 0.008, rtol=1e-4)
    assert result.binding.empty


@may_misfit
def test_a_limit_with_much_room_still_binds(chain):
    result = cvxgsp.estimate(
        chain, READINGS, model="dc", mu=0, constraints=lambda s: 1e6 * s.p_mw[2] <= 7000
    )
    assert result.bus.p_mw[2] == pytest.approx(0.007, rel=1e-4)


def test_a_dead_bus_has_no_voltage_in_an_expression_either(chain):
    result = cvxgsp.estimate(chain, READINGS, model="dc")
    for ask in (result.value_of, result.std_of, lambda what: result.range_of(what).low):
        assert np.isnan(ask(lambda s: s.va_degree)).tolist() == [False, False, False, True]


def test_the_ac_loop_starts_outside_the_domain_of_a_penalty(chain):
    def barrier(s):
        return cp.inv_pos(1000 * s.p_mw[2])

    result = cvxgsp.estimate(chain, READINGS, penalty=barrier)
    kilowatts = max(np.roots([2, -16, 0, -1]).real)  # where (p − 8)² + 1/p is level
    assert 1000 * result.bus.p_mw[2] == pytest.approx(kilowatts, rel=1e-3)
    assert result.value_of(lambda s: cp.transforms.indicator([s.p_mw[2] >= 0])) == 0


def test_limits_that_repeat_the_zero_injections_leave_the_error_bars_alone():
    net = per_unit_net([(bus, bus + 1, 1e-3, 1e-3) for bus in range(300)])
    pp.create_loads(net, [100, 200, 300], 0.01, 0.003)
    readings = cvxgsp.simulate(net, [0, 300], noise=False)
    options = {"constraints": cvxgsp.within_ratings(net, 2), "prior": cvxgsp.LoadForecast(net)}
    result = cvxgsp.estimate(net, readings, **options)
    assert len(result._posterior.linearised.balances.offset) == 2 * 297
    assert np.isfinite(result.std_of("line", "p_from_mw")).all()


@pytest.fixture(scope="module")
def full():
    return cvxgsp.simulate(case("case14"), model="dc", noise=False)


def angle_bars(readings, **options):
    result = cvxgsp.estimate(grid("case14"), readings, model="dc", mu=0, **options)
    return result.std.va_degree[1:]


def test_error_bars_count_a_reading_as_far_as_the_loss_uses_it(full):
    some = angle_bars(full, loss=lambda z: cp.sum_squares(z[:14]))
    np.testing.assert_allclose(some, angle_bars(full[:14]), rtol=1e-3)
    # The median's variance is π/2 times the mean's.
    absolute = angle_bars(full, loss=cp.norm1)
    np.testing.assert_allclose(absolute, angle_bars(full) * np.sqrt(np.pi / 2), rtol=0.02)
    with pytest.warns(UserWarning, match="no sum of one term for each reading"):
        angle_bars(full, loss=cp.norm_inf)


@may_misfit
def test_sparse_outliers_have_the_same_error_bars_however_they_are_written(full):
    readings = full.assign(value=full.value + 30 * full.std_dev * (full.index == 30))
    outlier = cp.Variable(len(full))
    up, down = (cp.Variable(len(full), nonneg=True) for _ in range(2))
    expected = angle_bars(full.drop(30))
    for options in (
        {"loss": lambda z: cp.sum_squares(z - outlier), "penalty": lambda _: 6 * cp.norm1(outlier)},
        {"loss": lambda z: cp.sum_squares(z - up + down) + 6 * cp.sum(up + down)},
    ):
        np.testing.assert_allclose(angle_bars(readings, **options), expected, rtol=0.25)

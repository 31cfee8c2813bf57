import warnings

import numpy as np
import pandapower as pp
import pytest
from support import (
    case,
    grid,
    may_misfit,
    per_unit_net,
    solve,
    table,
)

import cvxgsp


def test_forecast_is_the_gaussian_posterior():
    net = per_unit_net([(0, 1, 0.0, 0.01), (1, 2, 0.0, 0.02), (2, 3, 0.0, 0.01)])
    pp.create_loads(net, [1, 3], [1.0, 3.0])
    forecast = cvxgsp.LoadForecast(net, factors=(0.5, 0.2), deviation=0.1)
    result = cvxgsp.estimate(
        net, table([("p", "line", 0, 3.0, 0.1, "from")]), model="dc", prior=forecast
    )
    rated = np.array([1.0, 3.0])
    covariance = 0.2**2 * np.outer(rated, rated) + np.diag((0.1 * rated) ** 2)
    # The slack's own vague row is a second reading of the total: 0, give or take all ratings.
    precision = np.array([0.1, 4.0]) ** -2
    total, variance = precision @ [3.0, 0.0] / precision.sum(), 1 / precision.sum()
    expected = 0.5 * rated + covariance.sum(axis=1) / (covariance.sum() + variance) * (total - 2.0)
    np.testing.assert_allclose(result.bus.p_mw[1:], [expected[0], 0, expected[1]], atol=1e-6)


def feeder_at(scaling, seed=0, spread=0.05):
    rated, actual = case("case33bw"), case("case33bw")
    rated.load["type"] = np.where(rated.load.bus < 18, "town", None)
    noise = np.random.default_rng(seed).normal(0, spread, len(actual.load))
    actual.load["scaling"] = np.where(rated.load.bus < 18, *scaling) + noise
    return rated, solve(actual), cvxgsp.simulate(actual, [0, 2, 5, 12, 29], seed=seed)


@pytest.mark.parametrize("model", ["ac", "dc"])
@may_misfit
def test_forecast_finds_the_factors_and_beats_smoothness(model):
    rated, actual, readings = feeder_at((0.4, 0.8))
    result = cvxgsp.estimate(rated, readings, model=model, prior=cvxgsp.LoadForecast(rated))
    assert result.factors.factor.to_dict() == pytest.approx(
        {"load:town": 0.4, "load": 0.8}, abs=0.07
    )
    smooth = cvxgsp.estimate(rated, readings, model=model)
    errors = [(r.line.p_from_mw - actual.res_line.p_from_mw).std() for r in (result, smooth)]
    assert errors[0] < 0.3 * errors[1]


def test_deviations_follow_the_data_unless_given():
    for spread in (0.01, 0.3):
        rated, actual, _ = feeder_at((0.6, 0.6), spread=spread)
        readings = cvxgsp.simulate(actual, std_dev=1e-4)
        forecast = cvxgsp.LoadForecast(rated, deviation={"load:town": 0.07})
        factors = cvxgsp.estimate(rated, readings, prior=forecast, solver="direct").factors
        assert factors.deviation["load:town"] == pytest.approx(0.07)
        # With every load read, it is their sample variance, pooled with four draws of 0.1² / 2.
        scaling = actual.load.scaling[rated.load.type.isna()]
        pooled = (scaling.var() * (len(scaling) - 1) + 4 * 0.1**2 / 2) / (len(scaling) + 3)
        assert factors.deviation["load"] == pytest.approx(pooled**0.5, rel=0.1)


def test_what_the_meters_see_widens_the_guess_for_what_they_do_not():
    def factors(level, **options):
        net = per_unit_net([(0, bus, 0.0, 0.01) for bus in range(1, 7)])
        pp.create_sgens(net, range(1, 7), 1.0, type=[*"abcdef"])
        readings = table([("p", "bus", bus, -level, 1e-3, None) for bus in range(1, 6)])
        prior = cvxgsp.LoadForecast(net, **options)
        return cvxgsp.estimate(net, readings, model="dc", prior=prior).factors

    usual, high = factors(0.3), factors(1.0)
    assert usual.factor_std["sgen:f"] == pytest.approx(0.3, rel=0.01)
    assert high.factor_std["sgen:f"] > 0.55
    assert factors(1.0, factors=(0.3, 0.3)).factor_std["sgen:f"] == pytest.approx(0.3, rel=0.01)
    assert usual.deviation["sgen:a"] == pytest.approx(0.1, rel=0.02)
    assert high.deviation["sgen:a"] == pytest.approx(0.2 * high.factor["sgen:a"], rel=0.05)


def test_wrong_ratings_are_named_where_the_readings_show_them():
    rated, _, readings = feeder_at((0.6, 0.6))
    assert "ratings" not in str(
        cvxgsp.estimate(rated, readings, prior=cvxgsp.LoadForecast(rated), solver="direct")
    )
    rated.load["p_mw"] *= np.where(rated.load.index % 2, 3, 1 / 3)
    with pytest.warns(UserWarning, match="far from proportional to their ratings"):
        cvxgsp.estimate(rated, readings, prior=cvxgsp.LoadForecast(rated), solver="direct")


def test_forecast_together_with_a_bound():
    rated, _, readings = feeder_at((0.4, 0.8))
    forecast = cvxgsp.LoadForecast(rated)
    epsilon = 0.9 * np.array(cvxgsp.estimate(rated, readings, prior=forecast).energy)
    result = cvxgsp.estimate(rated, readings, prior=forecast, epsilon=epsilon)
    assert result.active == (True, True)
    assert result.energy == pytest.approx(tuple(epsilon), rel=1e-5)


@pytest.mark.parametrize("name", ["lv_schutterwald", "example_multivoltage", "case118"])
def test_forecast_on_real_networks(name):
    readings = cvxgsp.simulate(grid(name), 30)
    result = cvxgsp.estimate(grid(name), readings, prior=cvxgsp.LoadForecast(grid(name)))
    error = (result.bus.vm_pu - case(name).res_bus.vm_pu).abs()
    assert (error <= 3 * result.std.vm_pu + 1e-9).mean() > 0.95
    assert error.mean() > 0.05 * result.std.vm_pu.mean()  # the prior holds these very loads


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda net: cvxgsp.LoadForecast(net, factors={"wind": 1}), "unknown group wind"),
        (lambda net: cvxgsp.LoadForecast(net, factors="high"), "neither a number"),
        (lambda net: cvxgsp.LoadForecast(net, deviation=0), "deviation must"),
        (lambda net: cvxgsp.LoadForecast(net, groups="kind"), "column 'kind'"),
        (lambda net: cvxgsp.LoadForecast(per_unit_net([(0, 1, 0.1, 0.1)])), "no load"),
    ],
)
def test_bad_priors(prior, message):
    with pytest.raises(cvxgsp.InputError, match=message):
        cvxgsp.estimate(
            grid("case14"), cvxgsp.simulate(grid("case14"), 3), prior=prior(case("case14"))
        )


def test_the_forecast_solves_a_large_stiff_grid():
    grid = cvxgsp.Grid(cvxgsp.load_network("case2869pegase"))
    readings = cvxgsp.simulate(grid, 1147)
    result = cvxgsp.estimate(grid, readings, prior=cvxgsp.LoadForecast(grid), solver="direct")
    assert result.plausible and len(result.history) < 10
    assert result.factors.factor["load"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("factor", "message"), [(-1, "negative p_mw"), (1000, "divide them by")])
def test_ratings_in_another_unit_or_sign_are_named(factor, message):
    net = case("cigre")
    net.load[["p_mw", "q_mvar"]] *= factor
    with pytest.warns(UserWarning, match=message):
        cvxgsp.LoadForecast(net)


def test_error_bars_do_not_repeat_the_warning_on_ratings_that_the_user_never_used():
    net = case("cigre")
    readings = cvxgsp.simulate(net, 8)
    net.load["p_mw"] *= -1
    result = cvxgsp.estimate(net, readings)
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert result.std.vm_pu.gt(0).all()
    with pytest.warns(UserWarning, match="negative p_mw"):
        cvxgsp.LoadForecast(net)

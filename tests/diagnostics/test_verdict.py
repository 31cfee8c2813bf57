import copy

import numpy as np
import pandapower as pp
import pytest
from scipy.stats import chi2
from support import (
    case,
    grid,
    may_misfit,
    per_unit_net,
    table,
)

import cvxgsp


def test_idle_loads_warn_of_the_default_and_are_only_noted_for_a_stated_mu():
    net = case("create_cigre_network_lv")
    readings = cvxgsp.simulate(net, net.trafo.lv_bus, std_dev=0.002)
    with pytest.warns(UserWarning, match="at about zero.*--forecast"):
        default = cvxgsp.estimate(net, readings)
    assert not default.plausible
    stated = cvxgsp.estimate(net, readings, mu=default.mu)
    assert stated.plausible
    assert "at about zero" in str(stated)
    assert cvxgsp.estimate(net, readings, prior=cvxgsp.LoadForecast(net)).plausible


@pytest.mark.filterwarnings("ignore:the net has unbalanced")
def test_an_epsilon_so_large_that_it_fits_noise_is_named():
    compiled = grid("ieee_european_lv_asymmetric")
    readings = cvxgsp.simulate(compiled, 272)
    epsilon = 10 * np.array(cvxgsp.smoothness(compiled))
    with pytest.warns(UserWarning, match="epsilon is much too large"):
        assert not cvxgsp.estimate(compiled, readings, epsilon=epsilon, solver="direct").plausible


def test_a_real_overload_is_plausible():
    actual = case("cigre")
    rated = copy.deepcopy(actual)
    rated.load[["p_mw", "q_mvar"]] *= 0.2
    epsilon = 1.2 * np.array(cvxgsp.smoothness(actual))
    assert cvxgsp.estimate(rated, cvxgsp.simulate(actual, std_dev=0.01), epsilon=epsilon).plausible


def test_a_poor_fit_warns_once_and_names_the_row():
    readings = cvxgsp.simulate(grid("case14"))
    readings.loc[40, "value"] += 40 * readings.std_dev[40]
    with pytest.warns(
        UserWarning, match=r"in row 40.*, at bus 12 \(named .*find_bad_data"
    ) as caught:
        assert not cvxgsp.estimate(grid("case14"), readings).plausible
    assert len(caught) == 1


def test_a_balanced_estimate_of_unbalanced_loads_warns():
    net = case("cigre")
    pp.create_asymmetric_load(net, 5, p_a_mw=3.0)
    with pytest.warns(UserWarning, match="unbalanced loads"):
        cvxgsp.estimate(net, cvxgsp.simulate(net))


@may_misfit
def test_the_summary_counts_buses_that_are_known_relative_to_each_other():
    readings = cvxgsp.simulate(grid("case33bw"), range(3, 33))
    assert "but 27 relative to each other" in str(cvxgsp.estimate(grid("case33bw"), readings))


@may_misfit
@pytest.mark.parametrize("share", [0.98, 1.02])
def test_the_fit_is_tested_at_one_in_a_thousand_with_its_true_degrees_of_freedom(share):
    # Two meters read each of 4 lines, and smoothness fills in 8 more: 4 degrees of freedom.
    net = per_unit_net([(0, bus, 0.0, 0.1) for bus in range(1, 13)])
    miss = 0.01 * np.sqrt(share * chi2.isf(1e-3, 4) / 8)
    rows = [("p", "line", k, 0.5 + way * miss, 0.01, "from") for k in range(4) for way in (1, -1)]
    options = {"model": "dc", "mu": 1e-3}
    assert cvxgsp.estimate(net, table(rows), **options).plausible == (share < 1)
    values = np.tile(table(rows).value, (5, 1))
    series = cvxgsp.estimate_series(net, table(rows), values, **options)
    assert series.status.plausible.tolist() == [share < 1] * 5


def test_one_bus_off_its_level_is_named_and_the_units_are_not_blamed():
    net = case("case14")
    pp.create_bus(net, 20, index=77)
    pp.create_transformer_from_parameters(net, 3, 77, 25, net.bus.vn_kv[3], 10.5, 0.3, 11, 0, 0)
    pp.create_load(net, 77, 2)
    with pytest.warns(UserWarning, match=r"at bus 77 .* 0\.5\d+ p.u.; check vn_kv"):
        cvxgsp.estimate(net, cvxgsp.simulate(net, noise=False), prior=cvxgsp.LoadForecast(net))


@may_misfit
@pytest.mark.filterwarnings("ignore:the net has unbalanced")
def test_clean_readings_are_not_blamed_where_smoothness_holds_a_long_feeder_back():
    compiled, chances = grid("ieee_european_lv_asymmetric"), []
    for seed in range(4):
        readings = cvxgsp.simulate(compiled, 90, seed=seed)
        clean = cvxgsp.estimate(compiled, readings, solver="direct")
        chances.append(chi2.sf(clean.fit, clean._posterior.freedom))
        assert "too large for noise" not in str(clean)
    assert min(chances) < 1e-3
    voltmeter = readings.index[readings.measurement_type == "v"][0]
    readings.loc[voltmeter, "value"] += 14 * readings.std_dev[voltmeter]
    assert "too large for noise" in str(cvxgsp.estimate(compiled, readings, solver="direct"))


@pytest.mark.parametrize("forecast", [False, True])
def test_a_current_that_circulates_between_parallel_transformers_is_implausible(forecast):
    net = pp.create_empty_network()
    source, head, end = pp.create_buses(net, 3, 12.47)
    pp.create_ext_grid(net, source)
    for boost in (1.05, 1.03125, 1.05625):
        high, low = 12.47, 12.47 * boost
        pp.create_transformer_from_parameters(net, source, head, 2, high, low, 0.01, 0.015, 0, 0)
    pp.create_line_from_parameters(net, head, end, 2, 0.2, 0.4, 0, 0.4)
    pp.create_load(net, end, 2.0, 0.6)
    options = {"prior": cvxgsp.LoadForecast(net)} if forecast else {"mu": 0}
    with pytest.warns(UserWarning, match=r"bus 0, 1 is loaded to \d{4,}%.*in parallel"):
        assert not cvxgsp.estimate(net, cvxgsp.simulate(net), **options).plausible


def test_a_rating_that_the_nets_own_loads_dwarf_gets_a_warning():
    net = case("cigre")
    net.line.loc[0, "max_i_ka"] = 0.001
    with pytest.warns(UserWarning, match="bus 1, 2 is loaded to.*check max_i_ka"):
        cvxgsp.estimate(net, cvxgsp.simulate(net))

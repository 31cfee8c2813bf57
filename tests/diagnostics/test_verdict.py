import copy

import numpy as np
import pandapower as pp
import pytest
from support import (
    case,
    grid,
    may_misfit,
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
    with pytest.warns(UserWarning, match="in row 40.*find_bad_data") as caught:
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

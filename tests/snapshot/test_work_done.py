"""How many solves a call makes. Printing makes none, and the reference is made at most once."""

import pickle
import sys
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from support import case, grid, may_misfit

import cvxgsp
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.placement import covariance
from cvxgsp.solvers.least_squares import LeastSquares


@pytest.fixture
def counts(monkeypatch):
    counted = Counter()

    def count(owner, method, name):
        original = getattr(owner, method)

        def counting(*arguments, **options):
            counted[name] += 1
            return original(*arguments, **options)

        monkeypatch.setattr(owner, method, counting)

    count(Estimator, "solve", "estimates")
    count(LeastSquares, "use", "linear systems")
    count(cp.Problem, "solve", "cone programs")
    count(covariance.Dense, "__init__", "covariances")
    return counted


def readings():
    return cvxgsp.simulate(grid("cigre"), [1, 8, 12])


@may_misfit
@pytest.mark.parametrize("kind", ["default", "forecast", "limits", "bound", "bad reading"])
def test_printing_an_estimate_solves_nothing(counts, kind):
    table = readings()
    table.loc[4, "value"] += (kind == "bad reading") * 50 * table.std_dev[4]
    options = {
        "forecast": {"prior": cvxgsp.LoadForecast(grid("cigre"))},
        "limits": {"constraints": cvxgsp.within_ratings(grid("cigre"), 1.1)},
        "bound": {"epsilon": 2 * cvxgsp.smoothness(grid("cigre"))},
    }
    result = cvxgsp.estimate(grid("cigre"), table, **options.get(kind, {}))
    counts.clear()
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert not counts


def test_the_summary_gains_probabilities_once_the_error_bars_are_known(counts):
    net = case("cigre")
    net.trafo["max_loading_percent"] = [90.0, 100.0]
    result = cvxgsp.estimate(net, readings())
    series = cvxgsp.estimate_series(net, readings(), [readings().value] * 2)
    for one in (result, series):
        counts.clear()
        assert f"loaded to {net.res_trafo.loading_percent[0]:.0f}%" in str(one)
        assert "(limit 90%)" in str(one)
        assert not counts
        one.violations()
        counts.clear()
        assert "(limit 90%, probability 1.00)" in str(one)
        assert not counts


def test_printing_a_greedy_plan_solves_nothing_and_shows_a_bound_once_it_is_known(counts):
    prior = cvxgsp.LoadForecast(grid("cigre"))
    plan = cvxgsp.place(grid("cigre"), 2, model="ac", prior=prior, method="greedy")
    counts.clear()
    assert "not sought yet" in str(plan)
    assert not counts
    assert f"{plan.lower_bound:.5g}, so" in str(plan)


@may_misfit
def test_one_reference_serves_the_check_of_a_slack_bound_and_the_error_bars(counts):
    feeders = grid("mv_oberrhein")
    table = cvxgsp.simulate(feeders, 25, seed=1)
    result = cvxgsp.estimate(feeders, table, epsilon=3 * cvxgsp.smoothness(feeders))
    assert counts["estimates"] == 2
    result.violations()
    assert counts["estimates"] == 2


def test_least_squares_in_ac_need_one_cone_program(counts):
    result = cvxgsp.estimate(grid("cigre"), readings(), mu=(100, 100))
    assert counts["cone programs"] == 1 < len(result.history)
    assert result.problem.status == "optimal"
    assert "drops" in result.problem.format_labeled()


def test_the_error_bars_of_a_series_solve_no_snapshot_again(counts):
    prior = cvxgsp.LoadForecast(grid("cigre"))
    values = np.outer([1.0, 0.9, 0.8], readings().value)
    values[:, readings().measurement_type == "v"] = np.nan
    series = cvxgsp.estimate_series(grid("cigre"), readings(), values, prior=prior, loss="huber")
    counts.clear()
    assert np.isfinite(series.std_of("line", "p_from_mw")).all(axis=None)
    assert counts["estimates"] == counts["cone programs"] == 0


def test_threads_leave_the_warning_filters_as_they_were():
    net = case("cigre")
    table = readings()
    expected = cvxgsp.estimate(net, table).bus.vm_pu
    before = list(warnings.filters)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(lambda _: cvxgsp.estimate(net, table), range(8)))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before
    for result in results:
        np.testing.assert_allclose(result.bus.vm_pu, expected, atol=1e-9)

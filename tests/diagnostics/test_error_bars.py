import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from support import (
    case,
    dense_dc,
    grid,
    may_misfit,
    other_hour,
    per_unit_net,
    random_lines,
    random_readings,
    seeds,
)

import cvxgsp
from cvxgsp.diagnostics.review import Review
from cvxgsp.solvers import covariance


@pytest.mark.parametrize(
    "limits", [(400, 0), (0, 10**6), (0, 0)], ids=["dense", "solves", "sparse"]
)
@given(seeds)
def test_std_is_the_diagonal_of_the_dense_covariance(limits, seed):
    rng = np.random.default_rng(seed)
    net = per_unit_net(random_lines(rng, 12))
    readings, h = random_readings(net, rng)
    laplacian = dense_dc(net)[0]
    empty = sorted(set(range(9, 12)) - set(readings.element[readings.element_type == "bus"]))
    basis = scipy.linalg.null_space(np.vstack([np.eye(12)[0], laplacian[empty]]))
    dense = basis @ np.linalg.inv(basis.T @ (h.T @ h + 2 * laplacian) @ basis) @ basis.T
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(covariance, "_DENSE", limits[0])
        patch.setattr(covariance, "_SMALL", limits[1])
        std = cvxgsp.estimate(net, readings, model="dc", mu=2, zero_injection=empty).std
    np.testing.assert_allclose(
        np.radians(std.va_degree) ** 2, dense.diagonal(), rtol=1e-3, atol=1e-9
    )


@pytest.mark.parametrize("name", ["create_cigre_network_lv", "example_multivoltage"])
def test_dense_factors_agree_with_refined_solves_on_stiff_grids(name, monkeypatch):
    readings = cvxgsp.simulate(grid(name), 8, noise=False)
    readings.loc[readings.index[readings.measurement_type == "p"][::3], "std_dev"] *= 1e-4
    prior, found = cvxgsp.LoadForecast(grid(name), deviation=0.2), []
    monkeypatch.setattr(covariance, "_SMALL", 10**9)
    for most in (10**4, 0):
        monkeypatch.setattr(covariance, "_DENSE", most)
        result = cvxgsp.estimate(grid(name), readings, prior=prior, solver="direct")
        found.append(result.std_of("line", "p_from_mw"))
    np.testing.assert_allclose(*found, rtol=1e-3, atol=1e-5 * found[0].max())


def test_std_predicts_the_scatter_of_ac_estimates():
    results = [
        cvxgsp.estimate(
            grid("case14"), cvxgsp.simulate(grid("case14"), seed=seed), mu=0, solver="direct"
        )
        for seed in range(200)
    ]
    for column in ("vm_pu", "va_degree"):
        scatter = np.std([result.bus[column] for result in results], axis=0)
        np.testing.assert_allclose(scatter, results[0].std[column], rtol=0.2, atol=1e-12)


def test_a_slack_bound_takes_its_error_bars_from_the_evidence(readings118, monkeypatch):
    monkeypatch.setattr(Review, "reference", None)
    net = case("case118")
    slack, tuned = (cvxgsp.estimate(net, readings118, model="dc", epsilon=e) for e in (20, None))
    at_that_mu = cvxgsp.estimate(net, readings118, model="dc", mu=tuned.mu).std.va_degree
    np.testing.assert_allclose(slack.std.va_degree, at_that_mu, rtol=1e-6)


@may_misfit  # as one draw in 1,000 does
@pytest.mark.parametrize("model", ["ac", "dc"])
def test_every_columns_deviation_predicts_its_scatter(model):
    compiled = grid("example_multivoltage")
    results = [
        cvxgsp.estimate(compiled, readings, model=model, mu=0, solver="direct")
        for readings in (
            cvxgsp.simulate(compiled, model=model, seed=s, std_dev=1e-4) for s in range(120)
        )
    ]
    for element in ("line", "trafo", "trafo3w", "impedance", "shunt"):
        tables = [getattr(result, element) for result in results]
        for column in tables[0]:
            scatter = np.std([found[column] for found in tables], axis=0)
            ratio = (scatter / results[0].std_of(element, column))[scatter > 1e-8]
            # A size that is about zero, such as an idle line's current, scatters on one side only.
            is_size = column.startswith(("i_", "loading", "pl_", "ql_"))
            assert ratio.between(0.4 if is_size else 0.7, 1.3).all(), (element, column)


@may_misfit
@pytest.mark.parametrize("forecast", [False, True])
@pytest.mark.parametrize("name", ["GBreducednetwork", "case39", "create_cigre_network_lv"])
def test_intervals_hold_at_other_hours(name, forecast):
    rng, scores = np.random.default_rng(0), []
    prior = cvxgsp.LoadForecast(grid(name)) if forecast else None
    for _ in range(8):
        actual = other_hour(case(name), rng, level=0.8)
        readings = cvxgsp.simulate(actual, len(actual.bus) // 4, seed=rng)
        result = cvxgsp.estimate(grid(name), readings, prior=prior, solver="direct")
        for element, column in (("bus", "va_degree"), ("line", "p_from_mw")):
            error = getattr(result, element)[column] - actual[f"res_{element}"][column]
            scores += (error.abs() / (result.std_of(element, column) + 1e-9)).tolist()
    assert np.mean(np.array(scores) <= 1.96) >= 0.88
    assert np.mean(np.array(scores) <= 0.25) <= 0.6  # honest bars hold 20% there, huge ones all


def test_std_of_names_the_columns_that_there_are():
    result = cvxgsp.estimate(grid("case14"), cvxgsp.simulate(grid("case14")))
    with pytest.raises(cvxgsp.InputError, match="loading_percent"):
        result.std_of("line", "loading")
    with pytest.raises(cvxgsp.InputError, match="trafo3w"):
        result.std_of("lines", "i_ka")

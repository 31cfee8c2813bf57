"""Users' own penalties, priors and constraints, against models written without cvxgsp."""

import pickle

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import given, settings
from scipy.optimize import minimize
from support import (
    Rows,
    assert_same_voltages,
    case,
    dense_dc,
    full_readings,
    grid,
    may_misfit,
    per_unit_net,
    random_dc_problem,
    random_net,
    seeds,
    solve,
    table,
)

import cvxgsp


def total_variation(state):
    return 3 * cp.norm1(state.line.p_from_mw)


@settings(max_examples=4)
@given(seeds)
def test_the_state_has_the_columns_of_the_power_flow(seed):
    net = random_net(seed)
    net.user_pf_options["trafo_loading"] = ["current", "power"][seed % 2]
    solve(net)
    form = cvxgsp.formulate(net, full_readings(net), model="ac", mu=0, at=net.res_bus)
    (step,) = form.problem.variables()
    step.value = np.zeros(step.size)
    for name in ("line", "trafo", "trafo3w", "impedance"):
        branches = getattr(form.state, name)
        for column in (
            net[f"res_{name}"].filter(regex="^(p|q|i_|loading)") if len(net[name]) else ()
        ):
            expected = net[f"res_{name}"][column].fillna(0)
            found = getattr(branches, column).value[branches.at(expected.index)]
            np.testing.assert_allclose(found, expected, atol=1e-5, err_msg=f"{name}.{column}")


@may_misfit
@given(seeds)
def test_total_variation_reaches_the_minimum_of_a_dense_model(seed):
    net, readings, matrix, values, flow = random_dc_problem(seed)
    theta = cp.Variable(matrix.shape[1])
    objective = cp.sum_squares(matrix @ theta - values) + 3 * cp.norm1(flow @ theta)
    best = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    result = cvxgsp.estimate(net, readings, model="dc", mu=0, penalty=total_variation)
    assert result.fit + 3 * result.line.p_from_mw.abs().sum() == pytest.approx(best, abs=1e-6)
    assert np.isfinite(result.std.va_degree).all()


@may_misfit
@given(seeds)
def test_an_own_prior_gives_the_gaussian_posterior_or_names_the_buses_left_open(seed):
    net, readings, matrix, values, flow = random_dc_problem(seed)
    lines = np.flatnonzero(np.random.default_rng(seed).random(len(flow)) < 0.7)
    lines = np.append(lines, 0)
    prior = Rows(lambda state: (state.line.p_from_mw[lines] - 0.1) / 0.5)
    rows = np.vstack([matrix, flow[lines] / 0.5])
    is_open = np.abs(scipy.linalg.null_space(rows)).sum(axis=1) > 1e-8
    if is_open.any():
        with pytest.raises(cvxgsp.NotObservableError, match="your model") as caught:
            cvxgsp.estimate(net, readings, model="dc", prior=prior)
        assert caught.value.buses == list(1 + np.flatnonzero(is_open))
        return
    covariance = np.linalg.inv(rows.T @ rows)
    mean = covariance @ rows.T @ np.append(values, np.full(len(lines), 0.2))
    for solver in ("direct", "clarabel", "osqp"):
        result = cvxgsp.estimate(net, readings, model="dc", prior=prior, solver=solver)
        np.testing.assert_allclose(np.radians(result.bus.va_degree[1:]), mean, atol=1e-6)
    std = np.radians(result.std.va_degree[1:])
    np.testing.assert_allclose(std, np.sqrt(covariance.diagonal()), rtol=1e-5)


def test_an_ac_model_with_every_kind_of_part_matches_a_general_optimiser():
    z = np.array([0.01 + 0.03j, 0.03 + 0.08j])
    net = per_unit_net([(0, 1, 0.01, 0.03), (1, 2, 0.03, 0.08)])
    readings = table([("p", "line", 0, 0.9, 0.05, "from"), ("q", "line", 0, 0.5, 0.05, "from")])

    def parts(x):
        voltage = np.append(1, x[2:] * np.exp(1j * x[:2]))
        current = -np.diff(voltage) / z
        sent, last = voltage[0] * current[0].conj(), voltage[2] * current[1].conj()
        fit = ((sent.real - 0.9) ** 2 + (sent.imag - 0.5) ** 2) / 0.05**2
        prior = ((last.real - 0.7) ** 2 + (last.imag - 0.2) ** 2) / 0.1**2
        return fit + prior + 5 * abs(current[0]) / np.sqrt(3), 100 * abs(current[1]) / np.sqrt(3)

    limit = {"type": "ineq", "fun": lambda x: 30 - parts(x)[1]}
    start, options = np.array([-0.02, -0.05, 0.98, 0.95]), {"ftol": 1e-13, "maxiter": 500}
    best = minimize(lambda x: parts(x)[0] / 100, start, constraints=limit, options=options)
    result = cvxgsp.estimate(
        net,
        readings,
        prior=Rows(lambda state: [(state.p_mw[2] - 0.7) / 0.1, (state.q_mvar[2] - 0.2) / 0.1]),
        penalty=lambda state: 5 * state.line.i_ka[0],
        constraints=lambda state: {"thermal": state.line.loading_percent[1] <= 30},
    )
    found = np.append(np.radians(result.bus.va_degree[1:]), result.bus.vm_pu[1:])
    np.testing.assert_allclose(found, best.x, atol=1e-5)
    assert result.line.loading_percent[1] == pytest.approx(30, abs=1e-4)
    assert "constraint 'thermal' at line 1, dual" in str(result)


def test_a_partial_prior_narrows_the_error_bars_beside_smoothness_or_a_forecast():
    net = case("cigre")
    readings = cvxgsp.simulate(net, [0, 1, 12])
    known = Rows(lambda state: (state.p_mw[8] - net.res_bus.p_mw[8]) / 0.001)
    for options in ({"prior": known, "mu": "auto"}, {"prior": [cvxgsp.LoadForecast(net), known]}):
        result = cvxgsp.estimate(net, readings, solver="direct", **options)
        assert result.bus.p_mw[8] == pytest.approx(net.res_bus.p_mw[8], abs=0.001)
        assert result.std_of("bus", "p_mw")[8] == pytest.approx(0.001, rel=0.05)


def test_equalities_and_variables_of_ones_own_can_determine_the_state():
    net = per_unit_net([(0, 1, 0, 0.1), (1, 2, 0, 0.1)])
    readings = table([("p", "line", 0, 0.6, 0.01, "from")])
    twice = cvxgsp.estimate(
        net, readings, model="dc", mu=0, constraints=lambda s: s.p_mw[2] == 2 * s.p_mw[1]
    )
    np.testing.assert_allclose(twice.bus.p_mw[1:], [0.2, 0.4], atol=1e-6)
    np.testing.assert_allclose(twice.std_of("bus", "p_mw")[1:], [0.01 / 3, 0.02 / 3], rtol=1e-4)
    peak, kept = cp.Variable(), []
    even = cvxgsp.estimate(
        net,
        readings,
        model="dc",
        mu=1e-3,
        constraints=lambda state: kept.append(state.p_mw[1:] <= peak) or kept,
        penalty=lambda state: peak,
    )
    np.testing.assert_allclose(even.bus.p_mw[1:], peak.value, atol=1e-6)
    assert kept[0].dual_value.sum() == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"penalty": lambda s: -cp.norm1(s.p_mw)}, cvxgsp.InputError, "penalty is not convex"),
        ({"penalty": lambda s: cp.abs(s.p_mw)}, cvxgsp.InputError, "scalar.*cp.sum"),
        ({"penalty": lambda s: s.p_mw >= 0}, cvxgsp.InputError, "got a Inequality"),
        ({"penalty": 3}, cvxgsp.InputError, "penalty must be a function"),
        ({"penalty": total_variation, "solver": "direct"}, cvxgsp.InputError, "a penalty; use"),
        (
            {"penalty": lambda s: cp.sum(cp.pos(s.theta)), "mu": 0},
            cvxgsp.NotObservableError,
            "at 8",
        ),
        ({"penalty": lambda s: cp.abs(s.theta[1]), "mu": 0}, cvxgsp.NotObservableError, "at 7"),
        ({"constraints": lambda s: s.line.loading_percent >= 9}, cvxgsp.InputError, "from above"),
        ({"constraints": lambda s: s.line.p_mw >= 0}, cvxgsp.InputError, "one of p_from_mw"),
        ({"constraints": lambda s: s.line.q_to_mvar >= 0}, cvxgsp.InputError, "DC model"),
        ({"constraints": lambda s: s.line.at(99)}, cvxgsp.InputError, "unknown line 99"),
        ({"constraints": lambda s: s.p_mw <= np.nan}, cvxgsp.InputError, "NaN"),
        (
            {"constraints": lambda s: s.p_mw[1] == cp.Variable(integer=True)},
            cvxgsp.InputError,
            "not convex",
        ),
        ({"prior": Rows(lambda s: s.line.loading_percent)}, cvxgsp.InputError, "must be affine"),
        ({"prior": Rows(lambda s: s.theta * np.inf)}, cvxgsp.InputError, "not finite"),
        ({"prior": Rows(lambda s: np.zeros(3))}, cvxgsp.InputError, "cvxpy expression"),
        ({"prior": cvxgsp.Prior()}, cvxgsp.InputError, "needs a method residuals"),
        ({"prior": Rows}, cvxgsp.InputError, "an instance"),
    ],
)
def test_a_faulty_model_is_named(options, error, message):
    readings = table([("p", "bus", 4, 90.0, 1.0, None)])
    with pytest.raises(error, match=message):
        cvxgsp.estimate(grid("case9"), readings, model="dc", **options)


def test_a_model_is_fixed_when_it_is_stated_and_survives_pickling():
    net, limit = per_unit_net([(0, 1, 0, 0.1), (1, 2, 0, 0.1)]), 0.5
    result = cvxgsp.estimate(
        net,
        table([("p", "line", 0, 0.6, 0.01, "from")]),
        model="dc",
        constraints=[lambda state: state.p_mw[1:] >= 0, lambda state: state.p_mw[1] <= limit],
    )
    limit = 0.1
    ends = pickle.loads(pickle.dumps(result)).range_of("bus", "p_mw", elements=1)
    np.testing.assert_allclose(ends.loc[1], [0, 0.5], atol=1e-5)


@may_misfit
@pytest.mark.parametrize("kind", ["prior", "penalty", "limits", "huber"])
def test_a_series_picks_a_solver_and_gives_each_snapshots_estimate(kind):
    net = case("case9")
    meters, rated = cvxgsp.simulate(net, [0, 4]), net.res_bus[1:]
    options = {
        "prior": {
            "prior": Rows(
                lambda s: [
                    (s.p_mw[1:] - rated.p_mw.values) / 9,
                    (s.q_mvar[1:] - rated.q_mvar.values) / 9,
                ]
            )
        },
        "penalty": {"penalty": lambda s: cp.sum_squares(s.line.q_from_mvar) / 1e3, "mu": (9, 9)},
        "limits": {"constraints": lambda state: [state.vm_pu <= 1.02, state.vm_pu >= 0.9]},
        "huber": {"loss": "huber"},
    }[kind]
    count = 5 if kind == "prior" else 2  # enough to share a factorisation
    values = np.random.default_rng(0).normal(meters.value, meters.std_dev, (count, len(meters)))
    series = cvxgsp.estimate_series(net, meters, values, **options)
    single = cvxgsp.estimate(net, meters.assign(value=values[1]), **options)
    for column in ("vm_pu", "va_degree"):  # the loop stops within 1% of a deviation
        apart = getattr(series, column).loc[1] - single.bus[column]
        assert (apart.abs() <= 0.01 * single.std[column] + 1e-9).all()
    std = series.std_of("bus", "vm_pu").loc[1]
    np.testing.assert_allclose(std, single.std.vm_pu, rtol=1e-2)


@pytest.mark.parametrize("kind", ["epsilon", "auto", "forecast"])
def test_the_ac_loop_written_by_hand_reaches_the_estimate(kind):
    net = case("case14")
    readings = cvxgsp.simulate(net, 6, seed=2)
    options = {
        "epsilon": {"epsilon": 0.99 * cvxgsp.smoothness(net)},
        "auto": {"constraints": cvxgsp.within_ratings(net, 1.1)},
        "forecast": {"prior": cvxgsp.LoadForecast(net)},
    }[kind]
    at = None
    for _ in range(7):
        form = cvxgsp.formulate(grid("case14"), readings, model="ac", at=at, **options)
        form.problem.solve(solver="CLARABEL")
        at = pd.DataFrame(
            {"vm_pu": form.state.vm_pu.value, "va_degree": form.state.va_degree.value}
        )
    result = cvxgsp.estimate(grid("case14"), readings, **options)
    assert_same_voltages(at, result.bus, vm=2e-5, va=2e-3)
    np.testing.assert_allclose(form.equivalent_mu(), result.mu, rtol=1e-2)
    with pytest.raises(cvxgsp.InputError, match=r"^at has no va_degree"):
        cvxgsp.formulate(grid("case14"), readings, model="ac", at=at[:3])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("columns", [["vm_pu", "va_degree"], slice(None)])
def test_the_point_to_linearise_at_is_its_voltages_whatever_its_powers(columns):
    net = case("case14")
    at = net.res_bus.assign(va_degree=net.res_bus.va_degree / 2).loc[:, columns]
    form = cvxgsp.formulate(net, cvxgsp.simulate(net, 6), model="ac", mu=(1, 1), at=at)
    (step,) = form.problem.variables()
    step.value = np.zeros(step.size)
    np.testing.assert_allclose(form.state.va_degree.value, at.va_degree, atol=1e-9)


def test_placement_takes_an_own_prior_alone_or_beside_smoothness():
    net = per_unit_net([(0, 1, 0, 0.1), (1, 2, 0, 0.2), (1, 3, 0, 0.3), (2, 3, 0, 0.1)])
    pp.create_loads(net, [1, 2, 3], 0.1)
    laplacian, spread = dense_dc(net)[0][1:, 1:], np.array([0.1, 2.0, 0.3])
    options = {"meters": "injection", "std_dev": 0.01, "candidates": [1, 2, 3]}
    for mu, known in ((None, [0, 1, 2]), (5.0, [2])):
        prior = Rows(lambda state: state.p_mw[1:][known] / spread[known])  # noqa: B023
        rows = (laplacian / spread[:, None])[known]
        before = rows.T @ rows + (mu or 0) * laplacian
        each = [np.trace(np.linalg.inv(before + np.outer(h, h) / 0.01**2)) for h in laplacian]
        plan = cvxgsp.place(net, 1, prior=prior, mu=mu, **options)
        assert plan.buses == [1 + np.argmin(each)]
        assert plan.objective == pytest.approx(min(each), rel=1e-6)
    assert cvxgsp.place(net, 1, prior=prior, mu="auto", **options).mu > 0

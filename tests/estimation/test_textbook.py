"""The problem as cvxpy objects, users' constraints, and the robust losses."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from scipy.optimize import minimize
from support import case, grid, may_misfit, per_unit_net, table

import cvxgsp


@pytest.fixture
def compilations(monkeypatch):
    calls, apply = [], SolvingChain.apply
    monkeypatch.setattr(SolvingChain, "apply", lambda *a, **k: calls.append(1) or apply(*a, **k))
    return calls


def test_a_new_epsilon_solves_without_compiling_again(readings118, reference, compilations):
    form, angles = cvxgsp.formulate(grid("case118"), readings118, epsilon=1.0), {}
    for epsilon in (20.0, 5.0):
        form.epsilon.value = epsilon
        form.problem.solve(solver="CLARABEL", enforce_dpp=True)
        angles[epsilon] = np.degrees(form.theta.value)
    assert len(compilations) == 1
    assert form.equivalent_mu() == pytest.approx(reference["dc_epsilon_5"]["mu"], rel=1e-4)
    for epsilon, angle in angles.items():
        result = cvxgsp.estimate(grid("case118"), readings118, model="dc", epsilon=epsilon)
        np.testing.assert_allclose(angle, result.bus.va_degree, atol=1e-3)


def test_the_mu_form_is_fit_plus_mu_times_energy(readings118):
    form = cvxgsp.formulate(grid("case118"), readings118, mu=0.1)
    form.mu.value = 30.0
    value = form.problem.solve(solver="CLARABEL")
    assert value == pytest.approx(form.fit.value + 30 * form.energy.value)
    assert form.fit.value == pytest.approx(
        cvxgsp.estimate(grid("case118"), readings118, model="dc", mu=30).fit
    )
    assert form.constraint is form.epsilon is None


@pytest.mark.parametrize("solver", ["clarabel", "direct"])
def test_tradeoff_compiles_once_and_mu_is_its_slope(readings118, solver, compilations):
    sweep = cvxgsp.tradeoff(grid("case118"), readings118, [3.99, 4.0, 4.01, 20], solver=solver)
    assert len(compilations) == (solver == "clarabel")
    assert (sweep.fit[0] - sweep.fit[2]) / 0.02 == pytest.approx(sweep.mu[1], rel=1e-3)
    assert sweep.active.tolist() == [True, True, True, False]
    assert sweep.mu[3] == 0


def test_constrained_ac_estimate_matches_a_general_optimiser():
    z = {(0, 1): 0.01 + 0.03j, (1, 2): 0.03 + 0.08j}
    net = per_unit_net([(*ends, value.real, value.imag) for ends, value in z.items()])
    readings = table([("p", "line", 0, 0.9, 0.05, "from"), ("q", "line", 0, 0.5, 0.05, "from")])

    def voltages(x):
        return np.append(1, x[2:] * np.exp(1j * x[:2]))

    def objective(x):
        v, b = voltages(x), np.array([-(1 / value).imag for value in z.values()])
        error = np.conj((v[0] - v[1]) / z[0, 1]) - (0.9 + 0.5j)
        return abs(error / 0.05) ** 2 + 50 * b @ (np.diff(np.angle(v)) ** 2 + np.diff(abs(v)) ** 2)

    def far_load(x):
        v = voltages(x)
        return (v[2] * np.conj((v[1] - v[2]) / z[1, 2])).real - 0.4

    expected = minimize(
        objective, [0, 0, 1, 1], method="SLSQP", bounds=[(-1, 1)] * 2 + [(0.978, 2)] * 2,
        constraints={"type": "ineq", "fun": far_load}, jac="3-point", tol=1e-13,
    ).x  # fmt: skip
    result = cvxgsp.estimate(
        net, readings, mu=(50, 50), constraints=lambda s: [s.vm_pu >= 0.978, s.p_mw[s.at(2)] >= 0.4]
    )
    assert result.bus.p_mw[2] == pytest.approx(0.4, abs=1e-6)
    np.testing.assert_allclose(result.bus.vm_pu[1:], expected[2:], atol=1e-5)
    np.testing.assert_allclose(np.radians(result.bus.va_degree[1:]), expected[:2], atol=1e-5)


@pytest.mark.parametrize("epsilon", [None, (5, 0.8), (10, 2)])
def test_constraints_hold_on_case118(readings118, epsilon):
    net = case("case118")
    loads = sorted(set(net.load.bus) - set(net.gen.bus))
    with pytest.warns(UserWarning, match="constraints contradict"):  # the truth goes down to 0.94
        result = cvxgsp.estimate(
            net,
            readings118,
            epsilon=epsilon,
            constraints=lambda s: [s.vm_pu >= 0.99, s.p_mw[s.at(loads)] >= 0],
        )
    assert result.bus.vm_pu.min() == pytest.approx(0.99, abs=1e-6)
    assert result.bus.p_mw[loads].min() == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("constraints", "error", "message"),
    [
        (lambda s: [s.theta[0] >= 1, s.theta[0] <= 0], cvxgsp.SolveError, "infeasible"),
        (lambda s: [cp.abs(s.theta[0]) >= 1], cvxgsp.InputError, "not convex"),
        (lambda s: [True], cvxgsp.InputError, "cvxpy constraints"),
        (lambda s: [s.vm_pu >= 0], cvxgsp.InputError, "DC model"),
    ],
)
def test_bad_constraints(readings118, constraints, error, message):
    with pytest.raises(error, match=message):
        cvxgsp.estimate(grid("case118"), readings118, model="dc", mu=1, constraints=constraints)


@pytest.mark.parametrize(
    ("loss", "expected"), [("squares", 4.0), ("l1", 1.1), ("huber", 1.05 + 1.345 / 2)]
)
@may_misfit
def test_losses_give_the_mean_the_median_and_hubers_location(loss, expected):
    readings = table([("p", "bus", 1, value, 1.0, None) for value in (1.0, 1.1, 9.9)])
    result = cvxgsp.estimate(
        per_unit_net([(0, 1, 0.0, 0.01)]), readings, model="dc", mu=0, loss=loss
    )
    assert result.bus.p_mw[1] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("loss", ["huber", "l1"])
@may_misfit
def test_robust_losses_shrug_off_an_outlier_in_ac(loss):
    readings, truth = cvxgsp.simulate(grid("case14")), case("case14").res_bus.va_degree
    readings.loc[50, "value"] += 200 * readings.std_dev[50]
    robust, plain = (
        cvxgsp.estimate(grid("case14"), readings, loss=name).bus.va_degree
        for name in (loss, "squares")
    )
    assert (robust - truth).abs().max() < 0.2 * (plain - truth).abs().max()

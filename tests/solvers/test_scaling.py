"""Cone programs on grids whose impedances and powers span many orders of magnitude."""

import copy

import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest
from support import grid, may_misfit, solve

import cvxgsp
from cvxgsp.solvers import cvxpy_solver


def medium_with_low_voltage(rng):
    """Twelve streets of 40 houses, on cables of a few metres, below one 20 kV feeder."""
    net = pp.create_empty_network()
    feeder = pp.create_buses(net, 13, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, feeder[:-1], feeder[1:], 0.5, 0.2, 0.12, 250, 0.3)
    pp.create_loads(net, feeder[1:], 0.3, 0.1)
    for station in feeder[1:]:
        street = pp.create_buses(net, 41, 0.4)
        pp.create_transformer_from_parameters(net, station, street[0], 0.4, 20, 0.4, 1, 6, 1, 0.3)
        parents = [street[max(0, k - rng.integers(0, 4))] for k in range(40)]
        lengths = 10 ** rng.uniform(-3.3, -1.5, 40)
        pp.create_lines_from_parameters(net, parents, street[1:], lengths, 0.2, 0.08, 800, 0.27)
        pp.create_loads(net, street[1:36], rng.uniform(0.001, 0.005, 35), 0.0005)
    return net


@pytest.mark.parametrize("seed", range(3))
def test_true_ratings_are_met_on_a_grid_of_two_voltage_levels(seed):
    rng = np.random.default_rng(seed)
    net = medium_with_low_voltage(rng)
    actual = copy.deepcopy(net)
    actual.load["scaling"] = rng.uniform(0.3, 0.9, len(net.load))
    readings = cvxgsp.simulate(solve(actual), 50, std_dev=1e-4, seed=rng)
    result = cvxgsp.estimate(net, readings, constraints=cvxgsp.within_ratings(net))
    rated = net.load.groupby("bus").p_mw.sum().reindex(net.bus.index[1:], fill_value=0)
    assert result.plausible
    assert result.bus.p_mw[1:].between(-1e-6, rated + 1e-6).all()
    np.testing.assert_allclose(result.bus.vm_pu, actual.res_bus.vm_pu, atol=0.01)


@pytest.mark.parametrize("limit", [1e5, 1e10, 1e30, np.inf])
def test_a_huge_limit_is_no_limit(limit):
    readings = cvxgsp.simulate(grid("cigre"), [1, 8, 12])
    ratings = cvxgsp.within_ratings(grid("cigre"), 1.1)

    def loose(state):
        flow = state.line.p_from_mw
        return [flow <= limit, flow >= -limit, state.line.loading_percent <= limit]

    plain = cvxgsp.estimate(grid("cigre"), readings, constraints=ratings)
    limited = cvxgsp.estimate(grid("cigre"), readings, constraints=[ratings, loose])
    np.testing.assert_allclose(limited.line.p_from_mw, plain.line.p_from_mw, atol=1e-4)
    assert len(limited.binding) == len(plain.binding)


@pytest.mark.parametrize(
    ("solver", "status"), [("clarabel", "user_limit"), ("osqp", "infeasible"), ("scs", "unbounded")]
)
def test_a_solvers_failure_is_not_blamed_on_true_limits(monkeypatch, solver, status):
    monkeypatch.setattr(cvxpy_solver, "solve_quietly", lambda *_, **__: status)
    options = {"constraints": cvxgsp.within_ratings(grid("cigre"), 1.1), "solver": solver}
    with pytest.raises(cvxgsp.SolveError, match=solver.upper()) as caught:
        cvxgsp.estimate(grid("cigre"), cvxgsp.simulate(grid("cigre"), 5), **options)
    assert "relax" not in str(caught.value)
    assert "is infeasible" not in str(caught.value)


@may_misfit
def test_a_problem_made_of_a_formulations_parts_needs_none_of_its_constraints():
    readings = cvxgsp.simulate(grid("case14"), 4, model="dc")
    form = cvxgsp.formulate(grid("case14"), readings, mu=1.0)
    cp.Problem(cp.Minimize(form.fit + 30 * form.energy)).solve(solver="CLARABEL")
    result = cvxgsp.estimate(grid("case14"), readings, model="dc", mu=30)
    np.testing.assert_allclose(form.state.va_degree.value, result.bus.va_degree, atol=1e-5)


@pytest.mark.parametrize(("degree", "percent"), [(90, 2.0), (60, 1.5), (0, 1.0)])
@pytest.mark.parametrize("options", [{}, {"mu": (1, 1)}, {"epsilon": (1e3, 1e4)}])
def test_a_tapped_transformer_at_light_load_converges(degree, percent, options):
    net = pp.create_empty_network()
    source, far = pp.create_buses(net, 2, 380)
    pp.create_ext_grid(net, source, 1.05)
    pp.create_load(net, far, 1.0)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 10, "tap_changer_type": "Ratio"}
    tap |= {"tap_step_percent": percent, "tap_step_degree": degree}
    pp.create_transformer_from_parameters(net, far, source, 500, 400, 400, 0.15, 9.4, 0, 0, **tap)
    result = cvxgsp.estimate(net, cvxgsp.simulate(solve(net), std_dev=1e-4), **options)
    np.testing.assert_allclose(result.bus.va_degree, net.res_bus.va_degree, atol=1e-3)
    np.testing.assert_allclose(result.bus.vm_pu, net.res_bus.vm_pu, atol=0.005)

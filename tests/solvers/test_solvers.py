from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same_voltages, grid, may_misfit, random_net, seeds

import cvxgsp
from cvxgsp.solvers import factorisations
from cvxgsp.solvers.precise import PreciseTranspose

AGREEMENT = {"vm": 1e-4, "va": np.degrees(1e-4)}


def both(*arguments, **options):
    return [cvxgsp.estimate(*arguments, solver=s, **options) for s in ("direct", "clarabel")]


@settings(max_examples=2 * settings().max_examples)
@given(seeds, st.sampled_from(["dc", "ac"]), st.sampled_from([0.3, 0.9, 3.0, 100.0]), st.booleans())
@may_misfit
def test_direct_agrees_with_clarabel(seed, model, share, forecast):
    compiled = cvxgsp.Grid(random_net(seed))
    readings = cvxgsp.simulate(compiled, 2, model=model, seed=seed)
    energy = share * np.array(cvxgsp.smoothness(compiled))
    options = {"model": model, "epsilon": energy if model == "ac" else energy[0]}
    direct, clarabel = both(
        compiled, readings, prior=cvxgsp.LoadForecast(compiled) if forecast else None, **options
    )
    assert_same_voltages(direct.bus, clarabel.bus, **AGREEMENT)
    active = np.ravel(direct.active)
    assert np.ravel(direct.mu)[active] == pytest.approx(np.ravel(clarabel.mu)[active], rel=1e-2)


@pytest.mark.parametrize(("name", "model"), [("case9241pegase", "dc"), ("case1354pegase", "ac")])
@pytest.mark.parametrize("share", [0.5, 1.5])
@may_misfit
def test_agreement_on_large_grids(name, model, share):
    compiled = grid(name)
    readings = cvxgsp.simulate(compiled, int(0.4 * len(compiled.buses)), model=model)
    energy = share * np.array(cvxgsp.smoothness(compiled))
    direct, clarabel = both(
        compiled, readings, model=model, epsilon=energy if model == "ac" else energy[0]
    )
    assert np.ravel(direct.active)[0] == np.ravel(clarabel.active)[0] == (share < 1)
    assert_same_voltages(direct.bus, clarabel.bus, **AGREEMENT)


@may_misfit
def test_a_tiny_mu_is_solved_where_the_normal_equations_fail(readings118):
    slack = cvxgsp.estimate(grid("case118"), readings118, model="dc", epsilon=1e3)
    tiny = cvxgsp.estimate(
        grid("case118"),
        readings118.assign(std_dev=0.01),
        model="dc",
        mu=1e-3,
        solver="direct",
    )
    assert_same_voltages(tiny.bus, slack.bus, va=1e-3)


@pytest.mark.parametrize("mu", [1e-3, 1e-4, 1e-5])
def test_the_normal_equations_are_kept_only_where_they_are_right(mu, monkeypatch):
    compiled = grid("case9241pegase")
    readings = cvxgsp.simulate(compiled, 3696, model="dc")
    either = cvxgsp.estimate(compiled, readings, model="dc", mu=mu, solver="direct")
    monkeypatch.setattr(factorisations.NormalFactor, "solve", lambda self, g, c: (g * np.nan, c))
    augmented = cvxgsp.estimate(compiled, readings, model="dc", mu=mu, solver="direct")
    assert_same_voltages(either.bus, augmented.bus, **AGREEMENT)


def test_inaccurate_factors_raise_and_never_answer(readings118, monkeypatch):
    rng = np.random.default_rng(0)
    for factor in (factorisations.NormalFactor, factorisations.AugmentedFactor):
        monkeypatch.setattr(factor, "solve", lambda self, g, c: (rng.normal(0, 1e-3, g.shape), c))
    with pytest.raises(cvxgsp.SolveError, match="ill-conditioned"):
        cvxgsp.estimate(grid("case118"), readings118, model="dc", mu=1, solver="direct")


def test_a_wrong_answer_marked_optimal_is_caught(readings118, monkeypatch):
    solve = cp.Problem.solve

    def careless(problem, **options):
        solve(problem, **options)
        problem.variables()[0].value = problem.variables()[0].value + 0.01

    monkeypatch.setattr(cp.Problem, "solve", careless)
    with pytest.raises(cvxgsp.SolveError, match="optimality conditions"):
        cvxgsp.estimate(grid("case118"), readings118, model="dc", mu=1)


@pytest.mark.parametrize(
    ("name", "meters", "solver"),
    [("case118", 20, "direct"), ("case118", 20, "clarabel"), ("case9", 4, "clarabel")],
)
def test_a_bound_that_the_zero_injections_cannot_meet(name, meters, solver):
    readings = cvxgsp.simulate(grid(name), meters)
    options = {"zero_injection": "no_inj_bus", "solver": solver}
    with pytest.raises(cvxgsp.SolveError, match="raise epsilon") as caught:
        cvxgsp.estimate(grid(name), readings, epsilon=(1e-6, 1e-6), **options)
    assert "solver=" not in str(caught.value)
    advised = [float(word) for word in str(caught.value).split()[-3::2]]
    assert cvxgsp.estimate(grid(name), readings, epsilon=advised, **options).plausible


@pytest.mark.parametrize("seed", range(8))
@may_misfit
def test_a_tiny_mu_gives_the_same_state_in_any_order_of_the_rows(readings118, seed):
    # Another order is other rounding, as on another machine.
    precise = readings118.assign(std_dev=0.01)
    found = [
        cvxgsp.estimate(grid("case118"), table, model="dc", mu=1e-3, solver="direct")
        for table in (precise, precise.sample(frac=1, random_state=seed))
    ]
    assert_same_voltages(found[0].bus, found[1].bus, va=1e-5)


@given(seeds)
def test_the_precise_product_agrees_with_fractions(seed):
    rng = np.random.default_rng(seed)
    column, vector = rng.normal(0, 1e6, (2, 30))
    vector -= column * (column @ vector) / (column @ column)
    exact = sum(Fraction(a) * Fraction(b) for a, b in zip(column, vector, strict=True))
    found = PreciseTranspose(sp.csr_array(column[:, None])) @ vector
    assert abs(found[0] - exact) < 1e-20 * np.abs(column) @ np.abs(vector)

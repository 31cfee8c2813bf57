"""Problems of several `formulate` calls, added up and coupled by the user."""

import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest
from support import grid, per_unit_net, table

import cvxgsp


def forms_of_two_times(**options):
    net = per_unit_net([(0, 1, 0, 0.1), (1, 2, 0, 0.1)])
    pp.create_loads(net, [1, 2], [0.3, 0.2])
    tables = [table([("p", "line", 0, total, 0.01, "from")]) for total in (0.5, 0.8)]
    return net, tables, [cvxgsp.formulate(net, one, mu=10, **options) for one in tables]


def test_a_coupled_problem_gives_each_times_tables_and_refuses_error_bars():
    _, _, forms = forms_of_two_times()
    with pytest.raises(cvxgsp.InputError, match="solve"):
        forms[0].result()
    billed = sum(form.state.p_mw[2] for form in forms) == 0.6
    whole = sum(form.problem for form in forms)
    cp.Problem(whole.objective, [*whole.constraints, billed]).solve(solver="CLARABEL")
    results = [form.result() for form in forms]
    for form, result in zip(forms, results, strict=True):
        # Both times pay the same for their second line, so they share the bill evenly.
        assert result.bus.p_mw[2] == pytest.approx(0.3, abs=1e-6)
        assert result.fit == pytest.approx(form.fit.value)
        assert "DC estimate" in str(result)
        with pytest.raises(cvxgsp.InputError, match=r"no error bars.*coupled"):
            result.std_of("line", "p_from_mw")
    forms[0].problem.solve(solver="CLARABEL")
    assert results[0].bus.p_mw[2] == pytest.approx(0.3, abs=1e-6)


def test_problems_that_are_only_added_keep_their_error_bars():
    net, tables, forms = forms_of_two_times()
    sum(form.problem for form in forms).solve(solver="CLARABEL")
    single = cvxgsp.estimate(net, tables[1], model="dc", mu=10)
    np.testing.assert_allclose(forms[1].result().std, single.std, rtol=1e-4)


def test_times_can_share_a_variable():
    base = cp.Variable(nonneg=True)
    _, _, forms = forms_of_two_times(constraints=lambda state: state.p_mw[1] == base)
    sum(form.problem for form in forms).solve(solver="CLARABEL")
    first, second = (form.result() for form in forms)
    assert first.bus.p_mw[1] == pytest.approx(second.bus.p_mw[1]) == pytest.approx(0.65, abs=1e-3)
    assert first.value_of(base) == pytest.approx(base.value)
    with pytest.raises(cvxgsp.InputError, match="no error bars"):
        first.std_of(base)


@pytest.mark.filterwarnings("ignore:.*implausible")
def test_an_ac_step_has_error_bars_only_once_the_steps_have_settled():
    readings = cvxgsp.simulate(grid("case14"), 8)
    options = {"model": "ac", "mu": (10, 10)}
    result = None
    for count in range(5):
        form = cvxgsp.formulate(grid("case14"), readings, at=result, **options)
        form.problem.solve(solver="CLARABEL")
        result = form.result()
        if not count:
            with pytest.raises(cvxgsp.InputError, match="not settled"):
                result.violations()
    single = cvxgsp.estimate(grid("case14"), readings, **options)
    np.testing.assert_allclose(result.std, single.std, rtol=1e-3)


def test_the_result_has_the_bound_at_which_it_was_solved():
    readings = cvxgsp.simulate(grid("case14"), 5, model="dc")
    form = cvxgsp.formulate(grid("case14"), readings, epsilon=9.0)
    form.epsilon.value = 0.3
    form.problem.solve(solver="CLARABEL")
    with pytest.warns(UserWarning, match="epsilon binds"):
        result = form.result()
        single = cvxgsp.estimate(grid("case14"), readings, model="dc", epsilon=0.3)
    assert (result.epsilon, result.active) == (0.3, True)
    assert result.mu == pytest.approx(single.mu, rel=1e-3)

"""Guaranteed ranges, against dense cone programs, nonlinear optimisation and power flows."""

import cvxpy as cp
import joblib
import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from scipy.optimize import minimize
from scipy.stats import chi2
from support import (
    ROOT,
    case,
    full_readings,
    grid,
    may_misfit,
    other_hour,
    per_unit_net,
    random_dc_problem,
    random_net,
    seeds,
    table,
)

import cvxgsp


@may_misfit
@settings(max_examples=8)
@given(seeds)
def test_dc_ranges_equal_a_dense_cone_program(seed):
    net, readings, matrix, values, flow = random_dc_problem(seed)
    # With so few readings, the ball of the noise gets all of the risk.
    readings, matrix, values = readings[:4], matrix[:4], values[:4]
    theta, options = cp.Variable(matrix.shape[1]), {}
    allowed = [cp.norm(matrix @ theta - values) <= chi2.ppf(0.9, len(values)) ** 0.5]
    if seed % 2:
        options["epsilon"] = 0.7
        reactance = net.line.x_ohm_per_km.to_numpy()
        allowed.append(cp.norm(cp.multiply(reactance**0.5, flow @ theta)) <= 0.7**0.5)
    if seed % 3:
        options["constraints"] = lambda state: [state.line.p_from_mw[:2] >= 0.1]
        allowed.append(flow[:2] @ theta >= 0.1)
    if seed % 5 < 2:  # neither plays a part
        options |= {"prior": cvxgsp.StatePrior(0.0, 9.0), "penalty": lambda s: cp.norm1(s.theta)}
    slope = cp.Parameter(theta.size)
    dense, expected = cp.Problem(cp.Minimize(slope @ theta), allowed), []
    for sign, slope.value in ((sign, sign * row) for row in flow for sign in (1, -1)):
        expected.append(sign * dense.solve(solver="CLARABEL"))
    low, high = np.reshape(expected, (-1, 2)).T

    result = cvxgsp.estimate(net, readings, model="dc", **options)
    found = result.range_of("line", "p_from_mw", confidence=0.9)
    np.testing.assert_allclose(found, np.column_stack([low, high]), atol=1e-4)
    sizes = np.column_stack([np.abs(np.clip(0, low, high)), np.maximum(-low, high)])
    found = result.range_of("line", "loading_percent", confidence=0.9)
    np.testing.assert_allclose(found, 100 * sizes / np.sqrt(3), atol=1e-2)


def test_ac_ranges_hold_the_extremes_of_the_nonlinear_set_and_little_more():
    z = np.array([0.02 + 0.05j, 0.04 + 0.08j])
    net = per_unit_net([(0, 1, 0.02, 0.05), (1, 2, 0.04, 0.08)])
    readings = table([("p", "line", 0, 0.9, 0.02, "from"), ("q", "line", 0, 0.4, 0.02, "from")])

    def columns(x):
        voltage = np.append(1, x[2:] * np.exp(1j * x[:2]))
        current = -np.diff(voltage) / z
        sent, drawn = voltage[:2] * current.conj(), voltage[1:] * -np.diff(current, append=0).conj()
        fit = abs(sent[0] - 0.9 - 0.4j) ** 2 / 0.02**2
        room = [1 - fit / chi2.ppf(0.99, 2), *drawn.real, *drawn.imag, 0.7 - drawn.real[1]]
        return room, (x[3], sent[1].real, 100 * abs(current[1]) / np.sqrt(3))

    def limits(state):
        return [state.p_mw[1:] >= 0, state.q_mvar[1:] >= 0, state.p_mw[2] <= 0.7]

    result = cvxgsp.estimate(net, readings, constraints=limits)
    asked = [("bus", "vm_pu", 2), ("line", "p_from_mw", 1), ("line", "loading_percent", 1)]
    allowed, start = {"type": "ineq", "fun": lambda x: columns(x)[0]}, [-0.04, -0.06, 0.96, 0.93]
    for k, (element, column, label) in enumerate(asked):
        low, high = (
            sign * minimize(lambda x: sign * columns(x)[1][k], start, constraints=allowed).fun  # noqa: B023
            for sign in (1, -1)
        )
        ends = result.range_of(element, column, elements=label).loc[label]
        beyond = np.array([low - ends.low, ends.high - high]) / (high - low)
        assert (beyond > -1e-3).all() and (beyond < 0.25).all(), column


@settings(max_examples=3)
@given(seeds)
def test_ranges_are_about_the_result_columns_on_any_net(seed):
    net = random_net(seed)
    result = cvxgsp.estimate(net, full_readings(net, std=0.001))
    for element, column in [("bus", "q_mvar"), ("bus", "va_degree"), ("trafo", "loading_percent")]:
        low, high = result.range_of(element, column).to_numpy().T
        value = getattr(result, element)[column].to_numpy()
        assert (np.isnan(low) == np.isnan(value)).all()
        assert not ((value < low - 1e-7) | (value > high + 1e-7)).any()
        assert np.median((high - low)[np.isfinite(value)]) < 0.5


def test_ac_ranges_hold_the_truth_and_do_not_depend_on_the_workers():
    rng = np.random.default_rng(0)
    actual, limits = (
        other_hour(case("case33bw"), rng, most=1.0),
        cvxgsp.within_ratings(grid("case33bw")),
    )
    result = cvxgsp.estimate(
        grid("case33bw"), cvxgsp.simulate(actual, 6, seed=rng), constraints=limits
    )
    ends = result.range_of("line", "p_from_mw")
    assert actual.res_line.p_from_mw.between(ends.low, ends.high).all()
    # No flow exceeds that at full load. The proof's margin may add a tenth.
    assert (ends.high < 1.1 * case("case33bw").res_line.p_from_mw + 1e-6).all()
    with joblib.parallel_config(backend="threading"):
        assert result.range_of("line", "p_from_mw", n_jobs=2).equals(ends)


@pytest.mark.filterwarnings("ignore:the direction of the flow")
def test_an_ammeter_allows_a_flow_in_either_direction():
    net = per_unit_net([(0, 1, 0.001, 0.001)])
    result = cvxgsp.estimate(net, table([("i", "line", 0, 1 / np.sqrt(3), 1e-4, "from")]))
    np.testing.assert_allclose(result.range_of("line", "p_from_mw").loc[0], [-1, 1], atol=0.02)


@may_misfit
def test_an_empty_set_and_wrong_arguments_are_named():
    readings = table([("p", "line", 0, value, 0.01, "from") for value in (0.0, 1.0)])
    result = cvxgsp.estimate(per_unit_net([(0, 1, 0, 0.1)]), readings, model="dc")
    with pytest.raises(cvxgsp.SolveError, match="no state fits the readings"):
        result.range_of("line", "p_from_mw")
    for arguments, options, message in [
        (("line", "p_mw"), {}, "column must be one of"),
        (("shunt", "p_mw"), {}, "element must be one of"),
        (("bus", "vm_pu"), {}, "DC model"),
        (("line", "p_from_mw"), {"elements": [5]}, "unknown line 5"),
        (("line", "p_from_mw"), {"confidence": 99}, "a probability"),
    ]:
        with pytest.raises(cvxgsp.InputError, match=message):
            result.range_of(*arguments, **options)


@may_misfit
def test_three_phase_limits_priors_and_ranges_are_by_phase():
    net = cvxgsp.load_network(ROOT / "examples/data/street.json")
    pp.runpp_3ph(net, numba=False)
    readings = cvxgsp.simulate(net, 4, model="3ph")

    def thermal(state):
        return {"thermal": state.line.loading_percent <= net.res_line_3ph.loading_percent + 5}

    limits = [cvxgsp.within_ratings(net, 1.5), thermal]
    result = cvxgsp.estimate(net, readings, model="3ph", constraints=limits)
    assert (result.line.loading_percent <= net.res_line_3ph.loading_percent + 5 + 1e-4).all()
    for element, column in [
        ("bus", "vm_b_pu"),
        ("line", "p_c_from_mw"),
        ("line", "loading_percent"),
    ]:
        some = net[element].index[-3:]
        ends, truth = result.range_of(element, column, elements=some), net[f"res_{element}_3ph"]
        assert truth[column][some].between(ends.low, ends.high).all()
        assert np.isfinite(ends).all(axis=None)

    class Flows(cvxgsp.Prior):
        def residuals(self, state):
            return (state.line.p_b_from_mw[-1] - 0.002) / 1e-6

    result = cvxgsp.estimate(net, readings, model="3ph", prior=Flows(), mu="auto", solver="direct")
    assert result.line.p_b_from_mw.iloc[-1] == pytest.approx(0.002, abs=1e-5)

"""Random models from cvxpy's atoms and constraint classes, against the same in plain cvxpy."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator, suppfunc
from cvxpy.transforms.partial_optimize import partial_optimize
from hypothesis import assume, given, settings
from support import Rows, may_misfit, random_dc_problem, seeds

import cvxgsp

MIX = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 1.5]])


def square(a):
    return cp.vstack([a[:2], a[1:]])


def definite(a):
    return (square(a) + square(a).T) / 20 + np.eye(2)


# Each takes an affine vector of three entries and a positive Parameter.
ATOMS = {
    "abs": lambda a, p: p * cp.sum(cp.abs(a)),
    "complex": lambda a, p: cp.abs(a[0] + 1j * a[1]),
    "complex norm": lambda a, p: cp.norm(a[:2] + 1j * a[1:], 2),
    "cummax": lambda a, p: cp.sum(cp.cummax(a)),
    "cumsum": lambda a, p: cp.sum_squares(cp.cumsum(a)),
    "convolve": lambda a, p: cp.norm1(cp.convolve(np.array([1.0, -1.0]), a)),
    "cvar": lambda a, p: cp.cvar(a, 0.5),
    "dotsort": lambda a, p: cp.dotsort(a, np.array([1.0, 2.0, 3.0])),
    "entr": lambda a, p: -cp.sum(cp.entr(a + 3)),
    "exp": lambda a, p: cp.sum(cp.exp(a)),
    "geo_mean": lambda a, p: -cp.geo_mean(a + 3),
    "harmonic_mean": lambda a, p: -cp.harmonic_mean(a + 3),
    "huber": lambda a, p: cp.sum(cp.huber(a, p)),
    "inv_pos": lambda a, p: cp.sum(cp.inv_pos(a + 3)),
    "keepdims": lambda a, p: cp.sum_squares(cp.norm1(square(a), 1, keepdims=True) + np.eye(2)),
    "kl_div": lambda a, p: cp.sum(cp.kl_div(a + 3, p)),
    "kron": lambda a, p: cp.sum_squares(cp.kron(np.eye(2), square(a))),
    "lambda_max": lambda a, p: cp.lambda_max(definite(a)),
    "log": lambda a, p: -cp.sum(cp.log(a + 3)),
    "log_det": lambda a, p: -cp.log_det(definite(a)),
    "log_sum_exp": lambda a, p: cp.log_sum_exp(a),
    "logistic": lambda a, p: cp.sum(cp.logistic(a)),
    "matrix_frac": lambda a, p: cp.matrix_frac(a, MIX),
    "max": lambda a, p: cp.sum(cp.max(square(a), axis=0)),
    "minimum": lambda a, p: -cp.sum(cp.minimum(a, p)),
    "norm_inf": lambda a, p: cp.norm_inf(a),
    "nuclear": lambda a, p: cp.normNuc(square(a)),
    "pnorm": lambda a, p: cp.pnorm(a, 3),
    "power": lambda a, p: cp.sum(cp.power(cp.abs(a), 1.5)),
    "ptp": lambda a, p: cp.ptp(a),
    "quad_form": lambda a, p: cp.quad_form(a, MIX),
    "quad_over_lin": lambda a, p: cp.quad_over_lin(a[:2], a[2] + 3),
    "scalene": lambda a, p: cp.sum(cp.scalene(a, 2, 3)),
    "sigma_max": lambda a, p: cp.sigma_max(square(a)),
    "sqrt": lambda a, p: -cp.sum(cp.sqrt(a + 3)),
    "std": lambda a, p: cp.std(a),
    "sum_largest": lambda a, p: cp.sum_largest(a, 2),
    "tr_inv": lambda a, p: cp.tr_inv(definite(a)),
    "tv": lambda a, p: cp.tv(a),
    "xexp": lambda a, p: cp.sum(cp.xexp(cp.abs(a))),
}
# Each holds strictly at a = 0, or is an equality that holds there.
CONSTRAINTS = {
    "Inequality": lambda a, p: square(a) <= p / 9,
    "Equality": lambda a, p: a[0] == 2 * a[1],
    "complex Equality": lambda a, p: a[0] + 1j * a[1] == 0,
    "Zero": lambda a, p: cp.Zero(a[0] - a[2]),
    "NonNeg": lambda a, p: cp.NonNeg(a + p / 9),
    "scalar NonNeg": lambda a, p: cp.NonNeg(a[0] + p / 9),
    "NonPos": lambda a, p: cp.constraints.NonPos(a - p / 9),
    "SOC": lambda a, p: cp.SOC(a[0] + p / 9, a[1:]),
    "SOC by rows": lambda a, p: cp.SOC(a[:2] + p / 9, square(a), axis=1),
    "PSD": lambda a, p: definite(a) >> 0.99 * np.eye(2),
    "ExpCone": lambda a, p: cp.ExpCone(a[0], a[1] + 1, a[2] + 1.1),
    "PowCone3D": lambda a, p: cp.PowCone3D(a[0] + 0.1, a[1] + 0.1, a[2], 0.3),
    "PowConeND": lambda a, p: cp.PowConeND(a[:2] + 0.1, a[2], np.array([0.4, 0.6])),
    "complex disc": lambda a, p: cp.abs(a[0] + 1j * a[1]) <= p / 9,
}
VARIABLES = {
    "free": lambda: cp.Variable(3),
    "nonneg": lambda: cp.Variable(3, nonneg=True),
    "nonpos": lambda: cp.Variable((3, 1), nonpos=True),
    "bounded": lambda: cp.Variable(3, bounds=[-0.01, cp.Parameter(value=0.02)]),
    "symmetric": lambda: cp.Variable((2, 2), symmetric=True),
    "PSD": lambda: cp.Variable((2, 2), PSD=True),
    "diag": lambda: cp.Variable((2, 2), diag=True),
    "complex": lambda: cp.Variable(3, complex=True),
}


def check(seed, atom, constraint, kind):
    net, readings, matrix, values, flow = random_dc_problem(seed)
    rng = np.random.default_rng(seed)
    mix = rng.normal(size=(3, len(flow)))
    own = VARIABLES[kind]()
    parameter = cp.Parameter(pos=True, value=rng.uniform(0.5, 1.5))
    entries = cp.vec(own, order="C")[:3]
    entries = cp.real(entries) if own.is_complex() else entries

    def penalty(flows):
        pull = cp.sum_squares(own - 0.3) + cp.sum_squares(flows)
        return pull + ATOMS[atom](mix @ flows + entries, parameter)

    def limit(flows):
        return CONSTRAINTS[constraint](mix[::-1] @ flows - entries, parameter)

    def guess(flows):
        return flows[0] - parameter / 4

    theta = cp.Variable(matrix.shape[1])
    flows = flow @ theta
    objective = cp.sum_squares(matrix @ theta - values) + guess(flows) ** 2 + penalty(flows)
    plain = cp.Problem(cp.Minimize(objective), [limit(flows)])
    plain.solve(solver="CLARABEL", ignore_dpp=True)
    expected = own.value.toarray() if kind == "diag" else own.value
    result = cvxgsp.estimate(
        net,
        readings,
        model="dc",
        prior=Rows(lambda state: guess(state.line.p_from_mw)),
        penalty=lambda state: penalty(state.line.p_from_mw),
        constraints=lambda state: limit(state.line.p_from_mw),
    )
    np.testing.assert_allclose(result.line.p_from_mw, flows.value, atol=1e-3)
    np.testing.assert_allclose(result.value_of(own), expected, atol=1e-3)
    assert "DC estimate" in str(result)
    copied = pickle.loads(pickle.dumps(result))
    assert np.isfinite(copied.std_of("line", "p_from_mw")).all()
    assert kind == "complex" or (copied.std_of(own) >= 0).all()
    if result.fit < len(readings):  # or else the random limit may leave no state that fits
        low, high = copied.range_of("line", "p_from_mw", elements=0, progress=False).loc[0]
        assert low - 1e-5 <= result.line.p_from_mw[0] <= high + 1e-5


pytestmark = [may_misfit, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.mark.parametrize("number", range(len(ATOMS)), ids=list(ATOMS))
def test_each_atom_each_constraint_and_each_kind_of_variable(number):
    names = [list(kinds)[number % len(kinds)] for kinds in (ATOMS, CONSTRAINTS, VARIABLES)]
    check(number, *names)


@settings(max_examples=2 * settings().max_examples)
@given(seeds)
def test_a_random_model_agrees_with_plain_cvxpy(seed):
    rng = np.random.default_rng(seed)
    atom, *others = (str(rng.choice(list(kinds))) for kinds in (ATOMS, CONSTRAINTS, VARIABLES))
    # cvxpy itself cannot solve these two beside complex numbers.
    assume(atom not in ("keepdims", "harmonic_mean") or "complex" not in " ".join(others))
    check(seed, atom, *others)


def test_an_indicator_is_its_constraints():
    net, readings, *_ = random_dc_problem(0)

    def limit(state):
        return cp.abs(state.line.p_from_mw) <= 0.01

    options = {"model": "dc", "mu": 1}
    as_penalty = cvxgsp.estimate(net, readings, penalty=lambda s: indicator([limit(s)]), **options)
    as_limit = cvxgsp.estimate(net, readings, constraints=limit, **options)
    np.testing.assert_allclose(as_penalty.line.p_from_mw, as_limit.line.p_from_mw, atol=1e-6)
    assert set(as_penalty.binding.constraint) == {"indicator in the penalty"}


def nested(name, flow):
    x = cp.Variable()
    if name == "cp.perspective":
        return cp.perspective(cp.square(x), cp.Variable(nonneg=True)) + cp.abs(x - flow)
    if name == "cp.suppfunc":
        return suppfunc(x, [cp.abs(x) <= 1])(flow)
    if name == "partial_optimize":
        return partial_optimize(cp.Problem(cp.Minimize(cp.abs(x - flow))), [x])
    return cp.abs(flow - cp.Variable(boolean=True))


@pytest.mark.parametrize("name", ["cp.perspective", "cp.suppfunc", "partial_optimize", "integer"])
def test_what_cannot_be_used_is_refused_by_name_and_works_in_a_formulation(name):
    net, readings, *_ = random_dc_problem(0)
    options = {"model": "dc", "mu": 1}
    with pytest.raises(cvxgsp.InputError, match=f"{name}.*formulate"):
        cvxgsp.estimate(net, readings, penalty=lambda s: nested(name, s.p_mw[1]), **options)
    form = cvxgsp.formulate(net, readings, **options)
    assert (form.problem + cp.Problem(cp.Minimize(nested(name, form.state.p_mw[1])))).is_dcp()

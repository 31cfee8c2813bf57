"""Users' Variables, Parameters and losses, against closed forms and against equivalent models."""

import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest
from support import ROOT, Rows, case, grid, may_misfit, other_hour, per_unit_net, table

import cvxgsp

HOUSE = table([("p", "bus", 1, 0.3, 0.05, None)])


@pytest.fixture(scope="module")
def chain():
    net = per_unit_net([(0, 1, 0, 0.1), (1, 2, 0, 0.1)])
    pp.create_loads(net, [1, 2], [0.3, 0.2])
    return cvxgsp.Grid(net)


@pytest.mark.parametrize("solver", ["direct", "clarabel"])
def test_a_hidden_plant_in_a_prior_has_the_gaussian_posterior(chain, solver):
    pv = cp.Variable()
    prior = Rows(lambda s: [(s.p_mw[2] + pv - 0.25) / 0.02, (pv - 0.05) / 0.03])
    readings = table([("p", "bus", 1, 0.3, 0.05, None), ("p", "line", 0, 0.45, 0.01, "from")])
    result = cvxgsp.estimate(chain, readings, model="dc", prior=prior, solver=solver)
    # The unknowns are the two loads and the plant.
    rows = np.array([[1, 0, 0], [1, 1, 0], [0, 1, 1], [0, 0, 1]])
    std = np.array([0.05, 0.01, 0.02, 0.03])
    covariance = np.linalg.inv((rows.T / std**2) @ rows)
    mean = covariance @ (rows.T / std**2) @ [0.3, 0.45, 0.25, 0.05]
    assert result.value_of(pv) == pytest.approx(mean[2], abs=1e-7) == pv.value
    assert result.std_of(pv) == pytest.approx(covariance[2, 2] ** 0.5, rel=1e-5)

    def demand(state):
        return cp.sum(state.p_mw[1:]) + pv

    assert result.value_of(demand) == pytest.approx(mean.sum(), abs=1e-7)
    assert result.std_of(demand) == pytest.approx(covariance.sum() ** 0.5, rel=1e-5)


def network_and_readings(model):
    if model == "3ph":
        net = cvxgsp.load_network(ROOT / "examples/data/street.json")
        return net, cvxgsp.read_measurements(ROOT / "examples/data/street_readings.csv"), 9
    return case("cigre"), cvxgsp.simulate(grid("cigre"), [1, 12], model=model), 9


@may_misfit
@pytest.mark.parametrize("model", ["dc", "ac", "3ph"])
@pytest.mark.parametrize("kind", ["equality", "interval", "square", "prior", "penalty"])
def test_a_model_gives_the_same_answer_through_a_variable(model, kind):
    net, readings, bus = network_and_readings(model)
    size = 0.002 if model == "3ph" else 0.5
    y = cp.Variable()

    def written_on(power, further):
        if kind == "prior":
            prior = Rows(lambda s: (power(s) - size) / (0.1 * size))
            return {"prior": prior, "mu": "auto", "constraints": further}
        if kind == "penalty":
            return {"penalty": lambda s: cp.square(power(s) / size - 1), "constraints": further}
        rule = {
            "equality": lambda s: power(s) == size,
            "interval": lambda s: [power(s) >= 0.9 * size, power(s) <= 1.1 * size],
            "square": lambda s: cp.square(power(s) / size - 1) <= 0.01,
        }[kind]
        return {"constraints": [rule, further]}

    def load(state):
        return state.p_mw[bus]

    direct, through = (
        cvxgsp.estimate(net, readings, model=model, **written_on(*way))
        for way in ((load, lambda s: s.theta <= 9), (lambda s: y, lambda s: load(s) == y))
    )
    assert through.value_of(y) == pytest.approx(direct.value_of(load), abs=1e-3 * size)
    assert through.std_of(y) == pytest.approx(direct.std_of(load), rel=0.02, abs=1e-4 * size)
    np.testing.assert_allclose(through.std, direct.std, rtol=0.02, atol=1e-9)
    if kind in ("interval", "square"):
        assert through.std_of(y) <= 0.1 * size * 1.01


@may_misfit
@pytest.mark.parametrize("model", ["dc", "ac", "3ph"])
def test_an_expression_of_the_state_has_the_value_and_error_bar_of_its_column(model):
    net, readings, _ = network_and_readings(model)
    result = cvxgsp.estimate(net, readings, model=model, constraints=cvxgsp.within_ratings(net))
    column = "p_a_from_mw" if model == "3ph" else "p_from_mw"

    def flows(state):
        return getattr(state.line, column)

    np.testing.assert_allclose(result.value_of(flows), result.line[column], atol=1e-9)
    np.testing.assert_allclose(result.std_of(flows), result.std_of("line", column), atol=1e-7)
    energies = result.value_of(lambda s: s.energy)
    np.testing.assert_allclose(energies, result.energy, rtol=1e-9)


def test_a_penalty_determines_a_variable_and_the_state(chain):
    pv = cp.Variable()

    def penalty(state):
        return cp.square((state.p_mw[2] + pv - 0.25) / 0.02) + cp.square((pv - 0.05) / 0.03)

    result = cvxgsp.estimate(chain, HOUSE, model="dc", mu=0, penalty=penalty)
    assert result.bus.p_mw[2] == pytest.approx(0.2, abs=1e-6)
    # Given the load, the plant has these two weights. The load's own error adds to that.
    weights = np.array([0.02, 0.03]) ** -2.0
    follows = weights[0] / weights.sum() * result.std_of("bus", "p_mw")[2]
    least = np.hypot(follows, weights.sum() ** -0.5)
    assert least <= result.std_of(pv) <= 2 * least


@pytest.mark.parametrize("solver", ["direct", "clarabel"])
def test_variables_that_only_count_together_have_no_error_bar_apart(chain, solver):
    parts = cp.Variable(2)
    prior = Rows(lambda s: [(s.p_mw[2] - cp.sum(parts)) / 0.01, (s.p_mw[2] - 0.2) / 0.01])
    with pytest.warns(UserWarning, match=f"does not determine {parts.name()}"):
        result = cvxgsp.estimate(chain, HOUSE, model="dc", prior=prior, solver=solver)
    assert np.isinf(result.std_of(parts)).all()
    assert result.std_of(cp.sum(parts)) == pytest.approx(0.01 * 2**0.5)


def test_a_variable_that_hides_a_bus_makes_it_unobservable(chain):
    pv = cp.Variable()
    with pytest.raises(cvxgsp.NotObservableError):
        cvxgsp.estimate(chain, HOUSE, model="dc", prior=Rows(lambda s: s.p_mw[2] + pv - 0.25))


@may_misfit
@pytest.mark.parametrize("written", ["energy", "quad_form", "signal"])
def test_the_papers_bound_can_be_ones_own_constraint_if_it_binds(chain, written):
    laplacian = cp.psd_wrap(chain.laplacian.toarray())
    energy = {
        "energy": lambda s: s.energy,
        "quad_form": lambda s: cp.quad_form(s.theta, laplacian),
        "signal": lambda s: cp.quad_form(chain.signal(s.theta), laplacian),
    }[written]
    options = {"model": "dc", "mu": 0}
    result = cvxgsp.estimate(chain, HOUSE, constraints=lambda s: energy(s) <= 0.002, **options)
    np.testing.assert_allclose(np.radians(result.bus.va_degree), [0, -0.01, 0], atol=1e-5)
    with pytest.raises(cvxgsp.NotObservableError):
        cvxgsp.estimate(chain, HOUSE, constraints=lambda s: energy(s) <= 1.0, **options)


@may_misfit
def test_the_states_energy_is_the_bound_on_a_net_with_inner_nodes_and_phase_shifts():
    readings = cvxgsp.simulate(grid("cigre"), [1, 8, 12])
    epsilon = 0.9 * cvxgsp.smoothness(grid("cigre"))
    built_in = cvxgsp.estimate(grid("cigre"), readings, epsilon=epsilon)
    own = cvxgsp.estimate(
        grid("cigre"),
        readings,
        mu=0,
        constraints=lambda s: [a <= b for a, b in zip(s.energy, epsilon, strict=True)],
    )
    assert all(built_in.active)
    np.testing.assert_allclose(own.bus.vm_pu, built_in.bus.vm_pu, atol=1e-5)
    signal = own.value_of(lambda s: grid("cigre").signal(s.vm_pu))
    np.testing.assert_allclose(signal, grid("cigre").signal(own.bus.vm_pu), atol=1e-12)


def test_a_sweep_over_parameters_in_every_part_compiles_once(chain):
    mean, weight, cap = cp.Parameter(), cp.Parameter(nonneg=True), cp.Parameter()
    options = {
        "prior": Rows(lambda s: (s.p_mw[2] - mean) / 0.01),
        "penalty": lambda s: weight * cp.abs(s.p_mw[1]),
        "constraints": lambda s: s.line.p_from_mw[0] <= cap,
        "model": "dc",
    }
    mean.value, weight.value, cap.value = 0.0, 0.0, 9.0
    form = cvxgsp.formulate(chain, HOUSE, **options)
    for mean.value, weight.value, cap.value in ((0.1, 10.0, 9.0), (0.3, 1.0, 0.55)):
        form.problem.solve(solver="CLARABEL", enforce_dpp=True)
        single = cvxgsp.estimate(chain, HOUSE, **options)
        np.testing.assert_allclose(form.result().bus.p_mw, single.bus.p_mw, atol=1e-5)
        np.testing.assert_allclose(form.result().std, single.std, rtol=1e-3)
        assert form.result().binding.dual.sum() == pytest.approx(single.binding.dual.sum(), 1e-3)


@may_misfit
def test_a_loss_gets_value_less_fitted_for_each_row_of_the_table(chain):
    rows = [("p", "load", 0, value, 0.1, None) for value in (np.nan, 0.3)]
    rows += [("p", "line", 1, value, 0.1, "from") for value in (0.1, 0.2, 0.6)]
    kept = []

    def mostly_too_high(residual):
        kept.append(residual)
        return cp.sum(cp.pos(residual) + 5 * cp.neg(residual))

    result = cvxgsp.estimate(chain, table(rows), model="dc", mu=0, loss=mostly_too_high)
    np.testing.assert_allclose(kept[0].value, [0, 0, 0, 1, 5], atol=1e-5)
    assert result.fit == pytest.approx(6, abs=1e-5)


def with_outliers(count):
    outliers = cp.Variable(count)
    return outliers, lambda r: cp.sum_squares(r - outliers) + 2 * 1.345 * cp.norm1(outliers)


@may_misfit
@pytest.mark.parametrize("size", [15, 5000])
def test_sparse_outliers_are_the_huber_loss(size):
    readings = cvxgsp.simulate(grid("case14"))
    readings.loc[40, "value"] += size * readings.std_dev[40]
    outliers, loss = with_outliers(len(readings))
    own = cvxgsp.estimate(grid("case14"), readings, mu=0, loss=loss)
    huber = cvxgsp.estimate(grid("case14"), readings, mu=0, loss="huber")
    np.testing.assert_allclose(own.bus.va_degree, huber.bus.va_degree, atol=1e-3)
    assert own.fit == pytest.approx(huber.fit, rel=1e-5)
    assert own.value_of(outliers)[40] == pytest.approx(size, abs=4)
    np.testing.assert_allclose(own.std, huber.std, rtol=0.15)


@may_misfit
def test_the_error_bars_of_sparse_outliers_hold():
    rng = np.random.default_rng(0)
    scores = []
    for _ in range(12):
        actual = other_hour(case("case14"), rng)
        readings = cvxgsp.simulate(actual, seed=rng)
        spoilt = rng.choice(readings.index, 4, replace=False)
        readings.loc[spoilt, "value"] += rng.choice([-25, 25], 4) * readings.std_dev[spoilt]
        result = cvxgsp.estimate(grid("case14"), readings, loss=with_outliers(len(readings))[1])
        error = result.line.p_from_mw - actual.res_line.p_from_mw
        scores += list(error.abs() / result.std_of("line", "p_from_mw"))
    assert np.mean(np.less(scores, 1.96)) >= 0.9
    assert np.mean(np.less(scores, 0.25)) < 0.4


def test_an_unknown_bias_in_the_loss_widens_the_error_bars_as_a_covariance_does(chain):
    readings = table([("p", "bus", bus, 0.3, 0.05, None) for bus in (1, 1, 2)])
    bias = cp.Variable()
    own = cvxgsp.estimate(
        chain, readings, model="dc", mu=0, loss=lambda r: cp.sum_squares(r - bias) + bias**2 / 4
    )
    covariance = 0.05**2 * (np.eye(3) + 4)
    correlated = cvxgsp.estimate(chain, readings, model="dc", mu=0, covariance=covariance)
    np.testing.assert_allclose(own.std, correlated.std, rtol=1e-4)


def test_a_log_barrier_converges_from_outside_its_domain():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, vn_kv=20.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 1, 2], [1, 2, 3], 2.0, 0.6, 0.4, 10.0, 0.3)
    pp.create_loads(net, [1, 2, 3], p_mw=1.0, q_mvar=0.3)
    readings = cvxgsp.simulate(net, [0])
    options = {"mu": (10, 10), "penalty": lambda s: -cp.sum(cp.log(s.p_mw[1:]))}
    by_hand = None
    for _ in range(5):
        form = cvxgsp.formulate(net, readings, model="ac", at=by_hand, **options)
        form.problem.solve(solver="CLARABEL")
        by_hand = form.state
        by_hand = net.bus[[]].assign(vm_pu=by_hand.vm_pu.value, va_degree=by_hand.va_degree.value)
    result = cvxgsp.estimate(net, readings, **options)
    np.testing.assert_allclose(result.bus.p_mw, form.state.p_mw.value, atol=1e-3)


@may_misfit
@pytest.mark.parametrize("shares", [(0.5, 3), (3, 0.5), (3, 3), (3,)])
def test_the_mu_of_a_result_gives_its_state_back_whichever_bounds_bind(shares):
    model = "ac" if len(shares) == 2 else "dc"
    readings = cvxgsp.simulate(grid("case30"), 10, model=model)
    epsilon = np.multiply(shares, cvxgsp.smoothness(grid("case30"), model=model))
    first = cvxgsp.estimate(grid("case30"), readings, model=model, epsilon=epsilon)
    again = cvxgsp.estimate(grid("case30"), readings, model=model, mu=first.mu)
    assert (np.ravel(first.mu) > 0).tolist() == [share < 1 for share in shares]
    np.testing.assert_allclose(again.bus.iloc[:, :2], first.bus.iloc[:, :2], atol=1e-4)


@pytest.mark.parametrize("name", ["case33bw", "cigre", "case118"])
def test_the_dc_energy_is_that_of_the_dc_truth(name):
    exact = cvxgsp.simulate(grid(name), model="dc", noise=False)
    truth = cvxgsp.estimate(grid(name), exact, model="dc", mu=0)
    assert cvxgsp.smoothness(grid(name), model="dc") == pytest.approx(truth.energy, rel=1e-6)


@pytest.mark.parametrize(
    ("what", "message"),
    [
        (cp.Variable(name="stranger"), "stranger is no part"),
        ("line", "name a column"),
        (lambda state: 3.0, "got a float"),
    ],
)
def test_a_faulty_question_is_named(chain, what, message):
    result = cvxgsp.estimate(chain, HOUSE, model="dc", mu=1)
    for ask in (result.value_of, result.std_of, result.range_of):
        with pytest.raises(cvxgsp.InputError, match=message):
            ask(what)


@may_misfit
def test_the_checks_and_a_series_take_an_own_model_a_known_state_and_a_covariance():
    net = case("case14")
    readings = cvxgsp.simulate(net)
    options = {
        "constraints": lambda state: state.vm_pu <= 1.2,
        "penalty": lambda state: 1e-6 * cp.norm1(state.p_mw),
        "covariance": np.diag(readings.std_dev**2),
        "around": net.res_bus,
        "tolerance": 1e-5,
        "max_iterations": 30,
    }
    spoilt = readings.assign(value=readings.value + 30 * readings.std_dev * (readings.index == 40))
    assert cvxgsp.find_bad_data(net, spoilt, **options).index.tolist() == [40]
    actual = case("case14")
    actual.line.loc[3, "in_service"] = False
    switched = cvxgsp.simulate(actual, meters="injection")
    options["covariance"] = np.diag(switched.std_dev**2)
    assert cvxgsp.find_model_errors(net, switched, **options).element[0] == 3
    covariance = np.diag(readings.std_dev**2) + 0.5 * np.outer(readings.std_dev, readings.std_dev)
    series = cvxgsp.estimate_series(
        net, readings, [readings.value] * 5, covariance=covariance, mu=0
    )
    single = cvxgsp.estimate(net, readings, covariance=covariance, mu=0)
    np.testing.assert_allclose(series.vm_pu.iloc[4], single.bus.vm_pu, atol=1e-6)
    np.testing.assert_allclose(series.std_of("bus", "vm_pu").iloc[4], single.std.vm_pu, rtol=1e-4)

import pickle

import numpy as np
import pandapower.estimation
import pandas as pd
import pytest
from hypothesis import given
from support import (
    ROOT,
    assert_same_voltages,
    case,
    full_readings,
    grid,
    may_misfit,
    per_unit_net,
    random_net,
    seeds,
    table,
)

import cvxgsp

REFERENCE = pd.read_csv(ROOT / "tests/data/case118_estimates.csv", index_col="bus")
SETTINGS = {
    "dc_mu_0.1": {"model": "dc", "mu": 0.1},
    "dc_epsilon_5": {"model": "dc", "epsilon": 5},
    "dc_epsilon_20": {"model": "dc", "epsilon": 20},
    "ac_mu_0.045_10": {"mu": (0.045, 10)},
}
SOLVERS = ["clarabel", "direct"]


@pytest.mark.parametrize(
    ("name", "solver"),
    [(name, solver) for name in SETTINGS for solver in [*SOLVERS, *["osqp"] * ("mu" in name)]],
)
def test_reference_estimates(readings118, name, solver):
    result = cvxgsp.estimate(grid("case118"), readings118, solver=solver, **SETTINGS[name])
    np.testing.assert_allclose(
        result.bus.va_degree, REFERENCE[f"{name}_va_degree"], atol=1e-3, rtol=0
    )
    if name.startswith("ac"):
        np.testing.assert_allclose(result.bus.vm_pu, REFERENCE[f"{name}_vm_pu"], atol=1e-5, rtol=0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_reference_multipliers(readings118, reference, solver):
    tight, slack = (
        cvxgsp.estimate(grid("case118"), readings118, model="dc", epsilon=e, solver=solver)
        for e in (5, 20)
    )
    assert (tight.active, tight.energy) == (True, pytest.approx(5))
    assert tight.mu == pytest.approx(reference["dc_epsilon_5"]["mu"], rel=1e-5)
    assert (slack.active, slack.mu) == (False, 0)
    smoothest = reference["dc_epsilon_20"]["energy_of_smoothest_best_fit"]
    assert slack.energy == pytest.approx(smoothest, rel=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_enormous_bound_still_gives_the_smoothest_best_fit(readings118, solver):
    result = cvxgsp.estimate(grid("case118"), readings118, model="dc", epsilon=1e12, solver=solver)
    np.testing.assert_allclose(result.bus.va_degree, REFERENCE.dc_epsilon_20_va_degree, atol=1e-3)


def test_textbook_three_bus_case():
    """Abur and Gómez Expósito, Power System State Estimation."""
    net = per_unit_net([(0, 1, 0.01, 0.03), (0, 2, 0.02, 0.05), (1, 2, 0.03, 0.08)])
    flows = [("p", 0, 0.888), ("p", 1, 1.173), ("q", 0, 0.568), ("q", 1, 0.663)]
    rows = [(kind, "line", line, value, 0.008, "from") for kind, line, value in flows]
    rows += [("p", "bus", 1, 0.501, 0.01, None), ("q", "bus", 1, 0.286, 0.01, None)]
    rows += [("v", "bus", 0, 1.006, 0.004, None), ("v", "bus", 1, 0.968, 0.004, None)]
    result = cvxgsp.estimate(net, table(rows), mu=0)
    np.testing.assert_allclose(result.bus.vm_pu, [0.999629, 0.974156, 0.943890], atol=1e-6)
    np.testing.assert_allclose(result.bus.va_degree, [0, -1.24755, -2.74572], atol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("model", "epsilon"), [("dc", 3.0), ("ac", (4.0, 0.2))])
@may_misfit
def test_the_returned_mu_gives_the_same_state(readings118, model, epsilon, solver):
    bounded = cvxgsp.estimate(
        grid("case118"), readings118, model=model, epsilon=epsilon, solver=solver
    )
    assert np.all(bounded.active)
    penalised = cvxgsp.estimate(
        grid("case118"), readings118, model=model, mu=bounded.mu, solver=solver
    )
    assert_same_voltages(bounded.bus, penalised.bus, vm=1e-6, va=1e-4)
    assert penalised.energy == pytest.approx(epsilon, rel=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["case14", "case118", "case1354pegase", "cigre"])
def test_plain_wls_equals_pandapowers(name):
    net = case(name)
    readings = full_readings(net, std=0.01 if name == "cigre" else 1.0, seed=1)
    # pandapower leaves the ends of open lines free, so for the same problem we must too.
    ours = [cvxgsp.estimate(net, readings, mu=0, solver=s, zero_injection=None) for s in SOLVERS]
    net.measurement = readings.assign(name=None)
    assert pandapower.estimation.estimate(net, tolerance=1e-8)["success"]
    for result in ours:
        assert_same_voltages(result.bus, net.res_bus_est, vm=1e-5, va=1e-3)


def test_plain_wls_names_the_undetermined_buses():
    net = per_unit_net([(0, 1, 0.0, 0.1), (1, 2, 0.0, 0.1), (2, 3, 0.0, 0.1)])
    with pytest.raises(cvxgsp.NotObservableError, match="give epsilon") as raised:
        cvxgsp.estimate(net, table([("p", "line", 0, 1.0, 0.1, "from")]), model="dc", mu=0)
    assert raised.value.buses == pickle.loads(pickle.dumps(raised.value)).buses == [2, 3]


@pytest.mark.parametrize("choice", ["no_inj_bus", "zero_pwr_bus", [6]])
def test_zero_injections_are_exact(choice):
    readings = cvxgsp.simulate(grid("case14"), [0, 3, 12])
    result = cvxgsp.estimate(grid("case14"), readings, zero_injection=choice)
    np.testing.assert_allclose(result.bus.loc[6, ["p_mw", "q_mvar"]], 0, atol=1e-6)
    assert abs(cvxgsp.estimate(grid("case14"), readings).bus.p_mw[6]) > 0.1


def test_mu_from_the_data_maximises_the_evidence(readings118):
    mu = cvxgsp.estimate(grid("case118"), readings118, model="dc").mu

    form = cvxgsp.formulate(grid("case118"), readings118, mu=1.0)
    rows = form.fit.args[0]
    step = rows.variables()[0]
    step.value = np.zeros(117)
    whitened, h = -rows.value, rows.grad[step].toarray().T
    laplacian = np.delete(np.delete(grid("case118").laplacian.toarray(), 68, 0), 68, 1)

    def log_evidence(mu):
        covariance = np.eye(len(h)) + h @ np.linalg.solve(mu * laplacian, h.T)
        return -np.linalg.slogdet(covariance)[1] - whitened @ np.linalg.solve(covariance, whitened)

    assert log_evidence(mu) > max(log_evidence(0.97 * mu), log_evidence(1.03 * mu))


@pytest.mark.filterwarnings("ignore:.*left out")
@given(seeds)
def test_labels_and_base_power_do_not_change_the_default_estimate(seed):
    nets = [random_net(seed, sn_mva=1.0), random_net(seed, sn_mva=250.0, relabel=1)]
    renamed = dict(zip(nets[0].load.bus, nets[1].load.bus, strict=True))
    readings = full_readings(nets[0], seed=seed)
    readings = readings[(readings.element_type != "bus") | readings.element.isin(renamed)]
    readings = readings.sample(frac=0.3, random_state=0)
    on_bus = readings.element_type == "bus"
    relabelled = readings.assign(
        element=np.where(on_bus, readings.element.map(renamed), readings.element)
    )
    first, second = cvxgsp.estimate(nets[0], readings).bus, cvxgsp.estimate(nets[1], relabelled).bus
    assert_same_voltages(first.loc[list(renamed)].rename(renamed), second, vm=1e-5, va=1e-3)


@pytest.mark.parametrize("share", [0.5, 0.9, 1.5])
@pytest.mark.parametrize("kinds", [["p", "q"], ["v", "p", "q"]])
def test_every_ac_iterate_is_within_the_bounds(share, kinds):
    epsilon = share * np.array(cvxgsp.smoothness(grid("case118")))
    result = cvxgsp.estimate(
        grid("case118"), cvxgsp.simulate(grid("case118"), 20, kinds=kinds), epsilon=epsilon
    )
    assert (result.history[["energy_angle", "energy_magnitude"]] <= epsilon * (1 + 1e-6)).all(
        axis=None
    )
    assert result.history.fit.iloc[-1] == pytest.approx(result.fit)
    assert (result.bus.vm_pu[68] == 1.035) == ("v" not in kinds)


def test_a_loop_that_does_not_converge_raises(readings118):
    with pytest.raises(cvxgsp.SolveError, match="did not converge in 2 iterations"):
        cvxgsp.estimate(grid("case118"), readings118, mu=(1, 1), max_iterations=2)


def test_summary_and_pickling(readings118):
    result = cvxgsp.estimate(grid("case118"), readings118, model="dc", epsilon=5)
    assert "5 of epsilon 5 (active), equivalent mu 57.71" in str(result)
    assert "73 of 118" in str(result)
    assert result.problem.is_dpp()
    pd.testing.assert_frame_equal(result.std, pickle.loads(pickle.dumps(result)).std)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epsilon": (1, 1), "mu": (1, 1)}, "not both"),
        ({"epsilon": (-1, 1)}, "epsilon must be a positive"),
        ({"mu": (np.nan, 1)}, "mu must be"),
        ({"epsilon": 5}, "pair"),
        ({"model": "dc", "mu": (1, 1)}, "one number"),
        ({"model": "acdc"}, "model must"),
        ({"loss": "cubes"}, "loss must"),
        ({"prior": 3}, "StatePrior"),
        ({"zero_injection": "all"}, "aux_bus"),
        ({"solver": "nonesuch"}, "not installed"),
        ({"solver": "osqp", "epsilon": (1, 1)}, "Clarabel"),
        ({"solver": "direct", "loss": "l1"}, "clarabel"),
        ({"solver": "direct", "constraints": lambda state: []}, "clarabel"),
    ],
)
def test_bad_arguments(readings118, options, message):
    with pytest.raises(cvxgsp.InputError, match=message):
        cvxgsp.estimate(grid("case118"), readings118, **options)

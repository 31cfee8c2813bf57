"""Observability, error bars, bad data and hints."""

import warnings

import numpy as np
import pandapower as pp
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from support import case, dense_dc, full_readings, grid, per_unit_net, random_lines, seeds, table

import cvxgsp
from cvxgsp.solvers import covariance


def random_readings(net, rng):
    """Some DC readings of a `per_unit_net`, and their matrix."""
    laplacian, flow = dense_dc(net)
    meters = [(("p", "bus", bus, 0.0, 1.0, None), -laplacian[bus]) for bus in net.bus.index] * 2
    meters += [(("p", "line", line, 0.0, 1.0, "to"), -flow[line]) for line in net.line.index]
    meters += [(("va", "bus", 1, 0.0, np.degrees(1), None), np.eye(len(net.bus))[1])]
    picked = rng.permutation(len(meters))[: rng.integers(1, 2 * len(net.bus))]
    return table([meters[k][0] for k in picked]), np.array([meters[k][1] for k in picked])


@settings(max_examples=100)
@given(seeds, st.integers(3, 10), st.sampled_from([None, [0.1], [0.1, 0.2, -0.4]]))
def test_observability_agrees_with_dense_rank(seed, n_buses, reactances):
    rng = np.random.default_rng(seed)
    net = per_unit_net(random_lines(rng, n_buses, reactances))
    readings, h = random_readings(net, rng)
    found = cvxgsp.observability(net, readings)

    null = scipy.linalg.null_space(np.vstack([h, np.eye(n_buses)[0]]), rcond=1e-10)
    tied = np.abs(null[:, None] - null[None]).sum(axis=2) < 1e-8
    assert found.observable.tolist() == tied[0].tolist()
    assert {tuple(island) for island in found.islands} == {
        tuple(np.flatnonzero(row)) for row in tied
    }
    assert found.islands[0] == np.flatnonzero(tied[0]).tolist()

    def rank(rows):
        return np.linalg.matrix_rank(np.vstack([rows, np.eye(n_buses)[0]]), tol=1e-9)

    critical = [row for row in range(len(h)) if rank(np.delete(h, row, 0)) < rank(h)]
    assert found.critical.index.tolist() == critical


def test_ac_needs_reactive_readings_and_current_magnitudes_do_not_count():
    readings = cvxgsp.simulate(grid("case14"), kinds=["p", "i"])
    assert cvxgsp.observability(grid("case14"), readings, model="dc").observable.all()
    assert cvxgsp.observability(grid("case14"), readings).observable.sum() == 1


def test_observability_of_a_large_grid_with_injections_alone():
    compiled = grid("case9241pegase")
    readings = cvxgsp.simulate(compiled, model="dc", meters="injection")[1:]
    found = cvxgsp.observability(compiled, readings)
    assert found.observable.all()
    assert len(found.critical) == 9240
    assert not cvxgsp.observability(compiled, readings[1:]).observable.all()


@given(seeds, st.booleans())
def test_std_is_the_diagonal_of_the_dense_covariance(seed, selected):
    rng = np.random.default_rng(seed)
    net = per_unit_net(random_lines(rng, 12))
    readings, h = random_readings(net, rng)
    laplacian = dense_dc(net)[0]
    empty = sorted(set(range(9, 12)) - set(readings.element[readings.element_type == "bus"]))
    basis = scipy.linalg.null_space(np.vstack([np.eye(12)[0], laplacian[empty]]))
    dense = basis @ np.linalg.inv(basis.T @ (h.T @ h + 2 * laplacian) @ basis) @ basis.T
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(covariance, "_SMALL", 0 if selected else 10**6)
        std = cvxgsp.estimate(net, readings, model="dc", mu=2, zero_injection=empty).std
    np.testing.assert_allclose(
        np.radians(std.va_degree) ** 2, dense.diagonal(), rtol=1e-3, atol=1e-9
    )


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


def test_a_slack_bound_takes_its_error_bars_from_the_evidence(readings118):
    slack, tuned = (
        cvxgsp.estimate(grid("case118"), readings118, model="dc", epsilon=e) for e in (20, None)
    )
    np.testing.assert_allclose(slack.std.va_degree, tuned.std.va_degree, rtol=1e-6)


def test_bad_readings_are_named_worst_first_under_their_own_index():
    readings = cvxgsp.simulate(grid("case118"), 48).rename(lambda row: 1000 + row)
    ends = readings[readings.measurement_type.eq("p") & readings.element_type.eq("line")]
    backed_up = ends[ends.duplicated("element")].index
    readings.loc[backed_up[[2, 9]], "value"] += np.array([20, -40]) * readings.std_dev[backed_up[0]]
    suspects = cvxgsp.find_bad_data(grid("case118"), readings, alpha=1e-3)
    assert suspects.index.tolist() == backed_up[[9, 2]].tolist()
    assert suspects.tied_with.tolist() == [[], []]


def test_readings_that_only_check_each_other_are_tied():
    readings = table([("p", "bus", 1, 1.0, 0.01, None), ("p", "line", 0, 2.0, 0.01, "from")])
    suspects = cvxgsp.find_bad_data(per_unit_net([(0, 1, 0.0, 0.1)]), readings, model="dc", mu=0)
    assert suspects.normalized_residual.tolist() == [pytest.approx(100 / np.sqrt(2))]
    assert {*suspects.index, *suspects.tied_with.iloc[0]} == {0, 1}


def test_clean_data_raises_alarms_at_the_stated_rate():
    draws = (cvxgsp.simulate(grid("case118"), 48, model="dc", seed=seed) for seed in range(150))
    alarms = sum(
        len(cvxgsp.find_bad_data(grid("case118"), d, model="dc", alpha=0.2)) > 0 for d in draws
    )
    assert 15 <= alarms <= 45  # 30, give or take three deviations


def spoil(readings, net, mistake):
    kind, at_bus = readings.measurement_type, readings.element_type == "bus"
    if mistake == "sign":
        readings.loc[at_bus & kind.isin(["p", "q"]), "value"] *= -1
    elif mistake == "shunts":
        rows = at_bus & (kind == "q")
        readings.loc[rows, "value"] = net.res_bus.q_mvar[readings.element[rows]].to_numpy()
    elif mistake == "kV":
        readings.loc[kind == "v", "value"] *= net.bus.vn_kv[
            readings.element[kind == "v"]
        ].to_numpy()
    else:
        readings.loc[kind.isin(["p", "q"] if mistake == "kW" else ["i"]), ["value", "std_dev"]] *= (
            1000
        )


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize(
    ("name", "mistake", "words"),
    [
        ("cigre", "sign", "change their sign"),
        ("case118", "sign", "change their sign"),
        ("cigre", "kW", "look like kW"),
        ("case118", "kW", "look like kW"),
        ("cigre", "A", "look like A"),
        ("cigre", "kV", "look like kV"),
        ("case118", "shunts", "include shunts"),
    ],
)
def test_hints_name_the_mistake(name, mistake, words, bounded):
    net = case(name)
    readings = cvxgsp.simulate(
        grid(name),
        len(net.bus) * 2 // 3,
        kinds=["v", "p", "q", "i"],
        std_dev=0.3 if name == "case118" else 0.01,
    )
    spoil(readings, net, mistake)
    epsilon = 1.2 * np.array(cvxgsp.smoothness(grid(name))) if bounded else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            told = str(cvxgsp.estimate(grid(name), readings, epsilon=epsilon, solver="direct"))
            assert bounded or words in str(caught[-1].message)
        except cvxgsp.SolveError as error:
            told = str(error)
    assert words in told


def test_no_hint_for_clean_data_or_for_another_fault():
    net = case("case14")
    readings = full_readings(net, std=0.5, seed=0)
    assert cvxgsp.estimate(net, readings).hints == []
    readings.loc[4, "value"] += 50
    result = cvxgsp.estimate(net, readings)
    assert "too large for noise" in str(result)
    assert result.hints == []


def test_no_hint_for_a_transit_flow_far_above_the_loads():
    net = per_unit_net([(0, 1, 0.0, 0.01), (1, 2, 0.0, 0.01)])
    pp.create_ext_grid(net, 2, va_degree=-3.0)
    pp.create_load(net, 1, p_mw=0.01)
    assert cvxgsp.estimate(net, cvxgsp.simulate(net, [0], std_dev=0.01)).hints == []

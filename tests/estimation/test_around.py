import copy
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from support import (
    assert_same_voltages,
    case,
    dense_dc,
    other_hour,
    per_unit_net,
    random_lines,
    random_net,
    random_readings,
    seeds,
    solve,
    table,
)

import cvxgsp


@pytest.mark.filterwarnings("ignore:.*follow the meters", "ignore:the known state has no")
@given(seeds)
def test_the_dc_penalty_is_the_closed_form(seed):
    rng = np.random.default_rng(seed)
    net = per_unit_net(random_lines(rng, 6))
    readings, h = random_readings(net, rng)
    z, known = rng.normal(0, 0.1, len(h)), np.append(0, rng.normal(0, 0.05, 5))
    readings["value"] = z * readings.std_dev
    around = pd.DataFrame({"va_degree": np.degrees(known) + 40})
    options = {"model": "dc", "around": around, "angle_reference": "slack"}
    result = cvxgsp.estimate(net, readings, mu=2.0, **options)
    gain = (h.T @ h + 2 * dense_dc(net)[0])[1:, 1:]
    change = np.linalg.solve(gain, (h.T @ (z - h @ known))[1:])
    np.testing.assert_allclose(np.radians(result.bus.va_degree[1:]), known[1:] + change, atol=1e-6)
    assume(result.energy > 0.01)  # or else the tie-break of a slack bound is the larger mu
    bounded = cvxgsp.estimate(net, readings, epsilon=result.energy, solver="direct", **options)
    assert bounded.mu == pytest.approx(2.0, rel=1e-3)


@settings(max_examples=8)
@given(seeds)
def test_an_unchanged_state_comes_back_from_one_meter(seed):
    net = random_net(seed)
    readings = cvxgsp.simulate(net, net.trafo.lv_bus, noise=False)
    assert max(cvxgsp.smoothness(net, around=net.res_bus)) < 1e-12
    for options in ({"mu": (1, 1)}, {"prior": cvxgsp.LoadForecast(net)}):
        result = cvxgsp.estimate(net, readings, around=net.res_bus, solver="direct", **options)
        assert_same_voltages(result.bus, net.res_bus, vm=1e-5, va=1e-3)


@pytest.mark.parametrize("kind", ["mu", "tight", "loose", "forecast"])
def test_the_last_state_fills_in_for_lost_meters(kind):
    rng = np.random.default_rng(0)
    before = other_hour(case("case57"), rng)
    now = case("case57")
    for name in ("load", "gen"):
        now[name]["scaling"] = before[name].scaling * rng.normal(1.02, 0.02, len(now[name]))
    pp.runpp(now, numba=False)
    net, last = case("case57"), cvxgsp.estimate(before, cvxgsp.simulate(before, std_dev=0.05), mu=0)
    energy = np.array(cvxgsp.smoothness(now, around=last))
    options = {
        "mu": {},
        "tight": {"epsilon": 0.3 * energy},
        "loose": {"epsilon": 1e3 * energy},
        "forecast": {"prior": cvxgsp.LoadForecast(net)},
    }[kind]
    readings = cvxgsp.simulate(now, 12)
    result = cvxgsp.estimate(net, readings, around=last, **options)
    plain = cvxgsp.estimate(net, readings, epsilon=cvxgsp.smoothness(now))
    errors = [np.std(r.line.p_from_mw - now.res_line.p_from_mw) for r in (result, plain)]
    assert errors[0] < 0.2 * errors[1]
    if kind == "tight":
        np.testing.assert_allclose(result.energy, 0.3 * energy, rtol=1e-4)


SWITCHING = {
    "tie": ("switch", 4, "closed", False, True),
    "tap": ("trafo", 0, "tap_pos", 0, -2),
    "capacitor": ("shunt", 0, "step", 0, 1),
    "restoration": ("line", 4, "in_service", False, True),
}


@pytest.fixture(scope="module")
def cigre():
    net = pn.create_cigre_network_mv()
    pp.create_shunt(net, 9, q_mvar=-1.0)
    tap = {"pos": 0, "neutral": 0, "step_percent": 1.25, "side": "hv", "changer_type": "Ratio"}
    net.trafo = net.trafo.assign(**{f"tap_{key}": value for key, value in tap.items()})
    return net


@pytest.mark.parametrize("change", SWITCHING)
def test_the_powers_outlast_switching(cigre, change):
    net, (element, index, column, old, new) = copy.deepcopy(cigre), SWITCHING[change]
    net[element].loc[index, column] = old
    pp.runpp(net, numba=False)
    last = net.res_bus.copy()
    if change == "capacitor":  # only an estimate says how much of a bus's power was the shunt's
        last = cvxgsp.estimate(net, cvxgsp.simulate(net, noise=False), mu=0, solver="direct")
    net[element].loc[index, column] = new
    pp.runpp(net, numba=False)
    readings = table([("v", "bus", 0, net.res_bus.vm_pu[0], 0.002, None)])
    result = cvxgsp.estimate(net, readings, around=last, mu=(1, 1), solver="direct")
    np.testing.assert_allclose(result.line.i_ka, net.res_line.i_ka, atol=1e-4)


@pytest.mark.parametrize(("factor", "message"), [(1e3, "1000 times"), (-1, "opposite sign")])
def test_a_state_in_another_convention_is_named(factor, message):
    net = case("case33bw")
    state = net.res_bus.round({"vm_pu": 4, "va_degree": 3})
    with pytest.raises(cvxgsp.InputError, match=f"around: p_mw .*{message}"):
        cvxgsp.smoothness(net, around=state.assign(p_mw=factor * state.p_mw))


@pytest.fixture(scope="module")
def tapped(cigre):
    """A state, and the grid and its true flows after a tap has moved."""
    net = copy.deepcopy(cigre)
    pp.runpp(net, numba=False)
    last, net.trafo["tap_pos"] = net.res_bus.copy(), 2
    pp.runpp(net, numba=False)
    return last, cvxgsp.Grid(net)


def test_a_reversed_reactive_power_is_named_despite_shunts_switching_and_rounding(tapped):
    for state, net in (tapped, (case("case14").res_bus, case("case14"))):
        with pytest.raises(cvxgsp.InputError, match="q_mvar has the opposite sign"):
            cvxgsp.smoothness(net, around=state.assign(q_mvar=-state.q_mvar))
    state = tapped[0].round({"vm_pu": 3, "va_degree": 2})
    with warnings.catch_warnings(action="error"):
        cvxgsp.smoothness(tapped[1], around=state)
    with pytest.warns(UserWarning, match="q_mvar has the opposite sign to the ratings"):
        cvxgsp.smoothness(tapped[1], around=state.assign(q_mvar=-state.q_mvar))


@pytest.mark.parametrize("lacking", [["q_mvar"], ["p_mw", "q_mvar"]])
def test_a_state_without_powers_is_named(tapped, lacking):
    with pytest.warns(UserWarning, match=f"has no {' or '.join(lacking)}, so its voltages"):
        cvxgsp.smoothness(tapped[1], around=tapped[0].drop(columns=lacking))


@pytest.mark.parametrize("column", ["p_mw", "q_mvar"])
@pytest.mark.parametrize("decimals", [15, 3])
def test_a_mark_in_a_state_counts_as_missing(column, decimals):
    net = case("case33bw")
    state = net.res_bus.round({"vm_pu": decimals, "va_degree": decimals})
    state.loc[[0, 7], column] = -9.999
    readings = table([("v", "bus", 0, 1.0, 0.002, None)])
    with pytest.warns(UserWarning, match=f"{column} at bus 7 is far beyond"):
        result = cvxgsp.estimate(
            net, readings, around=state, prior=cvxgsp.LoadForecast(net), solver="direct"
        )
    np.testing.assert_allclose(result.bus[column], net.res_bus[column], atol=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_true_power_far_beyond_its_rating_is_no_mark():
    net = case("case33bw")
    net.load.loc[[22, 23], ["p_mw", "q_mvar"]] /= 100
    state = net.res_bus.round({"vm_pu": 3, "va_degree": 1})
    readings = table([("v", "bus", 0, 1.0, 0.002, None)])
    result = cvxgsp.estimate(net, readings, around=state, mu=(1, 1), solver="direct")
    np.testing.assert_allclose(result.bus.p_mw, state.p_mw, atol=1e-4)


def test_a_state_of_another_net_is_refused():
    readings = cvxgsp.simulate(case("case14"))
    with pytest.raises(cvxgsp.InputError, match="around has no va_degree for bus 9, 10"):
        cvxgsp.estimate(case("case14"), readings, around=case("case9").res_bus)


@pytest.mark.parametrize("model", ["dc", "ac"])
def test_one_load_of_a_busbar_counts_with_a_prior(model):
    net = per_unit_net([(0, 1, 0, 0.01)])
    pp.create_loads(net, [1, 1, 0], [2.0, 1.0, 1e3])  # the last leaves the slack's power open
    prior = cvxgsp.LoadForecast(net, factors=(1, 1e-4), deviation=0.2)
    result = cvxgsp.estimate(
        net, table([("p", "load", 0, 2.5, 0.1, None)]), model=model, prior=prior
    )
    weight = 0.4**2 / (0.4**2 + 0.1**2)
    assert result.bus.p_mw[1] == pytest.approx(2 + 0.5 * weight + 1, abs=1e-3)
    assert result.std_of("bus", "p_mw")[1] == pytest.approx(np.sqrt(weight * 0.01 + 0.04), rel=1e-2)
    assert result.measurements.fitted[0] == pytest.approx(2 + 0.5 * weight, abs=1e-3)
    assert not result.observable[1]


def test_a_warning_points_at_the_users_line_however_deep_its_cause():
    net = case("case14")
    with pytest.warns(UserWarning, match="the known state has no p_mw") as caught:
        cvxgsp.estimate(net, cvxgsp.simulate(net, 6), around=net.res_bus[["vm_pu", "va_degree"]])
    assert {w.filename for w in caught if w.category is UserWarning} == {__file__}


def test_energies_in_a_known_state_are_refused():
    net = case("cigre")
    known = net.res_bus.assign(p_mw=net.res_bus.p_mw / 4)
    with pytest.raises(cvxgsp.InputError, match=r"p_mw is 0\.25 times what its voltages give"):
        cvxgsp.estimate(net, cvxgsp.simulate(net, 3), around=known)


@pytest.mark.parametrize(("then", "now"), [(0, 2), (3, 1)])
def test_res_bus_gives_away_the_old_step_of_a_capacitor_beside_a_load(then, now):
    net = case("cigre")
    pp.create_shunt(net, 14, -0.3, step=then, max_step=3)
    known = solve(net).res_bus.copy()
    net.shunt["step"] = now
    readings = cvxgsp.simulate(solve(net), [0], noise=False)
    with pytest.warns(UserWarning, match=f"shunt 0 stood at step {then}"):
        result = cvxgsp.estimate(net, readings, around=known)
    np.testing.assert_allclose(result.bus.q_mvar, net.res_bus.q_mvar, atol=1e-3)

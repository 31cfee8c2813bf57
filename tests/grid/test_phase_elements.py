"""Every element and every kind of reading by phase, against pandapower's runpp_3ph."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from by_phase import (
    CABLE,
    GROUPS,
    SOURCE,
    VM,
    add_transformer,
    at_substation,
    between_phases,
    joined,
    phasors,
    read,
    solved,
    street,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from support import seeds

import cvxgsp
from cvxgsp.modelling.arguments import Arguments

ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")
EXACT = {"model": "3ph", "mu": 0, "solver": "direct"}


@functools.cache
def random_net(seed, group):
    """Two substations and a low-voltage source, with elements of every kind at random buses."""
    base = 1 if group == "Yzn" else [1, 10][seed % 2]  # runpp_3ph's Yzn changes with the base
    rng, net = np.random.default_rng(seed), pp.create_empty_network(sn_mva=base)
    buses = pp.create_buses(net, 9, [20] * 2 + [0.4] * 7, index=rng.permutation(30)[:9])
    high, low = buses[:2], buses[2:]
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 0.5, "tap_changer_type": "Ratio"}
    for k in range(2):
        pp.create_ext_grid(net, high[k], 1.02, 10, **SOURCE)
        add_transformer(net, high[k], low[4 * k], group, tap_pos=rng.integers(-1, 2), **tap)
    pp.create_ext_grid(net, low[3], 1.01, 10 - GROUPS[group], in_service=seed % 3 == 0, **SOURCE)
    tails, lengths = [rng.choice(low[:k]) for k in range(1, 5)], rng.uniform(0.03, 0.1, 5)
    pp.create_lines_from_parameters(
        net, [*tails, low[1]], [*low[1:5], low[4]], lengths, 0.3, 0.08, 250, 0.2, **CABLE
    )
    pp.create_switch(net, low[4], 4, "l", closed=rng.random() < 0.5)
    pp.create_switch(net, low[2], low[5], "b")
    zero = {"rft0_pu": 0.3, "xft0_pu": 0.1, "gf0_pu": 0, "bf0_pu": 0}
    pp.create_impedance(net, low[1], low[6], 0.1, 0.05, 1, **zero)
    pp.create_shunt(net, rng.choice(buses), -0.03, 0.001)
    # A ward has no readings of its own, so its bus is read, and has no delta element.
    pp.create_ward(net, low[6], 0, 0, 0.01, 0.004)
    pp.create_asymmetric_load(net, low[6], p_b_mw=0.01)
    buses, low = buses[:-1], low[:-1]
    for kind in ("wye", "delta"):
        pp.create_load(net, rng.choice(buses), 0.02, 0.005, type=kind, scaling=0.8)
        pp.create_sgen(net, rng.choice(buses), 0.006, 0.001, type=kind)
        for bus in (rng.choice(high), *rng.choice(low, 2)):
            pp.create_asymmetric_load(net, bus, *rng.uniform(0, 0.012, 6), type=kind)
        pp.create_asymmetric_sgen(net, rng.choice(low), *rng.uniform(0, 0.004, 6), type=kind)
    return solved(net)


def readings_of_every_kind(net):
    """Apart from the powers at a source, where pandapower's are not those of its own voltages."""
    buses, lines = net.bus.index, net.line.index
    flows = read(net, "line", lines, "p q", "from")
    closed = net.line.index[:4]
    currents = read(net, "line", closed, "i", "to")
    power = [read(net, "line", closed, kind, "to").value.to_numpy() for kind in "pq"]
    voltage = phasors(net.res_bus_3ph.loc[net.line.to_bus[closed]]).ravel()
    angle = np.angle(((power[0] + 1j * power[1]) / voltage).conj(), deg=True)
    totals = flows.groupby(["measurement_type", "element_type", "element", "side"], as_index=False)
    parts = [read(net, "bus", buses, "v va"), between_phases(net, buses), flows, currents]
    parts += [
        currents.assign(measurement_type="ia", value=angle, std_dev=0.1)[currents.value > 1e-3]
    ]
    parts += [read(net, "trafo", net.trafo.index, "p q i", "lv")]
    parts += [totals[["value", "std_dev"]].sum()]
    fed = {*net.ext_grid.bus[net.ext_grid.in_service]}
    for table in ASYMMETRIC:
        parts += [
            read(net, table, net[table].index[~net[table].bus.isin([*fed, *net.ward.bus])], "p q")
        ]
    for table in ("load", "sgen"):
        for element in net[table].index[~net[table].bus.isin(fed)]:
            thirds = np.repeat(net[f"res_{table}_3ph"].loc[element, ["p_mw", "q_mvar"]] / 3, 3)
            rows = read(net, "bus", buses[:1], "p q")
            parts += [rows.assign(element_type=table, element=element, value=thirds.to_numpy())]
    return joined(*parts, read(net, "bus", net.ward.bus, "p q"))


@pytest.mark.filterwarnings("ignore:runpp_3ph leaves out ward")
@settings(max_examples=settings().max_examples // 3)
@given(seeds, st.sampled_from(list(GROUPS)))
def test_exact_readings_of_every_kind_give_back_every_table(seed, group):
    net = random_net(seed, group)
    truth, fed = net.res_bus_3ph.loc[net.bus.index], net.ext_grid.bus[net.ext_grid.in_service]
    # Away from the sources, the net's own powers must play no part.
    rated = copy.deepcopy(net)
    away = ~rated.asymmetric_load.bus.isin(fed)
    rated.asymmetric_load.loc[away, ["p_a_mw", "p_b_mw", "p_c_mw"]] = 0.01
    result = cvxgsp.estimate(rated, readings_of_every_kind(net), **EXACT)
    np.testing.assert_allclose(phasors(result.bus), phasors(truth), atol=1e-5)
    np.testing.assert_allclose(result.bus.unbalance_percent, truth.unbalance_percent, atol=1e-3)
    assert list(result.bus) == list(truth)
    powers = truth.filter(regex="^[pq]_").drop(fed)
    np.testing.assert_allclose(result.bus.loc[powers.index, powers.columns], powers, atol=1e-5)
    for table in ("line", "trafo"):
        ours, theirs = getattr(result, table), net[f"res_{table}_3ph"]
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-3, atol=2e-5, check_dtype=False)
    simulated = cvxgsp.estimate(net, cvxgsp.simulate(net, model="3ph", noise=False), **EXACT)
    np.testing.assert_allclose(phasors(simulated.bus), phasors(truth), atol=1e-5)


@functools.cache
def with_delta():
    """A street with a machine between a and b at a bus of its own."""
    net = street()
    net.asymmetric_load.loc[3, ["type", "p_a_mw", "q_a_mvar"]] = "delta", 0.02, 0.004
    return solved(net)


def forecast(net, readings, **more):
    prior = cvxgsp.LoadForecast(net, factors=1)
    return cvxgsp.estimate(net, readings, model="3ph", prior=prior, solver="direct", **more)


def test_the_derivatives_across_phases_match_finite_differences():
    net = random_net(0, "Dyn")
    problem = Arguments.of(model="3ph", mu=0).pose(net, readings_of_every_kind(net)).problem
    rng = np.random.default_rng(0)
    x, step = (
        problem.start + rng.normal(0, 0.01, len(problem.start)),
        1e-7 * rng.normal(size=len(problem.start)),
    )
    sub, supply = problem.linearise(x), problem.terms["supply"]
    for rows, exact, pull_back in (
        (
            sub.readings,
            problem.residual,
            lambda x, y: problem.pull_back(x, y / problem.readings.std[:, None]),
        ),
        (sub.balances, problem.balances.residual, problem.balances.pull_back),
        (supply.linearise(x), supply.residual, supply.pull_back),
    ):
        change = (exact(x + step) - exact(x - step)) / 2
        np.testing.assert_allclose(rows.matrix @ step, change, 1e-5, 1e-7 * np.abs(change).max())
        weights = rng.normal(size=(len(change), 1))
        gradient = rows.matrix.T @ weights
        np.testing.assert_allclose(
            pull_back(x[:, None], weights), gradient, 1e-8, 1e-9 * np.abs(gradient).max()
        )


def test_a_delta_load_under_a_prior_and_in_a_known_state():
    net = with_delta()
    substation, own = at_substation(net), read(net, "asymmetric_load", [3], "p q", phases="a")
    for result in (
        forecast(net, joined(substation, own.assign(phase="ab"))),
        forecast(net, substation, around=net.res_bus_3ph),
        forecast(net, substation, around=forecast(net, substation)),
    ):
        np.testing.assert_allclose(result.bus[VM], net.res_bus_3ph[VM], atol=1e-4)
        assert result.bus.p_a_mw[5] == pytest.approx(0.02, abs=2e-4)
    with pytest.warns(UserWarning, match="delta element's powers count only if p and q"):
        forecast(net, joined(substation, own[:1]))


@pytest.mark.parametrize(
    ("phases", "unit", "size"),
    [(["AB", "b-c", "ac"], "", 1), (["L1-L2", "L23", "31"], "V", 400), ([*"abc"], "kV L-L", 0.4)],
)
def test_voltages_between_phases(phases, unit, size):
    net = with_delta()
    rows = between_phases(net, [7]).assign(phase=phases, unit=unit)
    rows[["value", "std_dev"]] *= size
    result = forecast(net, joined(at_substation(net), rows))
    np.testing.assert_allclose(result.bus[VM], net.res_bus_3ph[VM], atol=1e-4)
    assert result.fit < 0.01


def test_what_cannot_be_read_between_phases_is_refused():
    net = with_delta()
    with pytest.raises(cvxgsp.InputError, match="'ab' is between two phases"):
        forecast(net, at_substation(net).replace({"phase": {"a": "ab"}}))
    with pytest.raises(cvxgsp.InputError, match="'V L-N' is not a unit of this reading"):
        forecast(net, between_phases(net, [7]).assign(unit="V L-N"))


@pytest.mark.filterwarnings("ignore:.*implausible")
def test_a_column_of_phases_is_read_or_named(tmp_path):
    net, path = with_delta(), tmp_path / "readings.csv"
    at_substation(net).rename(columns={"phase": "Phases"}).to_csv(path, index=False)
    assert forecast(net, cvxgsp.read_measurements(path)).fit < 0.01
    with pytest.warns(UserWarning, match="the column Conductor seems to name phases"):
        forecast(net, at_substation(net).rename(columns={"phase": "Conductor"})[:3])


def test_a_clock_number_is_checked_against_the_shift():
    net = copy.deepcopy(with_delta())
    net.trafo["vector_group"] = "Dyn5"
    voltages = cvxgsp.simulate(net, model="3ph", noise=False, kinds="v")
    np.testing.assert_allclose(voltages.value, net.res_bus_3ph[VM].T.stack(), atol=1e-7)
    net.trafo["vector_group"] = "Dyn11"
    with pytest.raises(cvxgsp.InputError, match=r"Dyn11, which shifts by 330 .* is 150"):
        cvxgsp.simulate(net, model="3ph")
    net.trafo["shift_degree"] = -30
    assert len(cvxgsp.simulate(net, model="3ph"))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_power_flow_that_ends_in_nan_is_an_error():
    net = copy.deepcopy(with_delta())
    net.bus.loc[1, "in_service"] = False
    with pytest.raises(cvxgsp.SolveError, match="power flow"):
        cvxgsp.simulate(net, model="3ph")


def test_a_transformer_may_be_loaded_by_its_power():
    net = copy.deepcopy(with_delta())
    pp.set_user_pf_options(net, trafo_loading="power")
    ours = forecast(net, at_substation(solved(net))).trafo.filter(like="loading")
    np.testing.assert_allclose(ours, net.res_trafo_3ph[ours.columns], rtol=1e-3)
    assert not np.allclose(ours, with_delta().res_trafo_3ph[ours.columns], rtol=1e-2)

"""Readings, priors, limits, ranges, series, plans, plots and the command, on OpenDSS circuits."""

import circuits
import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from circuits import FEEDER, HEAD, RandomCircuit, compiled, solved, voltages, worst_error
from hypothesis import given
from hypothesis import strategies as st

import cvxgsp
from cvxgsp.cli import main

READINGS = FEEDER.with_name("village_readings.csv")
METERED = ["substation", "market", "house"]


@pytest.fixture(scope="module")
def grid():
    return cvxgsp.load_network(FEEDER, trusted=True)


@pytest.fixture(scope="module")
def truth():
    return circuits.with_other_loads(compiled(FEEDER), np.random.default_rng(1))


@pytest.fixture(scope="module")
def readings(truth):
    return cvxgsp.simulate(truth, METERED)


@pytest.fixture(scope="module")
def result(grid, readings):
    return cvxgsp.estimate(grid, readings, prior=cvxgsp.LoadForecast(grid))


def test_each_way_to_name_a_reading_means_what_opendss_gives(grid, truth):
    volts = voltages(truth)
    flows = circuits.conductors(truth, "load", "pvsystem", "line", "transformer")
    mw = flows.assign(mw=flows.mva.to_numpy().real).set_index(["kind", "element", "bus", "node"]).mw
    mw = mw.sort_index()
    amps = flows.query("element == 'north' and bus == 'farm'").ka.abs().item()
    to_neutral = volts.filter(regex="[abc]n_pu").loc["shops"]
    rows = [
        ("v", "bus", "SHOPS", None, "L2-N", volts.vm_bn_pu["shops"]),
        ("v", "bus", "shops", None, "bg", volts.vm_b_pu["shops"]),
        ("v", "bus", "shops", None, None, to_neutral.mean()),
        ("v", "bus", "shed", None, "ca", volts.vm_ca_pu["shed"]),
        ("v", "bus", "camp", None, None, volts.vm_c_pu["camp"]),
        ("i", "line", "Line.North", "farm", None, amps),
        ("p", "line", "street", "from", None, mw["line", "street", "board"].sum()),
        ("p", "Transformer", "pole", "Yard", "b", mw["transformer", "pole", "yard", 2]),
        ("p", "bus", "shops", None, None, mw["load", :, "shops"].sum()),
        ("p", "bus", "house", None, "b", mw["load", "oven", "house", 2]),
        ("p", "load", "oven", None, "ab", mw["load", "oven"].sum()),
        ("p", "load", "baker", None, None, mw["load", "baker"].sum()),
        ("p", "load", "butcher", None, "b", mw["load", "butcher", "shops", 2]),
        ("p", "load", "mill", None, None, mw["load", "mill"].sum()),
        ("p", "load", "mill", None, "a", mw["load", "mill", "mill", 1]),
        ("p", "load", "dairy", None, None, mw["load", "dairy"].sum()),
        ("p", "PVSystem", "roof", None, None, -mw["pvsystem", "roof"].sum()),
    ]
    named = pd.DataFrame([(*row, 1e-3) for row in rows], columns=HEAD)
    table = pd.concat([named, cvxgsp.simulate(truth, noise=False, std_dev=1e-6)], ignore_index=True)
    table.attrs["simulated"] = True
    report = cvxgsp.estimate(grid, table, prior=cvxgsp.LoadForecast(grid)).measurements
    assert report.used.all()
    assert report.residual.abs().max() < 1e-6


def test_a_total_of_one_element_among_several_counts_under_a_prior(grid, truth, readings):
    true_mw = circuits.conductors(truth, "load").query("element == 'dairy'").mva.sum().real
    own = pd.DataFrame([("p", "load", "dairy", None, None, true_mw, 1e-4)], columns=HEAD)
    prior = cvxgsp.LoadForecast(grid, factors={"sgen": (0.4, 1e-3)}, deviation={"sgen": 1e-3})
    table = pd.concat([readings.query("element == 'head'"), own], ignore_index=True)
    bus = cvxgsp.estimate(grid, table, prior=prior).bus
    assert bus.filter(regex="^p_[abc]").loc["dairy"].sum() == pytest.approx(
        true_mw - 0.06, abs=1e-3
    )


def test_the_three_legs_of_a_delta_are_read_one_by_one():
    legs = {"ab": (1, 2, 300), "bc": (2, 3, 100), "ca": (3, 1, 450)}
    script = "new circuit.c bus1=s basekv=12.47\nnew line.l bus1=s bus2=b length=5 units=km\n"
    for name, (one, other, kw) in legs.items():
        script += f"new load.{name} phases=1 bus1=b.{one}.{other} conn=delta kw={kw} kvar=50\n"
    engine = compiled(script + "set voltagebases=[12.47]\ncalcvoltagebases")
    rows = [("p", "load", name, None, None, leg[2] / 1e3, 1e-6) for name, leg in legs.items()]
    rows += [("q", "load", name, None, name, 0.05, 1e-6) for name in legs]
    assert worst_error(cvxgsp.estimate(engine, pd.DataFrame(rows, columns=HEAD)), engine) < 1e-7


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("v", "bus", "farm", None, "b"), "'b' is a phase that this bus does not have"),
        (("v", "bus", "church", None, "ab"), "is a phase that this bus does not have"),
        (("p", "line", "north", "from", "c"), "is a phase that this line does not have"),
        (("p", "load", "camp", None, "a"), "is a phase that this load does not have"),
        (("p", "load", "oven", None, "a"), "shares its bus; name two"),
        (("v", "bus", "house", None, None), "belongs to one phase"),
        (("p", "line", "nowhere", "from", "a"), "is not the name of a line in the circuit"),
        (("p", "line", "north", "mill", "a"), "is not a side of this line"),
    ],
)
def test_a_reading_that_names_nothing_is_refused(grid, row, message):
    with pytest.raises(cvxgsp.InputError, match=message):
        cvxgsp.estimate(grid, pd.DataFrame([(*row, 1.0, 0.01)], columns=HEAD))


def test_a_voltage_beside_a_neutral_must_say_what_it_is_read_to(grid, truth, readings):
    row = ("v", "bus", "shops", None, "a", voltages(truth).vm_a_pu["shops"], 0.002)
    table = pd.concat([readings, pd.DataFrame([row], columns=HEAD)], ignore_index=True)
    with pytest.warns(UserWarning, match="taken to be to earth"):
        cvxgsp.estimate(grid, table, prior=cvxgsp.LoadForecast(grid))


def test_names_that_look_like_numbers_survive_a_file(tmp_path):
    engine = compiled(RandomCircuit(3).script)
    table = cvxgsp.simulate(engine, [0, "2"])
    table.to_csv(tmp_path / "readings.csv", index=False)
    prior = cvxgsp.LoadForecast(engine)
    again = cvxgsp.estimate(
        engine, cvxgsp.read_measurements(tmp_path / "readings.csv"), prior=prior
    )
    pd.testing.assert_frame_equal(
        again.bus, cvxgsp.estimate(engine, table, prior=prior).bus, atol=1e-6
    )


def test_error_bars_hold_for_loads_that_the_prior_has_not_seen():
    held = []
    for seed in range(12):
        script = RandomCircuit(seed).script
        rated = cvxgsp.Grid(compiled(script))
        actual = circuits.with_other_loads(compiled(script), np.random.default_rng(seed))
        readings = cvxgsp.simulate(actual, ["0", "3"], seed=seed)
        result = cvxgsp.estimate(rated, readings, prior=cvxgsp.LoadForecast(rated))
        errors = (result.bus - voltages(actual)).abs() / result.std
        held += (errors.filter(like="vm_").stack() < 1.96).tolist()
    assert np.mean(held) > 0.9


def test_loads_on_laterals_may_differ_as_houses_do():
    script = "new circuit.c basekv=12.47 bus1=0\n" + "\n".join(
        f"new line.{k} phases=1 bus1=0.{k % 3 + 1} bus2={k}.{k % 3 + 1} r1=1 x1=1 length=1\n"
        f"new load.{k} phases=1 bus1={k}.{k % 3 + 1} kv=7.2 kw=40"
        for k in range(1, 13)
    )
    script += "\nset voltagebases=[12.47]\ncalcvoltagebases"
    rated = cvxgsp.Grid(compiled(script))
    held = []
    for seed in range(10):
        actual = circuits.with_other_loads(compiled(script), np.random.default_rng(seed), 0.1, 1.3)
        readings = cvxgsp.simulate(actual, ["0"], meters="injection", seed=seed)
        result = cvxgsp.estimate(rated, readings, prior=cvxgsp.LoadForecast(rated))
        for load in circuits.conductors(actual, "load").itertuples():
            column = f"p_{circuits.PHASE[load.node]}_mw"
            error = abs(result.bus[column][load.bus] - load.mva.real)
            held.append(error < 1.96 * result.std_of("bus", column)[load.bus])
    assert np.mean(held) > 0.93


def test_an_error_bar_is_the_estimates_response_to_noise():
    """With no prior, the variance is the sum of the squared responses to each reading's noise.

    A source for each phase keeps the allowance for an unbalanced supply out of it.
    """
    sources = ["edit vsource.source phases=1 bus1=substation.1 bus2=substation.0 basekv=7.2"]
    sources += [
        f"new vsource.{k} phases=1 bus1=substation.{k} basekv=7.2 angle={120 - 120 * k}"
        for k in (2, 3)
    ]
    grid = cvxgsp.Grid(solved(compiled(FEEDER), *sources))
    exact = cvxgsp.simulate(grid, noise=False, meters="injection")
    values = pd.DataFrame(exact.value.to_numpy() + 1e-3 * np.diag(exact.std_dev))
    base = cvxgsp.estimate(grid, exact, mu=0, tolerance=1e-11)
    moved = cvxgsp.estimate_series(grid, exact, values, mu=0, tolerance=1e-11, progress=False)
    for element, column in [
        ("line", "p_a_from_mw"),
        ("line", "pl_b_mw"),
        ("trafo", "q_a_lv_mvar"),
    ]:
        responses = 1e3 * (moved.table(element, column) - getattr(base, element)[column])
        expected = np.sqrt((responses**2).sum(min_count=1))
        assert base.std_of(element, column).to_numpy() == pytest.approx(
            expected.to_numpy(), rel=0.02, abs=1e-6, nan_ok=True
        )


@given(st.integers(0, 10**6))
def test_proved_ranges_hold_the_truth(seed):
    script = RandomCircuit(seed, size=4).script
    rated = cvxgsp.Grid(compiled(script))
    actual = circuits.with_other_loads(compiled(script), np.random.default_rng(seed), 0.0, 1.0)
    readings = cvxgsp.simulate(actual, ["0"], noise=False)
    result = cvxgsp.estimate(rated, readings, prior=cvxgsp.LoadForecast(rated))
    exact = cvxgsp.estimate(actual, circuits.exact_readings(actual), mu=0)
    limits = cvxgsp.within_ratings(rated)
    wanted = [("bus", "vm_a_pu"), ("bus", "vm_bc_pu"), ("line", "loading_percent")]
    for element, column in [*wanted, ("trafo", "p_b_hv_mw"), ("trafo", "loading_percent")]:
        ends = result.range_of(element, column, constraints=limits, progress=False)
        value = getattr(exact, element)[column]
        assert ends.attrs["proved"]
        assert ends.low.isna().equals(value.isna())
        assert not ((value < ends.low - 1e-5) | (value > ends.high + 1e-5)).any()


def test_a_bound_and_own_constraints_hold(grid, truth, readings, result):
    epsilon = 0.9 * cvxgsp.smoothness(truth)
    with pytest.warns(UserWarning, match="implausible"):
        bound = cvxgsp.estimate(grid, readings, epsilon=epsilon / 2)
    assert bound.energy == pytest.approx(epsilon / 2, rel=1e-5)
    assert bound.value_of(lambda state: state.energy.magnitude) == pytest.approx(epsilon[1] / 2)

    most = 0.9 * result.line.loading_percent["lane"]
    limited = cvxgsp.estimate(
        grid,
        readings,
        prior=cvxgsp.LoadForecast(grid),
        constraints=lambda state: [
            state.line.loading_percent[state.line.at("Lane")] <= most,
            state.vm_pu >= 0.85,
            cp.abs(state.vm_an_pu[state.at("shops", "a")] - 1) <= 0.1,
        ],
    )
    assert limited.line.loading_percent["lane"] == pytest.approx(most, rel=1e-5)


def test_priors_from_a_history_and_from_an_earlier_state(grid, truth, readings, result):
    loads = grid.net.load
    shares = np.random.default_rng(5).uniform(0.3, 0.9, (200, len(loads)))
    past = pd.DataFrame(shares * loads.p_mw.to_numpy(), columns=loads.index.str.upper())
    history = cvxgsp.LoadHistory(grid, {("load", "p_mw"): past})
    assert worst_error(cvxgsp.estimate(grid, readings, prior=history), truth) < 0.015
    assert history.epsilon(1.0).angle > cvxgsp.smoothness(truth).angle > history.epsilon(0.01).angle

    known = cvxgsp.estimate(truth, cvxgsp.simulate(truth, noise=False), mu=0).bus
    one = cvxgsp.simulate(truth, ["substation"], noise=False)
    for prior in (None, cvxgsp.LoadForecast(grid)):
        assert worst_error(cvxgsp.estimate(grid, one, around=known, prior=prior), truth) < 1e-6
    assert (
        worst_error(cvxgsp.estimate(grid, one, prior=cvxgsp.StatePrior(known, 1e4)), truth) < 1e-6
    )


def test_taps_capacitors_and_switches_are_settings(grid):
    changes = [
        "edit transformer.rega wdg=2 tap=1.0625",
        "edit capacitor.bank states=[1 1 1]",
        "edit transformer.pole wdg=2 tap=0.975",
        "close line.tie 2",
        "edit capacitor.bank states=[0 0 0]",
    ]
    settings = {
        ("trafo", "tap_pos"): pd.DataFrame({"RegA": [10] * 5, "pole": [0, 0, -4, -4, -4]}),
        ("shunt", "step"): pd.DataFrame({"bank": [1, 3, 3, 3, 0]}),
        ("line", "in_service"): pd.DataFrame({"tie": [False, False, False, True, True]}),
    }
    engine = compiled(FEEDER)
    tables, truths = [], []
    for change in changes:
        solved(engine, change)
        tables.append(cvxgsp.simulate(engine, noise=False, meters="injection", std_dev=1e-5))
        truths.append(voltages(engine).vm_a_pu)
    values = pd.DataFrame([table.value for table in tables]).reset_index(drop=True)
    series = cvxgsp.estimate_series(
        grid, tables[0], values, settings=settings, mu=0, progress=False
    )
    assert series.status.fit.max() < 1e-3
    assert series.vm_pu["a"].to_numpy() == pytest.approx(np.array(truths), abs=1e-6, nan_ok=True)
    assert len(cvxgsp.plot.series(series)) == 2


def test_a_wrong_tap_is_found_by_its_name(grid):
    engine = solved(compiled(FEEDER), "edit transformer.regb wdg=2 tap=1.05")
    readings = cvxgsp.simulate(engine, ["substation", "mill", "market", "dairy"], noise=False)
    changes = cvxgsp.find_model_errors(grid, readings, prior=cvxgsp.LoadForecast(grid))
    assert changes.iloc[0, :4].tolist() == ["trafo", "regb", "tap_pos", 8]


def test_a_plan_predicts_the_error_bars_of_its_meters(grid):
    prior = cvxgsp.LoadForecast(grid, factors=1, deviation=0.2)
    options = {"prior": prior, "target": "vm_pu", "progress": False}
    plan = cvxgsp.place(grid, 2, existing=["substation"], **options)
    values = cvxgsp.simulate(grid, ["substation", *plan.buses], noise=False)
    keys = ["measurement_type", "element_type", "element", "side", "phase"]
    table = plan.measurements.drop(columns="value").merge(values[[*keys, "value"]], on=keys)
    assert len(table) == len(plan.measurements)
    achieved = cvxgsp.estimate(grid, table, prior=prior).std.vm_a_pu
    assert plan.std.vm_a_pu.to_numpy() == pytest.approx(achieved, rel=0.25, nan_ok=True)
    assert len(cvxgsp.plot.plan(plan)) == 2


def test_the_map_has_the_buses_coordinates(grid, result):
    ax = cvxgsp.plot.network(grid, result.bus.vm_c_pu, lines=result.line.loading_percent)
    assert [9.3, -2.9] in ax.collections[-1].get_offsets().tolist()
    profile = cvxgsp.plot.feeder_profile(result, band=False).collections[2]
    assert (
        max(segment[:, 0].max(initial=0) for segment in profile.get_segments() if len(segment))
        == 13
    )


def test_the_command(tmp_path, capsys):
    estimate = ["estimate", str(FEEDER), str(READINGS), "--forecast", "--out", str(tmp_path)]
    assert main(estimate) == 1
    assert "--trusted" in capsys.readouterr().err
    assert main([*estimate, "--trusted", "--ranges", "bus.vm_c_pu", "--limit-ranges"]) == 0
    assert "(proved)" in capsys.readouterr().out
    bus = pd.read_csv(tmp_path / "bus.csv", index_col=0)
    actual = circuits.with_other_loads(compiled(FEEDER), np.random.default_rng(0), 0.55, 0.95)
    assert (bus.vm_c_pu - voltages(actual).vm_c_pu).abs().max() < 0.01
    assert main(["place", str(FEEDER), "--trusted", "--budget", "1", "--forecast"]) == 0
    assert main(["place", str(FEEDER), "--trusted", "--budget", "1", "--model", "dc"]) == 1
    assert "no DC model" in capsys.readouterr().err


def small(more, bases="12.47"):
    start = "new circuit.c basekv=12.47 bus1=s\nnew line.head bus1=s bus2=a\n"
    engine = compiled(f"{start}{more}\nset voltagebases=[{bases}]\ncalcvoltagebases")
    return engine, cvxgsp.estimate(engine, circuits.exact_readings(engine, 1e-5), mu=0)


@pytest.mark.parametrize("bases", [".208", ".24", ".208 .24"])
def test_a_high_leg_delta_is_judged_against_its_240_volts(bases):
    engine, result = small(
        "new transformer.light phases=1 windings=3 buses=[a.1 b.1.0 b.0.2] kvs=[7.2 .12 .12]\n"
        "new transformer.power phases=1 buses=[a.2 b.2.3] kvs=[7.2 .24]\n"
        "new load.motor bus1=b conn=delta kv=.24 kw=20",
        f"12.47 {bases}",
    )
    engine.ActiveCircuit.SetActiveBus("b")
    base_volts = 1000 * np.sqrt(3) * engine.ActiveCircuit.ActiveBus.kVBase
    assert result.violations((0.95, 1.05)).empty
    low = result.violations((1.02, 1.05)).query("element == 'b'")
    assert (low.limit * base_volts).tolist() == pytest.approx([1.02 * 240] * 3, rel=0.002)


@pytest.mark.parametrize("ends", ["bus1=a.1.2.3 bus2=b.2.3.1", "phases=1 bus1=a.3 bus2=b.1"])
def test_each_end_of_a_line_has_the_phases_of_its_own_nodes(ends):
    engine, result = small(f"new line.roll {ends}\nnew load.x phases=1 bus1=b.1 kv=7.2 kw=100")
    assert result.line.p_a_to_mw["roll"] == pytest.approx(-0.1, rel=1e-3)
    assert result.line.p_c_from_mw["roll"] == pytest.approx(0.1, rel=1e-3)
    most_ka = circuits.conductors(engine, "line").query("element == 'roll'").ka.abs().max()
    assert result.line.loading_percent["roll"] == pytest.approx(100 * most_ka / 0.4, rel=1e-3)


def test_a_power_beside_a_neutral_is_never_taken_against_earth_unsaid(grid, readings):
    def with_row(*place):
        row = pd.DataFrame([("p", *place, 0.02, 0.05)], columns=circuits.HEAD)
        table = pd.concat([readings, row], ignore_index=True)
        table.attrs = {}
        return cvxgsp.estimate(grid, table, prior=cvxgsp.LoadForecast(grid))

    with pytest.raises(cvxgsp.InputError, match="a branch's are to earth"):
        with_row("line", "street", "from", "an")
    with pytest.warns(UserWarning, match="taken to be to earth"):
        with_row("load", "baker", None, "a")


def test_a_bus_without_elements_draws_nothing(grid, readings):
    result = cvxgsp.estimate(grid, readings, mu=(1e-3, 1e-3))
    assert result.bus.loc["yard", ["p_a_mw", "p_b_mw"]].tolist() == pytest.approx([0, 0], abs=1e-6)


def test_the_profile_shows_a_bus_that_has_no_line(result):
    ax = cvxgsp.plot.feeder_profile(result)
    dots = np.concatenate([line.get_ydata() for line in ax.lines if line.get_marker() == "."])
    assert result.bus.vm_ab_pu["shed"] in dots

"""Proved ranges, against the true AC states that a sceptic would search for."""

import copy
import warnings

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy.optimize import minimize
from scipy.stats import chi2
from support import ROOT, case, grid, other_hour, per_unit_net, seeds, solve, table

import cvxgsp
from cvxgsp.cli import main
from cvxgsp.ranges.cone_program import Answer, ConeProgram
from cvxgsp.ranges.splitting import Splitting

FEEDER = ROOT / "examples/data/feeder.json"


class HeavyFeeder:
    """Six loads in per unit, with a power flow of its own. The far end drops by 5 to 15%."""

    def __init__(self, rng):
        pairs = [(max(bus - 1 - rng.integers(2), 0), bus) for bus in range(1, 7)]
        pairs += [(2, 6)] * rng.integers(2)
        self.impedance = rng.uniform(0.01, 0.03, (len(pairs), 2)) @ [1, 1j]
        self.tail, self.head = np.transpose(pairs)
        lines = zip(self.tail, self.head, self.impedance.real, self.impedance.imag, strict=True)
        self.net = per_unit_net(list(lines))
        self.most = np.append(rng.uniform(0.1, 0.3, 6), rng.uniform(0.05, 0.15, 6))
        drop = np.eye(7)[self.tail] - np.eye(7)[self.head]
        self.inverse = np.linalg.inv((drop.T / self.impedance @ drop)[1:, 1:])

    def limits(self, state):
        powers = cp.hstack([state.p_mw[1:], state.q_mvar[1:]])
        return [powers >= 0, powers <= self.most]

    def columns(self, shares):
        power = [1, 1j] @ (shares * self.most).reshape(2, -1)
        voltage = np.ones(7, complex)
        for _ in range(25):
            voltage[1:] = 1 - self.inverse @ np.conj(power / voltage[1:])
        current = (voltage[self.tail] - voltage[self.head]) / self.impedance
        sent = voltage[self.tail] * current.conj()
        return {
            ("bus", "vm_pu"): abs(voltage),
            ("bus", "va_degree"): np.degrees(np.angle(voltage)),
            ("line", "p_from_mw"): sent.real,
            ("line", "q_from_mvar"): sent.imag,
            ("line", "i_ka"): abs(current) / np.sqrt(3),
            ("line", "pl_mw"): abs(current) ** 2 * self.impedance.real,
        }

    def read(self, shares):
        found = self.columns(shares)
        return np.array([found["line", "p_from_mw"][0], found["line", "i_ka"][3]])


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=4)
@given(seeds)
def test_no_state_that_an_optimiser_finds_lies_beyond_a_proved_range(seed):
    rng = np.random.default_rng(seed)
    feeder = HeavyFeeder(rng)
    truth = rng.uniform(0.3, 1, 12)
    values = feeder.read(truth)
    readings = table(
        [("p", "line", 0, values[0], 0.02, "from"), ("i", "line", 3, values[1], 0.02, "from")]
    )
    result = cvxgsp.estimate(feeder.net, readings, constraints=feeder.limits)

    def room(shares):
        return chi2.ppf(0.99, 2) - np.sum((feeder.read(shares) - values) ** 2) / 0.02**2

    def extreme(key, position, sign):
        found = minimize(
            lambda shares: sign * feeder.columns(shares)[key][position],
            truth,
            bounds=[(0, 1)] * 12,
            constraints={"type": "ineq", "fun": lambda shares: room(shares) - 1e-3},
        )
        shares = np.clip(found.x, 0, 1)
        return feeder.columns(shares if room(shares) >= 0 else truth)[key][position]

    reached = []
    for key in feeder.columns(truth):
        ends = result.range_of(*key)
        assert ends.attrs["proved"]
        assert np.isfinite(ends).all(axis=None)
        for position in (1, 5):
            low, high = (extreme(key, position, sign) for sign in (1, -1))
            assert ends.low[position] <= low <= high <= ends.high[position], key
            reached.append((high - low) / (ends.high - ends.low)[position])
    assert np.median(reached) > 0.4


@pytest.fixture(scope="module")
def heavy():
    """CIGRE MV with every load near its limit, and one metered bus."""
    actual = case("cigre")
    actual.load["q_mvar"] = 0.999 * np.maximum(actual.load.q_mvar, 0.48 * actual.load.p_mw)
    actual.load["p_mw"] *= 0.999
    readings = cvxgsp.simulate(solve(actual), [12], noise=False)
    limits = cvxgsp.within_ratings(grid("cigre"))
    return actual, cvxgsp.estimate(grid("cigre"), readings, constraints=limits)


def test_every_column_holds_a_corner_of_the_limits(heavy):
    actual, result = heavy
    for element, columns in {
        "bus": ["vm_pu", "va_degree", "p_mw"],
        "line": ["loading_percent", "q_to_mvar", "pl_mw", "ql_mvar", "i_to_ka"],
        "trafo": ["loading_percent", "pl_mw", "p_lv_mw"],
    }.items():
        for column in columns:
            ends = result.range_of(element, column)
            assert ends.attrs["proved"]
            assert actual[f"res_{element}"][column].between(ends.low, ends.high).all(), column


@pytest.mark.parametrize("rubbish", [np.nan, 0.0, 1.0, 1e30])
@pytest.mark.parametrize("more", [[], [lambda state: state.line.loading_percent <= 200]])
def test_a_solver_that_gives_rubbish_only_costs_width(heavy, monkeypatch, rubbish, more):
    actual, result = heavy
    rng = np.random.default_rng(0)

    def shared(self, slopes):
        return rubbish * rng.normal(size=(self._frame.rows.shape[0], slopes.shape[1]))

    def alone(self, slope):
        multipliers = rubbish * rng.normal(size=self._count - self._n_coordinates)
        multipliers[len(multipliers) - (len(self._cones.entries) if self._cones else 0) :] = 0
        return Answer(multipliers, 0.0, None, True)

    monkeypatch.setattr(Splitting, "multipliers", shared)
    monkeypatch.setattr(ConeProgram, "maximise", alone)
    limits = [cvxgsp.within_ratings(grid("cigre")), *more]
    ends = result.range_of("line", "p_from_mw", constraints=limits)
    assert ends.attrs["proved"]
    assert np.isfinite(ends).all(axis=None)
    assert actual.res_line.p_from_mw.between(ends.low, ends.high).all()


def test_all_ranges_hold_at_once_as_often_as_stated():
    actual = other_hour(case("case33bw"), np.random.default_rng(1), most=1.0)
    meters = cvxgsp.simulate(actual, 14, noise=False)
    noise = np.random.default_rng(2).normal(size=(25, len(meters)))
    values = pd.DataFrame(meters.value.to_numpy() + noise * meters.std_dev.to_numpy())
    series = cvxgsp.estimate_series(grid("case33bw"), meters, values, tune="once")
    limits = cvxgsp.within_ratings(grid("case33bw"))
    ends = series.range_of("line", "p_from_mw", constraints=limits, confidence=0.9)
    truth = actual.res_line.p_from_mw
    assert ends.attrs["proved"]
    assert (ends["low"].le(truth) & ends["high"].ge(truth)).all(axis=1).mean() >= 0.9

    first = cvxgsp.estimate(grid("case33bw"), meters.assign(value=values.loc[0]))
    alone = first.range_of("line", "p_from_mw", constraints=limits, confidence=0.9)
    np.testing.assert_allclose(ends.loc[0].unstack(0)[["low", "high"]], alone, atol=1e-3)

    read = meters.query("element_type == 'line' and measurement_type == 'p' and side == 'from'")
    width = (alone.high - alone.low)[read.element].to_numpy()
    assert (width <= 3 * 2 * 1.96 * read.std_dev).all()


def test_readings_that_say_nothing_of_a_power_hardly_widen_its_range():
    net = per_unit_net([(0, 1, 0, 0.1), (1, 2, 0, 0.1)])
    widths = []
    for count in (0, 400, 4000):
        idle = [("va", "bus", 0, value, 0.1, None) for value in np.resize([0.1, -0.1], count)]
        readings = table([("p", "bus", 1, 0.3, 0.05, None), *idle])
        result = cvxgsp.estimate(net, readings, model="dc", angle_reference="slack")
        widths.append(np.ptp(result.range_of("bus", "p_mw").loc[1].to_numpy()))
    assert widths[0] == pytest.approx(2 * 2.576 * 0.05, rel=1e-3)
    assert widths[1] < 1.5 * widths[0]
    assert widths[2] == pytest.approx(widths[1], rel=1e-3)


def test_noisy_voltmeters_do_not_decide_the_direction_of_an_ammeters_current():
    net = copy.deepcopy(per_unit_net([(0, 1, 0.003, 0.002)]))
    pp.create_load(net, 1, 1.0, 0.4)
    line = solve(net).res_line.loc[0]
    readings = table(
        [
            ("v", "bus", 0, 1.0, 0.002, None),
            ("v", "bus", 1, net.res_bus.vm_pu[1] + 0.002, 0.002, None),
            ("p", "line", 0, line.p_from_mw, 0.02, "from"),
            ("i", "line", 0, line.i_from_ka, 0.01, "from"),
        ]
    )
    with warnings.catch_warnings(action="ignore"):
        result = cvxgsp.estimate(net, readings)
        low, high = result.range_of("line", "q_from_mvar").loc[0]
    assert -1 < low <= -line.q_from_mvar
    assert line.q_from_mvar <= high < 1


def test_a_gens_free_reactive_power_leaves_no_proof_and_a_warning_says_so():
    net = case("case14")
    net.gen[["min_q_mvar", "max_q_mvar"]] = np.nan
    limits = cvxgsp.within_ratings(net, 1.5)
    result = cvxgsp.estimate(net, cvxgsp.simulate(net, 2), constraints=limits)
    with pytest.warns(UserWarning, match="not proved, because the reactive power at bus"):
        ends = result.range_of("line", "p_from_mw", elements=[0])
    assert ends.attrs["proved"] is False
    assert ends.columns.tolist() == ["low", "high"]


def test_expressions_get_finite_ranges_that_hold_the_truth(heavy):
    actual, result = heavy
    line = actual.res_line
    for question, truth in [
        (lambda s: cp.max(s.line.loading_percent), line.loading_percent.max()),
        (lambda s: cp.sum_squares(s.line.q_from_mvar), np.sum(line.q_from_mvar**2)),
        (lambda s: -cp.norm(s.line.p_to_mw), -np.linalg.norm(line.p_to_mw)),
        (lambda s: cp.geo_mean(s.vm_pu), np.exp(np.log(actual.res_bus.vm_pu).mean())),
        (lambda s: cp.sum(s.line.pl_mw), line.pl_mw.sum()),
    ]:
        low, high = result.range_of(question).loc[0]
        assert -np.inf < low <= truth <= high < np.inf
    assert high <= 1.01 * result.range_of("line", "pl_mw").high.sum()


def test_a_limit_on_the_power_factor_bounds_the_reactive_power():
    net = per_unit_net([(0, 1, 0.01, 0.01)])
    result = cvxgsp.estimate(net, table([("v", "bus", 0, 1.0, 0.001, None)]))

    def limits(s):
        return [s.p_mw[1] <= 1, s.p_mw[1] >= 0, s.q_mvar[1] <= s.p_mw[1] / 2, s.q_mvar[1] >= 0]

    ends = result.range_of("bus", "q_mvar", constraints=limits)
    assert ends.attrs["proved"]
    np.testing.assert_allclose(ends.loc[1], [0, 0.5], atol=1e-4)


def test_a_house_on_the_sources_own_bus_leaves_no_proof():
    net = cvxgsp.load_network(ROOT / "examples/data/street.json")
    readings = cvxgsp.simulate(net, 4, model="3ph")
    for is_proved in (True, False):
        result = cvxgsp.estimate(net, readings, model="3ph", solver="direct")
        limits = cvxgsp.within_ratings(net, 1.5)
        with warnings.catch_warnings(record=True, action="always") as said:
            ends = result.range_of("bus", "vm_a_pu", elements=net.bus.index[-1], constraints=limits)
        assert ends.attrs["proved"] == is_proved
        assert any("ext_grid's own bus" in str(one.message) for one in said) != is_proved
        pp.create_asymmetric_load(net, net.ext_grid.bus.iloc[0])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_series_with_an_hour_beyond_the_limits_is_not_proved():
    net = per_unit_net([(0, 1, 0, 0.1)])
    meters = table([("p", "line", 0, 0.0, 0.01, "from")])
    series = cvxgsp.estimate_series(net, meters, pd.DataFrame([[0.5], [2.0]]), model="dc")
    with pytest.warns(UserWarning, match="1 of 2 snapshots have no ranges"):
        ends = series.range_of("line", "p_from_mw", constraints=lambda s: s.p_mw[1] <= 1)
    assert ends["high"][0].isna().tolist() == [False, True]
    assert not ends.attrs["proved"]


def test_the_command_writes_the_ranges_of_a_series(tmp_path, capsys):
    actual = other_hour(cvxgsp.load_network(FEEDER), np.random.default_rng(0), most=1.0)
    readings = cvxgsp.simulate(actual, [1, 8, 12])
    times = [readings.assign(time=f"2026-01-15 0{hour}:00") for hour in (1, 2)]
    pd.concat(times).to_csv(tmp_path / "day.csv", index=False)
    command = ["series", str(FEEDER), str(tmp_path / "day.csv"), "--out", str(tmp_path / "out")]
    assert main([*command, "--forecast", "--limit-ranges", "--ranges"]) == 0
    assert capsys.readouterr().out.count("(proved)") == 4
    low, high = (
        pd.read_csv(tmp_path / f"out/line_loading_percent_{end}.csv", index_col=0).to_numpy()
        for end in ("low", "high")
    )
    truth = actual.res_line.loading_percent.to_numpy()
    assert ((low <= truth) & (truth <= high)).all()
    assert main([*command, "--ranges", "line.nothing"]) != 0

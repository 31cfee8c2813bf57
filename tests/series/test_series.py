import pickle
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from support import case, grid, may_misfit, other_hour

import cvxgsp


def snapshots(name, buses, count, model="ac", **options):
    meters = cvxgsp.simulate(grid(name), buses, model=model, noise=False, **options)
    rng = np.random.default_rng(0)
    level = np.where(meters.measurement_type == "v", 1, rng.uniform(0.8, 1.1, (count, 1)))
    values = level * meters.value.to_numpy() + rng.normal(0, meters.std_dev, level.shape)
    return meters, pd.DataFrame(values, pd.date_range("2025-01-01", periods=count, freq="15min"))


@pytest.mark.parametrize(
    ("name", "buses", "options"),
    [
        ("case118", None, {"mu": 0}),
        ("case118", 48, {"model": "dc", "mu": 0.1}),
        ("case118", 48, {"mu": (0.045, 10)}),
        ("case118", 48, {"epsilon": (4.0, 0.3)}),
        ("case14", 5, {}),
        ("case14", 8, {"mu": (1, 1), "loss": "huber", "solver": "clarabel"}),
        ("cigre", None, {"mu": (1, 1)}),
        ("cigre", 4, {"prior": "forecast"}),
        ("example_multivoltage", 20, {"model": "dc", "mu": 1}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*left out")
@may_misfit
def test_each_snapshot_equals_a_single_estimate(name, buses, options):
    if "prior" in options:
        options = {"prior": cvxgsp.LoadForecast(grid(name))}
    meters, values = snapshots(name, buses, 9, options.get("model", "ac"))
    values.iloc[[2, 5], 3] = np.nan
    series = cvxgsp.estimate_series(grid(name), meters, values, **options)
    assert series.status.ok.all()
    loading = series.table("line", "loading_percent")
    for time, row in values.iterrows():
        single = cvxgsp.estimate(
            grid(name), meters.assign(value=row), **{"solver": "direct", **options}
        )
        np.testing.assert_allclose(series.va_degree.loc[time], single.bus.va_degree, atol=2e-4)
        np.testing.assert_allclose(series.vm_pu.loc[time], single.bus.vm_pu, atol=3e-6)
        np.testing.assert_allclose(loading.loc[time], single.line.loading_percent, atol=1e-2)
        assert series.status.fit[time] == pytest.approx(single.fit, rel=1e-4)


@may_misfit
def test_failed_snapshots_are_flagged_and_the_others_kept():
    meters, values = snapshots("case14", None, 10)
    clean = cvxgsp.estimate_series(grid("case14"), meters, values, mu=0)
    values.iloc[1] = np.nan
    values.iloc[3, 5:] = np.nan
    values.iloc[5, 0] = np.inf
    values.iloc[7] = np.random.default_rng(0).normal(0, 1e5, len(meters))
    with pytest.warns(UserWarning, match="4 of 10 snapshots failed"):
        series = cvxgsp.estimate_series(grid("case14"), meters, values, mu=0, max_iterations=10)
    reasons = series.status.reason.iloc[[1, 3, 5, 7]]
    for reason, words in zip(
        reasons, ["no readings", "do not determine", "infinite", "AC loop"], strict=True
    ):
        assert words in reason
    ok = series.status.ok
    assert series.vm_pu[~ok].isna().all(axis=None)
    np.testing.assert_allclose(series.vm_pu[ok], clean.vm_pu[ok], atol=2e-6)


@may_misfit
def test_columns_are_matched_by_label_or_name_and_deviations_may_vary():
    meters, values = snapshots("case14", 6, 5, "dc")
    meters["name"] = [f"meter {row}" for row in meters.index]
    options = {"model": "dc", "mu": 50.0}
    expected = cvxgsp.estimate_series(
        grid("case14"), meters, values.to_numpy(), **options
    ).va_degree
    for given in (values.iloc[:, ::-1], values.set_axis(meters.name, axis=1).iloc[:, ::-1]):
        np.testing.assert_allclose(
            cvxgsp.estimate_series(grid("case14"), meters, given, **options).va_degree, expected
        )
    std_dev = np.outer([1, 1, 9, 1, 1], meters.std_dev)
    varied = cvxgsp.estimate_series(grid("case14"), meters, values, std_dev=std_dev, **options)
    single = cvxgsp.estimate(
        grid("case14"), meters.assign(value=values.iloc[2], std_dev=std_dev[2]), **options
    )
    np.testing.assert_allclose(varied.va_degree.iloc[2], single.bus.va_degree, atol=1e-6)


@may_misfit
def test_parallel_and_dask_runs_equal_the_serial_one():
    meters, values = snapshots("case14", 6, 70)

    def run(n_jobs):
        series = cvxgsp.estimate_series(
            grid("case14"), meters, values, epsilon=(0.4, 0.02), n_jobs=n_jobs
        )
        return series.va_degree.join(series.status)

    serial = run(1)
    pd.testing.assert_frame_equal(run(2), serial, check_exact=True)
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,  # the run above had processes, and each takes seconds to start
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(run(-1), serial, check_exact=True)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 3


@may_misfit
def test_working_memory_does_not_grow_with_the_series():
    def beyond_the_results(count):
        meters, values = snapshots("case118", None, count, "dc")
        tracemalloc.start()
        series = cvxgsp.estimate_series(grid("case118"), meters, values, model="dc", mu=0)
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert series.status.ok.all()
        return peak - kept

    assert beyond_the_results(12_000) < 1.2 * beyond_the_results(3_000)


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        (lambda v: v.iloc[:, 1:], {}, cvxgsp.InputError, "a column for each"),
        (lambda v: v.add_prefix("x"), {}, cvxgsp.InputError, "index labels"),
        (lambda v: v.iloc[0], {}, cvxgsp.InputError, "row per time"),
        (lambda v: v.astype(str) + " MW", {}, cvxgsp.InputError, "column 0"),
        (lambda v: v, {"n_jobs": 0}, cvxgsp.InputError, "n_jobs"),
        (lambda v: v, {"mu": 0}, cvxgsp.NotObservableError, "plain WLS"),
    ],
)
def test_bad_input(change, options, error, message):
    meters, values = snapshots("case14", 3, 4)
    with pytest.raises(error, match=message):
        cvxgsp.estimate_series(grid("case14"), meters, change(values), **options)


def day_of(name, count, rng, kinds=("v", "p", "q"), buses=(0, 1, 8, 12)):
    """Meters, and their readings at other hours."""
    hours = [other_hour(case(name), rng) for _ in range(count)]
    tables = [cvxgsp.simulate(hour, buses, kinds=kinds, std_dev=0.02, seed=rng) for hour in hours]
    return tables[0], pd.DataFrame([found.value.to_numpy() for found in tables])


@pytest.mark.parametrize("options", [{}, {"mu": 0}])
@pytest.mark.parametrize("wrong", [0.0, -9999.0])
def test_a_dead_voltmeter_is_flagged_or_dropped(options, wrong):
    meters = cvxgsp.simulate(grid("case14"))
    values = pd.DataFrame([meters.value.to_numpy()] * 5)
    values.iloc[1, 5] = wrong
    with pytest.warns(UserWarning, match="1 of 5 snapshots (are implausible|failed)"):
        kept = cvxgsp.estimate_series(grid("case14"), meters, values, **options)
    assert kept.status.plausible.tolist() == [True, False, True, True, True]
    cleaned = cvxgsp.estimate_series(grid("case14"), meters, values, drop_bad_data=True, **options)
    assert cleaned.status.plausible.all()
    assert cleaned.status.dropped.tolist() == ["", "5", "", "", ""]
    assert cleaned.vm_pu.iloc[1, 5] == pytest.approx(1.070, abs=0.002)


def test_error_bars_are_those_of_single_estimates_and_survive_pickling():
    meters, values = day_of("cigre", 3, np.random.default_rng(0))
    options = {"prior": cvxgsp.LoadForecast(grid("cigre"))}
    series = pickle.loads(
        pickle.dumps(cvxgsp.estimate_series(grid("cigre"), meters, values, **options))
    )
    single = cvxgsp.estimate(grid("cigre"), meters.assign(value=values.iloc[2]), **options)
    for key in (("line", "loading_percent"), ("bus", "vm_pu")):
        np.testing.assert_allclose(series.std_of(*key).iloc[2], single.std_of(*key), rtol=1e-3)


@pytest.mark.parametrize("options", [{"prior": "forecast"}, {"mu": 0}, {"model": "dc", "mu": 0}])
def test_shared_error_bars_follow_the_load_the_gaps_and_the_meters(options, monkeypatch):
    if "prior" in options:
        options = {"prior": cvxgsp.LoadForecast(grid("cigre"), deviation=0.1)}
    rng = np.random.default_rng(0)
    buses = (0, 1, 8, 12) if "prior" in options else None
    hours = [other_hour(case("cigre"), rng, level) for level in (0.3, 0.5, 0.8, 1.1)]
    tables = [cvxgsp.simulate(hour, buses, std_dev=0.02, noise=False) for hour in hours]
    meters = tables[0]
    std_dev = meters.std_dev.to_numpy() * rng.uniform(1, 3, (40, len(meters)))
    values = rng.normal(np.repeat([one.value for one in tables], 10, axis=0), std_dev / 2)
    if "prior" in options:
        values[(rng.random(values.shape) < 0.1) & (meters.element_type != "bus").to_numpy()] = (
            np.nan
        )
    series = cvxgsp.estimate_series(grid("cigre"), meters, values, std_dev=std_dev, **options)
    monkeypatch.setattr("cvxgsp.series.error_bars._own", None)  # none needs its own factors
    for row in (0, 13, 27, 39):
        readings = meters.assign(value=values[row], std_dev=std_dev[row])
        single = cvxgsp.estimate(grid("cigre"), readings, solver="direct", **options)
        for key in (
            ("bus", "va_degree"),
            ("line", "p_from_mw"),
            ("line", "loading_percent"),
            ("trafo", "i_lv_ka"),
        ):
            own = single.std_of(*key)
            np.testing.assert_allclose(series.std_of(*key).iloc[row], own, 0.1, 1e-3 * own.max())


def test_an_angles_error_bar_grows_with_the_angle_without_more_anchors(monkeypatch):
    rng = np.random.default_rng(0)
    hours = [other_hour(case("cigre"), rng, level) for level in np.linspace(0.2, 1, 9)]
    tables = [cvxgsp.simulate(hour, std_dev=1e-4, noise=False) for hour in hours]
    # With precise powers and vague voltmeters, the error of the level is all of an angle's.
    meters = tables[0].assign(std_dev=np.where(tables[0].measurement_type == "v", 0.02, 1e-3))
    meters = meters[(meters.element_type == "bus") & ((meters.element > 0) | (meters.value > 0.9))]
    values = np.array([table.value[meters.index] for table in tables])
    series = cvxgsp.estimate_series(grid("cigre"), meters, values, mu=0)
    monkeypatch.setattr("cvxgsp.series.error_bars._agree", lambda *_: True)
    std = series.std_of("bus", "va_degree")
    assert (std.iloc[-1] > 3 * std.iloc[0]).iloc[1:].all()
    for row in (2, 6):
        single = cvxgsp.estimate(grid("cigre"), meters.assign(value=values[row]), mu=0)
        np.testing.assert_allclose(std.iloc[row], single.std.va_degree, 0.1, 1e-12)


@may_misfit
def test_tuning_once_sees_the_constraints():
    net = case("create_cigre_network_lv")
    meters = cvxgsp.simulate(net, net.trafo.lv_bus, model="dc", std_dev=0.002)
    options = {"model": "dc", "constraints": cvxgsp.within_ratings(net, 1.2)}
    held, free = cvxgsp.estimate(net, meters, **options), cvxgsp.estimate(net, meters, model="dc")
    once = cvxgsp.estimate_series(net, meters, [meters.value] * 2, tune="once", **options)
    assert held.mu < 0.9 * free.mu
    np.testing.assert_allclose(once.status.mu, held.mu, rtol=1e-3)


@pytest.mark.parametrize("model", ["ac", pytest.param("dc", marks=may_misfit)])  # DC has no losses
@pytest.mark.parametrize("uneven", [False, True])
def test_shared_factors_under_a_prior_change_no_estimate(model, uneven, monkeypatch):
    rng = np.random.default_rng(0)
    meters, values = day_of("cigre", 8, rng, kinds=("v", "p", "q", "i"))
    std_dev = meters.std_dev.to_numpy() * rng.uniform(1, 1 + 3 * uneven, values.shape)
    if uneven:
        values.iloc[2, 1] = values.iloc[4, -1] = np.nan
    options = {"model": model, "prior": cvxgsp.LoadForecast(grid("cigre"), deviation=0.1)}
    monkeypatch.setattr("cvxgsp.series.solving.solve_snapshot", None)  # so none is solved alone
    series = cvxgsp.estimate_series(grid("cigre"), meters, values, std_dev=std_dev, **options)
    for time, row in values.iterrows():
        readings = meters.assign(value=row, std_dev=std_dev[time])
        single = cvxgsp.estimate(grid("cigre"), readings, solver="direct", **options)
        np.testing.assert_allclose(series.va_degree.loc[time], single.bus.va_degree, atol=2e-4)
        assert series.status.fit[time] == pytest.approx(single.fit, rel=1e-3)


@may_misfit
@pytest.mark.parametrize("forecast", [False, True])
def test_tuning_once_is_close_to_tuning_each(forecast):
    meters, values = day_of("cigre", 8, np.random.default_rng(0))
    prior = cvxgsp.LoadForecast(grid("cigre")) if forecast else None
    each, once = (
        cvxgsp.estimate_series(grid("cigre"), meters, values, prior=prior, tune=tune)
        for tune in ("each", "once")
    )
    assert once.status.mu_angle.nunique() == 1
    apart = (once.vm_pu - each.vm_pu).abs() / each.std_of("bus", "vm_pu")
    assert apart.max(axis=None) < 0.5


@may_misfit
def test_the_multiprocessing_backend_gives_the_same():
    meters, values = snapshots("case14", 6, 2, "dc")
    expected = cvxgsp.estimate_series(grid("case14"), meters, values, model="dc", mu=1)
    with joblib.parallel_config(backend="multiprocessing"):
        found = cvxgsp.estimate_series(grid("case14"), meters, values, model="dc", mu=1, n_jobs=2)
    pd.testing.assert_frame_equal(found.va_degree, expected.va_degree)

import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from support import grid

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
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(run(-1), serial, check_exact=True)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 3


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

"""Each model of the gallery, against an answer that is worked out without cvxgsp."""

import runpy

import numpy as np
import pandapower as pp
import pytest
import scipy.linalg
from scipy.optimize import least_squares
from support import ROOT, case, may_misfit

GALLERY = ROOT / "examples/gallery"


def run(name):
    return runpy.run_path(GALLERY / f"{name}.py")


def dense_dc_model(net, readings):
    """The whitened matrix and values of DC readings, and the Laplacian. Bus 0 is the slack."""
    pp.rundcpp(net, numba=False)
    branch = net._ppc["branch"].real
    drop = np.zeros((len(branch), len(net.bus)))
    drop[np.arange(len(branch)), branch[:, 0].astype(int)] = 1
    drop[np.arange(len(branch)), branch[:, 1].astype(int)] = -1
    resistance, reactance, in_service = branch[:, [2, 3, 10]].T
    flow = (in_service * reactance / (resistance**2 + reactance**2))[:, None] * drop
    laplacian = drop.T @ flow
    rows = []
    for row in readings.itertuples():
        number = row.element + len(net.line) * (row.element_type == "trafo")
        into = 1 if row.side in ("from", "hv") else -1
        rows.append(-laplacian[row.element] if row.element_type == "bus" else into * flow[number])
    std = readings.std_dev.to_numpy()
    return net.sn_mva * np.array(rows)[:, 1:] / std[:, None], readings.value / std, laplacian


def angles(result):
    return np.radians(result.bus.va_degree[1:])


def test_there_are_five_short_models():
    lengths = [len(path.read_text().splitlines()) for path in GALLERY.glob("*.py")]
    assert len(lengths) == 5
    assert max(lengths) < 40


def test_the_hidden_plant_is_that_of_the_power_flow():
    example = run("hidden_solar")
    result, solar = example["result"], example["solar"]
    assert 0.01 < result.std_of(solar) < 0.05
    assert result.value_of(solar) == pytest.approx(0.3, abs=2 * result.std_of(solar))


@may_misfit
def test_sparse_outliers_are_scipys_huber_fit():
    example = run("sparse_outliers")
    matrix, values, _ = dense_dc_model(case("case14"), example["readings"])
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    start = np.linalg.lstsq(matrix, values)[0]
    best = least_squares(lambda x: matrix @ x - values, start, loss="huber", f_scale=3, **tight)
    np.testing.assert_allclose(angles(example["result"]), best.x, atol=1e-6)
    assert np.flatnonzero(np.abs(example["sizes"]) > 1).tolist() == [7, 30]


@may_misfit
def test_the_billed_hour_solves_its_kkt_system():
    example = run("billing_total")
    net = case("case33bw")
    models = [dense_dc_model(net, readings) for readings in example["tables"]]
    laplacian = models[0][2]
    gain = scipy.linalg.block_diag(*(h.T @ h + 100 * laplacian[1:, 1:] for h, _, _ in models))
    pull = np.concatenate([h.T @ z for h, z, _ in models])
    bill = np.tile(-0.25 * net.sn_mva * laplacian[23, 1:], 4)
    system = np.block([[gain, bill[:, None]], [bill, 0]])
    expected = np.linalg.solve(system, np.append(pull, 0.3465))[:-1]
    estimated = np.concatenate([angles(result) for result in example["results"]])
    np.testing.assert_allclose(estimated, expected, atol=1e-7)


@may_misfit
def test_the_bandlimited_state_is_the_least_squares_fit_of_the_low_frequencies():
    example = run("bandlimited")
    matrix, values, laplacian = dense_dc_model(case("case30"), example["readings"])
    low = np.linalg.eigh(laplacian)[1][:, 1:15]
    basis = (low - low[0])[1:]
    expected = basis @ np.linalg.lstsq(matrix @ basis, values)[0]
    np.testing.assert_allclose(angles(example["result"]), expected, atol=1e-7)


def test_each_weight_of_the_sweep_gives_its_ridge_fit():
    example = run("curvature_sweep")
    matrix, values, laplacian = dense_dc_model(case("case30"), example["readings"])
    curvature = (laplacian @ laplacian)[1:, 1:]
    for weight, result in example["results"].items():
        expected = np.linalg.solve(matrix.T @ matrix + weight * curvature, matrix.T @ values)
        np.testing.assert_allclose(angles(result), expected, atol=1e-6)

import numpy as np
import pytest
from hypothesis import given
from support import case, grid, seeds

import cvxgsp
from cvxgsp import graph


def random_weights(seed, n=7):
    upper = np.triu(np.random.default_rng(seed).uniform(0.1, 2, (n, n)), 1)
    return upper + upper.T


def test_path_graph_has_its_known_frequencies():
    weights = np.eye(6, k=1) + np.eye(6, k=-1)
    expected = 2 - 2 * np.cos(np.pi * np.arange(6) / 6)
    np.testing.assert_allclose(
        graph.spectrum(graph.laplacian(weights)).frequencies, expected, atol=1e-12
    )


@given(seeds)
def test_energy_is_the_same_by_edges_and_by_frequencies(seed):
    weights, signal = random_weights(seed), np.random.default_rng(seed).normal(size=7)
    laplacian = graph.laplacian(weights)
    by_edges = np.sum(weights * np.subtract.outer(signal, signal) ** 2) / 2
    by_frequencies = graph.spectrum(laplacian).frequencies @ graph.gft(laplacian, signal) ** 2
    assert graph.dirichlet_energy(laplacian, signal) == pytest.approx(by_edges)
    assert by_frequencies == pytest.approx(by_edges)
    normalized = graph.dirichlet_energy(laplacian, signal, normalized=True)
    assert normalized == pytest.approx(by_edges / (signal @ signal))
    np.testing.assert_allclose(graph.igft(laplacian, graph.gft(laplacian, signal)), signal)


@given(seeds)
def test_a_filter_is_its_function_of_the_laplacian(seed):
    laplacian = graph.laplacian(random_weights(seed)).toarray()
    signals = np.random.default_rng(seed).normal(size=(7, 2))
    filtered = graph.apply_filter(laplacian, lambda frequency: 1 / (1 + frequency), signals)
    np.testing.assert_allclose(filtered, np.linalg.solve(np.eye(7) + laplacian, signals))


def test_power_to_angle_is_low_pass_of_every_order():
    frequencies = graph.spectrum(grid("case14")).frequencies
    response = np.append(1e6, 1 / frequencies[1:])
    for k in range(2, 14):
        assert graph.low_pass_ratio(response, k) == pytest.approx(
            frequencies[k - 1] / frequencies[k]
        )


def test_a_grid_serves_as_a_graph(reference):
    signal = grid("case118").signal(np.radians(case("case118").res_bus.va_degree))
    energy = graph.dirichlet_energy(grid("case118"), signal)
    assert energy == pytest.approx(reference["power_flow_energy"]["angle"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: graph.laplacian([[0, 1], [2, 0]]), "symmetric"),
        (lambda: graph.gft(np.eye(3), [1, 2]), "each of the 3 nodes"),
        (lambda: graph.dirichlet_energy(np.eye(2), [0, 0], normalized=True), "zero"),
        (lambda: graph.low_pass_ratio([1, 2], 2), "k must"),
        (lambda: graph.spectrum(case("case14")), "Grid"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(cvxgsp.InputError, match=message):
        call()

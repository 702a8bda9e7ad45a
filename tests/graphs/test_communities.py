import warnings

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.scores import adjusted_rand_index
from saf_cli.compiled import padded, zeros
from saf_cli.errors import SafError
from saf_cli.features.distances import gaussian_kernel
from saf_cli.models.communities import GraphNeighborhood, cluster_graph


def planted(sizes, inside, between, seed=0):
    """A planted partition with these mean degrees, and its classes."""
    truth = np.repeat(np.arange(len(sizes)), sizes)
    chance = np.where(truth[:, None] == truth, inside / np.array(sizes)[truth], between / len(truth))
    upper = np.triu(np.random.default_rng(seed).random(chance.shape) < chance, 1)
    return sp.csr_array((upper | upper.T).astype(float)), truth


def cliques(*sizes):
    return sp.block_diag([1 - np.eye(size) for size in sizes]).toarray()


@pytest.mark.parametrize(("n", "c", "dtype"), [(40, 3, np.float64), (9000, 20, np.float32)])
def test_the_kernel_applies_the_papers_weights(n, c, dtype):
    rng = np.random.default_rng(0)
    half = sp.random_array((n, n), density=1 / n, random_state=rng)
    adjacency, v = (half + half.T).tocsr(), rng.normal(size=(n, c))
    degrees = adjacency.sum(axis=1)[:, None]
    assert not degrees.all()
    expected = np.where(degrees > 0, (adjacency @ v + degrees * v) / (2 * degrees).clip(min=1e-300), v)

    over, rows = GraphNeighborhood(adjacency), padded(v, dtype)
    out = zeros(*rows.shape, dtype)
    for block, part in enumerate(over.blocks):
        over.average(rows, block, out[part])
    np.testing.assert_allclose(out[:, :c], expected, atol=20 * np.finfo(dtype).eps)


def test_the_paper_preset_follows_the_published_scheme():
    k, c = planted([20] * 3, 8, 3)[0].toarray(), 3
    points = np.linalg.eigh(k)[1][:, -c:]
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    centres = [np.linalg.norm(points - points.mean(axis=0), axis=1).argmax()]
    while len(centres) < c:
        centres.append(distances[:, centres].min(axis=1).argmax())
    omega = (k + np.diag(k.sum(axis=1))) / (2 * k.sum(axis=1, keepdims=True))

    def normalised(rows):
        return rows / rows.sum(axis=1, keepdims=True)

    w = normalised(np.exp(-0.01 * distances[:, centres]))
    for _ in range(30):
        pull = k @ w @ np.linalg.inv(w.T @ w)
        scores = omega @ (np.log(w) + 2 * (pull - w @ np.linalg.solve(w.T @ w, w.T @ pull)) / 0.1)
        w = normalised(w * np.exp(0.1 * normalised(np.exp(scores - scores.max(axis=1, keepdims=True)))))

    found = cluster_graph(k, c, preset="paper", max_steps=30)
    assert found.stop == "max_steps"
    assert found.trace.entropy[-1] == pytest.approx(-(w * np.log(w)).sum() / (len(w) * np.log(c)), abs=1e-5)
    assert adjusted_rand_index(found.labels, w.argmax(axis=1)) == 1


@pytest.mark.parametrize("s", [0, 0.5, 1])
@pytest.mark.parametrize("sizes", [[100] * 8, [400, 150, 60]])
def test_planted_partitions_are_found(sizes, s):
    adjacency, truth = planted(sizes, 10, 4)
    found = cluster_graph(adjacency, len(sizes), s=s)
    assert found.stop == "converged"
    assert adjusted_rand_index(found.labels, truth) > 0.95


def test_an_lfr_graph_is_divided():
    graph = nx.LFR_benchmark_graph(500, 2.5, 1.5, 0.2, average_degree=15, max_degree=50, min_community=30, seed=1)
    _, truth = np.unique([min(graph.nodes[node]["community"]) for node in graph], return_inverse=True)
    assert adjusted_rand_index(cluster_graph(nx.to_scipy_sparse_array(graph), truth.max() + 1).labels, truth) > 0.95


def uneven(n, c, seed=0):
    """A degree-corrected planted partition whose degrees follow a power law, and its classes."""
    rng, truth = np.random.default_rng(seed), np.arange(n) % c
    activity = np.minimum(1 + rng.pareto(1.2, n), 60)
    chance = np.outer(activity, activity) * np.where(truth[:, None] == truth, 10, 1)
    upper = np.triu(rng.random((n, n)) < chance * 14 * n / chance.sum(), 1)
    return sp.csr_array((upper | upper.T).astype(float)), truth


def test_uneven_degrees_are_no_obstacle():
    adjacency, truth = uneven(900, 3)
    assert adjusted_rand_index(cluster_graph(adjacency, 3).labels, truth) > 0.85


def test_a_few_heavy_edges_do_not_drown_the_rest():
    adjacency, truth = planted([150, 100, 50], 12, 3)
    upper = sp.triu(adjacency).tocsr()
    upper.data = np.random.default_rng(0).lognormal(0, 1.5, upper.nnz)
    assert adjusted_rand_index(cluster_graph(upper, 3).labels, truth) > 0.8


def test_the_flow_improves_on_its_start():
    adjacency, truth = planted([400, 150, 60, 40], 8, 4)
    start, end = (cluster_graph(adjacency, 4, **limit).labels for limit in ({"step": 1e-6, "max_steps": 1}, {}))
    assert adjusted_rand_index(end, truth) > adjusted_rand_index(start, truth) + 0.04


def test_tied_nodes_settle():
    found = cluster_graph(nx.to_scipy_sparse_array(nx.path_graph(6)), 2)
    assert (found.stop, found.labels.tolist()) == ("converged", [1, 1, 1, 2, 2, 2])


def test_a_smaller_s_merges_spare_labels():
    adjacency, _ = uneven(400, 2)
    in_two = [cluster_graph(adjacency, 6, s=s).sizes[:2].sum() for s in (0, 1)]
    assert in_two[0] > in_two[1]


def test_the_numbering_of_the_nodes_does_not_matter():
    adjacency = nx.to_scipy_sparse_array(nx.gnm_random_graph(700, 3500, seed=0))  # nothing to find: all is chance
    order = np.random.default_rng(0).permutation(700)
    labels = cluster_graph(adjacency, 4).labels
    assert labels.max() > 1
    assert adjusted_rand_index(cluster_graph(adjacency[order][:, order], 4).labels, labels[order]) == 1


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_the_warning_filters_are_left_alone(preset):
    adjacency, before = nx.to_scipy_sparse_array(nx.path_graph(700)), list(warnings.filters)
    cluster_graph(adjacency, 2, preset=preset, max_steps=2)
    assert not [entry for entry in warnings.filters if entry not in before and "Exited" in str(entry)]


def test_repeated_eigenvalues_are_all_found():
    ring = nx.to_scipy_sparse_array(nx.ring_of_cliques(24, 30), nodelist=range(720))
    assert cluster_graph(ring, 24).labels.tolist() == (np.arange(720) // 30 + 1).tolist()


def test_tiny_components_do_not_claim_the_labels():
    adjacency, truth = planted([100] * 4, 10, 5)
    found = cluster_graph(sp.block_diag([adjacency, cliques(2, 3, 3, 3, 2)]), 4)
    assert adjusted_rand_index(found.labels[:400], truth) > 0.95


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_components_are_labelled_by_size_and_isolated_nodes_get_zero(preset):
    adjacency = cliques(4, 1, 6, 4)
    adjacency[4, 4] = 9
    found = cluster_graph(adjacency, 3, preset=preset)
    assert found.labels.tolist() == [2] * 4 + [0] + [1] * 6 + [3] * 4
    assert (found.clusters, found.sizes.tolist(), found.labels.flags.writeable) == (3, [6, 4, 4], False)


def test_components_beyond_c_stay_whole():
    labels = cluster_graph(cliques(*[5] * 7), 3).labels.reshape(7, 5)
    assert (labels == labels[:, :1]).all()
    assert set(labels[:, 0]) == {1, 2, 3}


@pytest.mark.parametrize("preset", ["auto", "paper"])
@pytest.mark.parametrize("c", [1, 2, 50])
def test_c_is_only_a_bound(c, preset):
    assert 1 <= cluster_graph([[0, 1], [1, 0]], c, preset=preset, max_steps=50).clusters <= min(c, 2)


def test_the_form_and_unit_of_the_matrix_do_not_matter():
    adjacency, _ = planted([40] * 3, 8, 4)
    before, expected = adjacency.copy(), cluster_graph(adjacency, 3).labels
    dense = adjacency.toarray()
    for form in (dense, dense > 0, dense.tolist(), sp.coo_matrix(dense), np.triu(dense), dense * 1e307, dense * 1e-300):
        np.testing.assert_array_equal(cluster_graph(form, 3).labels, expected)
    assert (adjacency != before).nnz == 0


def test_threads_do_not_change_the_result():
    rng, n = np.random.default_rng(0), 9000
    sources = rng.integers(n, size=8 * n)
    targets = np.where(rng.random(8 * n) < 0.7, rng.integers(n // 3, size=8 * n) * 3 + sources % 3, sources[::-1])
    one, two = (cluster_graph(sp.coo_array((np.ones(8 * n), (sources, targets))), 3, threads=t) for t in (1, 2))
    np.testing.assert_array_equal(one.labels, two.labels)
    np.testing.assert_array_equal(one.trace.entropy, two.trace.entropy)


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_a_separate_affinity_is_smoothed_along_the_graph(preset):
    truth = np.arange(300) // 100 % 2
    values = (truth + np.random.default_rng(0).normal(0, 0.4, 300))[:, None]
    chain = sp.diags_array([1.0] * 4, offsets=[1, 2, 3, 4], shape=(300, 300))
    found = cluster_graph(chain, 2, affinity=gaussian_kernel(values, values, 1.0), preset=preset)
    assert adjusted_rand_index(found.labels, truth) > 0.9 > adjusted_rand_index(values[:, 0] > 0.5, truth)


@pytest.mark.parametrize(
    ("adjacency", "keywords", "message"),
    [
        (np.ones((2, 3)), {}, "square"),
        ([[0, 1], [1]], {}, "square"),
        ([["a"]], {}, "real numbers"),
        ([[0, 1], [-2, 0]], {}, r"adjacency\[1, 0\] is -2"),
        ([[0, np.nan], [1, 0]], {}, "finite"),
        (np.eye(3), {}, "joins no two nodes"),
        (cliques(3), {"affinity": cliques(4)}, "shape"),
        (cliques(3), {"s": 2}, "^s must"),
        (cliques(3) * 1e30, {"preset": "paper"}, "too large"),
    ],
)
def test_bad_input_is_refused(adjacency, keywords, message):
    with pytest.raises(SafError, match=message):
        cluster_graph(adjacency, 2, **keywords)

"""Print the accuracy, speed and memory of `saf graph` beside its peers: python -m benchmarks.graphs"""

import argparse
import csv
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import networkx as nx
import numpy as np
from scipy.sparse import csr_array, triu

from benchmarks.cases import data_folder
from benchmarks.markdown import table
from benchmarks.processes import SAF, measure
from benchmarks.scores import adjusted_rand_index
from benchmarks.scripts import regularised_spectral
from saf_cli.io.graphs import read_graph
from saf_cli.models.communities import cluster_graph

REAL_GRAPHS = ("cora", "eurosis", "football", "karate", "news2", "news3", "polblogs", "polbooks", "school1")
SEEDS = range(100, 103)
BLOCKS, DEGREE, MIXING = 20, 20, 0.3
_LOUVAIN = """
import sys, networkx as nx
graph = nx.read_edgelist(sys.argv[1], delimiter=",")
with open(sys.argv[2], "w") as file:
    file.write("node,label\\n")
    for label, nodes in enumerate(nx.community.louvain_communities(graph, seed=0)):
        file.writelines(f"{node},{label}\\n" for node in nodes)
"""

Labelled = tuple[csr_array, np.ndarray]  # an adjacency matrix, and the true class of each node


def public_graph(name: str) -> Labelled:
    folder = data_folder() / "graphs"
    if (path := folder / f"{name}.gml").exists():
        return _labelled(nx.read_gml(path), "value")
    graph = read_graph(folder / f"{name}.csv")
    with (folder / f"{name}.truth.csv").open(encoding="utf-8", newline="") as file:
        classes = {row["node"]: row["label"] for row in csv.DictReader(file)}
    return graph.adjacency, np.unique([classes[node] for node in graph.names], return_inverse=True)[1]


def spectral(adjacency: csr_array, c: int) -> np.ndarray:
    from sklearn.cluster import spectral_clustering

    return spectral_clustering(adjacency.toarray(), n_clusters=c, random_state=0)


def leiden(adjacency: csr_array, c: int) -> np.ndarray:
    """It maximises modularity, and is not told c."""
    import igraph
    import leidenalg

    upper = triu(adjacency).tocoo()
    graph = igraph.Graph(adjacency.shape[0], np.column_stack(upper.coords).tolist())
    found = leidenalg.find_partition(graph, leidenalg.ModularityVertexPartition, weights=upper.data.tolist(), seed=0)
    return np.array(found.membership)


def start_alone(adjacency: csr_array, c: int) -> np.ndarray:
    """The default with one step that is too short to change a label."""
    return cluster_graph(adjacency, c, step=1e-6, max_steps=1).labels


METHODS = {
    "saf": lambda adjacency, c: cluster_graph(adjacency, c).labels,
    "saf without the flow": start_alone,
    "saf paper, up to 1000 steps": lambda adjacency, c: (
        cluster_graph(adjacency, c, preset="paper", max_steps=1000).labels
    ),
    "Regularised spectral": regularised_spectral,
    "scikit-learn spectral": spectral,
    "Leiden": leiden,
}


def _labelled(graph: nx.Graph, attribute: str) -> Labelled:
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    graph = graph.subgraph(max(nx.connected_components(graph), key=len))
    values = [min(value) if isinstance(value, set) else value for _, value in graph.nodes(data=attribute)]
    return nx.to_scipy_sparse_array(graph, dtype=float), np.unique(values, return_inverse=True)[1]


def _planted(sizes: list[int], inside: float, between: float, seed: int) -> Labelled:
    chances = np.full((len(sizes), len(sizes)), between / sum(sizes))
    np.fill_diagonal(chances, inside / np.array(sizes))
    return _labelled(nx.stochastic_block_model(sizes, chances.tolist(), seed=seed), "block")


def _lfr(mixing: float, seed: int) -> Labelled:
    shape = {"average_degree": 15, "max_degree": 60, "min_community": 20, "max_community": 120}
    return _labelled(nx.LFR_benchmark_graph(1000, 2.5, 1.5, mixing, seed=seed, **shape), "community")


def _scores(graphs: list[Labelled]) -> np.ndarray:
    """Each method's mean index."""
    scores = [[adjusted_rand_index(run(a, truth.max() + 1), truth) for run in METHODS.values()] for a, truth in graphs]
    return np.mean(scores, axis=0)


def accuracy_rows() -> Iterator[list[object]]:
    real = {name: _scores([public_graph(name)]) for name in REAL_GRAPHS}
    yield from ([name, *scores] for name, scores in real.items())
    yield ["Mean of the real graphs", *np.mean(list(real.values()), axis=0)]
    families = {
        "Planted, 8 × 125 nodes": [_planted([125] * 8, 7, 9, seed) for seed in SEEDS],
        "Planted, 600 to 50 nodes": [_planted([600, 250, 100, 50], 8, 4, seed) for seed in SEEDS],
        "Planted, sparse": [_planted([300] * 4, 4, 1.5, seed) for seed in SEEDS],
    } | {f"LFR, μ = {mixing}": [_lfr(mixing, seed) for seed in SEEDS] for mixing in (0.2, 0.4)}
    yield from ([name, *_scores(graphs)] for name, graphs in families.items())


def planted_edges(edges: int, rng: np.random.Generator) -> np.ndarray:
    """Node i is in block i mod BLOCKS."""
    n = 2 * edges // DEGREE
    sources = rng.integers(n, size=2 * edges)
    blocks = np.where(rng.random(2 * edges) < MIXING, sources + rng.integers(1, BLOCKS, 2 * edges), sources) % BLOCKS
    pairs = np.sort([sources, rng.integers(n // BLOCKS, size=2 * edges) * BLOCKS + blocks], axis=0).T
    distinct = np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)
    return rng.permutation(distinct)[:edges]


def _score(labels: Path) -> float:
    nodes, found = np.loadtxt(labels, int, delimiter=",", skiprows=1).T
    return adjusted_rand_index(found, nodes % BLOCKS)


def speed_rows(sizes: list[int], with_louvain: bool) -> Iterator[list[object]]:
    cluster_graph([[0, 1], [1, 0]], 2)  # compiles the kernels, as only a machine's first run does
    for edges in sizes:
        with tempfile.TemporaryDirectory() as folder:
            file, labels = Path(folder, "planted.csv"), Path(folder, "planted.labels.csv")
            np.savetxt(file, planted_edges(edges, np.random.default_rng(0)), "%d", ",")
            ours = measure(SAF, "graph", file, "--c", BLOCKS, "--quiet", "-o", folder)
            yield [f"{edges:,}", "saf graph", ours, "1", _score(labels)]
            if with_louvain and edges <= 250_000:  # at a million it takes many minutes
                theirs = measure(sys.executable, "-c", _LOUVAIN, file, labels)
                yield [f"{edges:,}", "networkx Louvain", theirs, f"{theirs.seconds / ours.seconds:.1f}", _score(labels)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=("accuracy", "speed"), default=("accuracy", "speed"))
    parser.add_argument("--edges", nargs="+", type=int, default=[250_000, 1_000_000])
    parser.add_argument("--skip-louvain", action="store_true", help="in the speed table")
    options = parser.parse_args()
    if "accuracy" in options.tables:
        title = f"Adjusted Rand index at s = 1; generated graphs are means over {len(SEEDS)} seeds"
        print(table(title, ["Graph", *METHODS], accuracy_rows()))
    if "speed" in options.tables:
        title = f"Whole processes, from CSV to CSV: {BLOCKS} blocks, degree {DEGREE}, {MIXING:.0%} of edges between"
        columns = ["Edges", "Method", "Time and peak memory", "Time over saf's", "Adjusted Rand index"]
        print(table(title, columns, speed_rows(options.edges, not options.skip_louvain)))


if __name__ == "__main__":
    main()

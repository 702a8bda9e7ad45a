"""The conferences of American college football, from who played whom."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.graphs import public_graph, spectral
from benchmarks.markdown import table
from benchmarks.paper.common import disagreement
from benchmarks.scores import adjusted_rand_index
from saf_cli.clustering.kmeans import k_center
from saf_cli.clustering.spectral import dominant_eigenvectors
from saf_cli.features.distances import squared_distances
from saf_cli.io.write import write_png
from saf_cli.models.communities import cluster_graph
from saf_cli.render.plots import draw_graph


def run(folder: Path) -> Iterator[str]:
    adjacency, truth = public_graph("football")
    c = int(truth.max()) + 1
    points = dominant_eigenvectors(adjacency, c, seed=0)
    results = {"The start": (squared_distances(points, k_center(points, c)).argmin(axis=1), "–")}
    for s in (0, 1):
        found = cluster_graph(adjacency, c, s=s, preset="paper")
        results[f"SAF, s = {s}"] = found.labels, f"{found.steps} ({found.stop})"
        # Each node is named by its true conference.
        write_png(folder / f"football-s{s}.png", draw_graph(list(map(str, truth)), adjacency, found.labels, seed=0))
    results["Spectral clustering"] = spectral(adjacency, c), "–"
    rows = (
        [
            *(name, len(np.unique(labels)), round(len(truth) * disagreement(labels, truth))),
            *(adjusted_rand_index(labels, truth), steps),
        ]
        for name, (labels, steps) in results.items()
    )
    yield table(f"Football, c = {c}", ["Method", "Labels", "Teams misplaced", "Adjusted Rand index", "Steps"], rows)

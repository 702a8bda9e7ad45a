"""A drawing of a small graph, with its nodes coloured by label."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, triu

from saf_cli.render.colours import label_colours
from saf_cli.render.figures import new_figure, pixels

MOST_NODES = 499  # from 500 on, networkx turns to a slower layout
MOST_EDGES = 20_000
_MOST_NAMES = 150
_LONGEST_NAME = 24
_SIDE = 1100
_BETWEEN = 0.15  # how hard an edge between communities pulls, relative to one within a community


def draw_graph(names: Sequence[str], adjacency: csr_array, labels: np.ndarray, seed: int) -> np.ndarray:
    """An RGB picture. Isolated nodes are white, and stand in a row below the others."""
    sources, targets = triu(adjacency).tocoo().coords
    inside = labels[sources] == labels[targets]
    places = _layout(labels, sources, targets, inside, seed)
    colours = label_colours(int(labels.max())) / 255
    colours[0] = 1
    with new_figure(_SIDE, _SIDE) as figure:
        from matplotlib.collections import LineCollection

        axes = figure.add_axes((0, 0, 1, 1), xlim=(-1.15, 1.3), ylim=(-1.2, 1.1))
        axes.set_axis_off()
        ink = np.where(inside[:, None], 0.7 * colours[labels[sources]], 0.7)
        lines = np.stack([places[sources], places[targets]], axis=1)
        axes.add_collection(LineCollection(lines.tolist(), colors=ink, linewidths=0.6, alpha=0.6))
        size = min(max(8000 / len(names), 20), 200)
        for label in np.unique(labels):
            (x, y), key = places[labels == label].T, str(label or "isolated")
            axes.scatter(x, y, size, color=colours[label], edgecolors="0.2", linewidths=0.5, zorder=2, label=key)
        if len(names) <= _MOST_NAMES:
            font = 7 if len(names) > _MOST_NAMES // 3 else 10
            for name, place in zip(names, places.tolist(), strict=True):
                axes.annotate(_shortened(name), place, (0, font), textcoords="offset points", ha="center", size=font)
        if labels.max() <= _MOST_NAMES // 4:
            axes.legend(loc="upper right", title="Label", frameon=False)
        return pixels(figure)


def _shortened(name: str) -> str:
    line = "".join(character if character.isprintable() else " " for character in name)
    return line if len(line) <= _LONGEST_NAME else line[: _LONGEST_NAME - 1] + "…"


def _layout(labels: np.ndarray, sources: np.ndarray, targets: np.ndarray, inside: np.ndarray, seed: int) -> np.ndarray:
    """A spring layout. The communities start around a circle, so that they need not pass through each other."""
    import networkx as nx

    linked, isolated = np.flatnonzero(labels), np.flatnonzero(labels == 0)
    graph = nx.Graph()
    graph.add_nodes_from(linked.tolist())
    graph.add_weighted_edges_from(zip(sources.tolist(), targets.tolist(), np.where(inside, 1, _BETWEEN), strict=True))
    angles = 2 * math.pi / labels.max() * labels
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    places += np.random.default_rng(seed).normal(0, 0.2, places.shape)
    found = nx.spring_layout(graph, k=5 / math.sqrt(len(linked)), pos={node: places[node] for node in graph})
    places[linked] = [found[node] for node in graph]
    places[isolated] = np.column_stack([np.linspace(-1, 1, len(isolated) + 2)[1:-1], np.full(len(isolated), -1.12)])
    return places

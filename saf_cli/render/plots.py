"""How the labels formed during a flow, a batch's groups, and a small graph. Matplotlib draws them without a display,
global state or a word on stderr.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from saf_cli.flow.callbacks import Trace
from saf_cli.flow.driver import SETTLED
from saf_cli.host import silencing
from saf_cli.render.colours import label_colours

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from scipy.sparse import csr_array

DPI = 100

MOST_NODES = 499  # from 500 on, networkx turns to a slower layout
MOST_EDGES = 20_000
_MOST_NAMES = 150
_LONGEST_NAME = 24
_SIDE = 1100
_MOST_IN_LEGEND = 12
_BETWEEN = 0.15  # how hard an edge between communities pulls, relative to one within a community


@contextmanager
def new_figure(width: int, height: int) -> Iterator["Figure"]:
    """A white figure of that many pixels. Inside the block, text is plain and the user's matplotlibrc has no say."""
    # Matplotlib logs when its folder in the home is read-only, and when it builds its font cache.
    with silencing("matplotlib", message=r"Glyph \d+ .*missing from|Matplotlib currently does not support"):
        from matplotlib import style
        from matplotlib.figure import Figure

        with style.context(["default", {"text.parse_math": False}]):
            yield Figure((width / DPI, height / DPI), DPI)


def pixels(figure: "Figure") -> np.ndarray:
    """The figure as Y × X × 3 uint8. Call it inside `new_figure`."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(np.asarray(canvas.buffer_rgba())[..., :3])


def trace_csv(trace: Trace) -> str:
    """A row for each state. The shares are in the order of the flow's start, and include the labels that die out."""
    header = ["step", "entropy", "trace_b", *(f"share_{j + 1}" for j in range(trace.shares.shape[1]))]
    table = np.column_stack([trace.entropy, trace.confusion_trace, trace.shares])
    rows = ([str(step), *(f"{value:.6g}" for value in row)] for step, row in enumerate(table.tolist()))
    return "".join(",".join(row) + "\n" for row in (header, *rows))


def trace_plot(trace: Trace) -> np.ndarray:
    """The cluster shares, the entropy and tr B(W) over the steps, as an RGB picture."""
    steps, c = np.arange(len(trace.entropy)), trace.shares.shape[1]
    marker = "o" if len(steps) == 1 else ""
    with new_figure(640, 640) as figure:
        figure.subplots_adjust(left=0.14, right=0.97, bottom=0.08, top=0.98, hspace=0.1)
        shares, entropy, rank = figure.subplots(3, sharex=True)
        shares.plot(steps, 100 * trace.shares, linewidth=1.2, marker=marker)
        shares.set(ylabel="Cluster shares, %", ylim=(0, None))
        entropy.plot(steps, trace.entropy.clip(min=SETTLED / 10), marker=marker)
        entropy.axhline(SETTLED, color="grey", linestyle=":")
        entropy.set(ylabel="Entropy / log c", yscale="log", ylim=(SETTLED / 10, 1.5))
        entropy.yaxis.set_major_formatter("{x:g}")  # the default is mathtext
        rank.plot(steps, trace.confusion_trace, marker=marker)
        rank.set(xlabel="Step", ylabel="Labels in use, tr B(W)", ylim=(0, 1.05 * c), xlim=(0, max(steps[-1], 1)))
        rank.locator_params(integer=True)
        rank.text(0.98, 0.06, f"ends at {trace.confusion_trace[-1]:.2f}", ha="right", transform=rank.transAxes)
        for axes in figure.axes:
            axes.grid(alpha=0.3)
        return pixels(figure)


class Comparison(NamedTuple):
    """One label in several groups: the `values` of a measure in their images, and the `estimates` of mean, standard
    deviation and interval. `sizes` has, by group and unit, each image's quantiles of the diameter and its count."""

    title: str
    measure: str
    values: dict[str, list[float]]
    estimates: dict[str, tuple[float, float, float, float]]
    sizes: dict[tuple[str, str], list[tuple[list[float], float]]]


def group_chart(comparisons: Sequence[Comparison]) -> np.ndarray:
    """A row for each: the images as dots with their mean and its interval, and beside them the pooled sizes."""
    groups = sorted({group for one in comparisons for group in (*one.values, *(key[0] for key in one.sizes))})
    colours = {group: f"C{number % 10}" for number, group in enumerate(groups)}
    columns = 2 if any(one.sizes for one in comparisons) else 1
    with new_figure(columns * min(max(500, 16 * len(groups)), 2000), 360 * len(comparisons)) as figure:
        figure.set_layout_engine("constrained")
        for one, row in zip(comparisons, figure.subplots(len(comparisons), columns, squeeze=False), strict=True):
            for group, values in one.values.items():
                at, (mean, _, low, _) = groups.index(group), one.estimates[group]
                row[0].plot(at + np.linspace(-0.3, 0.3, len(values) + 2)[1:-1], values, "o", color=colours[group], ms=4)
                row[0].errorbar(at, mean, mean - low, color="black", marker="_", markersize=16, capsize=4)
            row[0].set_xticks(range(len(groups)), list(map(_shortened, groups)), rotation=90 if len(groups) > 4 else 0)
            row[0].set(title=f"{one.title}: images, mean and 95% interval", ylabel=one.measure)
            row[0].set_xlim(-0.6, len(groups) - 0.4)
            for (group, unit), images in one.sizes.items():
                diameters = np.concatenate([quantiles for quantiles, _ in images])
                weights = np.concatenate([np.full(len(quantiles), count) for quantiles, count in images])
                row[1].ecdf(diameters, weights, color=colours[group], label=f" {_shortened(group)} ({unit})")
                row[1].set(title="Pooled sizes", xlabel="Equivalent diameter", ylabel="Share of smaller objects")
            if 0 < len(one.sizes) <= _MOST_IN_LEGEND:
                row[1].legend(frameon=False)
        return pixels(figure)


def draw_graph(names: Sequence[str], adjacency: "csr_array", labels: np.ndarray, seed: int) -> np.ndarray:
    """An RGB picture, with nodes coloured by label. Isolated nodes are white, and stand in a row below the others."""
    from scipy.sparse import triu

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

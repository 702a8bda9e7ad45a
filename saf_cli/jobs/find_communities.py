"""Cluster a graph file, and write its labels, its summary and, if it is small, a drawing."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.atomic import write_text
from saf_cli.flow.callbacks import Progress
from saf_cli.io.graphs import labels_csv, read_graph
from saf_cli.io.graphs.edges import Graph, composed
from saf_cli.io.write import write_png
from saf_cli.jobs.inputs import Input, Outcome
from saf_cli.jobs.results.staging import plan_names, staging
from saf_cli.messages import note
from saf_cli.models.communities import GRAPH_OPTIONS, Communities, cluster_graph
from saf_cli.render.plots import MOST_EDGES, MOST_NODES, draw_graph, trace_csv, trace_plot


def run_graph(
    path: Path, folder: Path, progress: Progress, header: bool | None, weight: str | None, trace: bool, **options: Any
) -> Outcome:
    """`options` are the keywords of `cluster_graph`."""
    began = time.perf_counter()
    try:
        graph = read_graph(path, header=header, weight=weight)
        (target,) = plan_names([Input(path)], folder)
        with staging(target) as stage:
            found = _communities(graph, progress, options)
            if isolated := int(np.count_nonzero(found.labels == 0)):
                note(f"{path}: {isolated:,} node(s) have no edge, and get the label 0")
            write_text(stage.path("labels", "labels.csv"), labels_csv(graph.names, found.labels.tolist()))
            if len(graph.names) <= MOST_NODES and graph.edges <= MOST_EDGES:
                drawing = draw_graph(graph.names, graph.adjacency, found.labels, found.options.seed)
                write_png(stage.path("drawing", "graph.png"), drawing)
            if trace:
                write_text(stage.path("trace", "trace.csv"), trace_csv(found.trace))
                write_png(stage.path("trace_plot", "trace.png"), trace_plot(found.trace))
            summary = {
                "shape": [len(graph.names)],
                "nodes": len(graph.names),
                "edges": graph.edges,
                "options": {name: getattr(found.options, name) for name in GRAPH_OPTIONS},
                "clusters": found.clusters,
                "sizes": found.sizes.tolist(),
                "isolated": isolated,
                "notes": graph.notes,
                "steps": found.steps,
                "stop": found.stop,
            }
            return stage.publish(summary, began)
    except MemoryError:  # the usual remedy, --max-memory, is for images
        return Outcome(path, error="the memory ran out; lower --c, or use a machine with more memory")
    except (SafError, OSError) as error:
        return Outcome.failure(path, error)


def _communities(graph: Graph, progress: Progress, options: dict[str, Any]) -> Communities:
    """Under the preset auto the names settle all ties, so that the order of the file does not matter."""
    if options.get("preset") == "paper":
        return cluster_graph(graph.adjacency, progress=progress, **options)
    keys = [(len(name), name) for name in map(composed, graph.names)]  # sorts numbers by value
    order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
    found = cluster_graph(graph.adjacency[order][:, order], progress=progress, **options)
    return replace(found, labels=found.labels[np.argsort(order)])

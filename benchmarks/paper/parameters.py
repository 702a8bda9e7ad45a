"""How s and the window shape the result, and the course of the flow."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.markdown import table
from benchmarks.paper.common import SEA_STAR, flow, photo, sample, sheet
from benchmarks.scores import boundary_length
from saf_cli.render.plots import trace_plot

S_VALUES, WINDOWS = (0, 0.5, 1), (3, 7, 11)


def run(folder: Path) -> Iterator[str]:
    for name, image in (("sea-star", photo(SEA_STAR)), ("coffee", sample("coffee"))):
        results = {(neigh, s): flow(image, s=s, neigh=neigh) for neigh in WINDOWS for s in S_VALUES}
        panels = {f"s = {s}, neigh = {neigh}": result.reconstruction for (neigh, s), result in results.items()}
        sheet(panels, len(S_VALUES)).save(folder / f"parameters-{name}.png")
        plots = [trace_plot(results[WINDOWS[-1], s].trace) for s in S_VALUES]
        Image.fromarray(np.hstack(plots)).save(folder / f"trace-{name}.png")
        rows = (
            [
                *(neigh, str(s), result.clusters, f"{result.trace.confusion_trace[-1]:.2f}"),
                *(boundary_length(result.labels), f"{result.sizes.max() / result.labels.size:.0%}"),
                *(int(np.argmax(result.trace.entropy < 0.5)), result.steps, result.stop),
            ]
            for (neigh, s), result in results.items()
        )
        columns = ["neigh", "s", "ĉ", "tr B", "Label changes per pixel", "Largest class", "Steps to entropy ½"]
        yield table(f"{name}, c = 16", [*columns, "Steps", "Stop"], rows)

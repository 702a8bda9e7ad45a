"""Noisy cells in 31 colours, labelled with the true colours and without them."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.cases import load_cases
from benchmarks.markdown import table
from benchmarks.paper.common import disagreement, flow, painted, sheet
from benchmarks.scores import adjusted_rand_index


def run(folder: Path) -> Iterator[str]:
    case = next(case for case in load_cases() if case.name == "cells31")
    image, truth = case.image, case.truth
    palette = np.array([image[truth == label].mean(axis=0) for label in np.unique(truth)])
    results = {"Supervised": flow(image, palette=palette).labels}
    results |= {f"Self-assignment, s = {s}": flow(image, c=case.c, s=s).labels for s in (0, 1)}
    panels = {name: painted(image, labels) for name, labels in ({"Truth": truth} | results).items()}
    sheet({"Input": image} | panels, 5).save(folder / "colours.png")
    results = {"Nearest true colour": np.square(image[:, :, None] - palette).sum(axis=-1).argmin(axis=-1)} | results
    rows = (
        [name, len(np.unique(labels)), f"{1 - disagreement(labels, truth):.1%}", adjusted_rand_index(labels, truth)]
        for name, labels in results.items()
    )
    yield table("31 noisy colours, 7 × 7", ["Method", "Labels", "Pixels right", "Adjusted Rand index"], rows)

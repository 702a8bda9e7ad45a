"""The tables of labels and regions, as a column for each heading."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from saf_cli.legend import Legend
from saf_cli.measure.channels import Channels
from saf_cli.measure.parts import Parts
from saf_cli.picture import Picture

Table = dict[str, Any]
"""Each column is an array or a list."""


def label_columns(labels: np.ndarray, legend: Legend, count: int) -> Table:
    """The id and the name of these labels, which count from 1."""
    rows = labels.astype(np.intp) - 1
    return {"label": np.take(legend.all_ids(count), rows), "name": np.array(legend.all_names(count), object)[rows]}


def label_table(
    ids: Sequence[int], names: Sequence[str], pixels: Sequence[int], areas: Sequence[float], unit: str
) -> Table:
    """A row for each label, with its pixels, share and area. Excluded pixels do not count towards the shares."""
    shares = np.divide(pixels, max(sum(pixels), 1))
    columns = {"label": ids, "name": names, "pixels": pixels, "share": shares, "area": areas, "unit": [unit] * len(ids)}
    return {
        heading: np.array(column, object if heading in ("name", "unit") else None)
        for heading, column in columns.items()
    }


def measure_regions(picture: Picture, labels: np.ndarray, regions: np.ndarray) -> Parts:
    """Measure each region, and give it the label that most of its pixels have."""
    parts, inside = Parts.of(regions, labels, picture.values, [0] * labels.ndim, labels.shape), regions > 0
    base = int(labels.max()) + 1
    pairs, counts = np.unique(regions[inside].astype(np.int64) * base + labels[inside], return_counts=True)
    pairs = pairs[np.argsort(counts, kind="stable")]
    parts.labels[pairs // base - 1] = pairs % base  # in ascending order of count, so the commonest is written last
    return parts


def region_table(parts: Parts, legend: Legend, count: int, channels: Channels) -> Table:
    """A row for each region, with area and centroid in pixels. It has a column `name` only if the labels have names."""
    axes, named = "zyx"[-parts.places.shape[1] :], label_columns(parts.labels, legend, count)
    return {
        "region": np.arange(1, len(parts) + 1),
        "label": named["label"],
        "area": parts.pixels,
        **{f"centroid_{axis}": column for axis, column in zip(axes, parts.centroids.T, strict=True)},
        **channels.columns("mean", channels.by_place, parts.values.T / parts.pixels),
        **({"name": named["name"]} if legend.names else {}),
    }

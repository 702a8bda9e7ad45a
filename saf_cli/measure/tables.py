"""The tables of labels and regions, as a column for each heading."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from saf_cli.legend import Legend
from saf_cli.measure.channels import Channels
from saf_cli.picture import Picture

if TYPE_CHECKING:
    from saf_cli.measure.pieces import Pieces

Table = dict[str, Any]
"""Each column is an array or a list."""


def repeated(value: object, rows: int) -> np.ndarray:
    """A column of one value, which takes no memory."""
    return np.broadcast_to(np.array(value, object if isinstance(value, str) else None), rows)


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


class Regions(NamedTuple):
    """`centroids` have a row for each axis, and `means` for each channel."""

    pieces: "Pieces"
    centroids: np.ndarray
    means: np.ndarray


def measure_regions(picture: Picture, labels: np.ndarray, regions: np.ndarray) -> Regions:
    """Measure each region, and give it the label that most of its pixels have."""
    from saf_cli.measure.pieces import pieces_in  # imports SciPy, which is slow to start

    pieces, inside = pieces_in(regions, labels, tuple(slice(0, n) for n in labels.shape), labels.shape), regions > 0
    rows, base = regions[inside].astype(np.int64) - 1, int(labels.max()) + 1
    pairs, counts = np.unique(rows * base + labels[inside], return_counts=True)
    pairs = pairs[np.argsort(counts, kind="stable")]
    pieces.labels[pairs // base] = pairs % base  # in ascending order of count, so the commonest is written last
    columns = np.nonzero(inside), picture.values[inside].T
    return Regions(pieces, *(np.array([np.bincount(rows, one) for one in own]) / pieces.pixels for own in columns))


def region_table(regions: Regions, legend: Legend, count: int, channels: Channels) -> Table:
    """A row for each region, with area and centroid in pixels. It has a column `name` only if the labels have names."""
    pieces, centroids, means = regions
    named = label_columns(pieces.labels, legend, count)
    return {
        "region": np.arange(1, len(pieces.pixels) + 1),
        "label": named["label"],
        "area": pieces.pixels,
        **{f"centroid_{axis}": column for axis, column in zip("zyx"[-len(centroids) :], centroids, strict=True)},
        **channels.columns("mean", channels.by_place, means),
        **({"name": named["name"]} if legend.names else {}),
    }

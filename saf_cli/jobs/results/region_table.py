"""The table of regions: one row each, with its label, area, centroid and mean values."""

from collections.abc import Sequence

import numpy as np

from saf_cli.io.source import Source
from saf_cli.picture import Picture


def number_through(regions: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The regions of each frame, with ids that go on from the last frame's; uint16, or uint32 if there are more."""
    offsets = np.cumsum([0, *(int(frame.max()) for frame in regions)]).tolist()
    kind = np.uint16 if offsets[-1] < 2**16 else np.uint32
    return [
        np.where(frame > 0, frame.astype(kind) + offset, 0) for frame, offset in zip(regions, offsets, strict=False)
    ]


def region_table(
    source: Source, pictures: Sequence[Picture], labels: Sequence[np.ndarray], regions: Sequence[np.ndarray]
) -> str:
    """CSV. Centroids are in pixels from 0, and means in the image's units."""
    several = len(pictures) > 1
    channels = "rgb" if source.colour else [str(channel + 1) for channel in range(source.channels)]
    means = ["mean"] if source.channels == 1 else [f"mean_{channel}" for channel in channels]
    centroid = [f"centroid_{axis}" for axis in source.frames[0].axes.lower()]
    lines = [",".join(["region", "label", "area", *["frame"] * several, *centroid, *means])]
    for number, frame in enumerate(zip(pictures, labels, regions, strict=True), 1):
        for counts, measures in zip(*_measure(*frame), strict=True):
            lines.append(",".join([*map(str, counts + [number] * several), *(f"{value:.8g}" for value in measures)]))
    return "\n".join(lines) + "\n"


def _measure(picture: Picture, labels: np.ndarray, regions: np.ndarray) -> tuple[list[list[int]], list[list[float]]]:
    inside = regions > 0
    ids, member, areas = np.unique(regions[inside], return_inverse=True, return_counts=True)
    # In ascending order of count, the last label that is written for a region is its commonest.
    base = int(labels.max()) + 1
    pairs, counts = np.unique(member * base + labels[inside], return_counts=True)
    pairs = pairs[np.argsort(counts, kind="stable")]
    commonest = dict(zip((pairs // base).tolist(), (pairs % base).tolist(), strict=True))
    columns = (*np.nonzero(inside), *picture.values[inside].T)
    measures = np.column_stack([np.bincount(member, column.astype(np.float64), len(ids)) / areas for column in columns])
    whole = [[int(id_), commonest[row], int(area)] for row, (id_, area) in enumerate(zip(ids, areas, strict=True))]
    return whole, measures.tolist()

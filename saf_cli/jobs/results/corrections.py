"""Labels that somebody has corrected: what is still true of them, for the batch's tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from saf_cli.io.annotations.layers import Layer, in_bands
from saf_cli.io.images.source import Frame
from saf_cli.io.read import open_layers
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.measurements import label_areas
from saf_cli.jobs.results.names import Target
from saf_cli.measure.populations import statistics
from saf_cli.notices import warn
from saf_cli.picture import Box

_OUTDATED = ("excluded", "objects", "objects_dropped", "regions", "regions_merged")


@dataclass(frozen=True)
class _Labels:
    """A file's values as their places among the `ids`, which begin with 0. Any other value comes after the last."""

    layer: Layer
    ids: list[int]

    def __getitem__(self, box: Box) -> np.ndarray:
        picture = self.layer.picture(box)
        values = np.where(picture.mask, picture.values[..., 0], 0)
        known = np.isin(values, self.ids) & (picture.channels == 1)
        return np.where(known, np.searchsorted(self.ids, values), len(self.ids))


def counted_again(target: Target, request: Request, summary: dict[str, Any]) -> dict[str, Any]:
    """The summary with the sizes that its labels have now, or None if they cannot be counted. Objects are unknown."""
    with request.open(target.source) as scene:
        layers = open_layers(target.folder / summary["outputs"]["labels"], scene.source, "labels")
        frames = zip(scene.frames, layers, strict=True)
        areas = [_areas(frame, _Labels(layer, [0, *summary["ids"]])) for frame, layer in frames]
        objects = [statistics({}, summary["clusters"], 0, frame.geometry) for frame in scene.frames]
    pixels = [frame["pixels"] for frame in areas]
    sizes = np.sum(pixels, axis=0).tolist() if all(pixels) else None
    return summary | {"sizes": sizes, "areas": areas, "object_statistics": objects}


def _areas(frame: Frame, labels: _Labels) -> dict[str, Any]:
    counts = np.zeros(len(labels.ids) + 1, np.int64)
    for box in in_bands(frame.shape):
        counts += np.bincount(labels[box].ravel(), minlength=len(counts))
    unit = frame.geometry.area_unit
    if counts[-1]:
        return {"pixels": None, "area": None, "unit": unit}
    return {"pixels": counts[1:-1].tolist(), "area": label_areas(frame, labels, counts[:-1]), "unit": unit}


def as_corrected(target: Target, request: Request, counted: dict[str, Any], up_to_date: bool) -> dict[str, Any]:
    """The summary from `counted_again`, without what the corrections may have made untrue. It tells the user."""
    summary = {key: value for key, value in counted.items() if key not in _OUTDATED}
    summary["outputs"] = {key: file for key, file in counted["outputs"].items() if key != "objects_table"}
    doubts = []
    if not summary["sizes"]:
        doubts.append("they are not counted, since they hold colours or unknown ids")
    if request.objects:
        doubts.append("their objects are not measured")
    else:
        del summary["object_statistics"]
    if not up_to_date:
        doubts.append("they stem from another input or other settings")
    kept = "its labels were corrected and are kept"
    doubt = f"{kept}, but {', and '.join(doubts)}" if doubts else None
    warn(f"{target.path}: {doubt or kept}; to label it anew, leave out --skip-existing")
    return summary | {"doubt": doubt, "doubt_score": None, "fit": None, "expected_accuracy": None}

"""The tables and the overlay of a result in memory."""

from dataclasses import dataclass

import numpy as np

from saf_cli.api.arrays import read_only
from saf_cli.errors import SafError
from saf_cli.measure import tables
from saf_cli.measure.geometry import Geometry
from saf_cli.models.contract import Model
from saf_cli.options import require_integer
from saf_cli.picture import Picture
from saf_cli.render.colours import Display, display_steps
from saf_cli.render.key import Key


@dataclass(frozen=True)
class Objects:
    """The result of `Segmentation.objects`. `ids` count from 1, and are 0 at excluded and dropped pixels. `table` has
    the columns of `NAME.objects.csv`, but for the input. `dropped` is the number of objects below `min_size`."""

    ids: np.ndarray
    table: tables.Table
    dropped: int


def geometry(picture: Picture, unit: str | None) -> Geometry:
    if unit and not picture.spacing:
        raise SafError("a unit needs a pixel's size; give `spacing` when you segment")
    if not picture.spacing:
        return Geometry(len(picture.shape))
    affine = np.diag([*picture.spacing[::-1], 1, 1][:4])[:3]
    return Geometry(len(picture.shape), picture.spacing, unit or "unit", affine, unit or "unit")


def _means(picture: Picture) -> list[str]:
    return tables.mean_headings(picture.channels, colour=picture.channels == 3)


def objects(
    model: Model, picture: Picture, labels: np.ndarray, min_size: int, split: bool, unit: str | None
) -> Objects:
    from saf_cli.measure.objects import Labelled, find_objects  # imports SciPy, which is slow to start

    require_integer("min_size", min_size, 1)
    shape, sizes = picture.shape, geometry(picture, unit)
    image = Labelled(
        shape,
        [tuple(slice(0, length) for length in shape)],
        labels.__getitem__,
        picture.values.__getitem__,
        picture.spacing,
    )
    found = find_objects(image, np.empty(shape, np.uint32), min_size, split)
    named = tables.label_columns(found.parts.labels, model.legend, len(model.prototypes))
    table = tables.object_table(found.parts, named, sizes, shape, _means(picture))
    return Objects(read_only(found.numbers[found.ids]), table, found.dropped)


def regions(model: Model, picture: Picture, labels: np.ndarray, ids: np.ndarray) -> tables.Table:
    parts = tables.measure_regions(picture, labels, ids)
    return tables.region_table(parts, model.legend, len(model.prototypes), _means(picture))


def overlay(picture: Picture, labels: np.ndarray, key: Key) -> np.ndarray:
    from saf_cli.render import overlay  # imports Pillow

    overview = picture.crop(tuple(slice(0, None, step) for step in display_steps(picture.shape)))
    plane = (len(labels) // 2,) if labels.ndim == 3 else ()
    return overlay.overlay(Display.of(overview, picture.channels == 3)(picture.values[plane]), labels[plane], key)

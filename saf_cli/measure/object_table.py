"""The table of objects, as a column for each heading."""

import math

import numpy as np

from saf_cli.measure.channels import Channels
from saf_cli.measure.shapes import INTENSITIES, MEASURES, Shapes
from saf_cli.measure.survey import Survey
from saf_cli.measure.tables import Table


def object_table(survey: Survey, named: Table, channels: Channels) -> Table:
    """A row for each object. `named` are the objects' label columns. Scripts rely on the order, so add at the end."""
    parts, geometry, ndim, shapes = survey.parts, survey.geometry, survey.geometry.ndim, Shapes(survey)
    coordinates = zip(geometry.world_axes, geometry.to_world(survey.centroids).T, strict=False)
    world = [(f"world_{axis}", column) for axis, column in coordinates]

    def repeated(text: str) -> np.ndarray:
        return np.full(len(parts), text, object)

    table = {
        "object": np.arange(1, len(parts) + 1),
        **named,
        "pixels": parts.pixels,
        "area": survey.areas,
        "unit": repeated(geometry.area_unit),
        "equivalent_diameter": (2 * ndim * survey.areas / math.pi) ** (1 / ndim),
        "length_unit": repeated(geometry.length_unit),
        **{f"centroid_{axis}": column for axis, column in zip("zyx"[-ndim:], survey.centroids.T, strict=True)},
        **dict(world[:ndim]),
        "world_unit": repeated("px" if geometry.affine is None else geometry.world_unit or ""),
        **channels.columns("mean", channels.by_place, survey.means),
        "touches_border": survey.borders.any(axis=1) | survey.beside_excluded,
        **dict(world[ndim:]),
        **{measure.heading: measure.of(shapes) for measure in MEASURES if ndim in measure.ndims},
    }
    for heading, measure in INTENSITIES.items():
        table |= channels.columns(heading, channels.by_name, measure(survey))
    return table

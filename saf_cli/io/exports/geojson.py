"""Polygons as GeoJSON (RFC 7946), plain or with the properties that QuPath reads."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from saf_cli.files.atomic import atomic_path

HEAD = '{"type": "FeatureCollection", "software": "saf-cli", "features": [\n'

Feature = tuple[Mapping[str, Any], str]
"""Its properties, and its geometry as GeoJSON."""


def write_geojson(path: Path, features: Iterable[Feature]) -> None:
    with atomic_path(path) as temporary, temporary.open("w", encoding="ascii") as file:
        file.write(HEAD)
        for index, (properties, geometry) in enumerate(features):
            feature = f'{{"type": "Feature", "properties": {json.dumps(properties)}, "geometry": {geometry}}}'
            file.write(",\n" + feature if index else feature)
        file.write("\n]}\n")


def qupath_feature(row: Mapping[str, Any], geometry: str, name: str, colour: Sequence[int], time: int) -> Feature:
    """An object or a region of the class `name`, in the frame `time`, from 0. `row` is its row of the table.

    QuPath's measurements are bare numbers, so their units are its metadata.
    """
    numbers = {heading: float(value) for heading, value in row.items() if not isinstance(value, str)}
    properties = {
        "objectType": "detection" if "object" in row else "annotation",
        "classification": {"name": name, "color": colour},
        "measurements": {heading: value for heading, value in numbers.items() if math.isfinite(value)},
        "metadata": {heading: row[heading] for heading in ("unit", "length_unit", "world_unit") if heading in row},
    }
    if time:
        geometry = f'{geometry.removesuffix("}")}, "plane": {{"c": -1, "z": 0, "t": {time}}}}}'
    return properties, geometry

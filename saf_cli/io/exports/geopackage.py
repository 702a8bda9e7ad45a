"""Polygons and their table as a layer of a GeoPackage, written by GDAL."""

import io
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path

import numpy as np

from saf_cli.files.atomic import atomic_path
from saf_cli.files.guard import silence_libraries
from saf_cli.io.images.raster import SOFTWARE

MOST_COLUMNS = 1998  # SQLite's limit, less the key and the geometry


def write_geopackage(
    path: Path, layer: str, shapes: np.ndarray, table: Mapping[str, np.ndarray], crs: str | None
) -> None:
    import pyogrio
    import shapely

    several = bool((shapely.get_type_id(shapes) == shapely.GeometryType.MULTIPOLYGON).any())
    pyogrio.set_gdal_config_options({"OGR_CURRENT_DATE": "1980-01-01T00:00:00.000Z"})  # for the same bytes each time
    stream = io.BytesIO()  # GDAL would take some folders' names for archives or URLs
    with silence_libraries():
        pyogrio.raw.write(
            stream,
            shapely.to_wkb(shapes),
            list(map(_storable, table.values())),
            _distinct(list(table)),
            layer=layer,
            driver="GPKG",
            geometry_type="MultiPolygon" if several else "Polygon",
            promote_to_multi=several,
            crs=crs,
            dataset_options={"VERSION": "1.2"},  # older programs warn of later versions
            layer_options={"DESCRIPTION": SOFTWARE},
        )
    with atomic_path(path) as temporary:
        temporary.write_bytes(stream.getbuffer())


def _storable(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind in "OU":  # a file's name may hold bytes that are no text
        return np.array([text.encode(errors="backslashreplace").decode() for text in column.tolist()], object)
    return column.astype(np.int64) if column.dtype.kind in "iu" else column


def _distinct(headings: list[str]) -> list[str]:
    """SQL ignores case, whereas two channels may differ only in that."""
    distinct: dict[str, str] = {}
    for heading in headings:
        while heading.lower() in distinct:
            heading += "_"
        distinct[heading.lower()] = heading
    return list(distinct.values())


def has_geopackage_marker(path: Path) -> bool:
    import sqlite3

    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?immutable=1", uri=True)) as database:
        return database.execute("SELECT description FROM gpkg_contents").fetchall() == [(SOFTWARE,)]

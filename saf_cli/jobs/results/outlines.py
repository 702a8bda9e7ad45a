"""The outlines of an input's objects or regions, in the file of each program that takes them."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from saf_cli.io.images.axes import in_bands
from saf_cli.io.images.raster import LookedUp
from saf_cli.io.images.source import Source
from saf_cli.io.outlines import (
    MOST_COLUMNS,
    Feature,
    Wgs84,
    is_on_map,
    on_map,
    position,
    qupath_feature,
    roi_bytes,
    to_wgs84,
    write_geojson,
    write_geopackage,
)
from saf_cli.io.write import write_zip
from saf_cli.jobs.results.measurements import LabelMaps, Measured, label_areas
from saf_cli.jobs.results.staging import in_file_name
from saf_cli.measure.polygons import outlines, polygons
from saf_cli.measure.tables import Table
from saf_cli.picture import Box

_BAND_PIXELS = 2**20
_OF_POLYGONS = ("object", "region", "label", "name", "pixels", "area", "unit", "frame")


class Outlines:
    def __init__(self, source: Source, labelling: LabelMaps, measured: Measured) -> None:
        self.source, self.measured, self.names = source, measured, labelling.names
        self.colours = dict(zip(self.names, labelling.legend.all_colours(labelling.count).tolist(), strict=True))

    def files(self) -> dict[str, tuple[str, Callable[[Path], None]]]:
        """The ending and the writer of each kind."""
        return {
            "polygons": ("polygons.geojson", self.write_polygons),
            "rois": ("rois.zip", partial(write_zip, members=self._rois())),
            "qupath": ("qupath.geojson", self.write_qupath),
            "gpkg": ("polygons.gpkg", self.write_geopackage),
        }

    def write_polygons(self, path: Path) -> None:
        write_geojson(path, (feature for _, feature in self._features(_OF_POLYGONS, to_wgs84(self.source))))

    def write_qupath(self, path: Path) -> None:
        before = (self.source.picked_frame or 1) - 1
        features = (
            qupath_feature(row, geometry, self._title(row["label"]), self.colours[row["label"]], before + index)
            for index, (row, geometry) in self._features()
        )
        write_geojson(path, features)

    def write_geopackage(self, path: Path) -> None:
        source, shapes = self.source, [np.empty(0, object)]
        placed = is_on_map(source)
        for frame, ids in zip(source.frames, self.measured.ids, strict=True):
            place = partial(on_map, geometry=frame.geometry)
            for _, batch in outlines(ids.__getitem__, frame.shape, in_bands(frame.shape, _BAND_PIXELS)):
                shapes.append(shapely.orient_polygons(shapely.transform(batch, place)) if placed else batch)
        tables = [self._table(index) for index in range(len(source.frames))]
        if left_out := list(tables[0])[MOST_COLUMNS:]:
            source.remarks.warn(f"a GeoPackage has no room for the columns from {left_out[0]} on; see the CSV file")
        table = {key: np.concatenate([one[key] for one in tables]) for key in list(tables[0])[:MOST_COLUMNS]}
        write_geopackage(path, f"{self.measured.kind}s", np.concatenate(shapes), table, source.crs if placed else None)

    def _title(self, label: int) -> str:
        return self.names[label] or f"label {label}"

    def _table(self, index: int) -> Table:
        table = self.measured.table(index)
        if self.measured.kind == "object":
            return table
        # The regions' own table has its areas in pixels.
        frame, pixels = self.source.frames[index], self.measured.pieces[index].pixels
        rows = np.zeros(table["region"].max(initial=0) + 1, np.intp)
        rows[table["region"]] = np.arange(1, len(pixels) + 1)
        return table | {
            "name": np.array([self.names[label] for label in table["label"].tolist()], object),
            "pixels": pixels,
            "area": np.array(label_areas(frame, LookedUp(self.measured.ids[index], rows), np.append(0, pixels))),
            "unit": np.full(len(pixels), frame.geometry.area_unit, object),
        }

    def _features(self, headings: tuple[str, ...] = (), wgs84: Wgs84 | None = None) -> Iterator[tuple[int, Feature]]:
        """The frame's index and the feature of each id, with these of its columns or with all."""
        for index, (frame, ids) in enumerate(zip(self.source.frames, self.measured.ids, strict=True)):
            table = self._table(index)
            table = {heading: table[heading] for heading in headings or table if heading in table}
            bands = in_bands(frame.shape, _BAND_PIXELS)
            found = polygons(ids.__getitem__, frame.shape, bands, wgs84.longest if wgs84 else None, wgs84)
            for row, (_, geometry) in zip(range(len(table["label"])), found, strict=True):
                yield index, ({heading: column.item(row) for heading, column in table.items()}, geometry)

    def _rois(self) -> Iterator[tuple[str, bytes]]:
        """The file name and the content of each. An object of a volume has one in each slice that it reaches."""
        source, measured = self.source, self.measured
        for index, (ids, table) in enumerate(zip(measured.ids, measured.columns, strict=True)):
            labels = dict(zip(table[measured.kind].tolist(), table["label"].tolist(), strict=True))
            for z in range(1, ids.shape[0] + 1) if len(ids.shape) == 3 else [0]:
                read, place = partial(_read_slice, ids, z), position(source, index, z)
                for batch, shapes in outlines(read, ids.shape[-2:], in_bands(ids.shape[-2:], _BAND_PIXELS)):
                    for id_, shape in zip(batch.tolist(), shapes, strict=True):
                        label, title = labels[id_], self._title(labels[id_])
                        file = f"{in_file_name(title)}-{id_:04}{f'-z{z}' if z else ''}.roi"
                        yield file, roi_bytes(shape, f"{title}-{id_:04}", label, self.colours[label], place)


def _read_slice(ids: Any, z: int, box: Box) -> np.ndarray:
    """`z` counts from 1, and is 0 for a flat image."""
    return ids[(slice(z - 1, z), *box)][0] if z else ids[box]

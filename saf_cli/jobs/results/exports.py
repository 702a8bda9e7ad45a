"""--export and --polygons: which files they add to an input's results, and what they refuse."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.atomic import atomic_path
from saf_cli.io.images.raster import LookedUp
from saf_cli.io.images.scratch import ScratchArray
from saf_cli.io.images.source import Frame
from saf_cli.io.write import (
    FOR_VOLUMES,
    OUTLINED,
    OutputFormat,
    png_chunks,
    raster_suffix,
    write_raster,
    write_zip,
)
from saf_cli.jobs.results.measurements import Labelling, Measured
from saf_cli.jobs.results.names import in_file_name
from saf_cli.jobs.results.pictures import scene_display
from saf_cli.jobs.results.staging import StagedResults
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.passes import blocks, map_boxes
from saf_cli.picture import Box
from saf_cli.render.colours import Display

Task = Callable[[], None]
_BAND_PIXELS = 2**18


class Exports:
    """Making one refuses what cannot be done, from the header alone. `displayed` are the channels of cut-outs."""

    def __init__(
        self, scene: Scene, kinds: Collection[str], polygons: bool, chosen: OutputFormat, displayed: tuple[int, ...]
    ) -> None:
        self._scene, self._kinds, self._polygons = scene, kinds, polygons
        self._chosen, self._displayed, self._wgs84 = chosen, displayed, None
        source = scene.source
        if scene.ndim > 2 and polygons:
            raise SafError("a volume has no polygons; leave out --polygons, and use --objects")
        if scene.ndim > 2 and (flat := [kind for kind in kinds if kind not in FOR_VOLUMES]):
            raise SafError(f"--export {','.join(flat)} cannot hold a volume; give --export {' or '.join(FOR_VOLUMES)}")
        if polygons:
            from saf_cli.io.outlines import to_wgs84

            self._wgs84 = to_wgs84(source)
        if "gpkg" in kinds and source.geo_tags and not (source.crs and source.frames[0].calibration.affine):
            source.warnings.append("its GeoPackage has no CRS, since it lacks a map's CRS or grid; assign one")
        if source.orientation in range(2, 9) and {"rois", "qupath"} & set(kinds):
            source.warnings.append(
                "its outlines fit the upright image, but ImageJ and QuPath may ignore the file's orientation tag; "
                "turn the image there, or save it upright"
            )

    def tasks(
        self, stage: StagedResults, labelling: Labelling, measured: Sequence[Measured], tiled: bool
    ) -> list[Task]:
        """Outlines are those of regions only if there are no objects."""
        labels, names = labelling.labels, labelling.names
        tasks = []
        if self._polygons or set(OUTLINED) & set(self._kinds):
            tasks += self._outlines(stage, labelling, measured[-1])
        if "masks" in self._kinds:
            tasks += self._masks(stage, labels, names, tiled)
        if "cutouts" in self._kinds:
            display = scene_display(self._scene, self._displayed)
            cutouts = Cutouts(self._scene.frames, labels, display, stage.folder if tiled else None)
            tasks += self._cutouts(stage, cutouts, measured, names)
        return tasks

    def _outlines(self, stage: StagedResults, labelling: Labelling, measured: Measured) -> list[Task]:
        from saf_cli.jobs.results.outlines import Outlines

        names = labelling.names
        colours = dict(zip(names, labelling.legend.all_colours(len(names)).tolist(), strict=True))
        outlines = Outlines(self._scene.source, measured, names, colours)
        files: dict[str, tuple[str, Callable[..., None]]] = {
            "polygons": ("polygons.geojson", partial(outlines.write_polygons, wgs84=self._wgs84)),
            "rois": ("rois.zip", outlines.write_rois),
            "qupath": ("qupath.geojson", outlines.write_qupath),
            "gpkg": ("polygons.gpkg", outlines.write_geopackage),
        }
        wanted = [*self._kinds, "polygons"] if self._polygons else self._kinds
        return [partial(write, stage.path(key, ending)) for key, (ending, write) in files.items() if key in wanted]

    def _masks(self, stage: StagedResults, labels: Sequence[Any], names: dict[int, str], tiled: bool) -> list[Task]:
        source, tasks = self._scene.source, list[Task]()
        manner: dict[str, Any] = {"piecewise": tiled and source.frames[0].piecewise, "chosen": self._chosen}
        suffix, mapper = raster_suffix(source, np.uint8, 1, **manner), partial(map_boxes, self._scene)
        for label, (id_, name) in enumerate(names.items(), 1):
            shades = np.where(np.arange(len(names) + 1) == label, 255, 0).astype(np.uint8)
            path = stage.path(f"mask_{id_}", f"mask-{_tag(id_, name)}{suffix}")
            frames = [LookedUp(frame, shades) for frame in labels]
            tasks.append(partial(write_raster, path, frames, source, graded=True, mapper=mapper, **manner))
        return tasks

    def _cutouts(
        self, stage: StagedResults, cutouts: "Cutouts", measured: Sequence[Measured], names: dict[int, str]
    ) -> list[Task]:
        tasks: list[Task] = []
        for index in range(count := len(self._scene.frames)):
            frame = f"frame{index + 1}" if count > 1 else ""
            paths = [
                stage.path(f"cutout_{id_}_{frame}".rstrip("_"), f"cutout-{_tag(id_, name, frame)}.png")
                for id_, name in names.items()
            ]
            tasks.append(partial(cutouts.write_classes, index, paths))
        if measured:
            tasks.append(partial(cutouts.write_objects, stage.path("cutouts", "cutouts.zip"), measured[-1], names))
        return tasks


def _tag(id_: int, name: str, frame: str = "") -> str:
    """The id keeps apart the classes whose names are alike."""
    return "-".join(filter(None, (str(id_), in_file_name(name), frame)))


@dataclass(frozen=True)
class Cutouts:
    """An input as its pictures show it, transparent but for one class or one object.

    `labels` are those of each frame, from 1. With a `scratch` folder, a frame's colours wait on disk.
    """

    frames: Sequence[Frame]
    labels: Sequence[Any]
    display: Display
    scratch: Path | None

    def write_classes(self, index: int, paths: Sequence[Path]) -> None:
        """One of the whole frame for each label."""
        colours, whole = self._colours(index), tuple(slice(0, length) for length in self.frames[index].shape)
        for label, path in enumerate(paths, 1):
            with atomic_path(path) as temporary, temporary.open("wb") as file:
                file.writelines(_cut_out(colours, self.labels[index], label, whole))

    def write_objects(self, path: Path, measured: Measured, names: Mapping[int, str]) -> None:
        """One of its bounding box for each object, in a folder for each class. `names` are by the classes' ids."""
        folders = {id_: f"{id_}-{in_file_name(name)}".rstrip("-") for id_, name in names.items()}
        write_zip(path, self._objects(measured, folders))

    def _objects(self, measured: Measured, folders: Mapping[int, str]) -> Iterator[tuple[str, bytes]]:
        for index, (ids, pieces, table) in enumerate(zip(measured.ids, measured.pieces, measured.columns, strict=True)):
            colours = self._colours(index)
            columns = (table[measured.kind], table["label"], pieces.starts, pieces.stops)
            for id_, label, starts, stops in zip(*(column.tolist() for column in columns), strict=True):
                box = tuple(map(slice, starts, stops))
                yield f"{folders[label]}/{id_:04}.png", b"".join(_cut_out(colours, ids, id_, box))

    def _colours(self, index: int) -> Any:
        """The frame is decoded once, since a small box of a compressed file may cost as much as all of it."""
        frame, dtype = self.frames[index], np.dtype(np.uint8)
        shape = (*frame.shape, 3)
        colours = ScratchArray(self.scratch / "colours", shape, dtype) if self.scratch else np.empty(shape, dtype)
        for box in blocks(frame, _BAND_PIXELS):
            colours[box] = self.display(frame.read(box).values)
        return colours


def _cut_out(colours: Any, ids: Any, id_: int, box: Box) -> Iterator[bytes]:
    """The parts of an RGBA PNG. Its transparent pixels are black, so that they give nothing away."""
    rows, columns = box
    step = max(_BAND_PIXELS // (columns.stop - columns.start), 1)

    def bands() -> Iterator[np.ndarray]:
        for top in range(rows.start, rows.stop, step):
            band = slice(top, min(top + step, rows.stop)), columns
            inside = (ids[band] == id_)[..., None]
            yield np.concatenate([colours[band] * inside, inside * np.uint8(255)], axis=-1)

    return png_chunks(rows.stop - rows.start, bands())

"""The files that are written for one labelled input, and its summary."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.atomic import write_text
from saf_cli.io.images.raster import LookedUp, Raster
from saf_cli.io.spreadsheet import write_csv
from saf_cli.io.write import (
    FOR_VOLUMES,
    OUTLINED,
    check_format,
    raster_suffix,
    write_categories,
    write_png,
    write_raster,
)
from saf_cli.jobs.request import Outputs
from saf_cli.jobs.results.cutouts import Cutouts, Task, class_tag
from saf_cli.jobs.results.measurements import LabelMaps, Measured, label_areas
from saf_cli.jobs.results.pictures import Preview, displayed_channels, drawings, scene_display
from saf_cli.jobs.results.staging import StagedResults
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.budget import Budget
from saf_cli.jobs.tiling.passes import Mapper, blocks, map_boxes
from saf_cli.jobs.tiling.prediction import Result
from saf_cli.legend import Legend, hex_code
from saf_cli.models.contract import Model
from saf_cli.render.colours import Display, label_colours
from saf_cli.render.plots import trace_csv, trace_plot


def describe_legend(legend: Legend, count: int) -> dict[str, Any]:
    colours = list(map(hex_code, legend.all_colours(count).tolist()))
    return {"clusters": count, "ids": legend.all_ids(count), "names": list(legend.names) or None, "colours": colours}


def describe_model(model: Model, dtype: np.dtype) -> dict[str, Any]:
    """The part of a summary that does not depend on the labels. Numbers are in the units of `dtype`."""
    unit = model.scaling.unit(dtype)
    return {
        "options": asdict(model.file_options),
        "method": model.plan.method.name,
        "choice": model.choice,
        "trust": model.trust,
        "runner_up": model.runner_up,
        **describe_legend(model.legend, len(model.prototypes)),
        "prototypes": model.prototypes_as(dtype).tolist(),
        "scaling": {"offset": model.scaling.offset * unit, "scale": model.scaling.scale * unit},
        "steps": model.steps,
        "stop": model.stop,
        "sampled": model.sample is not None,
        "sample_pixels": model.sample,
    }


def _describe_result(result: Result, dtype: np.dtype) -> dict[str, Any]:
    mosaic = result.mosaic
    summary = describe_model(result.model, dtype) | {
        "steps": mosaic.steps,
        "stop": mosaic.stop,
        "fit": mosaic.residuals.fit,
        "expected_accuracy": mosaic.residuals.accuracy,
        "outliers": mosaic.outlier_share,
        "tiles": mosaic.tiles,
    }
    if mosaic.error is not None:
        summary["psnr"] = mosaic.error.psnr if math.isfinite(mosaic.error.psnr) else None
        if means := mosaic.error.of_means:
            summary["mean_psnr"] = means.psnr if math.isfinite(means.psnr) else None
    return summary


def check_outputs(scene: Scene, outputs: Outputs) -> None:
    """Refuse what cannot be written, from the header alone."""
    source, kinds = scene.source, outputs.export
    check_format(source, outputs.output_format)
    displayed_channels(scene, outputs.display)
    if scene.ndim > 2 and outputs.polygons:
        raise SafError("a volume has no polygons; leave out --polygons, and use --objects")
    if scene.ndim > 2 and (flat := [kind for kind in kinds if kind not in FOR_VOLUMES]):
        raise SafError(f"--export {','.join(flat)} cannot hold a volume; give --export {' or '.join(FOR_VOLUMES)}")
    if outputs.polygons:
        from saf_cli.io.outlines import to_wgs84

        to_wgs84(source)  # a map needs the extra geo
    if "gpkg" in kinds and source.geo_tags and not (source.crs and source.frames[0].calibration.affine):
        source.remarks.warn("its GeoPackage has no CRS, since it lacks a map's CRS or grid; assign one")
    if source.orientation in range(2, 9) and {"rois", "qupath"} & set(kinds):
        source.remarks.warn(
            "its outlines fit the upright image, but ImageJ and QuPath may ignore the file's orientation tag; "
            "turn the image there, or save it upright"
        )


@dataclass(frozen=True)
class ResultFiles:
    """Whole and tiled results are written alike, from arrays that are asked for a box at a time.

    `measured` are the regions and objects to write. `fitted` is None if the labels came from a file.
    """

    scene: Scene
    outputs: Outputs
    labelling: LabelMaps
    measured: list[Measured]
    fitted: Result | None
    budget: Budget

    @property
    def _mapper(self) -> Mapper:
        """For the labels' arrays. The ids of regions and objects are too much to send to workers."""
        return partial(map_boxes, self.scene)

    def summary(self) -> dict[str, Any]:
        source, labelling, preview = self.scene.source, self.labelling, Preview(self.scene.frames[0])
        first, measure = source.frames[0], partial(label_areas, mapper=self._mapper)
        tiles = 1 if self.budget.whole else len(blocks(first))
        areas = [
            {"pixels": counts[1:].tolist(), "area": measure(one, ids, counts), "unit": one.geometry.area_unit}
            for one, ids, counts in zip(source.frames, labelling.labels, labelling.frame_counts, strict=True)
        ]
        summary = {
            "shape": list(first.shape),
            "axes": first.axes,
            "frames": len(source.frames),
            "channels": source.channels,
            "dtype": source.dtype.name,
            "spacing": first.pixel_size and list(first.pixel_size.sizes),
            "spacing_unit": first.pixel_size and first.pixel_size.unit,
            "spacing_source": first.size_source,
            **describe_legend(labelling.legend, labelling.count),
            **(_describe_result(self.fitted, source.dtype) if self.fitted else {"tiles": tiles}),
            "sizes": labelling.counts[1:].tolist(),
            "areas": areas,
            "excluded": int(labelling.counts[0]),
            "overlays": self.scene.overlaid,
            "tiled": not self.budget.whole,
            "preview": {"step": preview.step, "slice": preview.depth},
        }
        for measured in self.measured:
            summary |= measured.counts
        return summary

    def write(self, stage: StagedResults, threads: int) -> None:
        scene, fitted = self.scene, self.fitted
        display = scene_display(scene, displayed_channels(scene, self.outputs.display))
        model, rebuilt = (fitted.model, fitted.mosaic.reconstruction[0]) if fitted else (None, None)
        tasks = list(self._of_model(stage, fitted)) if fitted else []
        for kind, draw in drawings(scene, display, self.labelling, self.measured, model, rebuilt):
            tasks.append(partial(_draw, stage.path(kind.replace("-", "_"), f"{kind}.png"), draw))
        tasks += [*self._of_measuring(stage), *self._exports(stage, display)]
        on_disk = fitted.mosaic.on_disk if fitted else self.budget.in_pieces
        if on_disk or threads == 1:  # one at a time bounds the memory, and lets Ctrl-C through
            for task in tasks:
                task()
            return
        with ThreadPoolExecutor(threads) as pool:
            for future in [pool.submit(task) for task in tasks]:
                future.result()

    def _raster(
        self, stage: StagedResults, key: str, frames: list[Any], name: str = "", mapper: Mapper = map, **details: Any
    ) -> Task:
        source = self.scene.source
        piecewise = self.budget.in_pieces and source.frames[0].piecewise
        raster = Raster(frames, source, piecewise=piecewise, chosen=self.outputs.output_format, **details)
        return partial(write_raster, stage.path(key, (name or key) + raster_suffix(raster)), raster, mapper)

    def _of_model(self, stage: StagedResults, fitted: Result) -> Iterator[Task]:
        mosaic, model, source = fitted.mosaic, fitted.model, self.scene.source
        labels = [LookedUp(frame, model.ids) for frame in mosaic.labels] if model.legend.ids else mosaic.labels
        palette = label_colours(int(model.ids[-1]))
        palette[model.ids[1:]] = model.legend.all_colours(len(model.prototypes))
        raster, valid = partial(self._raster, stage, mapper=self._mapper), mosaic.labels if mosaic.counts[0] else None
        yield raster("labels", labels, palette=palette)
        yield raster("reconstruction", mosaic.reconstruction, valid=valid, prototypes=model.prototypes_as(source.dtype))
        if mosaic.confidence:
            yield raster("confidence", mosaic.confidence, graded=True)
        if source.geo_tags and model.legend.names and self.outputs.output_format != "png":
            yield partial(write_categories, stage.path("class_names", "labels.tif.aux.xml"), self.labelling.names)
        if self.outputs.trace and model.trace:
            yield partial(write_text, stage.path("trace", "trace.csv"), trace_csv(model.trace))
            yield partial(_draw, stage.path("trace_plot", "trace.png"), partial(trace_plot, model.trace))

    def _of_measuring(self, stage: StagedResults) -> Iterator[Task]:
        for measured in self.measured:
            kind, digits = f"{measured.kind}s", 8 if measured.kind == "region" else 12
            yield self._raster(stage, kind, measured.ids)
            if measured.cells:
                yield self._raster(stage, "cells", measured.cells)
            for key, tables in {kind: measured.tables, **measured.further}.items():
                yield partial(write_csv, stage.path(f"{key}_table", f"{key}.csv"), tables, digits)

    def _exports(self, stage: StagedResults, display: Display) -> Iterator[Task]:
        """Outlines and cut-outs are those of regions only if there are no objects."""
        scene, labelling = self.scene, self.labelling
        kinds = {*self.outputs.export, "polygons"} if self.outputs.polygons else {*self.outputs.export}
        if kinds & {"polygons", *OUTLINED}:
            from saf_cli.jobs.results.outlines import Outlines  # imports shapely, which is slow to start

            for kind, (ending, write) in Outlines(scene.source, labelling, self.measured[-1]).files().items():
                if kind in kinds:
                    yield partial(write, stage.path(kind, ending))
        if "masks" in kinds:
            for label, (id_, name) in enumerate(labelling.names.items(), 1):
                shades = np.where(np.arange(labelling.count + 1) == label, 255, 0).astype(np.uint8)
                frames, file = [LookedUp(frame, shades) for frame in labelling.labels], f"mask-{class_tag(id_, name)}"
                yield self._raster(stage, f"mask_{id_}", frames, file, graded=True, mapper=self._mapper)
        if "cutouts" in kinds:
            cutouts = Cutouts(scene.frames, labelling, display, stage.folder if self.budget.in_pieces else None)
            yield from cutouts.tasks(stage, self.measured)


def _draw(path: Path, draw: Callable[[], np.ndarray]) -> None:
    write_png(path, draw())

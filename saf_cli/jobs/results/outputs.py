"""The files that are written for one labelled input, and its summary."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.files.atomic import write_text
from saf_cli.flow.callbacks import Trace
from saf_cli.io.images.raster import LookedUp
from saf_cli.io.spreadsheet import write_csv
from saf_cli.io.write import OutputFormat, raster_suffix, write_png, write_raster
from saf_cli.jobs.results.exports import Exports, Task
from saf_cli.jobs.results.measurements import Measured, label_areas
from saf_cli.jobs.results.pictures import Pictures, Preview
from saf_cli.jobs.results.staging import StagedResults
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.passes import Mapper, map_boxes
from saf_cli.jobs.tiling.prediction import Mosaic
from saf_cli.legend import hex_code
from saf_cli.models.contract import Model
from saf_cli.render.colours import label_colours
from saf_cli.render.plots import trace_csv, trace_plot


def describe_model(model: Model, dtype: np.dtype) -> dict[str, Any]:
    """The part of a summary that does not depend on the labels. Numbers are in the units of `dtype`."""
    unit = model.scaling.unit(dtype)
    return {
        "options": asdict(model.file_options),
        "method": model.plan.method.name,
        "choice": model.choice,
        "trust": model.trust,
        "runner_up": model.runner_up,
        "clusters": len(model.prototypes),
        "ids": model.ids[1:].tolist(),
        "names": list(model.legend.names) or None,
        "colours": list(map(hex_code, model.legend.all_colours(len(model.prototypes)).tolist())),
        "prototypes": model.prototypes_as(dtype).tolist(),
        "scaling": {"offset": model.scaling.offset * unit, "scale": model.scaling.scale * unit},
        "steps": model.steps,
        "stop": model.stop,
        "sampled": model.sample is not None,
        "sample_pixels": model.sample,
    }


@dataclass(frozen=True)
class ResultFiles:
    """Whole and tiled results are written alike, from arrays that are asked for a box at a time.

    `measured` are the regions and objects to write.
    `displayed` are the channels that pictures show.
    """

    scene: Scene
    model: Model
    mosaic: Mosaic
    tiled: bool
    measured: Sequence[Measured]
    exports: Exports
    trace: Trace | None
    output_format: OutputFormat = "auto"
    displayed: tuple[int, ...] = ()

    @property
    def _mapper(self) -> Mapper:
        """For the mosaic's arrays. The ids of regions and objects are too much to send to workers."""
        return partial(map_boxes, self.scene)

    def summary(self) -> dict[str, Any]:
        source, mosaic, preview = self.scene.source, self.mosaic, Preview(self.scene.frames[0])
        first, measure = source.frames[0], partial(label_areas, mapper=self._mapper)
        areas = [
            {"pixels": counts[1:].tolist(), "area": measure(one, ids, counts), "unit": one.geometry.area_unit}
            for one, ids, counts in zip(source.frames, mosaic.labels, mosaic.frame_counts, strict=True)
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
            **describe_model(self.model, source.dtype),
            "steps": mosaic.steps,
            "stop": mosaic.stop,
            "fit": mosaic.residuals.fit,
            "expected_accuracy": mosaic.residuals.accuracy,
            "sizes": mosaic.counts[1:].tolist(),
            "areas": areas,
            "excluded": int(mosaic.counts[0]),
            "overlays": self.scene.overlaid,
            "outliers": mosaic.outlier_share,
            "tiled": self.tiled,
            "tiles": mosaic.tiles,
            "preview": {"step": preview.step, "slice": preview.depth},
        }
        if mosaic.error is not None:
            summary["psnr"] = mosaic.error.psnr if math.isfinite(mosaic.error.psnr) else None
            if means := mosaic.error.of_means:
                summary["mean_psnr"] = means.psnr if math.isfinite(means.psnr) else None
        for measured in self.measured:
            summary |= measured.counts
        return summary

    def write(self, stage: StagedResults, threads: int) -> None:
        pictures = Pictures(self.scene, self.model, self.mosaic, self.displayed).drawings(self.measured)
        drawings = [
            partial(_draw, stage.path(kind.replace("-", "_"), f"{kind}.png"), draw) for kind, draw in pictures.items()
        ]
        tasks: list[Task] = [*self._rasters(stage), *drawings, *self._extras(stage)]
        if self.mosaic.on_disk or threads == 1:  # one at a time bounds the memory, and lets Ctrl-C through
            for task in tasks:
                task()
            return
        with ThreadPoolExecutor(threads) as pool:
            for future in [pool.submit(task) for task in tasks]:
                future.result()

    def _raster(self, stage: StagedResults, kind: str, frames: list[Any], channels: int = 1, **details: Any) -> Task:
        source = self.scene.source
        manner: dict[str, Any] = {"piecewise": self.tiled and source.frames[0].piecewise, "chosen": self.output_format}
        suffix = raster_suffix(source, frames[0].dtype, channels, indexed="palette" in details, **manner)
        return partial(write_raster, stage.path(kind, kind + suffix), frames, source, **details, **manner)

    def _rasters(self, stage: StagedResults) -> list[Task]:
        mosaic, model = self.mosaic, self.model
        valid = mosaic.labels if mosaic.counts[0] else None
        labels = [LookedUp(frame, model.ids) for frame in mosaic.labels] if model.legend.ids else mosaic.labels
        palette = label_colours(int(model.ids[-1]))
        palette[model.ids[1:]] = model.legend.all_colours(len(model.prototypes))
        values = {"valid": valid, "prototypes": model.prototypes_as(self.scene.source.dtype), "mapper": self._mapper}
        return [
            self._raster(stage, "labels", labels, palette=palette, mapper=self._mapper),
            self._raster(stage, "reconstruction", mosaic.reconstruction, self.scene.source.channels, **values),
        ]

    def _extras(self, stage: StagedResults) -> list[Task]:
        sure = self.mosaic.confidence
        tasks = [self._raster(stage, "confidence", sure, graded=True, mapper=self._mapper)] if sure else []
        for measured in self.measured:
            kind, digits = f"{measured.kind}s", 8 if measured.kind == "region" else 12
            tasks.append(self._raster(stage, kind, measured.ids))
            tasks.append(partial(write_csv, stage.path(f"{kind}_table", f"{kind}.csv"), measured.tables, digits))
        tasks += self.exports.tasks(stage, self.model, self.mosaic.labels, self.measured, self.tiled)
        if self.trace:
            tasks.append(partial(write_text, stage.path("trace", "trace.csv"), trace_csv(self.trace)))
            tasks.append(partial(_draw, stage.path("trace_plot", "trace.png"), partial(trace_plot, self.trace)))
        return tasks


def _draw(path: Path, draw: Callable[[], np.ndarray]) -> None:
    write_png(path, draw())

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
from saf_cli.io.write import OutputFormat, raster_suffix, write_categories, write_png, write_raster
from saf_cli.jobs.results.exports import Exports, Task
from saf_cli.jobs.results.measurements import Labelling, Measured, label_areas
from saf_cli.jobs.results.pictures import Pictures, Preview
from saf_cli.jobs.results.staging import StagedResults
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.passes import Mapper, blocks, map_boxes
from saf_cli.jobs.tiling.prediction import Mosaic
from saf_cli.legend import Legend, hex_code
from saf_cli.models.contract import Model
from saf_cli.render.colours import label_colours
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


@dataclass(frozen=True)
class Fitted:
    """What a run that has labelled the input itself writes besides."""

    model: Model
    mosaic: Mosaic
    trace: Trace | None

    def summary(self, dtype: np.dtype) -> dict[str, Any]:
        mosaic = self.mosaic
        summary = describe_model(self.model, dtype) | {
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


@dataclass(frozen=True)
class ResultFiles:
    """Whole and tiled results are written alike, from arrays that are asked for a box at a time.

    `measured` are the regions and objects to write. `displayed` are the channels that pictures show.
    """

    scene: Scene
    labelling: Labelling
    fitted: Fitted | None
    tiled: bool
    measured: Sequence[Measured]
    exports: Exports
    output_format: OutputFormat = "auto"
    displayed: tuple[int, ...] = ()

    @property
    def _mapper(self) -> Mapper:
        """For the labels' arrays. The ids of regions and objects are too much to send to workers."""
        return partial(map_boxes, self.scene)

    def summary(self) -> dict[str, Any]:
        source, labelling, preview = self.scene.source, self.labelling, Preview(self.scene.frames[0])
        first, measure = source.frames[0], partial(label_areas, mapper=self._mapper)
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
            **(
                self.fitted.summary(source.dtype) if self.fitted else {"tiles": len(blocks(first)) if self.tiled else 1}
            ),
            "sizes": labelling.counts[1:].tolist(),
            "areas": areas,
            "excluded": int(labelling.counts[0]),
            "overlays": self.scene.overlaid,
            "tiled": self.tiled,
            "preview": {"step": preview.step, "slice": preview.depth},
        }
        for measured in self.measured:
            summary |= measured.counts
        return summary

    def write(self, stage: StagedResults, threads: int) -> None:
        pictures, fitted = Pictures(self.scene, self.labelling, self.displayed), self.fitted
        kinds = (pictures.of_model(fitted.model, fitted.mosaic) if fitted else {}) | pictures.drawings(self.measured)
        tasks = self._of_model(stage, fitted) if fitted else []
        tasks += [partial(_draw, stage.path(kind.replace("-", "_"), f"{kind}.png"), kinds[kind]) for kind in kinds]
        tasks += self._of_measuring(stage)
        on_disk = fitted.mosaic.on_disk if fitted else self.tiled
        if on_disk or threads == 1:  # one at a time bounds the memory, and lets Ctrl-C through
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

    def _of_model(self, stage: StagedResults, fitted: Fitted) -> list[Task]:
        mosaic, model = fitted.mosaic, fitted.model
        valid = mosaic.labels if mosaic.counts[0] else None
        labels = [LookedUp(frame, model.ids) for frame in mosaic.labels] if model.legend.ids else mosaic.labels
        palette = label_colours(int(model.ids[-1]))
        palette[model.ids[1:]] = model.legend.all_colours(len(model.prototypes))
        values = {"valid": valid, "prototypes": model.prototypes_as(self.scene.source.dtype), "mapper": self._mapper}
        tasks = [
            self._raster(stage, "labels", labels, palette=palette, mapper=self._mapper),
            self._raster(stage, "reconstruction", mosaic.reconstruction, self.scene.source.channels, **values),
        ]
        if mosaic.confidence:
            tasks.append(self._raster(stage, "confidence", mosaic.confidence, graded=True, mapper=self._mapper))
        if self.scene.source.geo_tags and model.legend.names and self.output_format != "png":
            path = stage.path("class_names", "labels.tif.aux.xml")
            tasks.append(partial(write_categories, path, self.labelling.names))
        if fitted.trace:
            tasks.append(partial(write_text, stage.path("trace", "trace.csv"), trace_csv(fitted.trace)))
            tasks.append(partial(_draw, stage.path("trace_plot", "trace.png"), partial(trace_plot, fitted.trace)))
        return tasks

    def _of_measuring(self, stage: StagedResults) -> list[Task]:
        tasks = []
        for measured in self.measured:
            kind, digits = f"{measured.kind}s", 8 if measured.kind == "region" else 12
            tasks.append(self._raster(stage, kind, measured.ids))
            if measured.cells:
                tasks.append(self._raster(stage, "cells", measured.cells))
            for key, tables in {kind: measured.tables, **measured.further}.items():
                tasks.append(partial(write_csv, stage.path(f"{key}_table", f"{key}.csv"), tables, digits))
        return tasks + self.exports.tasks(stage, self.labelling, self.measured, self.tiled)


def _draw(path: Path, draw: Callable[[], np.ndarray]) -> None:
    write_png(path, draw())

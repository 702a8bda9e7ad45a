"""The files that are written for one labelled input, and its summary."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.files.atomic import write_text
from saf_cli.flow.callbacks import Trace
from saf_cli.io.write import OutputFormat, raster_suffix, write_png, write_raster
from saf_cli.jobs.results.preview import Preview
from saf_cli.jobs.results.staging import StagedResults
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.prediction import Mosaic
from saf_cli.models.contract import Model
from saf_cli.picture import Box
from saf_cli.render.colours import Display, label_colours
from saf_cli.render.overlay import difference, overlay
from saf_cli.render.sheets import palette_sheet, patch_sheet

Task = Callable[[], None]


def describe_model(model: Model, dtype: np.dtype) -> dict[str, Any]:
    """The part of a summary that does not depend on the labels. Numbers are in the units of `dtype`."""
    unit = model.scaling.unit(dtype)
    return {
        "options": asdict(model.options),
        "choice": model.choice,
        "clusters": len(model.prototypes),
        "prototypes": model.prototypes_as(dtype).tolist(),
        "scaling": {"offset": model.scaling.offset * unit, "scale": model.scaling.scale * unit},
        "steps": model.steps,
        "stop": model.stop,
        "sampled": model.sample is not None,
        "sample_pixels": model.sample,
    }


@dataclass(frozen=True)
class Outputs:
    """Whole and tiled results are written alike, from arrays that are asked for a box at a time.

    `regions` are the ids for each frame, and their table.
    """

    scene: Scene
    model: Model
    mosaic: Mosaic
    tiled: bool
    regions: tuple[list[np.ndarray], str] | None
    trace: Trace | None
    output_format: OutputFormat = "auto"

    def summary(self) -> dict[str, Any]:
        source, mosaic, preview = self.scene.source, self.mosaic, Preview(self.scene.frames[0])
        first = source.frames[0]
        summary = {
            "shape": list(first.shape),
            "axes": first.axes,
            "frames": len(source.frames),
            "channels": source.channels,
            "dtype": source.dtype.name,
            "spacing": first.pixel_size and list(first.pixel_size.sizes),
            "spacing_unit": first.pixel_size and first.pixel_size.unit,
            **describe_model(self.model, source.dtype),
            "steps": mosaic.steps,
            "stop": mosaic.stop,
            "fit": mosaic.residuals.fit,
            "sizes": mosaic.counts[1:].tolist(),
            "excluded": int(mosaic.counts[0]),
            "tiled": self.tiled,
            "tiles": mosaic.tiles,
            "preview": {"step": preview.step, "slice": preview.depth},
        }
        if mosaic.error is not None:
            summary["psnr"] = mosaic.error.psnr if math.isfinite(mosaic.error.psnr) else None
        if self.regions:
            summary["regions"] = max(int(frame.max()) for frame in self.regions[0])
        return summary

    def write(self, stage: StagedResults, threads: int) -> None:
        tasks = [*self._rasters(stage), *self._pictures(stage), *self._extras(stage)]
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
        mosaic = self.mosaic
        valid = mosaic.labels if mosaic.counts[0] else None
        return [
            self._raster(stage, "labels", mosaic.labels, palette=label_colours(len(self.model.prototypes))),
            self._raster(stage, "reconstruction", mosaic.reconstruction, self.scene.source.channels, valid=valid),
        ]

    def _pictures(self, stage: StagedResults) -> list[Task]:
        drawings = {"palette": self._palette, "overlay": self._overlay}
        if self.model.options.features == "patches":
            drawings["difference"] = self._difference
        return [partial(_draw, stage.path(kind, f"{kind}.png"), draw) for kind, draw in drawings.items()]

    def _extras(self, stage: StagedResults) -> list[Task]:
        tasks: list[Task] = []
        if self.regions:
            tasks.append(self._raster(stage, "regions", self.regions[0]))
            tasks.append(partial(write_text, stage.path("regions_table", "regions.csv"), self.regions[1]))
        if self.trace:
            from saf_cli.render.trace import trace_csv, trace_plot

            tasks.append(partial(write_text, stage.path("trace", "trace.csv"), trace_csv(self.trace)))
            tasks.append(partial(_draw, stage.path("trace_plot", "trace.png"), partial(trace_plot, self.trace)))
        return tasks

    @property
    def _display(self) -> Display:
        source = self.scene.source
        return Display.of(self.model.scaling, source.dtype, source.colour, self.model.prototypes_as(source.dtype))

    def _palette(self) -> np.ndarray:
        sheet, sizes = patch_sheet if self.model.prototypes.ndim > 2 else palette_sheet, self.mosaic.counts[1:]
        return sheet(self._display(self.model.prototypes_as(self.scene.source.dtype)), sizes / sizes.sum())

    def _overlay(self) -> np.ndarray:
        frame, display = self.scene.frames[0], self._display
        image = Preview(frame).gather(lambda box: display(frame.read(box).values))
        return overlay(image, Preview(frame).gather(self.mosaic.labels[0].__getitem__))

    def _difference(self) -> np.ndarray:
        frame, display = self.scene.frames[0], self._display

        def read(box: Box) -> np.ndarray:
            rebuilt, valid = self.mosaic.reconstruction[0][box], self.mosaic.labels[0][box] > 0
            return difference(display(frame.read(box).values), display(rebuilt), valid)

        return Preview(frame).gather(read)


def _draw(path: Path, draw: Callable[[], np.ndarray]) -> None:
    write_png(path, draw())

"""--export cutouts: an input as its pictures show it, transparent but for one class or one object."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.files.atomic import atomic_path
from saf_cli.io.images.axes import whole_box
from saf_cli.io.images.scratch import ScratchArray
from saf_cli.io.images.source import Frame
from saf_cli.io.write import png_chunks, write_zip
from saf_cli.jobs.results.measurements import LabelMaps, Measured
from saf_cli.jobs.results.staging import StagedResults, in_file_name
from saf_cli.jobs.tiling.passes import blocks
from saf_cli.picture import Box
from saf_cli.render.colours import Display

Task = Callable[[], None]
_BAND_PIXELS = 2**18


def class_tag(id_: int, name: str, frame: str = "") -> str:
    """For a file's name. The id keeps apart the classes whose names are alike."""
    return "-".join(filter(None, (str(id_), in_file_name(name), frame)))


@dataclass(frozen=True)
class Cutouts:
    """With a `scratch` folder, a frame's colours wait on disk."""

    frames: Sequence[Frame]
    labelling: LabelMaps
    display: Display
    scratch: Path | None

    def tasks(self, stage: StagedResults, measured: Sequence[Measured]) -> Iterator[Task]:
        for index in range(len(self.frames)):
            frame = f"frame{index + 1}" if len(self.frames) > 1 else ""
            paths = [
                stage.path(f"cutout_{id_}_{frame}".rstrip("_"), f"cutout-{class_tag(id_, name, frame)}.png")
                for id_, name in self.labelling.names.items()
            ]
            yield partial(self._write_classes, index, paths)
        if measured:
            yield partial(write_zip, stage.path("cutouts", "cutouts.zip"), self._objects(measured[-1]))

    def _write_classes(self, index: int, paths: Sequence[Path]) -> None:
        """One of the whole frame for each label."""
        colours, whole = self._colours(index), whole_box(self.frames[index].shape)
        for label, path in enumerate(paths, 1):
            with atomic_path(path) as temporary, temporary.open("wb") as file:
                file.writelines(_cut_out(colours, self.labelling.labels[index], label, whole))

    def _objects(self, measured: Measured) -> Iterator[tuple[str, bytes]]:
        """One of its bounding box for each object, in a folder for each class."""
        folders = {id_: class_tag(id_, name) for id_, name in self.labelling.names.items()}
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

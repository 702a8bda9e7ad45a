"""Cut-outs: an input as its pictures show it, transparent but for one class or one object."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.files.atomic import atomic_path
from saf_cli.io.formats.png_writer import png_chunks
from saf_cli.io.images.scratch import ScratchArray
from saf_cli.io.images.source import Frame
from saf_cli.io.write import write_zip
from saf_cli.jobs.results.measurements import Measured
from saf_cli.jobs.results.names import in_file_name
from saf_cli.jobs.tiling.boxes import blocks
from saf_cli.picture import Box
from saf_cli.render.colours import Display

_BAND_PIXELS = 2**18


@dataclass(frozen=True)
class Cutouts:
    """`labels` are those of each frame, from 1. With a `scratch` folder, a frame's colours wait on disk."""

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
        for index, (ids, parts, table) in enumerate(zip(measured.ids, measured.parts, measured.tables, strict=True)):
            colours = self._colours(index)
            columns = (table[measured.kind], table["label"], parts.starts, parts.stops)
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

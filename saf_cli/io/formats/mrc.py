"""MRC, as electron microscopes, IMOD and RELION write it, through mrcfile."""

import gzip
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile import utils
from mrcfile.mrcinterpreter import MrcInterpreter

from saf_cli.io.formats.arrays import Array, read_once, unpacked
from saf_cli.io.images.scratch import RawArray
from saf_cli.io.images.source import Source
from saf_cli.io.registry import open_unzipped

_STACKS, _VOLUMES = (".mrcs", ".st", ".ali"), (".rec",)


def open_mrc(path: Path, axes: str | None, resources: ExitStack) -> Source:
    """Rows are taken as they are stored. IMOD shows the first at the bottom."""
    stream = resources.enter_context(open_unzipped(path))
    is_zipped = isinstance(stream, gzip.GzipFile)
    # Files from before 2014 lack the marks that a strict reading asks for.
    header = _HeaderReader(stream, permissive=True, header_only=True).header
    shape, dtype, offset = utils.data_shape_from_header(header), _dtype(header), header.nbytes + int(header.nsymbt)

    def load() -> np.ndarray:
        stream.seek(offset)
        return unpacked(stream, shape, dtype)

    read = read_once(load, shape, dtype, resources) if is_zipped else RawArray(path, offset, shape, dtype).read
    # Space group 0 marks a stack of images, but older programs write it for volumes too.
    suffix = path.suffix.lower()
    is_stack = suffix in _STACKS or (header.ispg == 0 and suffix not in _VOLUMES)
    letters = ("TTYX" if is_stack else "TZYX")[-len(shape) :]
    sizes = _sizes(header)
    steps = {len(shape) - 1 - place: (size, "Å") for place, size in enumerate(sizes[: len(shape)])}
    source = Array("MRC", letters, shape, dtype, read, steps, is_whole=is_zipped).source(path, axes, resources)
    if is_stack and not axes and len(source.frames) > 1:
        source.remarks.note("it is marked as a stack of images; if they are the slices of a volume, add --axes ZYX")
    if set(sizes) == {1}:
        note = "its pixel size of 1 Å is what programs write when they know none; if so, give --pixel-size"
        source.frames = [replace(one, calibration=replace(one.calibration, note=note)) for one in source.frames]
    return source


class _HeaderReader(MrcInterpreter):
    def _read_extended_header(self) -> None:
        """Left out, since mrcfile would allocate whatever length is stated."""


def _dtype(header: Any) -> np.dtype:
    try:
        dtype = utils.data_dtype_from_header(header)
    except ValueError as error:
        raise NotImplementedError(f"MRC of mode {header.mode}") from error
    # The standard's bytes are signed, but IMOD's and FEI's often are not.
    return np.dtype(np.uint8) if dtype == np.int8 and header.dmax > np.iinfo(np.int8).max else dtype


def _sizes(header: Any) -> list[float]:
    """In Å, along columns, rows and sections. In a crystallographer's map these may be any of the cell's axes."""
    cells = zip(header.cella.item(), (header.mx, header.my, header.mz), strict=True)
    sizes = [length / int(count) if count > 0 else 0.0 for length, count in cells]
    order = [int(header.mapc), int(header.mapr), int(header.maps)]
    return [sizes[axis - 1] for axis in order] if sorted(order) == [1, 2, 3] else sizes

"""NumPy's .npy files."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from saf_cli.files.archive import read_npy_header
from saf_cli.io.images.axes import Layout, fit_axes, guess_axes
from saf_cli.io.images.colour import Encoding
from saf_cli.io.images.frames import array_frames
from saf_cli.io.images.raw import RawArray
from saf_cli.io.images.source import Source
from saf_cli.picture import Box


def is_rgb_array(layout: Layout) -> bool:
    """By convention, a last axis of three channels is red, green and blue."""
    return layout.axes[-1] == "C" and layout.shape[-1] == layout.length("C") == 3


def open_npy(path: Path, axes: str | None, resources: ExitStack) -> Source:
    with path.open("rb") as file:
        shape, fortran, dtype = read_npy_header(file)
        offset = file.tell()
    layout = Layout(fit_axes(axes, shape) if axes else guess_axes(shape), shape)

    def read_block(key: Box) -> np.ndarray:
        return array.read(key[::-1]).T if fortran else array.read(key)

    # The frames come first because they refuse pickled objects, whose size the header does not give.
    frames = array_frames(layout, dtype, read_block, Encoding("rgb" if is_rgb_array(layout) else "plain"))
    array = RawArray(path, offset, shape[::-1] if fortran else shape, dtype)
    return Source(path, frames)

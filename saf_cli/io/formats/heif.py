"""HEIC and HEIF. libheif turns the pixels upright, and spreads 10 and 12 bits over 16."""

import threading
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pi_heif

from saf_cli.io.images.colour import Encoding, View
from saf_cli.io.images.frames import apply_axes, whole_frame
from saf_cli.io.images.source import Source


def open_heif(path: Path, axes: str | None, resources: ExitStack, view: View = "auto") -> Source:
    """One frame for each top-level image; thumbnails, depth maps and gain maps are not among those."""
    open_file = partial(pi_heif.open_heif, path, convert_hdr_to_8bit=False)
    lock = threading.Lock()

    def load(index: int) -> np.ndarray:
        # A file of its own, so that libheif's copy of the pixels is freed at once.
        with lock:
            return np.array(open_file()[index])

    frames = []
    for index, image in enumerate(open_file()):
        bands, _, depth = image.mode.partition(";")
        encoding = Encoding.of_mode(bands, image.info.get("icc_profile")).under(view)
        dtype = np.dtype(np.uint16 if depth else np.uint8)
        frames.append(whole_frame(image.size[::-1], len(bands), dtype, partial(load, index), encoding, resources))
    return Source(path, apply_axes(frames, axes), lossy=True)

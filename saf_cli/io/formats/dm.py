"""Gatan's DM3 and DM4, through the parser of Nion Swift, which reads a file whole."""

import io
import threading
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.guard import require_bytes
from saf_cli.io.formats.arrays import Array, Scenes, require_decodable, scene_names
from saf_cli.io.images.axes import ambiguous
from saf_cli.io.images.calibration import length_symbol

try:
    from nion.io.DM_IO import parse_dm3
except ImportError:  # before version 15.6
    from nionswift_plugin.DM_IO import parse_dm3

# By the tag DataType. The others are complex.
_TYPES = {1: "i2", 2: "f4", 6: "u1", 7: "i4", 9: "i1", 10: "u2", 11: "u4", 12: "f8", 14: "u1", 39: "i8", 40: "u8"}
_COLOUR_TYPES = (8, 23)  # blue, green, red and one unused byte
_PARSER = threading.Lock()  # it keeps the file's version in a global variable


class _Bounded(io.BufferedReader):
    """Refuses a read beyond the end, for which the parser would first allocate the memory, and then print."""

    length = 0

    def read(self, size: int | None = -1) -> bytes:
        require_bytes(self.tell() + (size or 0), self.length)
        return super().read(size)


def scenes_of(path: Path, axes: str | None, resources: ExitStack) -> Scenes:
    with _PARSER, _Bounded(io.FileIO(path)) as file:
        file.length = path.stat().st_size
        require_decodable(file.length)
        try:
            tags = parse_dm3.dm_read_header(file)
        except (AssertionError, KeyError) as error:
            raise SafError(
                "its tags cannot be read, for damage or for a kind that saf does not know; "
                "export it as TIFF from DigitalMicrograph"
            ) from error
    thumbnails = {thumbnail.get("ImageIndex") for thumbnail in tags.get("Thumbnails", ())}
    images = [image for index, image in enumerate(tags.get("ImageList", ())) if index not in thumbnails]
    names = scene_names([_text(image.get("Name")) for image in images])
    return {name: partial(_array, image, axes) for name, image in zip(names, images, strict=True)}


def _text(tag: Any) -> str:
    return tag if isinstance(tag, str) else "".join(map(chr, tag or ()))


def _array(image: dict[str, Any], given_axes: str | None) -> Array:
    data = image["ImageData"]
    shape, kind = tuple(data["Dimensions"][::-1]), data["DataType"]
    if kind not in (*_TYPES, *_COLOUR_TYPES):
        raise SafError("its values are complex, as after a Fourier transform; save its modulus in DigitalMicrograph")
    scales = data.get("Calibrations", {}).get("Dimension", [])[: len(shape)]
    steps = {len(shape) - 1 - i: (scale.get("Scale"), _text(scale.get("Units"))) for i, scale in enumerate(scales)}
    # The parser gives a group without tags as a list.
    described = (image.get("ImageTags") or {}).get("Meta Data") or {}
    is_spectral = _text(described.get("Format")).lower().startswith("spectrum")
    if len(shape) > 3 and not given_axes:
        raise ambiguous(shape)
    if len(shape) < 3:
        axes = "XC"[-len(shape) :] if is_spectral or len(shape) == 1 else "YX"
    else:
        unit = steps.get(0, (None, ""))[1]
        outer = "C" if is_spectral or unit.endswith("eV") else "Z" if length_symbol(unit) else "T"
        axes = outer * (len(shape) - 2) + "YX"
    if kind in _COLOUR_TYPES:
        values, axes = np.frombuffer(data["Data"], np.uint8).reshape(*shape, 4)[..., 2::-1], axes + "S"
    else:
        values = np.frombuffer(data["Data"], _TYPES[kind]).reshape(shape)
    return Array("DigitalMicrograph", axes, values.shape, values.dtype, values.__getitem__, steps, is_whole=True)

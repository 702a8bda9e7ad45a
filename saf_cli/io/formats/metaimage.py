"""MetaImage, through SimpleITK.

ITK prints its complaints from C++, so the header is checked first. It also returns damaged compressed pixels as if
they were sound, so zlib unpacks those.
"""

import math
import re
import zlib
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK

from saf_cli.files.guard import damaged, require_bytes, utf8_name
from saf_cli.io.formats.arrays import Array, read_once
from saf_cli.io.formats.nifti import LPS_TO_RAS, place_in_scanner
from saf_cli.io.images.axes import box_shape
from saf_cli.io.images.source import Source
from saf_cli.io.sidecars import detached_pixels, header_field, text_header
from saf_cli.picture import Box

_PIECE_BYTES = 2**16
_TRUE = ("t", "1")


def open_metaimage(path: Path, axes: str | None, resources: ExitStack) -> Source:
    header = text_header(path)

    def value(names: str) -> str:
        return header_field(header, names).lower()

    if missing := [name for name in ("NDims", "DimSize", "ElementType", "ElementDataFile") if not value(name)]:
        raise damaged(f"its header lacks the field {missing[0]}")
    data = detached_pixels(path)
    if line := re.search(rb"(?m)^[ \t]*[^\s#=:][^\n=:]*$", header):
        raise damaged(f"its header's line {line[0][:30].decode('latin-1')!a} has no value")
    if not (value("BinaryData") or "true").startswith(_TRUE):
        raise NotImplementedError("MetaImage whose values are text")
    start = max(int(value("HeaderSize") or 0), 0) or (0 if data else len(header))
    reader: Any = SimpleITK.ImageFileReader()
    reader.SetImageIO("MetaImageIO")
    reader.SetFileName(utf8_name(path, "ITK"))
    reader.ReadImageInformation()
    lengths, count = reader.GetSize()[::-1], reader.GetNumberOfComponents()
    dtype = SimpleITK.GetArrayFromImage(SimpleITK.Image([1, 1], reader.GetPixelID())).dtype
    shape, letters = (*lengths, count), "TTZYX"[-len(lengths) :] + ("S" if count == 3 and dtype == np.uint8 else "C")
    size = math.prod(shape) * dtype.itemsize

    def load() -> np.ndarray:
        is_big = value("BinaryDataByteOrderMSB|ElementByteOrderMSB").startswith(_TRUE)
        return np.frombuffer(_inflated(data or path, start, size), dtype.newbyteorder(">" if is_big else "<"))

    def read_box(key: Box) -> np.ndarray:
        reader.SetExtractIndex([part.start for part in key[-2::-1]])
        reader.SetExtractSize(box_shape(key[-2::-1]))
        return SimpleITK.GetArrayFromImage(reader.Execute()).reshape(*box_shape(key[:-1]), count)[..., key[-1]]

    if not (is_packed := value("CompressedData").startswith(_TRUE)):
        require_bytes(start + size, (data or path).stat().st_size)
    read = read_once(load, shape, dtype, resources) if is_packed else read_box
    unit = value("DistanceUnits").strip("?.") or "mm"  # ITK's own unit
    sizes = reader.GetSpacing()[:3] if value("ElementSpacing|ElementSize") else ()
    steps = {len(lengths) - 1 - axis: (size, unit) for axis, size in enumerate(sizes)}
    array = Array("MetaImage", letters, shape, dtype, read, steps, is_whole=is_packed, from_microscope=False)
    source = array.source(path, axes, resources)
    if sizes[2:] and not axes and value("Offset|Origin|Position|TransformMatrix|Rotation|Orientation"):
        affine = np.eye(4)
        affine[:3, :3] = np.reshape(reader.GetDirection(), (len(lengths), -1))[:3, :3] * sizes
        affine[:3, 3] = reader.GetOrigin()[:3]
        place_in_scanner(source, "MetaImage", LPS_TO_RAS @ affine, unit)
    return source


def _inflated(path: Path, start: int, size: int) -> bytearray:
    unpacker, values = zlib.decompressobj(wbits=zlib.MAX_WBITS | 32), bytearray()
    with path.open("rb") as file:
        file.seek(start)
        while len(values) <= size and not unpacker.eof and (piece := file.read(_PIECE_BYTES)):
            values += unpacker.decompress(piece)
    if len(values) != size or not unpacker.eof:
        raise damaged(f"its pixels do not unpack to the {size:,} bytes that its header needs")
    return values

"""Finding out that a TIFF is a raw photo, or cut short: tifffile only logs that, and goes on with what it has."""

import struct
from typing import Any

from tifffile import PHOTOMETRIC

from saf_cli.errors import SafError
from saf_cli.files.guard import damaged
from saf_cli.io.formats.tiff.geo import GDAL_NODATA, GEO_TAGS
from saf_cli.io.registry import RAW_PHOTO

# Without these the pixels would be misread: the description, the palette, the profile, nodata and the geography.
_ESSENTIAL_TAGS = {270, 320, 34675, GDAL_NODATA, *GEO_TAGS}
_SENSOR_DATA = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
_RAW_COMPRESSIONS = (32767, 34713, 65535)  # of Sony, Nikon and Pentax


def check_complete(file: Any) -> None:
    if not len(file.pages):
        raise damaged("it has no pages")
    first = file.pages.first
    entries, offset = _read_directory(file, first.offset)
    for start in range(0, len(entries), file.tiff.tagsize):
        (code,) = struct.unpack_from(file.byteorder + "H", entries, start)
        if code in _ESSENTIAL_TAGS and code not in first.tags:
            raise damaged(f"its tag {code} cannot be read")
    seen = {0, first.offset}
    while offset not in seen:
        seen.add(offset)
        _, offset = _read_directory(file, offset)
    if file.is_imagej and file.series[0].kind == "generic" and file.imagej_metadata.get("images", 1) > len(file.pages):
        raise damaged(f"it holds fewer than the {file.imagej_metadata['images']} planes that it lists")


def refuse_raw_photo(file: Any) -> None:
    """Refuses a camera's raw file. Its first page is usually a thumbnail, with the sensor's data in a sub-page."""
    first = file.pages.first
    below = [page.aspage().photometric for page in first.pages or ()]
    is_sensor_data = any(kind in _SENSOR_DATA for kind in below) or (first.is_dng and first.photometric in _SENSOR_DATA)
    if is_sensor_data or (first.is_dng and first.is_reduced) or first.compression in _RAW_COMPRESSIONS:
        raise SafError(RAW_PHOTO)


def _read_directory(file: Any, offset: int) -> tuple[bytes, int]:
    """The tag entries of the page at `offset`, and the offset of the next page."""
    handle, layout = file.filehandle, file.tiff

    def take(size: int) -> bytes:
        if handle.tell() + size > handle.size:
            raise damaged("its list of pages breaks off")
        return handle.read(size)

    handle.seek(offset)
    (count,) = struct.unpack(layout.tagnoformat, take(layout.tagnosize))
    entries = take(count * layout.tagsize)
    return entries, struct.unpack(layout.offsetformat, take(layout.offsetsize))[0]

"""Finding out that a TIFF is cut short. tifffile only logs that, and goes on with the pages and tags that it has."""

import struct
from typing import Any

from saf_cli.files.guard import damaged
from saf_cli.io.formats.tiff.tags import GDAL_NODATA, GEO_TAGS

# Without these the pixels would be misread: the description, the palette, the profile, nodata and the geography.
_ESSENTIAL_TAGS = {270, 320, 34675, GDAL_NODATA, *GEO_TAGS}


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

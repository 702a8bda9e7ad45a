"""What electron microscopes declare in their makers' tags: a data bar below the image, and the pixel's size."""

import re
from typing import Any

from saf_cli.io.sizes.calibration import Calibration, positive, stated_sizes

_FEI, _TESCAN, _ZEISS = (34680, 34682), 50431, 34118


def _fei(page: Any, section: str, key: str) -> float | None:
    found = (value.get(section, {}).get(key) for value in map(page.tags.valueof, _FEI) if isinstance(value, dict))
    return next(filter(None, map(positive, found)), None)


def _tescan(page: Any, key: str) -> float | None:
    value = page.tags.valueof(_TESCAN, b"")
    match = re.search(rf"{key}=([-+.\deE]+)".encode(), value.encode() if isinstance(value, str) else bytes(value))
    return positive(match[1]) if match else None


def data_bar_rows(page: Any) -> int:
    """0 also for a file that was cropped or resized, and has kept its tags."""
    height, width = _fei(page, "Image", "ResolutionY"), _fei(page, "Image", "ResolutionX")
    if height:
        rows = page.imagelength - height if width in (None, page.imagewidth) else 0
    else:
        rows = _fei(page, "PrivateFei", "DatabarHeight") or _tescan(page, "ImageStripSize") or 0
    return int(rows) if 0 < rows < page.imagelength else 0


def sem_calibration(page: Any) -> Calibration:
    zeiss = page.tags.valueof(_ZEISS)
    entry: Any = zeiss.get("ap_image_pixel_size", ()) if isinstance(zeiss, dict) else ()
    x = _fei(page, "Scan", "PixelWidth") or _tescan(page, "PixelSizeX")
    y = _fei(page, "Scan", "PixelHeight") or _tescan(page, "PixelSizeY") or x
    lengths = {"X": (x, "m"), "Y": (y, "m")}
    if len(entry) == 3:  # a label, the size and its unit
        lengths = dict.fromkeys("XY", (entry[1], entry[2]))
    return stated_sizes("maker's tag", lengths)

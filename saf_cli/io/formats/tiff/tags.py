"""What a TIFF's tags and descriptions say about its colours and its voxels."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

from saf_cli.io.formats.tiff.geo import GDAL_NODATA
from saf_cli.io.images.colour import Encoding, Model, View
from saf_cli.io.images.missing import nodata_for
from saf_cli.io.sizes.calibration import Calibration, stated_sizes

_MODELS: dict[int, tuple[Model, int]] = {
    PHOTOMETRIC.RGB: ("rgb", 3),
    PHOTOMETRIC.PALETTE: ("palette", 1),
    PHOTOMETRIC.SEPARATED: ("cmyk", 4),
    PHOTOMETRIC.YCBCR: ("ycbcr", 3),
    PHOTOMETRIC.CIELAB: ("cielab", 3),
    PHOTOMETRIC.ICCLAB: ("icclab", 3),
}
_JPEG = (COMPRESSION.OJPEG, COMPRESSION.JPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
# A lookup table has this many entries, and changes gradually. The palette of a quantised photo or of labels jumps.
_LEAST_RAMP, _LARGEST_MEAN_STEP = 16, 16
_SLIDE_EXTRA = "(?i:thumbnail|label|macro|overview)"


def page_encoding(page: Any, view: View, *, samples_are_channels: bool) -> Encoding:
    """Colour models and alpha apply only where the page's own samples are all the channels there are."""
    encoding = _tagged_encoding(page, samples_are_channels)
    if view in ("auto", "bands") and has_lookup_table(page):
        encoding = replace(encoding, model="plain", colormap=None)
    return encoding.under(view)


def _tagged_encoding(page: Any, samples_are_channels: bool) -> Encoding:
    bits = page.bitspersample
    packed = page.dtype.kind == "u" and isinstance(bits, int) and bits < 8 * page.dtype.itemsize
    peak = 2**bits - 1 if packed else None
    grey: Model = "inverted" if page.photometric == PHOTOMETRIC.MINISWHITE else "plain"
    if not samples_are_channels:
        return Encoding(grey, peak=peak, nodata=page_nodata(page))
    model, needed = _MODELS.get(page.photometric, (grey, 1))
    extras = page.extrasamples
    if model == "rgb" and page.samplesperpixel == 4 and not extras:
        extras = (EXTRASAMPLE.UNASSALPHA,)
    kind = next((extra for extra in extras if extra in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)), None)
    alpha = None if kind is None else page.samplesperpixel - len(extras) + extras.index(kind)
    if page.samplesperpixel - (alpha is not None) != needed or (model == "palette" and page.colormap is None):
        model = grey
    if model == "ycbcr" and page.compression in _JPEG and page.planarconfig == PLANARCONFIG.CONTIG:
        # The JPEG decoder has converted them already.
        model = "rgb"
    return Encoding(
        model,
        alpha,
        premultiplied=kind == EXTRASAMPLE.ASSOCALPHA,
        peak=peak,
        profile=page.iccprofile,
        colormap=_colormap(page) if model == "palette" else None,
        nodata=page_nodata(page),
    )


def _colormap(page: Any) -> np.ndarray:
    # The entries have 16 bits, but some writers put 8-bit values there.
    entries = page.colormap.T
    return (entries >> 8 if entries.max() > 255 else entries).astype(np.uint8)


def has_lookup_table(page: Any) -> bool:
    """Whether a palette or an inversion only displays measurements: a grey ramp, or a microscope's false colours."""
    from_microscope = page.parent.is_imagej or page.parent.is_ome
    if page.photometric != PHOTOMETRIC.PALETTE or page.colormap is None:
        return page.photometric == PHOTOMETRIC.MINISWHITE and page.parent.is_imagej and page.bitspersample > 1
    colours = _colormap(page).astype(int)
    colours = colours[: np.flatnonzero(colours.any(axis=1)).max(initial=0) + 1]  # unused entries are black
    steps = np.diff(colours, axis=0)
    if len(colours) < _LEAST_RAMP:
        return False
    if from_microscope:
        return bool(np.abs(steps).max(axis=1).mean() <= _LARGEST_MEAN_STEP)
    return bool((colours == colours[:, :1]).all() and (steps.min() >= 0 or steps.max() <= 0))


def is_slide_extra(name: str, is_photo: bool) -> bool:
    """Whether a series shows the slide itself. Unless it is a photo, a bare name may be the user's own."""
    return bool(re.search(rf"(?i)\b{_SLIDE_EXTRA} image\b", name) or (is_photo and re.fullmatch(_SLIDE_EXTRA, name)))


def is_lossy(page: Any) -> bool:
    return page.compression in (*_JPEG, COMPRESSION.WEBP)


def page_nodata(page: Any) -> float | None:
    return nodata_for(page.tags.valueof(GDAL_NODATA), page.dtype)


def stored_resolution(page: Any) -> tuple[float, float, int] | None:
    fractions = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    if not all(isinstance(fraction, tuple) and len(fraction) == 2 and min(fraction) > 0 for fraction in fractions):
        return None
    x, y = (numerator / denominator for numerator, denominator in fractions)
    return x, y, int(page.resolutionunit if page.resolutionunit in (1, 2, 3) else 1)


def resolution_calibration(page: Any) -> Calibration:
    x, y, code = stored_resolution(page) or (1, 1, 1)
    # tifffile also writes millimetres and micrometres.
    unit = {2: "in", 3: "cm", 4: "mm", 5: "µm"}.get(page.resolutionunit if code == 1 else code)
    if not unit or x == y == 1:
        return Calibration()
    return stated_sizes("resolution tags", {"X": (1 / x, unit), "Y": (1 / y, unit)})

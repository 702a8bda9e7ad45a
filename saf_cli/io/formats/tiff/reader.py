"""TIFF and BigTIFF, with the conventions of OME, ImageJ, GeoTIFF and tifffile: from pages to frames."""

import math
import threading
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import tifffile
from tifffile import FILETYPE, PHOTOMETRIC

from saf_cli.io.axes import FEW_CHANNELS, Layout, ambiguous, fit_axes
from saf_cli.io.formats.tiff.checks import check_complete
from saf_cli.io.formats.tiff.pixels import PageStack
from saf_cli.io.formats.tiff.tags import (
    channel_names,
    description_calibration,
    geo_tags,
    ome_calibrations,
    page_encoding,
    page_nodata,
    page_resolution,
)
from saf_cli.io.frames import array_frames, chunked, upright
from saf_cli.io.source import Calibration, Frame, Source
from saf_cli.picture import Box, Picture

_SLIDE_EXTRAS = ("thumbnail", "label", "macro", "overview")
# tifffile's letters for channels (samples, wavelengths, lifetimes) and for axes that it knows nothing about.
_CHANNEL_AXES = "CSEH"
_UNNAMED_AXES = "IQ"


@dataclass(frozen=True)
class _Series:
    """Pages that form one array. `axes` has tifffile's letters."""

    pages: Sequence[Any]
    keyframe: Any
    axes: str
    shape: tuple[int, ...]
    offset: int | None = None
    calibration: Calibration = field(default_factory=Calibration)


def open_tiff(path: Path, axes: str | None, resources: ExitStack) -> Source:
    # tifffile would judge from a few pages that all are alike.
    file = resources.enter_context(tifffile.TiffFile(path, is_uniform=False))
    check_complete(file)
    lock = threading.Lock()
    all_series = _described_series(file) or _plain_series(file)
    frames = [frame for series in all_series for frame in _frames(series, axes, lock, resources)]
    if len(frames) == 1 and (mask := _mask_page(file, all_series[0].keyframe)) is not None:
        frames = [_masked(frames[0], _frames(_stack([mask]), None, lock, resources)[0])]
    first = all_series[0].keyframe
    return Source(
        path,
        frames,
        "tiff",
        nodata=None if first.photometric == PHOTOMETRIC.PALETTE else page_nodata(first),
        channel_names=channel_names(file, first),
        has_alpha=any(first.extrasamples),
        geo_tags=geo_tags(first),
        resolution=page_resolution(first),
        true_is_black=file.is_shaped and first.bitspersample == 1 and first.photometric == PHOTOMETRIC.MINISWHITE,
    )


def _described_series(file: Any) -> list[_Series]:
    """The arrays that the file's metadata describes; none if it is just a sequence of pages."""
    listed = file.series
    if listed[0].kind == "generic":
        return []
    shaped = file.shaped_metadata if listed[0].kind == "shaped" else None
    # Appending slice by slice with tifffile makes each page a series.
    if shaped and len(listed) > 1 and all(len(s) == 1 and s.shape == s.keyframe.shape for s in listed):
        return []
    ome = ome_calibrations(file) if listed[0].kind == "ome" else []
    found = []
    for index, series in enumerate(listed):
        page = series.keyframe
        if index and (not _is_main(page) or (series.kind != "ome" and series.name.lower() in _SLIDE_EXTRAS)):
            continue
        if index < len(ome):
            calibration = ome[index]
        else:
            calibration = description_calibration(page, shaped[index] if shaped else file.imagej_metadata or {})
        letters = series.axes
        # Unless told otherwise, tifffile stores any four planes as RGBA, where the fourth would be lost as alpha.
        if (
            shaped
            and "axes" not in shaped[index]
            and letters == "SYX"
            and page.photometric == PHOTOMETRIC.RGB
            and any(page.extrasamples)
        ):
            letters = "QQQ"
        lengths, page_lengths = ([n for n in shape if n != 1] for shape in (series.shape, page.shape))
        if lengths[len(lengths) - len(page_lengths) :] == page_lengths:
            found.append(_Series(series, page, letters, series.shape, series.dataoffset, calibration))
        else:
            found.append(_stack(list(series)))
    return found


def _plain_series(file: Any) -> list[_Series]:
    pages = [page.aspage() for page in file.pages]
    main = [page for page in pages if _is_main(page)] or pages[:1]
    # Older pyramids do not flag their levels, but they are tiled and shrink from page to page.
    if main[0].is_tiled and len(file.series) == 1 and len(file.series[0].levels) == len(main):
        main = main[:1]
    # Pages with palettes stay apart, because each has its own.
    if len({page.hash for page in main}) == 1 and main[0].photometric != PHOTOMETRIC.PALETTE:
        return [_stack(main)]
    return [_stack([page]) for page in main]


def _is_main(page: Any) -> bool:
    return not page.subfiletype & (FILETYPE.REDUCEDIMAGE | FILETYPE.MASK)


def _is_grey(page: Any) -> bool:
    return page.samplesperpixel == 1 and page.photometric != PHOTOMETRIC.PALETTE


def _stack(pages: list[Any]) -> _Series:
    page = pages[0].keyframe
    if len(pages) == 1:
        return _Series(pages, page, page.axes, page.shape, page.dataoffsets[0] if page.is_final else None)
    return _Series(pages, page, "I" + page.axes, (len(pages), *page.shape))


def _axes(series: _Series) -> str:
    """tifffile's letters as ours. Any other named axis, such as a position or an angle, counts frames."""
    letters, shape = series.axes, series.shape
    if letters.count("Y") != 1 or letters.count("X") != 1:
        raise ambiguous(shape)
    axes = ["C" if letter in _CHANNEL_AXES else letter if letter in "ZYX" else "T" for letter in letters]
    unnamed = [place for place, letter in enumerate(letters) if letter in _UNNAMED_AXES and shape[place] > 1]
    if not unnamed:
        return "".join(axes)
    # A Y × X × C array that was saved without its axes has become Y pages of X × C.
    narrow = letters[unnamed[0]] == "Q" and shape[letters.index("X")] <= 4 * FEW_CHANNELS < min(shape[:-1])
    if len(unnamed) > 1 or (narrow and letters[-1] == "X"):
        raise ambiguous(shape)
    if _is_grey(series.keyframe) and "Z" not in axes:
        axes[unnamed[0]] = "Z"
    return "".join(axes)


def _frames(series: _Series, axes: str | None, lock: threading.Lock, resources: ExitStack) -> list[Frame]:
    page = series.keyframe
    layout = Layout(fit_axes(axes, series.shape) if axes else _axes(series), series.shape)
    pixels = PageStack(series.pages, page, series.shape, series.offset, lock)
    channel_letters = {
        letter for letter, axis, n in zip(series.axes, layout.axes, series.shape, strict=True) if axis == "C" and n > 1
    }
    own_samples = layout.length("C") == page.samplesperpixel and channel_letters <= {"S", "C"}
    encoding = page_encoding(page, samples_are_channels=own_samples)
    frames = array_frames(layout, pixels.dtype, pixels.read, encoding, series.calibration)
    if chunks := pixels.chunks:
        size = math.prod(chunks) * pixels.dtype.itemsize
        frames = [chunked(frame, layout.spatial(chunks), size, resources) for frame in frames]
    return [upright(frame, page.tags.valueof("Orientation")) for frame in frames]


def _mask_page(file: Any, image: Any) -> Any:
    """GDAL's internal mask, which follows the image or its overviews."""
    for series in file.series:
        page = series.keyframe
        if page.subfiletype == FILETYPE.MASK and page.shape == (image.imagelength, image.imagewidth):
            return page
    return None


def _masked(frame: Frame, mask: Frame) -> Frame:
    def decode(box: Box) -> Picture:
        picture = frame.decode(box)
        return Picture(picture.values, picture.mask & (mask.decode(box[-2:]).values[..., 0] != 0))

    return replace(frame, decode=decode)

"""Which pages of a TIFF form which arrays, and what their axes are."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from tifffile import FILETYPE, PHOTOMETRIC

from saf_cli.io.formats.tiff import imagej
from saf_cli.io.formats.tiff.ome import calibrations
from saf_cli.io.formats.tiff.tags import has_lookup_table, is_slide_extra
from saf_cli.io.images.axes import FEW_CHANNELS, ambiguous
from saf_cli.io.sizes.calibration import Calibration

# tifffile's letters for channels (samples, wavelengths, lifetimes) and for axes that it knows nothing about.
_CHANNEL_AXES = "CSEH"
_UNNAMED_AXES = "IQ"


@dataclass(frozen=True)
class Series:
    """Pages that form one array. `axes` has tifffile's letters. `index` is its place in the file's metadata."""

    pages: Sequence[Any]
    keyframe: Any
    axes: str
    shape: tuple[int, ...]
    offset: int | None = None
    calibration: Calibration = field(default_factory=Calibration)
    index: int = 0


def image_series(file: Any) -> list[Series]:
    return _described_series(file) or _plain_series(file)


def mask_series(file: Any, image: Any) -> Series | None:
    """GDAL's internal mask, which follows the image or its overviews."""
    for series in file.series:
        page = series.keyframe
        if page.subfiletype == FILETYPE.MASK and page.shape == (image.imagelength, image.imagewidth):
            return _stack([page])
    return None


def _described_series(file: Any) -> list[Series]:
    """The arrays that the file's metadata describes; none if it is just a sequence of pages."""
    listed = file.series
    if listed[0].kind == "generic":
        return []
    shaped = file.shaped_metadata if listed[0].kind == "shaped" else None
    # Appending slice by slice with tifffile makes each page a series.
    if shaped and len(listed) > 1 and all(len(s) == 1 and s.shape == s.keyframe.shape for s in listed):
        return []
    ome = calibrations(file.ome_metadata) if listed[0].kind == "ome" else []
    slide = next((index for index, series in enumerate(listed) if not _is_slide_extra(series)), 0)
    found = []
    for index, series in enumerate(listed):
        page = series.keyframe
        if index != slide and ((index and not _is_main(page)) or _is_slide_extra(series)):
            continue
        if index < len(ome):
            calibration = ome[index]
        else:
            calibration = imagej.calibration(page, shaped[index] if shaped else file.imagej_metadata or {})
        letters = series.axes
        # Unless told otherwise, tifffile stores any four planes as RGBA, where the fourth would be lost as alpha.
        unnamed = shaped and "axes" not in shaped[index]
        if unnamed and letters == "SYX" and page.photometric == PHOTOMETRIC.RGB and any(page.extrasamples):
            letters = "QQQ"
        lengths, page_lengths = ([n for n in shape if n != 1] for shape in (series.shape, page.shape))
        if lengths[len(lengths) - len(page_lengths) :] == page_lengths:
            offset = series.dataoffset if all(page.databytecounts) else None
            found.append(Series(series, page, letters, series.shape, offset, calibration, index))
        else:
            found.append(_stack(list(series)))
    return found


def _is_slide_extra(series: Any) -> bool:
    return is_slide_extra(series.name, series.kind != "ome" or series.keyframe.samplesperpixel == 3)


def _plain_series(file: Any) -> list[Series]:
    pages = [page.aspage() for page in file.pages]
    # Where the first page is a thumbnail, the image may lie below it.
    main = list(filter(_is_main, pages)) or [page.aspage() for page in pages[0].pages or () if _is_main(page.aspage())]
    main = main or pages[:1]
    # Older pyramids do not flag their levels, but they are tiled and shrink from page to page.
    if main[0].is_tiled and len(file.series) == 1 and len(file.series[0].levels) == len(main):
        main = main[:1]
    # Pages with palettes stay apart, because each has its own.
    if len({page.hash for page in main}) == 1 and not any(map(_has_colour_palette, main)):
        return [_stack(main)]
    return [_stack([page]) for page in main]


def _is_main(page: Any) -> bool:
    return not page.subfiletype & (FILETYPE.REDUCEDIMAGE | FILETYPE.MASK)


def _has_colour_palette(page: Any) -> bool:
    return page.photometric == PHOTOMETRIC.PALETTE and not has_lookup_table(page)


def _is_in_one_piece(page: Any) -> bool:
    """Whether the pixels lie in one run of bytes. tifffile may say so even of a sparse file, which omits strips."""
    return page.is_final and all(page.databytecounts)


def _stack(pages: list[Any]) -> Series:
    page = pages[0].keyframe
    if len(pages) == 1:
        return Series(pages, page, page.axes, page.shape, page.dataoffsets[0] if _is_in_one_piece(page) else None)
    return Series(pages, page, "I" + page.axes, (len(pages), *page.shape))


def series_axes(series: Series) -> str:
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
    if series.keyframe.samplesperpixel == 1 and not _has_colour_palette(series.keyframe) and "Z" not in axes:
        axes[unnamed[0]] = "Z"
    return "".join(axes)

"""TIFF and BigTIFF, with the conventions of OME, ImageJ, GeoTIFF and tifffile: from pages to frames."""

import math
import struct
import threading
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import FILETYPE, PHOTOMETRIC

from saf_cli.errors import SafError
from saf_cli.files.guard import damaged
from saf_cli.io.formats import tiff_microscopy as microscopy
from saf_cli.io.formats import tiff_tags as tags
from saf_cli.io.formats.arrays import chosen_scene
from saf_cli.io.formats.tiff_pixels import PageStack
from saf_cli.io.images.axes import FEW_CHANNELS, Layout, ambiguous, fit_axes
from saf_cli.io.images.calibration import Calibration, best_calibration, parse_time_step
from saf_cli.io.images.colour import Encoding, View, dropped_band_warning, is_measured, probes
from saf_cli.io.images.frames import array_frames, chunked, masked, restricted, upright
from saf_cli.io.images.source import MAX_PIECE_BYTES, Frame, Source
from saf_cli.io.registry import RAW_PHOTO, enclosing_file

# tifffile's letters for channels (samples, wavelengths, lifetimes) and for axes that it knows nothing about.
_CHANNEL_AXES = "CSEH"
_UNNAMED_AXES = "IQ"

_ALPHA_PROBES = 4

# Without these the pixels would be misread: the description, the palette, the profile, nodata and the geography.
_ESSENTIAL_TAGS = {270, 320, 34675, tags.GDAL_NODATA, *tags.GEO_TAGS}
_SENSOR_DATA = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
_RAW_COMPRESSIONS = (32767, 34713, 65535)  # of Sony, Nikon and Pentax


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


def _image_series(file: Any) -> list[Series]:
    return _described_series(file) or _plain_series(file)


def _mask_series(file: Any, image: Any) -> Series | None:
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
    ome = microscopy.ome_calibrations(file.ome_metadata) if listed[0].kind == "ome" else []
    slide = next((index for index, series in enumerate(listed) if not _is_slide_extra(series)), 0)
    found = []
    for index, series in enumerate(listed):
        page = series.keyframe
        if index != slide and ((index and not _is_main(page)) or _is_slide_extra(series)):
            continue
        if index < len(ome):
            calibration = ome[index]
        else:
            calibration = microscopy.imagej_calibration(page, shaped[index] if shaped else file.imagej_metadata or {})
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
    return tags.is_slide_extra(series.name, series.kind != "ome" or series.keyframe.samplesperpixel == 3)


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
    return page.photometric == PHOTOMETRIC.PALETTE and not tags.has_lookup_table(page)


def _is_in_one_piece(page: Any) -> bool:
    """Whether the pixels lie in one run of bytes. tifffile may say so even of a sparse file, which omits strips."""
    return page.is_final and all(page.databytecounts)


def _stack(pages: list[Any]) -> Series:
    page = pages[0].keyframe
    if len(pages) == 1:
        return Series(pages, page, page.axes, page.shape, page.dataoffsets[0] if _is_in_one_piece(page) else None)
    return Series(pages, page, "I" + page.axes, (len(pages), *page.shape))


def _series_axes(series: Series) -> str:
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


def open_tiff(path: Path, axes: str | None, resources: ExitStack, view: View = "auto") -> Source:
    file = _opened(path, resources)
    all_series, lock = _image_series(file), threading.Lock()
    first = all_series[0].keyframe
    source = _described(path, file, all_series[0])
    for series in all_series:
        frames = _frames(series, axes, view, source, lock, resources)
        if len(all_series) == len(frames) == 1 and (mask := _mask_series(file, first)):
            frames = [masked(frames[0], _frames(mask, None, "stored", source, lock, resources)[0])]
            source.has_mask = True
        if view != "stored" and (rows := microscopy.data_bar_rows(series.keyframe)):
            frames = [_without_bar(frame, rows) for frame in frames]
            source.notes.append(f"the data bar in its last {rows} rows is excluded")
        # A map refers to the pixels as they are stored.
        orientation = None if source.geo_tags else series.keyframe.tags.valueof("Orientation")
        source.frames += [upright(frame, orientation) for frame in frames]
    if len(source.frames) == 2 and microscopy.page_behind_display_copy(first):
        source.main_frame = 2
        source.notes.append("its first page is a copy for display; without --frame, the second is taken")
    source.has_alpha = any(first.extrasamples) and source.channels < first.samplesperpixel
    if source.colour and first.photometric == tifffile.PHOTOMETRIC.PALETTE:
        source.nodata = None
    return source


def scenes_of(path: Path, resources: ExitStack) -> dict[str, int]:
    return microscopy.named_images(path, _with_metadata(path, resources))


def _with_metadata(path: Path, resources: ExitStack) -> Any:
    """The file with the OME-XML of its set, or else the set's master file, which holds that itself."""
    # tifffile would judge from a few pages that all are alike.
    file = resources.enter_context(tifffile.TiffFile(path, is_uniform=False))
    if master := microscopy.metadata_file(path, file.ome_metadata):
        first = path if microscopy.is_companion(master) else master
        return resources.enter_context(tifffile.TiffFile(first, is_uniform=False, omexml=microscopy.xml_in(master)))
    return file


def _opened(path: Path, resources: ExitStack) -> Any:
    """The file, in which tifffile sees only the image that `path` names."""
    outer = enclosing_file(path)
    file = _with_metadata(outer, resources)
    if scenes := microscopy.named_images(outer, file):
        xml = microscopy.only_image(file.ome_metadata, chosen_scene(scenes, path))
        # By Micro-Manager's own index, its positions would be one series.
        kinds: dict[str, Any] = {"is_uniform": False, "is_mmstack": False, "is_shaped": False}
        file = resources.enter_context(tifffile.TiffFile(file.filehandle.path, omexml=xml, **kinds))
    elif outer != path:
        raise SafError(f"{outer.name} is a TIFF file without named images; check the path")
    _check_complete(file)
    _refuse_raw_photo(file)
    if scenes and file.series[0].kind != "ome":
        raise damaged("the pixels of this image are missing")
    return file


def _described(path: Path, file: Any, series: Series) -> Source:
    """A source with all but its frames."""
    page, described = series.keyframe, file.imagej_metadata or {}
    source = Source(path, [], "tiff", tags.page_nodata(page), lossy=tags.is_lossy(page), geo_tags=tags.geo_tags(page))
    source.orientation = None if source.geo_tags else page.tags.valueof("Orientation")
    if resolution := tags.stored_resolution(page):
        x, y, unit = resolution
        source.resolution = (y, x, unit) if source.orientation in (5, 6, 7, 8) else resolution
    source.band_items = bands = tags.band_items(page)
    source.channel_names = tuple(band.pop("description", "") for band in bands)
    if file.is_ome and file.series[0].kind == "ome":
        names = microscopy.ome_channel_names(file.ome_metadata, series.index)
        source.time_step = microscopy.ome_time_step(file.ome_metadata, series.index)
    else:
        names = microscopy.imagej_channel_names(described)
        source.time_step = parse_time_step(described.get("finterval"), described.get("tunit", "s"))
    if any(names):
        source.channel_names = names
    has_channels = "C" in series.axes or any(names)
    source.channel_pages = bool(file.is_ome or described) and page.samplesperpixel == 1 and has_channels
    return source


def _calibration(series: Series, source: Source) -> Calibration:
    page = series.keyframe
    own = best_calibration(series.calibration, microscopy.maker_calibration(page), tags.resolution_calibration(page))
    return tags.map_calibration(source.geo_tags, own, (page.imagelength, page.imagewidth)) if source.geo_tags else own


def _frames(
    series: Series, axes: str | None, view: View, source: Source, lock: threading.Lock, resources: ExitStack
) -> list[Frame]:
    page = series.keyframe
    layout = Layout(fit_axes(axes, series.shape) if axes else _series_axes(series), series.shape)
    pixels = PageStack(series.pages, page, series.shape, series.offset, lock)
    channel_letters = {
        letter for letter, axis, n in zip(series.axes, layout.axes, series.shape, strict=True) if axis == "C" and n > 1
    }
    own_samples = layout.length("C") == page.samplesperpixel and channel_letters <= {"S", "C"}
    encoding = tags.page_encoding(page, view, samples_are_channels=own_samples)
    chunk_bytes = math.prod(pixels.chunks or ()) * pixels.dtype.itemsize
    if view == "auto" and chunk_bytes <= MAX_PIECE_BYTES and _alpha_is_measured(encoding, layout, pixels):
        # GDAL tags the fourth of four 8-bit bands as alpha, unless it is told not to.
        if source.geo_tags:
            encoding = encoding.under("bands")
            source.notes.append("a band is tagged as alpha but holds measurements, and counts as a channel")
        else:
            source.warnings.append(dropped_band_warning(page.samplesperpixel))
    dtype, read = pixels.dtype, pixels.read
    described = page.parent.imagej_metadata or {}
    line = microscopy.value_line(page, described)
    if line and encoding.model == "plain" and view != "bands" and (view != "stored" or line.is_signed):
        dtype, read, source.corrected = line.dtype, lambda key: line.apply(pixels.read(key)), True
    elif line or microscopy.has_value_curve(described):
        source.notes.append("its values are the stored ones, without the calibration that ImageJ applies")
    frames = array_frames(layout, dtype, read, encoding, _calibration(series, source))
    if chunks := pixels.chunks:
        return [chunked(frame, layout.spatial(chunks), chunk_bytes, resources) for frame in frames]
    return frames


def _alpha_is_measured(encoding: Encoding, layout: Layout, pixels: PageStack) -> bool:
    if encoding.alpha is None or encoding.model not in ("plain", "rgb") or 0 in layout.shape:
        return False
    boxes = probes(layout.spatial(layout.shape), layout.length("C"))[:_ALPHA_PROBES]
    samples = [layout.arrange(pixels.read(layout.key(0, box)), box).reshape(-1, layout.length("C")) for box in boxes]
    rows = np.concatenate(samples)
    alpha = rows[:, encoding.alpha]
    # Colours that are multiplied by alpha cannot pass it.
    return is_measured(alpha) and not (encoding.premultiplied and (rows.max(axis=1) <= alpha).all())


def _without_bar(frame: Frame, rows: int) -> Frame:
    end = frame.shape[-2] - rows
    return restricted(frame, lambda box, _: (np.arange(box[-2].start, box[-2].stop) < end)[:, None])


def _check_complete(file: Any) -> None:
    """Refuses a file that is cut short. tifffile only logs that, and goes on with what it has."""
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


def _refuse_raw_photo(file: Any) -> None:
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

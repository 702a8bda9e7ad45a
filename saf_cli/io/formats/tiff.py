"""TIFF and BigTIFF, with the conventions of OME, ImageJ, GeoTIFF and tifffile: from pages to frames."""

import math
import struct
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, FILETYPE, PHOTOMETRIC

from saf_cli.errors import SafError
from saf_cli.files.guard import damaged
from saf_cli.io.formats import tiff_microscopy as microscopy
from saf_cli.io.formats import tiff_tags as tags
from saf_cli.io.formats.arrays import Read, chosen_scene
from saf_cli.io.images.axes import FEW_CHANNELS, Layout, ambiguous, box_shape, cut, fit_axes, flat_indices, overlap
from saf_cli.io.images.calibration import Calibration, best_calibration
from saf_cli.io.images.colour import View, dropped_band_warning
from saf_cli.io.images.frames import alpha_is_measured, array_frames, chunked, masked, restricted, upright
from saf_cli.io.images.scratch import RawArray
from saf_cli.io.images.source import MAX_PIECE_BYTES, Frame, Source
from saf_cli.io.registry import RAW_PHOTO, enclosing_file
from saf_cli.picture import Box

# tifffile's letters for channels (samples, wavelengths, lifetimes) and for axes that it knows nothing about.
_CHANNEL_AXES = "CSEH"
_UNNAMED_AXES = "IQ"

# Without these the pixels would be misread: the description, the palette, the profile, nodata and the geography.
_ESSENTIAL_TAGS = {270, 320, 34675, tags.GDAL_NODATA, *tags.GEO_TAGS}
_SENSOR_DATA = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
_RAW_COMPRESSIONS = (32767, 34713, 65535)  # of Sony, Nikon and Pentax


class Series:
    """Pages of one kind, seen as an array of `shape`: first the axes that count pages, then those of a page.
    A part is read from just the tiles or strips that it touches.

    `axes` has tifffile's letters. `offset` is where the whole array starts, if it lies in the file as it would in
    memory. `index` is its place in the file's metadata, which may state a `calibration`.
    """

    index = 0
    calibration = Calibration()

    def __init__(self, pages: Any, keyframe: Any, axes: str, shape: tuple[int, ...], offset: int | None = None) -> None:
        self.pages, self.keyframe, self.axes, self.shape = pages, keyframe, axes, shape
        if keyframe.dtype is None:
            raise NotImplementedError(f"{keyframe.bitspersample}-bit samples of format {keyframe.sampleformat}")
        self.dtype = np.dtype(keyframe.dtype)
        self._stored_dtype = self.dtype.newbyteorder(keyframe.parent.byteorder)
        self._raw = None if offset is None else RawArray(_path(keyframe), offset, shape, self._stored_dtype)
        keyframe.parent.filehandle.set_lock(True)  # tifffile reads the headers of pages on demand
        # tifffile gives every page five axes: planes, depth, height, width and interleaved samples.
        self._page_axes = [axis for axis, length in enumerate(keyframe.shaped) if length != 1]
        long_axes = [axis for axis, length in enumerate(shape) if length != 1]
        split = len(long_axes) - len(self._page_axes)
        self._outer_axes, self._inner_axes = long_axes[:split], long_axes[split:]
        _, _, height, width, samples = keyframe.shaped
        if keyframe.is_tiled:
            self._segment = (1, keyframe.tiledepth, keyframe.tilelength, keyframe.tilewidth, samples)
        else:
            self._segment = (1, 1, min(keyframe.rowsperstrip or height, height), width, samples)
        self._grid = [-(-length // step) for length, step in zip(keyframe.shaped, self._segment, strict=True)]
        if self._raw is None and len(keyframe.dataoffsets) < math.prod(self._grid):
            raise damaged(f"it lists {len(keyframe.dataoffsets):,} of its {math.prod(self._grid):,} tiles or strips")

    @property
    def chunks(self) -> tuple[int, ...] | None:
        """The extent of one tile or strip along each axis; None if any part can be read by itself."""
        if self._raw is not None or self._is_raw(self.keyframe):
            return None
        chunks = [1] * len(self.shape)
        for axis, page_axis in zip(self._inner_axes, self._page_axes, strict=True):
            chunks[axis] = self._segment[page_axis]
        return tuple(chunks)

    def read(self, key: Box) -> np.ndarray:
        if self._raw is not None:
            return self._raw.read(key)
        page_key = [slice(0, 1)] * 5
        for axis, page_axis in zip(self._inner_axes, self._page_axes, strict=True):
            page_key[page_axis] = key[axis]
        numbers = flat_indices(key, self.shape, self._outer_axes)
        block = np.empty((len(numbers), *box_shape(tuple(page_key))), self.dtype)
        for number, out in zip(numbers, block, strict=True):
            self._read_page(number, tuple(page_key), out)
        return block.reshape(box_shape(key))

    def _is_raw(self, page: Any) -> bool:
        return len(page.dataoffsets) == 1 and self.keyframe.is_final and page.databytecounts[0] > 0

    def _read_page(self, number: int, key: Box, out: np.ndarray) -> None:
        with self.keyframe.parent.filehandle.lock:
            page = self.pages[number]
            if page is None:
                raise SafError(f"plane {number + 1} is missing; copy the whole file, and all others of its set")
            decode = page.keyframe.decode
        if self._is_raw(page):
            out[...] = RawArray(_path(page), page.dataoffsets[0], self.keyframe.shaped, self._stored_dtype).read(key)
            return
        with _path(page).open("rb") as file:
            for tile in cut(self.keyframe.shaped, self._segment, key):
                cell = [part.start // step for part, step in zip(tile, self._segment, strict=True)]
                index = int(np.ravel_multi_index(cell, self._grid))
                in_tile, target = overlap(tile, key)
                offset, count = page.dataoffsets[index], page.databytecounts[index]
                if not (offset and count):
                    # Sparse files leave out the tiles that hold only nodata.
                    out[target] = tags.page_nodata(self.keyframe) or 0
                    continue
                file.seek(offset)
                data = file.read(count)
                if len(data) < count:
                    raise damaged("it ends within the pixels")
                if self.keyframe.compression == COMPRESSION.LERC:
                    segment = self._decode_lerc(data)
                else:
                    segment, _, _ = decode(data, index, jpegtables=page.jpegtables, jpegheader=page.keyframe.jpegheader)
                out[target] = segment[None][in_tile]

    def _decode_lerc(self, data: bytes) -> np.ndarray:
        """LERC keeps NaN, and an alpha of 0 and 255, as a mask, which tifffile drops."""
        import imagecodecs

        values, valid = imagecodecs.lerc_decode(data, masks=True)
        width, samples = self._segment[-2:]
        if valid is not None and valid.ndim == 3:  # a mask for each band, and the bands come first
            values, valid = np.moveaxis(values, 0, -1), np.moveaxis(valid, 0, -1)
        values = values.reshape(1, len(values), width, -1)
        valid = np.ones((*values.shape[:-1], 1), bool) if valid is None else valid.reshape(*values.shape[:-1], -1)
        if values.shape[-1] == samples - 1:
            return np.concatenate([values, valid * values.dtype.type(255)], axis=-1)
        return np.where(valid, values, values.dtype.type(np.nan)) if values.dtype.kind == "f" else values


def _path(page: Any) -> Path:
    # The planes of an OME-TIFF may lie in other files.
    return Path(page.parent.filehandle.path)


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
            found.append(Series(series, page, letters, series.shape, offset))
            found[-1].index, found[-1].calibration = index, calibration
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


def _stack(pages: list[Any]) -> Series:
    page = pages[0].keyframe
    if len(pages) == 1:
        is_one_run = page.is_final and all(page.databytecounts)  # tifffile says so even of a file that omits strips
        return Series(pages, page, page.axes, page.shape, page.dataoffsets[0] if is_one_run else None)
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


def open_tiff(path: Path, axes: str | None, resources: ExitStack, view: View) -> Source:
    file = _opened(path, resources)
    all_series = _described_series(file) or _plain_series(file)
    first = all_series[0].keyframe
    source = _described(path, file, all_series[0])
    for series in all_series:
        frames = _frames(series, axes, view, source, resources)
        if len(all_series) == len(frames) == 1 and (mask := _mask_series(file, first)):
            frames = [masked(frames[0], _frames(mask, None, "stored", source, resources)[0])]
            source.has_mask = True
        if view != "stored" and (rows := microscopy.data_bar_rows(series.keyframe)):
            frames = [restricted(frame, partial(_is_above, frame.shape[-2] - rows)) for frame in frames]
            source.remarks.note(f"the data bar in its last {rows} rows is excluded")
        # A map refers to the pixels as they are stored.
        orientation = None if source.geo_tags else series.keyframe.tags.valueof("Orientation")
        source.frames += [upright(frame, orientation) for frame in frames]
    if len(source.frames) == 2 and microscopy.page_behind_display_copy(first):
        source.main_frame = 2
        source.remarks.note("its first page is a copy for display; without --frame, the second is taken")
    source.has_alpha = any(first.extrasamples) and source.channels < first.samplesperpixel
    if source.colour and first.photometric == PHOTOMETRIC.PALETTE:
        source.nodata = None
    return source


def scenes_of(path: Path, axes: str | None, resources: ExitStack) -> dict[str, int]:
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
    page = series.keyframe
    source = Source(path, [], "tiff", tags.page_nodata(page), geo_tags=tags.geo_tags(page))
    source.lossy = page.compression in tags.LOSSY
    source.orientation = None if source.geo_tags else page.tags.valueof("Orientation")
    if resolution := tags.stored_resolution(page):
        x, y, unit = resolution
        source.resolution = (y, x, unit) if source.orientation in (5, 6, 7, 8) else resolution
    source.band_items = bands = tags.band_items(page)
    of_bands = tuple(band.pop("description", "") for band in bands)
    names, source.time_step = microscopy.channel_names_and_time_step(file, series.index)
    source.channel_names = names if any(names) else of_bands
    has_channels = "C" in series.axes or any(names)
    source.channel_pages = bool(file.is_ome or file.imagej_metadata) and page.samplesperpixel == 1 and has_channels
    return source


def _frames(series: Series, axes: str | None, view: View, source: Source, resources: ExitStack) -> list[Frame]:
    page = series.keyframe
    layout = Layout(fit_axes(axes, series.shape) if axes else _series_axes(series), series.shape)
    channel_letters = {
        letter for letter, axis, n in zip(series.axes, layout.axes, series.shape, strict=True) if axis == "C" and n > 1
    }
    own_samples = layout.length("C") == page.samplesperpixel and channel_letters <= {"S", "C"}
    encoding = tags.page_encoding(page, view, samples_are_channels=own_samples)
    chunk_bytes = math.prod(series.chunks or ()) * series.dtype.itemsize
    if view == "auto" and chunk_bytes <= MAX_PIECE_BYTES and alpha_is_measured(layout, series.read, encoding):
        # GDAL tags the fourth of four 8-bit bands as alpha, unless it is told not to.
        if source.geo_tags:
            encoding = encoding.under("bands")
            source.remarks.note("a band is tagged as alpha but holds measurements, and counts as a channel")
        else:
            source.remarks.warn(dropped_band_warning(page.samplesperpixel))
    dtype, read = _values(series, view if encoding.model == "plain" else "bands", source)
    maker, resolution = microscopy.maker_calibration(page), tags.resolution_calibration(page)
    calibration = best_calibration(series.calibration, maker, resolution)
    calibration = tags.map_calibration(source.geo_tags, calibration, (page.imagelength, page.imagewidth))
    frames = array_frames(layout, dtype, read, encoding, calibration)
    return chunked(frames, layout.spatial(series.chunks), chunk_bytes, resources) if series.chunks else frames


def _values(series: Series, view: View, source: Source) -> tuple[np.dtype, Read]:
    """The type of the values and what reads them, under ImageJ's calibration if that is a straight line."""
    described = series.keyframe.parent.imagej_metadata or {}
    line = microscopy.value_line(series.keyframe, described)
    is_signed = line == (-(2**15), 1)  # just ImageJ's way to store signed values of 16 bits
    if line and view != "bands" and (view != "stored" or is_signed):
        offset, slope = line
        dtype, source.corrected = np.dtype(np.int16 if is_signed else np.float32), True
        return dtype, lambda key: (series.read(key).astype(float) * slope + offset).astype(dtype)
    if line or described.get("cf", microscopy.STRAIGHT_LINE) != microscopy.STRAIGHT_LINE:
        source.remarks.note("its values are the stored ones, without the calibration that ImageJ applies")
    return series.dtype, series.read


def _is_above(row: int, box: Box, values: np.ndarray) -> np.ndarray:
    return (np.arange(box[-2].start, box[-2].stop) < row)[:, None]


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

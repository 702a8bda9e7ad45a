"""TIFF and BigTIFF, with the conventions of OME, ImageJ, GeoTIFF and tifffile: from series to frames."""

import math
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from saf_cli.errors import SafError
from saf_cli.files.guard import damaged
from saf_cli.io.formats.scenes import chosen_scene
from saf_cli.io.formats.tiff import imagej, ome, tags
from saf_cli.io.formats.tiff.checks import check_complete, refuse_raw_photo
from saf_cli.io.formats.tiff.geo import band_items, geo_tags, map_calibration
from saf_cli.io.formats.tiff.makers import data_bar_rows, maker_calibration, page_behind_display_copy
from saf_cli.io.formats.tiff.pixels import PageStack
from saf_cli.io.formats.tiff.series import Series, image_series, mask_series, series_axes
from saf_cli.io.images.axes import Layout, fit_axes
from saf_cli.io.images.colour import Encoding, View, dropped_band_warning, is_measured
from saf_cli.io.images.frames import array_frames, chunked, masked, restricted, upright
from saf_cli.io.images.limits import MAX_PIECE_BYTES
from saf_cli.io.images.missing import probes
from saf_cli.io.images.source import Frame, Source
from saf_cli.io.registry import enclosing_file
from saf_cli.io.sizes.calibration import Calibration, parse_time_step
from saf_cli.io.sizes.precedence import best_calibration

_ALPHA_PROBES = 4


def open_tiff(path: Path, axes: str | None, resources: ExitStack, view: View = "auto") -> Source:
    file = _opened(path, resources)
    all_series, lock = image_series(file), threading.Lock()
    first = all_series[0].keyframe
    source = _described(path, file, all_series[0])
    for series in all_series:
        frames = _frames(series, axes, view, source, lock, resources)
        if len(all_series) == len(frames) == 1 and (mask := mask_series(file, first)):
            frames = [masked(frames[0], _frames(mask, None, "stored", source, lock, resources)[0])]
            source.has_mask = True
        if view != "stored" and (rows := data_bar_rows(series.keyframe)):
            frames = [_without_bar(frame, rows) for frame in frames]
            source.notes.append(f"the data bar in its last {rows} rows is excluded")
        # A map refers to the pixels as they are stored.
        orientation = None if source.geo_tags else series.keyframe.tags.valueof("Orientation")
        source.frames += [upright(frame, orientation) for frame in frames]
    if len(source.frames) == 2 and page_behind_display_copy(first):
        source.main_frame = 2
        source.notes.append("its first page is a copy for display; without --frame, the second is taken")
    source.has_alpha = any(first.extrasamples) and source.channels < first.samplesperpixel
    if source.colour and first.photometric == tifffile.PHOTOMETRIC.PALETTE:
        source.nodata = None
    return source


def scenes_of(path: Path, resources: ExitStack) -> dict[str, int]:
    return ome.named_images(path, _with_metadata(path, resources))


def _with_metadata(path: Path, resources: ExitStack) -> Any:
    """The file with the OME-XML of its set, or else the set's master file, which holds that itself."""
    # tifffile would judge from a few pages that all are alike.
    file = resources.enter_context(tifffile.TiffFile(path, is_uniform=False))
    if master := ome.metadata_file(path, file.ome_metadata):
        first = path if ome.is_companion(master) else master
        return resources.enter_context(tifffile.TiffFile(first, is_uniform=False, omexml=ome.xml_in(master)))
    return file


def _opened(path: Path, resources: ExitStack) -> Any:
    """The file, in which tifffile sees only the image that `path` names."""
    outer = enclosing_file(path)
    file = _with_metadata(outer, resources)
    if scenes := ome.named_images(outer, file):
        xml = ome.only_image(file.ome_metadata, chosen_scene(scenes, path))
        # By Micro-Manager's own index, its positions would be one series.
        kinds: dict[str, Any] = {"is_uniform": False, "is_mmstack": False, "is_shaped": False}
        file = resources.enter_context(tifffile.TiffFile(file.filehandle.path, omexml=xml, **kinds))
    elif outer != path:
        raise SafError(f"{outer.name} is a TIFF file without named images; check the path")
    check_complete(file)
    refuse_raw_photo(file)
    if scenes and file.series[0].kind != "ome":
        raise damaged("the pixels of this image are missing")
    return file


def _described(path: Path, file: Any, series: Series) -> Source:
    """A source with all but its frames."""
    page, described = series.keyframe, file.imagej_metadata or {}
    source = Source(path, [], "tiff", tags.page_nodata(page), lossy=tags.is_lossy(page), geo_tags=geo_tags(page))
    source.orientation = None if source.geo_tags else page.tags.valueof("Orientation")
    if resolution := tags.stored_resolution(page):
        x, y, unit = resolution
        source.resolution = (y, x, unit) if source.orientation in (5, 6, 7, 8) else resolution
    source.band_items = bands = band_items(page)
    source.channel_names = tuple(band.pop("description", "") for band in bands)
    if file.is_ome and file.series[0].kind == "ome":
        names = ome.channel_names(file.ome_metadata, series.index)
        source.time_step = ome.time_step(file.ome_metadata, series.index)
    else:
        names = imagej.channel_names(described)
        source.time_step = parse_time_step(described.get("finterval"), described.get("tunit", "s"))
    if any(names):
        source.channel_names = names
    has_channels = "C" in series.axes or any(names)
    source.channel_pages = bool(file.is_ome or described) and page.samplesperpixel == 1 and has_channels
    return source


def _calibration(series: Series, source: Source) -> Calibration:
    page = series.keyframe
    own = best_calibration(series.calibration, maker_calibration(page), tags.resolution_calibration(page))
    return map_calibration(source.geo_tags, own, (page.imagelength, page.imagewidth)) if source.geo_tags else own


def _frames(
    series: Series, axes: str | None, view: View, source: Source, lock: threading.Lock, resources: ExitStack
) -> list[Frame]:
    page = series.keyframe
    layout = Layout(fit_axes(axes, series.shape) if axes else series_axes(series), series.shape)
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
    line = imagej.value_line(page, described)
    if line and encoding.model == "plain" and view != "bands" and (view != "stored" or line.is_signed):
        dtype, read, source.corrected = line.dtype, lambda key: line.apply(pixels.read(key)), True
    elif line or imagej.has_value_curve(described):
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

"""An opened image file: its frames, what the outputs must carry over from it, and the largest that saf accepts."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from saf_cli.errors import SafError, needing
from saf_cli.files.guard import decoding
from saf_cli.io.images.axes import Layout, complete_box, describe_shape
from saf_cli.io.images.calibration import Calibration, PixelSize, Tag, metres, ratio
from saf_cli.measure.geometry import Geometry
from saf_cli.messages import Remarks
from saf_cli.picture import Box, Picture

MAX_CHANNELS = 4096
MAX_FRAMES = 100_000
MAX_PIECEWISE_PIXELS = 10**12
MAX_WHOLE_PIXELS = 10**9
MAX_WHOLE_BYTES = 4 * 2**30
# A file with larger tiles, strips or chunks counts as one that is decoded whole.
MAX_PIECE_BYTES = 256 * 2**20

WHOLE_REMEDY = "convert it to a tiled TIFF or Zarr, which are read piece by piece"
TOO_MANY_PIXELS = f"it is too large to decode whole: over {MAX_WHOLE_PIXELS:,} pixels; {WHOLE_REMEDY}"
_NO_STEP = "it states no step between its slices, so sizes are in pixels; give --pixel-size STEP,"
_ON_THE_GROUND = "its areas and lengths are those on the ground, and so smaller than in Web Mercator's own metres"


@dataclass(frozen=True)
class Frame:
    """One image (Y, X) or volume (Z, Y, X) of a file.

    `piecewise` says that a box can be read without decoding the whole; `chunks` is then the spatial shape of the
    pieces in which it is stored, or None if any box costs only its own size. `decode` takes a complete box.
    `peak` is the value of white in an unsigned image, such as 4095 for 12 bits. `dead_bands` looks for the channels
    that hold no data at all; they are read as zeros.
    """

    shape: tuple[int, ...]
    channels: int
    dtype: np.dtype
    colour: bool
    decode: Callable[[Box], Picture]
    peak: int | None = None
    piecewise: bool = False
    chunks: tuple[int, ...] | None = None
    calibration: Calibration = field(default_factory=Calibration)
    dead_bands: Callable[[], tuple[int, ...]] = tuple

    @property
    def axes(self) -> str:
        return "ZYX"[-len(self.shape) :]

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """The proportions of a voxel that windows follow, in the file's unit. People are told `pixel_size`."""
        sizes = self.calibration.sizes if self.calibration.shape_windows else {}
        return tuple(sizes[axis] for axis in self.axes) if sizes.keys() >= set(self.axes) else None

    @property
    def pixel_size(self) -> PixelSize | None:
        """A voxel's size along each axis with its unit, or None where the file does not give them all."""
        return self.calibration.pixel_size(self.axes)

    @property
    def size_source(self) -> str | None:
        """Where `pixel_size` comes from, in words for the user."""
        return self.calibration.source if self.pixel_size else None

    @property
    def affine(self) -> np.ndarray | None:
        """3 × 4: from the indices (x, y, z, 1) of a voxel's centre to the map, to the scanner's RAS space, or else to
        the distance along the image's own axes. None where nothing is known."""
        calibration, size = self.calibration, self.pixel_size
        if calibration.affine or not size:
            return np.array(calibration.affine) if calibration.affine else None
        steps = dict(zip(self.axes, size.sizes, strict=True))
        origin = [calibration.origin.get(axis, 0.0) * ratio(calibration.unit, size.unit) for axis in "XYZ"]
        return np.column_stack([np.diag([steps.get(axis, 1.0) for axis in "XYZ"]), origin])

    @property
    def geometry(self) -> Geometry:
        (sizes, unit), own = self.pixel_size or (None, None), self.calibration
        world_unit = own.affine_unit if own.affine or not sizes else unit
        place = (self.affine, world_unit, own.globe, own.in_scanner, own.in_template)
        return Geometry(len(self.shape), sizes, unit, *place)

    def read(self, box: Box | None = None) -> Picture:
        """The pixels in `box`, C-contiguous. Safe across threads. They may be shared with a cache: do not modify."""
        complete, steps = complete_box(box, self.shape)
        with decoding():
            picture = self.decode(complete).crop(steps)
            valid = None if picture.valid is None or picture.valid.all() else np.ascontiguousarray(picture.valid)
            return Picture(np.ascontiguousarray(picture.values), valid, self.spacing)


@dataclass(frozen=True)
class Storage:
    """How NIfTI or Zarr stores an image, which its results repeat. Each reader adds what its writer needs."""

    layout: Layout


@dataclass
class Source(AbstractContextManager["Source"]):
    """An open file, to be used as a context manager. All its frames share `channels`, `dtype` and `colour`.

    `channel_names` are as the file states them. Reading pixels may add to its `remarks`.
    The other fields after `container` serve the writers and masks.
    """

    path: Path
    frames: list[Frame]
    container: Literal["tiff", "zarr", "nifti", "other"] = "other"
    nodata: float | None = None
    channel_names: tuple[str, ...] = ()
    remarks: Remarks = field(default_factory=Remarks)
    # Whether the file says that its values are physical quantities, which do not depend on exposure.
    calibrated: bool = False
    # For NIfTI and DICOM, whether a slope or an intercept changes the stored values. None for other formats.
    rescaled: bool | None = None
    # Whether ImageJ's calibration or ENVI's list of bad bands changes the stored values.
    corrected: bool = False
    has_alpha: bool = False
    # Whether GDAL's mask, inside the file or beside it, excludes pixels.
    has_mask: bool = False
    lossy: bool = False
    # The EXIF or TIFF orientation that the frames were turned by.
    orientation: object = None
    # The tags that place the pixels on the globe.
    geo_tags: tuple[Tag, ...] = ()
    # For each band, GDAL's "scale", "offset" and "unittype", where it has them.
    band_items: tuple[dict[str, str], ...] = ()
    # Pixels per unit along X and Y, and TIFF's code for that unit.
    resolution: tuple[float, float, int] | None = None
    # The time between frames, and OME's symbol for its unit.
    time_step: tuple[float, str] | None = None
    # Whether each channel is a page of its own, as in OME-TIFF and ImageJ's hyperstacks.
    channel_pages: bool = False
    # Set where the container is NIfTI or Zarr.
    storage: Storage | None = None
    # The files of a volume of numbered slices, in order.
    slice_files: tuple[Path, ...] = ()
    # The first frame as the file states it, once --pixel-size has replaced that.
    stated_frame: Frame | None = None
    # The 1-based number of the frame to take without --frame, if the others are only copies of it.
    main_frame: int | None = None
    # The 1-based number of the frame that was picked from several.
    picked_frame: int | None = None
    resources: ExitStack = field(default_factory=ExitStack, repr=False)

    @property
    def channels(self) -> int:
        return self.frames[0].channels

    @property
    def dtype(self) -> np.dtype:
        return self.frames[0].dtype

    @property
    def colour(self) -> bool:
        """Whether the channels are display red, green and blue."""
        return self.frames[0].colour

    @property
    def dead_bands(self) -> tuple[int, ...]:
        """The channels, from 0, that hold no data. Finding them reads pixels."""
        with decoding():
            return dead_in_any(self.frames)

    @property
    def is_map(self) -> bool:
        """Whether an affine that it has leads to a map, and not into a scanner."""
        return bool(self.geo_tags) or self.container == "zarr"

    @property
    def crs(self) -> str | None:
        """The map's coordinate reference system as WKT, or None. It needs the extra geo."""
        if not self.geo_tags:
            return self.frames[0].calibration.crs
        with needing("geo", "reading its coordinate reference system"):
            from saf_cli.io.images.crs import crs_of
        with decoding():
            crs = crs_of(self.geo_tags)
        return crs.to_wkt() if crs else None

    @property
    def size_remarks(self) -> Remarks:
        """What is in doubt about the pixels' sizes as they are now."""
        remarks = Remarks()
        for frame in self.frames:
            remarks.note(frame.calibration.note)
            remarks.warn(frame.calibration.warning)
            if not frame.pixel_size and (size := frame.calibration.pixel_size("YX")) and metres(size.unit):
                remarks.note(_NO_STEP + size.flag)
            if frame.calibration.globe.web_mercator and frame.geometry.on_globe:
                remarks.note(_ON_THE_GROUND)
        return remarks

    def set_pixel_size(self, size: PixelSize) -> None:
        """In place of the file's. A map stays as it is, whereas a scanner's grid stretches."""
        self.stated_frame = self.frames[0]
        for index, frame in enumerate(self.frames):
            calibration = frame.calibration.with_pixel_size(size, frame.axes, stretch_grid=not self.is_map)
            self.frames[index] = replace(frame, calibration=calibration)

    def close(self) -> None:
        """Close the file and its masks, and drop the decoded pixels."""
        self.resources.close()

    def __exit__(self, *exception: object) -> None:
        self.close()


def dead_in_any(frames: list[Frame]) -> tuple[int, ...]:
    return tuple(sorted({band for frame in frames for band in frame.dead_bands()}))


def check_frame_count(count: int) -> None:
    if count > MAX_FRAMES:
        raise SafError(f"it has {count:,} frames and the limit is {MAX_FRAMES:,}; split it, or correct --axes")


def check_channels(channels: int) -> None:
    if channels > MAX_CHANNELS:
        raise SafError(f"it has {channels:,} channels and the limit is {MAX_CHANNELS:,}; drop some, or correct --axes")


def check_has_pixels(shape: tuple[int, ...]) -> None:
    if 0 in shape:
        raise SafError(f"it has no pixels (its size is {describe_shape(shape)}); export it again")


def check_limits(frames: list[Frame]) -> None:
    """Checked against a file's header, before any pixel is decoded."""
    check_frame_count(len(frames))
    for frame in frames:
        check_channels(frame.channels)
        check_has_pixels(frame.shape if frame.channels else (*frame.shape, 0))
        if frame.piecewise and math.prod(frame.shape) > MAX_PIECEWISE_PIXELS:
            raise SafError(
                f"it is too large: {describe_shape(frame.shape)} pixels, "
                f"and the limit is {MAX_PIECEWISE_PIXELS:,}; split it"
            )
    whole = [frame for frame in frames if not frame.piecewise]
    pixels = sum(math.prod(frame.shape) for frame in whole)
    size = sum(math.prod(frame.shape) * frame.channels * frame.dtype.itemsize for frame in whole)
    if pixels > MAX_WHOLE_PIXELS or size > MAX_WHOLE_BYTES:
        count = f"{len(whole)} frames of " if len(whole) > 1 else ""
        raise SafError(
            f"it is too large to decode whole: {count}{describe_shape(whole[0].shape)} pixels, {size / 2**30:.1f} GiB, "
            f"and the limit is {MAX_WHOLE_PIXELS:,} pixels or {MAX_WHOLE_BYTES // 2**30} GiB; {WHOLE_REMEDY}"
        )

"""Checks the arrays that callers of the Python API hand in, and converts them to Pictures."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.errors import SafError
from saf_cli.jobs.scene import UNSTATED
from saf_cli.measure.geometry import Geometry
from saf_cli.picture import Picture


def as_picture(
    image: ArrayLike,
    mask: ArrayLike | None = None,
    channels_last: bool | None = None,
    spacing: Sequence[float] | None = None,
) -> Picture:
    """The image with its channels last, and with the pixels that are masked, NaN or infinite marked as excluded."""
    values = as_numbers(image, "image")
    if channels_last is None:
        if values.ndim == 3 and values.shape[-1] > 4:
            raise SafError(
                f"an array of shape {values.shape} could be a volume or an image of many bands; "
                "pass channels_last=False for a volume, or True for bands"
            )
        channels_last = values.ndim > 2
    values = values if channels_last else values[..., None]
    shape = values.shape[:-1]
    if len(shape) not in (2, 3) or not values.size:
        raise SafError(f"image must have 2 or 3 spatial axes and no empty one, not shape {np.shape(image)}")
    is_finite = values.dtype.kind != "f" or np.isfinite(values).all()
    valid = np.ones(shape, bool) if is_finite else np.isfinite(values).all(axis=-1)
    if np.ma.isMaskedArray(image):
        valid &= ~np.ma.getmaskarray(image).reshape(values.shape).any(axis=-1)
    if mask is not None:
        keep = as_numbers(mask, "mask")
        if keep.shape != shape:
            raise SafError(f"mask must have the image's spatial shape {shape}, not {keep.shape}")
        valid &= np.nan_to_num(keep) != 0
    if spacing is not None and (len(spacing) != len(shape) or not all(0 < size < np.inf for size in spacing)):
        raise SafError(f"spacing must hold {len(shape)} positive sizes, one for each spatial axis, not {spacing!r}")
    values = np.ascontiguousarray(values)
    return Picture(values, None if valid.all() else valid, None if spacing is None else tuple(map(float, spacing)))


def as_pictures(
    images: Sequence[ArrayLike] | np.ndarray,
    masks: Sequence[ArrayLike | None] | None,
    channels_last: bool | None,
    spacing: Sequence[float] | None = None,
) -> list[Picture]:
    arrays = [images] if isinstance(images, np.ndarray) or not isinstance(images, Iterable) else list(images)
    if not arrays:
        raise SafError("there is no image to learn from; give at least one")
    if masks is not None and len(masks) != len(arrays):
        raise SafError(f"masks must have an entry for each of the {len(arrays)} image(s), not {len(masks)}")
    pairs = zip(arrays, [None] * len(arrays) if masks is None else masks, strict=True)
    return [as_picture(image, mask, channels_last, spacing) for image, mask in pairs]


def as_geometry(picture: Picture, unit: str | None) -> Geometry:
    """How pixels turn into lengths and areas, by the picture's spacing."""
    if unit and not picture.spacing:
        raise SafError("a unit needs a pixel's size; give `spacing` with the image")
    if not picture.spacing:
        return Geometry(len(picture.shape))
    affine = np.diag([*picture.spacing[::-1], 1, 1][:4])[:3]
    return Geometry(len(picture.shape), picture.spacing, unit or UNSTATED, affine, unit or UNSTATED)


def as_palette(colours: ArrayLike, pictures: Sequence[Picture]) -> np.ndarray:
    """A row of floats for each colour."""
    palette = as_numbers(colours, "palette").astype(np.float64)
    widths = [picture.channels for picture in pictures]
    channels = palette.shape[1] if palette.ndim == 2 and palette.shape[1] in widths else widths[0]
    palette = palette[:, None] if palette.ndim == 1 and channels == 1 else palette
    if palette.ndim != 2 or palette.shape[1] != channels or not len(palette) or not np.isfinite(palette).all():
        raise SafError(
            f"palette must have rows of {channels} finite value(s), like the image, not shape {palette.shape}"
        )
    return palette


def read_only(array: np.ndarray) -> np.ndarray:
    array.setflags(write=False)
    return array


def as_numbers(given: ArrayLike, name: str) -> np.ndarray:
    """An array of real numbers in the machine's byte order. Errors call it by `name`."""
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise SafError(f"{name} must be a rectangular array of numbers") from error
    if array.dtype.kind not in "biuf":
        raise SafError(f"{name} must hold real numbers, not {array.dtype}")
    return array.astype(np.uint8 if array.dtype == bool else array.dtype.newbyteorder("="), copy=False)

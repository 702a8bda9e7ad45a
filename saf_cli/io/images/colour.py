"""Turns the numbers that a file stores (samples) into the values that a viewer shows, and finds the valid pixels.

A file may name a value that stands for no measurement (nodata). A dead band holds only such values.
"""

import io
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from saf_cli.errors import SafError
from saf_cli.picture import Box, Picture

Model = Literal["plain", "inverted", "rgb", "palette", "cmyk", "ycbcr", "cielab", "icclab"]
# How to take a file's samples. "tagged" is as a viewer shows them. "auto" departs from that for measurements: it
# leaves out a lookup table, and keeps a map's band that is wrongly tagged as alpha. "bands" takes the numbers as they
# are: any alpha is a channel, and neither ImageJ's calibration nor ENVI's bad bands apply. "stored" is for ids: no
# palette, inversion or profile applies.
View = Literal["auto", "tagged", "bands", "stored"]

# Conversions take this many pixels at a time, so that their temporaries stay small.
_BAND_PIXELS = 2**18

_YCBCR_TO_RGB = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]], np.float32)
# TIFF's Lab is relative to D50; the matrix includes the Bradford adaptation to the D65 of sRGB.
_D50 = np.array([0.96422, 1, 0.82521])
_XYZ_TO_SRGB = np.array(
    [[3.133856, -1.616867, -0.490615], [-0.978768, 1.916142, 0.033454], [0.071945, -0.228991, 1.405243]]
)

_SINGLE = np.finfo(np.float32)
_LEAST_SENTINEL = 9999
_PROBE_SIDE, _PROBE_VALUES = 256, 2**22
_SAMPLE_VALUES, _LEAST_PROBES = 2**25, 9
_PATIENCE = 16  # times as many probes, while they meet no data at all


@dataclass(frozen=True)
class Encoding:
    """What a file's samples mean. `alpha` is the index of that sample; `peak` is white, if below the type's largest.
    `dead` samples hold no data anywhere, or are marked as bad."""

    model: Model = "plain"
    alpha: int | None = None
    premultiplied: bool = False
    peak: int | None = None
    profile: bytes | None = None
    colormap: np.ndarray | None = None
    nodata: float | None = None
    dead: tuple[int, ...] = ()

    @classmethod
    def of_mode(cls, mode: str, profile: bytes | None) -> "Encoding":
        """For Pillow's name of a kind of pixel, such as L, RGBA or CMYK. A small a is premultiplied alpha."""
        model: Model = "cmyk" if mode == "CMYK" else "rgb" if mode.startswith("RGB") else "plain"
        return cls(model, len(mode) - 1 if mode[-1] in "Aa" else None, mode.endswith("a"), profile=profile)

    def under(self, view: View) -> "Encoding":
        """The encoding that applies when the file is read with this `view`."""
        if view == "stored":
            model = "plain" if self.model in ("inverted", "palette") else self.model
            # A peak of 255 keeps values of fewer bits from being spread.
            return replace(self, model=model, colormap=None, profile=None, peak=self.peak and max(self.peak, 255))
        if view == "bands" and self.alpha is not None and self.model in ("plain", "rgb"):
            return replace(self, model="plain", alpha=None, premultiplied=False)
        return self

    @property
    def colour(self) -> bool:
        return self.model not in ("plain", "inverted")

    def channels(self, samples: int) -> int:
        return 3 if self.colour else samples - (self.alpha is not None)

    def dtype(self, stored: np.dtype) -> np.dtype:
        if stored.kind not in "buif":
            raise SafError(f"its values are of type {stored}; convert them to integers or real numbers")
        if self.colormap is not None:
            return self.colormap.dtype
        if stored.kind == "f":
            # Few libraries compute in half or extended precision.
            return np.dtype(np.float32 if stored.itemsize <= 4 else np.float64)
        return np.dtype(np.uint8) if stored.kind == "b" else stored.newbyteorder("=")

    def decoded_peak(self, stored: np.dtype) -> int | None:
        dtype = self.dtype(stored)
        if dtype.kind != "u":
            return None
        return self.peak if self.peak and dtype.itemsize > 1 else int(np.iinfo(dtype).max)

    def decode(self, stored: np.ndarray) -> Picture:
        """Converts channel-last samples, and may overwrite them."""
        samples, dtype = stored.shape[-1], self.dtype(stored.dtype)
        rows = stored.reshape(-1, samples)
        channels = self.channels(samples)
        in_place = channels == samples and dtype == stored.dtype and rows.flags.writeable
        values = rows if in_place else np.empty((len(rows), channels), dtype)
        valid = None
        step = max(1, 4 * _BAND_PIXELS // max(4, samples))
        for start in range(0, len(rows), step):
            band = slice(start, start + step)
            native = rows[band].astype(rows.dtype.newbyteorder("="), copy=False)
            keep = self.counts(native)
            if self.dead:
                native = np.where(np.isin(np.arange(samples), self.dead), native.dtype.type(0), native)
            if not keep.all():
                valid = np.ones(len(rows), bool) if valid is None else valid
                valid[band] = keep
            values[band] = self._shown(native)
        shape = stored.shape[:-1]
        return Picture(values.reshape(*shape, channels), None if valid is None else valid.reshape(shape))

    def counts(self, samples: np.ndarray) -> np.ndarray:
        """Which pixels of these channel-last samples are valid."""
        valid = np.ones(samples.shape[:-1], bool) if self.alpha is None else samples[..., self.alpha] > 0
        if samples.dtype.kind == "f":
            valid &= np.isfinite(np.delete(samples, self.dead, axis=-1) if self.dead else samples).all(axis=-1)
        if self.nodata is not None:
            ignored = [*self.dead, *([] if self.alpha is None else [self.alpha])]
            missing = _is_nodata(np.delete(samples, ignored, axis=-1) if ignored else samples, self.nodata)
            # A single band can really be 0, or 255 in a colour; any other nodata value spoils the pixel.
            plausible = self.nodata == 0 or (self.colour and self.nodata == 255)
            valid &= ~(missing.all(axis=-1) if plausible else missing.any(axis=-1))
        return valid

    def _shown(self, rows: np.ndarray) -> np.ndarray:
        if self.colormap is not None:
            colours = self.colormap.take(rows[:, 0].astype(np.intp), axis=0, mode="clip")
            return replace(self, model="rgb", colormap=None, alpha=None, peak=None)._shown(colours)
        peak = self.peak or (np.iinfo(rows.dtype).max if rows.dtype.kind in "ui" else 1)
        if peak < 255 and rows.dtype.kind in "bu":
            rows, peak = stretch(rows, peak, 255, np.dtype(np.uint8)), 255
        values = rows if self.alpha is None else np.delete(rows, self.alpha, axis=1)
        if self.premultiplied and self.alpha is not None:
            opacity = rows[:, [self.alpha]] / peak
            values = _quantise(values / np.where(opacity > 0, opacity, 1), peak, rows.dtype)
        if self.model == "inverted":
            return ~values if values.dtype.kind == "i" else peak - values
        if self.model in ("cielab", "icclab"):
            return _quantise(_lab_to_srgb(values, peak, signed=self.model == "cielab") * peak, peak, rows.dtype)
        if self.model == "ycbcr":
            middle = (peak + 1) // 2
            values = _quantise((values - np.array([0, middle, middle], np.float32)) @ _YCBCR_TO_RGB.T, peak, rows.dtype)
        if self.profile and self.colour and values.dtype in (np.uint8, np.uint16):
            full = np.iinfo(values.dtype).max
            managed = _to_srgb(stretch(values, peak, full, values.dtype), self.profile)
            if managed is not None:
                return stretch(managed, full, peak, values.dtype)
        if self.model == "cmyk":
            return _quantise((peak - values[:, :3]) * (1 - values[:, 3:] / peak), peak, rows.dtype)
        return values


def is_measured(alpha: np.ndarray) -> bool:
    """Whether a sample that is tagged as alpha varies like a band. Real alpha is mostly clear or opaque."""
    seen = alpha[alpha > 0]
    if not seen.size or seen.min() == (top := seen.max()):
        return False
    return top not in (1, 255, 65535) or int(np.count_nonzero(seen == top)) < 0.6 * seen.size


def dropped_band_warning(samples: int) -> str:
    """For a file whose alpha channel looks like data."""
    kept = ",".join(map(str, range(1, samples + 1)))
    return f"its alpha varies like a measured band, and is left out; if it is one, keep it with --channels {kept}"


def stretch(values: np.ndarray, peak: int, new_peak: int, dtype: np.dtype) -> np.ndarray:
    """Unsigned values from 0 to `peak`, spread from 0 to `new_peak`."""
    if peak == new_peak:
        return values.astype(dtype, copy=False)
    table = np.rint(np.arange(peak + 1) * (new_peak / peak)).astype(dtype)
    return table[np.minimum(values, peak)]


def _quantise(values: np.ndarray, peak: int, dtype: np.dtype) -> np.ndarray:
    return (values if dtype.kind == "f" else np.rint(values).clip(0, peak)).astype(dtype)


def _lab_to_srgb(samples: np.ndarray, peak: int, *, signed: bool) -> np.ndarray:
    """sRGB from 0 to 1."""
    lightness, chroma = samples[:, 0].astype(float), samples[:, 1:].astype(float)
    if samples.dtype.kind != "f":
        lightness *= 100 / peak
        chroma *= 256 / (peak + 1)
        chroma = (chroma + 128) % 256 - 128 if signed else chroma - 128
    y = (lightness + 16) / 116
    roots = np.stack([y + chroma[:, 0] / 500, y, y - chroma[:, 1] / 200], axis=1)
    xyz = _D50 * np.where(roots > 6 / 29, roots**3, 3 * (6 / 29) ** 2 * (roots - 4 / 29))
    linear = (xyz @ _XYZ_TO_SRGB.T).clip(0, 1)
    return np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)


def _to_srgb(rows: np.ndarray, profile: bytes) -> np.ndarray | None:
    """Rows of 8- or 16-bit RGB or CMYK as sRGB, by their ICC profile. None if that is sRGB already or, as viewers do,
    is ignored."""
    from PIL import ImageCms

    mode = "RGB" if rows.shape[1] == 3 else "CMYK"
    if (transform := _icc_transform(profile, mode)) is None:
        return None
    if rows.dtype == np.uint8:
        return _transformed(transform, rows, mode)
    import imagecodecs

    srgb, image = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(), np.ascontiguousarray(rows[None])
    return imagecodecs.cms_transform(image, profile, srgb, colorspace=mode.lower(), outcolorspace="rgb")[0]


@lru_cache(maxsize=8)
def _icc_transform(profile: bytes, mode: str) -> Any:
    from PIL import ImageCms

    srgb = ImageCms.createProfile("sRGB")
    try:
        # Without its one-pixel cache a transform can be shared between threads.
        transform = ImageCms.buildTransform(io.BytesIO(profile), srgb, mode, "RGB", flags=ImageCms.Flags.NOCACHE)
    except ImageCms.PyCMSError:
        return None
    if mode == "RGB":
        # The many sRGB profiles differ by a rounding step, which would only disturb exact colours.
        lattice = (np.indices((16, 16, 16)).reshape(3, -1).T * 17).astype(np.uint8)
        if np.abs(_transformed(transform, lattice, mode).astype(int) - lattice).max() <= 1:
            return None
    return transform


def _transformed(transform: Any, rows: np.ndarray, mode: str) -> np.ndarray:
    from PIL import Image

    return np.asarray(transform.apply(Image.frombytes(mode, (len(rows), 1), rows.tobytes())))[0]


def nodata_for(text: object, dtype: np.dtype) -> float | None:
    """A declared nodata value as `dtype` holds it; None if there is none, or if no pixel can have it."""
    try:
        value = float(str(text).replace(",", "."))
    except ValueError:
        return None
    if dtype.kind == "f":
        # The text for the most negative float is often rounded to just beyond it.
        largest = float(np.finfo(dtype).max)
        return float(dtype.type(min(max(value, -largest), largest))) if math.isfinite(value) else value
    if dtype.kind not in "iu" or not value.is_integer():
        return None
    whole = int(str(text)) if str(text).strip().removeprefix("-").isdecimal() else int(value)  # exact beyond 2⁵³
    return whole if np.iinfo(dtype).min <= whole <= np.iinfo(dtype).max else None


def declared_nodata(attributes: Mapping[str, Any], fill: Any, dtype: np.dtype) -> float | None:
    """The value that marks missing data in an array of Zarr or HDF5.

    The array's own `fill` value only says what unwritten chunks hold, unless it is a sentinel such as -9999.
    """
    stated = [value for key in ("nodata", "_FillValue", "missing_value") for value in np.ravel(attributes.get(key, []))]
    if dtype.kind in "if" and fill is not None and abs(float(fill)) >= _LEAST_SENTINEL:
        stated.append(fill)
    found = (nodata_for(value.decode() if isinstance(value, bytes) else value, dtype) for value in stated)
    return next((nodata for nodata in found if nodata is not None and math.isfinite(nodata)), None)


def _is_nodata(values: np.ndarray, nodata: float) -> np.ndarray:
    """Floats match as in GDAL, within a few steps of single precision."""
    if values.dtype.kind != "f" or values.itemsize < 4 or not math.isfinite(nodata) or not nodata:
        return values == nodata
    # The ends of a type's range are often declared with six digits.
    is_extreme = any(math.isclose(abs(nodata), float(np.finfo(kind).max), rel_tol=1e-5) for kind in ("f4", "f8"))
    with np.errstate(over="ignore", invalid="ignore"):
        return np.abs(values - nodata) <= abs(nodata) * (1e-5 if is_extreme else 4 * float(_SINGLE.eps))


def probes(shape: Sequence[int], channels: int, patience: int = 1) -> Iterator[Box]:
    """Boxes in which to inspect an array: they cover a small one, and are a sample of a large one.

    Successive boxes lie far apart. Only the last two axes of a box are longer than 1. `patience` multiplies the size
    of the sample.
    """
    side = max(min(_PROBE_SIDE, math.isqrt(_PROBE_VALUES // channels)), 1)
    size = [*[1] * (len(shape) - 2), *(min(side, length) for length in shape[-2:])]
    grid = [-(-length // step) for length, step in zip(shape, size, strict=True)]
    total = math.prod(grid)
    count = min(total, patience * max(_SAMPLE_VALUES // (side**2 * channels), _LEAST_PROBES))
    stride = next(step for step in itertools.count(int(0.618 * total) or 1) if math.gcd(step, total) == 1)
    for index in range(count):
        corner = np.multiply(np.unravel_index((total // 2 + index * stride) % total, grid), size).tolist()
        yield tuple(slice(at, min(at + side, end)) for at, side, end in zip(corner, size, shape, strict=True))


def find_dead_bands(
    read: Callable[[Box], np.ndarray], shape: Sequence[int], channels: int, nodata: float | None
) -> tuple[int, ...]:
    """The channels that hold no value where others do. `read` gives the channel-last samples of a box of `shape`."""
    alive, enough = np.zeros(channels, bool), len(list(probes(shape, channels)))
    for count, box in enumerate(probes(shape, channels, _PATIENCE), 1):
        values = read(box).reshape(-1, channels)
        has_data = np.isfinite(values) if nodata is None else np.isfinite(values) & ~_is_nodata(values, nodata)
        alive |= has_data.any(axis=0)
        if alive.all() or (count >= enough and alive.any()):
            break
    return tuple(np.flatnonzero(~alive).tolist()) if alive.any() else ()

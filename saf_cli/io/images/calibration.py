"""How large a voxel is and where it lies: from the best that a file states, or from --pixel-size. Units of length
and time are known as files and users spell them.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from saf_cli.errors import OptionError, SafError
from saf_cli.measure.geometry import EARTH, Globe

# OME's symbol, then the length in metres and the other spellings, of which the first is OME-Zarr's.
_LENGTHS = {
    "pm": (1e-12, ["picometer"]),
    "Å": (1e-10, ["angstrom", "\\u00C5", "\u212b"]),
    "nm": (1e-9, ["nanometer"]),
    "µm": (1e-6, ["micrometer", "micron", "um", "μm", "\\u00B5m"]),
    "mm": (1e-3, ["millimeter"]),
    "cm": (1e-2, ["centimeter"]),
    "in": (0.0254, ["inch", "inches"]),
    "dm": (0.1, ["decimeter"]),
    "ft": (0.3048, ["foot", "feet", "US survey foot"]),
    "m": (1.0, ["meter"]),
    "km": (1e3, ["kilometer"]),
}
_SYMBOLS = {symbol: symbol for symbol in _LENGTHS} | {
    spelling: symbol
    for symbol, (_, names) in _LENGTHS.items()
    for name in names
    for singular in (name.lower(), name.replace("meter", "metre").lower())
    for spelling in (singular, singular + "s")
}
# The unit in which a size is reported, and the least size in metres for which it is taken.
_REPORTED = (("m", 1e-2), ("mm", 1e-4), ("µm", 1e-8), ("nm", 0.0))
# Likewise for time.
_TIMES = {
    "ns": ["nanosecond"],
    "µs": ["microsecond", "usec", "us"],
    "ms": ["millisecond", "msec"],
    "s": ["second", "sec"],
    "min": ["minute"],
    "h": ["hour", "hr"],
    "d": ["day"],
}

UNREAD_CRS = "its CRS is not read, so its areas may not be the ground's; install saf's extra geo"
_LENGTH = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\D*)")

Matrix = tuple[tuple[float, ...], ...]
# A TIFF tag: its code, type, count and value.
Tag = tuple[int, int, int, Any]

_FINEST_PRINT_DPI = 2400
_SCREEN_DPI = (1, 72, 96)
# 100, 200 and 400 are left out: they are 254, 127 and 63.5 µm, which detectors have too.
_USUAL_DPI = (*_SCREEN_DPI, 120, 144, 150, 180, 220, 240, 300, 350, 360, 600, 720, 1200, 2400)


def length_symbol(name: object) -> str | None:
    """None for anything that is no known unit of length."""
    text = str(name).strip()
    return _SYMBOLS.get(text) or (_SYMBOLS.get(text.lower()) if len(text) > 2 else None)


def time_symbol(name: object) -> str | None:
    spellings = {str(name), str(name).lower().removesuffix("s")}
    return next((symbol for symbol, names in _TIMES.items() if spellings & {symbol, *names}), None)


def unit_name(symbol: str) -> str:
    return _LENGTHS[symbol][1][0]


def metres(symbol: str | None) -> float | None:
    """The length of a unit. A degree has none."""
    return _LENGTHS[symbol][0] if symbol in _LENGTHS else None


def ratio(unit: str | None, other: str | None) -> float:
    """One `unit` in `other` units; 1 unless both are lengths."""
    first, second = metres(unit), metres(other)
    return first / second if first and second else 1.0


def _reported_unit(size: float, unit: str | None) -> str | None:
    """The same unit for the same size, however a file states it. Maps in feet stay in feet."""
    if unit == "ft" or not (length := metres(unit)):
        return unit
    return next(symbol for symbol, least in _REPORTED if size * length >= least * (1 - 1e-6))


class PixelSize(NamedTuple):
    """Along Y and X, or Z, Y and X. `unit` is nm, µm, mm, m, ft or degree, or None where the file names none."""

    sizes: tuple[float, ...]
    unit: str | None

    @property
    def flag(self) -> str:
        """As one gives it to --pixel-size."""
        return ",".join(f"{size:g}" for size in self.sizes) + (self.unit or "").replace("µ", "u")


@dataclass(frozen=True)
class Calibration:
    """A voxel's size and the first voxel's position, by axis letter, as far as the file states them.

    `source` tells the user where the sizes come from, as in "OME-XML". `note` and `warning` say what is in doubt.
    `affine` is 3 × 4, and takes the indices (x, y, z, 1) of a voxel's centre to a map or a scanner, in `affine_unit`.
    `shape_windows` says whether the sizes also set the proportions of the window in which labels are smoothed. Those
    from a map, from resolution tags or from a maker's tags do not: they are only reported. `globe`, `in_scanner` and
    `in_template` are as in `Geometry`. An affine that `only_scales` says nothing of where the image lies. `crs` is
    the WKT of a map that has no GeoTIFF tags.
    """

    sizes: dict[str, float] = field(default_factory=dict)
    unit: str | None = None
    source: str | None = None
    origin: dict[str, float] = field(default_factory=dict)
    affine: Matrix | None = None
    affine_unit: str | None = None
    shape_windows: bool = True
    globe: Globe = EARTH
    in_scanner: bool = False
    in_template: bool = False
    only_scales: bool = False
    crs: str | None = None
    note: str | None = None
    warning: str | None = None

    def pixel_size(self, axes: str) -> PixelSize | None:
        if not self.sizes.keys() >= set(axes):
            return None
        unit = _reported_unit(min(self.sizes[axis] for axis in axes), self.unit)
        # Files hold sizes in single precision or as fractions, so that further digits are noise.
        return PixelSize(tuple(float(f"{self.sizes[axis] * ratio(self.unit, unit):.7g}") for axis in axes), unit)

    def with_pixel_size(self, given: PixelSize, axes: str, *, stretch_grid: bool) -> "Calibration":
        """With the given sizes in place of the file's. With `stretch_grid`, the affine's steps get their lengths."""
        if len(given.sizes) not in (1, len(axes)):
            raise SafError(
                f"--pixel-size gives {len(given.sizes)} sizes, but it has the axes {','.join(axes)}; "
                "give one size for each, or one for all"
            )
        sizes = dict(zip(axes, given.sizes * (len(axes) // len(given.sizes)), strict=True))
        origin = {axis: start * ratio(self.unit, given.unit) for axis, start in self.origin.items()}
        place = replace(self, origin=origin, shape_windows=True, globe=EARTH, note=None, warning=None)
        if stretch_grid and self.affine:
            affine = np.array(self.affine)
            for axis, size in sizes.items():
                step = affine[:, "XYZ".index(axis)]
                step *= size * ratio(given.unit, self.affine_unit) / (np.linalg.norm(step) or 1)
            place = replace(place, affine=as_matrix(affine))
        return replace(place, sizes=sizes, unit=given.unit, source="--pixel-size")


def as_matrix(affine: np.ndarray) -> Matrix:
    return tuple(map(tuple, affine[:3].tolist()))


def stated_sizes(source: str, lengths: Mapping[str, tuple[Any, Any]]) -> Calibration:
    """From a size and a unit by axis letter, as `source` spells them, to sizes in the unit of X.

    Sizes that are no positive numbers are left out, as are those whose unit cannot be converted to that of X.
    """
    unit = length_symbol(lengths["X"][1]) if "X" in lengths else None
    stated = {axis: (positive(text), length_symbol(own_unit)) for axis, (text, own_unit) in lengths.items()}
    sizes = {axis: size * ratio(own, unit) for axis, (size, own) in stated.items() if size and (own or not unit)}
    return Calibration(sizes, unit, source)


def calibration_from_affine(source: str, affine: np.ndarray, unit: str | None, axes: str = "XYZ") -> Calibration:
    """The sizes along `axes` are the lengths of the affine's steps."""
    steps = {axis: positive(np.linalg.norm(affine[:3, "XYZ".index(axis)])) for axis in axes}
    sizes = {axis: step for axis, step in steps.items() if step}
    return Calibration(sizes, unit, source, affine=as_matrix(affine), affine_unit=unit)


def positive(text: Any) -> float | None:
    """The magnitude of a number in a file's header; None if it is zero, not finite or no number."""
    try:
        size = abs(float(text))
    except (TypeError, ValueError):
        return None
    return size if 0 < size < math.inf else None


def parse_pixel_size(text: str) -> PixelSize:
    """The value of --pixel-size. A size without a unit has the last one's. A scale bar is given as 50nm/80px."""
    if bar := re.fullmatch(r"([^,/]+)/\s*(\d+\.?\d*)\s*(?:px|pixels?)\s*", text):
        if not float(bar[2]):
            raise OptionError(f"--pixel-size {text} has a bar of no length; give its pixels, as in 50nm/80px")
        (length,), symbol = parse_pixel_size(bar[1])
        return PixelSize((length / float(bar[2]),), symbol)
    if re.fullmatch(r"\s*\d+,\d+\s*[^\d.,]+", text):
        raise OptionError(f"--pixel-size {text} is ambiguous; write a decimal point, or a unit after each size")
    parts = [_LENGTH.fullmatch(part.strip()) for part in text.split(",")]
    last = parts[-1][2] if parts[-1] else ""
    lengths = [(float(part[1]), length_symbol(part[2] or last)) for part in parts if part]
    if len(lengths) != len(parts) or len(parts) > 3 or not all(unit and 1e-9 < size < 1e9 for size, unit in lengths):
        raise OptionError(
            "--pixel-size takes a size with a unit (nm, um, mm, cm, m, km, in or ft), as in 0.25um, "
            f"a scale bar as in 50nm/80px, or Z,Y,X as in 2,0.5,0.5um; got {text!r}"
        )
    return PixelSize(tuple(size * ratio(unit, lengths[-1][1]) for size, unit in lengths), lengths[-1][1])


def parse_time_step(size: Any, unit: Any) -> tuple[float, str] | None:
    """The time between frames and the symbol of its unit, if a file gives both."""
    step, symbol = positive(size), time_symbol(unit)
    return (step, symbol) if step and symbol else None


def best_calibration(metadata: Calibration, maker: Calibration, resolution: Calibration) -> Calibration:
    """The format's own `metadata`, which a user may have corrected; then a `maker`'s tag; then the `resolution` tags.

    A print resolution or a placeholder is no size, wherever a program has copied it to.
    """
    if metadata.unit != "m":  # in metres it was meant, as with --pixel-size 1m
        metadata = without_placeholder(metadata)
    maker, resolution = without_placeholder(maker), without_placeholder(resolution, ("mm", "cm", "m"))
    if metadata.sizes and metadata.unit and not _print_dpi(metadata):
        return metadata
    if maker.sizes:
        return replace(maker, shape_windows=False)
    if metadata.sizes and not metadata.unit:  # it still gives a voxel's proportions
        return metadata
    stated = metadata if metadata.sizes else replace(resolution, shape_windows=False)
    dpi, printed = _dpi(stated), _print_dpi(stated)
    if not dpi or printed in _SCREEN_DPI:
        return Calibration()
    if printed:
        return Calibration(
            note=f"its {printed} dpi is a print resolution, so sizes are in pixels; "
            f"if it was scanned at that, give --pixel-size {ratio('in', 'µm') / printed:.4g}um"
        )
    if dpi <= _FINEST_PRINT_DPI:
        doubt = f"its pixel size is its {dpi:.4g} dpi, which may be a print resolution; if so, give --pixel-size"
        return replace(stated, note=doubt)
    return stated


def without_placeholder(stated: Calibration, units: tuple[str, ...] = ("m",)) -> Calibration:
    """Less the sizes of exactly one of these `units`, which programs write for an axis that was never calibrated."""
    ones = [ratio(unit, stated.unit) for unit in units if metres(stated.unit)]
    sizes = {axis: size for axis, size in stated.sizes.items() if not np.isclose(size, ones, 1e-6, 0).any()}
    return replace(stated, sizes=sizes if "X" in sizes else {})


def _dpi(calibration: Calibration) -> float | None:
    is_length = "X" in calibration.sizes and metres(calibration.unit)
    return ratio("in", calibration.unit) / calibration.sizes["X"] if is_length else None


def _print_dpi(calibration: Calibration) -> int | None:
    """The dots per inch, if they were chosen for paper or a screen. A measured size is hardly ever such a number."""
    if not (dpi := _dpi(calibration)) or not 1 <= round(dpi) <= _FINEST_PRINT_DPI:
        return None
    if calibration.unit == "in":
        # By way of PNG's whole pixels per metre, 96 dpi become 95.99.
        return round(dpi) if abs(dpi - round(dpi)) < 0.02 else None
    for usual in _USUAL_DPI:
        dots, exact = dpi / 2.54, usual / 2.54
        # Dots per centimetre are often rounded or cut.
        is_rounded = abs(dots - exact) < 0.02 or round(dots, 4) in (round(exact, 1), round(exact), int(exact))
        if is_rounded if calibration.unit == "cm" else math.isclose(dpi, usual, rel_tol=1e-5):
            return usual
    return None

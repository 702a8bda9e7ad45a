"""What ImageJ's description says about a TIFF's channels, its voxels and its values."""

from typing import Any, NamedTuple

import numpy as np
from tifffile import RESUNIT

from saf_cli.io.sizes.calibration import Calibration, stated_sizes

_STRAIGHT_LINE = 0


class ValueLine(NamedTuple):
    """ImageJ measures `offset` + `slope` × the stored value."""

    offset: float
    slope: float

    @property
    def is_signed(self) -> bool:
        """Whether it is just ImageJ's way to store signed values of 16 bits."""
        return self == (-(2**15), 1)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.int16 if self.is_signed else np.float32)

    def apply(self, stored: np.ndarray) -> np.ndarray:
        return (stored.astype(float) * self.slope + self.offset).astype(self.dtype)


def value_line(page: Any, metadata: dict[str, Any]) -> ValueLine | None:
    """None where ImageJ measures the stored values, or a curve of them."""
    offset, slope = metadata.get("c0"), metadata.get("c1")
    if metadata.get("cf") != _STRAIGHT_LINE or page.dtype not in (np.uint8, np.uint16):
        return None
    if not (isinstance(offset, int | float) and isinstance(slope, int | float) and slope) or (offset, slope) == (0, 1):
        return None
    return ValueLine(offset, slope)


def has_value_curve(metadata: dict[str, Any]) -> bool:
    return metadata.get("cf", _STRAIGHT_LINE) != _STRAIGHT_LINE


def channel_names(metadata: dict[str, Any]) -> tuple[str, ...]:
    labels, count = metadata.get("Labels"), metadata.get("channels")
    return tuple(map(str, labels[:count])) if isinstance(labels, list) and isinstance(count, int) else ()


def calibration(page: Any, metadata: dict[str, Any]) -> Calibration:
    """X and Y are in the resolution tags, and `spacing` and `unit` in the description."""
    if "unit" not in metadata and "spacing" not in metadata:
        return Calibration()
    x, y = page.resolution
    if (x, y) == (1, 1) and metadata.get("unit") in ("pixel", "pixels") and metadata.get("spacing", 1) == 1:
        return Calibration()
    unit = metadata.get("unit")
    if unit == "um" and page.resolutionunit == RESUNIT.CENTIMETER:  # ImageJ then converts the tags
        x, y = x / 1e4, y / 1e4
    sizes = {"X": (x and 1 / x, unit), "Y": (y and 1 / y, metadata.get("yunit", unit))}
    sizes["Z"] = (metadata.get("spacing", 1), metadata.get("zunit", unit))  # ImageJ leaves out a spacing of 1
    return stated_sizes("ImageJ", sizes)
